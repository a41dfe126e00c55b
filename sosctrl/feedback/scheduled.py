"""A law that is given by formulas at some times, and the funnel that it is proved to keep to, in floating point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial

from sosctrl.certificate.loop_parts import LoopTheorem, Section
from sosctrl.certificate.parts import Series
from sosctrl.concurrency import cached_property
from sosctrl.control.system import Function, bounds, vectorise
from sosctrl.model.closed_loop import Frame, Schedule
from sosctrl.problem.intervals import Interval
from sosctrl.problem.plant import Plant
from sosctrl.sos.polynomial import Polynomial


class ScheduledLaw:
    """Points are the columns of x. Before its first time and after its last, the nearest formulas hold."""

    def __init__(self, plant: Plant, schedule: Schedule) -> None:
        self.plant, self.schedule, self.rows = plant, schedule, schedule.rows(plant)
        self.bounds = bounds(plant.statement.input_ranges[: plant.m])
        self._functions = [vectorise(plant.statement, row) for row in self.rows]

    def unsaturated(self, t: Any, x: np.ndarray) -> np.ndarray:
        times, no_inputs = np.array(self.schedule.times), np.zeros(len(self.plant.statement.inputs))
        if len(times) == 1:
            return self._functions[0](t, x, no_inputs)
        t, values = np.broadcast_to(t, x.shape[1]), np.empty((self.plant.m, x.shape[1]))
        spans = np.clip(np.searchsorted(times, t, side="right") - 1, 0, len(times) - 2)
        for k in np.unique(spans):
            here = spans == k
            share = np.clip((t[here] - times[k]) / (times[k + 1] - times[k]), 0, 1)
            before, after = (function(t[here], x[:, here], no_inputs) for function in self._functions[k : k + 2])
            values[:, here] = (1 - share) * before + share * after
        return values

    def saturate(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u, *self.bounds[:, :, None])

    def at(self, t: Any, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            u = self.saturate(self.unsaturated(t, x))
        return np.where(np.isfinite(t) & np.isfinite(x).all(axis=0) & np.isfinite(u).all(axis=0), u, np.nan)


def value_of(series: Series, z: np.ndarray) -> np.ndarray:
    """At points whose rows are the scaled time and y."""
    return Polynomial.known(series.exponents, series.coefficients)(z.T)


@dataclass(frozen=True)
class FrameMap:
    """The way between (t, x) and z, whose rows are the scaled time and y."""

    times: Interval
    frame: Frame

    @cached_property
    def axes(self) -> np.ndarray:
        return np.array(self.frame.axes)

    def centre(self, scaled_time: np.ndarray) -> np.ndarray:
        return np.array([polynomial.polyval(scaled_time, row) + 0 * scaled_time for row in self.frame.centre])

    def z(self, t: Any, x: np.ndarray) -> np.ndarray:
        first, last = self.times
        time = np.broadcast_to((2 * t - first - last) / (last - first) if first < last else 0.0, x.shape[1])
        return np.vstack([time, np.linalg.solve(self.axes, x - self.centre(time))])

    def points(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, last = self.times
        return first + (z[0] + 1) / 2 * (last - first), self.centre(z[0]) + self.axes @ z[1:]


def slab_of(knots: Sequence[float], z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slab of each point, and its z with the first y scaled over that slab."""
    edges, slabs = np.array([-1, *knots, 1]), np.minimum(np.searchsorted(knots, z[1]), len(knots))
    lower, upper = edges[slabs], edges[slabs + 1]
    return slabs, np.vstack([z[0], (2 * z[1] - lower - upper) / (upper - lower), z[2:]])


def is_inside(section: Section, z: np.ndarray) -> np.ndarray:
    return ((z[1:] ** 2).sum(axis=0) <= 1) & (value_of(section.barrier, z) <= 1)


def ceiling_at(section: Section, z: np.ndarray) -> np.ndarray:
    (slabs, z), values = slab_of(section.knots, z), np.empty(z.shape[1])
    for k in np.unique(slabs):
        values[slabs == k] = value_of(section.ceiling[k], z[:, slabs == k])
    return values


@dataclass(frozen=True, eq=False)
class ProvedLoop:
    """A theorem about a closed loop, for evaluating."""

    plant: Plant
    theorem: LoopTheorem

    @classmethod
    def of_nothing(cls, plant: Plant) -> "ProvedLoop":
        return cls(plant, LoopTheorem(Schedule((0.0,), (("0",) * plant.m,)), 0.0, (), ()))

    @cached_property
    def law(self) -> ScheduledLaw:
        return ScheduledLaw(self.plant, self.theorem.law)

    @property
    def names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(map(str, self.plant.statement.states)), tuple(map(str, self.plant.controls))

    @cached_property
    def uncrossed(self) -> list[sp.Expr]:
        """The constraints that cut the funnel: no run crosses them, but the barrier's set may."""
        layered = (any(depths) for depths in zip(*(section.depths for section in self.theorem.sections)))
        listed = zip(self.plant.constraints, self.theorem.breaches, layered)
        return [condition.expression + sp.Rational(breach) for condition, breach, cuts in listed if cuts]

    @cached_property
    def _room(self) -> Function:
        return vectorise(self.plant.statement, self.uncrossed)

    def ceiling(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Infinite outside the funnel. The time at which two sections meet belongs to the later one."""
        values, steady = np.full(x.shape[1], np.inf), self.plant.statement.infinite
        with np.errstate(all="ignore"):
            allowed = (self._room(t, x, np.zeros(len(self.plant.statement.inputs))) >= 0).all(axis=0)
            for section in self.theorem.sections:
                here = allowed & np.isfinite(t) & (steady | (section.times[0] <= t) & (t <= section.times[1]))
                if here.any():
                    z = FrameMap(section.times, section.frame).z(t[here], x[:, here])
                    values[here] = np.where(is_inside(section, z), ceiling_at(section, z), np.inf)
            return np.where(np.isfinite(values), values * np.exp(float(self.plant.statement.discount) * t), np.inf)
