"""The whole command ``sosctrl refine FILE --out DIR`` on two cores and on one, and ``verify`` beside its search.

    python benchmarks/cores.py [PROBLEM:GAP ...]

The problems are those of benchmarks/public. Needs a machine with nothing else running. It fails if the number of cores
changes a bound or a law. ``verify`` is timed as a whole process, on all that the certificate holds.
"""

import sys
import tempfile
from pathlib import Path

import measure

CASES = ("orbit_raising:0.001", "lockdown:0.001", "two_link_arm:0.01")
RESULTS = ("lower_bound", "upper_bound", "value_margin", "laws")


def refined(case: str, folder: Path, cores: int) -> dict:
    problem, gap = case.split(":")
    file = Path(__file__).resolve().with_name("public") / f"{problem}.toml"
    return measure.command(measure.ROOT, "refine", file, "--gap", gap, "--out", folder, threads=cores)


def main() -> None:
    measure.row("problem", "gap", "two cores s", "one core s", "times as fast", "verify s", "share of the search")
    wrong = []
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            two, one = (refined(case, Path(scratch, str(cores)), cores) for cores in (2, 1))
            check = measure.command(measure.ROOT, "verify", Path(scratch, "2", "certificate.json"))
        seconds = f"{two['whole']:.0f}", f"{one['whole']:.0f}", f"{one['whole'] / two['whole']:.2f}"
        checking = f"{check['whole']:.1f}", f"{check['whole'] / two['seconds']:.1%}"
        measure.row(case.split(":")[0], measure.figure(two["gap"], ".1e"), *seconds, *checking)
        if not check["succeeded"] or any(one[key] != two[key] for key in RESULTS):
            wrong.append(case)
    if wrong:
        sys.exit(f"Not verified, or not the same on one core: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
