"""Smaller boxes, round after round: by the cut-off, and by where the dynamics can then reach.

With W below the cost so far and V below the cost to go, a trajectory that matters keeps to W + V <= the cut-off. One
program seeks the W and V that rule out a slab at each side of each cell. The slabs that they miss are dropped.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeAlias

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain, first_bounded
from sosctrl.bounds.rounding import padded
from sosctrl.bounds.surroundings import extremes_during
from sosctrl.certificate.parts import HybridWitness, Step, Witness
from sosctrl.control.trajectory import Trajectory
from sosctrl.model import reach
from sosctrl.model.cover import Corridor
from sosctrl.model.flowpipe import grid_of
from sosctrl.model.lifting import Lifting
from sosctrl.model.narrowing import Limits
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, hull, is_finite
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.plan import Plan
from sosctrl.relaxation.scaled import Edge
from sosctrl.search.hierarchy import Level
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Settings

_WORTH = 0.1  # of a cell's width: a thinner slab is not tried
_HEADROOM, _LEAST_HEADROOM = 0.04, 3e-4  # of the gap and of the cost: what is asked above the cut-off, for residuals
_MOST_CUTS = 7

Side: TypeAlias = tuple[int, int, int]  # of a corridor: the span, the state, and lower or upper


@dataclass(frozen=True)
class Shrunk:
    """The domain after a shrinking, and the share of its slabs that were proved."""

    domain: Domain
    #: The share of the slabs that were ruled out.
    success: float


def shrunk(builder: Builder, level: Level, path: Trajectory, bound: float, depth: float) -> Shrunk:
    """``depth`` is how far each slab reaches in, as a share of the way from the side of its cell to the path."""
    domain, cuts = builder.domain, level.cuts
    while len(cuts) > _MOST_CUTS:
        cuts = cuts[1::2]
    grid = grid_of(domain.known.first, cuts := builder.snapped(cuts))
    builder = replace(builder, corridor=_wanted_corridor(builder, level, grid, path, depth))
    slabs = {node: builder.slabs(node, grid) for node in domain.reachability.nodes}
    if not any(slabs.values()):
        return Shrunk(domain, 0.0)
    scaled = builder.scaled(cuts, level.degree, level.extra, level.partition)
    degree = max(level.degree, scaled.least_degree("compact"))
    plan = Plan(scaled, "compact", degree, domain.floors, level.extra, level.layout)
    choice.require_room(plan.size, "structured")
    headroom = max(_HEADROOM * min(domain.cutoff - bound, abs(domain.cutoff)), _LEAST_HEADROOM * abs(domain.cutoff))
    relaxation = Relaxation.of(plan, goal=domain.cutoff + headroom)
    with clock.stage("solve"):
        settings = Settings(tolerance=1e-4, unit=max(abs(domain.cutoff) / relaxation.cost_scale, 1e-3))
        result = choice.run("structured", ConicForm(relaxation.program), settings)
    if result is None:
        return Shrunk(domain, 0.0)
    sides: dict[Edge, Side] = {}
    for node, graph in scaled.nodes.items():
        crossings = (edge for edge in graph.edges if edge.way.kind == "crossing")
        for (_, parts), slab in zip(groupby(crossings, lambda edge: _whole(edge.name)), slabs[node]):
            sides |= dict.fromkeys(
                parts, (slab.span, domain.hybrid.columns_of(node.mode)[1 + slab.state] - 1, slab.side)
            )
    missed = {
        sides[e]
        for e, shortfall in relaxation.shortfalls.items()
        if relaxation.number_at(shortfall, result.z) > headroom / 2
    }
    kept = set(sides.values()) - missed
    dropped = [
        {_whole(edge.name) for edge in graph.edges if sides.get(edge) in missed} for graph in scaled.nodes.values()
    ]
    limits = replace(Limits.none(domain.statement), corridor=_with_only(builder.corridor, kept))

    def proved(share: float) -> Domain | None:
        step = domain.step("shrink", relaxation, result, share)
        return domain.if_proved(replace(step, limits=limits, witness=_pruned(step.witness, dropped)))

    with clock.stage("certify"):
        found = first_bounded(proved) if kept else None
    return Shrunk(_by_reach(found, cuts), len(kept) / len(kept | missed)) if found else Shrunk(domain, 0.0)


def _by_reach(domain: Domain, cuts: Sequence[float]) -> Domain:
    """What each of the two tubes shows becomes known to the other. With modes there is only the forward one."""
    if not domain.hybrid.plain:
        return domain
    (flowpipe,), times = domain.reachability.nodes.values(), [0.0, *cuts, domain.horizon]
    edges = np.interp(np.arange(4 * len(times) - 3) / 4, range(len(times)), times).tolist()
    spans = ((span, reach.during(flowpipe.inner, flowpipe.boxes, span)) for span in zip(edges, edges[1:]))
    corridor = tuple((span, tuple(map(padded, box))) for span, box in spans if box)
    limits = replace(Limits.none(domain.statement), corridor=corridor)
    return domain.then(Step("tubes", limits, domain.floors, flowpipe.tubes))


def _wanted_corridor(
    builder: Builder, level: Level, grid: Sequence[Interval], path: Trajectory, depth: float
) -> Corridor:
    """On each span, the widest that any node there asks for."""
    states, asked = builder.domain.statement.states, defaultdict(list)
    for node, lifting in zip(builder.whole.nodes, builder.liftings):
        for cell in builder.cells(node, grid):
            along = dict(zip(states, extremes_during(path, cell.times)))
            for x, side in zip(lifting.statement.states, cell.box):
                is_followed = _is_followed(lifting, x, side, level) and np.isfinite(along[x]).all()
                asked[cell.times, x].append((_narrower(side, along[x], depth) if is_followed else EVERYTHING,))
    return tuple((times, tuple(hull(asked[times, x] or [(EVERYTHING,)])[0] for x in states)) for times in grid)


def _is_followed(lifting: Lifting, state: sp.Symbol, side: Interval, level: Level) -> bool:
    """Only a state that v depends on in full can be ruled out on one side, and an angle only within one turn."""
    turns = [float(c.frequency) * (side[1] - side[0]) / math.tau for c in lifting.circles if c.symbol == state]
    in_full = state in lifting.places and state.name not in level.layout.linear
    return is_finite(side) and (in_full or min(turns, default=math.inf) < 1.5)


def _narrower(side: Interval, along_the_path: np.ndarray, depth: float) -> Interval:
    (lower, upper), (first, last) = side, np.clip(along_the_path, *side).tolist()
    below, above, least = depth * (first - lower), depth * (upper - last), _WORTH * (upper - lower)
    return lower + below if below > least else -math.inf, upper - above if above > least else math.inf


def _with_only(corridor: Corridor, kept: set[Side]) -> tuple[tuple[Interval, Box], ...]:
    def box_of(span: int, box: Box) -> Iterator[Interval]:
        for i, (lower, upper) in enumerate(box):
            yield lower if (span, i, 0) in kept else -math.inf, upper if (span, i, 1) in kept else math.inf

    return tuple((times, tuple(box_of(span, box))) for span, (times, box) in enumerate(corridor))


def _pruned(witness: Witness | HybridWitness | None, dropped: Sequence[set[str]]) -> Witness | HybridWitness:
    """Without some edges, which are named for each node that has a stay."""
    if isinstance(witness, HybridWitness):
        names = iter(dropped)
        stays = (stay and replace(stay, witness=_without(stay.witness, next(names))) for stay in witness.stays)
        return replace(witness, stays=tuple(stays))
    assert witness is not None
    return _without(witness, dropped[0])


def _without(witness: Witness, names: set[str]) -> Witness:
    """Edges are named by their places, so the proofs of those that stay get new names."""
    kept = [(name, edge) for name, edge in zip(witness.graph.edge_names, witness.graph.edges) if name not in names]
    graph = replace(witness.graph, edges=tuple(edge for _, edge in kept))
    renamed = dict(zip((name for name, _ in kept), graph.edge_names))
    proofs = {
        name.replace(_whole(name), renamed.get(_whole(name), _whole(name))): proof
        for name, proof in witness.proofs.items()
        if _whole(name) not in names
    }
    return replace(witness, graph=graph, proofs=proofs)


def _whole(name: str) -> str:
    """The name of the set that a part belongs to."""
    return name.partition("/")[0]
