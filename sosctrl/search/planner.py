"""Relaxations of one scope in one style, at any degree and with any cuts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sosctrl.concurrency import cached_property
from sosctrl.model.cover import holds_the_starts
from sosctrl.model.expansion import Singular
from sosctrl.model.graph import Patch
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import enclose, is_empty, meet
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.build import Plan
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.modes import NetworkPlan
from sosctrl.relaxation.scaled import ScaledGraph
from sosctrl.search.scope import Scope
from sosctrl.search.variables import Style
from sosctrl.solvers.choice import flops

_CALL_FLOPS = 5e6  # what handling one constraint costs in an iteration, besides its arithmetic
_AROUND_FLOPS = 1.5e7  # and to build, check and read it, spread over the iterations
_EIGEN_FLOPS = 1.2e4  # for each entry of a block: small eigenproblems run far below the rate of products
_KEPT = 4
_FEW_CORNERS, _CLEAR = 24, 0.4


@dataclass(frozen=True, eq=False)
class Planner:
    """Makes the plans of a scope, and keeps the last few graphs."""

    scope: Scope
    style: Style
    endings: bool = True  # a fence has none

    def __reduce__(self) -> tuple[Any, ...]:
        return Planner, (self.scope, self.style, self.endings)

    def scaled(self, cuts: Sequence[float], degree: int, extra: int = 0) -> ScaledGraph:
        """The last few are kept, since the moves that are weighed against each other share their cuts."""
        if (key := (tuple(cuts), degree, extra)) not in self._recent:
            atlas = self.scope.proposal(cuts, self.style, self.endings).atlas(degree, extra)
            self._recent[key] = ScaledGraph(atlas, self.scope.statement.regulator)
            if len(self._recent) > _KEPT:
                del self._recent[next(iter(self._recent))]
        return self._recent[key]

    @cached_property
    def _recent(self) -> dict[tuple[tuple[float, ...], int, int], ScaledGraph]:
        return {}

    @cached_property
    def whole(self) -> ScaledGraph:
        """On one cell, with envelopes of the lowest order."""
        return self.scaled([], 2)

    @property
    def _patches(self) -> list[Patch]:
        graph = self.whole.atlas.graph
        return [*graph.cells, *(patch for _, patch in graph.edges)]

    @cached_property
    def obstacle(self) -> str | None:
        """Why no program can be built: something has no finite range, or may be singular."""
        if not (self.scope.inner.horizon.is_finite or self.scope.inner.infinite):
            return "the final time has no cap"
        if not (self.scope.anywhere or holds_the_starts(self.scope.known, self.scope.inner)):
            return "a start that the optimiser chooses has no bounds"
        try:
            return None if self.whole else ""
        except Singular as error:
            return str(error)

    @property
    def horizon(self) -> float:
        return float(self.scope.inner.horizon)

    @cached_property
    def cost_size(self) -> float:
        """With the terminal cost over the stated target, since a cut-off narrows it to where that is small."""
        stated, box = self.scope.statement, self.whole.atlas.running[0].box
        ends = (box[0], *map(meet, box[1:], stated.target_box), *stated.input_box)
        size = 0.0 if is_empty(ends) else max(map(abs, extent(stated.terminal_cost, stated.symbols, ends))) / 4
        return max(self.whole.cost_scale, size if size < math.inf else 0.0)

    def even_cuts(self, pieces: int) -> tuple[float, ...]:
        return () if self.scope.inner.infinite else self.snapped([self.horizon * k / pieces for k in range(1, pieces)])

    def snapped(self, cuts: Sequence[float]) -> tuple[float, ...]:
        marks = [enclose(first)[0] for (first, _), _ in self.scope.inner.waypoints]
        return snapped(self.scope.inner, self.horizon, cuts, marks)

    def plan(
        self, degree: int, cuts: Sequence[float], form: str = "compact", extra: int = 0, layout: Layout | None = None
    ) -> Plan:
        """The compact form stands in where the paper's does not apply."""
        cuts = self.snapped(cuts)
        enveloped = any(scale and scale.less for patch in self._patches for scale in patch.scales)
        for lowered in range(degree, 0, -2):  # denominators may leave envelopes less room than was thought
            scaled = self.scaled(cuts, lowered, extra) if enveloped else self.scaled(cuts, 2) if cuts else self.whole
            form = "compact" if scaled.obstacle_to_paper_form else form
            if scaled.least_degree(form) <= degree:
                break
        return Plan(scaled, form, max(degree, scaled.least_degree(form)), self.scope.floors, extra, layout)


def snapped(statement: Statement, end: float, cuts: Sequence[float], marks: Sequence[float]) -> tuple[float, ...]:
    """With a cut at each mark, and at each corner of the tables if they have few. No other lies close to one."""
    corners = {float(time) for table in statement.tables for time, _ in table.corners() if 0 < time < 0.999 * end}
    for time in sorted(corners) if len(corners) <= _FEW_CORNERS else ():
        marks = [*marks, *[time] * all(abs(time - mark) > 1e-6 * end for mark in marks)]
    edges = [0.0, *cuts, end]
    rooms = (_CLEAR * min(cut - before, after - cut) for before, cut, after in zip(edges, cuts, edges[2:]))
    kept = [cut for cut, room in zip(cuts, rooms) if all(abs(cut - mark) > room for mark in marks)]
    return tuple(sorted([*kept, *(mark for mark in marks if mark < end * (1 - 1e-9))]))


def work(plan: Plan | NetworkPlan) -> float:
    """About the time of an iteration, in floating-point operations."""
    return flops(plan.size) + _CALL_FLOPS * len(plan.size.shapes)


def effort(plan: Plan | NetworkPlan) -> float:
    """The same with all that is done around the solver."""
    eigenvalues = _EIGEN_FLOPS * sum(side**2 for side in plan.size.sides)
    return work(plan) + eigenvalues + _AROUND_FLOPS * len(plan.size.shapes)
