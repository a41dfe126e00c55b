"""The verdict on a control through modes that came from elsewhere, where at most the times of its modes are known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sosctrl.control.breaches import Run
from sosctrl.control.distances import set_of
from sosctrl.control.events import run_through
from sosctrl.control.integrate import replay
from sosctrl.control.routes import Route, judged, legs_of, nodes_along
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.errors import InputError
from sosctrl.problem.network import Jump, Network, Node

Timetable = Sequence[tuple[str, float]]  # each mode in turn, and when it begins

_STEPS = 2000
_FINER = 200  # points between the samples around a waypoint


class Control:
    """Inputs of all modes, linear between their times. One that the mode of the moment lacks may be NaN."""

    def __init__(self, network: Network, time: np.ndarray, inputs: np.ndarray) -> None:
        self.network, self.time, self.inputs = network, time, inputs

    def between(self, mode: str, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
        """The times since the first, and the mode's inputs. At a jump each end takes the value on its inner side."""
        names, own = system_of(self.network.overview).names[1], system_of(self.network[mode]).names[1]
        rows = self.inputs[[names.index(name) for name in own]]
        known = np.isfinite(rows).all(axis=0)
        if not known.any():
            raise InputError(f"inputs: there are no values for the mode {mode}")
        time, rows = self.time[known], rows[:, known]
        inside = (time > first) & (time < last)
        ends = resample(time, rows, np.array([first, np.nextafter(last, first)]))
        return np.r_[first, time[inside], last] - first, np.hstack([ends[:, :1], rows[:, inside], ends[:, 1:]])

    def forced_timetable(self, first: np.ndarray) -> Timetable:
        """With just the transitions that the modes' bounds force."""
        whole = system_of(self.network.overview)

        def law(node: Node, t: float, _: np.ndarray) -> np.ndarray:
            rows = [whole.names[1].index(name) for name in system_of(self.network[node.mode]).names[1]]
            return resample(self.time, np.nan_to_num(self.inputs[rows]), np.array([t]))[:, 0]

        times = np.union1d(self.time, np.linspace(0, self.time[-1], _STEPS))
        return [(visit.mode, visit.start) for visit in run_through(self.network, law, first, (), times).modes]

    def judged(self, first: np.ndarray, timetable: Timetable, tolerance: float) -> Trajectory:
        """A waypoint is taken where it is first met, and else where it is nearest. So is one of several transitions."""
        network, route, x = self.network, Route(), np.r_[first, 0.0]
        runs: list[tuple[Run, np.ndarray]] = []
        for (mode, _), (following, end) in zip(timetable, [*timetable[1:], (None, float(self.time[-1]))]):
            while True:
                passed, system = nodes_along(network, route)[-1].passed, legs_of(network, route)[-1].system
                runs.append(replay(system, x, *self.between(mode, x[-1], max(end, x[-1]))))
                waypoint = self._waypoint(mode, passed, runs[-1][0], tolerance, following is None)
                if waypoint:
                    route += (waypoint[0],)
                    runs[-1] = replay(system, x, *self.between(mode, x[-1], waypoint[1]))
                elif following is not None:
                    route += (self._transition(mode, following, runs[-1][0]),)
                if len(runs) == len(route):
                    with np.errstate(all="ignore"):
                        x = legs_of(network, route)[-2].after(runs[-1][0].states[:, -1])
                if not waypoint:
                    break
        own = [(replace(run, system=leg.system), kept) for leg, (run, kept) in zip(legs_of(network, route), runs)]
        return judged(network, route, own, tolerance)

    def _waypoint(self, mode: str, passed: int, run: Run, tolerance: float, last: bool) -> tuple[int, float] | None:
        """The place and the time of the next waypoint, if this stay passes it."""
        for place, jump in enumerate(self.network.jumps):
            if (jump.source, jump.waypoint) == (mode, passed):
                time = self._passed(mode, jump, run, tolerance, last)
                return None if time is None else (place, time)
        return None

    def _transition(self, mode: str, following: str, run: Run) -> int:
        misses = {
            place: self._misses(mode, jump, run, run.states[-1, -1:])[0]
            for place, jump in enumerate(self.network.jumps)
            if (jump.source, jump.target, jump.waypoint) == (mode, following, None)
        }
        if not misses:
            raise InputError(f"modes: there is no transition from {mode} to {following}")
        return min(misses, key=misses.__getitem__)

    def _misses(self, mode: str, jump: Jump, run: Run, at: np.ndarray) -> np.ndarray:
        """The distance to the guard at some times of a leg."""
        points = resample(run.states[-1], np.vstack([run.states[-1], run.states[:-1], run.inputs]), at)
        units = np.r_[run.scales[-1], run.scales[:-1, 0], run.input_scales]
        with np.errstate(all="ignore"):
            distances = [set_of(self.network[mode], c).distance(points, units) for c in jump.guard]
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
            nearest.append((float((own := self._misses(mode, jump, run, at)).min()), float(at[own.argmin()])))
            if nearest[-1][0] <= tolerance / 2:
                return nearest[-1][1]
        return min(nearest)[1] if nearest and (last or latest <= clock[-1]) else None
