"""A report as one HTML file that needs nothing else."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from html import escape
from importlib import resources
from string import Template

from sosctrl import __version__, clock
from sosctrl.failures import dispensable
from sosctrl.feedback.scheduled import ProvedLoop
from sosctrl.findings.findings import Findings
from sosctrl.output.explorer.page import explorer_html
from sosctrl.output.funnel_plots import plot_funnel
from sosctrl.output.pictures import Section, bracket_sections, image
from sosctrl.output.summary import summary_html
from sosctrl.problem.definition import Definition
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.notation import problem_html
from sosctrl.problem.plant import plant_of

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
        yield f"{what}: {x} and {y}", partial(image, partial(plot_funnel, loop, sign, x, y), what)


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
    if solution.is_solved:
        yield _EXPLORER, partial(explorer_html, solution, None, solution.definition.surface.sign)
    yield from bracket_sections(solution)
