"""``refine`` to a gap of 1e-4 with no region, beside an earlier release, on the first eleven examples.

    python benchmarks/speed.py [--against 62843c9] [--repeats 2] [PROBLEM ...]

Needs the git history. The two take turns, each run in its own process after a warm-up that loads the libraries, and
the quickest of the repeats counts.
"""

import argparse
import inspect
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import measure

ROOT = Path(__file__).parent.parent


def job(problem: str) -> dict:
    import sosctrl

    options = {"region": 0} if "region" in inspect.signature(sosctrl.refine).parameters else {}
    sosctrl.refine(sosctrl.example("non_affine"), 0.5, **options)
    began = time.perf_counter()
    solution = sosctrl.refine(sosctrl.example(problem), 1e-4, **options)
    return {"seconds": time.perf_counter() - began, "gap": solution.gap, "source": sosctrl.__file__}


def run(problem: str, source: str) -> dict:
    os.environ["PYTHONPATH"] = source
    report = measure.isolated(__file__, {"problem": problem}, 900)
    if not report.get("source", "").startswith(source):
        raise SystemExit(f"{problem}: {report.get('failure', 'another copy of sosctrl was loaded')}")
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(measure.OPTIMA)[:11])
    parser.add_argument("--against", default="62843c9")
    parser.add_argument("--repeats", type=int, default=2)
    arguments, ratios = parser.parse_args(), []
    measure.row("problem", "seconds", "gap", "seconds of 0.1", "gap of 0.1", "times as fast")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", arguments.against], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        for problem in arguments.problems:
            runs = [[run(problem, source) for source in (str(ROOT), earlier)] for _ in range(arguments.repeats)]
            now, then = (min(own, key=lambda report: report["seconds"]) for own in zip(*runs))
            ratios.append(then["seconds"] / now["seconds"])
            figures = (text for own in (now, then) for text in (f"{own['seconds']:.2f}", f"{own['gap']:.1e}"))
            measure.row(problem, *figures, f"{ratios[-1]:.1f}")
    print(f"Geometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    measure.serve(job)
    main()
