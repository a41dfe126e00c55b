"""The normalised problem: every piece of data a polynomial on the unit box, with costs of order one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.model.atlas import Atlas
from sosctrl.model.chart import Chart
from sosctrl.model.generator import Generator
from sosctrl.model.graph import Passage, part_names
from sosctrl.model.narrowing import REGULATOR_DISCOUNT
from sosctrl.relaxation.cliques import merged
from sosctrl.relaxation.frame import FloatChart
from sosctrl.sos.module import Weight
from sosctrl.sos.polynomial import Polynomial

_SPECK = 5e-6  # of the least that the running cost can be


@dataclass(frozen=True)
class Piece:
    """A cell, or a part of one. The running inequality is multiplied by ``duration`` and by the common denominator."""

    name: str
    cell: int
    frame: FloatChart
    duration: float
    generator: Generator[Polynomial]
    denominator: Polynomial
    ceiling: float  # no trajectory costs more here
    #: Whether the denominator comes arbitrarily near to zero, so that the claim must hold with no loss.
    is_strict: bool

    def L(self, v: Polynomial) -> Polynomial:
        return self.generator.L(v, {i: v.derivative(i) for i in sorted(v.variables)})

    @property
    def data(self) -> list[Polynomial]:
        return [*self.generator.velocities, self.generator.decay, self.generator.cost, *self.generator.integrands]


@dataclass(frozen=True, eq=False)
class Edge:
    """An edge or a part of one, with its cost as a ratio. An exit's depends on the multipliers, and is zero here."""

    name: str
    way: Passage
    frame: FloatChart
    cost: Polynomial
    denominator: Polynomial
    ceiling: float


def _without_specks(cost: Polynomial) -> Polynomial:
    """A term that only steadies a local solver, as in 1 + 1e-8 u^2, is left to the residual and raises no degree."""
    constant = ~cost.exponents.any(axis=1)
    least = 2 * cost.values[constant].sum() - cost.norm()
    return cost.where(constant | (np.abs(cost.values) > _SPECK * least) | (cost.exponents.sum(axis=1) < 2))


def _fact_of(weight: Weight) -> int:
    """The number of the fact that an inequality of a frame comes from."""
    return int(weight.label[0].removeprefix("g"))


def power_of_four(size: float) -> float:
    """A scale by which a Gram factor is scaled back without rounding."""
    return 4.0 ** math.floor(math.log(size, 4)) if size else 1.0


