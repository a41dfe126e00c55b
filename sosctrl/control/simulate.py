"""Closed-loop simulation. The step is fixed, so that a chattering law cannot keep it from ending."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sosctrl import clock
from sosctrl.control.breaches import Run
from sosctrl.control.system import System

Steering = Callable[[Any, np.ndarray], np.ndarray]

STEPS = 400


def default_steps(system: System, initial: np.ndarray) -> int:
    """More than the usual number where the dynamics are fast enough to make that unstable."""
    with np.errstate(all="ignore"):
        A = np.nan_to_num(system.jacobian(np.float64(0), initial, system.input_middle), posinf=0, neginf=0)
    speed = np.abs(np.linalg.eigvals(A.reshape(system.n, system.n))).max()
    return int(np.clip(3 * speed * system.span, STEPS, 50 * STEPS))


def closed_loops(system: System, law: Steering, initial: np.ndarray, steps: int) -> list[Run]:
    """Classical Runge-Kutta from each column of ``initial``, all at once."""
    time, h = np.linspace(0, system.span, steps + 1, retstep=True)
    n = system.n
    values = np.zeros((steps + 1, len(system.rate_formulas), initial.shape[1]))
    inputs = np.zeros((steps + 1, system.m, initial.shape[1]))
    values[0, :n] = initial

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        return system.rates(t, y[:n], law(t, y[:n]))

    with np.errstate(all="ignore"):
        for k, t in enumerate(time[:-1]):
            clock.check()
            y = values[k]
            inputs[k] = law(t, y[:n])
            k1 = system.rates(t, y[:n], inputs[k])
            k2 = rate(t + h / 2, y + h / 2 * k1)
            k3 = rate(t + h / 2, y + h / 2 * k2)
            k4 = rate(t + h * (1 - 1e-9), y + h * k3)  # still this step's piece, where a cut lies on the grid
            values[k + 1] = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        inputs[-1] = law(time[-1], values[-1, :n])
        runs = [Run(system, time, values[..., i].T, inputs[..., i].T) for i in range(initial.shape[1])]
        return [stopped(run) for run in runs] if system.statement.free_time else runs


def held_step(system: System, t: float, length: float, x: np.ndarray, u: np.ndarray, steps: int) -> np.ndarray:
    """With the inputs held: the states, and the cost and the integrals since t, at the start and after each step."""
    values = [np.r_[x, np.zeros(len(system.rate_formulas) - system.n)]]
    h = length / steps
    n = system.n
    with np.errstate(all="ignore"):
        for s in t + h * np.arange(steps):
            y = values[-1]
            k1 = system.rates(s, y[:n], u)
            k2 = system.rates(s + h / 2, (y + h / 2 * k1)[:n], u)
            k3 = system.rates(s + h / 2, (y + h / 2 * k2)[:n], u)
            values.append(y + h / 6 * (k1 + 2 * k2 + 2 * k3 + system.rates(s + h, (y + h * k3)[:n], u)))
    return np.array(values).T


def stopped(run: Run) -> Run:
    """With a free final time, stop at the cheapest sample in the target, or else on the first near approach."""
    finite = np.isfinite(run.values).all(axis=0)
    run = run if finite.all() else run.until(max(int(finite.argmin()) - 1, 0))
    distance = np.linalg.norm(np.maximum(list(run.end_breaches().values()), 0), axis=0)
    distance = np.where(run.time < min(run.system.statement.earliest, run.time[-1]), distance.max() + 1, distance)
    if distance.min() <= 1e-9:
        return run.until(int(np.where(distance <= 1e-9, run.costs(), np.inf).argmin()))
    last = int(
        (
            distance
            <= distance.min() + np.abs(np.diff(distance[run.time >= run.system.statement.earliest])).max(initial=0) / 2
        ).argmax()
    )
    while last + 1 < len(distance) and distance[last + 1] < distance[last]:
        last += 1
    return run.until(last)
