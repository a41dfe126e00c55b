"""Run ``refine`` on every built-in problem, and write the gallery's page and pictures.

python docs/make_gallery.py
"""

from pathlib import Path

from matplotlib.figure import Figure

import sosctrl
from sosctrl.output.summary import lower_text, upper_text

HERE, TIME_LIMIT = Path(__file__).parent, 90
HEAD = f"""Gallery
=======

The built-in problems, each after ``sosctrl refine NAME --time-limit {TIME_LIMIT}``. On the left is v with the best
trajectory, and on the right that trajectory over time; where there is no upper bound, it is the moment controller's
run. ``sosctrl examples NAME`` prints the file. ``python docs/make_gallery.py`` writes this page.
"""


def entry(name: str) -> str:
    solution = sosctrl.refine(sosctrl.example(name), time_limit=TIME_LIMIT)
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subfigures(1, 2)
    solution.plot_value(ax=left.subplots())
    (solution.trajectory or solution.simulate()).plot(right.subplots(2, sharex=True))
    figure.savefig(HERE / "gallery" / f"{name}.png", dpi=72)
    lower, upper = lower_text(solution.lower_bound), upper_text(solution.upper_bound)
    text = f"{solution.problem.name}. The optimum is at least {lower}" + f" and at most {upper}" * (upper != "none")
    image = f".. image:: gallery/{name}.png\n   :alt: v and the trajectory of {name}"
    return f"\n{name}\n{'-' * len(name)}\n\n{text}.\n\n{image}\n"


if __name__ == "__main__":
    (HERE / "gallery").mkdir(exist_ok=True)
    (HERE / "gallery.rst").write_text(HEAD + "".join(map(entry, sosctrl.examples())), encoding="utf-8")
