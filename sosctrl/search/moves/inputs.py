"""A higher degree in coupled inputs, and finer envelopes of their functions."""

from collections.abc import Iterator
from dataclasses import replace

from sosctrl.search.hierarchy import Hierarchy, Level
from sosctrl.search.move import Evidence, Move

_MOST_EXTRA = 4


class Inputs(Move):
    """Offered only where the least degree in the inputs may not be exact."""

    name, prior, opens = "inputs", 0.6, False

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        if hierarchy.plan.can_gain_in_inputs and hierarchy.level.extra < _MOST_EXTRA:
            yield replace(hierarchy.level, move=self.name, extra=hierarchy.level.extra + 1)

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        return "the degree in the inputs"
