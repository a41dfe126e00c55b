"""What each move is worth: ``refine`` with all of them, and without each of those that it made.

python benchmarks/ablation.py [--gap 0.01] [--time-limit 120] [--moves cells,states] FILE ...
"""

import argparse
from pathlib import Path

import measure

import sosctrl
from sosctrl.drivers.refine import refined
from sosctrl.search.ranking import MOVES
from sosctrl.search.settings import SearchSettings


def job(path: str, gap: float, time_limit: float, without: list[str]) -> dict:
    solution = refined(sosctrl.load(path), SearchSettings(without=frozenset(without)), gap, 0, time_limit)
    return {"gap": solution.gap, "seconds": solution.seconds, "moves": [entry["move"] for entry in solution.history]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--gap", type=float, default=0.01)
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--moves", default=",".join(MOVES), help="those to leave out in turn")
    arguments = parser.parse_args()
    measure.row("problem", "without", "gap", "seconds")
    for path in arguments.files:
        pending: list[list[str]] = [[]]
        for without in pending:
            asked = {"path": path, "gap": arguments.gap, "time_limit": arguments.time_limit, "without": without}
            found = measure.isolated(__file__, asked, 2 * arguments.time_limit, 8)
            figures = measure.figure(found.get("gap"), ".2%"), measure.figure(found.get("seconds"), ".0f")
            measure.row(Path(path).stem, *without or [None], *figures)
            if not without:
                pending += [[move] for move in arguments.moves.split(",") if move in found.get("moves", ())]


if __name__ == "__main__":
    measure.serve(job)
    main()
