"""The program that makes v and the controllers good over a region: its scope, its seeds, and how to judge it."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.concurrency import cached_property
from sosctrl.control.finders import polisher_for
from sosctrl.control.system import System, system_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.findings.piecewise import ChartMap
from sosctrl.findings.region import Region, sample_of
from sosctrl.model.angles import base_frequencies, pure_angles
from sosctrl.model.narrowing import Limits
from sosctrl.problem.intervals import Interval
from sosctrl.problem.statement import Start, Statement
from sosctrl.relaxation.seeds import Seed
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.search.surroundings import Surroundings
from sosctrl.search.survey import Survey
from sosctrl.search.variables import Style

_RANGE_IN_MOTIONS = 2  # a state's range is the width of its bounds, but at most this many times its motion
_EXIT_MARGIN = 1.0  # of the region's width, between it and a box with exits
_POINTS, _LEAST_SEEDS, _PROBES = 400, 4, 8
# Of the stated start, and of the region at that time. Later seeds share the rest.
_TUBE_WEIGHTS, _BOX_WEIGHTS, _TILE_WEIGHTS = (0.3, 0.4), (0.1, 0.5), (1e-3, 0.8)
_MOST_TILES, _TILE_PROBES = 25, 4
_BOX_HEADROOM = 0.25  # of the cost's size: how far above the dearest probe a floor may rise in a box
_HEADROOM = 1.5  # of the probes' spread in cost: how far above the optimum's cost to go a floor may rise


def ranges_of(statement: Statement, surroundings: Surroundings) -> np.ndarray:
    lengths = surroundings.lengths[1 : 1 + len(statement.states)]
    return np.minimum(np.diff(statement.state_box)[:, 0], _RANGE_IN_MOTIONS * lengths)


def region_around(statement: Statement, path: Trajectory, share: float, fixed: Mapping[int, Interval] | None) -> Region:
    """A tube around the path; or, where ``fixed`` is given, one box, with those sides and else the stated ones."""
    time = np.linspace(0, path.final_time, 65)
    centre = resample(path.time, path.states, time)
    reach = share * ranges_of(statement, Surroundings.of(statement, path, 0))[:, None]
    lower, upper = centre - reach, centre + reach
    for i, (state, bounds) in enumerate(zip(statement.states, statement.state_box)) if fixed is not None else ():
        side = (fixed or {}).get(i, bounds)
        span = np.array([lower[i].min(), upper[i].max()])
        if state in pure_angles(statement):
            span = span.mean() + np.array([-1, 1]) * math.pi / float(min(base_frequencies(statement, state)))
        lower[i], upper[i] = np.where(np.isfinite(side), side, np.clip(span, *side))
    return Region(time, *(np.clip(side.T, *np.array(statement.state_box).T).T for side in (lower, upper)))


class Regional:
    """``system`` has a finite horizon, and ``path`` is its best trajectory."""

    def __init__(
        self,
        statement: Statement,
        system: System,
        path: Trajectory,
        region: Region,
        discount: float,
        rest: np.ndarray | None,
        boxed: bool,
    ) -> None:
        self.statement, self.system, self.path, self.region, self.discount = statement, system, path, region, discount
        self.rest, self.boxed, self.probe_count = rest, boxed, _PROBES
        self.start_weight, self.first_weight = _BOX_WEIGHTS if boxed else _TUBE_WEIGHTS
        edges = replace(path, time=np.tile(region.time, 2), states=np.hstack([region.lower, region.upper]), cost=None)
        self._survey = Survey(
            statement, replace(edges, inputs=resample(path.time, path.inputs, edges.time)), False, discount
        )
        self._survey.surroundings = self._survey.surroundings.grown(_EXIT_MARGIN / 0.75)

    def grow(self, factors: np.ndarray) -> None:
        self._survey.grow(factors)

    def tiles(self) -> list["Regional"]:
        """A box in equal parts. One polynomial cannot be good all over it, but the largest of one for each part can."""
        region, tiles = self.region, []
        width = region.upper - region.lower
        counts = np.where(
            width[:, 0] > 0, int((_MOST_TILES + 0.5) ** (1 / max(int(np.count_nonzero(width[:, 0])), 1))), 1
        )
        counts = np.minimum(counts, 5)[:, None]
        for place in np.ndindex(*counts[:, 0]) if self.boxed and counts.max() > 1 else ():
            tile, lower = copy(self), region.lower + width * np.array(place)[:, None] / counts
            vars(tile).pop("probes", None)
            tile.region = Region(region.time, lower, lower + width / counts)
            tile.probe_count = _TILE_PROBES
            tile.start_weight, tile.first_weight = _TILE_WEIGHTS
            tiles.append(tile)
        return tiles

    def planner(self, style: Style) -> Planner | None:
        """The proof may not use the start: it has the stated bounds, tubes back from the target, or exits."""
        survey = self._survey
        wide = Scope(self.statement, False, units=survey.wide.units, anywhere=True, discount=self.discount)
        columns = survey.too_wide(wide)
        limits = survey.surroundings.limits(self.statement, columns)
        scopes = [] if columns else [wide]
        if columns or limits != Limits.none(self.statement):
            columns = survey.too_wide(replace(wide, fence=replace(Limits.none(self.statement), horizon=limits.horizon)))
            limits = survey.surroundings.limits(self.statement, [*columns, *[0] * (limits.horizon < math.inf)])
            scopes += [replace(wide, fence=limits)] * (
                wide.has_floor and limits.inputs == Limits.none(self.statement).inputs
            )
        scopes.append(replace(wide, assumed=survey.assuming().assumed))
        planners = (Planner(scope, own) for scope in scopes for own in (style, replace(style, logarithms=())))
        return next((planner for planner in planners if not planner.obstacle), None)

    @cached_property
    def probes(self) -> list[Trajectory]:
        """Local optima from some points of the region at the start, where there are any. They are not checked."""
        points = sample_of(self.region, system_of(self.statement), 0.0, self.probe_count, seed=1)
        found = list[Trajectory]()
        points[self.statement.visible :] = self.path.states[self.statement.visible :, :1]
        starts = tuple(
            Start(sp.S.One, tuple((sp.Rational(x),) * 2 for x in point), frozenset()) for point in points.T.tolist()
        )
        system = system_of(replace(self.system.statement, starts=starts, initial=()))
        with clock.stage("polish"), clock.optional(self.probe_count):
            for k in range(len(starts)):
                polisher = polisher_for(system, k)
                polisher.consider(self.path)
                found += [polisher.realised(polisher.sketch)] if polisher.sketch else []
        return found

    @cached_property
    def _costs_to_go(self) -> np.ndarray:
        """Along the path, at each of its times."""
        path, system = self.path, self.system
        with np.errstate(all="ignore"):
            rates = np.nan_to_num(system.rates(path.time, path.states, path.inputs)[system.n], posinf=0, neginf=0)
            last = system.terminal_cost(path.time, path.states, path.inputs)[0, -1]
        spent = np.r_[0, np.cumsum(np.diff(path.time) * (rates[1:] + rates[:-1]) / 2)]
        return (last + spent[-1] - spent) * np.exp(float(system.statement.discount) * path.time)

    @cached_property
    def scale(self) -> float:
        """The size of the cost, against which errors in v are measured."""
        return float(max(np.abs(self._costs_to_go).max(), 1e-300))

    def seeds(self, geometry: ChartMap) -> list[Seed]:
        """Each piece is seeded as it begins, or more often if there are few. The stated start is a seed too."""
        end, statement = self.path.final_time, self.statement
        times = [0.0, *(cut for cut in geometry.cuts if cut < end)]
        if len(times) < _LEAST_SEEDS and not statement.infinite:
            times = sorted({*times, *(end * k / _LEAST_SEEDS for k in range(_LEAST_SEEDS))})
        lengths = np.diff([*times, end])[1:]
        later = (1 - self.start_weight - self.first_weight) * lengths / max(lengths.sum(), 1e-300)
        costs = [self._costs_to_go[0], *(probe.cost or 0.0 for probe in self.probes)]
        headroom = _HEADROOM * max(np.ptp(costs), 0.1 * np.ptp(self._costs_to_go)) or self.scale
        seeds = []
        for t, weight in zip(times, [self.first_weight, *later]):
            x = sample_of(self.region, geometry.system, t, _POINTS)
            points = geometry.scaled_points(t, x, geometry.middle)
            points = points[(np.abs(points[:, geometry.frames[0].coordinates]) <= 1 + 1e-9).all(axis=1)]
            cap = float(np.interp(t, self.path.time, self._costs_to_go)) + headroom
            if self.boxed:  # here the optimum says little, and the probes stand for every time
                dearest = max(costs[1:] or costs)
                cap = dearest + _BOX_HEADROOM * max(self.scale, abs(dearest))
            if len(points):
                seeds.append(Seed(int(np.searchsorted(geometry.cuts, t, side="right")), points, float(weight), cap))
        return seeds
