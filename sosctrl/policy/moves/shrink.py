"""Narrower boxes, proved by the cut-off and by reachability."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.policy.constants import DEAR
from sosctrl.policy.move import Evidence, Move
from sosctrl.problem.intervals import is_double
from sosctrl.search.climb import Climb, Rung
from sosctrl.search.shrinking import shrunk
from sosctrl.search.track import Track


class Shrink(Move):
    """It solves one program for the boxes, and then the same program as before on those."""

    name, prior, once, repeats = "shrink", 0.55, 2.5, 6.0

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        if isinstance(track, Track) and track.can_prune and track.effort > DEAR and track.rung.cuts:
            exact = all(is_double(first) for (first, _), _ in track.planner.scope.known.waypoints)
            yield from [replace(track.rung, move=self.name)] * exact

    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        return "the width of the boxes"

    def prepare(self, track: Climb[Any], path: Trajectory) -> None:
        """The next shrinking reaches further in if most slabs of this one were proved."""
        assert isinstance(track, Track)
        with suppress(Singular, TooLargeError):
            found = shrunk(track.planner, track.rung, path, track.bound, track.depth)
            track.depth = float(np.clip(track.depth * (0.6 + 0.75 * found.success), 0.25, 0.75))
            if not (planner := replace(track.planner, scope=found.scope)).obstacle:
                track.move_to(planner)
