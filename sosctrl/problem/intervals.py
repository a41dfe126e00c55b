"""Rigorous evaluation of expressions: constants as Arb balls, functions on intervals of doubles."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from typing import TypeAlias

import sympy as sp
from flint import arb, fmpq

from sosctrl.errors import InputError, shorten

Interval: TypeAlias = tuple[float, float]
Box: TypeAlias = tuple[Interval, ...]

EVERYTHING: Interval = (-math.inf, math.inf)
FUNCTIONS = ("sin", "cos", "tan", "cot", "exp", "log", "asin", "acos", "atan", "sinh", "cosh", "tanh")


def ball(constant: sp.Expr) -> arb:
    """A ball that holds a real constant."""
    if constant.is_Rational:
        return arb(fmpq(constant.p, constant.q))
    if constant in (sp.pi, sp.E):
        return arb.pi() if constant == sp.pi else arb.const_e()
    parts = [ball(argument) for argument in constant.args]
    if constant.is_Add:
        return sum(parts, arb(0))
    if constant.is_Mul:
        return math.prod(parts, start=arb(1))
    if constant.is_Pow:
        return parts[0] ** parts[1]
    if type(constant).__name__ in FUNCTIONS:
        return getattr(parts[0], type(constant).__name__)()
    raise InputError("a value is not a finite real number; look for a zero divisor or a negative root")


def down(value: float) -> float:
    return math.nextafter(value, -math.inf)


def up(value: float) -> float:
    return math.nextafter(value, math.inf)


def around(value: arb) -> Interval:
    return (down(float(value.lower())), up(float(value.upper()))) if value.is_finite() else EVERYTHING


def enclose(constant: sp.Expr) -> Interval:
    """Doubles on both sides of a constant; equal where it is a double itself."""
    if constant in (sp.oo, -sp.oo):
        return float(constant), float(constant)
    if not constant.is_Rational:
        return around(ball(constant))
    exact = Fraction(constant.p, constant.q)
    near = float(exact)
    return (near if near <= exact else down(near), near if near >= exact else up(near))


def span(lower: sp.Expr, upper: sp.Expr) -> Interval:
    return enclose(lower)[0], enclose(upper)[1]


def add(a: Interval, b: Interval) -> Interval:
    return down(a[0] + b[0]), up(a[1] + b[1])


def multiply(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]  # an infinite end is never attained
    return down(min(corners)), up(max(corners))


def power(a: Interval, exponent: int) -> Interval:
    if exponent < 0:
        low, high = power(a, -exponent)
        return EVERYTHING if low <= 0 <= high else (down(1 / high), up(1 / low))
    if exponent % 2 == 0:
        a = (max(a[0], -a[1], 0.0), max(-a[0], a[1]))
    first, last = (reduce(multiply, [(end, end)] * exponent) for end in a)
    return first[0], last[1]


def wave(a: Interval, name: str) -> Interval:
    """The range of sin or cos."""
    if not a[1] - a[0] < 7:
        return -1.0, 1.0
    ends = [around(getattr(arb(end), name)()) for end in a]
    low, high = min(end[0] for end in ends), max(end[1] for end in ends)
    # In half turns from a crest, crests are the even integers and troughs the odd ones.
    first, last = (around(arb(end) / arb.pi() - (0.5 if name == "sin" else 0)) for end in a)
    for k in range(math.ceil(first[0]), math.floor(last[1]) + 1)[:2]:
        low, high = (-1.0, high) if k % 2 else (low, 1.0)
    return max(low, -1.0), min(high, 1.0)


def meet(a: Interval, b: Interval) -> Interval:
    """The intersection, with its ends reversed if it is empty."""
    return max(a[0], b[0]), min(a[1], b[1])


def is_empty(box: Sequence[Interval]) -> bool:
    return any(low > high for low, high in box)


def hull(boxes: Sequence[Box]) -> Box:
    return tuple((min(side[0] for side in sides), max(side[1] for side in sides)) for sides in zip(*boxes))


def extension(expression: sp.Expr, symbols: Sequence[sp.Symbol]) -> Callable[[Sequence[Interval]], Interval]:
    """A function from a box to an interval that holds every value of the expression on it."""
    if not expression.free_symbols:
        value = enclose(expression)
        return lambda box: value
    if expression.is_Symbol:
        index = list(symbols).index(expression)
        return lambda box: box[index]
    parts = [extension(argument, symbols) for argument in expression.args]
    if expression.is_Add or expression.is_Mul:
        combine = add if expression.is_Add else multiply
        return lambda box: reduce(combine, [part(box) for part in parts])
    if expression.is_Pow and expression.exp.is_Integer:
        exponent = int(expression.exp)
        return lambda box: power(parts[0](box), exponent)
    if isinstance(expression, sp.sin | sp.cos):
        return lambda box: wave(parts[0](box), type(expression).__name__)
    raise InputError(f"cannot bound {shorten(expression)}")
