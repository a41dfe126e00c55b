"""One step: Mehrotra's predictor and corrector, Gondzio's centring, and iterative refinement.

In scaled coordinates, with A the map from Gram matrices to values at the points, a direction solves

    A dX - B dz = SOS residual            dS = A' (y + dy) + unmet G'G - diag(l)
    B' dy = moment residual               dX + dS = R, which each stage chooses.
"""

from dataclasses import dataclass, replace

import numpy as np

from sosctrl.concurrency import cached_property
from sosctrl.solvers.structured.iterate import Iterate
from sosctrl.solvers.structured.kkt import KKT

_GRAM_SIZE = 0.03  # relative to the objective: what a Gram eigenvalue that nothing determines is kept below
_REFINEMENTS = 3


@dataclass(frozen=True)
class Direction:
    """A change to an iterate, in its scaled coordinates."""

    point: Iterate
    kkt: KKT
    dz: np.ndarray
    dy: np.ndarray
    dX: np.ndarray
    dS: np.ndarray

    @cached_property
    def reach(self) -> float:
        """The longest step that stays in the cones."""
        return self.point.cone.reach(self.dS, self.point.cone.reach(self.dX))

    @cached_property
    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the two linear equations, with the exact operators and not their factors."""
        point, (Bz, yB) = self.point, self.point.sampled.times(self.dz, self.dy)
        return point.cone.blocks.values(self.dX) - Bz - point.sos_residual, point.moment_residual - yB

    @property
    def error(self) -> float:
        r, s = self.residuals
        return float(np.linalg.norm(r) + np.abs(s * self.point.z).sum())

    def solved(self) -> "Direction":
        """With the same ``dX + dS``, and the residuals removed."""
        dy, dz = self.kkt.solve(*self.residuals)
        change = self.point.cone.blocks.localiser(dy)
        return replace(self, dz=self.dz + dz, dy=self.dy + dy, dX=self.dX - change, dS=self.dS + change)


def step(point: Iterate, kkt: KKT) -> Iterate:
    kkt.factor()
    predictor, reach, shrink = _predict(point, kkt)
    sigma = max(0.5 * min(shrink, 1) ** max(1, 3 * reach**2), _least_sigma(point, kkt))
    target = sigma * point.complementarity / point.sampled.order
    unmet = _unmet(point, target)

    dX, dS = point.cone.corrector(target, unmet, predictor.dX, predictor.dS)
    direction = replace(predictor, dX=dX, dS=dS).solved()
    for _ in range(2 if kkt.is_dear else 1):
        direction, earlier = _centred(direction, target), direction
        if direction is earlier:
            break
    if kkt.is_delicate:
        direction = _refined(direction)

    a = min(1, (0.9 + 0.09 * reach) * direction.reach)
    moved = point.cone.moved(a, direction.dX, direction.dS)
    unmet = point.unmet + a * (unmet - point.unmet)
    return Iterate(point.sampled, point.z + a * direction.dz, point.y + a * direction.dy, moved, unmet, point.trace)


def _predict(point: Iterate, kkt: KKT) -> tuple[Direction, float, float]:
    """The direction for R = -diag(l), how far it can go, and the share of the gap that would be left.

    It is solved for y + dy, which needs no pass over the blocks, and is exact enough to aim by.
    """
    y, dz = kkt.solve(-point.sos_residual, -point.sampled.c)
    cone, S = point.cone, point.cone.blocks.localiser(y)
    dX, dS = -S, cone.blocks.plus_diagonal(-cone.spectrum, S)
    a, b = cone.reach(dX, 1.0), cone.reach(dS, 1.0)
    left = cone.complementarity_after(a, dX, b, dS)
    return Direction(point, kkt, dz, y - point.y, dX, dS), min(a, b), max(left, 0) / point.complementarity


def _least_sigma(point: Iterate, kkt: KKT) -> float:
    """Once a Schur block is singular to rounding, a long step off the centre is the last good one.

    Rounding limits the gap for each eigenvalue, so a program of high order meets that limit soonest.
    """
    if not kkt.shifted:
        return 0.0
    return 0.15 if kkt.shifted == 1 and point.sampled.order < 1000 else 0.4


def _unmet(point: Iterate, target: float) -> float:
    """How far the moment matrices may still be from semidefinite after this step.

    Occupation measures live on a thin set, so the moment side has almost no interior, and a path that
    reached feasibility early would drive the Gram matrices to sizes that rounding cannot bear. Leaving
    ``unmet * I`` is a penalty ``unmet * trace(X)``; it is kept near the duality gap, and heavier
    while X is shrinking, which shows that the optimum does not need its size.
    """
    size = _GRAM_SIZE * min(max(abs(point.sos_value), 0.01), 3)
    share = 3 if point.trace < point.earlier_trace else 1
    return min(point.unmet, target / size, share * target * point.sampled.order / point.trace)


def _centred(direction: Direction, target: float) -> Direction:
    """Look a little beyond the longest step, and correct the products that are far from their mean there."""
    if direction.reach > 0.9:
        return direction
    point, a = direction.point, min(1, direction.reach + 0.3)
    mean = (1 - a) * point.complementarity / point.sampled.order + a * target
    dX = point.cone.recentred(direction.dX, direction.dS, a, mean)
    return max(direction, replace(direction, dX=dX).solved(), key=lambda option: option.reach)


def _refined(direction: Direction) -> Direction:
    for _ in range(_REFINEMENTS):
        if direction.error < 1e-3 * direction.point.complementarity:
            break
        better = direction.solved()
        if not better.error < direction.error / 2:
            return min(direction, better, key=lambda option: option.error)
        direction = better
    return direction
