"""Wider groups of coupled states, of which v is a sum."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sosctrl.policy.move import Evidence, Move
from sosctrl.search.climb import Climb, Rung
from sosctrl.search.layouts import with_wider_groups
from sosctrl.search.track import Track


class Groups(Move):
    """Each group reaches one coupling further."""

    name, prior = "groups", 0.3

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        if isinstance(track, Track) and (layout := with_wider_groups(track.planner, track.rung.layout)):
            yield replace(track.rung, move=self.name, layout=layout)

    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        return "the groups of v"
