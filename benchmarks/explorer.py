"""The size of the explorer's page, and the time that Chromium takes to redraw it as a slider moves.

    python benchmarks/explorer.py FILE.json ...

Each file is a saved solution or guarantee. A time is the median of nine moves, for the quantity that takes longest.
"""

import json
import sys
import tempfile
from pathlib import Path

import measure

import sosctrl

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from browser import in_browser

_MOVES = """
const slider = document.querySelector("input[type=range]");
return [...($("quantity")?.options ?? [{ text: "" }])].map(({ text }) => {
  if (text) choose("quantity", text);
  return d3.median(d3.range(9), (k) => {
    const began = performance.now();
    if (slider) slide(slider.id.slice(6), (k + 0.5) / 9);
    else choose("view", "near");
    $("plot").getBBox();
    return performance.now() - began;
  });
});
"""


def main() -> None:
    measure.row("problem", "states", "MB", "ms to redraw")
    for path in map(Path, sys.argv[1:]):
        is_a_solution = json.loads(path.read_text(encoding="utf-8"))["format"] == "sosctrl-solution"
        result = sosctrl.load_solution(path) if is_a_solution else sosctrl.load_guarantee(path)
        page = result.explore()
        with tempfile.TemporaryDirectory() as folder:
            slowest = max(in_browser(page, _MOVES, Path(folder)))
        name = path.parent.name + ("" if is_a_solution else " (guarantee)")
        measure.row(name, len(result.problem.states), f"{len(page.encode()) / 1e6:.2f}", f"{slowest:.0f}")


if __name__ == "__main__":
    main()
