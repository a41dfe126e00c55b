"""Upper bounds: local solves from guesses, of which only what the adaptive integrator confirms is kept."""

import math
import threading
import time as clock
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sosctrl.control.breaches import TOLERANCE, Run
from sosctrl.control.integrate import replay
from sosctrl.control.simulate import STEPS, default_steps
from sosctrl.control.system import System, vectorise
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.control.transcription import Grid, Scaling, Transcription, path_rows

INTERVALS = 200
_COARSE_INTERVALS = 60
_ROUNDS = 4
_ROUNDING = 1e-11  # the tolerance for stopping at once, where nothing is integrated
_CASADI = threading.RLock()  # neither its symbolic layer nor IPOPT's linear solver is thread-safe


class Polisher:
    """Keeps the best admissible trajectory from one start. A coarse grid ranks guesses, a fine one finishes."""

    def __init__(self, system: System, start: int, scaling: Scaling, deadline: float = math.inf) -> None:
        self.system, self.start, self.scaling, self.deadline = system, start, scaling, deadline
        self.best: Trajectory | None = None
        self.intervals = INTERVALS
        self._finished: list[float] = []
        self._held = any(c.equality for c in system.statement.input_path)
        self._desperate = False
        fastest = default_steps(system, plain_guess(system, start).states[:, 0])
        self._least_steps = fastest // 2 if fastest > STEPS else 0  # or Runge-Kutta would be unstable
        self._rows = vectorise(system.statement, [row.expression for row in path_rows(system.statement)])

    @cached_property
    def _coarse(self) -> Transcription:
        substeps = max(2, self._least_steps // _COARSE_INTERVALS)
        return self._transcribe(Grid(_COARSE_INTERVALS, substeps, self._held, iterations=150))

    def _transcribe(self, grid: Grid) -> Transcription:
        return Transcription(self.system, self.start, self.scaling, grid, self.deadline - clock.monotonic())

    def rough(self, guess: Trajectory) -> Trajectory | None:
        """A local optimum on the coarse grid. It is not checked, and bounds nothing."""
        with _CASADI:
            return self._coarse.solve(guess)

    def improve(self, guesses: Iterable[Trajectory]) -> None:
        tried: list[Trajectory] = []
        found: list[Trajectory] = []
        for guess in guesses:
            if tried and clock.monotonic() > self.deadline:
                break
            tried.append(guess)
            found += filter(None, [self.rough(guess)])
        for candidate in sorted(found, key=_cost):
            cost = _cost(candidate)
            known = any(abs(cost - other) <= 1e-5 * abs(cost) for other in self._finished)
            if known or (self.best and cost > min(self._finished, default=math.inf)):
                continue
            self._finished.append(cost)
            self._finish(candidate)
        if self.best is None and not self._desperate:  # the coarse grid may be too coarse; it is worth one try
            self._desperate = True
            self._finish(tried[0])
        for guess in tried if self.best is None else ():
            self._offer(guess)
        if self.system.statement.free_time:  # stopping at once is a trajectory too
            first = (self.best or tried[0]).states[:, :1]
            self._offer(replace(tried[0], time=np.zeros(1), states=first, inputs=tried[0].inputs[:, :1]))

    def sharpen(self) -> None:
        """Solve again on a grid three times as fine."""
        self.intervals *= 3
        if self.best and self.best.final_time > 0:
            self._finish(self.best)

    def _finish(self, guess: Trajectory) -> None:
        """Substeps and margins grow until the accurate run agrees with the transcription."""
        rows = self._rows(guess.time, guess.states, guess.inputs)
        near = rows.min(axis=1) <= 0.02 * np.ptp(rows, axis=1) + 1e-6
        grid = Grid(
            self.intervals,
            max(4, self._least_steps // self.intervals),
            self._held,
            tuple(np.flatnonzero(near).tolist()),
        )
        margins, program = np.zeros((len(rows), grid.intervals)), None
        for _ in range(_ROUNDS):
            if clock.monotonic() > self.deadline:
                return
            with _CASADI:
                if program is None or program.grid != grid:
                    program = self._transcribe(grid)
                solved = program.solve(guess, margins)
            if solved is None:
                return
            guess = solved
            checked, run = self._offer(solved)
            drift = np.abs(checked.states - solved.states).max(axis=1) / self.scaling.radius
            if checked.admissible and drift.max() < 1e-4:
                return
            depth = self._depths(run, grid.intervals)
            if not drift.max() < 1e-7 and grid.substeps < 64:
                grid = replace(grid, substeps=grid.substeps * 4)
            if drift.max() < 1e-5:
                margins += 1.5 * depth
                grid = replace(
                    grid, watched=tuple(sorted({*grid.watched, *np.flatnonzero(depth.any(axis=1)).tolist()}))
                )
                grid = replace(grid, held=True) if self._input_set_is_left(checked) else grid

    def _input_set_is_left(self, checked: Trajectory) -> bool:
        """Between nodes, by more than a margin could mend: the set is not convex."""
        texts = [c.text for c in self.system.statement.input_path]
        return (checked.violation or 0) > 1e-3 and any(text in (checked.worst or "") for text in texts)

    def _depths(self, run: Run, intervals: int) -> np.ndarray:
        """How far each inequality is broken in each interval, or in one next to it."""
        with np.errstate(all="ignore"):
            broken = np.nan_to_num(np.maximum(-self._rows(run.time, run.states, run.inputs), 0), posinf=0)
        broken[[row.equality for row in path_rows(self.system.statement)]] = 0
        interval = np.minimum(run.time / run.time[-1] * intervals, intervals - 1).astype(int)
        depth = np.zeros((intervals + 2, len(broken)))
        np.maximum.at(depth, interval + 1, broken.T)
        return np.maximum.reduce([depth[:-2], depth[1:-1], depth[2:]]).T

    def _offer(self, candidate: Trajectory) -> tuple[Trajectory, Run]:
        initial = np.clip(candidate.states[:, 0], *self.system.start_bounds[self.start])
        run, nodes = replay(self.system, initial, candidate.time, candidate.inputs)
        checked = run.trajectory(self.start, TOLERANCE if candidate.final_time else _ROUNDING, nodes)
        if checked.admissible and (self.best is None or _cost(checked) < _cost(self.best)):
            self.best = checked
        return checked, run


def _cost(trajectory: Trajectory) -> float:
    return math.inf if trajectory.cost is None else trajectory.cost


def plain_guess(system: System, start: int, seed: int | None = None) -> Trajectory:
    """A straight line from the start to the target; with a seed, bent at random and with random inputs."""
    first = np.clip(0, *np.clip(system.start_bounds[start], *system.state_bounds))
    time = np.linspace(0, system.horizon, 9)
    states = resample(time[[0, -1]], np.array([first, np.clip(first, *system.target)]).T, time)
    inputs = np.repeat(system.input_middle[:, None], len(time), axis=1)
    if seed is not None:
        random = np.random.default_rng(seed)
        inputs = inputs + system.input_half[:, None] * random.uniform(-1, 1, inputs.shape)
        widths = np.nan_to_num(np.diff(system.state_bounds, axis=0)[0], posinf=2 * math.pi)
        waves = np.sin(np.outer([1, 2, 3], time) * math.pi / system.horizon)
        states += widths[:, None] * (random.normal(0, 0.15, (system.n, 3)) @ waves)
    return Trajectory(time, states, inputs, *system.names)
