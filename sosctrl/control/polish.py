"""Upper bounds: local solves from guesses, of which only what the adaptive integrator confirms is kept."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from sosctrl.control.breaches import TOLERANCE, Run
from sosctrl.control.collocation import Collocation, Mesh
from sosctrl.control.guesses import guesses
from sosctrl.control.integrate import local_steps, replay
from sosctrl.control.system import System, vectorise
from sosctrl.control.trajectory import Trajectory, resample

INTERVALS = 150  # of the mesh that finishes, at first
MOST_INTERVALS = 1400
_COARSE_INTERVALS = 40
_ROUNDS = 6  # of corrections and margins on one mesh
_MESHES = 3  # each twice as fine as the last, before a candidate is given up
_UNSEEN = 1e-2  # a replay that differs from the optimum by this share met something that the mesh misses
_BETWEEN_STOPS = 4  # intervals at most
_SAME = 1e-4  # coarse optima this close in cost are taken to be one
_ROUNDING = 1e-11  # the tolerance for stopping at once, where nothing is integrated


class Polisher:
    """Keeps the best admissible trajectory from one start. A coarse mesh ranks guesses, a fine one finishes.

    Every method may be cut short by the clock, and then keeps what it had found.
    """

    def __init__(self, system: System, start: int) -> None:
        self.system, self.start = system, start
        self.model = system  # what the local solver is given
        self.best: Trajectory | None = None
        #: The cheapest coarse optimum. It is not checked, and bounds nothing.
        self.sketch: Trajectory | None = None
        self.intervals = INTERVALS
        self._guesses = guesses(system, start)
        self._waiting: list[Trajectory] = []  # coarse optima that are not finished yet
        self._seen: list[float] = []
        self._best_coarse = math.inf
        self.solved: Trajectory | None = None  # the best, in the terms of the model
        inputs = set(system.statement.inputs)
        self.held = any(c.equality and c.expression.free_symbols <= inputs for c in system.statement.input_path)
        self._desperate = False

    @property
    def is_busy(self) -> bool:
        """Whether a coarse optimum that promises more than the best still waits to be finished."""
        return bool(self._waiting) and _cost(self._waiting[0]) < self._best_coarse

    @property
    def mesh_error(self) -> float:
        """Ten times what the step from the coarse mesh suggests that the present one still costs, relatively."""
        if self.best is None or self.mixes or self._best_coarse in (math.inf, _cost(self.best)):
            return math.inf
        return (
            10 * abs(self._best_coarse / (_cost(self.best) or 1e-300) - 1) * (_COARSE_INTERVALS / self.intervals) ** 2
        )

    @property
    def mixes(self) -> bool:
        """Whether the best control switches quickly between inputs."""
        return False

    def first_guess(self) -> Trajectory:
        return next(guesses(self.system, self.start))

    def modelled(self, guess: Trajectory) -> Trajectory:
        """A guess in the terms of the model. A direction that is free to turn is rid of its jumps by whole turns."""
        inputs, periods = guess.inputs.copy(), self.system.input_periods
        for j in np.flatnonzero(np.isfinite(periods) & np.isinf(self.system.input_bounds).all(axis=0)):
            inputs[j] = np.unwrap(np.nan_to_num(inputs[j]), period=periods[j])
        return replace(guess, inputs=inputs)

    def modelled_inputs(self, run: Run) -> np.ndarray:
        return run.inputs

    def realised(self, solved: Trajectory) -> Trajectory:
        """A solution of the model as a control of the system."""
        return solved

    def steps(self, *intervals: np.ndarray) -> np.ndarray | None:
        """Of the realised control, over each interval of the model's mesh."""
        return local_steps(self.model, *intervals)

    def explore(self, count: int, until_found: bool = False) -> None:
        """Solve coarsely from some more guesses of our own."""
        for guess in islice(self._guesses, count):
            if until_found and self.sketch:
                return
            self.consider(guess)

    def consider(self, guess: Trajectory) -> None:
        mesh = Mesh(np.linspace(0, 1, _COARSE_INTERVALS + 1), 2, self.held, rounding=1e-2, roughness=1e-3)
        found = Collocation(self.model, self.start, mesh, replace(self.modelled(guess), cost=None)).solve(200, 1e-7)
        if found and is_new(_cost(found), self._seen):
            self._seen.append(_cost(found))
            self._waiting = sorted([*self._waiting, found], key=_cost)
            self.sketch = min(found, self.sketch or found, key=_cost)

    def adopt(self, path: Trajectory) -> None:
        if self.offer(path)[0] is self.best:
            self.sketch = self.solved = self.modelled(path)
            self._best_coarse = _cost(path)

    def finish(self, fallbacks: Iterable[Trajectory] = ()) -> None:
        """Finish the coarse optima that promise more than the best so far. Failing all, try the guesses."""
        while self.is_busy:
            if self._finish(self._waiting[0]):
                self._best_coarse = _cost(self._waiting[0])
            del self._waiting[0]
        for guess in [*fallbacks, self.first_guess()]:
            if self.best is None and not self._desperate:  # the coarse mesh may be too coarse; it is worth one try
                self._desperate = True
                self._finish(replace(self.modelled(guess), cost=None))
            if self.best is None:
                self.offer(guess)
            if self.system.statement.free_time:  # stopping at once is a trajectory too
                first = (self.best or guess).states[:, :1]
                self.offer(replace(guess, time=np.zeros(1), states=first, inputs=guess.inputs[:, :1]))

    def sharpen(self) -> None:
        """Solve again on a mesh three times as fine."""
        self.intervals *= 3
        if self.solved:
            self._finish(self.solved)

    def _finish(self, guess: Trajectory) -> bool:
        """Whether an admissible trajectory was found near the guess."""
        intervals, nodes, found = self.intervals, np.zeros(0), False
        for _ in range(_MESHES):
            shares = with_nodes(adapted_mesh(guess, intervals), nodes)
            mesh = Mesh(shares, 3, self.held, rounding=0.15 / intervals, roughness=1e-4 / intervals)
            program = Collocation(self.model, self.start, mesh, guess)
            solved = program.solve(150, 1e-9, near=True) if guess.cost is not None else None
            solved = solved or program.solve(400, 1e-9)
            if solved is None:
                return found
            guess, checked, run = self._settle(program, solved)
            if checked.admissible and program.kernels.kinks:  # a rounded kink costs in proportion to its width
                sharper = Collocation(self.model, self.start, replace(mesh, rounding=mesh.rounding / 15), guess)
                if closer := sharper.solve(150, 1e-9, near=True):
                    self._settle(sharper, closer)
            unseen = np.zeros(0) if len(nodes) else unseen_stops(run, guess)
            if checked.admissible and not len(unseen):
                return True
            if len(unseen):
                nodes, found = unseen, found or bool(checked.admissible)
                guess = replace(guess, states=resample(run.time, run.states, guess.time))  # for the scales
                continue
            # What is left is a breach between nodes, which falls with the square of the step.
            factor = np.clip(1.3 * math.sqrt((checked.violation or 0) / TOLERANCE), 2, 6)
            intervals = intervals if self.held != mesh.held else min(int(intervals * factor), MOST_INTERVALS)
        return found

    def _settle(self, program: Collocation, solved: Trajectory) -> tuple[Trajectory, Trajectory, Run]:
        """Corrections and margins grow until the accurate run keeps every constraint.

        Returns the last optimum, the verdict on its control, and the run that this rests on.
        """
        for left in reversed(range(_ROUNDS)):
            checked, run = self.offer(self.realised(solved))
            self.solved = solved if checked is self.best else self.solved
            apart = resample(checked.time, checked.states, solved.time) - solved.states
            drift = np.max(np.abs(apart).max(axis=1) / run.scales[:, 0])
            if (checked.admissible and drift < 1e-4) or not left:
                break
            if self._input_set_is_left(checked) and not self.held:
                self.held = True
                break
            errors = None if drift < 1e-8 else program.correct(self.steps)
            depths = breach_depths(program, run, self.modelled_inputs(run)) * (drift < 1e-5)
            program.margins += 1.5 * depths
            mendable = depths.any() or (errors is not None and errors.max() < 0.1)
            if not mendable or (following := program.solve(100, 1e-10, near=True)) is None:
                break
            solved = following
        return solved, checked, run

    def _input_set_is_left(self, checked: Trajectory) -> bool:
        """Between nodes, by more than a margin could mend: the set is not convex."""
        texts = [c.text for c in self.system.statement.input_path if not c.equality]
        return (checked.violation or 0) > 1e-3 and any(text in (checked.worst or "") for text in texts)

    def offer(self, candidate: Trajectory) -> tuple[Trajectory, Run]:
        initial = np.clip(candidate.states[:, 0], *self.system.start_bounds[self.start])
        run, nodes = replay(self.system, initial, candidate.time, candidate.inputs)
        checked = run.trajectory(self.start, TOLERANCE if candidate.final_time else _ROUNDING, nodes)
        if checked.admissible and (self.best is None or _cost(checked) < _cost(self.best)):
            self.best = checked
        return checked, run


