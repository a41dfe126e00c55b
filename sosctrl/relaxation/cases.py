"""Requiring a polynomial to be nonnegative on a frame, with squares in as few variables as will do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sosctrl.errors import TooLargeError
from sosctrl.relaxation.frame import Frame, at_corner
from sosctrl.sos import basis
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import Program

_MOST_CORNERS = 10


@dataclass(frozen=True)
class Share:
    """A constraint's part in a claim: the claim is the sum of its shares' expressions.

    For each ``(i, sign)`` of its sides, the expression is first multiplied by ``(1 + sign * z[i]) / 2``.
    """

    constraint: int
    sides: tuple[tuple[int, int], ...] = ()


class Cases:
    """A group of a frame's inputs. Squares have full degree in the states, and in these no more than the data have.

    A sign is one of two values, and an input that enters linearly needs checking only at its two ends, so each
    corner of those gets a constraint of its own. ``extra`` raises the degree of the squares in the other inputs,
    where the least may not be enough.
    """

    def __init__(
        self, frame: Frame, inputs: Sequence[int], data: Sequence[Polynomial], degree: int, extra: int = 0
    ) -> None:
        self.frame, self.inputs = frame, tuple(inputs)
        corners = [i for i in inputs if i in frame.signs]
        squared = tuple(i for i in inputs if i not in corners)
        order = max((p.degree(squared) for p in data), default=0)
        constrained = [g.degree(squared) for g in frame.constraints if g.variables <= {*frame.states, *inputs}]
        if len(squared) == order == 1 and not any(constrained) and squared[0] not in frame.chart.unconfined:
            corners, squared = [*corners, *squared], ()
        if len(corners) > _MOST_CORNERS:
            raise TooLargeError(f"more than {_MOST_CORNERS} terms in abs, min or max interact, which is the limit")
        self.half_order = (max([order, *constrained]) + 1) // 2 if squared else 0
        #: Whether a higher degree in the inputs could prove more. On an interval or a circle it cannot.
        meanings = [frame.chart.lifting.meanings[i] for i in squared]
        rooted, free = any(meaning.is_Pow for meaning in meanings), not set(squared).isdisjoint(frame.chart.unconfined)
        alone = (
            len(set().union(*(meaning.free_symbols for meaning in meanings))) <= 1 and sum(map(bool, constrained)) <= 1
        )
        self.can_gain = bool(self.half_order and not free and (rooted or not alone))
        self.half_order += (extra + rooted) * self.can_gain
        grading = (frame.states, degree // 2), (squared if self.half_order else (), self.half_order)
        self.corners = [dict(zip(corners, ends)) for ends in product((1, -1), repeat=len(corners))]
        shared = None if frame.signs else frame.module(grading)
        self.modules = [shared or frame.module(grading, corner) for corner in self.corners]

    def require(self, program: Program, name: str, expression: Polynomial) -> list[Share]:
        return [
            Share(program.require(name, at_corner(expression, corner), module), tuple(corner.items()))
            for corner, module in zip(self.corners, self.modules)
        ]

    def margin(self, size: float) -> Polynomial:
        """What is kept out of the squares, so that it can outweigh the residual where an input has no bounds."""
        rows = np.eye(self.frame.size, dtype=np.int16)[[i for i in self.inputs if i in self.frame.chart.unconfined]]
        return Polynomial.known(rows * np.int16(2 * self.half_order), np.full(len(rows), size)).from_monomials()


def without_remainders(
    program: Program, frame: Frame, expression: Polynomial, most: int
) -> tuple[Polynomial, list[Share]]:
    """Each term ``e G`` in a remainder e is replaced by ``-B``, with B an unknown for which ``B +- G >= 0``.

    G has a much lower degree than the whole may have, so this costs little. Products of remainders are left to the
    residual.
    """
    if not frame.remainders:
        return expression, []
    parts, shares = [expression.without(frame.remainders)], []
    linear = expression.where(expression.exponents[:, frame.remainders].sum(axis=1) == 1)
    for e in sorted(linear.variables.intersection(frame.remainders)):
        G = linear.derivative(e)
        G = G.where(G.exponents[:, frame.states].sum(axis=1) <= most)  # the rest is rounding
        degree = 2 * math.ceil(G.degree(frame.states) / 2)
        cases = Cases(frame, sorted(G.variables.intersection(frame.inputs)), [G], degree)
        B = program.unknown(Polynomial.generic(basis.up_to(frame.size, frame.states, degree, cases.modules[0].caps)))
        if len((growth := cases.margin(1.0)).values):
            B += growth * program.unknown(Polynomial.generic(basis.up_to(frame.size, frame.states, degree)))
        for sign in (1, -1):
            own = cases.require(program, "remainder", B + G * float(sign))
            shares += [Share(share.constraint, ((e, sign), *share.sides)) for share in own]
        parts.append(-B)
    return Polynomial.sum(parts), shares


def remainder_modules(frame: Frame, degree: int) -> list[Module]:
    """About those that :func:`without_remainders` will need, for the size of a program."""
    orders = [
        len(scale.less.coefficients) - 1 for e in frame.remainders if (scale := frame.chart.scales[e]) and scale.less
    ]
    return [frame.state_module(max(degree - order + 1, 0)) for order in orders for _ in "+-"]
