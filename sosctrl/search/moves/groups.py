"""Wider groups of coupled states, of which v is a sum."""

from collections.abc import Iterator
from dataclasses import replace

from sosctrl.bounds.layouts import with_wider_groups
from sosctrl.search.hierarchy import Hierarchy, Level
from sosctrl.search.move import Evidence, Move


class Groups(Move):
    """Each group reaches one coupling further."""

    name, prior = "groups", 0.3

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        if layout := with_wider_groups(hierarchy.builder, hierarchy.level.layout):
            yield replace(hierarchy.level, move=self.name, layout=layout)

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        return "the groups of v"
