"""The soundness properties of the tests, on many more random problems, and on random plants with a guarantee.

python benchmarks/soundness.py [COUNT [PLANTS]]

Each outcome goes to standard error as it is known.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import loky

import sosctrl
from sosctrl import machine

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from adversary import contradictions
from forcing import after_random_moves
from random_plants import random_plant
from random_problems import (
    endless_case,
    far_case,
    language_case,
    modes_case,
    open_case,
    random_case,
    singular_case,
    table_case,
    violation,
)

KINDS = (
    random_case,
    open_case,
    language_case,
    modes_case,
    after_random_moves,
    singular_case,
    endless_case,
    table_case,
    far_case,
)


def outcome(seed: int) -> str:
    number, kind = divmod(seed, len(KINDS))
    if KINDS[kind] is after_random_moves:
        problem, _, cost = random_case(number)
        if not (found := after_random_moves(problem, number)):
            return "no bound"
        certificate, best = found
        sound = sosctrl.verify(certificate) and certificate.bound <= min(cost, best.cost + 1e-5 * abs(best.cost))
        return "sound, after moves around a false trajectory" if sound else f"UNSOUND at seed {seed}"
    problem, options, cost = KINDS[kind](number)
    try:
        # Only refine proves anything from the floors of a formula that is singular in every box, or covers tails.
        if KINDS[kind] in (singular_case, far_case):
            solution = sosctrl.refine(problem, region=0, time_limit=3)
        else:
            solution = sosctrl.solve(problem, time_limit=20, **options)
    except sosctrl.InputError:
        return "no bound"
    if violation(solution, cost) > 0 or (solution.certificate and not sosctrl.verify(solution.certificate)):
        return f"UNSOUND at seed {seed}"
    if solution.conditional_bound is not None:
        return "sound, with a conditional bound"
    if solution.gap is None:
        return "no bound" if solution.lower_bound is None else "sound, no upper bound found"
    return "sound, gap below 0.1 %" if solution.gap < 1e-3 else "sound, wider gap"


def outcome_in_closed_loop(seed: int) -> str:
    problem, options = random_plant(seed)
    found = sosctrl.guarantee(problem, time_limit=120, **options)
    if found.status != "proved" or not found.starts:
        return "no guarantee for the stated starts"
    with tempfile.TemporaryDirectory() as folder:
        broken = contradictions(found, Path(folder), 1000, options.get("period", 0), options.get("errors"), duration=60)
    if broken or not sosctrl.verify(found.certificate):
        return f"UNSOUND guarantee at seed {seed}: {', '.join(sorted(broken))}"
    return "a guarantee that no run contradicts"


def main() -> None:
    count, plants = [*map(int, sys.argv[1:]), *(1000, 24)[len(sys.argv) - 1 :]]
    counts = Counter()
    with loky.ProcessPoolExecutor(machine.requested_threads(), env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        for trial, seeds in ((outcome, range(count)), (outcome_in_closed_loop, range(plants))):
            for seed, name in enumerate(pool.map(trial, seeds)):
                print(seed, name, file=sys.stderr)
                counts[name] += 1
    for name, count in counts.most_common():
        print(f"{count:5}  {name}")
    sys.exit(any(name.startswith("UNSOUND") for name in counts))


if __name__ == "__main__":
    main()
