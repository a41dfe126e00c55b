"""From a problem and a trajectory of it to a domain in which a program can be built, and is well scaled."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from sosctrl import clock, meter
from sosctrl.bounds import implied
from sosctrl.bounds.barriers import behind_barrier
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.invariants import by_invariants
from sosctrl.bounds.structure import accumulated_cost, followers, is_large
from sosctrl.bounds.surroundings import Surroundings
from sosctrl.bounds.tails import Tails, tails_of
from sosctrl.bounds.variables import Style
from sosctrl.concurrency import cached_property
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import TooLargeError
from sosctrl.model.lifting import divided, written
from sosctrl.model.narrowing import Limits, running_box
from sosctrl.problem.elementary import KINKS
from sosctrl.problem.extremes import extent
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, is_finite, meet
from sosctrl.problem.needs import needs
from sosctrl.problem.statement import Statement

WIDE = 12  # a box this many times as wide as the motion is worth narrowing
_LONG = 3  # and so is a cap this many times the final time
HOPELESS = 10 * WIDE  # boxes this many times as wide are not even tried
_CUTOFF_MARGIN = 0.02  # of the distance from the cost's floor to the trajectory's cost
_TIGHT_MARGIN = 2e-4  # where a mixture of early and late ends could make use of any more
_FOLLOWER_WIDE = 1e5  # a state that enters v linearly needs its box only as a scale
_BARRIER_MARGIN, _ASSUMED_MARGIN = 0.75, 0.3  # of the motion, on each side
_BARRIER_WORK, _BARRIER_SHARE = 25.0, 0.25  # of the work left, whichever is less
_STEEP = 8  # a state that spans this factor, and grows in proportion to itself, is better known by its logarithm


def as_stated(hybrid: HybridSystem, discount: float) -> Domain | None:
    """The domain that needs no trajectory: the stated bounds, and tubes; None if those leave something open."""
    domain, style = Domain(hybrid, False, discount=discount), Style.usual(hybrid)
    if not Builder(domain, style).obstacle:
        return domain
    domain = implied.by_constraints(domain)
    for fine in (False, True):
        domain = replace(domain, fine_tubes=fine)
        if not Builder(domain, style).obstacle:
            return domain
        if not all(map(is_finite, domain.known.overview.input_box)) or domain.is_boxed or not hybrid.plain:
            break
    return None


@dataclass(frozen=True, eq=False)
class Tightening:
    """A trajectory with a cost gives a cut-off. It need not be admissible: no proof rests on it."""

    #: Before any step.
    base: Domain
    path: Trajectory
    #: Of the boxes that are proved or have exits.
    surroundings: Surroundings
    #: Of those that are assumed.
    assumptions: Surroundings
    #: If given, the proof may move cost and cover tails. That gives no v, so this is the one for which neither is done.
    plain: "Tightening | None" = None

    @classmethod
    def of(cls, base: Domain, path: Trajectory) -> "Tightening":
        surroundings = Surroundings.of(base.hybrid, path, _BARRIER_MARGIN)
        if _cost_of(base.statement, path) is None:
            return cls(base, path, surroundings, surroundings.grown(2))
        surroundings = replace(surroundings, geometric=tuple(_steep_states(base.statement, path)))
        return cls(base, path, surroundings, surroundings.grown(_ASSUMED_MARGIN / _BARRIER_MARGIN))

    def for_a_proof(self) -> "Tightening":
        """The one that may move cost and cover tails, where something has no useful box as the problem is stated."""
        moved = accumulated_cost(self.base.hybrid)
        if not (self._tails(self.wide) or (moved != 0 and self.too_wide(self.wide, HOPELESS))):
            return self
        potential = written(moved, self.statement.symbols) if moved != 0 else None
        return replace(self, base=replace(self.base, potential=potential), plain=self)

    def grown(self, factors: np.ndarray | float) -> "Tightening":
        grown = replace(
            self, surroundings=self.surroundings.grown(factors), assumptions=self.assumptions.grown(factors)
        )
        vars(grown)["wide"] = self.wide  # which no margin enters
        return grown

    @property
    def statement(self) -> Statement:
        return self.base.statement

    @property
    def cost(self) -> float | None:
        return _cost_of(self.statement, self.path)

    @property
    def usual_style(self) -> Style:
        return replace(Style.usual(self.base.hybrid), logarithms=self.surroundings.geometric)

    @cached_property
    def _followers(self) -> frozenset[str]:
        hybrid = self.base.hybrid
        return (
            followers(hybrid) - set(self.surroundings.geometric)
            if self.base.tight and is_large(hybrid)
            else frozenset()
        )

    def styles(self, domain: Domain) -> list[Style]:
        """Those that can be built on the domain and differ, the likelier first."""
        found: dict[object, Style] = {}
        for logarithms in dict.fromkeys([self.surroundings.geometric, ()]):
            usual = replace(self.usual_style, logarithms=logarithms)
            for style in dict.fromkeys([usual, replace(usual, enveloped=True)]):
                if not (builder := Builder(domain, style)).obstacle:
                    atlas = builder.whole.first.atlas
                    remainders = tuple(part.remainders for part in atlas.running[0].parts)
                    found.setdefault((atlas.graph.variables, remainders), style)
            if found:
                break
        return list(found.values())

    @cached_property
    def wide(self) -> Domain:
        """Narrowed only by what needs no program."""
        return self._implied(None)

    def _implied(self, assumed: Limits | None) -> Domain:
        domain = self._with_cutoff(replace(self.base, assumed=assumed))
        domain = implied.by_energies(implied.by_constraints(domain))
        if not assumed and self.too_wide(domain, WIDE / 2):
            domain = by_invariants(domain)
            domain = implied.by_constraints(self._with_cutoff(domain))  # floors and caps may follow from those
            domain = domain if any(mode.energies for mode in domain.known.statements) else implied.by_energies(domain)
        if needs(self.statement.terminal_cost) or any(
            side != EVERYTHING for step in domain.steps for side in step.limits.target
        ):
            domain = implied.by_tubes(domain)
        domain = replace(domain, units=dict(self._free_inputs(domain.known)))
        if self.plain and self._tails(domain):  # beside a tail, no highest power could outweigh a residual
            every = self._tails(domain := replace(domain, units={}))
            domain = replace(domain, tails=every[0] if len(every) == 1 else None)
        return domain

    def _tails(self, domain: Domain) -> list[Tails]:
        """Of each input that is unbounded or singular, and is not left free. With modes, they must agree."""
        found, served = [], {*domain.units, *domain.boxless, *self._tied(domain.known)}
        for i, u in enumerate(self.statement.inputs, 1 + len(self.statement.states)):
            if u not in served:
                modes = (mode for mode in domain.known.statements if u in mode.inputs)
                found += [tails_of(mode, u, self._extent[i], float(self.surroundings.lengths[i])) for mode in modes]
        return list(dict.fromkeys(filter(None, found)))

    def _with_cutoff(self, domain: Domain) -> Domain:
        """Steps that are proved stay so if the cut-off falls."""
        if self.cost is None:
            return domain
        statement = self.statement
        room = abs(self.cost) if domain.least_cost is None else self.cost - domain.least_cost
        room = min(room, abs(self.cost) or room)
        if not statement.running_cost.free_symbols and statement.terminal_cost.free_symbols:
            room = min(room, np.ptp(extent(statement.terminal_cost, statement.symbols, self._extent)))
        is_tight = domain.tight and self.path.admissible and len(statement.states) > 2
        margin = _TIGHT_MARGIN if is_tight else _CUTOFF_MARGIN
        return replace(domain, cutoff=min(domain.cutoff, self.cost + margin * max(room, 0) + 1e-9 * abs(self.cost)))

    @property
    def _extent(self) -> list[Interval]:
        return [(lower, upper) for lower, upper in self.surroundings.extent.T.tolist()]

    def _free_inputs(self, known: HybridSystem) -> Iterator[tuple[sp.Symbol, Interval]]:
        """Each input whose bounds are too wide to use, and which the proof can leave free; with a typical range."""
        for i, u in enumerate(self.statement.inputs, 1 + len(self.statement.states)):
            length = float(self.surroundings.lengths[i])
            if all(
                np.ptp(mode.input_box[mode.inputs.index(u)]) > WIDE * length
                and _is_coercive(mode, u, [self._extent[column] for column in known.columns_of(name)])
                for name, mode in known.modes
                if u in mode.inputs
            ):
                yield u, self._unit(i)

    def _unit(self, column: int) -> Interval:
        middle, half = sum(self._extent[column]) / 2, 0.6 * float(self.surroundings.lengths[column])
        return middle - half, middle + half

    def too_wide(self, domain: Domain, factor: float = WIDE) -> list[int]:
        """The columns, among time and the states, whose boxes would serve as no scale."""
        ratios = self.surroundings.ratios(_reach(domain))
        columns = [0] if self.statement.free_time and ratios[0] > _LONG * factor / WIDE else []
        for i, state in enumerate(self.statement.states, 1):
            vanishes = (
                state.name in self.surroundings.geometric and domain.reach[i - 1][0] < self._extent[i][0] / factor
            )
            widest = max(factor, _FOLLOWER_WIDE) if state.name in self._followers else factor
            if state not in domain.boxless and (ratios[i] > widest or vanishes):
                columns.append(i)
        return columns

    def _needed(self, columns: Sequence[int], domain_with: Callable[[Sequence[int]], Domain]) -> list[int]:
        """A follower needs no limits of its own if tubes give it a box, once the other columns are held to theirs."""
        leaders = [i for i in columns if self.statement.symbols[i].name not in self._followers]
        loose = self.too_wide(domain_with(leaders)) if len(leaders) < len(columns) else []
        return [i for i in columns if i in leaders or i in loose]

    @cached_property
    def _open_columns(self) -> list[int] | None:
        """Those that boxes near the trajectory would narrow. None if an input needs a box, which nothing proves."""
        domain, known = self.wide, self.wide.known
        sides = zip(self.statement.inputs, known.overview.input_box, self.surroundings.limits(known, ()).inputs)
        needy = {u for u, side, limit in sides if limit != EVERYTHING or not (is_finite(side) or u in domain.units)}
        if needy - domain.boxless - self._tied(known) - {domain.tails and domain.tails.symbol}:
            return None
        return self._needed(self.too_wide(domain), lambda leaving: domain.with_exits(self._exits(leaving)))

    def _exits(self, columns: Sequence[int]) -> Limits:
        return implied.with_inputs(self.wide.known, self.surroundings.limits(self.wide.known, columns))

    def _tied(self, known: HybridSystem) -> set[sp.Symbol]:
        """The inputs without bounds, such as algebraic variables, that have some wherever the states do."""
        statement = known.overview
        if all(map(is_finite, statement.input_box)) or not statement.input_path:
            return set()
        limits = implied.with_inputs(known, self.surroundings.limits(known, range(1 + len(statement.states))))
        sides = zip(statement.inputs, limits.inputs, statement.input_box)
        return {u for u, side, stated in sides if not is_finite(stated) and is_finite(meet(side, stated))}

    def with_exits(self) -> Domain | None:
        """Boxes near the trajectory, which any may leave for the floor of its cost. None if there is no floor."""
        if self._open_columns is None or self.wide.least_cost is None:
            return None
        limits = self._exits(self._open_columns)
        return self.wide.with_exits(limits) if limits != Limits.none(self.statement) else None

    def without_boxes(self) -> Domain | None:
        """With each state that has no box left unconfined. The problem must be linear and quadratic in those."""
        domain, known, states = self.wide, self.wide.known.first, self.statement.states
        free = [x for x, side in zip(states, domain.reach) if not (is_finite(side) or x in domain.boxless)]
        units = {u: unit for u, unit in domain.units.items() if not is_finite(domain.sides[u])}
        if not (free and domain.hybrid.plain and known.horizon.is_finite) or known.distributed or domain.tails:
            return None
        linear = [rate for x, rate in zip(states, known.dynamics) if x not in domain.left_out]
        linear += [condition.expression for condition in (*known.path, *known.initial, *known.terminal)]
        degrees = [[_degree(formula, (*free, *units)) for formula in kind] for kind in (linear, known.formulas)]
        if max(degrees[0]) > 1 or max(degrees[1]) > 2:
            return None
        return replace(domain, units=units | {x: self._unit(1 + states.index(x)) for x in free})

    def behind_barrier(self) -> Domain | None:
        """Boxes near the trajectory that none within the cut-off leaves. None if that is not proved.

        With modes it is not worth its tries, each of which follows every stay again.
        """
        domain, columns = self.wide, self._open_columns
        if columns is None or self.cost is None or domain.known.jumps:
            return None
        styles = [self.usual_style]
        if self.usual_style.logarithms:
            styles.append(replace(self.usual_style, enveloped=True))
        with clock.optional(min(_BARRIER_WORK, _BARRIER_SHARE * meter.left())), suppress(TooLargeError):
            found = behind_barrier(domain, self.surroundings, columns, styles)
            return found and replace(found, tight=self.base.tight)
        return None

    def assuming(self, corridor: float | None = None, lightly: bool = False) -> Domain:
        """Boxes near the trajectory as assumptions. An input keeps its own bounds where the proof can use them.

        A corridor adds boxes that move with the trajectory, and reach that share of each state's motion beyond it.
        ``lightly`` leaves alone the states whose boxes will do.
        """
        if self.plain:
            return self.plain.assuming(corridor, lightly)
        known, pure = self.wide.known.overview, self.base.boxless
        first = 1 + len(known.states)
        columns = [i for i, symbol in enumerate(known.symbols[:first]) if symbol not in pure]
        ratios = self.assumptions.ratios(((0.0, 1.0), *known.state_box, *known.input_box))
        needy = ((i, u) for i, u in enumerate(known.inputs, first) if u not in self.wide.units and u not in pure)
        inputs = [i for i, u in needy if ratios[i] > WIDE and not self._needs_only_its_ends(u)]

        def held(held_states: Sequence[int]) -> Limits:
            return self.assumptions.limits(self.wide.known, [*held_states, *inputs])

        if lightly:
            columns = self.too_wide(self._implied(held([])))
        columns = self._needed(columns, lambda chosen_states: replace(self.wide, assumed=held(chosen_states)))
        domain = self._implied(limits := held(columns))
        if corridor is None or domain.horizon == math.inf:
            return domain
        moving = [i for i, x in enumerate(known.states, 1) if i in columns or x.name not in self._followers]
        spans = self.assumptions.grown(corridor / _ASSUMED_MARGIN).corridor(self.path, domain.horizon, moving)
        return self._implied(replace(limits, corridor=spans))

    def _needs_only_its_ends(self, u: sp.Symbol) -> bool:
        return all(
            is_finite(mode.input_box[mode.inputs.index(u)])
            and all(_degree_beside(formula, u, (u,)) <= 1 for formula in mode.running_formulas)
            for mode in self.wide.known.statements
            if u in mode.inputs
        )

    def is_narrower(self, domain: Domain, others: Sequence[Domain]) -> bool:
        """Whether some side of its box is much narrower than that of each of the others."""
        count = 1 + len(self.statement.states)
        ratios, *theirs = (self.surroundings.ratios(_reach(each))[:count] for each in (domain, *others))
        return all(np.any(ratios < 0.6 * other) for other in theirs)

    def is_outdated_by(self, path: Trajectory, gain: float, domains: Sequence[Domain]) -> bool:
        """Whether domains that were built around this tightening's trajectory should be built around another."""
        if (cost := _cost_of(self.statement, path)) is None:
            return False
        if self.cost is None:
            return any(domain.barrier or domain.assumed for domain in domains) or gain < math.inf
        values = np.vstack([path.time, path.states, path.inputs])
        lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        for domain in domains:
            lower, upper = np.array(running_box(domain.known.overview)).T
            outside = domain.assumed and np.any((lowest < lower) | (highest > upper))
            cheaper = cost < self.cost - gain * abs(self.cost) and (
                domain.steps or domain.has_free_inputs or domain.barrier
            )
            if cost > domain.cutoff or cheaper or (outside and cost < self.cost - 1e-4 * abs(self.cost)):
                return True
        return False


