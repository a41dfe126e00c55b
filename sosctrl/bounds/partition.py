"""Cutting the range of a state or an input, so that a steep function gets an envelope of its own on each part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from sosctrl.model.graph import Knots
from sosctrl.model.lifting import Lifting
from sosctrl.problem.elementary import KINKS, kink
from sosctrl.problem.intervals import Box, Interval
from sosctrl.problem.numeric import compiled
from sosctrl.problem.statement import Statement

_SHARES = np.array([1 / 32, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8, 31 / 32])  # where a part may be cut
_NODES = np.cos(np.linspace(0, np.pi, 129))


@dataclass(frozen=True)
class Partition:
    """By name, the values at which ranges are cut. In the first state, v has its knots there."""

    cuts: tuple[tuple[str, tuple[float, ...]], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.cuts)

    def of(self, name: str) -> tuple[float, ...]:
        """At a jump, a state that is reset has a second symbol, with a prime."""
        cuts = dict(self.cuts)
        return cuts.get(name) or cuts.get(name.rstrip("'"), ())

    def with_cuts(self, name: str, values: Sequence[float]) -> "Partition":
        return Partition(tuple((dict(self.cuts) | {name: tuple(values)}).items()))

    def boxes(self, statement: Statement, box: Box, with_inputs: bool) -> list[Box]:
        """The parts of a box of time, states and inputs."""
        sides = [[side] for side in box]
        for i, symbol in enumerate((*statement.states, *(statement.inputs if with_inputs else ())), 1):
            inner = (value for value in self.of(symbol.name) if box[i][0] < value < box[i][1])
            sides[i] = list(pairwise([box[i][0], *inner, box[i][1]]))
        return list(product(*sides))

    def knots_in(self, lifting: Lifting) -> Knots | None:
        states = {
            x.name: lifting.places[x] for x in lifting.statement.states if x in lifting.meanings[: lifting.coordinates]
        }
        return next((Knots(states[name], values) for name, values in self.cuts if name in states), None)


WHOLE_BOXES = Partition()


def refined_cuts(
    symbol: sp.Symbol, terms: Sequence[tuple[sp.Expr, int, float]], side: Interval, cuts: Sequence[float], most: int
) -> tuple[tuple[float, ...], float]:
    """More cuts, each in the part where the envelopes are worst; and the factor by which their error falls.

    Each term comes with the order of its envelope, and with what a unit of its error costs.
    """
    function = compiled(tuple(term for term, _, _ in terms), (symbol,))

    def error(part: Interval) -> float:
        with np.errstate(all="ignore"):
            rows = function((part[0] + part[1]) / 2 + (part[1] - part[0]) / 2 * _NODES)
        total = 0.0
        for (_, order, price), row in zip(terms, rows):
            values = np.nan_to_num(row + 0 * _NODES, posinf=1e100, neginf=-1e100)
            total += price * np.ptp(values - chebyshev.chebval(_NODES, chebyshev.chebfit(_NODES, values, order)))
        return total

    errors = {part: error(part) for part in pairwise([side[0], *(c for c in cuts if side[0] < c < side[1]), side[1]])}
    before, corners, added = max(errors.values()), _corners(symbol, [term for term, _, _ in terms]), list[float]()
    while len(added) < most and max(errors.values()) > 1e-3 * before:
        del errors[worst := max(errors, key=errors.__getitem__)]
        added.append(cut := _best_cut(worst, corners, error))
        errors |= {part: error(part) for part in ((worst[0], cut), (cut, worst[1]))}
    return tuple(sorted([*cuts, *added])), max(errors.values()) / before if before else 1.0


def _corners(symbol: sp.Symbol, terms: Sequence[sp.Expr]) -> list[float]:
    sides = {kink(part) for term in terms for part in term.atoms(*KINKS) if part.free_symbols}
    linear = (side for side in sides if side.diff(symbol).is_Rational and side.diff(symbol))
    return sorted(float(-side.xreplace({symbol: sp.S.Zero}) / side.diff(symbol)) for side in linear)


def _best_cut(part: Interval, corners: Sequence[float], error: Callable[[Interval], float]) -> float:
    """At a corner if there is one. Otherwise near the middle, unless another place leaves clearly less error."""
    (lower, upper), width = part, part[1] - part[0]
    if inside := [corner for corner in corners if lower + 1e-9 * width < corner < upper - 1e-9 * width]:
        return inside[len(inside) // 2]
    options = (lower + width * _SHARES).tolist()
    worst = [max(error((lower, cut)), error((cut, upper))) for cut in options]
    return options[int(np.argmin(worst * (1 + np.abs(_SHARES - 0.5))))]
