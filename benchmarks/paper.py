"""The nine cases of the paper, in its form, each in its own process.

    python benchmarks/paper.py [PROBLEM:DEGREE ...]

The last column is the solver's counted operations a second, over the rate of dgemm in the same process.
Counted are the Schur blocks, their Cholesky factors, the system of the unknowns, and the products with the
bases at the points. Eigenvalues, triangular solves with vectors and the choice of points are not.
"""

import statistics
import subprocess
import sys
import time

import measure
import numpy as np

import sosctrl
from sosctrl.solvers.structured.blocks import Blocks
from sosctrl.solvers.structured.kkt import KKT

CASES = "min_time:6 min_time:8 min_time:12 lqr:6 lqr:8 lqr:12 dubins_taylor:6 dubins_taylor:8 dubins_taylor:10"


def dgemm_rate() -> float:
    """The best of five, on all cores."""
    A, times = np.ones((3000, 3000)), []
    B = A.copy()
    for _ in range(5):
        began = time.perf_counter()
        A @ B
        times.append(time.perf_counter() - began)
    return 2 * len(A) ** 3 / min(times)


def count_operations() -> list[float]:
    counts, factor = [], KKT.factor

    def counting(kkt):
        factor(kkt)
        total = sum(block.P.size * len(block.P) for block in kkt.sampled.blocks)
        for n, U in (T.shape for T in kkt.T):
            total += U**3 / 3 + U**2 * n + U * n**2
        for rest, own in (panel.below.shape for panel in kkt.free.matrix.panels):
            total += own**3 / 3 + own**2 * rest + own * rest**2
        counts.append(total)

    def with_product(method, operations):
        def counted(blocks, *arguments):
            counts.append(sum(operations * block.P.size * block.P.shape[1] for block in blocks.sampled.blocks))
            return method(blocks, *arguments)

        return counted

    KKT.factor, Blocks.scale = counting, with_product(Blocks.scale, 2)
    Blocks.values, Blocks.localiser = with_product(Blocks.values, 1), with_product(Blocks.localiser, 1)  # symmetric
    return counts


def job(problem: str, degree: int) -> dict:
    counts = count_operations()
    solution = sosctrl.solve(sosctrl.example(problem), degree, solver="structured")
    report = solution.to_dict() | {"verified": bool(sosctrl.verify(solution.certificate))}
    report["gigabytes"] = measure.peak_gigabytes()  # before the dgemm adds its own
    report["estimate"] = sosctrl.relax(solution.problem, degree).memory() / 1e9
    return report | {"rate": sum(counts) / solution.timings["solve"] / dgemm_rate()}


def start_up(*arguments: str) -> float:
    times = []
    for _ in range(7):
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def main() -> None:
    head = "case, status, dual value, lower bound, upper bound, controller cost, miss"
    measure.row(head, "solver s", "certify s", "build + controller s", "GB", "estimated GB", "share of dgemm")
    for case in sys.argv[1:] or CASES.split():
        problem, degree = case.split(":")
        r = measure.isolated(__file__, {"problem": problem, "degree": int(degree)}, 3600, 12)
        if "failure" in r:
            sys.exit(f"{case}: {r['failure']}")
        values = (f"{r[key]:.6f}" for key in ("dual_value", "lower_bound", "upper_bound"))
        t = r["timings"]
        times = (f"{seconds:.2f}" for seconds in (t["solve"], t["certify"], t["build"] + t["controller"]))
        loop = f"{r['controller_cost']:.4f}", f"{r['controller_miss']:.3f}"
        measure.row(
            case,
            r["status"],
            *values,
            *loop,
            *times,
            f"{r['gigabytes']:.2f}",
            f"{r['estimate']:.2f}",
            f"{r['rate']:.2f}",
        )
        if not r["verified"] or r["dual_value"] > measure.OPTIMA[problem] * (1 + 2e-5):
            sys.exit(f"{case}: the bound is not verified, or lies above the optimum")
    print(f"sosctrl --help: {start_up('-m', 'sosctrl', '--help'):.3f} s")
    print(f"import numpy: {start_up('-c', 'import numpy'):.3f} s")


if __name__ == "__main__":
    measure.serve(job)
    main()
