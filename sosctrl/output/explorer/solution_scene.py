"""The scene of a solution: for each mode its plant, v, the laws and the jumps out of it."""

from dataclasses import replace
from typing import Any

import casadi
import numpy as np
import sympy as sp

from sosctrl.control.algebraic import determined
from sosctrl.control.routes import nodes_along, route_of
from sosctrl.control.simulate import default_steps
from sosctrl.feedback.laws import Law
from sosctrl.findings.findings import Findings, relative_gap
from sosctrl.findings.functions import Functions
from sosctrl.findings.modes import is_counted
from sosctrl.output.casadi_law import inputs_from
from sosctrl.output.colour_scales import input_range, value_meaning, value_range
from sosctrl.output.explorer.packing import Pool, Symbols, tape
from sosctrl.output.explorer.plant import conditions_scene, padded, plant_scene, stays_scene, thinned
from sosctrl.output.plane import Plane
from sosctrl.problem.hybrid import Link
from sosctrl.sos.polynomial import Polynomial

_NEWTON_STEPS = 12  # for an algebraic variable
_MARGIN = 0.15  # of the region's width, shown around it


def solution_scene(solution: Findings, pool: Pool) -> list[dict[str, Any]]:
    if not solution.modes:
        return [_mode_scene(solution, pool)]
    return [
        _mode_scene(mode, pool) | {"jumps": _jumps(solution, mode), "mayEnd": solution.definition.model.may_end(node)}
        for node, mode in solution.modes.items()
    ]


def is_conditional(solution: Findings) -> bool:
    """Whether v rests on assumptions. Without a region it is that of the best program, conditional or not."""
    claims = solution.certificate.values if solution.certificate else ()
    return any(claim.assumed for claim in claims) if claims else solution.conditional_bound is not None


def shortfall_at_the_start(solution: Findings) -> float | None:
    """By what share v is below the best trajectory's cost. With integrals priced in, the two cannot be compared."""
    path, first = solution.trajectory, solution.drawn
    if path is None or first.trajectory is None or solution.definition.overview.integral:
        return None
    gap = relative_gap(float(first.v(0, first.trajectory.states[:, 0])), path.cost, solution.gap_floor)
    return gap and max(gap, 0.0)


def _mode_scene(functions: Functions, pool: Pool) -> dict[str, Any]:
    geometry, path, region = functions.solved.geometry, functions.shown_trajectory, functions.region
    system, plane = geometry.system, Plane(functions, None, None, None, grid=2)
    controls = len(system.statement.controls)
    near = np.array([plane.extent(i) for i in range(1 + system.n)])
    boxes = np.column_stack([plane.boxes[:, :, 0].min(axis=0), plane.boxes[:, :, 1].max(axis=0)])
    near[1:] = padded(near[1:], _MARGIN if region else 0.0)
    near[1:] = np.clip(near[1:].T, *padded(system.state_bounds.T.clip(-1e300, 1e300), 0.02).T).T
    times = [geometry.scaled.atlas.cells[0].times[0], min(geometry.scaled.atlas.cells[-1].times[1], system.span)]
    whole = np.vstack([times, np.where(np.isfinite(boxes), boxes, near[1:])])
    return plant_scene(system, controls, default_steps(system, functions.solved.initial)) | {
        "name": functions.name or "",
        "views": {"near": padded(near, 0.0).tolist(), "whole": padded(whole, 0.0).tolist()},
        "inputRanges": [input_range(system, path, j) for j in range(controls)],
        "path": {"name": _path_name(functions), "stays": stays_scene(path), "isBest": bool(functions.trajectory)},
        "region": region and thinned(np.vstack([region.time, region.lower, region.upper])),
        "judged": {name: [stays_scene(run)[0] for run in law.runs] for name, law in functions.laws.items()},
        "value": _value_scene(functions, pool),
    }


def _path_name(functions: Functions) -> str:
    return "best trajectory" if functions.trajectory else "" if functions.name else "closed loop from the start"


