"""By how much a sampled run breaks each constraint.

A breach is a distance, with each quantity measured against the range that it covers along the run. So it means
the same in any units, and however a set's formula is written.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosctrl.concurrency import cached_property
from sosctrl.control.algebraic import determined
from sosctrl.control.distances import set_of
from sosctrl.control.poles import crossed_pole
from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.statement import Condition

TOLERANCE = 1e-6
CROSSED = ", whose forbidden set it runs through"


@dataclass(frozen=True)
class Run:
    """Samples of the states, then the cost so far, then each constrained integral so far."""

    system: System
    time: np.ndarray
    values: np.ndarray
    inputs: np.ndarray
    #: What the scale of each state is at least, where this is part of a longer run.
    least_scales: np.ndarray | float = 0.0
    #: The corners of tables and the landmarks of formulas that the integrator stopped at.
    stops: Sequence[float] | np.ndarray = ()
    #: Whether another leg follows, so that the integrals are not complete.
    goes_on: bool = False

    @property
    def states(self) -> np.ndarray:
        return self.values[: self.system.n]

    def until(self, last: int) -> "Run":
        return replace(
            self, time=self.time[: last + 1], values=self.values[:, : last + 1], inputs=self.inputs[:, : last + 1]
        )

    def costs(self) -> np.ndarray:
        """The cost of stopping at each sample."""
        return self.values[self.system.n] + self.system.terminal_cost(self.time, self.states, self.inputs)[0]

    @cached_property
    def scales(self) -> np.ndarray:
        """For each state. One that stays put is measured against the size of its start and target.

        Bounds only ever lower a scale: users give wide ones where they have none, and that must excuse nothing.
        """
        widths = np.diff(self.system.state_bounds, axis=0)[0]
        sizes = np.nan_to_num(np.abs([self.states[:, 0], *self.system.target]), posinf=0).max(axis=0)
        floors = np.where(np.isfinite(widths), 1e-3 * np.minimum(widths, np.where(sizes > 0, sizes, self._push())), 0)
        floors += 1e-6 * np.abs(self.states).max(axis=1)
        return np.maximum(np.ptp(self.states, axis=1), np.maximum(floors, self.least_scales))[:, None] + 1e-300

    def _push(self) -> np.ndarray:
        """About how far the inputs can move each state directly, up to one unit; one where they cannot."""
        system = self.system
        ends = (system.input_middle + side * system.input_half for side in (-1, 1))
        low, high = (system.rates(np.float64(0), self.states[:, 0], u)[: system.n] for u in ends)
        push = np.abs(high - low) * self.time[-1]
        return np.where(push > 0, np.minimum(push, 1), 1)

    @cached_property
    def input_scales(self) -> np.ndarray:
        """For each input, the size that it reaches, but no more than the width of its bounds."""
        widths = np.diff(self.system.input_bounds, axis=0)[0]
        widths = np.where(widths > 0, widths, np.inf)
        return np.clip(np.abs(self.inputs).max(axis=1), 1e-3 * np.minimum(widths, 1), widths)

    @cached_property
    def _points(self) -> np.ndarray:
        return np.vstack([self.time, self.states, self.inputs])

    @cached_property
    def _units(self) -> np.ndarray:
        return np.r_[self.time[-1] + 1e-300, self.scales[:, 0], self.input_scales]

    def _of(self, kind: str, conditions: tuple[Condition, ...], samples: Any) -> dict[str, np.ndarray]:
        return {
            _name(kind, i, c): set_of(self.system.statement, c).distance(self._points[:, samples], self._units)
            for i, c in enumerate(conditions)
        }

    def _between_samples(self) -> tuple[dict[str, float], str | None]:
        """Each path constraint's worst breach, also between samples; and one whose forbidden set is run through."""
        breaches, crossed, statement = {}, None, self.system.statement
        # An algebraic variable is solved for at every instant, so a chord between two samples says nothing of it.
        solved = [equality for equality, u in determined(statement) if u not in statement.controls]
        for i, condition in enumerate(statement.path):
            allowed = set_of(statement, condition)
            points = self._points if condition.expression in solved else allowed.with_turning_points(self._points)
            breaches[_name("path", i, condition)] = float(allowed.distance(points, self._units).max())
            crossed = crossed or (_name("path", i, condition) if allowed.is_crossed(points, self._units) else None)
        return breaches, crossed_pole(self.system, self._points) or crossed

    def _outside(self, bounds: np.ndarray, words: str, states: np.ndarray | None = None) -> dict[str, np.ndarray]:
        states = self.states if states is None else states
        excess = np.maximum(bounds[0][:, None] - states, states - bounds[1][:, None]) / self.scales
        return {f"the {words} of {x}": row for x, row in zip(self.system.statement.states, excess)}

    def _with_peaks(self) -> np.ndarray:
        """The samples of the states; and where a rate changes its sign between two, the peak of the parabola."""
        rates = self.system.rates(self.time, self.states, self.inputs)[: self.system.n]
        before, after = rates[:, :-1], rates[:, 1:]
        rise = np.where(before * after < 0, before**2 * np.diff(self.time) / (2 * (before - after)), 0)
        return np.hstack([self.states, self.states[:, :-1] + np.nan_to_num(rise)])

    def _waypoint_breaches(self) -> dict[str, float]:
        breaches = {}
        for number, ((time, _), guard) in enumerate(self.system.statement.waypoints, 1):
            at = np.array([float(time)])
            point = resample(self.time, self._points, at)
            early = float(time) / (self.time[-1] + 1e-300) - 1
            for c in guard:
                distance = float(set_of(self.system.statement, c).distance(point, self._units)[0])
                breaches[f"waypoint {number}, {c.text}"] = max(distance, min(early, 1.0))
        return breaches

    def _bound_breaches(self, peaks: bool) -> dict[str, np.ndarray]:
        """Negative where the constraint holds with room to spare."""
        system, statement = self.system, self.system.statement
        breaches = self._outside(system.state_bounds, "bounds", self._with_peaks() if peaks else None)
        sides = zip(statement.inputs, self.inputs, self.input_scales, *system.input_bounds)
        for name, u, scale, lower, upper in sides:
            breaches[f"the bounds of {name}"] = np.maximum(lower - u, u - upper) / scale
        return breaches

    def end_breaches(self, samples: slice = slice(None)) -> dict[str, np.ndarray]:
        """For stopping at each of these samples."""
        system, statement = self.system, self.system.statement
        breaches = {name: row[samples] for name, row in self._outside(system.target, "target").items()}
        breaches |= self._of("terminal", statement.terminal, samples)
        for i, (c, total) in enumerate(zip(() if self.goes_on else statement.integral, self.values[system.n + 1 :])):
            excess = float(c.level) - total[samples]
            scale = max(abs(float(c.level)), np.ptp(total), 1e-300)
            breaches[f"the integral constraint {i + 1}, {c.text}"] = (np.abs(excess) if c.equality else excess) / scale
        return breaches

    def start_breaches(self, start: int) -> dict[str, np.ndarray]:
        initial = self._of("initial", self.system.statement.initial, slice(1))
        return self._outside(self.system.start_bounds[start], "start") | initial

    def miss(self) -> float:
        """The distance to the target: exact for a box, and by Newton steps onto terminal constraints."""
        system, conditions = self.system, self.system.statement.terminal
        t, last, u = self.time[-1], self.states[:, -1], self.inputs[:, -1]
        x, steps = np.clip(last, *system.target), 1e-6 * self.scales[:, 0]
        for _ in range(50 if conditions else 0):
            for i, condition in enumerate(conditions):
                g = system.terminal(t, x, u)[i]
                gradient = (system.terminal(t, x[:, None] + np.diag(steps), u)[i] - g) / steps
                if (condition.equality or g < 0) and gradient @ gradient > 0:
                    x = np.clip(x - g * gradient / (gradient @ gradient), *system.target)
        return float(np.linalg.norm(last - x))

    def trajectory(
        self, start: int | None = None, tolerance: float | None = None, kept: Any = slice(None)
    ) -> Trajectory:
        """With a tolerance, the run is judged admissible or not. ``kept`` picks the samples to show."""
        statement = self.system.statement
        with np.errstate(all="ignore"):
            breaches, crossed = self._between_samples()
            breaches |= {name: row.max() for name, row in self._bound_breaches(tolerance is not None).items()}
            breaches |= self._waypoint_breaches()
            breaches |= {name: row[0] for name, row in self.end_breaches(slice(-1, None)).items()}
            breaches |= {name: row[0] for name, row in ({} if start is None else self.start_breaches(start)).items()}
            cost, miss = float(self.costs()[-1]), self.miss()
        if not statement.infinite:
            late = self.time[-1] / self.system.horizon - 1
            breaches["the horizon"] = late if statement.free_time else abs(late)
        worst = max(breaches, key=breaches.__getitem__)
        violation = max(float(breaches[worst]), 0.0)
        if crossed and violation <= (tolerance or 0):  # a wall may be thinner than any tolerance
            worst = crossed + CROSSED
        finite = bool(np.isfinite([cost, miss, violation]).all() and not np.isnan(list(breaches.values())).any())
        return Trajectory(
            self.time[kept],
            self.states[:, kept],
            self.inputs[:, kept],
            *self.system.names,
            cost=cost if finite else None,
            miss=miss if finite else None,
            violation=violation if finite else None,
            worst=(worst if violation or crossed else None) if finite else "the state grows without bound",
            admissible=None if tolerance is None else finite and not crossed and violation <= tolerance,
        )


def _name(kind: str, index: int, condition: Condition) -> str:
    return condition.text if condition.implicit else f"the {kind} constraint {index + 1}, {condition.text}"
