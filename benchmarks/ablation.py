"""What each move and heuristic is worth: ``refine`` with all of them, and without each of those that it used.

    python benchmarks/ablation.py [--gap 0.001] [--time-limit 120] [--each 2] FILE ...

Each is left out on the first problems that use it, at most ``--each``. Work is counted, and not timed.
"""

import argparse
from collections import Counter
from pathlib import Path

import measure

import sosctrl
from sosctrl import meter
from sosctrl.drivers.refine import refined
from sosctrl.search.settings import SearchSettings

_BASIC = {"first", "again", "degree", "pieces"}


def job(path: str, gap: float, time_limit: float, without: list[str]) -> dict:
    used, work = set(), [0.0]

    class Watched(SearchSettings):
        def allows(self, heuristic: str) -> bool:
            used.add(heuristic)
            return super().allows(heuristic)

    settings = Watched(without=frozenset(without))
    solution = refined(sosctrl.load(path), settings, gap, 0, time_limit, lambda _: work.append(meter.spent()))
    used.update(entry["move"] for entry in solution.history)
    return {"gap": solution.gap, "work": work[-1], "used": sorted(used - _BASIC)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--gap", type=float, default=1e-3)
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--each", type=int, default=2)
    arguments, tried = parser.parse_args(), Counter()

    def run(path: str, *without: str) -> tuple[dict, list[str | None]]:
        asked = {"path": path, "gap": arguments.gap, "time_limit": arguments.time_limit, "without": without}
        found = measure.isolated(__file__, asked, 2 * arguments.time_limit, 8)
        return found, [measure.figure(found.get("gap"), ".1e"), measure.figure(found.get("work"), ".1f")]

    measure.row("left out", "problem", "gap", "work", "gap without", "work without")
    for path in arguments.files:
        found, figures = run(path)
        for name in found.get("used", ()):
            tried[name] += 1
            if tried[name] <= arguments.each:
                measure.row(name, Path(path).stem, *figures, *run(path, name)[1])
    print("Problems that use each:", ", ".join(f"{name} {count}" for name, count in tried.most_common()))


if __name__ == "__main__":
    measure.serve(job)
    main()
