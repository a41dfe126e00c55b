"""A report as one HTML file that needs nothing else."""

import base64
import io
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from html import escape
from importlib import resources
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sosctrl import __version__, clock
from sosctrl.failures import dispensable
from sosctrl.feedback.scheduled import ProvedLoop
from sosctrl.findings.findings import Findings
from sosctrl.findings.modes import ModeFindings
from sosctrl.output import maps
from sosctrl.output.funnel_plots import plot_funnel
from sosctrl.output.plane import Plane
from sosctrl.output.plots import plot_history
from sosctrl.output.summary import law_text, recommendation, summary_html
from sosctrl.problem.definition import Definition
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.notation import problem_html
from sosctrl.problem.plant import plant_of

Section = tuple[str, Callable[[], str]]  # a heading, and what draws the HTML under it
_FRAMES = 9
_NO_TIME = "<p>There was no time left to draw them. <code>sosctrl.load_solution(...).write(folder)</code> does.</p>"


def report_html(solution: Findings, seconds: float) -> str:
    sections = _drawn(_sections(solution), seconds) if solution.is_solved or solution.trajectory else []
    return _page(
        solution.definition.model,
        summary_html(solution),
        sections,
        "certificate.json" if solution.certificate else None,
    )


def guarantee_html(definition: Definition, loop: ProvedLoop | None, words: str) -> str:
    result = "".join(f"<p>{escape(line)}</p>" for line in words.replace("\n  ", " ").splitlines())
    sections = _drawn(_funnel_sections(loop, definition.surface.sign), math.inf) if loop else []
    disturbed = replace(HybridSystem.of(plant_of(definition.document).statement), maximises=definition.model.maximises)
    return _page(disturbed, result, sections, "guarantee.json" if loop else None)


def _page(model: HybridSystem, result: str, sections: list[tuple[str, str]], certificate: str | None) -> str:
    template = Template((resources.files("sosctrl.output") / "report.html").read_text(encoding="utf-8"))
    check = f" Check the proof with <code>sosctrl verify {certificate}</code>." * bool(certificate)
    return template.substitute(
        title=escape(model.name or "Optimal control problem"),
        problem=problem_html(model),
        result=result,
        pictures="\n".join(f"<section><h2>{head}</h2>{body}</section>" for head, body in sections),
        footer=f"Made by sosctrl {__version__}.{check}",
    )


def _funnel_sections(loop: ProvedLoop, sign: int) -> Iterator[Section]:
    states, what = loop.names[0], "Region of attraction" if loop.theorem.rest else "Funnel"
    planes = list(zip(states[::2], states[1::2])) + [
        ("t", x) for x in states if not loop.theorem.rest or len(states) % 2
    ]
    for x, y in planes:
        yield f"{what}: {x} and {y}", partial(_image, partial(plot_funnel, loop, sign, x, y), what)


def _drawn(wanted: Iterator[Section], seconds: float) -> list[tuple[str, str]]:
    """Each heading with its HTML. A picture that fails is replaced by the reason, and costs no other."""
    sections, failures, complete = list[tuple[str, str]](), list[str](), False
    with clock.optional(seconds=seconds), dispensable("No more pictures could be drawn", failures):
        for heading, draw in wanted:
            with dispensable(f"{heading} could not be drawn", failures):
                sections.append((escape(heading), draw()))
            clock.check()
        complete = True
    missing = "".join(f"<p>{escape(failure)}</p>" for failure in failures) + ("" if complete else _NO_TIME)
    return [*sections, ("More pictures", missing)] if missing else sections


def _sections(solution: Findings) -> Iterator[Section]:
    path, statement = solution.stated(solution.shown_trajectory), solution.definition.overview
    if solution.parts:
        yield "Value function", partial(_value_frames, solution)
    head = "Best trajectory" if path.admissible else "The moment controller in closed loop"
    yield head, partial(_image, path.plot, "States and inputs over time", rows=1 + bool(statement.inputs))
    for mode in solution.modes.values():
        yield from _mode_sections(mode) if mode.trajectory or not solution.trajectory else ()
    if solution.parts:
        yield from _law_sections(solution)
    if solution.is_solved and len(solution.history) > 1:
        history = partial(plot_history, solution.stated_history, solution.definition.model.maximises)
        yield "The bracket as it narrowed", partial(_image, history, "Bounds against degree")


def _mode_sections(mode: ModeFindings) -> Iterator[Section]:
    (first, *_), inputs = mode.controller.names
    value = partial(maps.plot_value, mode, "t", first)
    yield f"Value function in {mode.name}", partial(_image, value, "The value function")
    for name in inputs:
        law = partial(maps.plot_law, mode, "t", first, input=name)
        yield f"Feedback law in {mode.name}", partial(_image, law, "The moment controller")


def _law_sections(solution: Findings) -> Iterator[Section]:
    statement = solution.definition.overview
    plane = {"x": "t", "y": statement.states[0]} if not statement.infinite else {}
    for law in solution.laws:
        yield f"The {law} law in closed loop", partial(_closed_loops, solution, law)
    yield "Where v is tight", partial(_image, partial(maps.plot_slack, solution, **plane), "The slack")
    for symbol in statement.controls:
        law_map = partial(maps.plot_law, solution, input=symbol, **plane)
        yield "Feedback law", partial(_image, law_map, "The moment controller")


def _closed_loops(solution: Findings, law: str) -> str:
    quality = solution.laws[law]
    advice = f" <b>{recommendation(quality).capitalize()}.</b>" if law == solution.best_law else ""
    picture = _image(partial(maps.plot_value, solution, law=law), "Closed loops over v")
    return f"{picture}<p>It {escape(law_text(quality, solution.definition.model.maximises))}.{advice}</p>"


def _value_frames(solution: Findings) -> str:
    statement, path = solution.definition.statement, solution.shown_trajectory
    if statement.infinite:
        return _image(partial(maps.plot_value, solution), "The value function")
    times = np.linspace(0, path.final_time or solution.solved.geometry.system.horizon, _FRAMES).tolist()
    if statement.visible > 1:
        levels = None  # with a region, each frame is cut to it and has its own scale
        if not solution.region:
            planes = [Plane(solution, None, None, {"t": t}, grid=31) for t in times]
            levels = maps.value_levels(
                solution, np.ma.concatenate([p.masked(solution.stated_v(p.t, p.x)) for p in planes])
            )
        draws = [partial(maps.plot_value, solution, at={"t": t}, levels=levels) for t in times]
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
