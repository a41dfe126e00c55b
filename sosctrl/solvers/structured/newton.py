"""An iterate, its residuals, and the predictor-corrector step from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sosctrl.solvers.structured.cones import Cone
from sosctrl.solvers.structured.kkt import KKT
from sosctrl.solvers.structured.sampled import Sampled

_REFINEMENTS = 4
import os
X0=float(os.environ.get("X0",1)); S0=float(os.environ.get("S0",1)); FR=float(os.environ.get("FR",.9)); EX=float(os.environ.get("EX",2)); SAME=int(os.environ.get("SAME",0))

@dataclass(frozen=True)
class Iterate:
    sampled: Sampled
    z: np.ndarray
    y: np.ndarray
    cones: list[Cone]
    unmet: float = 1.0  # the share of the first iterate's moment-matrix residual that is left

    @classmethod
    def initial(cls, sampled: Sampled) -> "Iterate":
        cones = [Cone.initial(stack, family, X0, S0) for stack in sampled.stacks for family in stack.families]
        return cls(sampled, np.zeros(len(sampled.c)), np.zeros(len(sampled.b)), cones)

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

    A dX - B dz = sos residual,   B' dy = moment residual,   dS = A' (y + dy) - diag(l),   dX + dS = R.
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
    sigma = (predicted / point.complementarity) ** max(1, 3 * min(a, b) ** EX)
    target = min(sigma, 1) * point.complementarity / sampled.order

    R = [cone.centring(target, x, s) for cone, x, s in zip(cones, dX, dS)]
    start = Direction(np.zeros(len(point.z)), y - point.y, [r - s for r, s in zip(R, dS)], dS)
    direction = _refined(point, kkt, start)
    fraction = FR + (0.99-FR) * min(a, b)
    a, b = (
        min(1, fraction * min(_reach(cone.relative_spectrum(change)) for cone, change in zip(cones, changes)))
        for changes in (direction.dX, direction.dS)
    )
    if SAME: a=b=min(a,b)
    if os.environ.get("DBG"): print(f"   a={a:.2f} b={b:.2f} sigma={sigma:.2g} shifts={max(kkt.shifts)}")
    moved = [cone.moved(a * x, b * s) for cone, x, s in zip(cones, direction.dX, direction.dS)]
    return Iterate(sampled, point.z + a * direction.dz, point.y + b * direction.dy, moved, point.unmet * (1 - b))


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
        if os.environ.get("DBG"): print(f"      r={np.linalg.norm(r):.1e} s={np.linalg.norm(s):.1e} {error:.1e}")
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
