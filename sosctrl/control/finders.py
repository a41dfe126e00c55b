"""Which polisher a problem needs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sosctrl.control.breaches import TOLERANCE
from sosctrl.control.choices import ChoosingPolisher
from sosctrl.control.itineraries import route_guesses
from sosctrl.control.polish import Polisher
from sosctrl.control.relay import Itinerary, Relay
from sosctrl.control.routes import joined, parted, replayed
from sosctrl.control.system import System, system_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.modes import in_stages
from sosctrl.problem.network import Network


def polisher_for(system: System, start: int) -> Polisher:
    if system.statement.waypoints:
        return _WaypointPolisher(system, start)
    return (ChoosingPolisher if system.choices else Polisher)(system, start)


class _WaypointPolisher(Polisher):
    """Each stretch between waypoints is a leg of its own."""

    def __init__(self, system: System, start: int) -> None:
        super().__init__(system, start)
        statement = system.statement
        self._relay = Relay(in_stages(replace(statement, starts=statement.starts[start : start + 1])))
        self._times = [float(first) for (first, _), _ in statement.waypoints]

    @property
    def is_busy(self) -> bool:
        return self._relay.is_busy

    def consider(self, guess: Trajectory) -> None:
        edges = [0.0, *self._times, min(max(guess.final_time, 1.2 * self._times[-1]), self.system.horizon)]
        parts = []
        for first, last in zip(edges, edges[1:]):
            time = np.linspace(first, last, 41)
            x, u = (resample(guess.time, rows, time) for rows in (guess.states, guess.inputs))
            parts.append(Trajectory(time - first, np.vstack([x, time]), u, *self.system.names))
        self._relay.consider(Itinerary(tuple(range(len(self._times))), parts))
        if sketch := self._relay.sketch:
            whole = joined(self._relay.network, sketch.route, self._relay.realised(sketch))
            self.sketch = replace(whole, cost=sketch.cost, modes=(), jumps=())

    def finish(self, fallbacks: Iterable[Trajectory] = ()) -> None:
        self._relay.finish()
        self._take()

    def sharpen(self) -> None:
        self.intervals *= 3
        self._relay.sharpen()
        self._take()

    def _take(self) -> None:
        if (found := self._relay.best) and not (
            self.best and (self.best.cost or 0.0) <= (found.cost or 0.0) + 1e-9 * abs(found.cost or 0.0)
        ):
            end = found.final_time if self.system.statement.free_time else self.system.horizon
            self.offer(replace(found, time=found.time * (end / found.final_time)))


class RoutePolisher(Polisher):
    """For a network. Its guesses and its results are whole trajectories, with their jumps."""

    def __init__(self, network: Network) -> None:
        super().__init__(system_of(network.overview), 0)
        self.network, self._relay, self._guesses = network, Relay(network), route_guesses(network)

    @property
    def is_busy(self) -> bool:
        return self._relay.is_busy

    def first_guess(self) -> Trajectory:
        return next(route_guesses(self.network))

    def consider(self, guess: Trajectory) -> None:
        self._relay.consider(Itinerary(*parted(self.network, guess)))
        if sketch := self._relay.sketch:
            self.sketch = replace(joined(self.network, sketch.route, self._relay.realised(sketch)), cost=sketch.cost)

    def adopt(self, path: Trajectory) -> None:
        if self._relay.offer(replayed(self.network, path, TOLERANCE)):
            self.best = self._relay.best
            self.consider(path)

    def finish(self, fallbacks: Iterable[Trajectory] = ()) -> None:
        try:
            self._relay.finish()
            for guess in () if self._relay.best else fallbacks:  # with no inputs, a run is all there is
                self._relay.offer(replayed(self.network, guess, TOLERANCE))
        finally:
            self.best = self._relay.best

    def sharpen(self) -> None:
        self.intervals *= 3
        self._relay.sharpen()
        self.best = self._relay.best
