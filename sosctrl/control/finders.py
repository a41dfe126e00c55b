"""Which polisher a problem of one mode needs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sosctrl.control.choices import ChoosingPolisher
from sosctrl.control.polish import Polisher
from sosctrl.control.relay import Itinerary, Relay
from sosctrl.control.routes import joined
from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.modes import in_stages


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
        edges, parts = [0.0, *self._times, min(max(guess.final_time, 1.2 * self._times[-1]), self.system.horizon)], []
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
