"""Two branches, on either side of where the moments are spread."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sosctrl.policy.constants import DEAR
from sosctrl.policy.move import Evidence, Move
from sosctrl.search.climb import Climb, Rung
from sosctrl.search.track import Track

_DEEPEST = 12  # splits within splits


class Branch(Move):
    """Worth its cost only where programs are dear, and trajectories can be pruned."""

    name, prior, once = "branch", 0.7, 2.0

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        if isinstance(track, Track) and track.can_prune and track.effort > DEAR:
            yield from [replace(track.rung, move=self.name)] * bool(evidence.split and track.splits < _DEEPEST)

    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        assert evidence.split is not None
        return f"a spread in {evidence.split.what}"

    def chosen(self, track: Climb[Any], evidence: Evidence) -> None:
        assert isinstance(track, Track) and evidence.split is not None
        track.branch(evidence.split.limits)