def is_new(cost: float, seen: Iterable[float]) -> bool:
    return not any(abs(cost - other) <= _SAME * abs(other) for other in seen)


def _cost(trajectory: Trajectory) -> float:
    return math.inf if trajectory.cost is None else trajectory.cost


def breach_depths(program: Collocation, run: Run, inputs: np.ndarray) -> np.ndarray:
    """How far each inequality and each bound on a state is broken in each interval, or in one next to it."""
    system, rows, shares = program.system, program.kernels.rows, program.mesh.shares
    with np.errstate(all="ignore"):
        values = vectorise(system.statement, [row.expression for row in rows])(run.time, run.states, inputs)
        values[[row.equality for row in rows]] = 0
        lower, upper = np.where(np.diff(system.state_bounds, axis=0) > 0, system.state_bounds, [[-np.inf], [np.inf]])
        values = np.vstack([values, run.states - lower[:, None], upper[:, None] - run.states])
    interval = np.clip(np.searchsorted(shares, run.time / (run.time[-1] or 1)), 1, len(shares) - 1)
    depth = np.zeros((len(shares) + 1, len(values)))
    np.maximum.at(depth, interval, np.nan_to_num(np.maximum(-values, 0), posinf=0).T)
    return np.maximum.reduce([depth[:-2], depth[1:-1], depth[2:]]).T


