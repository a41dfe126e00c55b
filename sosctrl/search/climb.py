"""Climbing a ladder of ever larger programs: what each gained and cost, and which to solve next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from sosctrl.certificate.parts import Theorem
from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.relaxation.build import Plan
from sosctrl.relaxation.modes import NetworkPlan
from sosctrl.search.branching import Split
from sosctrl.search.ladder import Ladder, Rung
from sosctrl.search.planner import effort, work
from sosctrl.solvers import choice

AnyPlan = TypeVar("AnyPlan", Plan, NetworkPlan)

OUT_OF_TIME = "no larger program would finish within the time limit"
STALLED = "larger programs no longer narrow it"
DEAR = 2e9  # below this, a larger program is cheaper than a shrinking or a split
_FIRST_WORK = 3e9
_SHRINKING = 6  # times the work of a program, for a shrinking and the program after it
_PATIENCE = 4  # programs in a row that narrow nothing
_SECONDS_PER_WORK = 1e-9  # until it is measured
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


class Climb(ABC, Generic[AnyPlan]):
    """It begins on the first of the given rungs that is cheap, or else on the last."""

    ladder: Ladder
    rung: Rung
    bound: float
    idle: int
    spent: float
    limit: str
    effort: float
    seconds_per_work: float

    def __init__(self, horizon: float, starts: Iterable[Rung]) -> None:
        self.ladder = Ladder(horizon)
        self.bound, self.idle, self.spent = -math.inf, 0, 0.0
        #: The best of its own programs.
        self.theorem: Theorem | None = None
        #: Why it cannot go on, and what limits its gap.
        self.ended: str | None = None
        self.limit = ""
        self.solved: Solved | None = None
        self.seconds_per_work = _SECONDS_PER_WORK
        for rung in starts:
            self._stand_on(rung, self._plan_of(rung))
            if work(self.plan) < _FIRST_WORK * max(len(rung.layout.groups), 1):
                break
        self.first = Solved(self.rung, work(self.plan))
        if choice.memory(self.plan.size, "structured") > choice.available_memory():
            self.ended = f"the smallest program ({self.plan.size}) does not fit in memory"

    @abstractmethod
    def _plan_of(self, rung: Rung) -> AnyPlan: ...

    @abstractmethod
    def _snapped(self, cuts: tuple[float, ...]) -> tuple[float, ...]: ...

    @abstractmethod
    def _rungs(self, evidence: Evidence) -> Iterator[Rung]:
        """Each move that could come next."""

    def _stand_on(self, rung: Rung, plan: AnyPlan) -> None:
        self.rung = replace(rung, degree=plan.degree, cuts=self._snapped(rung.cuts))
        self.plan, self.effort = plan, effort(plan)

    @cached_property
    def plan(self) -> AnyPlan:
        """Of the next program."""
        return self._plan_of(self.rung)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "plan"}

    @property
    def predicted_seconds(self) -> float:
        return self.effort * self.seconds_per_work * _repeats(self.rung)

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
        if self.idle >= _PATIENCE + bool(self.rung.layout.linear or self.effort > DEAR) * 2:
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
        fitting = [
            own for own in options if choice.memory(own[2].size, "structured") * _repeats(own[1]) ** 0.8 < memory
        ]
        in_time = [own for own in fitting if effort(own[2]) * _repeats(own[1]) * self.seconds_per_work < 1.2 * seconds]
        if fitting:
            self._stand_on(*(in_time or fitting)[0][1:])
        if not in_time:
            self.ended = OUT_OF_TIME if fitting else "no larger program fits in memory"

    def _cause(self, rung: Rung, evidence: Evidence) -> str:
        if rung.move in ("states", "trade"):
            now, then = self.rung.layout, rung.layout
            return f"the degree in {', '.join(sorted(now.linear - then.linear or now.quadratic))}"
        return f"a spread in {evidence.split.what}" if rung.move == "branch" and evidence.split else _CAUSES[rung.move]


def _repeats(rung: Rung) -> float:
    return _SHRINKING if rung.move == "shrink" else 1
