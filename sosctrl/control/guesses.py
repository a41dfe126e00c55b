"""Trajectories to start a local solver from, when nothing is known."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from sosctrl.control.algebraic import determined
from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory, resample

_NODES = 9
_STEPS = 120
_DURATIONS = (1, 3, 0.3, 10, 100, 30, 0.1, 1000)  # multiples of the natural time, in the order in which they are tried


def guesses(system: System, start: int) -> Iterator[Trajectory]:
    """Without end: first straight lines and plain simulations, then both with random bends and inputs."""
    natural = natural_time(system, start)
    durations = list(dict.fromkeys(min(natural * factor, system.horizon) for factor in _DURATIONS))
    durations = durations if system.statement.free_time else [system.horizon]
    for seed in count():
        line = straight_guess(system, start, durations[seed % len(durations)], seed if seed else None)
        yield line
        yield _simulated(system, line)


def first_state(system: System, start: int) -> np.ndarray:
    lower, upper = np.clip(system.start_bounds[start], *system.state_bounds)
    with np.errstate(invalid="ignore"):
        away = np.isfinite(upper - lower) & (lower * upper > 0)
        return np.where(away, (lower + upper) / 2, np.clip(0, lower, upper))


def natural_time(system: System, start: int) -> float:
    """About how long the slowest state needs to cover its distance to the target.

    Where that says nothing, as from rest, the bounded states vary too; and without a target each must cover its size.
    """
    first = first_state(system, start)
    last = np.clip(first, *system.target)
    random = np.random.default_rng(0)
    x = first[:, None] + np.outer(last - first, random.uniform(0, 1, 32))
    u = system.input_middle[:, None] + system.input_half[:, None] * random.uniform(-1, 1, (system.m, 32))
    widths = np.nan_to_num(np.diff(system.state_bounds, axis=0).T, posinf=0)
    varied = np.clip((x + widths * random.uniform(-0.25, 0.25, x.shape)).T, *system.state_bounds).T
    trials = [(x, last - first), (varied, last - first), (varied, first)]
    for states, distances in trials[: 3 if math.isinf(system.horizon) else 1]:
        with np.errstate(all="ignore"):
            times = np.abs(distances) / np.abs(system.rates(np.zeros(32), states, u)[: system.n]).mean(axis=1)
        if len(times := times[np.isfinite(times) & (times > 0)]):
            return float(min(times.max(), system.horizon))
    return 1.0 if math.isinf(system.horizon) else system.horizon / 2


def straight_guess(
    system: System,
    start: int,
    duration: float,
    seed: int | None = None,
    first: np.ndarray | None = None,
    last: np.ndarray | None = None,
) -> Trajectory:
    """A straight line from the start to the target; with a seed, bent at random and with random inputs."""
    first = first_state(system, start) if first is None else first
    last = np.clip(first if last is None else last, *system.target)
    time = np.linspace(0, duration, _NODES)
    states = resample(time[[0, -1]], np.array([first, last]).T, time)
    inputs = np.repeat(system.input_middle[:, None], len(time), axis=1)
    if seed is not None:
        random = np.random.default_rng(seed)
        steady = random.uniform(0, 1)
        noise = steady * random.uniform(-1, 1, (system.m, 1)) + (1 - steady) * random.uniform(-1, 1, inputs.shape)
        inputs = (
            inputs
            + system.input_half[:, None] * noise * np.where(np.isfinite(system.input_bounds).all(axis=0), 1, 4)[:, None]
        )
        sizes = np.maximum(np.abs(last - first), np.abs(first))
        widths = np.minimum(np.diff(system.state_bounds, axis=0)[0], 10 * np.where(sizes > 0, sizes, 0.6))
        waves = np.sin(np.outer([1, 2, 3], time) * math.pi / duration)
        states += widths[:, None] * (random.normal(0, 0.15, (system.n, 3)) @ waves)
    states = np.clip(states.T, *system.state_bounds).T
    inputs = np.clip(_tied(system, time, states, inputs).T, *system.input_bounds).T
    return Trajectory(time, states, inputs, *system.names)


def _tied(system: System, time: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """With each input solved for that an equality holds in a power. The middle of its range is often a saddle."""
    rows = [system.statement.inputs.index(u) for formula, u in determined(system.statement) if formula.diff(u).has(u)]
    if not rows:
        return inputs
    beside = inputs.copy()
    beside[rows] = (system.input_middle + system.input_half / 2)[rows, None]
    with np.errstate(all="ignore"):
        return np.nan_to_num(system.completed(time, states, beside), posinf=0, neginf=0)


def _simulated(system: System, line: Trajectory) -> Trajectory:
    """The line's inputs, applied by the midpoint rule. Where the state runs away, it is left where it was."""
    time, h = np.linspace(0, line.final_time, _STEPS + 1, retstep=True)
    inputs, states = resample(line.time, line.inputs, time), [line.states[:, 0]]
    limit = 1e4 * (1 + np.abs(line.states).max())
    with np.errstate(all="ignore"):
        for t, u in zip(time[:-1], inputs.T):
            x = states[-1]
            halfway = np.clip(x + h / 2 * system.rates(t, x, u)[: system.n], *system.state_bounds)
            following = np.clip(x + h * system.rates(t + h / 2, halfway, u)[: system.n], *system.state_bounds)
            states.append(following if np.abs(following).max() < limit else x)
    return Trajectory(time, np.array(states).T, inputs, *system.names)
