"""A controller as a CasADi function."""

from itertools import pairwise
from typing import Any

import casadi
import numpy as np

from sosctrl.control.nlp import using_casadi
from sosctrl.control.symbolic import symbolic
from sosctrl.control.system import SATURATION_STEPS, System
from sosctrl.errors import InputError
from sosctrl.feedback.laws import Law, ValueLaw
from sosctrl.feedback.piecewise import checked_name, in_casadi
from sosctrl.feedback.switched import SwitchedLaw


def casadi_function(law: Law, name: str) -> casadi.Function:
    if not law.count:
        raise InputError("the problem has no inputs, so there is no controller to export")
    geometry, sheets = law.geometry, law.sheets
    with using_casadi():
        t, x, rows = in_casadi(geometry, sheets.tables)
        sums, count = rows[: sheets.width], len(sheets.v)
        for k in range(1, count):  # the law of the largest v holds
            wins = rows[rows.numel() - count + k] > casadi.mmax(rows[rows.numel() - count : rows.numel() - count + k])
            sums = casadi.if_else(wins, rows[k * sheets.width : (k + 1) * sheets.width], sums)
        sound = casadi.fabs(t) + casadi.sum1(casadi.fabs(x)) < np.inf
        u = casadi.if_else(sound, inputs_from(law, t, x, sums)[: law.count], np.nan)
        return casadi.Function(checked_name(name), [t, x], [u], ["t", "x"], ["u"])


def inputs_from(law: Law, t: Any, x: Any, sums: Any) -> Any:
    """From the values of the law's polynomials: its inputs, and then a guess of each algebraic variable."""
    geometry = law.geometry
    u = casadi.vertcat(*(a + b * z for a, b, z in zip(geometry.middle, geometry.half, _scaled_inputs(law, sums))))
    return casadi.vertcat(_saturated(geometry.system, t, x, u[: law.count]), *casadi.vertsplit(u)[law.count :])


def switched_casadi_function(law: SwitchedLaw, name: str) -> casadi.Function:
    parts = [casadi_function(mode_law, "law") if mode_law.count else None for mode_law in law.laws]
    with using_casadi():
        t, x, mode = casadi.SX.sym("t"), casadi.SX.sym("x", len(law.names[0])), casadi.SX.sym("mode")
        u = casadi.SX.nan(len(law.names[1]))
        for k, (part, (states, inputs)) in enumerate(zip(parts, map(law.rows, law.laws))):
            if part is not None:
                u[inputs] = casadi.if_else(mode == k, part(t, x[states]), u[inputs])
        return casadi.Function(checked_name(name), [t, x, mode], [u], ["t", "x", "mode"], ["u"])


def _scaled_inputs(law: Law, sums: Any) -> list[Any]:
    geometry, m = law.geometry, law.geometry.system.m
    if not isinstance(law, ValueLaw):
        return [
            geometry.turn(j, casadi.vertsplit(sums), casadi.atan2) if j in geometry.dials else sums[j] for j in range(m)
        ]
    law.require_closed_form()
    scaled = []
    for j, free in enumerate(law.free):
        b, c = sums[j], sums[j + m]
        at_an_end = casadi.if_else((b == 0) * (c == 0), 0, -casadi.copysign(1, b))
        scaled.append(casadi.if_else(4 * c > (0 if free else casadi.fabs(b)), -b / (4 * c), at_an_end))
    return scaled


def _saturated(system: System, t: Any, x: Any, u: Any) -> Any:
    """As :meth:`System.saturate` does it."""
    statement, m = system.statement, u.numel()

    def clipped(values: Any) -> Any:
        return casadi.fmin(casadi.fmax(values, system.input_bounds[0, :m]), system.input_bounds[1, :m])

    u, metric = clipped(u), system.input_half[:m] ** 2
    for j, values in system.choices.items():
        u[j], metric[j] = values[0] + sum((b - a) * (u[j] > (a + b) / 2) for a, b in pairwise(values.tolist())), 0
    for condition in statement.control_path * SATURATION_STEPS:
        known = dict(zip(statement.symbols, [t, *casadi.vertsplit(x), *casadi.vertsplit(u)]))
        value, *slopes = (
            symbolic(term, known, None)
            for term in (condition.expression, *map(condition.expression.diff, statement.controls))
        )
        gradient, excess = casadi.vertcat(*slopes), value if condition.equality else casadi.fmin(value, 0)
        size = casadi.dot(gradient * metric, gradient)
        u = clipped(u - gradient * metric * excess / casadi.if_else(size > 0, size, 1))
    return u
