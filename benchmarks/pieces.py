"""Time and memory against the number of pieces: van_der_pol in the compact form at degree 8.

python benchmarks/pieces.py
"""

import measure
import psutil

import sosctrl


def job(pieces: int) -> dict:
    problem = sosctrl.example("van_der_pol")
    sosctrl.solve(problem, 4, polish=False)
    before, iterations = psutil.Process().memory_info().rss / 1e9, []
    solution = sosctrl.solve(problem, 8, form="compact", pieces=pieces, polish=False, progress=iterations.append)
    return solution.to_dict() | {"before": before, "iterations": len(iterations)}


def main() -> None:
    measure.row("pieces", "lower bound", "iterations", "seconds", "seconds a piece", "MB added", "MB a piece")
    for pieces in (4, 10, 20, 40):
        r = measure.isolated(__file__, {"pieces": pieces}, 600)
        seconds, megabytes = r["seconds"], 1e3 * (r["gigabytes"] - r["before"])
        figures = f"{seconds:.1f}", f"{seconds / pieces:.2f}", f"{megabytes:.0f}", f"{megabytes / pieces:.1f}"
        measure.row(pieces, f"{r['lower_bound']:.6f}", r["iterations"], *figures)


if __name__ == "__main__":
    measure.serve(job)
    main()
