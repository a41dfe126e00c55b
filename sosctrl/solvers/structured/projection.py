"""Shrinking the residual of a finished solve, by Gauss-Newton steps on the Gram factors and the unknowns.

Near the optimum the interior-point method's own system is too ill-conditioned to do better than about 1e-7. A step
in the factors keeps every Gram matrix semidefinite whatever its length, and its system has the square root of that
condition. The least change that removes the residual r to first order has the multipliers y of

    (B B' + 4 sum over blocks of (g g') * (P P') * (Q Q')) y = r,    elementwise, with Q = P L.
"""

import numpy as np
from scipy import linalg

from sosctrl import clock
from sosctrl.solvers.structured.sampled import Sampled

MOST_ROWS = 6000  # the system is dense
_STEPS, _PATIENCE, _ENOUGH = 15, 2, 1e-10
_SHIFT = 1e-14


def projected(sampled: Sampled, z: np.ndarray, factors: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    families = [(stack, family) for stack in sampled.stacks for family in stack.families]
    B = np.zeros((len(sampled.b), len(z)))
    for equation in sampled.equations:
        B[equation.rows, equation.columns] = equation.B
    # The residuals of constraints that only steer the objective do not matter.
    names = [sampled.program.constraints[index].name for stack in sampled.stacks for index in stack.members]
    rows = np.concatenate(
        [np.r_[own.rows] for own, name in zip(sampled.equations, names) if name not in ("seed", "cap")]
    )
    weights = [family.roots**2 * family.signs for _, family in families]
    outer = B[rows] @ B[rows].T
    best, least, idle = (z, factors), np.inf, 0
    for _ in range(_STEPS):
        clock.check()
        residual, M = sampled.b + B @ z, outer.copy()
        values = [family.P @ L for (_, family), L in zip(families, factors)]
        for (stack, family), g, Q in zip(families, weights, values):
            residual[stack.rows] -= (g * (Q**2).sum(axis=-1)).sum(axis=1).ravel()
            size, shared = len(stack.points), family.P @ family.P.T
            for start, own in zip(range(stack.rows.start, stack.rows.stop, size), Q * g[..., None]):
                if (first := int(np.searchsorted(rows, start))) < len(rows) and rows[first] == start:
                    M[first : first + size, first : first + size] += 4 * shared * sum(part @ part.T for part in own)
        length = float(np.linalg.norm(residual[rows]))
        idle = 0 if length < 0.7 * least else idle + 1
        best, least = ((z, factors), length) if length < least else (best, least)
        if idle == _PATIENCE or length < _ENOUGH:
            break
        M[np.diag_indices_from(M)] *= 1 + _SHIFT * len(M) ** 0.5
        try:
            y = np.zeros(len(residual))
            y[rows] = linalg.cho_solve(linalg.cho_factor(M.T, overwrite_a=True), residual[rows])
        except (np.linalg.LinAlgError, ValueError):
            break
        z = z - y @ B
        steps = (
            family.P.T @ (Q * (g * stack.of(y)[:, None])[..., None])
            for (stack, family), g, Q in zip(families, weights, values)
        )
        factors = [L + 2 * step for L, step in zip(factors, steps)]
    return best
