"""The states over which v and the controllers are made good."""

from dataclasses import dataclass

import numpy as np

from sosctrl.control.system import System
from sosctrl.control.trajectory import resample


@dataclass(frozen=True, eq=False)
class Region:
    """A box of states at each time, linear in between. Each array has a row for each state."""

    time: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __call__(self, t: float = 0.0) -> np.ndarray:
        """The box at a time: a row ``[lo, hi]`` for each state."""
        return np.hstack([resample(self.time, side, np.array([float(t)])) for side in (self.lower, self.upper)])

    @property
    def hull(self) -> np.ndarray:
        """The box that holds it at every time."""
        return np.column_stack([self.lower.min(axis=1), self.upper.max(axis=1)])

    def __repr__(self) -> str:
        return f"<Region, at t = 0: {self(0).round(4).tolist()}>"


def sample_of(region: Region, system: System, t: float, count: int, seed: int = 0) -> np.ndarray:
    """Up to this many well spread columns of states that keep the state constraints. No end means any time."""
    random, statement = np.random.default_rng(seed), system.statement
    times = random.choice(region.time, 4 * count) if statement.infinite else np.full(4 * count, t)
    lower, upper = (resample(region.time, side, times) for side in (region.lower, region.upper))
    # Multiples of square roots of primes fill a cube evenly, however few of them are taken.
    steps = np.sqrt([p for p in range(2, 200) if all(p % q for q in range(2, p))][: system.n])
    states = lower + (upper - lower) * ((random.uniform(size=(system.n, 1)) + np.outer(steps, range(4 * count))) % 1)
    with np.errstate(all="ignore"):
        values = zip(statement.path, system.path(times, states, system.input_middle))
        kept = [g >= 0 if not c.equality else np.abs(g) < 1e-9 for c, g in values if c in statement.state_path]
    return states[:, np.all([np.ones(4 * count, dtype=bool), *kept], axis=0)][:, :count]
