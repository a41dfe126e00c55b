"""The whole command ``sosctrl refine FILE --out DIR``, beside that of an earlier release.

    python benchmarks/speed.py [--against 3e171b0] [--time-limit 600] [--repeats 1] [PROBLEM | FILE ...]

Needs the git history, and a machine with nothing else running. The two take turns on the same file, each as a process
of its own. A problem is read from the earlier release's files if they have it, since ours may use later syntax.
With repeats, each time is the median.

"v" is the least gain in v at the starts from which the laws were judged, as a share of the cost. For each law, the
figure is its excess over v in per cent, now and before. The means are over the problems that both close.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import measure
import numpy as np

import sosctrl

#: The problems that were profiled to make the code faster, and those that were only measured.
HALVES = {
    "tuned": "cart lqr obstacle pendulum van_der_pol rayleigh fishing min_time dubins_taylor impact shortcut waypoints "
    "fishing_on_off hypersensitive beam steering rocket lockdown orbit_raising tracking f8",
    "other": "brockett bryson_denham double_well dubins fuller isoperimetric mixed_constraint non_affine speed_limit "
    "two_modes design coupled_ends hopper vanderpol brachistochrone fast_lane abs_work mountain_car",
}
FOLDERS = ("sosctrl/problem/examples", "benchmarks/language", "benchmarks/public", "benchmarks/guarantee")
LAWS = ("moments", "value", "predictive")


def file_of(problem: str, earlier: Path) -> Path:
    files = (root / folder / f"{problem}.toml" for root in (earlier, measure.ROOT) for folder in FOLDERS)
    return next((file for file in files if file.exists()), Path(problem).resolve())


def gain_in_v(now: Path, then: Path) -> float | None:
    solutions = [sosctrl.load_solution(folder / "solution.json") for folder in (now, then)]
    if not solutions[0].laws:
        return None
    functions = [(solution.mode() if solution.trajectory.modes else solution).v for solution in solutions]
    starts = np.array([run.states[:, 0] for run in solutions[0].laws["moments"].runs]).T
    starts = starts[np.isfinite(starts).all(axis=1)]
    return float((functions[0](0, starts) - functions[1](0, starts)).min() / abs(solutions[0].upper_bound))


def excess(report: dict, law: str) -> str:
    found = report.get("laws", {}).get(law, {}).get("excess")
    return "-" if found is None else f"{100 * found:.2f}"


def compared(problem: str, earlier: Path, time_limit: float, repeats: int) -> float | None:
    """Prints a row. Returns the ratio, if both closed the gap."""
    words, reports = ("refine", file_of(problem, earlier), "--time-limit", time_limit, "--out"), []
    with tempfile.TemporaryDirectory() as scratch:
        for repeat in range(repeats):
            folders = [Path(scratch, f"{name}-{repeat}") for name in ("now", "then")]
            reports += [measure.command(source, *words, out) for source, out in zip((measure.ROOT, earlier), folders)]
        now, then = (reports[k] | {"whole": statistics.median(r["whole"] for r in reports[k::2])} for k in (0, 1))
        ratio = then["whole"] / now["whole"] if now["succeeded"] and then["succeeded"] else None
        gain = gain_in_v(*folders) if ratio else None
    seconds = f"{now['whole']:.1f}", f"{then['whole']:.1f}", measure.figure(ratio, ".2f")
    gaps = (measure.figure(report.get("gap"), ".1e") for report in (now, then))
    laws = (f"{excess(now, law)} / {excess(then, law)}" for law in LAWS)
    measure.row(Path(problem).stem, *seconds, *gaps, measure.figure(gain, "+.0e"), *laws)
    return ratio


def summarise(name: str, ratios: list[float]) -> None:
    if ratios:
        mean, median = statistics.geometric_mean(ratios), statistics.median(ratios)
        print(f"{name}, of {len(ratios)}: geometric mean {mean:.2f}, median {median:.2f}, least {min(ratios):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=" ".join(HALVES.values()).split())
    parser.add_argument("--against", default="3e171b0")
    parser.add_argument("--time-limit", type=float, default=600)
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    measure.row("problem", "seconds", "seconds before", "times as fast", "gap", "gap before", "v", *LAWS)
    with tempfile.TemporaryDirectory() as earlier:
        files = subprocess.run(["git", "archive", arguments.against], cwd=measure.ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=files.stdout, check=True)
        for source in (measure.ROOT, earlier):  # so that both have their bytecode
            subprocess.run([sys.executable, "-m", "compileall", "-q", Path(source, "sosctrl")], check=True)
        options = Path(earlier), arguments.time_limit, arguments.repeats
        ratios = {problem: compared(problem, *options) for problem in arguments.problems}
    summarise("all", list(filter(None, ratios.values())))
    for name, problems in HALVES.items():
        summarise(name, list(filter(None, map(ratios.get, problems.split()))))


if __name__ == "__main__":
    main()
