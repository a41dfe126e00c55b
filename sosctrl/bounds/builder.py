"""Relaxations of one domain in one style, at any degree and with any cuts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sosctrl.bounds.atlases import AtlasBuilder, link_atlas
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.partition import WHOLE_BOXES, Partition
from sosctrl.bounds.tubes import cells_of
from sosctrl.bounds.variables import Style
from sosctrl.concurrency import cached_property
from sosctrl.control.trajectory import Trajectory
from sosctrl.model.atlas import Cell
from sosctrl.model.cover import holds_the_starts, passages
from sosctrl.model.expansion import Singular
from sosctrl.model.flowpipe import by_cell, grid_of
from sosctrl.model.graph import Passage
from sosctrl.model.lifting import Lifting
from sosctrl.problem.extremes import extent
from sosctrl.problem.hybrid import Node, looping, threshold
from sosctrl.problem.intervals import Interval, enclose, is_empty, meet
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.plan import Plan, ScaledLink, ScaledSystem
from sosctrl.relaxation.scaled import ScaledGraph
from sosctrl.solvers.choice import flops

_CALL_FLOPS = 5e6  # what handling one constraint costs in an iteration, besides its arithmetic
_AROUND_FLOPS = 1.5e7  # and to build, check and read it, spread over the iterations
_EIGEN_FLOPS = 1.2e4  # for each entry of a block: small eigenproblems run far below the rate of products
_KEPT = 4
_FEW_CORNERS, _CLEAR = 24, 0.4


@dataclass(frozen=True, eq=False)
class Builder:
    """Makes the plans of a domain, and keeps the last few graphs."""

    domain: Domain
    style: Style
    endings: bool = True  # a barrier has none

    def __reduce__(self) -> tuple[Any, ...]:
        return Builder, (self.domain, self.style, self.endings)

    def scaled(
        self, cuts: Sequence[float], degree: int, extra: int = 0, partition: Partition = WHOLE_BOXES
    ) -> ScaledSystem:
        """The last few are kept, since the moves that are weighed against each other share their cuts."""
        if (key := (tuple(cuts), degree, extra, partition)) not in self._recent:
            self._recent[key] = self._scaled(*key)
            if len(self._recent) > _KEPT:
                del self._recent[next(iter(self._recent))]
        return self._recent[key]

    @cached_property
    def _recent(self) -> dict[tuple[tuple[float, ...], int, int, Partition], ScaledSystem]:
        return {}

    def _scaled(self, cuts: tuple[float, ...], degree: int, extra: int, partition: Partition) -> ScaledSystem:
        domain, grid, nodes, places = self.domain, grid_of(self.domain.inner.first, cuts), {}, {}
        for node, flowpipe in domain.reachability.nodes.items():
            cells, inner = self.cells(node, grid), flowpipe.inner
            endings = self.endings and domain.known.may_end(node)
            edges = passages(flowpipe.outer_on(grid), inner, flowpipe.boxes, cells, endings)
            units = {u: unit for u, unit in domain.units.items() if u in inner.symbols}
            tails = domain.tails if domain.tails and domain.tails.symbol in inner.inputs else None
            maker = AtlasBuilder(inner, cells, list(edges), units, self.style, tails, domain.left_out)
            atlas = maker.atlas(degree, extra, partition)
            nodes[node] = ScaledGraph(atlas, domain.statement.regulator)
            places[node] = list(flowpipe.cells(grid))
        links, every_link = {}, domain.reachability.unfolding.unfolded[1]
        for link, landings in domain.reachability.landings.items():
            source, target = domain.known[link.source.mode], domain.known[link.target.mode]
            instant, boxes = threshold(link.jump, source, target), by_cell(link.jump, target, landings, grid)
            before, after = nodes[link.source].atlas.lifting, nodes[link.target].atlas.lifting
            given = [*before.meanings[: before.coordinates], *after.renamed(instant.after)[: after.coordinates]]
            sets = [(Passage("ending", k, None), box) for k, box in boxes.items()]
            graph = ScaledGraph(link_atlas(instant.statement, sets, given, self.style, degree, partition))
            links[link] = ScaledLink(instant, graph, looping(every_link)[every_link.index(link)])
        cap, transitions = domain.known.cap, [arrival for link, arrival in links.items() if link.jump.waypoint is None]
        binds = cap is not None and (any(transition.repeats for transition in transitions) or len(transitions) > cap)
        return ScaledSystem(nodes, places, links, cuts, cap, binds and not domain.counted)

    def cells(self, node: Node, grid: Sequence[Interval]) -> list[Cell]:
        return cells_of(self.domain.reachability.nodes[node], grid, self.domain.tight or not self.domain.hybrid.plain)

    @cached_property
    def whole(self) -> ScaledSystem:
        """On one cell, with envelopes of the lowest order."""
        return self.scaled([], 2)

    @property
    def liftings(self) -> list[Lifting]:
        return [graph.atlas.lifting for graph in self.whole.nodes.values()]

    @cached_property
    def _has_envelopes(self) -> bool:
        graphs = [graph.atlas.graph for graph in self.whole.graphs]
        patches = [patch for graph in graphs for patch in (*graph.cells, *(patch for _, patch in graph.edges))]
        return any(scale and scale.less for patch in patches for scale in patch.scales)

    @cached_property
    def obstacle(self) -> str | None:
        """Why no program can be built: something has no finite range, or may be singular."""
        known, inner = self.domain.known.first, self.domain.inner.first
        if not (inner.horizon.is_finite or inner.infinite):
            return "the final time has no cap"
        if not (self.domain.anywhere or holds_the_starts(known, inner)):
            return "a start that the optimiser chooses has no bounds"
        try:
            if any(self.domain.reachability.overflows()):
                return "a reset leads out of every box that was tried"
            return None if self.whole else ""
        except Singular as error:
            return str(error)

    @property
    def horizon(self) -> float:
        return self.domain.horizon

    @cached_property
    def cost_size(self) -> float:
        """With the terminal cost over the stated target, since a cut-off narrows it to where that is small."""
        sizes = [self.whole.cost_scale]
        for node, graph in self.whole.nodes.items():
            stated, box = self.domain.hybrid[node.mode], graph.atlas.running[0].box
            if not is_empty(ends := (box[0], *map(meet, box[1:], stated.target_box), *stated.input_box)):
                sizes.append(max(map(abs, extent(stated.terminal_cost, stated.symbols, ends))) / 4)
        return max(filter(math.isfinite, sizes))

    def even_cuts(self, pieces: int, path: Trajectory | None = None) -> tuple[float, ...]:
        """For equal pieces, but with the cuts moved to a path's jumps where those are few."""
        end = self.horizon
        if self.domain.statement.infinite:
            return ()
        cuts: Sequence[float] = [end * k / pieces for k in range(1, pieces)]
        jumps = sorted({float(path.time[sample]) for sample, _ in path.jumps}) if path and path.cost is not None else []
        marks = [t for t, before in zip(jumps, [0, *jumps]) if before + 0.02 * end < t < 0.98 * end]
        if 0 < len(marks) < pieces:
            cuts = snapped(self.domain.statement, end, cuts, marks)
        return self.snapped(cuts)

    def snapped(self, cuts: Sequence[float]) -> tuple[float, ...]:
        """With a cut at each waypoint, or at each end of its span."""
        inner = self.domain.inner
        marks = {enclose(first)[0] for (first, _), _ in inner.first.waypoints}
        marks |= {enclose(time)[1] for times in inner.waypoints for time in times} - {0}
        return snapped(inner.first, self.horizon, cuts, sorted(marks))

    def plan(
        self,
        degree: int,
        cuts: Sequence[float],
        form: str = "compact",
        extra: int = 0,
        layout: Layout | None = None,
        partition: Partition = WHOLE_BOXES,
    ) -> Plan:
        """The compact form stands in where the paper's does not apply."""
        cuts = self.snapped(cuts)
        for lowered in range(degree, 0, -2):  # denominators may leave envelopes less room than was thought
            if self._has_envelopes:
                scaled = self.scaled(cuts, lowered, extra, partition)
            else:
                scaled = self.scaled(cuts, 2, 0, partition) if cuts or partition else self.whole
            form = "compact" if scaled.obstacle_to_paper_form else form
            if scaled.least_degree(form) <= degree:
                break
        return Plan(scaled, form, max(degree, scaled.least_degree(form)), self.domain.floors, extra, layout or Layout())


