"""As many semidefinite solves as a gap takes."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sosctrl.control.polish import INTERVALS, plain_guess
from sosctrl.drivers.attempt import Attempt, Options
from sosctrl.drivers.interrupts import interruptible
from sosctrl.drivers.ladder import Ladder, Rung, gap_shares, work
from sosctrl.drivers.notes import notes_for
from sosctrl.drivers.options import deadline_after, positive
from sosctrl.drivers.relax import plan_for
from sosctrl.drivers.setting import Setting
from sosctrl.drivers.solve import merit, needs_whole_turns
from sosctrl.output.summary import progress_line
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.build import Plan
from sosctrl.solution.solution import Solution, relative_gap
from sosctrl.solvers import choice
from sosctrl.threads import single_threaded_blas

_FIRST_WORK = 2e9
_PATIENCE = 4  # programs in a row that narrow nothing
_RANDOM_GUESSES = 4


def refine(
    problem: Problem,
    gap: float = 1e-3,
    *,
    time_limit: float | None = 600,
    progress: Callable[[str], None] | None = None,
) -> Solution:
    """Narrow the bracket until its relative width is at most ``gap``. There is no degree or guess to choose.

    On the time limit or on Ctrl-C it returns the best so far, with the status ``limit``.
    ``progress`` is called with the bracket after each program.
    """
    with single_threaded_blas():
        search = _Search(Setting(problem, True, deadline_after(time_limit)), positive("gap", gap), progress)
        reason: str | None = None
        with interruptible() as pressed:
            while not reason and not pressed.is_set():
                reason = search.step()
        if search.best is None:
            raise KeyboardInterrupt
        return search.conclusion(reason or "it was interrupted")


class _Search:
    def __init__(self, setting: Setting, gap: float, progress: Callable[[str], None] | None) -> None:
        self.setting, self.gap, self.progress = setting, gap, progress
        self.began, self.ladder = time.perf_counter(), Ladder(setting.system.horizon)
        self.best: Solution | None = None
        self.history: list[dict[str, Any]] = []
        self.timings: dict[str, float] = {}
        self.idle = 0
        least = setting.whole.least_degree("compact")
        starts = [Rung("first", max(least, 4), ()), Rung("first", least, ())]
        if not setting.statement.infinite:
            starts.insert(0, replace(starts[0], cuts=tuple(setting.system.horizon * k / 4 for k in (1, 2, 3))))
        planned = ((rung, self._plan(rung)) for rung in starts)
        self.rung, self.plan = next(pair for pair in planned if work(pair[1]) < _FIRST_WORK or pair[0] is starts[-1])

    def _plan(self, rung: Rung) -> Plan:
        return plan_for(self.setting, rung.degree, "compact", rung.cuts)

    def step(self) -> str | None:
        """Solve one program and choose the next. Returns the reason to stop, if there is one."""
        attempt, previous = Attempt(self.setting, self.plan, Options()), self.best
        solution = attempt.bound()
        self.best = solution if previous is None else max(previous, solution, key=merit)
        solution = attempt.finish(solution)
        self._improve_upper_bound(solution)
        self._record(solution, attempt)
        if solution.status == "infeasible" or self._is_narrow(previous):
            return "no lower bound can be proved" if self.setting.unproved else "done"
        if time.monotonic() > self.setting.deadline:
            return "the time limit was reached"
        before, after = self._width(previous), self._width(solution)
        self.ladder.learn(self.rung.move, before, after)
        self.idle = self.idle + 1 if previous and not self._narrowed(previous) else 0
        if self.idle >= _PATIENCE:
            return "larger programs no longer narrow it"
        if needs_whole_turns(solution, self.setting, 10 * self.gap):
            self.rung = Rung(
                "first",
                min(self.rung.degree, max(4, self.plan.scaled.least_degree("compact"))),
                self.rung.cuts,
            )
            self.plan = self._plan(self.rung)
            return None
        return self._climb(solution, attempt.timings.get("solve", 0.0) / work(self.plan))

    def _improve_upper_bound(self, solution: Solution) -> None:
        polishers, width = self.setting.polishers, self._width(self.best)
        if width > self.gap and len(self.history) in (
            1,
            3,
        ):  # the relaxation may point at a local minimum only
            seeds = range(len(self.history) * _RANDOM_GUESSES, (len(self.history) + 1) * _RANDOM_GUESSES)
            for polisher in polishers if width > 0.01 else ():
                polisher.improve(plain_guess(self.setting.system, polisher.start, seed) for seed in seeds)
        for polisher in polishers:  # a grid's error falls with the square of its step
            matters = self.gap < width < 10 / polisher.intervals**2 or (self.idle == 2 and width > self.gap)
            if matters and polisher.intervals < 9 * INTERVALS:
                polisher.sharpen()

    def _width(self, solution: Solution | None) -> float:
        """The gap below the best upper bound, or where there can be none, below the controller's cost."""
        if solution is None or not math.isfinite(merit(solution)):
            return math.inf
        upper = self.setting.upper_bound if self.setting.has_upper_bounds else solution.controller_cost
        gap = relative_gap(merit(solution), upper, solution._gap_floor)
        return math.inf if gap is None else gap if self.setting.has_upper_bounds else abs(gap)

    def _rise(self, previous: Solution) -> float:
        assert self.best is not None
        return relative_gap(merit(previous), merit(self.best), previous._gap_floor) or 0.0

    def _narrowed(self, previous: Solution) -> bool:
        return not self._rise(previous) <= 0.03 * min(self._width(previous), 0.1)

    def _is_narrow(self, previous: Solution | None) -> bool:
        if self.setting.has_upper_bounds:
            return self._width(self.best) <= self.gap
        # A mean that is right to the gap can hide larger errors in v, so go well below it.
        settled = previous is not None and self._rise(previous) <= self.gap / 30 and self.idle > 0
        return self._width(self.best) <= self.gap / 30 or settled

    def _climb(self, solution: Solution, seconds_per_work: float) -> str | None:
        path = self.setting.trajectory
        options = [
            (rung, self._plan(rung))
            for rung in self.ladder.rungs(self.rung, gap_shares(solution, self.rung.cuts, path))
        ]
        options = [pair for pair in options if choice.memory(pair[1].size, "structured") < choice.available_memory()]
        if not options:
            return "no larger program fits in memory"
        left = self.setting.deadline - time.monotonic()
        in_time = [pair for pair in options if work(pair[1]) * seconds_per_work < 1.5 * left]
        if not in_time:
            return "no larger program would finish within the time limit"
        wanted, now = 0.7 * self.gap / self._width(self.best), work(self.plan)
        self.rung, self.plan = min(in_time, key=lambda pair: self.ladder.rank(pair[0], work(pair[1]) / now, wanted))
        return None

    def _current(self) -> Solution:
        assert self.best is not None
        if self.best.status == "infeasible":
            return self.best
        return replace(self.best, upper_bound=self.setting.upper_bound, trajectory=self.setting.trajectory)

    def _record(self, solution: Solution, attempt: Attempt) -> None:
        best = self._current()
        entry = {
            "degree": solution.degree,
            "pieces": solution.pieces,
            "seconds": time.perf_counter() - self.began,
        }
        self.history.append(entry | {"lower_bound": best.lower_bound, "upper_bound": best.upper_bound, "gap": best.gap})
        for stage, seconds in attempt.timings.items():
            self.timings[stage] = self.timings.get(stage, 0.0) + seconds
        if self.progress:
            self.progress(progress_line(self.history[-1]))

    def conclusion(self, reason: str) -> Solution:
        best = self._current()
        status = best.status
        if best.gap is not None and best.gap <= self.gap:
            status = "optimal"
        notes = notes_for(replace(best, status=status), self.setting, certified=True, polished=True)
        if reason != "done" and not (best.gap is not None and best.gap <= self.gap):
            status, notes = "limit", (f"The gap of {self.gap:g} was not reached: {reason}.", *notes)
        seconds = time.perf_counter() - self.began
        return replace(
            best,
            status=status,
            notes=notes,
            history=tuple(self.history),
            timings=self.timings,
            seconds=seconds,
        )
