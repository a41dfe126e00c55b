"""The whole SOS program: one v and one running claim for each cell, and one claim for each edge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from flint import arb

from sosctrl.concurrency import cached_property
from sosctrl.model.expectation import expectation, random_variables
from sosctrl.model.narrowing import Floors, rest_floor
from sosctrl.relaxation.cases import Share, around_remainders, remainder_modules, without_remainders
from sosctrl.relaxation.cliques import Cliques
from sosctrl.relaxation.forms import FORMS, Running
from sosctrl.relaxation.frame import FloatChart
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.scaled import Edge, ScaledGraph
from sosctrl.relaxation.seeds import Seed, mean_floor, value_at
from sosctrl.sos import basis
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.size import Size


@dataclass(frozen=True)
class Claim:
    """One inequality of the certificate, ``scale`` times which the program requires."""

    frame: FloatChart
    shares: list[Share]
    scale: float = 1.0
    groups: list[list[Share]] = field(default_factory=list)  # of an edge: each one's multipliers add up to its measure

    def mass(self, moments: Sequence[np.ndarray]) -> float:
        return float(sum(moments[share.constraint][0] for share in self.groups[-1]))


def edge_cliques(edge: Edge, layout: Layout, degree: int) -> Cliques:
    arrangement = layout.on(edge.frame)
    supports = [*edge.cost.supports, *(own | edge.denominator.variables for own in arrangement.supports)]
    supports += [own & set(arrangement.states) for own in around_remainders(arrangement, supports).values()]
    return Cliques(arrangement, supports, [edge.frame.inputs], [edge.cost], degree)


def edge_modules(edge: Edge, cliques: Cliques, layout: Layout, columns: int) -> list[tuple[Module, int]]:
    arrangement, degree = layout.on(edge.frame), cliques.degree
    remainders = remainder_modules(arrangement, around_remainders(arrangement, edge.cost.supports), [edge.cost], degree)
    own = [(module, min(columns, 8 * degree * module.dimension)) for module in cliques.modules]
    return own + [(module, columns) for module in remainders]


def edge_claim(program: SOSProgram, edge: Edge, cliques: Cliques, layout: Layout, claim: Polynomial) -> Claim:
    claim, shares = without_remainders(program, layout.on(edge.frame), claim, cliques.degree)
    groups = cliques.require(program, "mu_T" if edge.way.kind == "ending" else edge.name, claim)
    return Claim(edge.frame, shares + [share for own in groups for share in own], groups=groups)


class Plan:
    """The modules of a relaxation, and so its size, with nothing assembled. Exits are charged by the floors."""

    def __init__(
        self, scaled: ScaledGraph, form: str, degree: int, floors: Floors, extra: int = 0, layout: Layout | None = None
    ) -> None:
        self.scaled = scaled
        self.form = form
        self.degree = degree
        self.floors = floors
        self.layout = layout or Layout()
        self.forms = [FORMS[form](scaled, index, degree, extra, self.layout) for index in range(len(scaled.pieces))]
        self.cliques = {edge.name: edge_cliques(edge, self.layout, degree) for edge in scaled.edges}

    @property
    def can_gain_in_inputs(self) -> bool:
        """Whether a higher degree in the inputs, or finer envelopes of them, could prove more."""
        frame, inputs = self.forms[0].frame, self.scaled.statement.inputs
        enveloped = any(frame.chart.lifting.meanings[i].free_symbols <= set(inputs) for i in frame.remainders)
        return enveloped or any(part.can_gain for part in self.forms[0].parts)

    @cached_property
    def modules(self) -> list[tuple[Module, int]]:
        """Each constraint's module, and about how many unknowns it holds."""
        constraints = [pair for form in self.forms for pair in form.modules()]
        each = self.forms[0].steering(-1).dimension
        for edge in (edge for edge in self.scaled.edges if edge.way.kind != "start"):
            columns = each if edge.way.target is None else 2 * each
            constraints += edge_modules(edge, self.cliques[edge.name], self.layout, columns)
        return constraints

    @cached_property
    def size(self) -> Size:
        constraints = self.modules
        widest = max(columns for _, columns in constraints)
        across = len(self.forms[0].arrangement.groups)
        # The unknowns form a grid of pieces by groups, which is a chain of slices along its longer side.
        slices = sorted((len(self.forms), across))
        return Size.of(constraints, slices[1], widest * (slices[0] + 1) // 2)


class Relaxation:
    """With ``costs`` off, the program seeks a proof of infeasibility: a positive bound on a cost of zero.

    A ``goal`` is a bound that is enough. It keeps a program finite whose cost may have no trajectory to bound.
    A graph with crossings must reach the goal, and lets their claims fail by as little as it can in sum.
    ``seeds`` join the start in the objective. ``rest`` is where a regulator settles: v is at most zero there anyway,
    but saying so spares the solver a measure that stays there for as long as the discount allows.
    A node of a network is ``part_of`` a program with that unit of cost, and leaves the objective to it.
    """

    def __init__(
        self,
        plan: Plan,
        costs: bool = True,
        goal: float | None = None,
        *,
        program: SOSProgram | None = None,
        seeds: Sequence[Seed] = (),
        start_weight: float = 1.0,
        rest: np.ndarray | None = None,
        part_of: float | None = None,
    ) -> None:
        self.plan, self.scaled, self.costs = plan, plan.scaled, costs
        self.cost_scale = part_of or (self.scaled.cost_scale if costs else 1.0)
        self.program, self.size = program or SOSProgram(), self.scaled.pieces[0].frame.size
        first = len(self.program.constraints)
        self.claims: dict[str, Claim] = {}
        self.v: dict[int, Polynomial] = {}
        self.running: list[Running] = []
        self.starts: list[Polynomial] = []
        #: By how much each crossing's claim may fail.
        self.shortfalls: dict[str, Polynomial] = {}
        self._weight, self._numbers = costs / self.cost_scale, Module(self.size, (), [], [])
        self.multipliers, levels = self._integral_multipliers()
        bound = levels
        for index in range(len(plan.forms)):
            self._add_cell(index)
        for edge in self.scaled.edges:
            if edge.way.kind == "start":
                bound += self._add_start(edge)
            elif edge.way.kind != "ending":
                self._add_edge(edge, self.v[edge.way.source])
        self.bound = bound
        if part_of:
            return
        if goal is not None and self.shortfalls:
            self._at_least_zero("goal", bound - self._number(goal / self.cost_scale))
            bound = Polynomial.sum(self.shortfalls.values()) * (-1 / len(self.shortfalls))
        elif goal is not None:
            self._at_least_zero("cap", self._number(goal / self.cost_scale) - bound)
        if rest is not None:
            self._at_least_zero("rest", -value_at(self.v[0], rest))
        objective = Polynomial.sum([bound * start_weight, *((self.floor_at(s) + levels) * s.weight for s in seeds)])
        self.objective = self.program.maximise(objective * (1 / (start_weight + sum(s.weight for s in seeds))), first)

    def floor_at(self, seed: Seed) -> Polynomial:
        frame = self.scaled.pieces[seed.piece].frame
        return mean_floor(self.program, frame, self.v[seed.piece], seed, self.plan.degree, self.cost_scale)

    def value(self, z: np.ndarray) -> float:
        """Of this relaxation's part of the objective, in the user's unit."""
        return self.objective.value(z) * self.cost_scale

    def moment_value(self, moments: Sequence[np.ndarray]) -> float:
        return self.objective.moment_value(moments) * self.cost_scale

    def _number(self, value: float) -> Polynomial:
        return Polynomial.constant(self.size, value)

    def _unknown_number(self) -> Polynomial:
        return self.program.unknown(Polynomial.generic(self._numbers.space))

    def _at_least_zero(self, name: str, number: Polynomial) -> None:
        self.program.require(name, number, self._numbers)

    @cached_property
    def multiplier_ranges(self) -> list[tuple[float, float]]:
        """After an exit an integrand may do anything within its range, so an infinite end must not be rewarded."""
        leaves = any(edge.way.kind == "exit" for edge in self.scaled.edges)
        if leaves and not self.scaled.statement.horizon.is_finite:  # and it may do so for any length of time
            return [(0.0, math.inf if upper <= 0 else 0.0) for _, upper in self.plan.floors.integrands]
        return [
            (
                -math.inf if condition.equality and not (leaves and lower == -math.inf) else 0.0,
                0.0 if leaves and upper == math.inf else math.inf,
            )
            for condition, (lower, upper) in zip(self.scaled.statement.integral, self.plan.floors.integrands)
        ]

    def _integral_multipliers(self) -> tuple[list[Polynomial], Polynomial]:
        multipliers, bound = [], self._number(0.0)
        integrals = zip(self.scaled.statement.integral, self.scaled.integral_scales, self.multiplier_ranges)
        for condition, scale, (lower, upper) in integrals:
            multiplier = self._unknown_number() if lower < upper else self._number(0.0)
            if (lower == 0) != (upper == 0):
                self._at_least_zero("multiplier", multiplier if lower == 0 else -multiplier)
            multipliers.append(multiplier * (1 / scale))
            bound += multipliers[-1] * float(condition.level)
        return multipliers, bound

    def _add_cell(self, i: int) -> None:
        piece, ending = self.scaled.pieces[i], self.scaled.endings[i]
        h = Polynomial.sum([piece.cost * self._weight, *(-g * m for g, m in zip(piece.integrands, self.multipliers))])
        running = self.plan.forms[i].require(self.program, h, lambda v: self._add_edge(ending, v) if ending else None)
        self.running.append(running)
        self.v[i] = running.v
        self.claims[f"running {i}"] = Claim(piece.frame, running.shares, piece.duration)

    def _add_edge(self, edge: Edge, before: Polynomial) -> None:
        """``v before <= cost + v after``. A start's floor is given in the edge's own frame, a v in its cell's."""
        way, frame, pieces = edge.way, edge.frame, self.scaled.pieces
        rise = -before if way.kind == "start" else -pieces[way.source].frame.seen_from(before, frame)
        if way.target is not None:
            rise += pieces[way.target].frame.seen_from(self.v[way.target], frame)
        cost = self._rest(frame) if way.kind == "exit" else edge.cost * self._weight
        claim = cost + edge.denominator * rise
        if way.kind == "crossing":
            shortfall = self.shortfalls[edge.name] = self._unknown_number()
            self._at_least_zero("shortfall", shortfall)
            claim += shortfall
        self.claims[edge.name] = edge_claim(self.program, edge, self.plan.cliques[edge.name], self.plan.layout, claim)

    def _rest(self, frame: FloatChart) -> Polynomial:
        """The floor on the cost after an exit, as the checker will work it out."""
        statement, floors = self.scaled.statement, self.plan.floors
        if not (statement.integral and statement.horizon.is_finite):
            rest = rest_floor(statement, floors if self.costs else Floors(0.0, 0.0, ()))
            assert rest is not None
            return frame.polynomial(frame.chart.ratios([rest]).numerators[0].middle) * (1 / self.cost_scale)
        left = frame.chart.ratios([1 - statement.symbols[0] / statement.horizon]).numerators[0]
        terminal = self._number(floors.terminal * self._weight if self.costs else 0.0)
        return terminal + frame.polynomial(left.middle) * self._least_rate

    @cached_property
    def _least_rate(self) -> Polynomial:
        """A number below the running cost less the multipliers' terms, times the horizon."""
        statement, floors = self.scaled.statement, self.plan.floors
        horizon = float(statement.horizon)
        rate = self._number(floors.running * self._weight * horizon if self.costs else 0.0)
        for multiplier, ends in zip(self.multipliers, floors.integrands):
            if multiplier.columns.any():
                credit = self._unknown_number()
                for end in filter(math.isfinite, ends):
                    self._at_least_zero("credit", credit - multiplier * (end * horizon))
                rate -= credit
        if not statement.free_time:
            return rate
        least = self._unknown_number()  # the rest may also take no time at all
        self._at_least_zero("rate", rate - least)
        self._at_least_zero("rate", -least)
        return least

    def _add_start(self, edge: Edge) -> Polynomial:
        """The weighted mean of a floor under v(0, x) that depends only on the random states."""
        start, frame = self.scaled.statement.starts[edge.way.source], edge.frame
        floor = self.scaled.pieces[0].frame.seen_from(self.v[0], frame)
        random = [i for i in random_variables(frame.chart, start) if i in frame.states]
        if len(random) < len(frame.coordinates):
            caps = self.plan.cliques[edge.name].modules[-1].caps
            floor = self.program.unknown(Polynomial.generic(basis.up_to(frame.size, random, self.plan.degree, caps)))
            self._add_edge(edge, floor)
        self.starts.append(floor)
        terms = floor.to_monomials()
        memo: dict[object, arb] = {}
        rows, row_of = np.unique(terms.exponents, axis=0, return_inverse=True)
        means = np.array([float(expectation(frame.chart, start, row, memo)) for row in rows.tolist()])
        return Polynomial(
            0 * terms.exponents, terms.columns, terms.values * means[row_of.ravel()] * float(start.weight)
        )