def _cost_of(statement: Statement, path: Trajectory) -> float | None:
    """One trajectory's cost says nothing of a mean over starts, or of an infinite horizon."""
    return None if statement.distributed or statement.infinite else path.cost


def _steep_states(statement: Statement, path: Trajectory) -> Iterator[str]:
    """Those that are better known by their logarithms."""
    for i, (state, rate, values) in enumerate(zip(statement.states, statement.dynamics, path.states)):
        positive = values.min() > 0 and all(start.box[i][0] > 0 for start in statement.starts)
        if positive and divided(rate, state) is not None:
            rise = (values / np.minimum.accumulate(values)).max()
            if values.max() > _STEEP * values.min() and rise > math.sqrt(_STEEP):
                yield state.name


def _is_coercive(statement: Statement, u: sp.Symbol, box: Sequence[Interval]) -> bool:
    """Whether the cost, or a constrained integral, grows with an even power of an input that nothing outgrows."""
    degree = max(_degree_beside(formula, u, statement.inputs) for formula in statement.running_formulas)
    if degree % 2 or not 0 < degree < math.inf:
        return False
    payers = [statement.running_cost, *(-c.expression for c in statement.integral)]
    payers += [c.expression for c in statement.integral if c.equality]
    return any(extent(p.diff(u, int(degree)), statement.symbols, box)[0] > 0 for p in payers)


def _reach(domain: Domain) -> Box:
    return ((0.0, domain.horizon), *domain.reach, *domain.known.overview.input_box)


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
