"""One line of ever stronger programs: a scope and a style, and the ladder of moves that it climbs.

A track that has branched goes on as two, each on the trajectories to one side of the split.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

from sosctrl.certificate.parts import Step
from sosctrl.model.narrowing import Limits, opposite
from sosctrl.problem.intervals import is_double
from sosctrl.relaxation.build import Plan
from sosctrl.search.climb import DEAR, Climb, Evidence
from sosctrl.search.ladder import Rung
from sosctrl.search.layouts import first_layout, with_higher_degrees, with_wider_groups
from sosctrl.search.planner import Planner

_LEAST_DEGREE = 4
_DEEPEST = 12  # splits within splits


class Track(Climb[Plan]):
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
        degree, modest, cuts = (
            max(least, 6 if planner.style.enveloped else 4),
            max(least, _LEAST_DEGREE),
            planner.even_cuts(4),
        )
        starts = dict.fromkeys([(degree, cuts), (modest, cuts), (modest, ()), (least, ())])
        return [Rung("first", *start, layout=layout) for start in starts]

    def _plan_of(self, rung: Rung) -> Plan:
        return self.planner.plan(rung.degree, rung.cuts, extra=rung.extra, layout=rung.layout)

    def _snapped(self, cuts: tuple[float, ...]) -> tuple[float, ...]:
        return self.planner.snapped(cuts)

    def continued(self, planner: Planner) -> "Track":
        """A track on another scope, that begins with the last program of this one."""
        rung = (self.solved or self.first).rung
        cuts = tuple(cut * min(planner.horizon / self.planner.horizon, 1) for cut in rung.cuts)
        track = Track(planner, replace(rung, move="first", cuts=cuts))
        track.seconds_per_work = self.seconds_per_work
        return track

    def move_to(self, planner: Planner) -> None:
        self.planner = planner
        vars(self).pop("plan", None)

    @property
    def predicted_seconds(self) -> float:
        lowest = min(self.leaves(), key=lambda leaf: leaf.bound)
        return lowest.predicted_seconds if self.children else super().predicted_seconds

    def climb(self, evidence: Evidence, wanted: float, seconds: float, memory: float) -> None:
        super().climb(evidence, wanted, seconds, memory)
        if self.rung.move == "branch" and evidence.split:
            self.branch(evidence.split.limits)

    def _rungs(self, evidence: Evidence) -> Iterator[Rung]:
        rung, scope = self.rung, self.planner.scope
        yield from self.ladder.rungs(rung, evidence.shares, self.plan.can_gain_in_inputs)
        if layout := with_higher_degrees(self.planner, rung.layout, evidence.weights):
            yield replace(rung, move="states", layout=layout)
            if rung.degree > max(_LEAST_DEGREE, self.planner.whole.least_degree("compact")) and self.ladder.is_stuck:
                yield replace(rung, move="trade", layout=layout, degree=rung.degree - 2)
        if layout := with_wider_groups(self.planner, rung.layout):
            yield replace(rung, move="groups", layout=layout)
        if self.effort > DEAR and -math.inf < self.bound < scope.cutoff < math.inf and not scope.fence:
            yield from [replace(rung, move="shrink")] * bool(
                rung.cuts and all(is_double(first) for (first, _), _ in scope.known.waypoints)
            )
            yield from [replace(rung, move="branch")] * bool(evidence.split and self.splits < _DEEPEST)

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
            child.ladder = replace(deepcopy(self.ladder), horizon=planner.horizon)
            child.bound, child.seconds_per_work, child.splits = self.bound, self.seconds_per_work, self.splits + 1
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
