"""Relaxations of one scope in one style, at any degree and with any cuts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sosctrl.model.expansion import Singular
from sosctrl.model.graph import Patch
from sosctrl.relaxation.build import Plan
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.scaled import Scaled
from sosctrl.search.scope import Scope
from sosctrl.search.variables import Style
from sosctrl.solvers.choice import flops

_CALL_FLOPS = 5e6  # what handling one constraint costs in an iteration, besides its arithmetic


@dataclass(frozen=True, eq=False)
class Planner:
    scope: Scope
    style: Style
    endings: bool = True  # a fence has none

    def scaled(self, cuts: Sequence[float], degree: int, extra: int = 0) -> Scaled:
        return Scaled(
            self.scope.proposal(cuts, self.style, self.endings).atlas(degree, extra), self.scope.statement.regulator
        )

    @cached_property
    def whole(self) -> Scaled:
        """On one cell, with envelopes of the lowest order."""
        return self.scaled([], 2)

    @property
    def _patches(self) -> list[Patch]:
        graph = self.whole.atlas.graph
        return [*graph.cells, *(patch for _, patch in graph.edges)]

    @cached_property
    def obstacle(self) -> str | None:
        """Why no program can be built: something has no finite range, or may be singular."""
        if not (self.scope.inner.horizon.is_finite or self.scope.inner.infinite):
            return "the final time has no cap"
        try:
            return None if self.whole else ""
        except Singular as error:
            return str(error)

    @property
    def horizon(self) -> float:
        return float(self.scope.inner.horizon)

    def even_cuts(self, pieces: int) -> tuple[float, ...]:
        return () if self.scope.inner.infinite else tuple(self.horizon * k / pieces for k in range(1, pieces))

    def plan(
        self, degree: int, cuts: Sequence[float], form: str = "compact", extra: int = 0, layout: Layout | None = None
    ) -> Plan:
        """The compact form stands in where the paper's does not apply."""
        enveloped = any(scale and scale.less for patch in self._patches for scale in patch.scales)
        for lowered in range(degree, 0, -2):  # denominators may leave envelopes less room than was thought
            scaled = self.scaled(cuts, lowered, extra) if cuts or enveloped else self.whole
            form = "compact" if scaled.obstacle_to_paper_form else form
            if scaled.least_degree(form) <= degree:
                break
        return Plan(scaled, form, max(degree, scaled.least_degree(form)), self.scope.floors, extra, layout)


def work(plan: Plan) -> float:
    """About the time of an iteration, in floating-point operations."""
    return flops(plan.size) + _CALL_FLOPS * len(plan.size.shapes)
