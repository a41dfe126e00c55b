"""Cutting the range of the state or the input whose functions' envelopes cost most."""

from collections.abc import Iterator
from dataclasses import replace

from sosctrl import limits
from sosctrl.bounds.partition import refined_cuts
from sosctrl.search.hierarchy import Hierarchy, Level, usual_gain
from sosctrl.search.move import Evidence, Move

_WORTH = 0.06  # of the gap: envelopes that cost less are left as they are


class Cells(Move):
    """Each part gets envelopes of its own, and in a state v gets knots. The work grows only in proportion."""

    name, prior = "cells", 0.2

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        symbol, share = evidence.steepest
        if symbol is None or share < _WORTH:
            return
        side, partition = hierarchy.builder.domain.sides[symbol], hierarchy.level.partition
        terms = [
            (term, remainder.order, remainder.price)
            for term, remainder in evidence.remainders.items()
            if term.free_symbols == {symbol}
        ]
        cuts = partition.of(symbol.name)
        cuts, factor = refined_cuts(symbol, terms, side, cuts, max(len(cuts), 5))
        if (
            factor < 1
            and max(len(chart.parts) for chart in hierarchy.plan.scaled.first.atlas.running) < limits.PARTS / 4
        ):
            yield replace(hierarchy.level, move=self.name, partition=partition.with_cuts(symbol.name, cuts))

    def gain(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> float:
        return usual_gain(1 - evidence.steepest[1])

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        return f"a steep function of {evidence.steepest[0]}"
