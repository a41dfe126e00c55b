"""The linear system of a Newton step.

    M dy + B dz = r        M = sum over blocks of (g g') * (Q Q')^2, elementwise
    B' dy       = s

M is block diagonal, with a Cholesky factor L for each constraint. With T = inv(L) B,

    T'T dz = T' inv(L) r - s,        dy = inv(L') (inv(L) r - T dz).
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from sosctrl.solvers.structured.cones import Cone
from sosctrl.solvers.structured.sampled import Sampled
from sosctrl.sos.cholesky import SHIFTS, BlockMatrix

_TILE = (96, 384)  # every block's products for one tile fit in cache together


class KKT:
    def __init__(self, sampled: Sampled, parallel_map: Callable[..., Iterable[Any]]) -> None:
        self.sampled, self.map = sampled, parallel_map
        equations = sampled.equations
        self.L = [np.zeros((len(equation.B),) * 2, order="F") for equation in equations]
        self.T = [np.empty_like(equation.B) for equation in equations]
        self.shifts = [0] * len(equations)
        self.free = BlockMatrix(sampled.program.labels(sampled.unknowns), [e.columns for e in equations])

    def factor(self, cones: Sequence[Cone]) -> None:
        self.free.clear()
        owners = ((stack, k) for stack in self.sampled.stacks for k in range(len(stack.members)))
        for index, (stack, k) in enumerate(owners):
            own = [cone for cone in cones if cone.stack is stack]
            self._factor_schur(index, [cone.Q[k] for cone in own], np.concatenate([cone.signs[k] for cone in own]))
            T = self.T[index]
            if T.size:
                T[:] = self.sampled.equations[index].B
                blas.dtrsm(1, self.L[index], T, lower=1, overwrite_b=1)
                self.free.add(index, blas.dsyrk(1, T, trans=1, lower=1))
        self.free.factor()

    def _factor_schur(self, index: int, Q: list[np.ndarray], signs: np.ndarray) -> None:
        M = self.L[index]
        for attempt in range(self.shifts[index], len(SHIFTS)):
            self.shifts[index] = attempt  # conditioning only gets worse, so never try a smaller shift again
            starts = range(0, len(M), _TILE[0])
            list(self.map(lambda start: _schur_rows(M.T, start, Q, signs), starts))
            M[np.diag_indices(len(M))] *= 1 + SHIFTS[attempt]
            if not lapack.dpotrf(M, lower=1, overwrite_a=1, clean=0)[1]:
                return
        raise np.linalg.LinAlgError("a Schur block is singular")

    def solve(self, r: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = list(zip(self.sampled.equations, self.L, self.T))
        halfway = [blas.dtrsv(L, r[equation.rows], lower=1) for equation, L, _ in parts]
        right = -s
        for (equation, _, T), half in zip(parts, halfway):
            right[equation.columns] += half @ T
        dz = self.free.solve(right)
        dy = [blas.dtrsv(L, half - T @ dz[e.columns], lower=1, trans=1) for (e, L, T), half in zip(parts, halfway)]
        return np.concatenate(dy), dz


def _schur_rows(M: np.ndarray, start: int, Q: list[np.ndarray], signs: np.ndarray) -> None:
    """Fill a band of rows of the upper triangle, tile by tile."""
    rows = slice(start, start + _TILE[0])
    signed = np.flatnonzero(signs.min(axis=1) < 0)
    for first in range(start, len(M), _TILE[1]):
        columns = slice(first, first + _TILE[1])
        tile = M[rows, columns]
        products = np.empty((len(signs), *tile.shape))
        done = 0
        for family in Q:
            np.matmul(family[:, rows], family[:, columns].mT, out=products[done : done + len(family)])
            done += len(family)
        extra = [products[i] ** 2 * signs[i, rows, None] * signs[i, columns] for i in signed]
        products[signed] = 0
        np.einsum("bij,bij->ij", products, products, out=tile)
        for term in extra:
            tile += term
