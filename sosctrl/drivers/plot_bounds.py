"""The bounds of several results in one picture."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from sosctrl.drivers.sweep import Case
from sosctrl.errors import InputError
from sosctrl.output.plots import plot_history
from sosctrl.solution.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_bounds(results: Solution | Iterable[Solution | Case], ax: "Axes | None" = None) -> "Axes":
    """Draw the bounds against degree, and return the Matplotlib axes.

    ``results`` is a list of solutions, the cases of a sweep, or one solution from :func:`refine`.
    """
    if isinstance(results, Iterable):
        solutions = [result.solution if isinstance(result, Case) else result for result in results]
        entries = sorted((s.to_dict() for s in solutions if s is not None), key=lambda e: (e["degree"], e["pieces"]))
    else:
        entries = list(results.history) or [results.to_dict()]
    first = results if isinstance(results, Solution) else next(filter(None, solutions), None)
    if first is None:
        raise InputError("there is no solution to draw")
    return plot_history(entries, first.to_dict()["maximise"], ax)
