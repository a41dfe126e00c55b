"""One SOS program for a whole network: the relaxation of each node, and a claim for each link in each cell."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sosctrl.certificate.parts import Passing
from sosctrl.concurrency import cached_property
from sosctrl.model.atlas import Atlas
from sosctrl.problem.network import Link, Node, Threshold
from sosctrl.relaxation.build import Claim, Plan, Relaxation, edge_claim, edge_cliques, edge_modules
from sosctrl.relaxation.certify import proof_of
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.scaled import Edge, ScaledGraph, power_of_four
from sosctrl.relaxation.seeds import Seed
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result
from sosctrl.sos.size import Size

# Of the cost's size: by how much a claim on a cycle must hold, where no cap says how often its residual is paid.
_MARGIN = 3e-6


@dataclass(frozen=True)
class StayPlan:
    """The plan of one node."""

    plan: Plan
    #: The place on the grid of its first cell.
    first: int


class PassingPlan:
    """The sets on which a link can be taken. Each is named by its place on the grid."""

    def __init__(
        self, link: Link, instant: Threshold, atlas: Atlas, repeats: bool, degree: int, layout: Layout
    ) -> None:
        self.link, self.instant, self.atlas, self.repeats = link, instant, atlas, repeats
        self.edges = ScaledGraph(atlas).edges
        self.cliques = {edge.name: edge_cliques(edge, layout, degree) for edge in self.edges}


@dataclass(frozen=True, eq=False)
class NetworkPlan:
    """The modules of a network's relaxation, and so its size, with nothing assembled."""

    stays: Mapping[Node, StayPlan]
    passings: Mapping[Link, PassingPlan]
    cuts: tuple[float, ...]
    cap: int | None
    #: Whether the cap can bind, so that a toll on transitions may prove more.
    tolled: bool

    @property
    def first(self) -> Plan:
        return next(iter(self.stays.values())).plan

    @property
    def degree(self) -> int:
        return self.first.degree

    @property
    def can_gain_in_inputs(self) -> bool:
        return any(stay.plan.can_gain_in_inputs for stay in self.stays.values())

    @cached_property
    def _edges(self) -> list[Edge]:
        return [edge for passing in self.passings.values() for edge in passing.edges]

    @cached_property
    def cost_scale(self) -> float:
        """The nodes share the time, so the dearest of them sets it."""
        sizes = [stay.plan.scaled.cost_size for stay in self.stays.values()]
        return power_of_four(max(sizes) + max((edge.cost.norm() for edge in self._edges), default=0))

    @cached_property
    def ceiling(self) -> float:
        """No trajectory costs more."""
        jumps = max((edge.ceiling for edge in self._edges), default=0.0)
        repeated = any(passing.repeats for passing in self.passings.values())
        count = (self.cap or math.inf) if repeated else len(self.passings)
        return sum(stay.plan.scaled.ceiling for stay in self.stays.values()) + (jumps and jumps * count)

    @cached_property
    def size(self) -> Size:
        """The unknowns of all nodes in one cell of the grid make one slice of a chain."""
        constraints = [pair for stay in self.stays.values() for pair in stay.plan.modules]
        widths = {node: stay.plan.forms[0].steering(-1).dimension for node, stay in self.stays.items()}
        for link, passing in self.passings.items():
            for edge in passing.edges:
                columns = widths[link.source] + widths[link.target]
                constraints += edge_modules(edge, passing.cliques[edge.name], self.first.layout, columns)
        return Size.of(constraints, len(self.cuts) + 1, sum(widths.values()))


class NetworkRelaxation:
    """``costs``, ``goal`` and the seeds are as for one mode."""

    def __init__(
        self,
        plan: NetworkPlan,
        costs: bool = True,
        goal: float | None = None,
        *,
        program: SOSProgram | None = None,
        seeds: Mapping[Node, Sequence[Seed]] | None = None,
        start_weight: float = 1.0,
    ) -> None:
        self.plan, self.costs, self.program = plan, costs, program or SOSProgram()
        self.cost_scale, first = plan.cost_scale if costs else 1.0, len(self.program.constraints)
        self.nodes = {
            node: Relaxation(stay.plan, costs, program=self.program, part_of=self.cost_scale)
            for node, stay in plan.stays.items()
        }
        numbers = Module(1, (), [], [])
        self._toll = Polynomial.constant(1, 0.0)
        if plan.tolled:
            self._toll = self.program.unknown(Polynomial.generic(numbers.space))
            self.program.require("toll", self._toll, numbers)
        self.claims = {link: self._add_link(passing) for link, passing in plan.passings.items()}
        paid = self._toll * float(plan.cap or 0)
        bound = _number(next(iter(self.nodes.values())).bound, 1) - paid
        if goal is not None:
            self.program.require("cap", Polynomial.constant(1, goal / self.cost_scale) - bound, numbers)
        sown = [(node, seed) for node, own in (seeds or {}).items() for seed in own]
        floors = [(_number(self.nodes[node].floor_at(seed), 1) - paid) * seed.weight for node, seed in sown]
        total = start_weight + sum(seed.weight for _, seed in sown)
        self.objective = self.program.maximise(Polynomial.sum([bound * start_weight, *floors]) * (1 / total), first)

    def value(self, z: np.ndarray) -> float:
        return self.objective.value(z) * self.cost_scale

    def moment_value(self, moments: Sequence[np.ndarray]) -> float:
        return self.objective.moment_value(moments) * self.cost_scale

    def toll(self, result: Result) -> float:
        return max(float(self._toll.at(result.z).values.sum()), 0.0) * self.cost_scale

    def _add_link(self, passing: PassingPlan) -> dict[str, Claim]:
        link, lifting, claims = passing.link, passing.atlas.lifting, {}
        sides = [(link.source, {}, -1.0), (link.target, passing.instant.after, 1.0)]
        for edge in passing.edges:
            size, terms = edge.frame.size, []
            for node, renamed, sign in sides:
                own, cell = self.nodes[node], edge.way.source - self.plan.stays[node].first
                places = own.scaled.atlas.lifting.coordinates_in(lifting, renamed)
                terms.append(own.scaled.pieces[cell].frame.carried(own.v[cell], edge.frame, places) * sign)
            terms += [_number(self._toll, size)] * (link.jump.waypoint is None)
            claim = edge.cost * (self.costs / self.cost_scale) + edge.denominator * Polynomial.sum(terms)
            if passing.repeats and self.plan.cap is None:
                claim -= Polynomial.constant(size, _MARGIN)
            claims[edge.name] = edge_claim(
                self.program, edge, passing.cliques[edge.name], self.plan.first.layout, claim
            )
        return claims

    def passing(self, link: Link, result: Result, kept: float) -> Passing | None:
        if link not in self.claims:
            return None
        unit = self.cost_scale * kept
        proofs = {name: proof_of(self.program, result, claim, unit) for name, claim in self.claims[link].items()}
        return Passing(self.plan.passings[link].atlas.graph, proofs)


def _number(value: Polynomial, size: int) -> Polynomial:
    """The same number, as a polynomial in so many variables."""
    return Polynomial(np.zeros((len(value.values), size), dtype=np.int16), value.columns, value.values)
