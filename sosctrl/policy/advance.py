"""One move of a track: make it, solve the program, and choose the next. A branch does this in any process."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sosctrl import clock, machine, meter
from sosctrl.attempts.attempt import Attempt, Options
from sosctrl.attempts.bracket import merit
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.findings import Findings, relative_gap
from sosctrl.policy import ladder
from sosctrl.policy.constants import AIM, PRUNING
from sosctrl.policy.move import Evidence
from sosctrl.policy.shares import gap_shares, state_weights
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.search.branching import best_split
from sosctrl.search.climb import Climb
from sosctrl.search.track import Track
from sosctrl.threads import single_threaded_blas


def rise_of(solution: Findings, earlier: float) -> float:
    """By what share a program raised a track's bound."""
    if earlier == -math.inf:
        return 0.0 if merit(solution) == -math.inf else math.inf
    return relative_gap(earlier, max(merit(solution), earlier), solution.gap_floor) or 0.0


def take_in(track: Climb[Any], solution: Findings, spent: float, width: Callable[[float], float]) -> None:
    """``width`` gives the gap that a bound leaves."""
    before, bound = width(track.bound), merit(solution)
    ladder.learn(track, before, width(bound))
    track.record(solution.theorem, bound, spent, before, rise_of(solution, track.bound))


class Advance:
    """Made on creation. The upper bound may then be improved from it, before the track learns and goes on."""

    def __init__(
        self,
        problem: Problem,
        track: Track,
        path: Trajectory,
        rest: np.ndarray | None = None,
        enough: float = math.inf,
        bracket: tuple[float, float] | None = None,
    ) -> None:
        self.track = track
        self.name = track.rung.move
        self.earlier = track.bound
        began = meter.spent()
        if move := ladder.MOVES.get(self.name):
            move.prepare(track, path)
        fitted = path if bracket and not definition_of(problem).overview.distributed else None
        options = Options("structured", bracket=bracket)
        self.attempt = Attempt(problem, track.planner, track.plan, options, rest, enough=enough, path=fitted)
        self.solution = self.attempt.run()
        self.spent, self.bound = meter.spent() - began, merit(self.solution)
        self.rise = rise_of(self.solution, self.earlier)

    def record(self, width: Callable[[float], float]) -> None:
        take_in(self.track, self.solution, self.spent, width)

    def climb(self, path: Trajectory | None, shortfall: float, memory: float) -> None:
        """``shortfall`` is the gap that was asked for over the track's own."""
        track, solution = self.track, self.solution
        evidence = Evidence(gap_shares(solution, track.rung.cuts, path))
        if path and solution.parts:
            split = best_split(track.planner.scope.known, self.attempt.spreads, path)
            evidence = Evidence(evidence.shares, state_weights(solution, track.rung.layout.linear, path), split)
        ladder.climb(track, evidence, AIM * shortfall, meter.left(), memory)


@dataclass(frozen=True)
class Task:
    """All that a worker needs to advance a branch."""

    problem: Problem
    track: Track
    path: Trajectory
    gap: float
    gap_floor: float
    seconds: float
    work: float
    memory_share: float


def advance_branch(task: Task) -> tuple[Track, list[Trajectory]]:
    """The branch one move on, and where its relaxation says that good trajectories are."""
    track, upper = task.track, task.path.cost
    assert upper is not None

    def width(bound: float) -> float:
        return relative_gap(bound, upper, task.gap_floor) or 0.0 if math.isfinite(bound) else math.inf

    guesses: Iterator[Trajectory] = iter(())
    with clock.job_unless_running(task.seconds, task.work), single_threaded_blas():
        enough = upper - PRUNING * task.gap * max(abs(upper), task.gap_floor)
        move = Advance(task.problem, track, task.path, enough=enough, bracket=(enough, upper))
        if move.solution.status == "limit" and move.bound < enough:  # a later call makes this move again
            return track, []
        move.record(width)
        if width(track.bound) > task.gap and not track.ended:
            with suppress(clock.Expired):
                guesses = next(iter(move.attempt.suggestions()), guesses)
                move.climb(task.path, task.gap / width(track.bound), task.memory_share * machine.usable_memory())
        return track, list(guesses)
