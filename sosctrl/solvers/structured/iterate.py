"""A point of the interior-point method, and its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sosctrl.solvers.structured.cones import Cone
from sosctrl.solvers.structured.sampled import Sampled

_START = (0.03, 3.0)  # X and S begin as these multiples of the identity


@dataclass(frozen=True)
class Iterate:
    """The unknowns z, the multipliers y and the cones."""

    sampled: Sampled
    z: np.ndarray
    y: np.ndarray
    cones: list[Cone]
    unmet: float  # S is the localising matrix of y plus this multiple of the identity
    earlier_trace: float = 0.0  # of the iterate before

    @classmethod
    def initial(cls, sampled: Sampled) -> "Iterate":
        cones = [Cone.initial(stack, family, *_START) for stack in sampled.stacks for family in stack.families]
        return cls(sampled, np.zeros(len(sampled.c)), np.zeros(len(sampled.b)), cones, _START[1])

    def gather(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Add up each cone's values at the points into one vector."""
        total = np.zeros(len(self.y))
        for cone, values in zip(self.cones, parts):
            total[cone.stack.rows] += values.ravel()
        return total

    @cached_property
    def sos_residual(self) -> np.ndarray:
        return self.sampled.b + self.sampled.B_times(self.z) - self.gather([cone.squares for cone in self.cones])

    @cached_property
    def moment_residual(self) -> np.ndarray:
        return -self.sampled.c - self.sampled.times_B(self.y)

    @cached_property
    def complementarity(self) -> float:
        return float(sum(np.vdot(cone.spectrum, cone.spectrum) for cone in self.cones))

    @cached_property
    def factors(self) -> list[np.ndarray]:
        return [cone.factor() for cone in self.cones]

    @cached_property
    def trace(self) -> float:
        return float(sum(np.vdot(factor, factor) for factor in self.factors))

    @property
    def sos_value(self) -> float:
        return float(self.sampled.c @ self.z + self.sampled.program.objective[0])

    @property
    def moment_value(self) -> float:
        return float(self.sampled.b @ self.y + self.sampled.program.objective[0])

    @cached_property
    def loss(self) -> float:
        """About what the residuals would take from a certified value."""
        # The sizes of a residual's Chebyshev coefficients sum to about 2 sqrt(points) times the length of its values.
        lengths = (
            (len(stack.points), np.linalg.norm(stack.of(self.sos_residual), axis=1)) for stack in self.sampled.stacks
        )
        return float(sum(2 * points**0.5 * own.sum() for points, own in lengths))
