"""One move of a track: make it, solve the program, and choose the next. A branch does this in any process."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sosctrl import clock
from sosctrl.control.trajectory import Trajectory
from sosctrl.drivers.attempt import Attempt, Options
from sosctrl.drivers.bracket import merit
from sosctrl.drivers.searching import AIM
from sosctrl.drivers.shares import gap_shares, state_weights
from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.problem.problem import Problem
from sosctrl.search.branching import best_split
from sosctrl.search.climb import Evidence
from sosctrl.search.shrinking import shrunk
from sosctrl.search.track import Track
from sosctrl.solution.solution import relative_gap
from sosctrl.solvers import choice
from sosctrl.threads import single_threaded_blas


class Move:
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
        self.track, self.name, self.earlier, began = track, track.rung.move, track.bound, clock.elapsed()
        if self.name == "shrink":
            self._shrink(path)
        options, fitted = (
            Options("structured", bracket=bracket),
            path if bracket and not problem._overview.distributed else None,
        )
        self.attempt = Attempt(problem, track.planner, track.plan, options, rest, enough=enough, path=fitted)
        self.solution = self.attempt.run()
        self.seconds, self.bound = clock.elapsed() - began, merit(self.solution)
        self.rise = 0.0 if self.bound == -math.inf else math.inf
        if self.earlier > -math.inf:
            self.rise = relative_gap(self.earlier, max(self.bound, self.earlier), self.solution._gap_floor) or 0.0

    def _shrink(self, path: Trajectory) -> None:
        track = self.track
        with suppress(Singular, TooLargeError):
            found = shrunk(track.planner, track.rung, path, track.bound, track.depth)
            track.depth = float(np.clip(track.depth * (0.6 + 0.75 * found.success), 0.25, 0.75))
            if not (planner := replace(track.planner, scope=found.scope)).obstacle:
                track.move_to(planner)

    def record(self, width: Callable[[float], float]) -> None:
        self.track.record(
            self.solution._theorem, self.bound, self.seconds, (width(self.earlier), width(self.bound)), self.rise
        )

    def climb(self, path: Trajectory | None, shortfall: float, memory: float) -> None:
        """``shortfall`` is the gap that was asked for over the track's own."""
        track, solution = self.track, self.solution
        evidence = Evidence(gap_shares(solution, track.rung.cuts, path))
        if path and solution._parts:
            split = best_split(track.planner.scope.known, self.attempt.spreads, path)
            evidence = Evidence(evidence.shares, state_weights(solution, track.rung.layout.linear, path), split)
        track.climb(evidence, AIM * shortfall, clock.to_deadline(), memory)


@dataclass(frozen=True)
class Task:
    """All that a worker needs to advance a branch."""

    problem: Problem
    track: Track
    path: Trajectory
    gap: float
    gap_floor: float
    seconds: float
    memory_share: float


def advance_branch(task: Task) -> tuple[Track, list[Trajectory]]:
    """The branch one move on, and where its relaxation says that good trajectories are."""
    track, upper = task.track, task.path.cost
    assert upper is not None

    def width(bound: float) -> float:
        return relative_gap(bound, upper, task.gap_floor) or 0.0 if math.isfinite(bound) else math.inf

    guesses: Iterator[Trajectory] = iter(())
    with clock.job_unless_running(task.seconds), single_threaded_blas():
        enough = upper - 0.5 * task.gap * max(abs(upper), task.gap_floor)
        move = Move(task.problem, track, task.path, enough=enough, bracket=(enough, upper))
        if move.solution.status == "limit" and move.bound < enough:  # a later call makes this move again
            return track, []
        move.record(width)
        if width(track.bound) > task.gap and not track.ended:
            with suppress(clock.Expired):
                guesses = next(iter(move.attempt.suggestions()), guesses)
                move.climb(task.path, task.gap / width(track.bound), task.memory_share * choice.available_memory())
        return track, list(guesses)
