"""The whole command ``sosctrl refine FILE --out DIR``, beside that of an earlier release.

    python benchmarks/speed.py [--against 3e171b0] [--time-limit 600] FILE ...

Needs the git history, and a machine with nothing else running. The two take turns, each as a process of its own. The
last columns say what each found: the gap, the excess over v of the last law judged, and how many were.
The means are over the problems that both close.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import measure

ROOT = Path(__file__).parent.parent


def timed(source: Path | str, problem: Path | str, time_limit: float) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sosctrl", "refine", problem, "--out", "out", "--json"]
        command += ["--time-limit", str(time_limit)]
        began = time.perf_counter()
        run = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(source)}, capture_output=True)
    return json.loads(run.stdout or "{}") | {"whole": time.perf_counter() - began, "closed": run.returncode == 0}


def findings(report: dict) -> tuple[str | None, ...]:
    excesses = [law["excess"] for law in report.get("laws", {}).values() if law["excess"] is not None]
    return (
        measure.figure(report.get("gap"), ".1e"),
        measure.figure(excesses[-1] if excesses else None, ".2%"),
        str(len(excesses)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--against", default="3e171b0")
    parser.add_argument("--time-limit", type=float, default=600)
    arguments, ratios = parser.parse_args(), []
    found = ("gap", "excess", "laws")
    measure.row("problem", "seconds", "seconds before", "times as fast", *found, *(f"{name} before" for name in found))
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", arguments.against], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for source in (ROOT.resolve(), earlier):  # so that both have their bytecode
            subprocess.run([sys.executable, "-m", "compileall", "-q", Path(source, "sosctrl")], check=True)
        for path in arguments.files:
            now, then = (timed(source, path.resolve(), arguments.time_limit) for source in (ROOT.resolve(), earlier))
            ratio = then["whole"] / now["whole"] if now["closed"] and then["closed"] else None
            ratios += [ratio] if ratio else []
            seconds = f"{now['whole']:.1f}", f"{then['whole']:.1f}", measure.figure(ratio, ".2f")
            measure.row(path.stem, *seconds, *findings(now), *findings(then))
    mean, median = statistics.geometric_mean(ratios), statistics.median(ratios)
    print(f"Of {len(ratios)}: geometric mean {mean:.2f}, median {median:.2f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    main()
