"""The closed loop at sampled points, from which barriers are proposed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import linprog

from sosctrl import clock, meter
from sosctrl.certificate.loop_check import needed_errors
from sosctrl.certificate.loop_parts import LoopTheorem, Regimes, Section
from sosctrl.certificate.parts import Series
from sosctrl.concurrency import cached_property
from sosctrl.control.system import Function, bounds, vectorise
from sosctrl.errors import SosctrlError
from sosctrl.feedback.scheduled import FrameMap, ScheduledLaw
from sosctrl.model.closed_loop import FREE, HIGH, LOW
from sosctrl.problem.plant import Plant
from sosctrl.sos import basis

_MOST_CORNERS, _TURNS = 32, 20
_STEP = 1e-5  # of a difference in z
_RATE_MARGIN = 1.15


class Unproved(SosctrlError):
    """No guarantee was found. The message says why."""


def directions(n: int, count: int, seed: int = 0) -> np.ndarray:
    """Well spread columns of length one."""
    random = np.random.default_rng(seed)
    if n == 1:
        return np.array([[-1.0, 1.0]])
    if n == 2:
        angles = 2 * np.pi * (np.arange(count) + random.random()) / count
        return np.array([np.cos(angles), np.sin(angles)])
    rays = random.normal(size=(n, count))
    return rays / np.linalg.norm(rays, axis=0)


def corners(sides: np.ndarray, most: int = _MOST_CORNERS) -> np.ndarray:
    """As columns, for lower and upper ends as two rows; some at random, if there are too many."""
    if 2 ** np.count_nonzero(sides[0] < sides[1]) <= most:
        return np.array(list(product(*map(np.unique, sides.T))), dtype=float).T
    return np.where(np.random.default_rng(0).random((sides.shape[1], most)) < 0.5, *sides[:, :, None])


@dataclass(frozen=True, eq=False)
class Loop:
    """``theorem`` has the law and what it must bear, and nothing yet that is claimed."""

    plant: Plant
    theorem: LoopTheorem
    #: In which a funnel is kept round.
    units: np.ndarray

    @cached_property
    def law(self) -> ScheduledLaw:
        return ScheduledLaw(self.plant, self.theorem.law)

    @cached_property
    def dynamics(self) -> Function:
        return vectorise(self.plant.statement, self.plant.statement.dynamics)

    @cached_property
    def disturbances(self) -> np.ndarray:
        return bounds(self.plant.statement.input_ranges[self.plant.m :])

    @property
    def is_exact(self) -> bool:
        """Whether nothing but rounding comes between the state and the input."""
        return not (self.theorem.period or any(self.theorem.noise))

    def inputs(self, t: Any, x: np.ndarray, errors: Sequence[float] | None) -> list[np.ndarray]:
        """Those of the plant, for each corner of the opponents. Without errors, just for their middle."""
        p, m = self.law.unsaturated(t, x), self.plant.m
        sizes = np.zeros(m) if errors is None or self.is_exact else np.array(errors)
        sides = np.hstack([[-sizes, sizes], self.disturbances])
        return [
            np.vstack([self.law.saturate(p + corner[:m, None]), np.outer(corner[m:], np.ones(x.shape[1]))])
            for corner in (sides.mean(axis=0)[None] if errors is None else corners(sides).T)
        ]

    def velocities(self, t: Any, x: np.ndarray, errors: Sequence[float] | None = None) -> np.ndarray:
        """By corner, state and point."""
        clock.check()
        return np.array([self.dynamics(t, x, u) for u in self.inputs(t, x, errors)])

    def flow(self, times: np.ndarray, x: np.ndarray) -> np.ndarray:
        """By time, state and point, with one Runge-Kutta step from each time to the next."""
        states = [x]
        for t, step in zip(times, np.diff(times)):
            rates = [self.velocities(t, x)[0]]
            for share in (0.5, 0.5, 1):
                rates.append(self.velocities(t + share * step, x + share * step * rates[-1])[0])
            states.append(x := x + step * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6)
        return np.array(states)

    def z_velocities(self, section: Section, z: np.ndarray) -> np.ndarray:
        """By corner, row of z and point."""
        chart, length = FrameMap(section.times, section.frame), np.ptp(section.times)
        pace = 2 / length if length else 0.0
        drift = (chart.centre(z[0] + _STEP) - chart.centre(z[0] - _STEP)) / (2 * _STEP) * pace
        y = np.linalg.inv(chart.axes) @ (self.velocities(*chart.points(z), section.errors) - drift)
        return np.concatenate([np.full((len(y), 1, z.shape[1]), pace), y], axis=1)

    def with_errors(self, earlier: Sequence[Section], section: Section, z: np.ndarray) -> Section:
        """With the rates that the law has at these points, and the errors that follow from them."""
        if self.theorem.period and self.plant.m:
            chart, z = FrameMap(section.times, section.frame), z * np.r_[0.999, np.ones(self.plant.n)][:, None]
            rates = np.zeros(self.plant.m)
            for velocity in self.z_velocities(section, z):
                step = _STEP / np.abs(velocity).max(initial=1e-300)
                before, after = (self.law.unsaturated(*chart.points(z + h * velocity)) for h in (-step, step))
                rates = np.maximum(rates, np.abs(after - before).max(axis=1) / (2 * step))
            least = np.array(self.theorem.rounding) / self.theorem.period
            section = replace(section, rates=tuple((_RATE_MARGIN * rates + least).tolist()))
        return self.with_errors_of_its_rates(earlier, section)

    def with_errors_of_its_rates(self, earlier: Sequence[Section], section: Section) -> Section:
        needed = np.array(needed_errors(self.plant, self.theorem, [*earlier, section]))
        if not np.isfinite(needed).all():
            raise Unproved("the law has no bounded slope, or no value, where it may be measured")
        return replace(section, errors=tuple((1.001 * needed).tolist()))

    def regimes(self, section: Section, z: np.ndarray, margin: float = 0.03) -> Regimes:
        """Those that each input has at these points, or comes near to by this share of its spread."""
        found, p = [], self.law.unsaturated(*FrameMap(section.times, section.frame).points(z))
        for values, error, (lower, upper) in zip(p, section.errors, self.law.bounds.T):
            room = error + margin * np.ptp(values) + 1e-9 * np.abs(values).max()
            first, last = (
                LOW if q < lower else HIGH if q > upper else FREE for q in (min(values) - room, max(values) + room)
            )
            found.append((first, last))
        return tuple(found)

    def worst_values(self, formulas: Function, section: Section, z: np.ndarray) -> np.ndarray:
        """The least of each formula of the plant at these points."""
        t, x = FrameMap(section.times, section.frame).points(z)
        return np.min([formulas(t, x, u).min(axis=1) for u in self.inputs(t, x, section.errors)], axis=0)


def along(exponents: np.ndarray, z: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The rate of each basis polynomial (columns) at each point (rows), by a complex step."""
    return basis.evaluate(exponents, (z + 1e-30j * velocity).T).imag.T * 1e30


