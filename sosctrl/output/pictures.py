"""The pictures of a report, as HTML. Matplotlib is slow, so those of a bracket may be drawn while its job goes on."""

import base64
import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

from sosctrl import clock, forks
from sosctrl.findings.findings import Findings
from sosctrl.output.plots import plot_history

Section = tuple[str, Callable[[], str]]  # a heading, and what draws the HTML under it


@dataclass
class _Ahead:
    """The pictures that were begun for a report, by heading, and what they show."""

    processes: ExitStack
    shown: Findings | None = None
    pictures: Callable[[], dict[str, str]] = dict


_ahead: ContextVar[_Ahead | None] = ContextVar("ahead", default=None)


@contextmanager
def report_to_follow() -> Iterator[None]:
    """Around a job and the writing of its report."""
    with ExitStack() as processes:
        processes.callback(_ahead.reset, _ahead.set(_Ahead(processes)))
        yield


def draw_ahead(bracket: Findings) -> None:
    """Begin the pictures of a bracket that is final, if a report is to follow."""
    if (ahead := _ahead.get()) and bracket.trajectory:
        drawing = forks.begun(partial(_drawn_so_far, bracket))
        ahead.shown, ahead.pictures = bracket, ahead.processes.enter_context(drawing)


def bracket_sections(solution: Findings) -> Iterator[Section]:
    """The trajectory, and the bounds as they narrowed."""
    ahead = _ahead.get()
    for heading, draw in _sections(solution):
        if ahead and ahead.shown and _shows_the_same(ahead.shown, solution):
            yield heading, partial(_collected, ahead, heading, draw)
        else:
            yield heading, draw


def _drawn_so_far(bracket: Findings) -> dict[str, str]:
    """Up to the first that fails. The report draws the rest one by one, so that a failure costs no other picture."""
    pictures = {}
    with suppress(Exception):
        for heading, draw in _sections(bracket):
            pictures[heading] = draw()
    return pictures


def _shows_the_same(first: Findings, second: Findings) -> bool:
    return first.trajectory is second.trajectory and first.history == second.history


def _collected(ahead: _Ahead, heading: str, draw: Callable[[], str]) -> str:
    return ahead.pictures().get(heading) or draw()


def _sections(solution: Findings) -> Iterator[Section]:
    path, statement = solution.stated(solution.shown_trajectory), solution.definition.overview
    head = "Best trajectory" if path.admissible else "The moment controller in closed loop"
    yield head, partial(image, path.plot, "States and inputs over time", rows=1 + bool(statement.inputs))
    if solution.is_solved and len(solution.history) > 1:
        history = partial(plot_history, solution.stated_history, solution.definition.model.maximises)
        yield "The bracket as it narrowed", partial(image, history, "Bounds against degree")


def image(draw: Callable[..., Any], description: str, rows: int = 1) -> str:
    clock.check()
    from matplotlib.figure import Figure

    figure, picture = Figure(figsize=(6.4, 4.8), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots(rows, sharex=True))
    figure.savefig(picture, format="png", dpi=110)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
