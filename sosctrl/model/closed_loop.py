"""A plant under a law, seen in coordinates that move along with it. Its only inputs are what plays against the law."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError, shorten
from sosctrl.model.domains import is_met
from sosctrl.model.lifting import read
from sosctrl.problem.expressions import TIME
from sosctrl.problem.intervals import Box, Interval
from sosctrl.problem.needs import needs
from sosctrl.problem.plant import Plant
from sosctrl.problem.statement import Condition, Start, Statement

#: What saturation makes of an input: its lower bound, the law's own value, or its upper bound.
LOW, FREE, HIGH = 0, 1, 2


@dataclass(frozen=True)
class Schedule:
    """A law before saturation: at each time a formula for each input, and between two times their linear blend.

    One row of formulas holds at all times.
    """

    times: tuple[float, ...]
    formulas: tuple[tuple[str, ...], ...]

    def rows(self, plant: Plant) -> list[list[sp.Expr]]:
        if len(self.times) != len(self.formulas) or {len(row) for row in self.formulas} != {plant.m}:
            raise InputError("a law needs one formula for each input at each of its times")
        if any(first >= last for first, last in pairwise(self.times)):
            raise InputError("the times of a law must rise")
        return [[read(text, (TIME, *plant.statement.states)) for text in row] for row in self.formulas]

    def around(self, times: Interval) -> range:
        """The rows that are blended all through a span."""
        if len(self.times) == 1:
            return range(1)
        for k, (first, last) in enumerate(pairwise(self.times)):
            if first <= times[0] and times[1] <= last:
                return range(k, k + 2)
        raise InputError("a section must lie between two neighbouring times of the law")

    def during(self, plant: Plant, times: Interval) -> list[sp.Expr]:
        rows, places = self.rows(plant), self.around(times)
        if len(places) == 1:
            return rows[0]
        first, last = (sp.Rational(self.times[k]) for k in places)
        share = (TIME - first) / (last - first)
        return [(1 - share) * before + share * after for before, after in zip(*(rows[k] for k in places))]


@dataclass(frozen=True)
class Frame:
    """The state is ``centre + axes y``, with y in the unit box.

    Each state's centre is a polynomial, from its constant up, in the time as scaled to [-1, 1] over the frame's span.
    """

    centre: tuple[tuple[float, ...], ...]
    axes: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Vicinity:
    """A frame over a span of time, as exact formulas."""

    plant: Plant
    times: Interval
    centre: sp.ImmutableMatrix
    axes: sp.ImmutableMatrix

    @classmethod
    def of(cls, plant: Plant, times: Interval, frame: Frame) -> "Vicinity":
        if not len(frame.centre) == len(frame.axes) == plant.n or {len(row) for row in frame.axes} != {plant.n}:
            raise InputError("a frame needs a centre and an axis for each state")
        first, last = map(sp.Rational, times)
        scaled = (2 * TIME - first - last) / (last - first) if first < last else sp.S.Zero
        centre = [sp.Add(*(sp.Rational(c) * scaled**k for k, c in enumerate(row))) for row in frame.centre]
        axes = [list(map(sp.Rational, row)) for row in frame.axes]
        return cls(plant, times, sp.ImmutableMatrix(centre), sp.ImmutableMatrix(axes))

    @classmethod
    def of_box(cls, plant: Plant, box: Box) -> "Vicinity":
        """At the time zero. A side may be one point, so this frame serves for no motion."""
        sides = [tuple(map(sp.Rational, side)) for side in box]
        centre, halves = zip(*(((lower + upper) / 2, (upper - lower) / 2) for lower, upper in sides))
        return cls(plant, (0.0, 0.0), sp.ImmutableMatrix(centre), sp.ImmutableMatrix(sp.diag(*halves)))

    @cached_property
    def y(self) -> tuple[sp.Symbol, ...]:
        return sp.symbols(f"y:{self.plant.n}")

    @property
    def box(self) -> Box:
        return (self.times, *((-1.0, 1.0),) * self.plant.n)

    @cached_property
    def states(self) -> dict[sp.Symbol, sp.Expr]:
        return dict(zip(self.plant.statement.states, self.centre + self.axes * sp.Matrix(self.y)))

    @cached_property
    def inverse(self) -> sp.ImmutableMatrix:
        if self.axes.det() == 0:
            raise InputError("the axes of a frame are not independent")
        return self.axes.inv()

    def at_rest(self, times: Interval | None = None) -> "Case":
        """For a claim about the state alone, over the whole span or a part of it."""
        return Case(self, (times or self.times, *self.box[1:]), (), self.states, ())


@dataclass(frozen=True, eq=False)
class Case:
    """A set on which the closed loop has one formula. ``values`` has the plant's symbols in terms of the set's."""

    vicinity: Vicinity
    #: Of time, y and the opponents.
    box: Box
    opponents: tuple[sp.Symbol, ...]
    values: Mapping[sp.Symbol, sp.Expr]
    #: Formulas that are at least zero on it.
    conditions: tuple[sp.Expr, ...]

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return (TIME, *self.vicinity.y, *self.opponents)

    def seen(self, formula: sp.Expr) -> sp.Expr:
        """A formula of the plant in the set's symbols. A run is not assumed to keep it defined, so that is shown."""
        for argument, ends, closed in needs(formula):
            if not is_met((argument.xreplace(self.values), ends, closed), self.symbols, self.box):
                raise InputError(f"{shorten(formula)} is not shown to be defined near the closed loop")
        return formula.xreplace(self.values)

    @cached_property
    def velocities(self) -> tuple[sp.Expr, ...]:
        """Of y."""
        near = self.vicinity
        rates = sp.Matrix([self.seen(rate) for rate in near.plant.statement.dynamics])
        return tuple(near.inverse * (rates - near.centre.diff(TIME)))

    def statement(self, formula: sp.Expr, moving: bool) -> Statement:
        """A problem whose running cost is a formula of the set, and whose path constraints are the conditions."""
        plant, y = self.vicinity.plant.statement, self.vicinity.y
        ranges = tuple((sp.Rational(lower), sp.Rational(upper)) for lower, upper in self.box[1:])
        return replace(
            plant,
            states=y,
            inputs=self.opponents,
            state_ranges=ranges[: len(y)],
            input_ranges=ranges[len(y) :],
            dynamics=self.velocities if moving else (sp.S.Zero,) * len(y),
            running_cost=formula,
            terminal_cost=sp.S.Zero,
            horizon=sp.Rational(self.box[0][1]),
            discount=sp.S.Zero,
            starts=(Start(sp.S.One, ranges[: len(y)], frozenset()),),
            target=ranges[: len(y)],
            path=tuple(Condition(condition, False, "a case") for condition in self.conditions),
            initial=(),
            terminal=(),
        )


