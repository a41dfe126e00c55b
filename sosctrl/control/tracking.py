"""Keeping a run on a planned trajectory, where the plant is too unstable for any control in open loop.

Rounding alone would then carry the state away. So the input at the end of each interval is corrected from the state at
its beginning, by a linear quadratic regulator. The run is as much a trajectory of the problem as any other.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import expm

from sosctrl.control.algebraic import determined
from sosctrl.control.system import Function, System, vectorise
from sosctrl.control.trajectory import Trajectory

#: From the number of an interval, and the states and the inputs as it begins, the inputs as it ends.
Tracker = Callable[[int, np.ndarray, np.ndarray], np.ndarray]

_UNSTABLE = 1e6  # the growth of an error over the whole run, from which feedback is needed
_AT_THE_END = 1e4  # the weight of the last state


@lru_cache(maxsize=64)
def _slopes(system: System) -> Function:
    statement = system.statement
    return vectorise(statement, [rate.diff(symbol) for rate in statement.dynamics for symbol in statement.symbols[1:]])


def tracker_for(system: System, plan: Trajectory) -> Tracker | None:
    """None where the plan can be followed in open loop, or no input is free to correct it."""
    n, m, lengths = system.n, system.m, np.diff(plan.time)
    if (
        not (m and len(lengths))
        or system.choices
        or system.statement.input_path != ()
        and not determined(system.statement)
    ):
        return None
    planned = np.vstack([plan.states, plan.inputs])
    units = np.maximum(np.ptp(planned, axis=1), 1e-3 * np.abs(planned).max(axis=1))
    units, middle = np.where(units > 0, units, 1.0), (planned[:, 1:] + planned[:, :-1]) / 2
    with np.errstate(all="ignore"):
        slopes = _slopes(system)(plan.time[:-1] + lengths / 2, middle[:n], middle[n:]).T.reshape(-1, n, n + m)
        # The state of the regulator is the error in x and in u, and its input the change of the error in u.
        generators = np.zeros((len(lengths), n + 2 * m, n + 2 * m))
        generators[:, :n, : n + m] = slopes * units / units[:n, None] * lengths[:, None, None]
        generators[:, n : n + m, n + m :] = np.eye(m)
        if not np.isfinite(generators).all() or np.abs(generators).sum(axis=2).max(axis=1).sum() < np.log(_UNSTABLE):
            return None
        steps = expm(generators)[:, : n + m]
        if not np.isfinite(steps).all() or _growth(steps[:, :n, :n]) < _UNSTABLE:
            return None
    lower, upper = system.input_bounds[..., None]
    gains = _gains(
        steps, np.minimum(plan.inputs - lower, upper - plan.inputs).T[1:] > 1e-4 * units[n:], lengths / lengths.sum()
    )

    def tracker(k: int, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        error = (np.r_[x, u] - planned[:, k]) / units
        return np.clip(plan.inputs[:, k + 1] + (error[n:] - gains[k] @ error) * units[n:], *system.input_bounds)

    return tracker


def _growth(transitions: np.ndarray) -> float:
    """About the most that an error made at some time grows until a later one."""
    product, most = np.eye(transitions.shape[1]), 1.0
    for transition in transitions:
        product = transition @ product
        size = float(np.abs(product).max())
        product, most = product if size > 1 else np.eye(len(product)), max(most, size)
        if most > _UNSTABLE:
            break
    return most


def _gains(steps: np.ndarray, free: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """By the Riccati recursion. An input that is at a bound at the end of an interval is not to be moved there."""
    size, m = steps.shape[1], free.shape[1]
    cost, gains = _AT_THE_END * np.eye(size), []
    for step, movable, share in zip(steps[::-1], free[::-1], shares[::-1]):
        A, B = step[:, :size], step[:, size:]
        cost = cost + np.diag(np.r_[np.full(size - m, share), np.where(movable, share + 1e-9, 1e9)])
        gains.append(np.linalg.solve(B.T @ cost @ B, B.T @ cost @ A))
        closed = A - B @ gains[-1]
        cost = closed.T @ cost @ closed
    return gains[::-1]
