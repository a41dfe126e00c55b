"""Running a given control again with an adaptive integrator. Only this can make an upper bound."""

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from sosctrl import clock
from sosctrl.concurrency import ForkSafeLock
from sosctrl.control.algebraic import determined
from sosctrl.control.breaches import Run
from sosctrl.control.landmarks import landmarks, may_be_narrow, table_corners
from sosctrl.control.system import System, completing
from sosctrl.control.tracking import Tracker, tracker_for
from sosctrl.control.trajectory import Trajectory, resample

_SAMPLES = 10_000  # over the whole run, at least; and never fewer than _EACH between two given times
_EACH = 12
_ACCURACY = 1e-11
_LEAST_STRETCHES = 20
_DEEPEST = 8  # times that a stretch is split at landmarks that only its parts show
_NO_SIZE = 1e-40  # the tolerance of a quantity that has been zero so far
_AT_ZERO = 100  # a quantity within so many times its tolerance has no size yet
_EVALUATIONS = 20_000  # in one interval
_METHODS = (
    ("DOP853", _EVALUATIONS // 10),
    ("LSODA", _EVALUATIONS),
    ("DOP853", _EVALUATIONS),
    ("Radau", 4 * _EVALUATIONS),
)
_LSODA = ForkSafeLock()  # older versions of it keep their state in global variables


class _Stiff(Exception):
    """The explicit method needs too many steps."""


@dataclass(frozen=True)
class _Stretch:
    """A span of time over which the inputs go linearly from their first values to their last."""

    start: float
    end: float
    first: np.ndarray
    last: np.ndarray

    def at(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = self.start * (1 - shares) + self.end * shares
        return times, np.outer(self.first, 1 - shares) + np.outer(self.last, shares)

    def split_at(self, times: np.ndarray) -> list["_Stretch"]:
        """At those of these times that are inside."""
        inside = np.unique(times[(times > self.start) & (times < self.end)]) if len(times) else times
        if not len(inside):
            return [self]
        edges = np.r_[self.start, inside, self.end]
        _, inputs = self.at((edges - self.start) / (self.end - self.start))
        return list(map(_Stretch, edges, edges[1:], inputs.T, inputs.T[1:]))


class _Replay:
    """A run as it is integrated, stretch by stretch. ``spacing`` is the longest time between two of its samples."""

    def __init__(self, system: System, values: np.ndarray, floor: np.ndarray, spacing: float) -> None:
        self.system, self.values, self._floor, self._spacing = system, values, floor, spacing
        #: Times, values and inputs.
        self.samples: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        #: The landmarks that were found.
        self.stops: list[float] = []
        self._is_stiff = False

    def follow(self, stretch: _Stretch, depth: int = 0) -> None:
        """Where the stretch turns out to hold landmarks, it is integrated again from one to the next."""
        length = stretch.end - stretch.start
        shares = np.linspace(0, 1, 2 + (int(max(_EACH, length / self._spacing)) if length > 0 else 0))
        times, inputs = stretch.at(shares)
        dense = np.repeat(self.values[:, None], len(shares), axis=1)
        if length > 0 and np.isfinite(self.values).all():
            dense[:, 1:], is_rough = self._first_pass(stretch, shares[1:])
            parts = self._between_landmarks(stretch, times, dense, inputs)
            if len(parts) > 1 and depth < _DEEPEST:
                self.stops += [part.start for part in parts[1:]]
                for part in parts:
                    self.follow(part, depth + 1)
                return
            if is_rough:
                dense[:, 1:] = self._accurate(stretch, shares[1:])
        self.values, self._floor = dense[:, -1], np.fmax(self._floor, 1e-14 * np.ptp(dense[:, 1:], axis=1))
        self.samples.append((times[1:], dense[:, 1:], inputs[:, 1:]))

    def _accurate(self, stretch: _Stretch, shares: np.ndarray) -> np.ndarray:
        """By the first method that gets through, or NaN. Once the run has been stiff, it is taken to stay so."""
        for method, evaluations in _METHODS[self._is_stiff :]:
            found = _integrated(self.system, self.values, stretch, shares, method, _ACCURACY, self._floor, evaluations)
            if found is not None and (method != "LSODA" or np.isfinite(found).all()):
                self._is_stiff = method == "LSODA"
                return found
        return np.full((len(self.values), len(shares)), np.nan)

    def _first_pass(self, stretch: _Stretch, shares: np.ndarray) -> tuple[np.ndarray, bool]:
        """The values at these shares of the stretch, and whether they are only rough.

        No step is accurate relative to nothing. So where a quantity leaves zero at a kink, its size is found first,
        by a method that stays stable with no control of its error.
        """
        given, unsized = (self.system, self.values, stretch, shares), np.abs(self.values) <= _AT_ZERO * self._floor
        unsized &= [rate != 0 for rate in self.system.rate_formulas]
        if not (unsized.any() and may_be_narrow(self.system)):
            return self._accurate(stretch, shares), False
        found = _integrated(*given, "DOP853", _ACCURACY, self._floor, _EVALUATIONS // 20)
        if found is not None and np.isfinite(found).all():
            return found, False
        found = _integrated(*given, "Radau", 1e-5, np.where(unsized, 1e100, self._floor), _EVALUATIONS)
        return np.full((len(self.values), len(shares)), np.nan) if found is None else found, True

    def _between_landmarks(
        self, stretch: _Stretch, times: np.ndarray, values: np.ndarray, inputs: np.ndarray
    ) -> list[_Stretch]:
        """The parts of a sampled stretch. The rates along it, and at the peaks among its landmarks, give the sizes."""
        system, samples = self.system, np.arange(len(times))
        if not may_be_narrow(system):
            return [stretch]
        states = values[: system.n]
        points = np.vstack([times, np.where(np.isfinite(states), states, states[:, :1]), inputs])
        places = landmarks(system, points)
        if len(places):
            points = np.hstack([points, resample(samples, points, places)])
        rates = system.rates(points[0], points[1 : 1 + system.n], points[1 + system.n :])
        fastest = np.fmax(np.abs(rates).max(axis=1), 10 * np.ptp(values, axis=1) / (stretch.end - stretch.start))
        # What that rate adds within the rounding of the time cannot be resolved.
        blur = 4e-15 * stretch.end * np.nan_to_num(fastest, posinf=0)
        self._floor = np.where(np.abs(self.values) <= _AT_ZERO * blur, np.fmax(self._floor, blur), self._floor)
        return stretch.split_at(np.interp(places, samples, times))


def followed(system: System, initial: np.ndarray, plan: Trajectory) -> tuple[Run, np.ndarray]:
    """The replay of one of our own trajectories: with determined inputs solved for, and any feedback it needs."""
    return _completed(system, *replay(completing(system), initial, plan.time, plan.inputs, tracker_for(system, plan)))


def given_run(system: System, initial: np.ndarray, time: np.ndarray, inputs: np.ndarray) -> tuple[Run, np.ndarray]:
    """The replay of a user's control, which is taken as it is unless there are algebraic variables to solve for."""
    if not system.statement.algebraic:
        return replay(system, initial, time, inputs)
    return _completed(system, *replay(completing(system), initial, time, inputs))


def _completed(system: System, run: Run, nodes: np.ndarray) -> tuple[Run, np.ndarray]:
    if determined(system.statement):
        with np.errstate(all="ignore"):
            run = replace(run, system=system, inputs=system.completed(run.time, run.states, run.inputs))
    return run, nodes


def replay(
    system: System, initial: np.ndarray, time: np.ndarray, inputs: np.ndarray, tracker: Tracker | None = None
) -> tuple[Run, np.ndarray]:
    """Dense samples of the run, and which of them are at the given times. Inputs are linear in between.

    No step crosses a corner of the control or of a table, or a landmark of the formulas.
    """
    values = np.r_[initial, np.zeros(len(system.rate_formulas) - system.n)]
    corners = table_corners(system, initial)
    # Few given times would leave long stretches, in which even a polynomial may do something unseen.
    cuts = np.union1d(corners, np.linspace(0, time[-1], _LEAST_STRETCHES + 1))
    with np.errstate(all="ignore"):
        # Small enough never to matter, yet above the rounding in a rate whose terms cancel.
        sizes = np.abs(system.term_sizes(time, np.repeat(initial[:, None], len(time), axis=1), inputs))
        floor = 1e-16 * np.nan_to_num(sizes.max(axis=1) * time[-1] + np.abs(values), posinf=0) + _NO_SIZE
        run = _Replay(system, values, floor, time[-1] / _SAMPLES)
        run.samples.append((time[:1], values[:, None], inputs[:, :1]))
        reached, last = [0], inputs[:, 0]
        for k, span in enumerate(pairwise(time)):
            first, last = last, tracker(k, run.values[: system.n], last) if tracker else inputs[:, k + 1]
            stretch = _Stretch(*span, first, last)
            is_long = stretch.end - stretch.start > 2 * time[-1] / _LEAST_STRETCHES
            for part in stretch.split_at(cuts if is_long else corners):
                run.follow(part)
            reached.append(len(run.samples) - 1)
    times, states, controls = (np.concatenate(part, axis=-1) for part in zip(*run.samples))
    stops = np.union1d(run.stops, corners[(corners > 0) & (corners < time[-1])])
    last_samples = np.cumsum([len(part[0]) for part in run.samples]) - 1
    return Run(system, times, states, controls, stops=stops), last_samples[reached]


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


def _integrated(
    system: System,
    values: np.ndarray,
    stretch: _Stretch,
    shares: np.ndarray,
    method: str,
    accuracy: float,
    floor: np.ndarray,
    evaluations: int,
) -> np.ndarray | None:
    """None if it needs more evaluations. It follows the change since the start, so that an offset costs no accuracy."""
    length, origin, slope = stretch.end - stretch.start, values[: system.n], stretch.last - stretch.first
    calls = 0

    def rate(s: float, change: np.ndarray) -> np.ndarray:
        nonlocal calls
        if not calls % 50:
            clock.check()
        calls += 1
        if calls > evaluations:
            raise _Stiff
        return length * system.rates(stretch.start + s * length, origin + change[: system.n], stretch.first + s * slope)

    # Over a very short stretch, the rounding of the time itself limits the accuracy.
    rtol, atol = max(accuracy, min(1e-14 * stretch.end / length, 1e-7)), np.fmax(floor, 1e-15 * np.abs(values))
    try:
        if method == "LSODA":
            with _LSODA, warnings.catch_warnings(action="ignore"):
                result = solve_ivp(rate, (0, 1), 0 * values, method, shares, rtol=rtol, atol=atol)
        else:
            result = solve_ivp(rate, (0, 1), 0 * values, method, shares, rtol=rtol, atol=atol, first_step=1)
    except (_Stiff, ValueError):
        return None
    if not result.success:  # the step has shrunk to nothing, as where the state grows without bound
        return np.full((len(values), len(shares)), np.nan)
    return values[:, None] + result.y