def snapped(statement: Statement, end: float, cuts: Sequence[float], marks: Sequence[float]) -> tuple[float, ...]:
    """With a cut at each mark, and at each corner of the tables if they have few. No other lies close to one."""
    corners = {float(time) for table in statement.tables for time, _ in table.corners() if 0 < time < 0.999 * end}
    for time in sorted(corners) if len(corners) <= _FEW_CORNERS else ():
        marks = [*marks, *[time] * all(abs(time - mark) > 1e-6 * end for mark in marks)]
    edges = [0.0, *cuts, end]
    rooms = (_CLEAR * min(cut - before, after - cut) for before, cut, after in zip(edges, cuts, edges[2:]))
    kept = [cut for cut, room in zip(cuts, rooms) if all(abs(cut - mark) > room for mark in marks)]
    return tuple(sorted([*kept, *(mark for mark in marks if mark < end * (1 - 1e-9))]))


def work(plan: Plan) -> float:
    """About the time of an iteration, in floating-point operations."""
    return flops(plan.size) + _CALL_FLOPS * len(plan.size.shapes)


def effort(plan: Plan) -> float:
    """The same with all that is done around the solver."""
    eigenvalues = _EIGEN_FLOPS * sum(side**2 for side in plan.size.sides)
    return work(plan) + eigenvalues + _AROUND_FLOPS * len(plan.size.shapes)
