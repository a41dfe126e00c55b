"""The verdict on a control through modes that came from elsewhere, where at most the times of its modes are known."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sosctrl.control.breaches import Run
from sosctrl.control.distances import set_of
from sosctrl.control.events import run_through
from sosctrl.control.integrate import given_run
from sosctrl.control.routes import Route, judged, legs_of, nodes_along
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.errors import InputError
from sosctrl.problem.hybrid import HybridSystem, Jump, Node

Timetable = Sequence[tuple[str, float]]  # each mode in turn, and when it begins

_STEPS = 2000
_FINER = 200  # points between the samples around a waypoint
_MOST_WAYS = 64  # of choosing among parallel transitions
Runs = list[tuple[Run, np.ndarray]]


@dataclass(frozen=True)
class _Stay:
    """A row of a timetable, with the mode that follows and, if they are known, the states as that begins."""

    mode: str
    end: float
    following: str | None
    arrival: np.ndarray | None


def _rank(run: Trajectory) -> tuple[bool, float]:
    """The cheapest of the admissible runs comes first, and else the one that comes nearest."""
    measure = run.cost if run.admissible else run.violation
    return not run.admissible, math.inf if measure is None else measure


class Control:
    """Inputs of all modes, linear between their times. One that the mode of the moment lacks may be NaN."""

    def __init__(self, hybrid: HybridSystem, time: np.ndarray, inputs: np.ndarray) -> None:
        self.hybrid, self.time, self.inputs = hybrid, time, inputs

    def between(self, mode: str, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
        """The times since the first, and the mode's inputs. At a jump each end takes the value on its inner side."""
        names, in_mode = system_of(self.hybrid.overview).names[1], system_of(self.hybrid[mode]).names[1]
        rows = self.inputs[[names.index(name) for name in in_mode]]
        known = np.isfinite(rows).all(axis=0)
        if not known.any():
            raise InputError(f"inputs: there are no values for the mode {mode}")
        time, rows = self.time[known], rows[:, known]
        inside = (time > first) & (time < last)
        ends = resample(time, rows, np.array([first, np.nextafter(last, first)]))
        return np.r_[first, time[inside], last] - first, np.hstack([ends[:, :1], rows[:, inside], ends[:, 1:]])

    def forced_timetable(self, first: np.ndarray) -> Timetable:
        """With just the transitions that the modes' bounds force."""
        whole = system_of(self.hybrid.overview)

        def law(node: Node, t: float, _: np.ndarray) -> np.ndarray:
            rows = [whole.names[1].index(name) for name in system_of(self.hybrid[node.mode]).names[1]]
            return resample(self.time, np.nan_to_num(self.inputs[rows]), np.array([t]))[:, 0]

        times = np.union1d(self.time, np.linspace(0, self.time[-1], _STEPS))
        return [(visit.mode, visit.start) for visit in run_through(self.hybrid, law, first, (), times).modes]

    def judged(
        self, first: np.ndarray, timetable: Timetable, tolerance: float, arrivals: Sequence[np.ndarray] = ()
    ) -> Trajectory:
        """A waypoint is taken where it is first met, and else where it is nearest.

        Several transitions may join the same two modes. Where ``arrivals`` has the states after each, the one that
        lands nearest is taken. Else each is tried, and the cheapest admissible run counts.
        """
        stays = [
            _Stay(mode, end, following, arrivals[k] if k < len(arrivals) else None)
            for k, ((mode, _), (following, end)) in enumerate(
                zip(timetable, [*timetable[1:], (None, float(self.time[-1]))])
            )
        ]
        verdicts = []
        for route, runs in islice(self._ways(stays, np.r_[first, 0.0], tolerance), _MOST_WAYS):
            legs = legs_of(self.hybrid, route)
            runs = [(replace(run, system=leg.system), kept) for leg, (run, kept) in zip(legs, runs)]
            verdicts.append(judged(self.hybrid, route, runs, tolerance))
        return min(verdicts, key=_rank)

    def _ways(self, stays: Sequence[_Stay], x: np.ndarray, tolerance: float) -> Iterator[tuple[Route, Runs]]:
        """Each way to finish these stays from the state x, depth first, and the likeliest first."""
        pending: list[tuple[int, Route, Runs, np.ndarray]] = [(0, (), [], x)]
        while pending:
            number, route, runs, x = pending.pop()
            stay = stays[number]
            passed, system = nodes_along(self.hybrid, route)[-1].passed, legs_of(self.hybrid, route)[-1].system
            run = given_run(system, x, *self.between(stay.mode, x[-1], max(stay.end, x[-1])))
            if waypoint := self._waypoint(stay.mode, passed, run[0], tolerance, stay.following is None):
                run = given_run(system, x, *self.between(stay.mode, x[-1], waypoint[1]))
                places = [waypoint[0]]
            elif stay.following is None:
                yield route, [*runs, run]
                continue
            else:
                places, number = self._transitions(stay, route, run[0], tolerance), number + 1
            for place in reversed(places):
                pending.append((number, (*route, place), [*runs, run], self._after((*route, place), run[0])))

    def _after(self, route: Route, run: Run) -> np.ndarray:
        """The state that the last jump of a route leads to, from the end of a run."""
        with np.errstate(all="ignore"):
            return legs_of(self.hybrid, route)[-2].after(run.states[:, -1])

    def _waypoint(self, mode: str, passed: int, run: Run, tolerance: float, last: bool) -> tuple[int, float] | None:
        """The place and the time of the next waypoint, if this stay passes it."""
        for place, jump in enumerate(self.hybrid.jumps):
            if (jump.source, jump.waypoint) == (mode, passed):
                time = self._passed(mode, jump, run, tolerance, last)
                return None if time is None else (place, time)
        return None

    def _transitions(self, stay: _Stay, route: Route, run: Run, tolerance: float) -> list[int]:
        """Those that may end a stay: all whose guards hold, or else the nearest."""
        misses = {
            place: self._misses(stay.mode, jump, run, run.states[-1, -1:])[0]
            for place, jump in enumerate(self.hybrid.jumps)
            if (jump.source, jump.target, jump.waypoint) == (stay.mode, stay.following, None)
        }
        if not misses:
            raise InputError(f"modes: there is no transition from {stay.mode} to {stay.following}")
        places = [place for place, miss in misses.items() if miss <= max(tolerance, min(misses.values()))]
        if stay.arrival is None or len(places) == 1:
            return places
        names = self.hybrid.overview.states
        arrival = stay.arrival[[names.index(x) for x in self.hybrid[str(stay.following)].states]]
        apart = {place: np.nansum(np.abs(self._after((*route, place), run)[:-1] - arrival)) for place in places}
        return [place for place in places if apart[place] <= min(apart.values()) + tolerance * run.scales.sum()]

    def _misses(self, mode: str, jump: Jump, run: Run, at: np.ndarray) -> np.ndarray:
        """The distance to the guard at some times of a leg."""
        points = resample(run.states[-1], np.vstack([run.states[-1], run.states[:-1], run.inputs]), at)
        units = np.r_[run.scales[-1], run.scales[:-1, 0], run.input_scales]
        with np.errstate(all="ignore"):
            distances = [set_of(self.hybrid[mode], c).distance(points, units) for c in jump.guard]
        return np.nan_to_num(np.max([0 * points[0], *distances], axis=0), nan=np.inf)

    def _passed(self, mode: str, jump: Jump, run: Run, tolerance: float, last: bool) -> float | None:
        clock, (earliest, latest) = run.states[-1], map(float, jump.times)
        if not np.isfinite(clock).all() or (clock[-1] < earliest and not last):
            return None
        times = np.unique(np.clip(np.clip(clock, earliest, latest), clock[0], clock[-1]))
        misses = self._misses(mode, jump, run, times)
        padded = np.r_[np.inf, misses, np.inf]
        nearest = []
        for k in np.flatnonzero((misses < padded[:-2]) & (misses <= padded[2:]))[:_FINER]:
            at = times[k : k + 1]
            for _ in range(3):
                step = (at[-1] - at[0]) / _FINER if len(at) > 1 else np.diff(times).max(initial=0)
                best = at[self._misses(mode, jump, run, at).argmin()]
                at = np.clip(np.linspace(best - step, best + step, _FINER + 1), times[0], times[-1])
            nearest.append(
                (float((distances := self._misses(mode, jump, run, at)).min()), float(at[distances.argmin()]))
            )
            if nearest[-1][0] <= tolerance / 2:
                return nearest[-1][1]
        return min(nearest)[1] if nearest and (last or latest <= clock[-1]) else None
