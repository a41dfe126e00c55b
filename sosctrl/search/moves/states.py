"""A higher degree in the states that enter v linearly or quadratically."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from sosctrl.bounds.layouts import with_higher_degrees
from sosctrl.search.hierarchy import LEAST_DEGREE, Hierarchy, Level
from sosctrl.search.move import Evidence, Move


class States(Move):
    """The states on which v depends most go first."""

    name, prior = "states", 0.2

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        level = hierarchy.level
        if layout := with_higher_degrees(hierarchy.builder, level.layout, evidence.weights):
            yield replace(level, move=self.name, layout=layout)

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        now, then = hierarchy.level.layout, level.layout
        return f"the degree in {', '.join(sorted(now.linear - then.linear or now.quadratic))}"


class Trade(States):
    """The same, paid for by two degrees of the whole."""

    name, prior = "trade", 0.55

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        least = max(LEAST_DEGREE, hierarchy.builder.whole.least_degree("compact"))
        if hierarchy.level.degree > least and hierarchy.gains["pieces"] > hierarchy.settings.stuck:
            yield from (replace(level, degree=level.degree - 2) for level in super().levels(hierarchy, evidence))

    def revise(self, level: Level, gains: dict[str, float], priors: Mapping[str, float]) -> None:
        gains["degree"] = priors["degree"]  # what was given up is worth taking back
