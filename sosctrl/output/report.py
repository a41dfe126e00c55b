"""A report as one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from importlib import resources
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sosctrl import __version__, clock
from sosctrl.output import maps
from sosctrl.output.notation import problem_html
from sosctrl.output.plane import Plane
from sosctrl.output.plots import plot_bounds
from sosctrl.output.summary import law_text, summary_html
from sosctrl.solution.modes import Mode
from sosctrl.solution.solution import Solution

_FRAMES = 9
_NO_TIME = "<p>There was no time left to draw them. <code>sosctrl.load_solution(...).write(folder)</code> does.</p>"


def report_html(solution: Solution, seconds: float) -> str:
    template = Template((resources.files("sosctrl.output") / "report.html").read_text(encoding="utf-8"))
    check = " Check the proof with <code>sosctrl verify certificate.json</code>." * bool(solution.certificate)
    sections, complete = list[tuple[str, str]](), False
    with clock.optional(seconds):
        for section in _sections(solution) if solution._is_solved or solution.trajectory else ():
            sections.append(section)
        complete = True
    sections += [("More pictures", _NO_TIME)] * (not complete)
    return template.substitute(
        title=escape(solution.problem.name or "Optimal control problem"),
        problem=problem_html(solution.problem._model),
        result=summary_html(solution),
        pictures="\n".join(f"<section><h2>{head}</h2>{body}</section>" for head, body in sections),
        footer=f"Made by sosctrl {__version__}.{check}",
    )


def _sections(solution: Solution) -> Iterator[tuple[str, str]]:
    path, statement = solution._shown_trajectory, solution.problem._overview
    if solution._parts:
        yield "Value function", _value_frames(solution)
    head = "Best trajectory" if path.admissible else "The moment controller in closed loop"
    yield head, _image(path.plot, "States and inputs over time", rows=1 + bool(statement.inputs))
    for mode in solution._modes.values():
        yield from _mode_sections(mode) if mode.trajectory or not solution.trajectory else ()
    if solution._parts:
        yield from _law_sections(solution)
    if solution._is_solved and len(solution.history) > 1:
        yield "The bracket as it narrowed", _image(partial(plot_bounds, solution), "Bounds against degree")


def _mode_sections(mode: Mode) -> Iterator[tuple[str, str]]:
    (first, *_), inputs = mode._solved.geometry.system.names
    yield f"Value function in {escape(mode.name)}", _image(partial(mode.plot_value, "t", first), "The value function")
    for name in inputs:
        law = partial(mode.plot_controller, "t", first, input=name)
        yield f"Feedback law in {escape(mode.name)}", _image(law, "The moment controller")


def _law_sections(solution: Solution) -> Iterator[tuple[str, str]]:
    statement = solution.problem._overview
    plane = {"x": "t", "y": statement.states[0]} if not statement.infinite else {}
    for law, quality in solution.laws.items():
        verdict = f"<p>It {escape(law_text(quality))}.{' <b>Use this one.</b>' * (law == solution.best_law)}</p>"
        yield (
            f"The {law} law in closed loop",
            _image(partial(solution.plot_value, law=law), "Closed loops over v") + verdict,
        )
    yield "Where v is tight", _image(partial(solution.plot_slack, **plane), "The slack")
    for symbol in statement.inputs:
        yield (
            "Feedback law",
            _image(partial(solution.plot_controller, input=symbol, **plane), "The moment controller"),
        )


def _value_frames(solution: Solution) -> str:
    statement, path = solution.problem._statement, solution._shown_trajectory
    if statement.infinite:
        return _image(solution.plot_value, "The value function")
    times = np.linspace(0, path.final_time or solution._solved.geometry.system.horizon, _FRAMES).tolist()
    if statement.visible > 1:
        levels = None  # with a region, each frame is cut to it and has its own scale
        if not solution.region:
            planes = [Plane(solution, None, None, {"t": t}, grid=31) for t in times]
            levels = maps.value_levels(solution, np.ma.concatenate([p.masked(solution.v(p.t, p.x)) for p in planes]))
        draws = [partial(maps.plot_value, solution, None, None, {"t": t}, False, levels=levels) for t in times]
    else:
        draws = [partial(maps.plot_value_curve, solution, t) for t in times]
    frames = (
        _image(draw, f"The value function at t = {t:.3g}", extra=f' data-time="{t:.3g}"' + " hidden" * (t > 0))
        for draw, t in zip(draws, times)
    )
    slider = f'<input id="time" type="range" min="0" max="{_FRAMES - 1}" value="0" aria-label="time">'
    return f'<div id="frames">{"".join(frames)}</div><label>time {slider}<output id="now">0</output></label>'


def _image(draw: Callable[..., Any], description: str, rows: int = 1, extra: str = "") -> str:
    clock.check()
    figure, picture = Figure(figsize=(6.4, 4.8), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots(rows, sharex=True))
    figure.savefig(picture, format="png", dpi=110)
    return (
        f'<img alt="{description}"{extra} src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )
