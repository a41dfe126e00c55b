"""Smaller boxes, round after round: by the cut-off, and by where the dynamics can then reach.

With W below the cost so far and V below the cost to go, a trajectory that matters keeps to W + V <= the cut-off. One
program seeks the W and V that rule out a slab at each side of each cell. The slabs that they miss are dropped.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sosctrl import clock
from sosctrl.certificate.parts import Step, Witness
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.model import reach
from sosctrl.model.atlas import Cell
from sosctrl.model.cover import layered
from sosctrl.model.narrowing import Limits
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, is_finite
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.relaxation.certify import witness_of
from sosctrl.relaxation.scaled import ScaledGraph
from sosctrl.search.climb import Rung
from sosctrl.search.implied import padded
from sosctrl.search.planner import Planner
from sosctrl.search.proposal import Proposal
from sosctrl.search.scope import Scope, first_bounded
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Settings

_WORTH = 0.1  # of a cell's width: a thinner slab is not tried
_HEADROOM, _LEAST_HEADROOM = 0.04, 3e-4  # of the gap and of the cost: what is asked above the cut-off, for residuals
_MOST_CUTS = 7


@dataclass(frozen=True)
class Shrunk:
    """The scope after a shrinking, and the share of its slabs that were proved."""

    scope: Scope
    #: The share of the slabs that were ruled out.
    success: float


def shrunk(planner: Planner, rung: Rung, path: Trajectory, bound: float, depth: float) -> Shrunk:
    """``depth`` is how far each slab reaches in, as a share of the way from the side of its cell to the path."""
    scope, cuts = planner.scope, rung.cuts
    while len(cuts) > _MOST_CUTS:
        cuts = cuts[1::2]
    cuts = planner.snapped(cuts)
    cells = scope.flowpipe.cells(cuts, True)
    corridor = tuple((cell.times, tuple(_narrower(planner, rung, cell, path, depth))) for cell in cells)
    edges = list(layered(scope.known, cells, corridor))
    if not any(way.kind == "crossing" for way, _ in edges):
        return Shrunk(scope, 0.0)
    atlas = Proposal(scope.known, cells * 2, edges, scope.units, planner.style).atlas(rung.degree, rung.extra)
    scaled = ScaledGraph(atlas)
    plan = Plan(
        scaled, "compact", max(rung.degree, scaled.least_degree("compact")), scope.floors, rung.extra, rung.layout
    )
    choice.require_room(plan.size, "structured")
    headroom = max(_HEADROOM * min(scope.cutoff - bound, abs(scope.cutoff)), _LEAST_HEADROOM * abs(scope.cutoff))
    relaxation = Relaxation(plan, goal=scope.cutoff + headroom)
    with clock.stage("solve"):
        settings = Settings(tolerance=1e-4, unit=max(abs(scope.cutoff) / relaxation.cost_scale, 1e-3))
        result = choice.run("structured", ConicForm(relaxation.program), settings)
    if result is None:
        return Shrunk(scope, 0.0)
    shortfalls = {
        name: own.at(result.z).values.sum() * relaxation.cost_scale for name, own in relaxation.shortfalls.items()
    }
    missed = {name for name, shortfall in shortfalls.items() if shortfall > headroom / 2}

    def proved(kept: float) -> Scope | None:
        witness = _without(witness_of(relaxation, result, kept), missed)
        limits = replace(Limits.none(scope.known), corridor=_proved_corridor(witness, cells))
        return scope.if_proved(Step("shrink", limits, scope.floors, scope.flowpipe.tubes, witness))

    with clock.stage("certify"):
        found = first_bounded(proved) if len(missed) < len(shortfalls) else None
    return Shrunk(by_reach(found, cuts), 1 - len(missed) / len(shortfalls)) if found else Shrunk(scope, 0.0)


def by_reach(scope: Scope, cuts: Sequence[float]) -> Scope:
    """What each of the two tubes shows becomes known to the other."""
    flowpipe, times = scope.flowpipe, [0.0, *cuts, float(scope.known.horizon)]
    edges = np.interp(np.arange(4 * len(times) - 3) / 4, range(len(times)), times).tolist()
    spans = ((span, reach.during(scope.known, flowpipe.boxes, span)) for span in zip(edges, edges[1:]))
    corridor = tuple((span, tuple(map(padded, box))) for span, box in spans if box)
    limits = replace(Limits.none(scope.known), corridor=corridor)
    return scope.then(Step("tubes", limits, scope.floors, flowpipe.tubes))


def _narrower(planner: Planner, rung: Rung, cell: Cell, path: Trajectory, depth: float) -> Iterator[Interval]:
    """Only a state that v depends on in full can be ruled out on one side, and an angle only within one turn."""
    lifting = planner.whole.atlas.lifting
    values = resample(path.time, path.states, np.linspace(*cell.times, 17))
    for state, (lower, upper), own in zip(lifting.statement.states, cell.box, values):
        turns = [float(c.frequency) * (upper - lower) / math.tau for c in lifting.circles if c.symbol == state]
        followed = state in lifting.places and state.name not in rung.layout.linear
        if not (is_finite((lower, upper)) and (followed or min(turns, default=math.inf) < 1.5)):
            yield EVERYTHING
            continue
        first, last = np.clip([own.min(), own.max()], lower, upper).tolist()
        below, above, least = depth * (first - lower), depth * (upper - last), _WORTH * (upper - lower)
        yield lower + below if below > least else -math.inf, upper - above if above > least else math.inf


def _without(witness: Witness, names: set[str]) -> Witness:
    """Edges are named by their places, so the proofs of those that stay get new names."""
    kept = [(name, edge) for name, edge in zip(witness.graph.edge_names, witness.graph.edges) if name not in names]
    graph = replace(witness.graph, edges=tuple(edge for _, edge in kept))
    renamed = dict(zip((name for name, _ in kept), graph.edge_names))
    proofs = {renamed.get(name, name): proof for name, proof in witness.proofs.items() if name not in names}
    return replace(witness, graph=graph, proofs=proofs)


def _proved_corridor(witness: Witness, cells: Sequence[Cell]) -> tuple[tuple[Interval, Box], ...]:
    boxes = [[list(EVERYTHING) for _ in cell.box] for cell in cells]
    for way, patch in witness.graph.edges:
        if way.kind == "crossing":
            for side, slab, own in zip(boxes[way.source], patch.box[1:], cells[way.source].box):
                side[:] = slab[1] if slab[1] < own[1] else side[0], slab[0] if slab[0] > own[0] else side[1]
    return tuple((cell.times, tuple((lower, upper) for lower, upper in box)) for cell, box in zip(cells, boxes))
