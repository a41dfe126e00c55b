"""The explorer as HTML: a part of the report, or a page of its own."""

import json
from collections.abc import Mapping
from html import escape
from importlib import resources
from typing import Any

from sosctrl.control.nlp import using_casadi
from sosctrl.feedback.scheduled import ProvedLoop
from sosctrl.findings.findings import Findings
from sosctrl.output.explorer.funnel_scene import funnel_scene, guarantee_scene
from sosctrl.output.explorer.packing import Pool
from sosctrl.output.explorer.solution_scene import is_conditional, shortfall_at_the_start, solution_scene
from sosctrl.output.plane import chosen_slice

_SCRIPTS = ("evaluate.js", "modes.js", "runs.js", "plot.js", "controls.js")
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1"><title>{}</title></head>
<body style="margin: 0.5rem 1rem; background: white">{}</body>
</html>
"""


def explorer_html(
    solution: Findings | None,
    loop: ProvedLoop | None,
    sign: int,
    x: Any = None,
    y: Any = None,
    at: Mapping[Any, Any] | None = None,
    mode: int = 0,
) -> str:
    """Of a solution, of a guarantee, or of both. It opens on that mode, and on the slice that a static plot takes."""
    pool = Pool()
    with using_casadi():
        modes = solution_scene(solution, pool) if solution else [guarantee_scene(loop)] if loop else []
        modes[0]["funnel"] = loop and funnel_scene(loop, pool)
    axes, fixed = chosen_slice(["t", *modes[mode]["states"]], x, y, at, time_first=False)
    opening = {"mode": mode, "axes": axes, "fixed": fixed, "law": solution and solution.best_law}
    scene = {"sign": sign, "modes": modes, "opening": opening, "series": pool.packed()}
    scene["shortfall"] = solution and shortfall_at_the_start(solution)
    scene["isConditional"] = solution is not None and is_conditional(solution)
    data = json.dumps(scene, separators=(",", ":")).replace("<", "\\u003c")  # so no name can end the script
    scripts = "\n".join(map(_text_of, _SCRIPTS))
    return (
        f"{_text_of('explorer.html')}<script>/* {_text_of('d3.LICENSE')} */\n{_text_of('d3.min.js')}</script>\n"
        f'<script>(() => {{\n"use strict";\n{scripts}\nstart({data});\n}})();</script>'
    )


def whole_page(title: str, explorer: str) -> str:
    return _PAGE.format(escape(title or "Optimal control problem"), explorer)


def _text_of(name: str) -> str:
    return (resources.files("sosctrl.output.explorer") / name).read_text(encoding="utf-8")
