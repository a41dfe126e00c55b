"""How a problem's trajectories divide into phases for the local solver, and the verdict on a control in phases."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sosctrl.control import routes
from sosctrl.control.breaches import TOLERANCE, Run
from sosctrl.control.guesses import guesses
from sosctrl.control.integrate import followed
from sosctrl.control.itineraries import route_guesses
from sosctrl.control.routes import Leg, Route
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.modes import in_stages

_ROUNDING = 1e-11  # the tolerance for stopping at once, where nothing is integrated


@dataclass(frozen=True)
class Itinerary:
    """A route, and a trajectory for each of its legs."""

    route: Route
    parts: Sequence[Trajectory]


class Phases:
    """Of a plain problem without waypoints, from one of its starts: the whole trajectory is one."""

    def __init__(self, hybrid: HybridSystem, start: int = 0) -> None:
        self.hybrid, self.system, self.start = hybrid, system_of(hybrid.overview), start

    def guesses(self) -> Iterator[Trajectory]:
        return guesses(self.system, self.start)

    def legs(self, route: Route) -> list[Leg]:
        return [Leg(self.hybrid.start, self.system, None, ())]

    def parted(self, path: Trajectory) -> Itinerary:
        return Itinerary((), [path])

    def joined(self, control: Itinerary) -> Trajectory:
        return control.parts[0]

    def replayed(self, control: Itinerary, tolerance: float = TOLERANCE) -> tuple[Trajectory, list[Run]]:
        """The verdict of the adaptive integrator, and the run of each leg that it rests on."""
        (path,) = control.parts
        initial = np.clip(path.states[:, 0], *self.system.start_bounds[self.start])
        run, nodes = followed(self.system, initial, path)
        return run.trajectory(self.start, tolerance if path.final_time else _ROUNDING, nodes), [run]

    def judged(self, path: Trajectory, tolerance: float = TOLERANCE) -> Trajectory:
        """The verdict on a whole trajectory's start, inputs and jumps."""
        return self.replayed(self.parted(path), tolerance)[0]


class _Legs(Phases):
    """With modes, each stay is a phase."""

    def guesses(self) -> Iterator[Trajectory]:
        return route_guesses(self.hybrid)

    def legs(self, route: Route) -> list[Leg]:
        return routes.legs_of(self.hybrid, route)

    def parted(self, path: Trajectory) -> Itinerary:
        return Itinerary(*routes.parted(self.hybrid, path))

    def joined(self, control: Itinerary) -> Trajectory:
        return replace(routes.joined(self.hybrid, control.route, control.parts), cost=control.parts[0].cost)

    def replayed(self, control: Itinerary, tolerance: float = TOLERANCE) -> tuple[Trajectory, list[Run]]:
        legs = self.legs(control.route)
        initial = np.clip(control.parts[0].states[:, 0], *legs[0].system.start_bounds[0])
        runs = routes.replay_route(legs, initial, control.parts)
        lasts = any(part.final_time for part in control.parts) or control.route
        verdict = routes.judged(self.hybrid, control.route, runs, tolerance if lasts else _ROUNDING)
        return verdict, [run for run, _ in runs]


class _Stages(_Legs):
    """With waypoints at fixed times, each stretch between two is a phase. The problem as stated has the last word."""

    def __init__(self, hybrid: HybridSystem, start: int) -> None:
        super().__init__(in_stages(hybrid.first))
        self._stated = Phases(hybrid, start)

    def guesses(self) -> Iterator[Trajectory]:
        return self._stated.guesses()

    def parted(self, path: Trajectory) -> Itinerary:
        times = [float(first) for first, _ in self.hybrid.waypoints]
        edges, parts = [0.0, *times, min(max(path.final_time, 1.2 * times[-1]), self.system.horizon)], []
        for first, last in zip(edges, edges[1:]):
            time = np.linspace(first, last, 41)
            x, u = (resample(path.time, rows, time) for rows in (path.states, path.inputs))
            parts.append(Trajectory(time - first, np.vstack([x, time]), u, *self.system.names, path.cost))
        return Itinerary(tuple(range(len(times))), parts)

    def joined(self, control: Itinerary) -> Trajectory:
        return replace(super().joined(control), modes=(), jumps=())

    def replayed(self, control: Itinerary, tolerance: float = TOLERANCE) -> tuple[Trajectory, list[Run]]:
        verdict, runs = super().replayed(control, tolerance)
        if verdict.admissible:
            end = verdict.final_time if self.system.statement.free_time else self.system.horizon
            verdict = self.judged(replace(verdict, time=verdict.time * (end / verdict.final_time)), tolerance)
        return verdict, runs

    def judged(self, path: Trajectory, tolerance: float = TOLERANCE) -> Trajectory:
        return self._stated.judged(path, tolerance)


def phases_of(hybrid: HybridSystem, start: int = 0) -> Phases:
    if not hybrid.plain:
        return _Legs(hybrid)
    return _Stages(hybrid, start) if hybrid.first.waypoints else Phases(hybrid, start)
