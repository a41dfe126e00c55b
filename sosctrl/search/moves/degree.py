"""Two more degrees of v."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from sosctrl import limits
from sosctrl.search.hierarchy import Hierarchy, Level
from sosctrl.search.move import Evidence, Move
from sosctrl.search.moves import pieces

# The step to degree six often gains so much that it says nothing of the next, which shrinks the gap by about this.
_AFTER_SIX = 0.35


class Degree(Move):
    """The usual way up."""

    name, prior, leaves_closed = "degree", 0.15, ("pieces", "inputs")

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        if hierarchy.level.degree < limits.DEGREE:
            yield replace(hierarchy.level, move=self.name, degree=hierarchy.level.degree + 2, cuts=_cuts(hierarchy))

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        return "the degree"

    def revise(self, level: Level, gains: dict[str, float], priors: Mapping[str, float]) -> None:
        if level.degree <= 6:
            gains[self.name] = max(gains[self.name], _AFTER_SIX)
        if gains["pieces"] < pieces.USELESS:  # pieces gain more at a higher degree
            gains["pieces"] = math.sqrt(gains["pieces"] * priors["pieces"])


def _cuts(hierarchy: Hierarchy) -> tuple[float, ...]:
    """Pieces that have stopped helping are not carried on. With modes, the first cuts are those at the jumps."""
    cuts, gain = hierarchy.level.cuts, hierarchy.gains["pieces"]
    if hierarchy.builder.domain.hybrid.jumps and gain > hierarchy.settings.stuck:
        return min(hierarchy.first.level.cuts, cuts, key=len)
    return cuts[1::2] if len(cuts) + 1 >= pieces.MANY and gain > pieces.TIRED else cuts
