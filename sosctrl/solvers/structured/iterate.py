"""A point of the interior-point method, and its residuals."""

from dataclasses import dataclass

import numpy as np

from sosctrl.concurrency import cached_property
from sosctrl.solvers.structured.blocks import Blocks
from sosctrl.solvers.structured.cones import Cone
from sosctrl.solvers.structured.sampled import Sampled

_START = (0.03, 3.0)  # X and S begin as these multiples of the identity


@dataclass(frozen=True)
class Iterate:
    """The unknowns z, the multipliers y and the cone."""

    sampled: Sampled
    z: np.ndarray
    y: np.ndarray
    cone: Cone
    unmet: float  # S is the localising matrix of y plus this multiple of the identity
    earlier_trace: float = 0.0  # of the iterate before

    @classmethod
    def initial(cls, blocks: Blocks) -> "Iterate":
        z, y = np.zeros(len(blocks.sampled.c)), np.zeros(len(blocks.sampled.b))
        return cls(blocks.sampled, z, y, Cone.initial(blocks, *_START), _START[1])

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sampled.times(self.z, self.y)

    @cached_property
    def sos_residual(self) -> np.ndarray:
        return self.sampled.b + self._products[0] - self.cone.squares

    @cached_property
    def moment_residual(self) -> np.ndarray:
        return -self.sampled.c - self._products[1]

    @cached_property
    def complementarity(self) -> float:
        return float(self.cone.spectrum @ self.cone.spectrum)

    @cached_property
    def trace(self) -> float:
        return float(self.cone.factor @ self.cone.factor)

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
        starts = self.sampled.starts
        points = np.diff(starts, append=len(self.y))
        return float(2 * np.sqrt(points * np.add.reduceat(self.sos_residual**2, starts)).sum())
