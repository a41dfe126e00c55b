"""By how much a sampled run breaks each constraint.

A breach is relative to the range that its quantity covers along the run, so that it means the same in
any units.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory
from sosctrl.problem.statement import Condition

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Run:
    """Samples of the states, then the cost so far, then each constrained integral so far."""

    system: System
    time: np.ndarray
    values: np.ndarray
    inputs: np.ndarray

    @property
    def states(self) -> np.ndarray:
        return self.values[: self.system.n]

    def until(self, last: int) -> "Run":
        return Run(self.system, self.time[: last + 1], self.values[:, : last + 1], self.inputs[:, : last + 1])

    def costs(self) -> np.ndarray:
        """The cost of stopping at each sample."""
        return self.values[self.system.n] + self.system.terminal_cost(self.time, self.states, self.inputs)[0]

    def scales(self) -> np.ndarray:
        """For each state. One that stays put is measured against the size of its start and target.

        Bounds only ever lower a scale: users give wide ones where they have none, and that must excuse nothing.
        """
        widths = np.diff(self.system.state_bounds, axis=0)[0]
        sizes = np.nan_to_num(np.abs([self.states[:, 0], *self.system.target]), posinf=0).max(axis=0)
        floors = np.where(np.isfinite(widths), 1e-3 * np.minimum(widths, np.where(sizes > 0, sizes, self._push())), 0)
        floors += 1e-6 * np.abs(self.states).max(axis=1)
        return np.maximum(np.ptp(self.states, axis=1), floors)[:, None] + 1e-300

    def _push(self) -> np.ndarray:
        """About how far the inputs can move each state directly, up to one unit; one where they cannot."""
        low, high = (self.system.rates(0.0, self.states[:, 0], u)[: self.system.n] for u in self.system.input_bounds)
        push = np.abs(high - low) * self.time[-1]
        return np.where(push > 0, np.minimum(push, 1), 1)

    def input_scales(self) -> np.ndarray:
        """For each input, the size that it reaches, but no more than the width of its bounds."""
        widths = np.where(self.system.input_half > 0, 2 * self.system.input_half, np.inf)
        return np.clip(np.abs(self.inputs).max(axis=1), 1e-3 * np.minimum(widths, 1), widths)

    def _of(self, conditions: tuple[Condition, ...], function: Any) -> dict[str, np.ndarray]:
        if not conditions:
            return {}
        values = function(self.time, self.states, self.inputs)
        # A constraint that is active throughout has no range: use its change as each variable moves by its own.
        point = np.vstack([self.states, self.inputs])
        steps = 1e-4 * np.r_[self.scales()[:, 0], self.input_scales()]
        moved = (np.split(point + shift[:, None], [self.system.n]) for shift in np.diag(steps))
        slopes = sum(np.abs(function(self.time, x, u) - values) for x, u in moved) * 1e4
        scales = np.maximum(np.ptp(values, axis=1), np.min(slopes, axis=1)) + 1e-300
        return {
            f"constraint {i + 1}, {c.text}": (np.abs(g) if c.equality else -g) / scale
            for i, (c, g, scale) in enumerate(zip(conditions, values, scales))
        }

    def _outside(self, bounds: np.ndarray, words: str) -> dict[str, np.ndarray]:
        excess = np.maximum(bounds[0][:, None] - self.states, self.states - bounds[1][:, None]) / self.scales()
        return {f"the {words} of {x}": row for x, row in zip(self.system.statement.states, excess)}

    def path_breaches(self) -> dict[str, np.ndarray]:
        """At each sample; negative where the constraint holds with room to spare."""
        system, statement = self.system, self.system.statement
        breaches = self._outside(system.state_bounds, "bounds")
        breaches |= {f"the path {name}": row for name, row in self._of(statement.path, system.path).items()}
        sides = zip(statement.inputs, self.inputs, self.input_scales(), *system.input_bounds)
        for name, u, scale, lower, upper in sides:
            breaches[f"the bounds of {name}"] = np.maximum(lower - u, u - upper) / scale
        return breaches

    def end_breaches(self) -> dict[str, np.ndarray]:
        """For stopping at each sample."""
        system, statement = self.system, self.system.statement
        breaches = self._outside(system.target, "target")
        breaches |= {f"the terminal {name}": row for name, row in self._of(statement.terminal, system.terminal).items()}
        for i, (c, total) in enumerate(zip(statement.integral, self.values[system.n + 1 :])):
            excess, scale = float(c.level) - total, max(abs(float(c.level)), np.ptp(total), 1e-300)
            breaches[f"the integral constraint {i + 1}, {c.text}"] = (np.abs(excess) if c.equality else excess) / scale
        return breaches

    def start_breaches(self, start: int) -> dict[str, np.ndarray]:
        initial = self._of(self.system.statement.initial, self.system.initial)
        named = {f"the initial {name}": row for name, row in initial.items()}
        return self._outside(self.system.start_bounds[start], "start") | named

    def miss(self) -> float:
        """The distance to the target: exact for a box, and by Newton steps onto terminal constraints."""
        system, conditions = self.system, self.system.statement.terminal
        t, last, u = self.time[-1], self.states[:, -1], self.inputs[:, -1]
        x, steps = np.clip(last, *system.target), 1e-6 * self.scales()[:, 0]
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
            breaches = {name: row.max() for name, row in self.path_breaches().items()}
            breaches |= {name: row[-1] for name, row in self.end_breaches().items()}
            breaches |= {name: row[0] for name, row in ({} if start is None else self.start_breaches(start)).items()}
            cost, miss = float(self.costs()[-1]), self.miss()
        if not statement.infinite:
            late = self.time[-1] / self.system.horizon - 1
            breaches["the horizon"] = late if statement.free_time else abs(late)
        worst = max(breaches, key=breaches.__getitem__)
        violation = max(float(breaches[worst]), 0.0)
        finite = bool(np.isfinite([cost, miss, violation]).all() and not np.isnan(list(breaches.values())).any())
        return Trajectory(
            self.time[kept],
            self.states[:, kept],
            self.inputs[:, kept],
            *self.system.names,
            cost=cost if finite else None,
            miss=miss if finite else None,
            violation=violation if finite else None,
            worst=(worst if violation else None) if finite else "the state grows without bound",
            admissible=None if tolerance is None else finite and violation <= tolerance,
        )
