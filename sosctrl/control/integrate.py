"""Running a given control again with an adaptive integrator. Only this can make an upper bound."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from sosctrl import clock
from sosctrl.control.breaches import Run
from sosctrl.control.system import System

_SAMPLES = 10_000  # over the whole run, at least; and never fewer than _EACH between two given times
_EACH = 12
_EVALUATIONS = 20_000  # in one interval, before the dynamics count as stiff


class _Stiff(Exception):
    """The explicit method needs too many steps."""


def replay(system: System, initial: np.ndarray, time: np.ndarray, inputs: np.ndarray) -> tuple[Run, np.ndarray]:
    """Dense samples of the run, and which of them are at the given times. Inputs are linear in between.

    Each interval is integrated on its own, so no step crosses a corner of the control.
    """
    values = np.r_[initial, np.zeros(len(system.rate_formulas) - system.n)]
    parts = [(time[:1], values[:, None], inputs[:, :1])]
    with np.errstate(all="ignore"):
        # Small enough never to matter, yet above the rounding in a rate whose terms cancel.
        sizes = np.abs(system.term_sizes(time, np.repeat(initial[:, None], len(time), axis=1), inputs))
        floor = 1e-16 * np.nan_to_num(sizes.max(axis=1) * time[-1] + np.abs(values), posinf=0) + 1e-40
        for a, b, first, last in zip(time, time[1:], inputs.T, inputs.T[1:]):
            share = np.linspace(0, 1, 2 + (int(max(_EACH, _SAMPLES * (b - a) / time[-1])) if b > a else 0))[1:]
            running = b > a and np.isfinite(values).all()
            dense = _interval(system, values, (a, b), (first, last), share, floor) if running else None
            dense = np.repeat(values[:, None], len(share), axis=1) if dense is None else dense
            values, floor = dense[:, -1], np.fmax(floor, 1e-14 * np.ptp(dense, axis=1))
            parts.append((a * (1 - share) + b * share, dense, np.outer(first, 1 - share) + np.outer(last, share)))
    times, states, controls = (np.concatenate(part, axis=-1) for part in zip(*parts))
    return Run(system, times, states, controls), np.cumsum([len(part[0]) for part in parts]) - 1


def local_steps(
    system: System, starts: np.ndarray, lengths: np.ndarray, states: np.ndarray, first: np.ndarray, last: np.ndarray
) -> np.ndarray | None:
    """What each of many intervals adds to the states and the integrals, from its own state; None if that is stiff.

    The inputs go from ``first`` to ``last`` on each. All intervals are integrated at once.
    """
    shape, calls = (len(system.rate_formulas), len(starts)), 0

    def rate(s: float, change: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        clock.check()
        if calls > _EVALUATIONS / 2:
            raise _Stiff
        x = states + change.reshape(shape)[: system.n]
        return (lengths * system.rates(starts + s * lengths, x, first + s * (last - first))).ravel()

    with np.errstate(all="ignore"):
        sizes = (lengths * system.term_sizes(starts, states, first)).max(axis=1)
        atol = np.repeat(1e-12 * np.nan_to_num(sizes, posinf=0) + 1e-40, shape[1])
        try:
            result = solve_ivp(rate, (0, 1), np.zeros(len(atol)), "DOP853", rtol=1e-12, atol=atol, first_step=0.5)
        except _Stiff:
            return None
    return result.y[:, -1].reshape(shape) if result.success else None


def _interval(
    system: System, values: np.ndarray, times: Any, inputs: Any, share: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Integrates the change since the interval's start, so that accuracy does not depend on an offset."""
    length, origin, slope = times[1] - times[0], values[: system.n], inputs[1] - inputs[0]
    calls = 0

    def rate(s: float, change: np.ndarray) -> np.ndarray:
        nonlocal calls
        if not calls % 50:
            clock.check()
        calls += 1
        if calls > _EVALUATIONS * (1 if method == "DOP853" else 5):
            raise _Stiff
        return length * system.rates(times[0] + s * length, origin + change[: system.n], inputs[0] + s * slope)

    for method in ("DOP853", "Radau"):
        try:
            atol = np.fmax(floor, 1e-15 * np.abs(values))
            result = solve_ivp(rate, (0, 1), 0 * values, method, share, rtol=1e-11, atol=atol, first_step=1)
        except (_Stiff, ValueError):
            continue
        if result.success:
            return values[:, None] + result.y
        break
    return np.full((len(values), len(share)), np.nan)
