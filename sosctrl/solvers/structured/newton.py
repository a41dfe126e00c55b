"""An iterate, its residuals, and the predictor-corrector step from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sosctrl.solvers.structured.cones import Cone
from sosctrl.solvers.structured.kkt import KKT
from sosctrl.solvers.structured.sampled import Sampled

_REFINEMENTS = 4
_START = (0.03, 3.0)  # X and S begin as these multiples of the identity
_GRAM_SIZE = 0.03  # what a Gram eigenvalue that nothing else determines is kept below


@dataclass(frozen=True)
class Iterate:
    sampled: Sampled
    z: np.ndarray
    y: np.ndarray
    cones: list[Cone]
    unmet: float  # S is the localising matrix of y plus this multiple of the identity

    @classmethod
    def initial(cls, sampled: Sampled) -> "Iterate":
        cones = [Cone.initial(stack, family, *_START) for stack in sampled.stacks for family in stack.families]
        return cls(sampled, np.zeros(len(sampled.c)), np.zeros(len(sampled.b)), cones, _START[1])

    def gather(self, parts: list[np.ndarray]) -> np.ndarray:
        """Add up each cone's values at the points into one vector."""
        total = np.zeros(len(self.y))
        for cone, values in zip(self.cones, parts):
            total[cone.stack.rows] += values.ravel()
        return total

    @cached_property
    def squares(self) -> np.ndarray:
        return self.gather([cone.current_values() for cone in self.cones])

    @cached_property
    def sos_residual(self) -> np.ndarray:
        return self.sampled.b + self.sampled.B_times(self.z) - self.squares

    @cached_property
    def moment_residual(self) -> np.ndarray:
        return -self.sampled.c - self.sampled.times_B(self.y)

    @cached_property
    def complementarity(self) -> float:
        return float(sum((cone.spectrum**2).sum() for cone in self.cones))

    @property
    def sos_value(self) -> float:
        return float(self.sampled.c @ self.z + self.sampled.program.objective[0])

    @property
    def moment_value(self) -> float:
        return float(self.sampled.b @ self.y + self.sampled.program.objective[0])

    @cached_property
    def loss(self) -> float:
        """About what the residuals would take from a certified value."""
        return float(sum(np.linalg.norm(stack.of(self.sos_residual), axis=1).sum() for stack in self.sampled.stacks))


@dataclass(frozen=True)
class Direction:
    dz: np.ndarray
    dy: np.ndarray
    dX: list[np.ndarray]
    dS: list[np.ndarray]


def step(point: Iterate, kkt: KKT) -> Iterate:
    """Mehrotra's predictor-corrector. In scaled coordinates, with A the map from Gram matrices to values:

    A dX - B dz = sos residual,   B' dy = moment residual,   dX + dS = R,
    dS = A' (y + dy) + unmet G'G - diag(l).
    """
    cones, sampled = point.cones, point.sampled
    kkt.factor(cones)
    here = [cone.diagonal(cone.spectrum) for cone in cones]

    # The predictor has R = -diag(l), and is solved for y + dy: only its length and direction matter.
    y, _ = kkt.solve(-point.sos_residual, -sampled.c)
    dS = [cone.localiser(y) - now for cone, now in zip(cones, here)]
    dX = [-now - change for now, change in zip(here, dS)]
    spectra = np.concatenate([cone.relative_spectrum(change).ravel() for cone, change in zip(cones, dS)])
    a, b = min(1, _reach(-1 - spectra)), min(1, _reach(spectra))
    predicted = sum(np.vdot(now + a * x, now + b * s) for now, x, s in zip(here, dX, dS))
    sigma = (predicted / point.complementarity) ** max(1, 3 * min(a, b) ** 2)
    target = min(sigma, 1) * point.complementarity / sampled.order

    R = [cone.centring(target, x, s) for cone, x, s in zip(cones, dX, dS)]
    unmet = _unmet(point, target)
    dS = [s + unmet * (cone.G.mT @ cone.G) for cone, s in zip(cones, dS)]
    start = Direction(np.zeros(len(point.z)), y - point.y, [r - s for r, s in zip(R, dS)], dS)
    direction = _refined(point, kkt, start)
    fraction = 0.9 + 0.09 * min(a, b)
    changes = list(zip(cones, direction.dX, direction.dS))
    a = min(1, fraction * min(_reach(cone.relative_spectrum(change)) for cone, *both in changes for change in both))
    moved = [cone.moved(a * x, a * s) for cone, x, s in changes]
    unmet = point.unmet + a * (unmet - point.unmet)
    return Iterate(sampled, point.z + a * direction.dz, point.y + a * direction.dy, moved, unmet)


def _unmet(point: Iterate, target: float) -> float:
    """How far the moment matrices may still be from semidefinite after this step.

    Occupation measures live on a thin set, so the moment side has almost no interior, and a path that
    reached feasibility early would drive the Gram matrices to sizes that rounding cannot bear. Leaving
    ``unmet * I`` is a penalty ``unmet * trace(X)``; it is kept no larger than the duality gap.
    """
    trace = sum(float((cone.factor() ** 2).sum()) for cone in point.cones)
    return min(point.unmet, target / _GRAM_SIZE, target * point.sampled.order / trace)


def _reach(spectrum: np.ndarray) -> float:
    """The longest step that stays in the cone."""
    return 1 / max(-float(spectrum.min()), 1e-9)


def _refined(point: Iterate, kkt: KKT, direction: Direction) -> Direction:
    """Correct a direction until it meets the two linear equations, with the exact operator in the residual."""
    sampled, best, least = point.sampled, direction, np.inf
    enough = 1e-3 * point.complementarity
    for attempt in range(_REFINEMENTS + 1):
        values = point.gather([cone.values(x) for cone, x in zip(point.cones, direction.dX)])
        r = values - sampled.B_times(direction.dz) - point.sos_residual
        s = point.moment_residual - sampled.times_B(direction.dy)
        error = np.linalg.norm(r) + np.abs(s * point.z).sum()
        if attempt:
            stalled = error > least / 2
            best, least = (direction, error) if error < least or attempt == 1 else (best, least)
            if stalled or error < enough or attempt == _REFINEMENTS:
                break
        dy, dz = kkt.solve(r, s)
        changes = [cone.localiser(dy) for cone in point.cones]
        direction = Direction(
            direction.dz + dz,
            direction.dy + dy,
            [x - change for x, change in zip(direction.dX, changes)],
            [s + change for s, change in zip(direction.dS, changes)],
        )
    return best
