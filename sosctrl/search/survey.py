"""From a problem and a trajectory of it to a scope in which a program can be built, and is well scaled."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from sosctrl import clock, meter
from sosctrl.concurrency import cached_property
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import TooLargeError
from sosctrl.model.angles import pure_angles
from sosctrl.model.lifting import divided
from sosctrl.model.narrowing import Limits, rest_floor, running_box
from sosctrl.problem.elementary import KINKS
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import Box, Interval, holds, is_finite
from sosctrl.problem.statement import Statement
from sosctrl.search import implied
from sosctrl.search.fences import fenced
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.search.structure import followers, is_large
from sosctrl.search.surroundings import Surroundings
from sosctrl.search.variables import Style

WIDE = 12  # a box this many times as wide as the motion is worth narrowing
_LONG = 3  # and so is a cap this many times the final time
HOPELESS = 10 * WIDE  # boxes this many times as wide are not even tried
CUTOFF_MARGIN = 0.02  # of the distance from the cost's floor to the trajectory's cost
_TIGHT_MARGIN = 2e-4  # where a mixture of early and late ends could make use of any more
_FOLLOWER_WIDE = 1e5  # a state that enters v linearly needs its box only as a scale
_FENCE_MARGIN, _ASSUMED_MARGIN = 0.75, 0.3  # of the motion, on each side
_FENCE_WORK, _FENCE_SHARE = 25.0, 0.25  # of the work left, whichever is less
_STEEP = 8  # a state that spans this factor, and grows in proportion to itself, is better known by its logarithm


def as_stated(statement: Statement, tight: bool, discount: float) -> Scope | None:
    """The scope that needs no trajectory: the stated bounds, and tubes; None if those leave something open."""
    scope = Scope(statement, tight, discount=discount)
    if not Planner(scope, Style()).obstacle:
        return scope
    scope = implied.by_constraints(scope)
    for fine in (False, True):
        scope = replace(scope, fine_tubes=fine)
        if not Planner(scope, Style()).obstacle:
            return scope
        if not all(map(is_finite, scope.known.input_box)) or not scope.flowpipe.unbounded():
            break
    return None


class Survey:
    """A trajectory with a cost gives a cut-off. It need not be admissible: no proof rests on it."""

    def __init__(self, statement: Statement, path: Trajectory, tight: bool, discount: float) -> None:
        self.statement, self.path, self.tight, self.discount = statement, path, tight, discount
        self.cost = None if statement.distributed or statement.infinite else path.cost
        self.logarithms = tuple(self._logarithms())
        self.followers = followers(statement) - set(self.logarithms) if tight and is_large(statement) else frozenset()
        self.surroundings = replace(Surroundings.of(statement, path, _FENCE_MARGIN), geometric=self.logarithms)
        self.assumptions = self.surroundings.grown(_ASSUMED_MARGIN / _FENCE_MARGIN if self.cost is not None else 2)

    def _logarithms(self) -> Iterator[str]:
        statement = self.statement
        for i, (state, rate, values) in enumerate(zip(statement.states, statement.dynamics, self.path.states)):
            positive = values.min() > 0 and all(start.box[i][0] > 0 for start in statement.starts)
            if positive and self.cost is not None and divided(rate, state) is not None:
                rise = (values / np.minimum.accumulate(values)).max()
                if values.max() > _STEEP * values.min() and rise > math.sqrt(_STEEP):
                    yield state.name

    def styles(self, scope: Scope) -> list[Style]:
        """Those that can be built on the scope and differ, the likelier first."""
        found: dict[object, Style] = {}
        for logarithms in dict.fromkeys([self.logarithms, ()]):
            for style in (Style(False, logarithms), Style(True, logarithms)):
                if not (planner := Planner(scope, style)).obstacle:
                    found.setdefault(
                        (planner.whole.atlas.graph.variables, planner.whole.atlas.running[0].remainders), style
                    )
            if found:
                break
        return list(found.values())

    @cached_property
    def wide(self) -> Scope:
        """Narrowed only by what needs no program."""
        return self._implied(None)

    def _implied(self, assumed: Limits | None) -> Scope:
        scope = Scope(self.statement, self.tight, assumed=assumed, discount=self.discount)
        if self.cost is not None:
            rest = rest_floor(scope.known, scope.floors)
            room = abs(self.cost) if rest is None else self.cost - float(rest.subs(self.statement.symbols[0], 0))
            room = min(room, abs(self.cost) or room)
            if not scope.known.running_cost.free_symbols and self.statement.terminal_cost.free_symbols:
                room = min(room, np.ptp(extent(self.statement.terminal_cost, self.statement.symbols, self._extent)))
            margin = (
                _TIGHT_MARGIN
                if self.tight and self.path.admissible and len(self.statement.states) > 2
                else CUTOFF_MARGIN
            )
            scope = replace(scope, cutoff=self.cost + margin * max(room, 0) + 1e-9 * abs(self.cost))
        scope = implied.by_energies(implied.by_constraints(scope))
        if any(step.limits.target != Limits.none(self.statement).target for step in scope.steps):
            scope = implied.by_tubes(scope)
        return replace(scope, units=dict(free_inputs(scope.known, self.surroundings)))

    @property
    def _extent(self) -> list[Interval]:
        return [(lower, upper) for lower, upper in self.surroundings.extent.T.tolist()]

    def too_wide(self, scope: Scope, factor: float = WIDE) -> list[int]:
        """The columns, among time and the states, whose boxes would serve as no scale."""
        known = scope.known
        ratios = self.surroundings.ratios(_reach(scope))
        columns = [0] * bool(known.free_time and ratios[0] > _LONG * factor / WIDE)
        for i, state in enumerate(known.states, 1):
            vanishes = state.name in self.logarithms and scope.flowpipe.whole[i - 1][0] < self._extent[i][0] / factor
            widest = max(factor, _FOLLOWER_WIDE) if state.name in self.followers else factor
            columns += [i] * bool(state not in pure_angles(known) and (ratios[i] > widest or vanishes))
        return columns

    def _needed(self, columns: Sequence[int], scope_with: Callable[[Sequence[int]], Scope]) -> list[int]:
        """The columns, less the followers that tubes can hold once the others are held."""
        leaders = [i for i in columns if self.statement.symbols[i].name not in self.followers]
        loose = self.too_wide(scope_with(leaders)) if len(leaders) < len(columns) else []
        return [i for i in columns if i in leaders or i in loose]

    def narrow(self) -> Scope | None:
        """Boxes near the trajectory with no assumption: behind a fence, or with exits. None if there are none."""
        scope, known = self.wide, self.wide.known
        inputs = self.surroundings.limits(known, ()).inputs
        open_inputs = [u for u, side in zip(known.inputs, known.input_box) if not is_finite(side)]
        if set(open_inputs) - set(scope.units) - pure_angles(known) or inputs != Limits.none(known).inputs:
            return None
        columns = self._needed(
            self.too_wide(scope), lambda own: replace(scope, fence=self.surroundings.limits(known, own))
        )
        if self.cost is None:
            limits = self.surroundings.limits(known, columns)
            return replace(scope, fence=limits) if scope.has_floor and limits != Limits.none(known) else None
        styles = [Style(enveloped, self.logarithms) for enveloped in (False, True)[: 1 + bool(self.logarithms)]]
        with clock.optional(min(_FENCE_WORK, _FENCE_SHARE * meter.left())), suppress(TooLargeError):
            found = fenced(scope, self.surroundings, columns, styles)
            return found and replace(found, tight=self.tight)
        return None

    def assuming(self, corridor: float | None = None, lightly: bool = False) -> Scope:
        """Boxes near the trajectory as assumptions. An input keeps its own bounds where the proof can use them.

        A corridor adds boxes that move with the trajectory, and reach that share of each state's motion beyond it.
        ``lightly`` leaves alone the states whose boxes will do.
        """
        known, pure = self.wide.known, pure_angles(self.statement)
        first = 1 + len(known.states)
        columns = [i for i, symbol in enumerate(known.symbols[:first]) if symbol not in pure]
        ratios = self.assumptions.ratios(((0.0, 1.0), *known.state_box, *known.input_box))
        needy = (i for i, u in enumerate(known.inputs, first) if u not in self.wide.units and u not in pure)
        inputs = [i for i in needy if ratios[i] > WIDE and not self._needs_only_its_ends(i)]

        def held(own: Sequence[int]) -> Limits:
            return self.assumptions.limits(known, [*own, *inputs])

        if lightly:
            columns = self.too_wide(self._implied(held([])))
        columns = self._needed(columns, lambda own: replace(self.wide, assumed=held(own)))
        scope = self._implied(limits := held(columns))
        if corridor is None:
            return scope
        moving = [i for i, x in enumerate(known.states, 1) if i in columns or x.name not in self.followers]
        spans = self.assumptions.grown(corridor / _ASSUMED_MARGIN).corridor(
            self.path, float(scope.known.horizon), moving
        )
        return self._implied(replace(limits, corridor=spans))

    def _needs_only_its_ends(self, column: int) -> bool:
        known = self.wide.known
        u, side = known.symbols[column], running_box(known)[column]
        return is_finite(side) and all(_degree_beside(formula, u, (u,)) <= 1 for formula in known.running_formulas)

    @property
    def plain_style(self) -> Style:
        return Style(False, self.logarithms)

    def is_narrower(self, scope: Scope, others: Sequence[Scope]) -> bool:
        """Whether some side of its box is much narrower than that of each of the others."""
        own, *theirs = (
            self.surroundings.ratios(_reach(each))[: 1 + len(scope.known.states)] for each in (scope, *others)
        )
        return all(np.any(own < 0.6 * other) for other in theirs)

    def is_outdated_by(self, path: Trajectory, gain: float, scopes: Sequence[Scope]) -> bool:
        """Whether scopes that were built around this survey's trajectory should be built around another."""
        if path.cost is None or self.statement.distributed or self.statement.infinite:
            return False
        if self.cost is None:
            return any(scope.fence or scope.assumed for scope in scopes) or gain < math.inf
        values = np.vstack([path.time, path.states, path.inputs])
        for scope in scopes:
            outside = not holds(running_box(scope.known), list(zip(values.min(axis=1), values.max(axis=1))))
            cheaper = path.cost < self.cost - gain * abs(self.cost) and (scope.steps or scope.units)
            if (
                path.cost > scope.cutoff
                or cheaper
                or (scope.assumed and outside and path.cost < self.cost - 1e-4 * abs(self.cost))
            ):
                return True
        return False

    def grow(self, factors: np.ndarray | float) -> None:
        self.surroundings, self.assumptions = self.surroundings.grown(factors), self.assumptions.grown(factors)


