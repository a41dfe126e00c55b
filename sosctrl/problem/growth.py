"""Bounds on a formula far out along one symbol s, where plain intervals meet inf - inf or inf/inf.

Each part of the formula is enclosed as ``abs(s)^power`` times an interval, so the highest power can be taken out of a
sum, and cancels in a ratio. s must keep away from zero.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import sympy as sp

from sosctrl.problem.elementary import Abs, Max, Min
from sosctrl.problem.enclosure import Enclosure
from sosctrl.problem.intervals import Interval, ball, extension, function_of_enclosure

_ROOT = 4  # log s is at most this many times this root of s
_SUMS = {sp.Add: add, Max: Enclosure.max, Min: Enclosure.min}


class _Growth(NamedTuple):
    """Each value is ``abs(s)^power`` times some number in ``factor``."""

    power: Fraction
    factor: Enclosure


def far_out(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Sequence[Interval]) -> Interval:
    """An interval that holds every value of the expression where it is defined in the box."""
    values = Enclosure()
    for symbol, (lower, upper) in zip(symbols, box):
        if (lower > 0 or upper < 0) and symbol in expression.free_symbols:
            along = _Along(symbol, symbols, box)
            values = values.within(*along.over(along.growth(expression), Fraction(0)).ends)
    return values.ends


class _Along:
    def __init__(self, symbol: sp.Symbol, symbols: tuple[sp.Symbol, ...], box: Sequence[Interval]) -> None:
        self.symbol, self.symbols, self.box = symbol, symbols, box
        self.side = Enclosure(*box[symbols.index(symbol)])

    def over(self, growth: _Growth, power: Fraction) -> Enclosure:
        """The values, divided by ``abs(s)^power``."""
        if growth.power == power:
            return growth.factor
        return growth.factor * abs(self.side).real_power(ball(sp.Rational(growth.power - power)))

    def growth(self, term: sp.Expr) -> _Growth:
        if term == self.symbol:
            return _Growth(Fraction(1), self.side.sign())
        if self.symbol not in term.free_symbols:
            return _Growth(Fraction(0), Enclosure(*extension(term, self.symbols)(self.box)))
        if term.is_Mul:
            powers, factors = zip(*map(self.growth, term.args))
            return _Growth(sum(powers, Fraction(0)), reduce(mul, factors))
        if combine := _SUMS.get(type(term)):
            parts = list(map(self.growth, term.args))
            highest = max(part.power for part in parts)
            return _Growth(highest, reduce(combine, (self.over(part, highest) for part in parts)))
        argument, function = self.growth(term.args[0]), function_of_enclosure(term)
        if isinstance(term, Abs):
            return _Growth(argument.power, function(argument.factor))
        if term.is_Pow and term.exp.is_Rational:
            return _Growth(argument.power * Fraction(term.exp.p, term.exp.q), function(argument.factor))
        if isinstance(term, sp.log) and argument.power:
            return self._logarithm(argument)
        return _Growth(Fraction(0), function(self.over(argument, Fraction(0))))

    def _logarithm(self, argument: _Growth) -> _Growth:
        """``power log abs(s) + log(factor)``, which grows more slowly than a root."""
        root = Fraction(1, _ROOT)
        of_size = self.over(_Growth(Fraction(0), abs(self.side).through("log")), root).within(-math.inf, _ROOT)
        of_factor = self.over(_Growth(Fraction(0), argument.factor.through("log")), root)
        return _Growth(root, Enclosure.around(ball(sp.Rational(argument.power))) * of_size + of_factor)
