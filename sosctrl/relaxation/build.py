"""The whole SOS program: one v and one running claim for each cell, and one claim for each edge and each link."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from flint import arb

from sosctrl.concurrency import cached_property
from sosctrl.model.expectation import expectation, random_variables
from sosctrl.model.graph import Passage
from sosctrl.model.narrowing import Floors, rest_floor
from sosctrl.problem.hybrid import Link
from sosctrl.relaxation.cases import Share, without_remainders
from sosctrl.relaxation.forms import MARGIN, CompactForm, Form, Running, common_summands
from sosctrl.relaxation.frame import FloatChart
from sosctrl.relaxation.plan import Plan, ScaledLink
from sosctrl.relaxation.scaled import Edge, ScaledGraph
from sosctrl.relaxation.seeds import Seed, mean_floor, value_at
from sosctrl.relaxation.values import CellUnknown
from sosctrl.sos import basis
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import Objective, SOSProgram

# Of the cost's size: by how much a claim on a cycle must hold, where no cap says how often its residual is paid.
_CYCLE_MARGIN = 3e-6


@dataclass(frozen=True)
class Claim:
    """One inequality of the certificate, ``scale`` times which the program requires."""

    frame: FloatChart
    shares: list[Share]
    scale: float = 1.0
    groups: list[list[Share]] = field(default_factory=list)  # of an edge: each one's multipliers add up to its measure

    def mass(self, moments: Sequence[np.ndarray]) -> float:
        return float(sum(moments[share.constraint][0] for share in self.groups[-1]))


@dataclass(frozen=True, eq=False)
class NodeProgram:
    """What the program holds for one node."""

    program: SOSProgram
    scaled: ScaledGraph
    forms: list[Form]
    #: For each cell, or each of its parts.
    running: list[Running] = field(default_factory=list)
    #: For each cell.
    values: list[CellUnknown] = field(default_factory=list)
    #: A floor under v for each start.
    starts: list[Polynomial] = field(default_factory=list)
    claims: dict[str, Claim] = field(default_factory=dict)

    @property
    def v(self) -> list[Polynomial]:
        """On each cell, or on each of its slabs."""
        return [polynomial for value in self.values for polynomial in value.polynomials]


class Relaxation:
    """A plan's unknowns and constraints, which :meth:`of` adds to a program. Its numbers are polynomials in one z."""

    objective: Objective

    def __init__(self, plan: Plan, costs: bool, program: SOSProgram) -> None:
        self.plan, self.costs, self.program = plan, costs, program
        self.statement = plan.scaled.first.statement
        self.cost_scale = plan.scaled.cost_scale if costs else 1.0
        self.nodes = {node: NodeProgram(program, graph, plan.forms[node]) for node, graph in plan.scaled.nodes.items()}
        self.links: dict[Link, dict[str, Claim]] = {}
        #: Of each integral constraint, and of the cap on transitions.
        self.multipliers: list[Polynomial] = []
        self.toll = _number(0.0)
        self._weight, self._numbers = costs / self.cost_scale, Module(1, (), [], [])

    @classmethod
    def of(
        cls,
        plan: Plan,
        costs: bool = True,
        goal: float | None = None,
        *,
        program: SOSProgram | None = None,
        seeds: Sequence[Seed] = (),
        start_weight: float = 1.0,
        rest: np.ndarray | None = None,
    ) -> "Relaxation":
        """With ``costs`` off, the program seeks a proof of infeasibility: a positive bound on a cost of zero.

        A ``goal`` is a bound that is enough. It keeps a program finite whose cost may have no trajectory to bound.
        ``seeds`` join the start in the objective. ``rest`` is where a regulator settles: v is at most zero there
        anyway, but saying so spares the solver a measure that stays there for as long as the discount allows.
        """
        self = cls(plan, costs, program or SOSProgram())
        first = len(self.program.constraints)
        paid = self._add_multipliers()
        bound = Polynomial.sum([paid, *map(self._add_node, self.nodes.values())])
        self.links = {link: self._add_link(link, scaled) for link, scaled in plan.scaled.links.items()}
        if goal is not None:
            self._at_least_zero("cap", _number(goal / self.cost_scale) - bound)
        if rest is not None:
            self._at_least_zero("rest", -_in(1, value_at(self.first.v[0], rest)))
        objective = Polynomial.sum([bound * start_weight, *((self._floor_at(s) + paid) * s.weight for s in seeds)])
        self.objective = self.program.maximise(objective * (1 / (start_weight + sum(s.weight for s in seeds))), first)
        return self

    @property
    def first(self) -> NodeProgram:
        return next(iter(self.nodes.values()))

    def value(self, z: np.ndarray) -> float:
        """Of this relaxation's part of the objective, in the user's unit."""
        return self.objective.value(z) * self.cost_scale

    def moment_value(self, moments: Sequence[np.ndarray]) -> float:
        return self.objective.moment_value(moments) * self.cost_scale

    def number_at(self, number: Polynomial, z: np.ndarray) -> float:
        """A multiplier or a toll, in the user's unit."""
        return float(number.at(z).values.sum()) * self.cost_scale

    def _floor_at(self, seed: Seed) -> Polynomial:
        node = self.nodes[seed.node]
        frame = node.scaled.pieces[seed.piece].frame
        return _in(1, mean_floor(self.program, frame, node.v[seed.piece], seed, self.plan.degree, self.cost_scale))

    def _unknown_number(self) -> Polynomial:
        return self.program.unknown(Polynomial.generic(self._numbers.space))

    def _at_least_zero(self, name: str, number: Polynomial) -> None:
        self.program.require(name, number, self._numbers)

    @cached_property
    def multiplier_ranges(self) -> list[tuple[float, float]]:
        """After an exit an integrand may do anything within its range, so an infinite end must not be rewarded."""
        leaves = any(edge.way.kind == "exit" for node in self.nodes.values() for edge in node.scaled.edges)
        if leaves and not self.statement.horizon.is_finite:  # and it may do so for any length of time
            return [(0.0, math.inf if upper <= 0 else 0.0) for _, upper in self.plan.floors.integrands]
        return [
            (
                -math.inf if condition.equality and not (leaves and lower == -math.inf) else 0.0,
                0.0 if leaves and upper == math.inf else math.inf,
            )
            for condition, (lower, upper) in zip(self.statement.integral, self.plan.floors.integrands)
        ]

    def _add_multipliers(self) -> Polynomial:
        """Returns what they add to the bound."""
        paid, sizes = _number(0.0), np.max([node.scaled.integral_sizes for node in self.nodes.values()], axis=0)
        for condition, size, (lower, upper) in zip(self.statement.integral, sizes, self.multiplier_ranges):
            multiplier = self._unknown_number() if lower < upper else _number(0.0)
            if (lower == 0) != (upper == 0):
                self._at_least_zero("multiplier", multiplier if lower == 0 else -multiplier)
            self.multipliers.append(multiplier * (1 / (size or 1.0)))
            paid += self.multipliers[-1] * float(condition.level)
        if self.plan.scaled.tolled:
            self.toll = self._unknown_number()
            self._at_least_zero("toll", self.toll)
            paid -= self.toll * float(self.plan.scaled.cap or 0)
        return paid

    def _add_node(self, node: NodeProgram) -> Polynomial:
        """Returns the mean floor of v at its starts."""
        for cell, forms in groupby(node.forms, lambda form: form.piece.cell):
            self._add_cell(node, cell, list(forms))
        for piece, running in zip(node.scaled.pieces, node.running):
            node.claims[piece.name] = Claim(piece.frame, running.shares, piece.duration)
        floor = _number(0.0)
        for way, edges in groupby(node.scaled.edges, lambda edge: edge.way):
            if way.kind == "start":
                floor += self._add_start(node, list(edges))
            elif way.kind != "ending":
                self._add_edges(node, edges, node.values[way.source])
        return floor

    def _add_cell(self, node: NodeProgram, cell: int, forms: Sequence[Form]) -> None:
        """Its v, its running claims and its ending."""
        endings = [edge for edge in node.scaled.edges if edge.way == Passage("ending", cell, None)]
        multipliers = [_in(forms[0].frame.size, multiplier) for multiplier in self.multipliers]

        def add_value(value: CellUnknown) -> None:
            node.values.append(value)
            self._add_edges(node, endings, value)

        if len(forms) == 1:
            h = forms[0].piece.generator.h(self._weight, multipliers)
            node.running.append(
                forms[0].require(self.program, h, lambda v: add_value(CellUnknown(forms[0].frame, [v])))
            )
            return
        value = CellUnknown.over_parts(self.program, node.scaled.atlas, cell, common_summands(forms))
        for form in forms:
            assert isinstance(form, CompactForm)
            node.running.append(
                form.require_of(self.program, form.piece.generator.h(self._weight, multipliers), value.on(form.frame))
            )
        add_value(value)

    def _add_edges(self, node: NodeProgram, edges: Iterable[Edge], before: CellUnknown) -> None:
        for edge in edges:
            self._add_edge(node, edge, before.on(edge.frame))

    def _add_edge(self, node: NodeProgram, edge: Edge, before: Polynomial) -> None:
        """``v before <= cost + v after``, in the edge's own frame."""
        way, frame = edge.way, edge.frame
        rise = -before if way.target is None else node.values[way.target].on(frame) - before
        cost = self._rest(frame) if way.kind == "exit" else edge.cost * self._weight
        claim = cost + edge.denominator * rise
        node.claims[edge.name] = self._require(edge, claim)

    def _add_link(self, link: Link, scaled: ScaledLink) -> dict[str, Claim]:
        """``v before <= cost + toll + v after``, in each cell."""
        claims, lifting = {}, scaled.graph.atlas.lifting
        for edge in scaled.graph.edges:
            terms = [_in(edge.frame.size, self.toll)] if link.jump.waypoint is None else []
            for name, renamed, sign in ((link.source, {}, -1.0), (link.target, scaled.instant.after, 1.0)):
                node, cell = self.nodes[name], self.plan.scaled.places[name].index(edge.way.source)
                places = node.scaled.atlas.lifting.coordinates_in(lifting, renamed)
                terms.append(node.values[cell].on(edge.frame, places) * sign)
            claim = edge.cost * self._weight + edge.denominator * Polynomial.sum(terms)
            if scaled.repeats and self.plan.scaled.cap is None:
                claim -= Polynomial.constant(edge.frame.size, _CYCLE_MARGIN)
            claims[edge.name] = self._require(edge, claim)
        return claims

    def _require(self, edge: Edge, claim: Polynomial) -> Claim:
        claim, shares = without_remainders(self.program, self.plan.layout.on(edge.frame), claim, self.plan.degree)
        name = "mu_T" if edge.way.kind == "ending" else edge.name
        groups = self.plan.cliques[edge].require(self.program, name, claim, MARGIN / self.plan.pieces)
        return Claim(edge.frame, shares + [share for group in groups for share in group], groups=groups)

    def _rest(self, frame: FloatChart) -> Polynomial:
        """The floor on the cost after an exit, as the checker will work it out."""
        statement, floors = self.statement, self.plan.floors
        if not (statement.integral and statement.horizon.is_finite):
            rest = rest_floor(statement, floors if self.costs else Floors(0.0, 0.0, ()))
            assert rest is not None
            return frame.polynomial(frame.chart.ratios([rest]).numerators[0].middle) * (1 / self.cost_scale)
        left = frame.chart.ratios([1 - statement.symbols[0] / statement.horizon]).numerators[0]
        terminal = Polynomial.constant(frame.size, floors.terminal * self._weight if self.costs else 0.0)
        return terminal + frame.polynomial(left.middle) * _in(frame.size, self._least_rate)

    @cached_property
    def _least_rate(self) -> Polynomial:
        """A number below the running cost less the multipliers' terms, times the horizon."""
        statement, floors = self.statement, self.plan.floors
        horizon = float(statement.horizon)
        rate = _number(floors.running * self._weight * horizon if self.costs else 0.0)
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

    def _add_start(self, node: NodeProgram, parts: Sequence[Edge]) -> Polynomial:
        """The weighted mean of a floor under v(0, x) in the random states alone. In parts it is constant."""
        edge = parts[0]
        start, frame = self.statement.starts[edge.way.source], edge.frame
        floor = node.values[0].on(frame)
        random = [i for i in random_variables(frame.chart, start) if i in frame.states and len(parts) == 1]
        if len(random) < len(frame.coordinates):
            caps = self.plan.cliques[edge].modules[-1].caps
            floor = self.program.unknown(Polynomial.generic(basis.up_to(frame.size, random, self.plan.degree, caps)))
            for part in parts:
                self._add_edge(node, part, floor)
        node.starts.append(floor)
        terms = floor.to_monomials()
        memo: dict[object, arb] = {}
        rows, row_of = np.unique(terms.exponents, axis=0, return_inverse=True)
        means = np.array([float(expectation(frame.chart, start, row, memo)) for row in rows.tolist()])
        return _in(
            1, Polynomial(terms.exponents, terms.columns, terms.values * means[row_of.ravel()] * float(start.weight))
        )


def _number(value: float) -> Polynomial:
    return Polynomial.constant(1, value)


def _in(size: int, number: Polynomial) -> Polynomial:
    """The sum of its terms' coefficients, as a constant polynomial in so many variables."""
    return Polynomial(np.zeros((len(number.values), size), dtype=np.int16), number.columns, number.values)
