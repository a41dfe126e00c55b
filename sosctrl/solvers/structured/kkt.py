"""The linear system of a Newton step.

    M dy + B dz = r        M = sum over blocks of (g g') * (Q Q')^2, elementwise
    B' dy       = s

M is block diagonal, with a Cholesky factor L for each constraint. With T = B' inv(L'),

    T T' dz = T inv(L) r - s,        dy = inv(L') (inv(L) r - T' dz).
"""

import numpy as np

from sosctrl.native import dense
from sosctrl.native.storage import matrices
from sosctrl.native.tape import Tape
from sosctrl.solvers.structured.blocks import Blocks
from sosctrl.solvers.structured.free import BAND, SHIFTS, FreeSystem

TILE = (256, 64)  # of M: it stays in cache while each block's products are added to it


class KKT:
    """The factors of the system at the latest scaling of the blocks. Every iteration uses their storage again."""

    def __init__(self, blocks: Blocks) -> None:
        self.sampled = sampled = blocks.sampled
        shapes = [equation.B.shape for equation in sampled.equations]
        both = matrices(shape for rows, columns in shapes for shape in ((rows, rows), (columns, rows)))
        self.L, self.T = both[::2], both[1::2]
        #: For each constraint, its place in SHIFTS. Conditioning only gets worse, so a smaller is never tried again.
        self._shifts = np.zeros(len(self.L), dtype=int)
        self._growth, self._rows, self._columns = (
            np.zeros(len(array)) for array in (sampled.b, sampled.b, sampled.columns)
        )
        self._factoring, self._forward, self._backward = (Tape(sampled.team) for _ in range(3))
        self._failures = [self._record_factor(index, blocks) for index in range(len(self.L))]
        for equation, L, T in zip(sampled.equations, self.L, self.T):
            half, unknowns = self._rows[equation.rows], self._columns[equation.places]
            self._forward.task()
            dense.substitute(self._forward, half, L)
            dense.product(self._forward, unknowns, T, half)
            self._backward.task()
            dense.product(self._backward, half, T.T, unknowns, add=-1.0)
            dense.substitute(self._backward, half, L, transposed=True)
        self.free = FreeSystem(sampled.free, self.T, sampled.team)

    def _record_factor(self, index: int, blocks: Blocks) -> np.ndarray:
        tape, equation, M, T = self._factoring, self.sampled.equations[index], self.L[index], self.T[index]
        bases = list(zip(blocks.Q[equation.blocks], blocks.weights[equation.blocks]))
        for columns in dense.bands(len(M), TILE[1]):
            tape.task(0, index)
            for band in dense.bands(len(M) - columns.start, TILE[0]):
                rows = slice(columns.start + band.start, columns.start + band.stop)
                products = tape.team.scratch(*(tile := M[rows, columns]).shape)
                for k, (Q, g) in enumerate(bases):
                    dense.product(tape, products, Q[rows], Q[columns].T)
                    dense.multiply(tape, tile, products, products, g[rows], by_column=g[columns], add=k > 0)
            diagonal = np.einsum("ii->i", M[columns, columns])[None]
            dense.multiply(tape, diagonal, diagonal, by_column=self._growth[equation.rows][columns], add=True)
        stage, failures = dense.factor_in_tasks(tape, M, 1, index)
        for band in dense.bands(len(T), BAND):
            tape.task(stage, index)
            dense.copy(tape, T[band], equation.B.T[band])
            dense.divide(tape, T[band], M)
        return failures

    def factor(self) -> None:
        self._factoring.run()
        while (failed := np.array([failed.any() for failed in self._failures])).any():
            self._shifts += failed
            if self._shifts.max() >= len(SHIFTS):
                raise np.linalg.LinAlgError("a Schur block is singular")
            self._growth[:] = np.repeat(np.take(SHIFTS, self._shifts), list(map(len, self.L)))
            self._factoring.run(failed)
        self.free.factor()

    @property
    def shifted(self) -> int:
        """How many Schur blocks are singular to rounding."""
        return int(np.count_nonzero(self._shifts))

    @property
    def is_delicate(self) -> bool:
        """Whether a single solve may be too inexact to take as it is."""
        pivots, starts = np.concatenate([L.diagonal() for L in self.L]), self.sampled.starts
        return bool(np.any(np.minimum.reduceat(pivots, starts) < 3e-6 * np.maximum.reduceat(pivots, starts)))

    def solve(self, r: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._rows[:] = r
        self._forward.run()
        dz = self.free.solve(np.bincount(self.sampled.columns, self._columns, len(s)) - s)
        self._columns[:] = dz[self.sampled.columns]
        self._backward.run()
        return self._rows.copy(), dz
