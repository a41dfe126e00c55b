"""``refine`` with no region on problems of public collections, as their sources state them, each in its own process.

    python benchmarks/public.py [--gap 1e-3] [--time-limit 600] [--folder FOLDER] [PROBLEM ...]

Each folder's references.csv has the sources and the best known costs. A bound that holds only
under assumptions is marked, as "conditional" for a box and as "corridor" for boxes that move with the trajectory;
"proved gap" is the gap without any. "Worse than best" compares our trajectory with the best known. Failures are listed.
The moves and the first notes of each search go to standard error.
"""

import argparse
import csv
import sys
from pathlib import Path

import measure

import sosctrl


def job(file: str, gap: float, time_limit: float) -> dict:
    solution = sosctrl.refine(sosctrl.load(file), gap, region=0, time_limit=time_limit)
    return solution.to_dict() | measure.verified(solution)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--folder", default="public")
    parser.add_argument("--gap", type=float, default=1e-3)
    parser.add_argument("--time-limit", type=float, default=600)
    arguments = parser.parse_args()
    folder = Path(__file__).with_name(arguments.folder)
    with open(folder / "references.csv", encoding="utf-8") as file:
        references = {row["problem"]: row for row in csv.DictReader(file)}
    heads = (
        "bound",
        "kind",
        "attained",
        "gap",
        "worse than best",
        "proved gap",
        "seconds",
        "GB",
        "in the solver",
        "verify s",
        "MB",
    )
    measure.row("problem", "source", "best known", *heads)
    wrong = []
    for problem in arguments.problems or references:
        reference = references[problem]
        best, source = float(reference["best"] or "nan"), '"' + reference["source"] + '"'
        task = {"file": str(folder / f"{problem}.toml"), "gap": arguments.gap, "time_limit": arguments.time_limit}
        r = measure.isolated(__file__, task, 2 * arguments.time_limit + 60, gigabytes=8)
        if "failure" in r:
            measure.row(problem, source, reference["best"] or None, r["failure"], *[None] * (len(heads) - 1))
            continue
        (proof, attained), conditional = measure.proof_and_trajectory(r), r["conditional_bound"]
        print(problem, *(entry["move"] for entry in r["history"]), *r["notes"][:2], file=sys.stderr)
        sign = -1 if r["maximise"] else 1
        closed = r["gap"] is not None and r["gap"] <= arguments.gap
        bound, kind = (proof, "proved") if closed or conditional is None else (conditional, "conditional")
        kind = "corridor" if kind == "conditional" and r["assumptions"][-1].startswith("while") else kind
        proved = measure.figure(r["gap"], ".1e")
        gap = None if None in (bound, attained) else sign * (attained - bound) / max(abs(attained), abs(bound))
        above = sign * (attained - best) / abs(best) if attained is not None and reference["best"] else None
        figures = [measure.figure(*pair) for pair in ((attained, ".7g"), (gap, ".1e"), (above, "+.0e"))]
        share = r["timings"].get("solve", 0) / r["seconds"]
        cost = (
            proved,
            f"{r['seconds']:.0f}",
            f"{r['gigabytes']:.1f}",
            f"{share:.2f}",
            f"{r['verify']:.1f}",
            f"{r['megabytes']:.1f}",
        )
        shown = measure.figure(bound, ".7g"), None if bound is None else kind
        measure.row(problem, source, reference["best"] or None, *shown, *figures, *cost)
        wrong += [problem] * (measure.is_beyond(r, reference) or not r["verified"])
    if wrong:
        sys.exit(f"Not verified, or beyond the best known cost: {', '.join(wrong)}")


if __name__ == "__main__":
    measure.serve(job)
    main()
