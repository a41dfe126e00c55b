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
    B = np.zeros((len(sampled.b), len(z)))
    for equation in sampled.equations:
        B[equation.rows, sampled.columns[equation.places]] = equation.B
    # The residuals of constraints that only steer the objective do not matter.
    names = [constraint.name for constraint in sampled.program.constraints]
    counted = [equation for equation in sampled.equations if names[equation.constraint] not in ("seed", "cap")]
    rows = np.concatenate([np.r_[equation.rows] for equation in counted])
    outer = B[rows] @ B[rows].T
    best, least, idle = (z, factors), np.inf, 0
    for _ in range(_STEPS):
        clock.check()
        residual, M = sampled.b + B @ z, outer.copy()
        values = [(block.P @ L) * block.g[:, None] for block, L in zip(sampled.blocks, factors)]
        for block, L, Q in zip(sampled.blocks, factors, values):
            residual[block.rows] -= (Q * (block.P @ L)).sum(axis=1)
        for equation in counted:
            span = slice(first := int(np.searchsorted(rows, equation.rows.start)), first + len(equation.B))
            for block, Q in zip(sampled.blocks[equation.blocks], values[equation.blocks]):
                M[span, span] += 4 * (block.P @ block.P.T) * (Q @ Q.T)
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
        steps = (block.P.T @ (Q * y[block.rows, None]) for block, Q in zip(sampled.blocks, values))
        factors = [L + 2 * step for L, step in zip(factors, steps)]
    return best
