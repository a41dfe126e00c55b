"""One line of ever stronger programs: a scope and a style, and the ladder of moves that it climbs.

A track that has branched goes on as two, each on the trajectories to one side of the split.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sosctrl.certificate.parts import Step, Theorem
from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.model.narrowing import Limits, opposite
from sosctrl.problem.intervals import is_double
from sosctrl.relaxation.build import Plan
from sosctrl.search.branching import Split
from sosctrl.search.ladder import Ladder, Rung
from sosctrl.search.layouts import first_layout, with_higher_degrees, with_wider_groups
from sosctrl.search.planner import Planner, effort, work
from sosctrl.solvers import choice

OUT_OF_TIME = "no larger program would finish within the time limit"
STALLED = "larger programs no longer narrow it"
_FIRST_WORK = 3e9
_DEAR = 2e9  # below this, a larger program is cheaper than a shrinking or a split
_SHRINKING = 6  # times the work of a program, for a shrinking and the program after it
_PATIENCE = 4  # programs in a row that narrow nothing
_SECONDS_PER_WORK = 1e-9  # until it is measured
_LEAST_DEGREE = 4
_DEEPEST = 12  # splits within splits
_CAUSES = {"pieces": "the number of pieces", "inputs": "the degree in the inputs", "groups": "the groups of v"}
_CAUSES |= {"degree": "the degree", "fewer": "the degree", "shrink": "the width of the boxes"}


@dataclass(frozen=True)
class Evidence:
    """What the last program says about the gap."""

    shares: np.ndarray  # of each piece
    weights: Mapping[str, float] = field(default_factory=dict)  # of each state that enters v linearly
    split: Split | None = None


@dataclass(frozen=True)
class Solved:
    rung: Rung
    work: float


class Track:
    def __init__(self, planner: Planner, rung: Rung | None = None) -> None:
        self.planner, self.ladder = planner, Ladder(math.inf if planner.scope.inner.infinite else planner.horizon)
        self.bound, self.idle, self.spent = -math.inf, 0, 0.0
        #: How many splits lie above it, and how often its next move was lost with a worker.
        self.splits = self.losses = 0
        #: How strong its assumptions are, from zero for none.
        self.assumptions = 0
        #: The best of its own programs.
        self.theorem: Theorem | None = None
        #: Why it cannot go on, and what limits its gap.
        self.ended: str | None = None
        self.limit = ""
        self.solved: Solved | None = None
        self.split: Limits | None = None
        self.children: list[Track] = []
        #: How far the slabs of the next shrinking reach in.
        self.depth = 0.5
        self.seconds_per_work = _SECONDS_PER_WORK
        rung = rung or self._first_rung()
        self.rung = replace(rung, cuts=planner.snapped(rung.cuts))
        self.first = Solved(self.rung, work(self.plan))
        self.effort = effort(self.plan)
        if choice.memory(self.plan.size, "structured") > choice.available_memory():
            self.ended = f"the smallest program ({self.plan.size}) does not fit in memory"

    def _first_rung(self) -> Rung:
        planner, layout = self.planner, first_layout(self.planner)
        least = planner.whole.least_degree("compact")
        degree, groups = max(least, 6 if planner.style.enveloped else 4), max(len(layout.groups), 1)
        modest, cuts = max(least, _LEAST_DEGREE), planner.even_cuts(4)
        for start in dict.fromkeys([(degree, cuts), (modest, cuts), (modest, ()), (least, ())]):
            self.plan = self._plan_of(rung := Rung("first", *start, layout=layout))
            if work(self.plan) < _FIRST_WORK * groups:
                break
        return replace(rung, degree=self.plan.degree)

    def _plan_of(self, rung: Rung) -> Plan:
        return self.planner.plan(rung.degree, rung.cuts, extra=rung.extra, layout=rung.layout)

    @cached_property
    def plan(self) -> Plan:
        """Of the next program."""
        return self._plan_of(self.rung)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "plan"}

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
        own = self.effort * self.seconds_per_work * (_SHRINKING if self.rung.move == "shrink" else 1)
        return min(self.leaves(), key=lambda leaf: leaf.bound).predicted_seconds if self.children else own

    def record(
        self, theorem: Theorem | None, bound: float, seconds: float, widths: tuple[float, float], rise: float
    ) -> None:
        """Learn from a program: the widths of the bracket before and by it, and how much it raised this bound."""
        self.spent, self.solved = self.spent + seconds, Solved(self.rung, work(self.plan))
        if self.rung.move != "shrink":
            self.seconds_per_work = seconds / self.effort
        self.ladder.learn(self.rung.move, *widths)
        self.idle = 0 if self.rung.move in ("first", "again") or rise > 0.03 * min(widths[0], 0.1) else self.idle + 1
        self.rung = replace(self.rung, move="again")  # if nothing else is chosen
        self.bound = max(self.bound, bound)
        if theorem and (self.theorem is None or theorem.bound > self.theorem.bound):
            self.theorem = theorem
        if self.idle >= _PATIENCE + bool(self.rung.layout.linear or self.effort > _DEAR) * 2:
            self.ended = STALLED

    def climb(self, evidence: Evidence, wanted: float, seconds: float, memory: float) -> None:
        """Choose the next move. ``wanted`` is the factor by which the gap should still shrink."""
        options = []
        for rung in self._rungs(evidence):
            with suppress(Singular, TooLargeError):
                plan = self.plan if rung.move in ("shrink", "branch") else self._plan_of(rung)
                options.append((self.ladder.rank(rung, effort(plan) / self.effort, wanted), rung, plan))
        options.sort(key=lambda option: option[0])
        self.limit = self._cause(options[0][1], evidence) if options else ""

        def cost(rung: Rung) -> float:
            return _SHRINKING if rung.move == "shrink" else 1

        fitting = [own for own in options if choice.memory(own[2].size, "structured") * cost(own[1]) ** 0.8 < memory]
        in_time = [own for own in fitting if effort(own[2]) * cost(own[1]) * self.seconds_per_work < 1.2 * seconds]
        rung, plan = (in_time or fitting)[0][1:] if fitting else (self.rung, self.plan)
        self.rung, self.plan, self.effort = (
            replace(rung, degree=plan.degree, cuts=self.planner.snapped(rung.cuts)),
            plan,
            effort(plan),
        )
        if not in_time:
            self.ended = OUT_OF_TIME if fitting else "no larger program fits in memory"
        if fitting and rung.move == "branch" and evidence.split:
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
        if self.effort > _DEAR and -math.inf < self.bound < scope.cutoff < math.inf and not scope.fence:
            yield from [replace(rung, move="shrink")] * bool(
                rung.cuts and all(is_double(first) for (first, _), _ in scope.known.waypoints)
            )
            yield from [replace(rung, move="branch")] * bool(evidence.split and self.splits < _DEEPEST)

    def _cause(self, rung: Rung, evidence: Evidence) -> str:
        if rung.move in ("states", "trade"):
            now, then = self.rung.layout, rung.layout
            return f"the degree in {', '.join(sorted(now.linear - then.linear or now.quadratic))}"
        return f"a spread in {evidence.split.what}" if rung.move == "branch" and evidence.split else _CAUSES[rung.move]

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
