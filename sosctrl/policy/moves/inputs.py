"""A higher degree in coupled inputs, and finer envelopes of their functions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sosctrl.policy.move import Evidence, Move
from sosctrl.search.climb import Climb, Rung

_MOST_EXTRA = 4


class Inputs(Move):
    """Offered only where the least degree in the inputs may not be exact."""

    name, prior, opens = "inputs", 0.6, False

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        if track.plan.can_gain_in_inputs and track.rung.extra < _MOST_EXTRA:
            yield replace(track.rung, move=self.name, extra=track.rung.extra + 1)

    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        return "the degree in the inputs"
