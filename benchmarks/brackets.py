"""What ``refine`` reaches on the built-in problems with ``region=0``, each in its own process.

    python benchmarks/brackets.py [--gap 1e-3] [--time-limit 300] [PROBLEM ...]

Seconds include imports. The references are good to about 2e-5, relatively, and a bracket holds one within that.
"""

import argparse
import statistics
import sys
import time

import measure

import sosctrl


def job(problem: str, gap: float, time_limit: float) -> dict:
    began = time.perf_counter()
    solution = sosctrl.refine(sosctrl.example(problem), gap, region=0, time_limit=time_limit)
    return solution.to_dict() | {
        "seconds": time.perf_counter() - began,
        "verified": bool(sosctrl.verify(solution.certificate)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=[*measure.OPTIMA, "cart_pole"])
    parser.add_argument("--gap", type=float, default=1e-3)
    parser.add_argument("--time-limit", type=float, default=300)
    arguments = parser.parse_args()
    seconds, wrong = [], []
    measure.row("problem", "reference", "lower bound", "upper bound", "gap", "degree", "pieces", "seconds")
    for problem in arguments.problems:
        task = {"problem": problem, "gap": arguments.gap, "time_limit": arguments.time_limit}
        r = measure.isolated(__file__, task, 3 * arguments.time_limit)
        optimum = measure.OPTIMA.get(problem)
        if "failure" in r:
            sys.exit(f"{problem}: {r['failure']}")
        bounds = (measure.figure(r[key], ".8g") for key in ("lower_bound", "upper_bound"))
        measure.row(
            problem,
            optimum,
            *bounds,
            measure.figure(r["gap"], ".1e"),
            r["degree"],
            r["pieces"],
            f"{r['seconds']:.1f}",
        )
        seconds.append(r["seconds"])
        outside = optimum and max(r["lower_bound"] - optimum, optimum - (r["upper_bound"] or optimum)) > 2e-5 * abs(
            optimum
        )
        wrong += [problem] * bool(outside or not r["verified"])
    print(f"Median {statistics.median(seconds):.1f} s, worst {max(seconds):.1f} s")
    if wrong:
        sys.exit(f"Not verified, or not holding the reference: {', '.join(wrong)}")


if __name__ == "__main__":
    measure.serve(job)
    main()
