"""A hierarchy of ever stronger programs on one domain and in one style: the next one, and what those before it proved.

A hierarchy that has branched goes on as two, each on the trajectories to one side of the split.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sosctrl import machine
from sosctrl.bounds.builder import Builder, effort, work
from sosctrl.bounds.layouts import first_layout
from sosctrl.bounds.partition import WHOLE_BOXES, Partition
from sosctrl.certificate.parts import Step, Theorem
from sosctrl.control.trajectory import Trajectory
from sosctrl.model.narrowing import Limits, opposite
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.plan import Plan
from sosctrl.search.settings import SearchSettings
from sosctrl.solvers import choice

OUT_OF_TIME = "no larger program would finish within the time limit"
STALLED = "larger programs no longer narrow it"
LEAST_DEGREE = 4
_IDLE = 0.03  # of the gap: a program that gains less narrows nothing


def usual_gain(factor: float) -> float:
    """No move is expected to shrink the gap by a factor outside this range."""
    return min(max(factor, 0.05), 0.97)


@dataclass(frozen=True)
class Level:
    """A program's size, and the move that leads to it."""

    move: str
    degree: int
    cuts: tuple[float, ...]
    extra: int = 0  # degree in the inputs, above the least
    layout: Layout = Layout()
    partition: Partition = WHOLE_BOXES