class ScaledGraph:
    """An atlas's cells and edges with their data as polynomials in floating point."""

    def __init__(self, atlas: Atlas, regulator: bool = False) -> None:
        self.atlas, self.statement, self.regulator = atlas, atlas.statement, regulator
        self.pieces = [
            self._piece(name, i, part)
            for i, chart in enumerate(atlas.running)
            for name, part in zip(part_names(f"running {i}", chart.patch), chart.parts)
        ]
        self.edges = [
            self._edge(name, way, part)
            for whole, (way, chart) in zip(atlas.graph.edge_names, atlas.edges)
            for name, part in zip(part_names(whole, chart.patch), chart.parts)
        ]
        endings = {edge.way.source: edge for edge in self.edges if edge.way.kind == "ending"}
        self.endings = [endings.get(piece.cell) for piece in self.pieces]
        self.ceiling = self._over_time(lambda piece: piece.ceiling) + max((e.ceiling for e in self.edges), default=0)
        self.is_in_parts = len(self.pieces) + len(self.edges) > len(atlas.running) + len(atlas.edges)

    def _over_time(self, size: Callable[[Piece], Any]) -> Any:
        """The sum over the cells of the largest of their parts."""
        cells = groupby(self.pieces, lambda piece: piece.cell)
        return sum(np.max(list(map(size, parts)), axis=0) for _, parts in cells)

    def _piece(self, name: str, cell: int, chart: Chart) -> Piece:
        frame, motion, discount = FloatChart(chart), chart.motion(), float(self.statement.discount)
        duration = chart.box[0][1] - chart.box[0][0]
        if self.statement.infinite:  # a regulator's cost is over long before its discount tells
            duration = (REGULATOR_DISCOUNT / 8 if self.regulator else 1) / discount
        exact, count = motion.generator, len(motion.generator.velocities)
        data = [exact.cost, exact.decay, *exact.velocities, *exact.integrands]
        cost, decay, *rest = (frame.polynomial(part.middle) * duration for part in data)
        denominator = frame.polynomial(motion.denominator.middle)
        is_strict = not motion.floor
        ceiling = math.inf if chart.unconfined or self.regulator or is_strict else cost.norm() / float(motion.floor)
        cost = _without_specks(cost) if not (chart.unconfined or denominator.degree()) else cost
        return Piece(
            name,
            cell,
            frame,
            duration,
            Generator(rest[:count], decay, cost, rest[count:], Polynomial.sum),
            denominator,
            ceiling,
            is_strict,
        )

    def _edge(self, name: str, way: Passage, chart: Chart) -> Edge:
        ratio = chart.ratios([self.statement.terminal_cost if way.kind == "ending" else sp.S.Zero])
        frame = FloatChart(chart)
        cost, denominator = (frame.polynomial(part.middle) for part in (ratio.numerators[0], ratio.denominator))
        return Edge(
            name, way, frame, cost, denominator, math.inf if chart.unconfined else cost.norm() / float(ratio.floor)
        )

    @cached_property
    def cost_size(self) -> float:
        at_edges = max((edge.cost.norm() for edge in self.edges), default=0)
        return self._over_time(lambda piece: piece.generator.cost.norm()) + at_edges

    @property
    def integral_sizes(self) -> np.ndarray:
        return np.atleast_1d(self._over_time(lambda piece: [g.norm() for g in piece.generator.integrands]))

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        """The variables that are among the inputs of some piece."""
        return tuple(sorted({i for piece in self.pieces for i in piece.frame.inputs}))

    @cached_property
    def input_groups(self) -> list[tuple[int, ...]]:
        """The inputs, split as finely as no product and no constraint joins two groups.

        A constraint on the states alone must hold in some group with a real input, so its signs join the first.
        """
        groups, lifting = [{i} for i in self.inputs], self.atlas.lifting
        real = {i for i in self.inputs if lifting.meanings[i].has(*self.statement.inputs)}
        for piece in self.pieces:
            links = [support for p in piece.data for support in p.supports] + [
                g.variables for g in piece.frame.constraints
            ]
            facts, first = piece.frame.chart.patch.facts, set(sorted(real)[:1])
            stated = (w.polynomial for w in piece.frame.inequalities if facts[_fact_of(w)].source == "path")
            links += [g.variables | first for g in stated if g.variables.isdisjoint(real)]
            groups = merged(groups, links)
        return sorted(tuple(sorted(group)) for group in groups)

    def input_degree(self, inputs: tuple[int, ...]) -> int:
        return max(p.degree(inputs) for piece in self.pieces for p in piece.data + piece.frame.constraints)

    def constrained(self, inputs: tuple[int, ...]) -> bool:
        """Whether anything but their bounds restricts these inputs."""
        for frame in (piece.frame for piece in self.pieces):
            facts = frame.chart.patch.facts
            stated = [w.polynomial for w in frame.inequalities if facts[_fact_of(w)].source not in ("lower", "upper")]
            if any(g.degree(inputs) for g in (*stated, *(equality for _, equality in frame.equalities))):
                return True
        return False

    @cached_property
    def obstacle_to_paper_form(self) -> str | None:
        frames = [piece.frame for piece in self.pieces]
        obstacles = {
            "a range in parts": self.is_in_parts,
            "an infinite horizon": self.statement.infinite,
            "a denominator": any(piece.denominator.degree() for piece in self.pieces),
            "an input without bounds": any(frame.chart.unconfined for frame in frames),
            "abs, min, max or the envelope of a function": any(f.signs or f.chart.remainders for f in frames),
            "a constraint on the inputs": self.constrained(self.inputs),
            "dynamics that are not affine in the inputs": any(
                velocity.degree(self.inputs) > 1 for piece in self.pieces for velocity in piece.generator.velocities
            ),
        }
        return next((name for name, present in obstacles.items() if present), None)

    def least_degree(self, form: str) -> int:
        """The least at which all data fit, and v can be linear."""
        degrees = [2]
        for edge in self.edges:
            degrees += [p.degree(edge.frame.states) for p in (edge.cost, *edge.frame.constraints)]
            degrees.append(edge.denominator.degree(edge.frame.states) + 1)
        for piece in self.pieces:
            counted = None if form == "paper" else piece.frame.states
            degrees += [p.degree(counted) for p in piece.data + piece.frame.constraints]
            degrees.append(piece.generator.decay.degree(counted) + 1)
        return max(degrees) + max(degrees) % 2
