"""A point of the interior-point method, and its residuals."""

from dataclasses import dataclass

import numpy as np

from sosctrl.concurrency import cached_property
from sosctrl.solvers.structured.blocks import Blocks
from sosctrl.solvers.structured.cones import Cone
from sosctrl.solvers.structured.sampled import Sampled
from sosctrl.sos.result import WarmStart

_START = (0.03, 3.0)  # X and S begin as these multiples of the identity
_EARLY = 2.5e-3  # of the first gap: from a later iterate, a similar program takes more steps and not fewer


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

    @classmethod
    def warm(cls, blocks: Blocks, start: WarmStart) -> "Iterate | None":
        """None if that is of a program of another shape."""
        sampled = blocks.sampled
        if not (np.array_equal(start.sides, blocks.sides) and start.y.shape == sampled.b.shape):
            return None
        cone = Cone(blocks, start.scaling.copy(), np.ones(sampled.order), start.spectrum)
        z = start.z if start.z.shape == sampled.c.shape else np.zeros(len(sampled.c))
        return cls(sampled, z, start.y, cone, start.unmet)

    @property
    def is_early(self) -> bool:
        return self.complementarity > _EARLY * self.sampled.order * _START[0] * _START[1]

    def as_start(self) -> WarmStart:
        return WarmStart(self.cone.blocks.sides, self.z, self.y, self.cone.G, self.cone.spectrum, self.unmet)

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

    @property
    def trace(self) -> float:
        return self.cone.trace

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
