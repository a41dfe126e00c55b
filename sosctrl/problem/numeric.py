"""Formulas as fast NumPy functions."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.problem.elementary import SMOOTH, is_real_power, name_of_function
from sosctrl.problem.signals import Signal

_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in SMOOTH},
    "Abs": np.abs,
    "Max": np.maximum,
    "Min": np.minimum,
    "Sign": np.sign,
    "Power": np.power,
}


@lru_cache(maxsize=256)
def compiled(expressions: tuple[sp.Expr, ...], symbols: tuple[sp.Symbol, ...]) -> Callable[..., list[Any]]:
    """A function of one argument for each symbol. No name of the user's reaches the generated code.

    An argument is moved into its function's domain: rounding must not turn a run along the edge of one into
    NaN, and a real breach is measured by the constraint that stands for the domain.
    """
    slots = sp.symbols(f"a0:{len(symbols)}")
    bodies = [_floating(sp.sympify(expression), dict(zip(symbols, slots))) for expression in expressions]
    tables = {type(term) for expression in expressions for term in sp.sympify(expression).atoms(Signal)}
    functions = _NUMPY | {
        f"table{id(table)}": partial(np.interp, xp=table.rows[0], fp=table.rows[1]) for table in tables
    }
    return sp.lambdify(slots, bodies, [{f"own_{name}": function for name, function in functions.items()}, "math"])


def _call(name: str, *arguments: Any) -> sp.Expr:
    return sp.Function(f"own_{name}")(*arguments)


def _floating(term: sp.Expr, slots: dict[sp.Symbol, sp.Symbol]) -> sp.Expr:
    if not term.free_symbols:
        return term if term.is_Integer and abs(term) < 2**53 else term.evalf(17)
    if term.is_Symbol:
        return slots[term]
    parts, name = [_floating(argument, slots) for argument in term.args], name_of_function(term)
    if isinstance(term, Signal):
        return _call(f"table{id(type(term))}", *parts)
    if is_real_power(term):
        return _call("Power", _call("Max", parts[0], 0), parts[1])
    if term.is_Add or term.is_Mul or term.is_Pow:
        return term.func(*parts, evaluate=False)
    for clip, end in zip(("Max", "Min"), SMOOTH[name].domain if name in SMOOTH else ()):
        parts = [_call(clip, parts[0], end)] if np.isfinite(end) else parts
    return _call(name, *parts)
