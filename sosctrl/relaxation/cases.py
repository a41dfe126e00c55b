"""Requiring a polynomial to be nonnegative on a frame, with squares in as few variables as will do."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sosctrl.concurrency import cached_property
from sosctrl.errors import TooLargeError
from sosctrl.relaxation.frame import FloatChart, at_corner
from sosctrl.relaxation.layout import Arrangement
from sosctrl.sos.module import Grading, Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram

_MOST_CORNERS, _CHEAP_CORNERS = 10, 3


@dataclass(frozen=True)
class Share:
    """A constraint's part in a claim: the claim is the sum of its shares' expressions.

    For each ``(i, sign)`` of its sides, the expression is first multiplied by ``(1 + sign * z[i]) / 2``.
    """

    constraint: int
    sides: tuple[tuple[int, int], ...] = ()


class Cases:
    """Some states, in which squares have the full degree, and some inputs, in which they have no more than the data.

    A sign is one of two values, and an input that enters linearly needs checking only at its two ends, so each
    corner of those gets a constraint of its own. ``extra`` raises the degree of the squares in the other inputs,
    where the least may not be enough. A state that enters v linearly counts as an input here.
    The squares have the full degree in the states and the ``lean`` inputs together.
    """

    def __init__(
        self,
        frame: FloatChart,
        states: Sequence[int],
        inputs: Sequence[int],
        data: Sequence[Polynomial],
        degree: int,
        extra: int = 0,
        mild: Sequence[int] = (),
        lean: Collection[int] = (),
    ) -> None:
        self.frame, self.states, self.inputs, self.degree = frame, tuple(states), tuple(inputs), degree
        self.mild = mild
        constraints = [g for g in frame.constraints if g.variables <= {*states, *inputs}]
        corners = [i for i in inputs if i in frame.signs]
        for i in sorted(set(inputs) - {*frame.signs, *frame.chart.unconfined}):
            linear = max((p.degree([i]) for p in data), default=0) == 1 and not any(g.degree([i]) for g in constraints)
            corners += [i] * (linear and (len(corners) < _CHEAP_CORNERS or len(corners) == len(inputs) - 1))
        squared = tuple(i for i in inputs if i not in corners)
        order = max((p.degree(squared) for p in data), default=0)
        constrained = [g.degree(squared) for g in constraints]
        if len(corners) > _MOST_CORNERS:
            raise TooLargeError(f"more than {_MOST_CORNERS} terms in abs, min or max interact, which is the limit")
        self.half_order = (max([order, *constrained]) + 1) // 2 if squared else 0
        #: Whether a higher degree in the inputs could prove more. On an interval or a circle it cannot.
        meanings = [frame.chart.lifting.meanings[i] for i in squared]
        rooted = any(meaning.is_Pow for meaning in meanings)
        free = not set(squared).isdisjoint(frame.chart.unconfined)
        alone = (
            len(set().union(*(meaning.free_symbols for meaning in meanings))) <= 1 and sum(map(bool, constrained)) <= 1
        )
        self.can_gain = bool(self.half_order and not free and (rooted or not alone))
        self.half_order += (extra + rooted) * self.can_gain
        grading: Grading = (self.states, degree // 2), (squared if self.half_order else (), self.half_order)
        if self.half_order == 1 and degree > 2 and set(squared) <= set(lean) and not (mild or any(constrained)):
            grading, mild = ((self.states + squared, degree // 2),), squared
        if not set(states).isdisjoint(frame.chart.unconfined):  # the margins outweigh only terms of the second degree
            joined = tuple(i for i in squared if i in frame.chart.unconfined)
            grading = (self.states + joined, degree // 2), (tuple(sorted({*squared} - {*joined})), self.half_order)
            mild = (*mild, *joined)
        self.corners = [dict(zip(corners, ends)) for ends in product((1, -1), repeat=len(corners))]
        shared = None if frame.signs else frame.module(grading, mild=mild)
        self.modules = [shared or frame.module(grading, corner, mild) for corner in self.corners]

    @cached_property
    def state_module(self) -> Module:
        return self.frame.state_module(self.degree, self.states, self.mild)

    def require(self, program: SOSProgram, name: str, expression: Polynomial) -> list[Share]:
        return [
            Share(program.require(name, at_corner(expression, corner), module), tuple(corner.items()))
            for corner, module in zip(self.corners, self.modules)
        ]

    def margin(self, size: float) -> Polynomial:
        """What is kept out of the squares, so that it can outweigh the residual in unconfined variables."""
        powers = dict.fromkeys(self.states, 2) | dict.fromkeys(self.inputs, 2 * self.half_order)
        free = sorted(powers.keys() & self.frame.chart.unconfined)
        rows = np.eye(self.frame.size, dtype=np.int16)[free] * np.array(
            [[powers[i]] for i in free], dtype=np.int16
        ).reshape(-1, 1)
        return Polynomial.known(rows, np.full(len(rows), size)).from_monomials()


def without_remainders(
    program: SOSProgram, arrangement: Arrangement, expression: Polynomial, most: int
) -> tuple[Polynomial, list[Share]]:
    """Each term ``e G`` in a remainder e is replaced by ``-B``, with B an unknown for which ``B +- G >= 0``.

    G has a much lower degree than the whole may have, so this costs little. Products of remainders are left to the
    residual.
    """
    frame = arrangement.frame
    if not frame.remainders:
        return expression, []
    parts, shares = [expression.without(frame.remainders)], []
    linear = expression.where(expression.exponents[:, frame.remainders].sum(axis=1) == 1)
    for e in sorted(linear.variables.intersection(frame.remainders)):
        G = linear.derivative(e)
        G = G.where(G.exponents[:, arrangement.states].sum(axis=1) <= most)  # the rest is rounding
        states = [i for i in arrangement.states if i in G.variables or not arrangement.sparse]
        degree = 2 * math.ceil(G.degree(states) / 2)
        cases = Cases(frame, states, sorted(G.variables.difference(states)), [G], degree, mild=arrangement.mild)
        B = program.unknown(Polynomial.generic(cases.state_module.space))
        if len((growth := cases.margin(1.0).without(states)).values) and growth.degree():
            is_quadratic = not set(frame.states).isdisjoint(frame.chart.unconfined)
            B += growth * program.unknown(Polynomial.generic(cases.state_module.space[: 1 if is_quadratic else None]))
        for sign in (1, -1):
            of_sign = cases.require(program, "remainder", B + G * float(sign))
            shares += [Share(share.constraint, ((e, sign), *share.sides)) for share in of_sign]
        parts.append(-B)
    return Polynomial.sum(parts), shares


def around_remainders(arrangement: Arrangement, supports: Sequence[set[int]]) -> dict[int, set[int]]:
    """The variables that :func:`without_remainders` will need for each remainder, given those of the terms."""
    frame, always = arrangement.frame, set() if arrangement.sparse else set(arrangement.states)
    return {
        e: always.union(*(support for support in supports if e in support)) - set(frame.remainders)
        for e in frame.remainders
    }


def remainder_modules(
    arrangement: Arrangement, around: dict[int, set[int]], data: Sequence[Polynomial], degree: int
) -> list[Module]:
    """About those that :func:`without_remainders` will need, for the size of a program."""
    frame, modules = arrangement.frame, []
    for e, variables in around.items():
        if (scale := frame.chart.scales[e]) and scale.less:
            steered = frame.chart.lifting.meanings[e].has(*frame.chart.lifting.statement.inputs)
            lower = degree if steered else max(degree - len(scale.less.coefficients) + 2, 0)
            states, factors = variables.intersection(arrangement.states), [p.derivative(e) for p in data]
            cases = Cases(frame, sorted(states), sorted(variables - states), factors, lower, mild=arrangement.mild)
            modules += cases.modules * 2
    return modules
