"""Two more degrees of v."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from sosctrl import limits
from sosctrl.policy.constants import STUCK
from sosctrl.policy.move import Evidence, Move
from sosctrl.policy.moves import pieces
from sosctrl.search.climb import Climb, Rung
from sosctrl.search.mode_track import NetworkTrack

# The step to degree six often gains so much that it says nothing of the next, which shrinks the gap by about this.
_AFTER_SIX = 0.35


class Degree(Move):
    """The usual way up."""

    name, prior, leaves_closed = "degree", 0.15, ("pieces", "inputs")

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        if track.rung.degree < limits.DEGREE:
            yield replace(track.rung, move=self.name, degree=track.rung.degree + 2, cuts=_cuts(track))

    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        return "the degree"

    def revise(self, rung: Rung, gains: dict[str, float], priors: Mapping[str, float]) -> None:
        if rung.degree <= 6:
            gains[self.name] = max(gains[self.name], _AFTER_SIX)
        if gains["pieces"] < pieces.USELESS:  # pieces gain more at a higher degree
            gains["pieces"] = math.sqrt(gains["pieces"] * priors["pieces"])


class Fewer(Move):
    """A cheaper way up, on half the pieces, for when the other does not fit."""

    name, prior = "fewer", None

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        if track.rung.degree < limits.DEGREE and len(cuts := _cuts(track)) > 2:
            yield replace(track.rung, move=self.name, degree=track.rung.degree + 2, cuts=cuts[1::2])

    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        return "the degree"


def _cuts(track: Climb[Any]) -> tuple[float, ...]:
    """Pieces that have stopped helping are not carried on. With modes, the first cuts are those at the jumps."""
    cuts, gain = track.rung.cuts, track.gains["pieces"]
    if isinstance(track, NetworkTrack) and gain > STUCK:
        return min(track.first_cuts, cuts, key=len)
    return cuts[1::2] if len(cuts) + 1 >= pieces.MANY and gain > pieces.TIRED else cuts
