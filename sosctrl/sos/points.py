"""Point sets on which a polynomial space is determined by its values."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from sosctrl import clock
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial

_PANEL = 1024


@dataclass(frozen=True)
class Rule:
    """An equality, used to rewrite ``z[variable] ** power`` in lower terms. Equal data make equal rules."""

    variable: int
    power: int
    data: bytes
    label: int = field(compare=False)
    polynomial: Polynomial = field(compare=False)


@lru_cache(maxsize=512)
def unisolvent(
    size: int, variables: tuple[int, ...], degree: int, rules: tuple[Rule, ...], low: basis.Low = ((), 0)
) -> np.ndarray | None:
    """As many points as the space has dimensions, all on the zero set of the rules; None if it is too thin.

    LU with row pivoting picks them from Chebyshev-distributed candidates, which keeps interpolation well
    conditioned. Single precision is enough to choose, at half the time and memory.
    """
    exponents = basis.up_to(size, variables, degree, {rule.variable: rule.power for rule in rules}, low)
    count = len(exponents)
    wanted = 2 * count + 20
    candidates = np.zeros((wanted * (4 if rules else 1), size))
    angles = np.random.default_rng(count).uniform(0, np.pi, (len(candidates), len(variables)))
    candidates[:, variables] = np.cos(angles)
    candidates = _on_zero_set(candidates, rules)[:wanted] if rules else candidates
    if len(candidates) < count:
        return None
    single = candidates.astype(np.float32)
    values = np.empty((count, len(single)), dtype=np.float32)
    for start in range(0, count, 128):
        clock.check()
        values[start : start + 128] = basis.evaluate(exponents[start : start + 128], single)
    chosen = _pivots(values.T)
    return None if chosen is None else candidates[chosen]


def _pivots(matrix: np.ndarray) -> np.ndarray | None:
    """The pivot rows of a tall matrix, which is destroyed. It is factored by panels, so that the clock can stop it."""
    order, width = np.arange(len(matrix)), matrix.shape[1]
    for first in range(0, width, _PANEL):
        last = min(first + _PANEL, width)
        factors, swaps, _ = lapack.sgetrf(matrix[first:, first:last])
        if np.abs(factors.diagonal()).min() < 1e-4:
            return None
        rows = np.arange(len(factors))
        for row, other in enumerate(swaps.tolist()):
            rows[row], rows[other] = rows[other], rows[row]
        order[first:], done = order[first:][rows], last - first
        for start in range(last, width, _PANEL):
            clock.check()
            rest = matrix[first:, start : start + _PANEL][rows]
            upper = blas.strsm(1.0, factors[:done], rest[:done], lower=1, diag=1)
            matrix[last:, start : start + _PANEL] = rest[done:] - factors[done:] @ upper
    return order[:width]


def _on_zero_set(points: np.ndarray, rules: tuple[Rule, ...]) -> np.ndarray:
    """Project by Gauss-Newton steps, and keep the points that arrive in or near the unit box."""
    variables = sorted(set().union(*(rule.polynomial.variables for rule in rules)))
    gradients = [[rule.polynomial.derivative(i) for i in variables] for rule in rules]
    for _ in range(20):
        values = np.array([rule.polynomial(points) for rule in rules]).T[..., None]
        J = np.array([[partial(points) for partial in row] for row in gradients]).transpose(2, 0, 1)
        step = J.mT @ np.linalg.solve(J @ J.mT + 1e-12 * np.eye(len(rules)), values)
        points[:, variables] = np.clip(points[:, variables] - step[..., 0], -2, 2)
    arrived = (np.abs(values).max(axis=(1, 2)) < 1e-14) & (np.abs(step).max(axis=(1, 2)) < 1e-12)
    return points[arrived & (np.abs(points).max(axis=1) < 1.02)]
