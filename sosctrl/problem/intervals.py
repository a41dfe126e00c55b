"""Rigorous evaluation of expressions: constants as Arb balls, functions on intervals of doubles."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import TypeAlias

import sympy as sp
from flint import arb, fmpq

from sosctrl.errors import InputError, shorten
from sosctrl.problem.elementary import RATIOS, SMOOTH, Abs, Max, Min, Power, Sign, is_real_power, name_of_function
from sosctrl.problem.signals import Signal

Interval: TypeAlias = tuple[float, float]
Box: TypeAlias = tuple[Interval, ...]

EVERYTHING: Interval = (-math.inf, math.inf)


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
    if constant.is_Pow or isinstance(constant, Power):
        return parts[0] ** parts[1]
    if isinstance(constant, Abs | Max | Min):
        return abs(parts[0]) if len(parts) == 1 else getattr(parts[0], name_of_function(constant).lower())(parts[1])
    if name_of_function(constant) in (*SMOOTH, *RATIOS):
        return getattr(parts[0], name_of_function(constant))()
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


def is_double(constant: sp.Expr) -> bool:
    return len(set(enclose(constant))) == 1


def span(lower: sp.Expr, upper: sp.Expr) -> Interval:
    return enclose(lower)[0], enclose(upper)[1]


def add(a: Interval, b: Interval) -> Interval:
    """A sum with a term of zero, or that comes to zero, is exact."""
    low, high = a[0] + b[0], a[1] + b[1]
    return down(low) if low and a[0] and b[0] else low, up(high) if high and a[1] and b[1] else high


def multiply(a: Interval, b: Interval) -> Interval:
    if a == (-1.0, -1.0):
        return -b[1], -b[0]
    corners = [x * y for x in a for y in b if x and y]
    if len(corners) == 4:
        return down(min(corners)), up(max(corners))
    # A product with zero is exactly zero, also beside an infinite end, which is never attained.
    return (min(down(min(corners)), 0.0), max(up(max(corners)), 0.0)) if corners else (0.0, 0.0)


def power(a: Interval, exponent: int) -> Interval:
    if exponent < 0:
        low, high = power(a, -exponent)
        if low < 0 < high or low == high == 0:
            return EVERYTHING
        lower = -math.inf if high == 0 else max(down(1 / high), 0.0 if high > 0 else -math.inf)
        return lower, math.inf if low == 0 else min(up(1 / low), 0.0 if low < 0 else math.inf)
    if exponent % 2 == 0:
        a = magnitude(a)
    first, last = (reduce(multiply, [(end, end)] * exponent) for end in a)
    return max(first[0], 0.0) if a[0] >= 0 else first[0], last[1]


def magnitude(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def real_power(a: Interval, exponent: sp.Expr) -> Interval:
    """Over the part of the interval from zero up, for a constant exponent."""
    p = ball(exponent)
    if a[1] < 0 or not (p > 0 or p < 0):
        return EVERYTHING
    far = {0.0: 0.0, math.inf: math.inf} if p > 0 else {0.0: math.inf, math.inf: 0.0}
    ends = [(far[end],) * 2 if end in far else around(arb(end) ** p) for end in (max(a[0], 0.0), a[1])]
    return max(min(end[0] for end in ends), 0.0), max(end[1] for end in ends)


def monotone(a: Interval, name: str) -> Interval:
    """The range of a smooth function other than a wave, over the part of the interval that is in its domain."""
    entry = SMOOTH[name]
    a = meet(magnitude(a) if entry.shape == "valley" else a, entry.domain)
    if a[0] > a[1]:
        return EVERYTHING
    first, last = (around(getattr(arb(end), name)()) if abs(end) < math.inf else EVERYTHING for end in a)
    values = (last[0], first[1]) if entry.shape == "falling" else (first[0], last[1])
    return meet(values, (min(entry.limits), max(entry.limits)))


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


def holds(outer: Sequence[Interval], inner: Sequence[Interval]) -> bool:
    return len(outer) == len(inner) and all(a[0] <= b[0] and b[1] <= a[1] for a, b in zip(outer, inner))


def is_finite(side: Interval) -> bool:
    return math.isfinite(side[1] - side[0])


def is_point(side: Interval) -> bool:
    """Whether an interval is one number, up to its enclosure in doubles."""
    return side[1] - side[0] <= 2.0**-47 * min(abs(side[0]), abs(side[1])) < math.inf


def hull(boxes: Sequence[Box]) -> Box:
    return tuple((min(side[0] for side in sides), max(side[1] for side in sides)) for sides in zip(*boxes))


@lru_cache(maxsize=4096)
def extension(expression: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> Callable[[Sequence[Interval]], Interval]:
    """A function from a box to an interval that holds every value of the expression where it is defined there."""
    if not expression.free_symbols:
        value = enclose(expression)
        return lambda box: value
    if expression.is_Symbol:
        index = symbols.index(expression)
        return lambda box: box[index]
    parts = [extension(argument, symbols) for argument in expression.args]
    first, name = parts[0], name_of_function(expression)
    if expression.is_Add or expression.is_Mul:
        combine = add if expression.is_Add else multiply
        return lambda box: reduce(combine, [part(box) for part in parts])
    if expression.is_Pow and expression.exp.is_Integer:
        exponent = int(expression.exp)
        return lambda box: power(first(box), exponent)
    if is_real_power(expression) and not expression.exp.free_symbols:
        return lambda box: real_power(first(box), expression.exp)
    if name in SMOOTH:
        rule = wave if SMOOTH[name].shape == "wave" else monotone
        return lambda box: rule(first(box), name)
    if isinstance(expression, Signal):
        return lambda box: span(*map(sp.Rational, expression.extremes(*first(box))))
    if isinstance(expression, Abs | Sign):
        return lambda box: (magnitude if isinstance(expression, Abs) else signs)(first(box))
    if isinstance(expression, Max | Min):
        pick = max if isinstance(expression, Max) else min
        return lambda box: (pick((a := first(box))[0], (b := parts[1](box))[0]), pick(a[1], b[1]))
    raise InputError(f"cannot bound {shorten(expression)}")


def signs(a: Interval) -> Interval:
    """At zero the sign is free, so it is taken to be that of the rest of the interval."""
    return (1.0, 1.0) if a[0] >= 0 else (-1.0, -1.0) if a[1] <= 0 else (-1.0, 1.0)