def free_inputs(known: Statement, surroundings: Surroundings) -> Iterator[tuple[sp.Symbol, Interval]]:
    """Each input whose bounds are too wide to use, and which the proof can leave free; with a typical range."""
    box = [(lower, upper) for lower, upper in surroundings.extent.T.tolist()]
    for i, (u, side) in enumerate(zip(known.inputs, known.input_box), 1 + len(known.states)):
        (lower, upper), length = box[i], float(surroundings.lengths[i])
        if side[1] - side[0] > WIDE * length and _is_coercive(known, u, box):
            yield u, ((lower + upper) / 2 - 0.6 * length, (lower + upper) / 2 + 0.6 * length)


def _is_coercive(statement: Statement, u: sp.Symbol, box: Sequence[Interval]) -> bool:
    """Whether the cost, or a constrained integral, grows with an even power of an input that nothing outgrows."""
    degree = max(_degree_beside(formula, u, statement.inputs) for formula in statement.running_formulas)
    if degree % 2 or not 0 < degree < math.inf:
        return False
    payers = [statement.running_cost, *(-c.expression for c in statement.integral)]
    payers += [c.expression for c in statement.integral if c.equality]
    return any(extent(p.diff(u, int(degree)), statement.symbols, box)[0] > 0 for p in payers)


def _reach(scope: Scope) -> Box:
    return ((0.0, float(scope.inner.horizon)), *scope.flowpipe.whole, *scope.known.input_box)


def _degree_beside(term: sp.Expr, u: sp.Symbol, inputs: tuple[sp.Symbol, ...]) -> float:
    """The highest degree in all inputs of a term that holds u; infinite where u is inside a function."""
    if not term.has(u):
        return 0
    if term.is_Add:
        return max(_degree_beside(part, u, inputs) for part in term.args)
    return _degree(term, inputs)


def _degree(term: sp.Expr, inputs: tuple[sp.Symbol, ...]) -> float:
    if not term.has(*inputs) or term.is_Symbol:
        return int(term in inputs)
    degrees = [_degree(part, inputs) for part in term.args]
    if term.is_Add or term.is_Mul or isinstance(term, KINKS):
        return sum(degrees) if term.is_Mul else max(degrees)
    return degrees[0] * int(term.exp) if term.is_Pow and term.exp.is_Integer and term.exp > 0 else math.inf
