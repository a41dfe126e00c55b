"""The one form in which formulas are proved about, and the Taylor polynomial for those who ask for one."""

import math
from collections.abc import Mapping

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.problem.elementary import KINKS, RATIOS, SMOOTH, Power, Sign, name_of_function
from sosctrl.problem.expressions import check_size
from sosctrl.problem.intervals import ball
from sosctrl.problem.signals import Signal


def frequencies(argument: sp.Expr) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr] | None:
    """The slopes and the constant of an affine expression; None if it is not affine."""
    if not argument.is_polynomial():
        return None
    slopes = {symbol: argument.diff(symbol) for symbol in sorted(argument.free_symbols, key=str)}
    if any(slope.free_symbols for slope in slopes.values()):
        return None
    return {s: slope for s, slope in slopes.items() if slope != 0}, argument.xreplace(dict.fromkeys(slopes, 0))


def exact_form(expression: sp.Expr) -> sp.Expr:
    """The expression in sums, products, constant powers and the functions of the table."""
    expression = expression.replace(lambda e: name_of_function(e) in RATIOS, _as_ratio)
    expression = expression.replace(lambda e: e.is_Pow and e.exp.free_symbols, _as_exponential)
    _require_exact(expression)
    return expression


def _as_ratio(term: sp.Expr) -> sp.Expr:
    return RATIOS[name_of_function(term)](*term.args)


def _as_exponential(power: sp.Expr) -> sp.Expr:
    return sp.exp(power.exp * sp.log(power.base))


def _require_exact(term: sp.Expr) -> None:
    if not term.free_symbols:
        if not abs(ball(term)) < 2 * limits.MAGNITUDE:
            raise InputError(f"{shorten(term)} is not a finite real number below {limits.MAGNITUDE:g}")
    elif term.is_Symbol or term.is_Add or term.is_Mul or term.is_Pow or _is_known(term):
        for argument in term.args:
            _require_exact(argument)
    else:
        raise InputError(f"the term {shorten(term)} is not real, or holds a function that is not supported")


def _is_known(term: sp.Expr) -> bool:
    return isinstance(term, (*KINKS, Power, Signal)) or name_of_function(term) in SMOOTH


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
            if value.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I, Sign):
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
