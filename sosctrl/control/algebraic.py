"""Inputs that path equalities determine, as the algebraic variables of a differential-algebraic system."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.problem.statement import Statement

_NEWTON_STEPS = 60


@lru_cache(maxsize=64)
def determined(statement: Statement) -> tuple[tuple[sp.Expr, sp.Symbol], ...]:
    """Each equality that ties inputs to time or the states, with an input to solve it for.

    An algebraic variable goes first, and then one that enters linearly and is not priced.
    """
    pairs: dict[sp.Symbol, sp.Expr] = {}
    finite, controls = dict(statement.choices), set(statement.controls)
    tied = [c.expression for c in statement.input_path if c.equality and not c.expression.free_symbols <= controls]
    for equality in sorted(tied, key=lambda formula: len(formula.free_symbols & set(statement.inputs))):
        options = [u for u in statement.inputs if equality.has(u) and u not in pairs and u not in finite]
        slopes = [equality.diff(u) for u in options]
        ranks = [
            (u in controls, slope.has(u), bool(slope.free_symbols), statement.running_cost.has(u))
            for u, slope in zip(options, slopes)
        ]
        if options:
            pairs[options[ranks.index(min(ranks))]] = equality
    return tuple((equality, u) for u, equality in pairs.items())


@lru_cache(maxsize=64)
def explicit(statement: Statement) -> dict[sp.Symbol, sp.Expr]:
    """The formula of each determined input whose equality needs only to be rearranged."""
    formulas: dict[sp.Symbol, sp.Expr] = {}
    for equality, u in determined(statement):
        equality = equality.xreplace(formulas)
        if (slope := equality.diff(u)).is_number and slope != 0:
            formula = -equality.xreplace({u: sp.S.Zero}) / slope
            formulas = {other: value.xreplace({u: formula}) for other, value in formulas.items()} | {u: formula}
    return formulas


def completion(statement: Statement, vectorise: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """Gives the inputs with the determined ones solved for, by Newton's method from their given values."""
    pairs = determined(statement)
    rows, count = [statement.inputs.index(u) for _, u in pairs], len(pairs)
    slopes = [equality.diff(u) for equality, _ in pairs for _, u in pairs]
    function = vectorise(statement, [*(equality for equality, _ in pairs), *slopes])
    is_linear = not any(slope.has(u) for slope in slopes for _, u in pairs)

    def completed(t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        u = np.array(np.broadcast_to(u.T, (*x.T.shape[:-1], len(u))).T)
        for _ in range(1 if is_linear else _NEWTON_STEPS):
            values = function(t, x, u)
            step = _solved(values[count:].reshape(count, count, *values.shape[1:]), values[:count])
            u[rows] -= step
            if np.all(np.abs(step) <= 1e-13 * np.abs(u[rows])):
                break
        return u

    return completed


def _solved(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where an equality does not determine its input, that stays as it is."""
    with np.errstate(all="ignore"):
        if len(values) == 1:
            return np.nan_to_num(values / matrices[0], posinf=0, neginf=0)
        inverses = np.linalg.pinv(np.nan_to_num(np.moveaxis(matrices, (0, 1), (-2, -1)), posinf=0, neginf=0))
        return np.einsum("...ij,j...->i...", inverses, np.nan_to_num(values, posinf=0, neginf=0))