def adapted_mesh(guess: Trajectory, intervals: int) -> np.ndarray:
    """Shares of the final time. Half of the nodes are spread evenly, and half go where the guess bends."""
    time, first = np.unique(guess.time / (guess.final_time or 1), return_index=True)
    if len(time) < 3 or guess.cost is None:
        return np.linspace(0, 1, intervals + 1)
    values = np.vstack([guess.states, guess.inputs])[:, first]
    ranges = np.maximum(np.ptp(values, axis=1), 1e-6 * np.abs(values).max(axis=1)) + 1e-300
    lengths = np.diff(time)
    bends = np.abs(np.diff(np.diff(values) / lengths) / ranges[:, None]).max(axis=0) / (lengths[1:] + lengths[:-1])
    bends = np.pad(np.sqrt(bends), 1, mode="edge")
    weights = np.maximum(bends[1:], bends[:-1]) * lengths
    cumulative = np.r_[0, np.cumsum(lengths + weights / max(weights.sum(), 1e-3))]
    return np.interp(np.linspace(0, cumulative[-1], intervals + 1), cumulative, time)


def unseen_stops(run: Run, solved: Trajectory) -> np.ndarray:
    """Nodes where the replay had to stop, as shares of the final time, if it came out far from the optimum."""
    if not 0 < len(run.stops) <= MOST_INTERVALS or not np.isfinite(run.values).all():
        return np.zeros(0)
    apart = np.abs(resample(run.time, run.states, solved.time) - solved.states) / run.scales
    costs = run.costs()
    cost_apart = 0.0 if solved.cost is None else abs(costs[-1] - solved.cost) / (np.abs(costs).max() + 1e-300)
    if max(apart.max(), cost_apart) <= _UNSEEN:
        return np.zeros(0)
    # From one stop to the next a function is tame, and still not a cubic.
    count = len(run.stops)
    places = np.linspace(0, count - 1, 1 + (count - 1) * max(min(_BETWEEN_STOPS, INTERVALS // count), 1))
    return np.interp(places, np.arange(count), run.stops) / run.time[-1]


def with_nodes(shares: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A mesh with these nodes too, and with no interval so short that it is only rounding."""
    merged = np.union1d(shares, nodes[nodes < 1 - 1e-9])
    return merged[np.r_[True, np.diff(merged) > 1e-10]] if len(nodes) else shares
