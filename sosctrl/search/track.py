"""One line of ever stronger programs: a scope and a style.

A track that has branched goes on as two, each on the trajectories to one side of the split.
"""

import math
from dataclasses import replace

from sosctrl.certificate.parts import Step
from sosctrl.model.narrowing import Limits, opposite
from sosctrl.relaxation.build import Plan
from sosctrl.search.climb import LEAST_DEGREE, Climb, Rung
from sosctrl.search.layouts import first_layout
from sosctrl.search.planner import Planner


class Track(Climb[Plan]):
    """A climb on one scope and in one style, which may shrink its boxes and branch."""

    def __init__(self, planner: Planner, rung: Rung | None = None) -> None:
        self.planner = planner
        #: How many splits lie above it, and how often its next move was lost with a worker.
        self.splits = self.losses = 0
        #: How strong its assumptions are, from zero for none.
        self.assumptions = 0
        self.split: Limits | None = None
        self.children: list[Track] = []
        #: How far the slabs of the next shrinking reach in.
        self.depth = 0.5
        super().__init__(planner.horizon, [rung] if rung else self._first_rungs())

    def _first_rungs(self) -> list[Rung]:
        planner, layout = self.planner, first_layout(self.planner)
        least = planner.whole.least_degree("compact")
        modest, cuts = max(least, LEAST_DEGREE), planner.even_cuts(4)
        degree = max(modest, 6) if planner.style.enveloped else modest  # envelopes take their share of it
        starts = dict.fromkeys([(degree, cuts), (modest, cuts), (modest, ()), (least, ())])
        return [Rung("first", *start, layout=layout) for start in starts]

    def plan_of(self, rung: Rung) -> Plan:
        return self.planner.plan(rung.degree, rung.cuts, extra=rung.extra, layout=rung.layout)

    def _snapped(self, cuts: tuple[float, ...]) -> tuple[float, ...]:
        return self.planner.snapped(cuts)

    def continued(self, planner: Planner) -> "Track":
        """A track on another scope, that begins with the last program of this one."""
        rung = (self.solved or self.first).rung
        cuts = tuple(cut * min(planner.horizon / self.planner.horizon, 1) for cut in rung.cuts)
        track = Track(planner, replace(rung, move="first", cuts=cuts))
        track.work_per_effort = self.work_per_effort
        return track

    def move_to(self, planner: Planner) -> None:
        self.planner = planner
        vars(self).pop("plan", None)

    @property
    def predicted_work(self) -> float:
        lowest = min(self.leaves(), key=lambda leaf: leaf.bound)
        return lowest.predicted_work if self.children else super().predicted_work

    @property
    def can_prune(self) -> bool:
        """Whether trajectories can be ruled out by their cost."""
        scope = self.planner.scope
        return -math.inf < self.bound < scope.cutoff < math.inf and not scope.fence

    def branch(self, limits: Limits) -> None:
        scope, self.split = self.planner.scope, limits
        for side in (limits, opposite(scope.known, limits)):
            planner = replace(self.planner, scope=scope.branch(side))
            late = (
                side.earliest > 0
                and self.rung.cuts
                and min(abs(cut - side.earliest) for cut in self.rung.cuts) > 1e-3 * planner.horizon
            )
            cuts = sorted(
                cut for cut in (*self.rung.cuts, *[side.earliest] * bool(late)) if cut < 0.999 * planner.horizon
            )
            child = Track(planner, replace(self.rung, cuts=tuple(cuts)))
            child.gains = dict(self.gains)
            child.bound = self.bound
            child.work_per_effort = self.work_per_effort
            child.splits = self.splits + 1
            child.limit, child.ended = self.limit, self.ended
            self.children.append(child)

    def leaves(self) -> list["Track"]:
        return [leaf for child in self.children for leaf in child.leaves()] or [self]

    def steps(self) -> tuple[float, tuple[Step, ...]]:
        """The best proof that it has, with its own programs or with its branches', and about what that proves."""
        own = (self.theorem.bound, self.theorem.steps) if self.theorem else (-math.inf, ())
        if self.split is None:
            return own
        (low, first), (high, second), scope = *(child.steps() for child in self.children), self.planner.scope
        joined = (*scope.steps, Step("split", self.split, scope.floors), *first, *second)
        return (min(low, high), joined) if min(low, high) > own[0] else own
