"""One line of ever larger programs: a scope and a style, and the ladder of degrees and pieces that it climbs."""

import math
from dataclasses import replace

import numpy as np

from sosctrl import clock
from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.relaxation.build import Plan
from sosctrl.search.ladder import Ladder, Rung
from sosctrl.search.planner import Planner, work
from sosctrl.solvers import choice

_FIRST_WORK = 2e9
_PATIENCE = 4  # programs in a row that narrow nothing
_SECONDS_PER_WORK = 2e-9  # until it is measured


class Track:
    def __init__(self, planner: Planner) -> None:
        self.planner, self.ladder = planner, Ladder(math.inf if planner.scope.inner.infinite else planner.horizon)
        self.bound, self.idle, self.spent = -math.inf, 0, 0.0
        #: Why it cannot go on.
        self.ended: str | None = None
        #: The last program that was solved.
        self.solved: Plan | None = None
        self._seconds_per_work = _SECONDS_PER_WORK
        least = planner.whole.least_degree("compact")
        degree = max(least, 6 if planner.style.enveloped else 4)
        starts = [Rung("first", degree, planner.even_cuts(4)), Rung("first", degree, ()), Rung("first", least, ())]
        for self.rung in starts:
            self.plan = planner.plan(self.rung.degree, self.rung.cuts)
            if work(self.plan) < _FIRST_WORK:
                break
        if choice.memory(self.plan.size, "structured") > choice.available_memory():
            self.ended = f"the smallest program ({self.plan.size}) does not fit in memory"

    @property
    def predicted_seconds(self) -> float:
        return work(self.plan) * self._seconds_per_work

    def record(self, bound: float, seconds: float, before: float, after: float, rise: float) -> None:
        """Learn from a program: the widths of the bracket before and by it, and how much it raised this bound."""
        self.spent, self._seconds_per_work = self.spent + seconds, seconds / work(self.plan)
        self.solved = self.plan
        self.ladder.learn(self.rung.move, before, after)
        self.idle = 0 if self.rung.move == "first" or rise > 0.03 * min(before, 0.1) else self.idle + 1
        self.bound = max(self.bound, bound)
        if self.idle >= _PATIENCE:
            self.ended = "larger programs no longer narrow it"

    def climb(self, shares: np.ndarray, wanted: float) -> None:
        """Choose the next program. ``wanted`` is the factor by which the gap should still shrink."""
        options = []
        for rung in self.ladder.rungs(self.rung, shares, self.plan.can_gain_in_inputs):
            try:
                options.append((rung, self.planner.plan(rung.degree, rung.cuts, extra=rung.extra)))
            except (Singular, TooLargeError):
                continue
        options = [pair for pair in options if choice.memory(pair[1].size, "structured") < choice.available_memory()]
        in_time = [pair for pair in options if work(pair[1]) * self._seconds_per_work < 1.2 * clock.to_deadline()]
        if not in_time:
            self.ended = (
                "no larger program would finish within the time limit"
                if options
                else "no larger program fits in memory"
            )
            return
        now = work(self.plan)
        self.rung, self.plan = min(in_time, key=lambda pair: self.ladder.rank(pair[0], work(pair[1]) / now, wanted))
        self.rung = replace(self.rung, degree=self.plan.degree)