def fastest_rise(loop: Loop, section: Section, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each point, the barrier's rate under the worst opponent, and the velocity that this gives."""
    barrier, velocities = section.barrier, loop.z_velocities(section, z)
    slopes = np.array([along(barrier.exponents, z, unit[:, None]) @ barrier.coefficients for unit in np.eye(len(z))])
    rates = (velocities * slopes).sum(axis=1)
    return rates.max(axis=0), velocities[rates.argmax(axis=0), :, np.arange(z.shape[1])].T


def edge_rows(loop: Loop, section: Section, z: np.ndarray, outward: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``rows @ coefficients - offsets`` is a new barrier's rate on its own edge, to first order in how that moves.

    The points are on the present edge, and it moves along ``outward``.
    """
    exponents, coefficients = section.barrier.exponents, section.barrier.coefficients
    (rise, velocity), (further, _) = (fastest_rise(loop, section, z + step * outward) for step in (0, 1e-2))
    values, beyond = (basis.evaluate(exponents, (z + step * outward).T).T for step in (0, 1e-2))
    gain = (further - rise) / ((beyond - values) @ coefficients)
    return along(exponents, z, velocity) - gain[:, None] * values, -gain


def fitted(exponents: np.ndarray, z: np.ndarray, values: np.ndarray) -> Series:
    return Series(exponents, np.linalg.lstsq(basis.evaluate(exponents, z.T).T, values, rcond=None)[0])


def least_point(
    objective: np.ndarray, rows: np.ndarray, limits: np.ndarray, fixed: np.ndarray, values: np.ndarray
) -> np.ndarray | None:
    """Of a linear program with ``rows @ x <= limits`` and ``fixed @ x == values``.

    It has many rows, and few matter. So those that are broken most are taken in by turns.
    """
    if not (np.isfinite(rows).all() and np.isfinite(limits).all()):
        return None
    change = np.linalg.pinv(np.linalg.qr(np.vstack([rows, fixed]), mode="r")) * np.sqrt(len(rows))  # to like columns
    rows, fixed, count = rows @ change, fixed @ change, len(objective)
    taken = np.random.default_rng(0).random(len(rows)) < 6 * count / len(rows)
    for _ in range(_TURNS):
        clock.check()
        meter.charge("linear program entry", count * taken.sum())
        options = {"presolve": False, "maxiter": 40 * count}
        found = linprog(objective @ change, rows[taken], limits[taken], fixed, values, (-1e4, 1e4), options=options)
        if found.status != 0:
            return None
        excess = rows @ found.x - limits
        if excess.max() < 1e-5:
            return change @ found.x
        taken[np.argsort(-excess)[: min(3 * count, np.count_nonzero(excess > 0))]] = True
    return None


def rows_of(matrix: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))
