"""The soundness property of the tests, on many more random problems.

python benchmarks/soundness.py [COUNT]
"""

import sys
from collections import Counter
from pathlib import Path

import loky

import sosctrl

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from random_problems import open_case, random_case, violation


def outcome(seed: int) -> str:
    problem, options, cost = (open_case if seed % 2 else random_case)(seed // 2)
    solution = sosctrl.solve(problem, time_limit=20, **options)
    if violation(solution, cost) > 0 or (solution.certificate and not sosctrl.verify(solution.certificate)):
        return f"UNSOUND at seed {seed}"
    if solution.conditional_bound is not None:
        return "sound, with a conditional bound"
    if solution.gap is None:
        return "no bound" if solution.lower_bound is None else "sound, no upper bound found"
    return "sound, gap below 0.1 %" if solution.gap < 1e-3 else "sound, wider gap"


def main() -> None:
    with loky.ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        counts = Counter(pool.map(outcome, range(int(sys.argv[1]) if sys.argv[1:] else 500)))
    for name, count in counts.most_common():
        print(f"{count:5}  {name}")
    sys.exit(any(name.startswith("UNSOUND") for name in counts))


if __name__ == "__main__":
    main()
