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

from matplotlib.figure import Figure

from sosctrl import __version__, clock
from sosctrl.failures import dispensable
from sosctrl.feedback.scheduled import ProvedLoop
from sosctrl.findings.findings import Findings
from sosctrl.output.explorer.page import explorer_html
from sosctrl.output.funnel_plots import plot_funnel
from sosctrl.output.plots import plot_history
from sosctrl.output.summary import summary_html
from sosctrl.problem.definition import Definition
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.notation import problem_html
from sosctrl.problem.plant import plant_of

Section = tuple[str, Callable[[], str]]  # a heading, and what draws the HTML under it
_EXPLORER = "Explorer"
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
        pictures="\n".join(
            f'<section class="{"wide" if head == _EXPLORER else "half"}"><h2>{head}</h2>{body}</section>'
            for head, body in sections
        ),
        footer=f"Made by sosctrl {__version__}.{check}",
    )


def _funnel_sections(loop: ProvedLoop, sign: int) -> Iterator[Section]:
    states, what = loop.names[0], "Region of attraction" if loop.theorem.rest else "Funnel"
    planes = list(zip(states[::2], states[1::2])) + [
        ("t", x) for x in states if not loop.theorem.rest or len(states) % 2
    ]
    yield _EXPLORER, partial(explorer_html, None, loop, sign)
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
    if solution.is_solved:
        yield _EXPLORER, partial(explorer_html, solution, None, solution.definition.surface.sign)
    head = "Best trajectory" if path.admissible else "The moment controller in closed loop"
    yield head, partial(_image, path.plot, "States and inputs over time", rows=1 + bool(statement.inputs))
    if solution.is_solved and len(solution.history) > 1:
        history = partial(plot_history, solution.stated_history, solution.definition.model.maximises)
        yield "The bracket as it narrowed", partial(_image, history, "Bounds against degree")


def _image(draw: Callable[..., Any], description: str, rows: int = 1) -> str:
    clock.check()
    figure, picture = Figure(figsize=(6.4, 4.8), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots(rows, sharex=True))
    figure.savefig(picture, format="png", dpi=110)
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
