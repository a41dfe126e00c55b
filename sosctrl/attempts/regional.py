"""The program that makes v and the controllers good over a region: its domain, its seeds, and how to judge it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.surroundings import Surroundings
from sosctrl.bounds.tightening import Tightening
from sosctrl.bounds.variables import Style
from sosctrl.concurrency import cached_property
from sosctrl.control.local import LocalSearch
from sosctrl.control.phases import phases_of
from sosctrl.control.polish import Polisher
from sosctrl.control.routes import costs_to_go, stays_of, stretches
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.feedback.piecewise import ChartMap
from sosctrl.findings.modes import region_at
from sosctrl.findings.region import Region, sample_of
from sosctrl.forks import side_by_side
from sosctrl.model.angles import base_frequencies, pure_angles
from sosctrl.model.narrowing import Limits
from sosctrl.problem.hybrid import HybridSystem, Node
from sosctrl.problem.intervals import Interval, is_finite
from sosctrl.problem.statement import Start, Statement
from sosctrl.relaxation.seeds import Seed

_RANGE_IN_MOTIONS = 2  # a state's range is the width of its bounds, but at most this many times its motion
_EXIT_MARGIN = 1.0  # of the region's width, between it and a box with exits
_POINTS, _LEAST_SEEDS, _PROBES = 400, 4, 8
_PROBE_WORK = 1.5
_TUBE_WEIGHTS, _BOX_WEIGHTS, _TILE_WEIGHTS = (0.3, 0.4), (0.1, 0.5), (1e-3, 0.8)
_MOST_TILES, _TILE_PROBES = 25, 4
_BOX_HEADROOM = 0.25  # of the cost's size: how far above the dearest probe a floor may rise in a box
_HEADROOM = 1.5  # of the probes' spread in cost: how far above the optimum's cost to go a floor may rise


def region_around(hybrid: HybridSystem, path: Trajectory, share: float, fixed: Mapping[int, Interval] | None) -> Region:
    """A tube around the path's samples; or, where ``fixed`` is given, a box for each stay, with those sides.

    The box has the stated bounds wherever ``fixed`` is silent.
    """
    lower, upper = path.states.copy(), path.states.copy()
    surroundings = Surroundings.of(hybrid, path, 0)
    for (node, _), (first, last) in zip(stays_of(hybrid, path), stretches(path)):
        mode, motions = hybrid[node.mode], surroundings.in_mode(hybrid, node.mode).lengths[1:]
        for state, bounds, motion in zip(mode.states, mode.state_box, motions):
            row = hybrid.overview.states.index(state)
            reach = share * min(bounds[1] - bounds[0], _RANGE_IN_MOTIONS * motion)
            sides = path.states[row, first:last] + [[-reach], [reach]]
            if fixed is not None:
                side, span = fixed.get(row, bounds), np.array([sides.min(), sides.max()])
                if hybrid.plain and state in pure_angles(mode):
                    span = span.mean() + np.array([-1, 1]) * math.pi / float(min(base_frequencies(mode, state)))
                sides[:] = np.where(np.isfinite(side), side, np.clip(span, *side))[:, None]
            lower[row, first:last], upper[row, first:last] = np.clip(sides, *bounds)
    return Region(path.time, lower, upper)


@dataclass(frozen=True, eq=False)
class Regional:
    """A region around the best trajectory of the ``surrogate``, which is the problem with a finite horizon."""

    surrogate: HybridSystem
    path: Trajectory
    #: The path at the region's times.
    samples: Trajectory
    region: Region
    #: Of the region's outline.
    tightening: Tightening
    rest: np.ndarray | None
    boxed: bool
    #: In the objective: of the stated start, and of the region at that time. Later seeds share the rest.
    weights: tuple[float, float]
    probe_count: int = _PROBES

    @classmethod
    def of(cls, local: LocalSearch, share: float, box: Mapping[int, Interval] | None, counted: bool) -> "Regional":
        path = samples = local.path
        if local.hybrid.plain:
            time = np.linspace(0, path.final_time, 65)
            states, inputs = (resample(path.time, rows, time) for rows in (path.states, path.inputs))
            samples = replace(path, time=time, states=states, inputs=inputs)
        region = region_around(local.hybrid, samples, share, box)
        sides = np.hstack([region.lower, region.upper])
        outline = Trajectory(
            np.tile(region.time, 2), sides, np.tile(samples.inputs, 2), path.state_names, path.input_names
        )
        tightening = Tightening.of(Domain(local.hybrid, False, discount=local.discount, counted=counted), outline)
        tightening = replace(tightening, surroundings=tightening.surroundings.grown(_EXIT_MARGIN / 0.75))
        weights = _TUBE_WEIGHTS if box is None else _BOX_WEIGHTS
        return cls(local.surrogate, path, samples, region, tightening, local.rest, box is not None, weights)

    @property
    def hybrid(self) -> HybridSystem:
        return self.tightening.base.hybrid

    @property
    def statement(self) -> Statement:
        return self.tightening.statement

    def grown(self, factors: np.ndarray) -> "Regional":
        grown = replace(self, tightening=self.tightening.grown(factors))
        vars(grown)["probes"] = self.probes  # which no margin enters
        return grown

    def tiles(self) -> list["Regional"]:
        """A box in equal parts. One polynomial cannot be good all over it, but the largest of one for each part can."""
        if not (self.boxed and self.hybrid.plain):
            return []
        region, tiles = self.region, []
        width = region.upper - region.lower
        along_each = min(int((_MOST_TILES + 0.5) ** (1 / max(int(np.count_nonzero(width[:, 0])), 1))), 5)
        counts = np.where(width[:, :1] > 0, along_each, 1)
        for place in np.ndindex(*counts[:, 0]) if counts.max() > 1 else ():
            lower = region.lower + width * np.array(place)[:, None] / counts
            tile = Region(region.time, lower, lower + width / counts)
            tiles.append(replace(self, region=tile, weights=_TILE_WEIGHTS, probe_count=_TILE_PROBES))
        return tiles

    def builder(self, style: Style) -> Builder | None:
        """The proof may not use the start: it has the stated bounds, tubes back from the target, or exits."""
        tightening, none = self.tightening, Limits.none(self.statement)
        # All over a box an input is not as small as on the best trajectory, so any bounds that it has are kept.
        sides = dict(zip(self.statement.inputs, self.statement.input_box))
        units = {u: unit for u, unit in tightening.wide.units.items() if not (self.boxed and is_finite(sides[u]))}
        wide = replace(tightening.base, units=units, anywhere=True)
        columns = tightening.too_wide(wide)
        limits = tightening.surroundings.limits(self.hybrid, columns)
        domains = [] if columns else [wide]
        if columns or limits != none:
            columns = tightening.too_wide(replace(wide, barrier=replace(none, horizon=limits.horizon)))
            limits = tightening.surroundings.limits(
                self.hybrid, [*columns, 0] if limits.horizon < math.inf else columns
            )
            if wide.least_cost is not None and limits.inputs == none.inputs:
                domains.append(wide.with_exits(limits))
        domains.append(replace(wide, assumed=tightening.assuming().assumed))
        builders = (
            Builder(domain.capped(), variant)
            for domain in domains
            for variant in (style, replace(style, logarithms=()))
        )
        return next((builder for builder in builders if not builder.obstacle), None)

    def starts(self, count: int) -> np.ndarray:
        """Well spread columns of the first mode's states, in the region as it begins."""
        region = self._region_at(Node(self.hybrid.start))
        assert region is not None
        points = sample_of(region, system_of(self.hybrid.first), 0.0, count, seed=1)
        if hidden := self.statement.hidden:
            points[-hidden:] = self.path.states[-hidden:, :1]
        return points

    def _region_at(self, node: Node) -> Region | None:
        return region_at(self.hybrid, self.samples, self.region, node, self.tightening.base.counted)

    @cached_property
    def probes(self) -> list[Trajectory]:
        """Local optima from some points of the region at the start. They are not checked, and with jumps not sought."""
        if not self.hybrid.plain:
            return []
        points, found = self.starts(self.probe_count).T.tolist(), list[Trajectory]()
        starts = tuple(Start(sp.S.One, tuple((sp.Rational(x),) * 2 for x in point), frozenset()) for point in points)
        hybrid = HybridSystem.of(replace(self.surrogate.first, starts=starts, initial=()))

        def optimum_from(k: int) -> Trajectory | None:
            polisher = Polisher(phases_of(hybrid, k))
            with clock.optional(_PROBE_WORK):
                polisher.consider(self.path)
            return polisher.sketch

        with clock.stage("polish"), clock.optional():
            found.extend(filter(None, side_by_side(optimum_from, range(len(starts)))))
        return found

    @cached_property
    def _costs_to_go(self) -> np.ndarray:
        return costs_to_go(self.surrogate, self.path)

    @cached_property
    def scale(self) -> float:
        """The size of the cost, against which errors in v are measured."""
        return float(max(np.abs(self._costs_to_go).max(), 1e-300))

    def _moments(self, cuts: Sequence[float]) -> list[tuple[Node, float, float]]:
        """Where seeds go, each until the next: as a stay or a piece begins, and more often if there are few."""
        stays, moments = stays_of(self.hybrid, self.samples, self.tightening.base.counted), []
        for node, stay in stays:
            (first, last), least = stay.time[[0, -1]].tolist(), _LEAST_SEEDS // len(stays)
            times = [first, *(cut for cut in cuts if first < cut < last)]
            if len(times) < least and not self.statement.infinite:
                times = sorted({*times, *(first + (last - first) * k / least for k in range(least))})
            moments += [(node, *span) for span in pairwise([*times, last])]
        return moments

    def _cap(self, t: float) -> float:
        """How far a floor under v may rise."""
        costs = [self._costs_to_go[0], *(probe.cost or 0.0 for probe in self.probes)]
        if self.boxed:  # here the optimum says little, and the probes stand for every time
            dearest = max(costs[1:] or costs)
            return dearest + _BOX_HEADROOM * max(self.scale, abs(dearest))
        spread = max(np.ptp(costs), (0.1 if self.probes else 0.5) * np.ptp(self._costs_to_go))
        return float(np.interp(t, self.path.time, self._costs_to_go)) + (_HEADROOM * spread or self.scale)

    def seeds(self, geometries: Mapping[Node, ChartMap], cuts: Sequence[float]) -> list[Seed]:
        moments, seeds = self._moments(cuts), []
        lengths = np.array([until - t for _, t, until in moments[1:]])
        later = (1 - sum(self.weights)) * lengths / max(lengths.sum(), 1e-300)
        for (node, t, until), weight in zip(moments, [self.weights[1], *later]):
            if weight and (geometry := geometries.get(node)) and (region := self._region_at(node)):
                piece = int(np.searchsorted(geometry.cuts, t, side="right"))
                x = sample_of(region, geometry.system, t + 1e-9 * (until - t), _POINTS)
                points = geometry.scaled_points(t, x, geometry.middle)
                points = points[(np.abs(points[:, geometry.frames[piece].coordinates]) <= 1 + 1e-9).all(axis=1)]
                if len(points):
                    seeds.append(Seed(node, piece, points, float(weight), self._cap(t)))
        return seeds
