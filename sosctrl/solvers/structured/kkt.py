"""The linear system of a Newton step.

    M dy + B dz = r        M = sum over blocks of (g g') * (Q Q')^2, elementwise
    B' dy       = s

M is block diagonal, with a Cholesky factor L for each constraint. With T = B' inv(L'),

    T T' dz = T inv(L) r - s,        dy = inv(L') (inv(L) r - T' dz).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas

from sosctrl.solvers.structured.cones import Cone
from sosctrl.solvers.structured.sampled import Equation, Sampled
from sosctrl.sos import dense
from sosctrl.sos.cholesky import SHIFTS
from sosctrl.threads import ALONE, Team

_TILE = (96, 384)  # every block's products for one tile fit in cache together
_LONG = 400  # points, from which a constraint's own work is shared between threads


@dataclass
class _Schur:
    """One constraint's factors."""

    equation: Equation
    L: np.ndarray
    T: np.ndarray
    shift: int = 0  # conditioning only gets worse, so a smaller shift is never tried again
    Q: list[np.ndarray] = field(default_factory=list)
    signs: list[np.ndarray] = field(default_factory=list)

    @property
    def starts(self) -> range:
        return range(0, len(self.L), _TILE[0])

    def fill(self, start: int) -> None:
        """A band of M, tile by tile."""
        M, rows, signs = self.L.T, slice(start, start + _TILE[0]), np.concatenate(self.signs)
        signed = (signs.min(axis=1) < 0).nonzero()[0]
        for first in range(start, len(M), _TILE[1]):
            columns = slice(first, first + _TILE[1])
            tile = M[rows, columns]
            products, done = np.empty((len(signs), *tile.shape)), 0
            for Q in self.Q:
                np.matmul(Q[:, rows], Q[:, columns].mT, out=products[done : done + len(Q)])
                done += len(Q)
            extra = [products[i] ** 2 * signs[i, rows, None] * signs[i, columns] for i in signed]
            products[signed] = 0
            np.einsum("bij,bij->ij", products, products, out=tile)
            for term in extra:
                tile += term
        np.einsum("ii->i", M[rows, rows])[:] *= 1 + SHIFTS[self.shift]

    def factor(self, team: Team = ALONE) -> None:
        """Long constraints come with M filled, and leave T to be divided."""
        short = len(self.L) < _LONG
        team.map(self.fill, self.starts if short else ())
        while not dense.cholesky(self.L, team):
            if self.shift == len(SHIFTS) - 1:
                raise np.linalg.LinAlgError("a Schur block is singular")
            self.shift += 1
            team.map(self.fill, self.starts)
        self.T[:] = self.equation.B.T
        if short:
            dense.divide(self.T, self.L)


class KKT:
    """The factors of the system, whose storage every iteration uses again."""

    def __init__(self, sampled: Sampled, team: Team) -> None:
        self.sampled, self.team = sampled, team
        self.parts = [
            _Schur(e, np.zeros((len(e.B),) * 2, order="F"), np.empty(e.B.T.shape, order="F")) for e in sampled.equations
        ]
        self.free = sampled.free
        self._by_constraint = dict(zip((index for stack in sampled.stacks for index in stack.members), self.parts))

    def factor(self, cones: Sequence[Cone]) -> None:
        for part in self.parts:
            part.Q, part.signs = [], []
        for cone in cones:
            for part, Q, signs in zip(self.parts[cone.stack.first :], cone.Q, cone.signs):
                part.Q.append(Q)
                part.signs.append(signs)
        team, long = self.team, [part for part in self.parts if len(part.L) >= _LONG]
        team.map(lambda job: job[0].fill(job[1]), [(part, start) for part in long for start in part.starts])
        for part in self.parts:
            if dense.is_shared(part.L):
                part.factor(team)
        team.map(_Schur.factor, [part for part in self.parts if not dense.is_shared(part.L)])
        jobs = [(band, part.L) for part in long for band in dense.bands([part.T], min(384, len(part.T) // 2 + 1))]
        team.map(lambda job: dense.divide(*job), jobs)
        self.free.fill(self._add_term, team)
        self.free.factor(team)

    def _add_term(self, index: int, block: np.ndarray, rows: slice, columns: slice) -> None:
        T = self._by_constraint[index].T
        dense.add_product(block, 1.0, left := T[rows], left if rows == columns else T[columns])

    @property
    def shifted(self) -> int:
        """How many Schur blocks are singular to rounding."""
        return sum(part.shift > 0 for part in self.parts)

    @property
    def is_delicate(self) -> bool:
        """Whether a single solve may be too inexact to take as it is."""
        return any(part.L.diagonal().min() < 3e-6 * part.L.diagonal().max() for part in self.parts)

    def solve(self, r: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        halfway = [blas.dtrsv(part.L, r[part.equation.rows], lower=1) for part in self.parts]
        right = -s
        for part, half in zip(self.parts, halfway):
            right[part.equation.columns] += part.T @ half
        dz = self.free.solve(right)
        rests = (half - dz[part.equation.columns] @ part.T for part, half in zip(self.parts, halfway))
        return np.concatenate([blas.dtrsv(part.L, rest, lower=1, trans=1) for part, rest in zip(self.parts, rests)]), dz
