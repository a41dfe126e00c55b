"""Narrower boxes, proved by the cut-off and by reachability."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.problem.intervals import is_double
from sosctrl.search.hierarchy import Hierarchy, Level
from sosctrl.search.move import Evidence, Move
from sosctrl.search.shrinking import shrunk


class Shrink(Move):
    """It solves one program for the boxes, and then the same program as before on those."""

    name, prior, once, repeats = "shrink", 0.55, 2.5, 6.0

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        exact = all(is_double(first) for (first, _), _ in hierarchy.builder.domain.known.first.waypoints)
        if hierarchy.can_prune and hierarchy.effort > hierarchy.settings.dear and hierarchy.level.cuts and exact:
            yield replace(hierarchy.level, move=self.name)

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        return "the width of the boxes"

    def prepared(self, hierarchy: Hierarchy, path: Trajectory) -> Hierarchy:
        """The next shrinking reaches further in if most slabs of this one were proved."""
        with suppress(Singular, TooLargeError):
            found = shrunk(hierarchy.builder, hierarchy.level, path, hierarchy.bound, hierarchy.depth)
            hierarchy = replace(
                hierarchy, depth=float(np.clip(hierarchy.depth * (0.6 + 0.75 * found.success), 0.25, 0.75))
            )
            if not (builder := replace(hierarchy.builder, domain=found.domain)).obstacle:
                moved = replace(hierarchy, builder=builder)
                return moved.standing_on(hierarchy.level, moved.plan_of(hierarchy.level), hierarchy.repeats)
        return hierarchy
