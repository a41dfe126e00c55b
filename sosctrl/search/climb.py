"""A line of ever larger programs: the next one, and what those before it proved and cost."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from sosctrl import machine
from sosctrl.certificate.parts import Theorem
from sosctrl.concurrency import cached_property
from sosctrl.relaxation.build import Plan
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.modes import NetworkPlan
from sosctrl.search.planner import effort, work
from sosctrl.solvers import choice

AnyPlan = TypeVar("AnyPlan", Plan, NetworkPlan)

OUT_OF_TIME = "no larger program would finish within the time limit"
STALLED = "larger programs no longer narrow it"
LEAST_DEGREE = 4
_FIRST_WORK = 3e9
_PATIENCE = 4  # programs in a row that narrow nothing; two more where other moves are still to come
_LARGE = 2e9
_IDLE = 0.03  # of the gap: a program that gains less narrows nothing
_WORK_PER_EFFORT = 1e-9  # until it is counted


def usual_gain(factor: float) -> float:
    """No move is expected to shrink the gap by a factor outside this range."""
    return min(max(factor, 0.05), 0.97)


@dataclass(frozen=True)
class Rung:
    """A program's size, and the move that leads to it."""

    move: str
    degree: int
    cuts: tuple[float, ...]
    extra: int = 0  # degree in the inputs, above the least
    layout: Layout = Layout()


@dataclass(frozen=True)
class Solved:
    """A program that was solved, and its work."""

    rung: Rung
    work: float


class Climb(ABC, Generic[AnyPlan]):
    """It begins on the first of the given rungs that is cheap, or else on the last."""

    horizon: float
    repeats: float
    rung: Rung
    bound: float
    idle: int
    spent: float
    limit: str
    effort: float
    work_per_effort: float

    def __init__(self, horizon: float, starts: Iterable[Rung]) -> None:
        self.horizon = horizon
        #: By what factor each move is expected to shrink the gap.
        self.gains: dict[str, float] = {}
        self.bound, self.idle, self.spent = -math.inf, 0, 0.0
        #: The best of its own programs.
        self.theorem: Theorem | None = None
        #: Why it cannot go on, and what limits its gap.
        self.ended: str | None = None
        self.limit = ""
        self.solved: Solved | None = None
        self.work_per_effort = _WORK_PER_EFFORT
        for rung in starts:
            self.stand_on(rung, self.plan_of(rung))
            if work(self.plan) < _FIRST_WORK * max(len(rung.layout.groups), 1):
                break
        self.first = Solved(self.rung, work(self.plan))
        if choice.memory(self.plan.size, "structured") > machine.usable_memory():
            self.ended = f"the smallest program ({self.plan.size}) does not fit in memory"

    @abstractmethod
    def plan_of(self, rung: Rung) -> AnyPlan: ...

    @abstractmethod
    def _snapped(self, cuts: tuple[float, ...]) -> tuple[float, ...]: ...

    def stand_on(self, rung: Rung, plan: AnyPlan, repeats: float = 1.0) -> None:
        """``repeats`` is the time of the move, in programs of this plan."""
        self.rung = replace(rung, degree=plan.degree, cuts=self._snapped(rung.cuts))
        self.plan, self.effort, self.repeats = plan, effort(plan), repeats

    @cached_property
    def plan(self) -> AnyPlan:
        """Of the next program."""
        return self.plan_of(self.rung)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "plan"}

    @property
    def predicted_work(self) -> float:
        return self.effort * self.work_per_effort * self.repeats

    def record(self, theorem: Theorem | None, bound: float, spent: float, width: float, rise: float) -> None:
        """Take in a program, given the width of the bracket before it, and how much it raised this bound."""
        self.spent, self.solved = self.spent + spent, Solved(self.rung, work(self.plan))
        if self.repeats == 1:
            self.work_per_effort = spent / self.effort
        self.idle = 0 if self.rung.move in ("first", "again") or rise > _IDLE * min(width, 0.1) else self.idle + 1
        self.rung, self.repeats = replace(self.rung, move="again"), 1.0  # if nothing else is chosen
        self.bound = max(self.bound, bound)
        if theorem and (self.theorem is None or theorem.bound > self.theorem.bound):
            self.theorem = theorem
        if self.idle >= _PATIENCE + bool(self.rung.layout.linear or self.effort > _LARGE) * 2:
            self.ended = STALLED
