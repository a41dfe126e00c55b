"""Boxes, and the rigorous evaluation of formulas on them: constants as Arb balls, and functions as enclosures.

The side of a box is a plain pair, which is reversed if it is empty. All arithmetic on sides goes through
:class:`Enclosure`, for which an empty side is the whole line, so a caller who can use emptiness must test for it.
"""

import math
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import TypeAlias

import sympy as sp
from flint import arb, fmpq

from sosctrl.errors import InputError, shorten
from sosctrl.problem.elementary import RATIOS, SMOOTH, Abs, Max, Min, Power, Sign, is_real_power, name_of_function
from sosctrl.problem.enclosure import Enclosure, down, fixed_precision, up
from sosctrl.problem.signals import Signal

Interval: TypeAlias = tuple[float, float]
Box: TypeAlias = tuple[Interval, ...]

EVERYTHING: Interval = (-math.inf, math.inf)
_LARGEST = Fraction(sys.float_info.max)
_COMBINATIONS: dict[type, Callable[[Enclosure, Enclosure], Enclosure]] = {
    sp.Add: Enclosure.__add__,
    sp.Mul: Enclosure.__mul__,
    Max: Enclosure.max,
    Min: Enclosure.min,
}


@fixed_precision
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


def around(value: arb) -> Interval:
    return Enclosure.around(value).ends


def enclose(constant: sp.Expr) -> Interval:
    """Doubles on both sides of a constant; equal where it is a double itself."""
    if constant in (sp.oo, -sp.oo):
        return float(constant), float(constant)
    if not constant.is_Rational:
        return around(ball(constant))
    exact = Fraction(constant.p, constant.q)
    near = float(min(max(exact, -_LARGEST), _LARGEST))
    return (near if near <= exact else down(near), near if near >= exact else up(near))


def is_double(constant: sp.Expr) -> bool:
    return len(set(enclose(constant))) == 1


def span(lower: sp.Expr, upper: sp.Expr) -> Interval:
    return enclose(lower)[0], enclose(upper)[1]


def add(a: Interval, b: Interval) -> Interval:
    return (Enclosure(*a) + Enclosure(*b)).ends


def multiply(a: Interval, b: Interval) -> Interval:
    return (Enclosure(*a) * Enclosure(*b)).ends


def meet(a: Interval, b: Interval) -> Interval:
    """The intersection, with its ends reversed if it is empty."""
    return max(a[0], b[0]), min(a[1], b[1])


def is_empty(box: Sequence[Interval]) -> bool:
    return any(low > high for low, high in box)


def holds(outer: Sequence[Interval], inner: Sequence[Interval]) -> bool:
    return len(outer) == len(inner) and all(a[0] <= b[0] and b[1] <= a[1] for a, b in zip(outer, inner))


def is_covered(box: Box, parts: Sequence[Box]) -> bool:
    """Whether each point of a box is shown to lie in one of the parts, by cutting it along their faces."""
    pending = [(box, list(parts))]
    for _ in range(4 * len(parts)):
        box, near = pending.pop()
        if not any(holds(part, box) for part in near):
            ends = ((i, end) for part in near for i, side in enumerate(part) for end in side)
            if (cut := next(((i, end) for i, end in ends if box[i][0] < end < box[i][1]), None)) is None:
                return False
            i, end = cut
            for side in ((box[i][0], end), (end, box[i][1])):
                inside = [part for part in near if part[i][0] < side[1] and side[0] < part[i][1]]
                pending.append(((*box[:i], side, *box[i + 1 :]), inside))
        if not pending:
            return True
    return False


def is_finite(side: Interval) -> bool:
    return math.isfinite(side[1] - side[0])


def is_point(side: Interval) -> bool:
    """Whether an interval is one number, up to its enclosure in doubles."""
    return side[1] - side[0] <= 2.0**-47 * min(abs(side[0]), abs(side[1])) < math.inf


def hull(boxes: Sequence[Box]) -> Box:
    return tuple((min(side[0] for side in sides), max(side[1] for side in sides)) for sides in zip(*boxes))


def extension(expression: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> Callable[[Sequence[Interval]], Interval]:
    """A function from a box to an interval that holds every value of the expression where it is defined there."""
    enclosure_on = _evaluator(expression, symbols)
    return lambda box: enclosure_on(box).ends


@lru_cache(maxsize=4096)
def _evaluator(expression: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> Callable[[Sequence[Interval]], Enclosure]:
    if not expression.free_symbols:
        constant = Enclosure(*enclose(expression))
        return lambda box: constant
    if expression.is_Symbol:
        index = symbols.index(expression)
        return lambda box: Enclosure(*box[index])
    parts = [_evaluator(argument, symbols) for argument in expression.args]
    if combine := _COMBINATIONS.get(type(expression)):
        return lambda box: reduce(combine, [part(box) for part in parts])
    function, argument = function_of_enclosure(expression), parts[0]
    return lambda box: function(argument(box))


def function_of_enclosure(term: sp.Expr) -> Callable[[Enclosure], Enclosure]:
    """What a term does to its first argument."""
    name = name_of_function(term)
    if term.is_Pow and term.exp.is_Integer:
        whole = int(term.exp)
        return lambda base: base**whole
    if is_real_power(term) and not term.exp.free_symbols:
        exponent = ball(term.exp)
        return lambda base: base.real_power(exponent)
    if name in SMOOTH:
        return lambda argument: argument.through(name)
    if isinstance(term, Signal):
        return lambda time: Enclosure(*span(*map(sp.Rational, term.extremes(*time.ends))))
    if isinstance(term, Abs | Sign):
        return Enclosure.__abs__ if isinstance(term, Abs) else Enclosure.sign
    raise InputError(f"cannot bound {shorten(term)}")
