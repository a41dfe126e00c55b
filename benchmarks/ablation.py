"""What each move and heuristic is worth: ``refine`` with all of them, and without one at a time.

    python benchmarks/ablation.py [--gap 0.001] [--time-limit 120] [FILE ...]

With files, each move and heuristic that a problem uses is left out. With none, the table of the manual is measured.
Work is counted, and not timed.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import measure

import sosctrl
from sosctrl import meter
from sosctrl.drivers.refine import refined
from sosctrl.search.settings import SearchSettings


class Case(NamedTuple):
    file: Path
    gap: float
    time_limit: float
    left_out: tuple[str, ...] = ()


PUBLIC, LANGUAGE = measure.ROOT / "benchmarks/public", measure.ROOT / "benchmarks/language"
CASES = (
    Case(PUBLIC / "consume.toml", 1e-3, 40, ("cells",)),
    Case(PUBLIC / "moonlander.toml", 1e-2, 90, ("states", "trade")),
    Case(PUBLIC / "vanderpol.toml", 1e-3, 40, ("barrier",)),
    Case(PUBLIC / "lockdown.toml", 1e-2, 90, ("barrier",)),
    Case(PUBLIC / "kelly.toml", 1e-2, 30, ("barrier", "winding")),
    Case(PUBLIC / "fast_lane.toml", 1e-3, 40, ("new boxes",)),
    Case(LANGUAGE / "cubic_regulator.toml", 1e-3, 40, ("input bounds",)),
    Case(PUBLIC / "lane_change.toml", 1e-2, 30, ("exits", "growth")),
)
_BASIC = {"first", "again", "degree", "pieces"}
_CLOSED_FORMS = {"cubic_regulator": 2**0.5 - 1}  # an infinite horizon has no trajectory, and so no gap


def job(path: str, gap: float, time_limit: float, without: list[str]) -> dict:
    used, work = set(), [0.0]

    class Watched(SearchSettings):
        def allows(self, heuristic: str) -> bool:
            used.add(heuristic)
            return super().allows(heuristic)

    settings = Watched(without=frozenset(without))
    solution = refined(sosctrl.load(path), settings, gap, 0, time_limit, lambda _: work.append(meter.spent()))
    used.update(entry["move"] for entry in solution.history)
    optimum = _CLOSED_FORMS.get(Path(path).stem)
    reached = 1 - solution.lower_bound / optimum if optimum and solution.lower_bound else solution.gap
    return {"gap": reached, "work": work[-1], "used": sorted(used - _BASIC)}


def run(case: Case, *without: str) -> dict:
    asked = {"path": str(case.file), "gap": case.gap, "time_limit": case.time_limit, "without": without}
    return measure.isolated(__file__, asked, 2 * case.time_limit, 8)


def figures(found: dict) -> list[str | None]:
    return [measure.figure(found.get("gap"), ".1e"), measure.figure(found.get("work"), ".1f")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--gap", type=float, default=1e-3)
    parser.add_argument("--time-limit", type=float, default=120)
    arguments = parser.parse_args()
    measure.row("left out", "problem", "gap asked", "time limit", "gap", "work", "gap without", "work without")
    for case in [Case(file, arguments.gap, arguments.time_limit) for file in arguments.files] or CASES:
        found = run(case)
        for name in case.left_out or found.get("used", ()):
            measure.row(name, case.file.stem, case.gap, case.time_limit, *figures(found), *figures(run(case, name)))


if __name__ == "__main__":
    measure.serve(job)
    main()
