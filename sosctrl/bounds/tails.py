"""The tails of an input: where it has no bound, or where a function of it has none, as log u has near zero.

A tail is a part of the cell on which bounded variables stand for the unbounded ones: 1/u, a function over a power of u,
or a function's reciprocal. The claim is multiplied by such a variable, and needs a margin where that is zero. With two
inputs in their tails at once nothing would be left of it there, so only one input can have tails.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from sosctrl import limits
from sosctrl.model.domains import is_met
from sosctrl.model.narrowing import running_box
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import Box, Interval, holds, is_finite
from sosctrl.problem.needs import needs
from sosctrl.problem.statement import Statement

_NEARER = 4  # the core comes this many times as near to a singularity as the trajectory does
_REACH = 3  # and reaches this many times as far from zero
_FURTHER, _EVEN = (
    (1, 4, 16),
    0.02,
)  # or further by such a factor, until the functions on the tail vary by only this share


@dataclass(frozen=True)
class Tails:
    """Where an input's range is cut. Between the first and the last cut is its core, and beyond are the tails."""

    input: str
    cuts: tuple[float, ...]

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.input)

    @property
    def core(self) -> Interval:
        return self.cuts[0], self.cuts[-1]

    def cored(self, statement: Statement, box: Box) -> Box:
        return _with_side(statement, box, self.symbol, self.core)

    def boxes(self, statement: Statement, box: Box) -> Iterator[Box]:
        lower, upper = box[statement.symbols.index(self.symbol)]
        tails = ((lower, self.core[0]), (self.core[1], upper))
        return (_with_side(statement, box, self.symbol, tail) for tail in tails if tail[0] < tail[1])

    def has_in_a_tail(self, term: sp.Expr, statement: Statement, box: Box) -> bool:
        return term.has(self.symbol) and not holds([self.core], [box[statement.symbols.index(self.symbol)]])


def tails_of(statement: Statement, u: sp.Symbol, motion: Interval, length: float) -> Tails | None:
    """With a core around the input's motion, of which length is the scale. None if the whole range can be the core."""
    box, cuts = running_box(statement), list[float]()
    side = box[statement.symbols.index(u)]
    own = [need for formula in statement.running_formulas for need in needs(formula) if need[0].free_symbols == {u}]
    for sign, bound, reached in zip((-1, 1), side, motion):
        if math.isinf(bound):
            end = sign * max(_REACH * max(map(abs, motion)), length)
            far = next((k for k in _FURTHER if _is_even_beyond(statement, u, k * end)), _FURTHER[-1])
            cuts += {end, far * end}
        elif all(is_met(need, statement.symbols, _with_side(statement, box, u, (bound, bound))) for need in own):
            cuts.append(bound)
        else:
            cuts.append(bound - sign * max(abs(reached - bound), 1e-3 * length) / _NEARER)
    return None if tuple(cuts) == side else Tails(u.name, tuple(sorted(cuts)))


def stand_in(term: sp.Expr, u: sp.Symbol, symbols: tuple[sp.Symbol, ...], tail: Box) -> sp.Expr | None:
    """A bounded variable from which an unbounded one follows on a tail. None if it needs none, or none is found."""
    if not term.has(u) or is_finite(values := extent(term, symbols, tail)):
        return None
    if term != u and not is_finite(tail[symbols.index(u)]):
        ratios = (term / u**count for count in range(1, limits.GROWTH + 1))
        return next((ratio for ratio in ratios if is_finite(extent(ratio, symbols, tail))), None)
    lower, upper = values
    if lower > 0 or upper < 0:
        return 1 / term
    if math.isfinite(lower) or math.isfinite(upper):
        return 1 / (term - (math.floor(lower) - 1 if math.isfinite(lower) else math.ceil(upper) + 1))
    return None


def _is_even_beyond(statement: Statement, u: sp.Symbol, end: float) -> bool:
    """The variables of a tail are taken to be unrelated, which costs little only where each hardly varies."""
    tail = _with_side(statement, running_box(statement), u, (end, math.inf) if end > 0 else (-math.inf, end))
    terms = set().union(*(formula.atoms(sp.log, sp.Pow) for formula in statement.running_formulas))
    ratios = (stand_in(term, u, statement.symbols, tail) for term in terms if term.free_symbols == {u})
    sides = (extent(ratio, statement.symbols, tail) for ratio in ratios if ratio is not None)
    return all(upper - lower < _EVEN * max(-lower, upper) for lower, upper in sides)


def _with_side(statement: Statement, box: Box, symbol: sp.Symbol, side: Interval) -> Box:
    return tuple(side if name == symbol else own for name, own in zip(statement.symbols, box))
