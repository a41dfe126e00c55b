"""Cutting the range of the state or the input whose functions' envelopes cost most."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from sosctrl import limits
from sosctrl.bounds.partition import refined_cuts
from sosctrl.problem.intervals import is_finite
from sosctrl.search.hierarchy import Hierarchy, Level, usual_gain
from sosctrl.search.move import Evidence, Move

_WORTH = 0.03  # of the gap: envelopes that cost less are left as they are


class Cells(Move):
    """Each part gets envelopes of its own, and in a state v gets knots. The work grows only in proportion."""

    name, prior = "cells", 0.2

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        symbol, share = _dearest(hierarchy, evidence)
        if symbol is None or share < _WORTH or hierarchy.builder.domain.statement.distributed:
            return
        domain, partition = hierarchy.builder.domain, hierarchy.level.partition
        side = dict(zip(domain.statement.symbols[1:], (*domain.reach, *domain.known.overview.input_box)))[symbol]
        terms = [
            (term, own.order, own.price) for term, own in evidence.remainders.items() if term.free_symbols == {symbol}
        ]
        cuts = partition.of(symbol.name)
        cuts, factor = refined_cuts(symbol, terms, side, cuts, max(len(cuts), 3)) if is_finite(side) else (cuts, 1.0)
        if (
            factor < 1
            and max(len(chart.parts) for chart in hierarchy.plan.scaled.first.atlas.running) < limits.PARTS / 4
        ):
            yield replace(hierarchy.level, move=self.name, partition=partition.with_cuts(symbol.name, cuts))

    def gain(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> float:
        """An envelope's error also distorts v, so it is taken to account for twice its own cost."""
        return usual_gain(1 - min(2 * _dearest(hierarchy, evidence)[1], 0.9))

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        return f"a steep function of {_dearest(hierarchy, evidence)[0]}"


def _dearest(hierarchy: Hierarchy, evidence: Evidence) -> tuple[sp.Symbol | None, float]:
    """The symbol whose envelopes cost most, and their share of the gap."""
    losses, domain = defaultdict[sp.Symbol, float](float), hierarchy.builder.domain
    for term, remainder in evidence.remainders.items():
        (symbol, *others) = term.free_symbols
        if not others and symbol in domain.statement.symbols[1:] and symbol not in domain.units:
            losses[symbol] += remainder.loss
    dearest = max(losses, key=losses.__getitem__, default=None)
    return dearest, losses[dearest] / evidence.gap if dearest is not None and evidence.gap > 0 else 0.0
