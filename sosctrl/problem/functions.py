"""Which functions a formula may hold exactly, and the Taylor polynomial that can stand in for the rest."""

import math
from collections.abc import Collection, Mapping

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.problem.expressions import check_size
from sosctrl.problem.intervals import ball


def frequencies(argument: sp.Expr) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr] | None:
    """The slopes and the constant of an affine expression; None if it is not affine."""
    slopes = {symbol: argument.diff(symbol) for symbol in sorted(argument.free_symbols, key=str)}
    if any(slope.free_symbols for slope in slopes.values()) or not argument.is_polynomial(*slopes):
        return None
    return {s: slope for s, slope in slopes.items() if slope != 0}, argument.xreplace(dict.fromkeys(slopes, 0))


def exact_form(expression: sp.Expr, inputs: Collection[sp.Symbol]) -> sp.Expr:
    """The expression in sums, products, integer powers, sin and cos; refused if it holds anything else."""
    expression = expression.replace(sp.tan, lambda a: sp.sin(a) / sp.cos(a))
    expression = expression.replace(sp.cot, lambda a: sp.cos(a) / sp.sin(a))
    _require_exact(expression, inputs)
    return expression


def _require_exact(term: sp.Expr, inputs: Collection[sp.Symbol]) -> None:
    if not term.free_symbols:
        if not abs(ball(term)) < 2 * limits.MAGNITUDE:
            raise InputError(f"{shorten(term)} is not a finite real number below {limits.MAGNITUDE:g}")
    elif term.is_Symbol or term.is_Add or term.is_Mul or (term.is_Pow and term.exp.is_Integer):
        for argument in term.args:
            _require_exact(argument, inputs)
    elif not term.free_symbols.isdisjoint(inputs):
        raise InputError(
            f"the term {shorten(term)} is not polynomial in the inputs, and the taylor option expands in the "
            "states only; for a heading, use two inputs c and s with the path constraint c^2 + s^2 == 1"
        )
    elif isinstance(term, sp.sin | sp.cos) and frequencies(term.args[0]):
        _require_exact(term.args[0], inputs)
    else:
        raise InputError(
            f"the term {shorten(term)} is not a polynomial, a ratio, or the sin or cos of a linear expression; "
            "to solve a Taylor model instead, set taylor = 3, say, under [approximation] (taylor=3 in Python)"
        )


def taylor(expression: sp.Expr, about: Mapping[sp.Symbol, sp.Expr], order: int) -> sp.Expr:
    """Replace each term that is not polynomial in the states by its Taylor polynomial in them."""
    terms = sp.Add.make_args(expression)
    result = sp.Add(*(term if term.is_polynomial(*about) else _expand(term, about, order) for term in terms))
    check_size(result)
    return result


def _expand(term: sp.Expr, about: Mapping[sp.Symbol, sp.Expr], order: int) -> sp.Expr:
    states = [state for state in about if state in term.free_symbols]
    layer = {(0,) * len(states): term}
    parts, work = [], 0
    for degree in range(order + 1):
        following: dict[tuple[int, ...], sp.Expr] = {}
        for powers, derivative in layer.items():
            work += sum(1 for _ in sp.preorder_traversal(derivative))
            if work > limits.EXPANDED_TERMS:
                raise InputError(f"the Taylor expansion of {shorten(term)} is too large; lower the order")
            value = derivative.xreplace(about)
            if value.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
                raise InputError(
                    f"{shorten(term)} has no Taylor expansion at {[about[state] for state in states]}; "
                    "choose another point with 'about' under [approximation]"
                )
            shifts = ((x - about[x]) ** n / math.factorial(n) for x, n in zip(states, powers))
            parts.append(value * sp.Mul(*shifts))
            for i, state in enumerate(states if degree < order else ()):
                raised = (*powers[:i], powers[i] + 1, *powers[i + 1 :])
                if raised not in following:
                    following[raised] = derivative.diff(state)
        layer = following
    return sp.Add(*parts)