def _value_scene(functions: Functions, pool: Pool) -> dict[str, Any]:
    geometry = functions.solved.geometry
    symbols, coordinates = Symbols(geometry.system.statement), geometry.lifting.coordinates

    def series(polynomial: Polynomial) -> list[int]:
        exponents = np.unique(polynomial.exponents, axis=0)
        return pool.series(exponents, polynomial.coefficients(exponents))

    def law_scene(law: Law) -> dict[str, Any]:
        sums = casadi.SX.sym("sum", law.sheets.width)
        inputs = _completed(symbols, inputs_from(law, symbols.t, symbols.x, sums))
        rows = [[list(map(series, piece)) for piece in sheet] for sheet in law.sheets.rows]
        return {"rows": rows, "inputs": tape([symbols.t, symbols.x, sums], [inputs])}

    # The residual is the first of these terms, plus the others times v and its derivative in each coordinate.
    cost, decay, *rates = functions.slack_data
    moves = [
        sp.Add(*(meaning.diff(symbol) * rate for symbol, rate in zip(symbols.statement.symbols, rates)))
        for meaning in geometry.meanings[:coordinates]
    ]
    laws = {name: functions.law(name) for name in ("value", "moments") if geometry.system.m}
    return {
        "meaning": value_meaning(functions),
        "range": None if functions.region else value_range(functions),
        "cuts": geometry.cuts,
        "boxes": [cell.box[: geometry.system.n] for cell in geometry.scaled.atlas.cells],
        "lift": tape([symbols.t, symbols.x], [symbols.values(geometry.meanings, casadi.SX(geometry.middle))]),
        "centres": [frame.centres.tolist() for frame in geometry.frames],
        "slopes": [slopes.tolist() for slopes in geometry.slopes],
        "sheets": [list(map(series, sheet)) for sheet in functions.v_sheets],
        "residual": symbols.of_all([cost, decay, *moves]),
        "laws": {name: law_scene(law) for name, law in laws.items() if law.has_closed_form},
    }


def _completed(symbols: Symbols, u: Any) -> Any:
    """With the algebraic variables solved for."""
    pairs = determined(symbols.statement) if symbols.statement.algebraic else ()
    rows = [symbols.statement.inputs.index(unknown) for _, unknown in pairs]
    equalities = [equality for equality, _ in pairs]
    slopes = [equality.diff(unknown) for _, unknown in pairs for equality in equalities]
    for _ in range(_NEWTON_STEPS if pairs else 0):
        matrix = casadi.reshape(symbols.values(slopes, u), len(rows), len(rows))
        u[rows] -= casadi.solve(matrix, symbols.values(equalities, u))
    return u


def _jumps(solution: Findings, mode: Functions) -> list[dict[str, Any]]:
    hybrid, path, nodes = solution.definition.model, solution.trajectory, list(solution.modes)
    hidden = dict(zip(hybrid.first.states[hybrid.first.visible :], map(sp.Rational, solution.constants)))
    symbols, counted = Symbols(mode.solved.geometry.system.statement), is_counted(solution.modes)
    taken = zip(nodes_along(hybrid, route_of(path), counted), path.jumps) if path else ()
    usual = [(hybrid.jumps[place], float(path.time[at])) for node, (at, place) in taken if node == mode.node and path]

    def scene(link: Link) -> dict[str, Any]:
        jump, weight = link.jump, mode.solved.geometry.system.weight
        reset = [weight * jump.cost, *jump.reset[: hybrid[jump.target].visible]]
        return {
            "label": jump.label,
            "target": nodes.index(link.target),
            "guard": conditions_scene(
                symbols, [replace(c, expression=c.expression.xreplace(hidden)) for c in jump.guard]
            ),
            "reset": symbols.of_states([formula.xreplace(hidden) for formula in reset]),
            "times": [float(time) for time in jump.times],
            "usual": [time for other, time in usual if other is jump],
        }

    assert mode.node is not None
    return [scene(link) for link in hybrid.leaving(mode.node, counted) if link.target in nodes]
