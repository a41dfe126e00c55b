"""Two branches, on either side of where the moments are spread."""

from collections.abc import Iterator
from dataclasses import replace

from sosctrl import machine
from sosctrl.search.hierarchy import Hierarchy, Level
from sosctrl.search.move import Evidence, Move
from sosctrl.solvers import choice

_DEEPEST = 12  # splits within splits


class Branch(Move):
    """A last resort, for when no larger program fits in memory and trajectories can be pruned."""

    name, prior = "branch", None

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        if (
            hierarchy.can_prune
            and choice.memory(hierarchy.plan.size, "structured") > hierarchy.settings.crowded * machine.usable_memory()
            and evidence.split
            and hierarchy.splits < _DEEPEST
        ):
            yield replace(hierarchy.level, move=self.name)

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        assert evidence.split is not None
        return f"a spread in {evidence.split.what}"

    def chosen(self, hierarchy: Hierarchy, evidence: Evidence) -> Hierarchy:
        assert evidence.split is not None
        return hierarchy.branched(evidence.split.limits)