def unsaturated(near: Vicinity, law: Sequence[sp.Expr], errors: Sequence[float]) -> Case:
    """Each input is the law's value and an error of up to that size, with no saturation."""
    plant = near.plant
    w, e = sp.symbols(f"w:{len(plant.disturbances)}"), sp.symbols(f"e:{plant.m}")
    inputs = {u: near.at_rest().seen(formula) + error for u, formula, error in zip(plant.controls, law, e)}
    box = (*near.box, *plant.statement.input_box[plant.m :], *((-error, error) for error in errors))
    return Case(near, box, (*w, *e), near.states | inputs | dict(zip(plant.disturbances, w)), ())


def saturated(free: Case, regimes: Sequence[tuple[int, int]]) -> Iterator[tuple[str, Case]]:
    """A named case for each way to saturate. Each input keeps to the regimes from its first to its last."""
    plant = free.vicinity.plant
    for choice in product(*(range(first, last + 1) for first, last in regimes)):
        values, conditions = dict(free.values), []
        for u, bounds, regime, (first, last) in zip(plant.controls, plant.statement.input_ranges, choice, regimes):
            conditions += [free.values[u] - bounds[regime - 1]] if regime > first else []
            conditions += [bounds[regime] - free.values[u]] if regime < last else []
            values[u] = free.values[u] if regime == FREE else bounds[regime == HIGH]
        yield "".join("-0+"[regime] for regime in choice), replace(free, values=values, conditions=tuple(conditions))


def beyond_regimes(free: Case, regimes: Sequence[tuple[int, int]]) -> Iterator[tuple[str, sp.Expr]]:
    """Named formulas that are at least zero wherever each input keeps to its regimes."""
    plant = free.vicinity.plant
    for u, bounds, (first, last) in zip(plant.controls, plant.statement.input_ranges, regimes):
        lowest, highest = LOW if bounds[0].is_finite else FREE, HIGH if bounds[1].is_finite else FREE
        if not lowest <= first <= last <= highest:
            raise InputError(f"the regimes of {u} must be in order, and saturate only at a bound that it has")
        if first > lowest:
            yield f"{u} above", free.values[u] - bounds[first - 1]
        if last < highest:
            yield f"{u} below", bounds[last] - free.values[u]
