"""Formulas in CasADi, made fit for a solver that needs derivatives."""

import math
from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np
import sympy as sp

from sosctrl.problem.elementary import KINKS, SMOOTH, Abs, Max, Sign, is_real_power, kink, name_of_function
from sosctrl.problem.signals import Signal

_INSIDE = 1e-13  # an argument is kept this far inside its domain, where slopes are finite


def symbolic(term: sp.Expr, values: dict[sp.Expr, Any], widths: Mapping[sp.Expr, Any] | None) -> Any:
    """``values`` holds the symbols, and gathers the terms met so far. Given widths, each kink is rounded off."""
    if term not in values:
        values[term] = _anew(term, values, widths) if term.free_symbols else casadi.SX(float(term))
    return values[term]


def _anew(term: sp.Expr, values: dict[sp.Expr, Any], widths: Mapping[sp.Expr, Any] | None) -> Any:
    parts = [symbolic(argument, values, widths) for argument in term.args]
    if term.is_Add or term.is_Mul:
        return sum(parts) if term.is_Add else math.prod(parts)
    if isinstance(term, Signal):
        times, changes = np.array(term.corners(), dtype=float).reshape(-1, 2).T
        return float(term.values[0]) + casadi.dot(casadi.DM(changes), casadi.fmax(parts[0] - casadi.DM(times), 0))
    if is_real_power(term):
        return casadi.fmax(parts[0], _INSIDE) ** float(term.exp)
    if term.is_Pow:
        return parts[0] ** int(term.exp)
    if isinstance(term, Sign):
        return casadi.sign(parts[0])
    if isinstance(term, KINKS):
        a = parts[0] if isinstance(term, Abs) else parts[0] - parts[1]
        size = casadi.fabs(a) if widths is None else casadi.sqrt(a * a + widths[kink(term)] ** 2)
        return size if isinstance(term, Abs) else (sum(parts) + (size if isinstance(term, Max) else -size)) / 2
    (lower, upper), a = SMOOTH[name_of_function(term)].domain, parts[0]
    a = casadi.fmax(a, lower + _INSIDE) if lower > -math.inf else a
    return getattr(casadi, name_of_function(term))(casadi.fmin(a, upper - _INSIDE) if upper < math.inf else a)


def chebyshev_terms(z: Any, exponents: np.ndarray) -> Any:
    """For each row of exponents, the product of the Chebyshev polynomials of those degrees in the entries of z."""
    chebyshev = [casadi.SX.ones(z.numel()), z]
    while len(chebyshev) <= exponents.max():
        chebyshev.append(2 * z * chebyshev[-1] - chebyshev[-2])
    terms = casadi.SX.ones(len(exponents))
    for i, table in enumerate(casadi.vertsplit(casadi.horzcat(*chebyshev))):
        terms *= table.T[exponents[:, i].tolist()]
    return terms