@dataclass(frozen=True)
class Solved:
    """A program that was solved, and its work."""

    level: Level
    work: float


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Each change makes a new one."""

    builder: Builder
    settings: SearchSettings
    #: The next program: its size, its plan if that is at hand, and its effort.
    level: Level
    planned: Plan | None
    effort: float
    #: The program that it began with, and the last that it solved.
    first: Solved
    solved: Solved | None = None
    #: The best of its own programs, and the best bound that it has from those, its parent or its branches.
    theorem: Theorem | None = None
    bound: float = -math.inf
    #: By what factor each move is expected to shrink the gap.
    gains: Mapping[str, float] = field(default_factory=dict)
    #: How many programs in a row have narrowed nothing.
    idle: int = 0
    spent: float = 0.0
    work_per_effort: float = 1e-9  # until it is counted
    #: Why it cannot go on, and what limits its gap.
    ended: str | None = None
    limit: str = ""
    #: How strong its assumptions are, from zero for none.
    assumptions: int = 0
    split: Limits | None = None
    children: tuple["Hierarchy", ...] = ()
    #: How many splits lie above it, and how often its next move was lost with a worker.
    splits: int = 0
    losses: int = 0

    @classmethod
    def of(
        cls, builder: Builder, settings: SearchSettings, level: Level | None = None, path: Trajectory | None = None
    ) -> "Hierarchy":
        """Unless a level is given, it begins with the first of some usual ones that is cheap, or else with the last."""
        for start in [level] if level else _first_levels(builder, path):
            plan = builder.plan(
                start.degree, start.cuts, extra=start.extra, layout=start.layout, partition=start.partition
            )
            if work(plan) < settings.first_work * max(len(start.layout.groups), 1):
                break
        start = replace(start, degree=plan.degree, cuts=plan.scaled.cuts)
        hierarchy = cls(builder, settings, start, plan, effort(plan), Solved(start, work(plan)))
        if choice.memory(plan.size, "structured") > machine.usable_memory():
            return replace(hierarchy, ended=f"the smallest program ({plan.size}) does not fit in memory")
        return hierarchy

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"planned": None}

    @property
    def plan(self) -> Plan:
        return self.planned or self.plan_of(self.level)

    def plan_of(self, level: Level) -> Plan:
        return self.builder.plan(
            level.degree, level.cuts, extra=level.extra, layout=level.layout, partition=level.partition
        )

    def standing_on(self, level: Level, plan: Plan) -> "Hierarchy":
        level = replace(level, degree=plan.degree, cuts=plan.scaled.cuts)
        return replace(self, level=level, planned=plan, effort=effort(plan))

    def recorded(self, theorem: Theorem | None, spent: float, width: float, rise: float) -> "Hierarchy":
        """After a program, given the width of the bracket before it, and by what share it raised this bound."""
        is_idle = self.level.move not in ("first", "again") and rise <= _IDLE * min(width, 0.1)
        idle, patience = self.idle + 1 if is_idle else 0, self.settings.patience
        if self.level.layout.linear or self.effort > self.settings.dear:
            patience += 2
        best = max(filter(None, [self.theorem, theorem]), key=lambda candidate: candidate.bound, default=None)
        return replace(
            self,
            level=replace(self.level, move="again"),  # if nothing else is chosen
            solved=Solved(self.level, work(self.plan)),
            theorem=best,
            bound=max(self.bound, theorem.bound) if theorem else self.bound,
            idle=idle,
            spent=self.spent + spent,
            work_per_effort=spent / self.effort,
            ended=STALLED if idle >= patience else self.ended,
        )

    def continued(self, builder: Builder) -> "Hierarchy":
        """A hierarchy on another domain, that begins with the last program of this one."""
        level = (self.solved or self.first).level
        cuts = tuple(cut * min(builder.horizon / self.builder.horizon, 1) for cut in level.cuts)
        return replace(
            Hierarchy.of(builder, self.settings, replace(level, move="first", cuts=cuts)),
            work_per_effort=self.work_per_effort,
        )

    @property
    def predicted_work(self) -> float:
        lowest = self.lowest_leaf
        return lowest.effort * lowest.work_per_effort

    @property
    def can_prune(self) -> bool:
        """Whether trajectories can be ruled out by their cost. A bound that is far off rules out none."""
        domain = self.builder.domain
        behind = (domain.cutoff - self.bound) / (abs(domain.cutoff) + 1e-300)
        if behind > (0.5 if self.idle else 0.9):
            return False
        return -math.inf < self.bound < domain.cutoff < math.inf and domain.gives_v and not domain.barrier

    def branched(self, limits: Limits) -> "Hierarchy":
        domain, children = self.builder.domain, []
        for side in (limits, opposite(domain.statement, limits)):
            builder, cuts = replace(self.builder, domain=domain.branch(side)), list(self.level.cuts)
            if side.earliest > 0 and cuts and min(abs(cut - side.earliest) for cut in cuts) > 1e-3 * builder.horizon:
                cuts.append(side.earliest)
            level = replace(self.level, cuts=tuple(sorted(cut for cut in cuts if cut < 0.999 * builder.horizon)))
            kept = {name: getattr(self, name) for name in ("gains", "bound", "work_per_effort", "limit", "ended")}
            children.append(replace(Hierarchy.of(builder, self.settings, level), splits=self.splits + 1, **kept))
        return replace(self, split=limits, children=tuple(children))

    def leaves(self) -> list["Hierarchy"]:
        return [leaf for child in self.children for leaf in child.leaves()] or [self]

    @property
    def lowest_leaf(self) -> "Hierarchy":
        return min(self.leaves(), key=lambda leaf: leaf.bound)

    def with_leaves(self, moved: Mapping["Hierarchy", "Hierarchy"]) -> "Hierarchy":
        if not self.children:
            return moved.get(self, self)
        return replace(self, children=tuple(child.with_leaves(moved) for child in self.children))

    def steps(self) -> tuple[float, tuple[Step, ...]]:
        """The best proof that it has, with its own programs or with its branches', and about what that proves."""
        unbranched = (self.theorem.bound, self.theorem.steps) if self.theorem else (-math.inf, ())
        if self.split is None:
            return unbranched
        (low, first), (high, second), domain = *(child.steps() for child in self.children), self.builder.domain
        joined = (*domain.steps, Step("split", self.split, domain.floors), *first, *second)
        return (min(low, high), joined) if min(low, high) > unbranched[0] else unbranched


def _first_levels(builder: Builder, path: Trajectory | None) -> list[Level]:
    least, layout = builder.whole.least_degree("compact"), first_layout(builder)
    modest, cuts = max(least, LEAST_DEGREE), builder.even_cuts(4, path)
    # Where envelopes were chosen, they take their share of the degree.
    degree = max(modest, 6) if builder.style.enveloped and builder.domain.hybrid.plain else modest
    starts = dict.fromkeys([(degree, cuts), (modest, cuts), (modest, ()), (least, ())])
    return [Level("first", *start, layout=layout) for start in starts]
