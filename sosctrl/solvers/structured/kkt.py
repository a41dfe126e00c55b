"""The linear system of a Newton step.

    M dy + B dz = r        M = sum over blocks of (g g') * (Q Q')^2, elementwise
    B' dy       = s

M is block diagonal, with a Cholesky factor L for each constraint. With T = B' inv(L'),

    T T' dz = T inv(L) r - s,        dy = inv(L') (inv(L) r - T' dz).
"""

from functools import partial

import numpy as np

from sosctrl.native import dense
from sosctrl.native.storage import matrices
from sosctrl.native.tape import Tape
from sosctrl.solvers.structured.blocks import Blocks
from sosctrl.solvers.structured.free import BAND, SHIFTS, FreeSystem

_COLUMNS = 128  # of M at a time: those rows of Q stay in cache, while the others pass by
_DEAR = 220  # operations of a factorisation, for each number that a solve reads
_LONGEST_TASK = 2e9  # operations; the clock is read only between tasks
_TASKS_EACH = 5  # for each helper thread, at least: a constraint that would be a larger share of the work is divided


def _work(Q: np.ndarray, T: np.ndarray) -> float:
    return len(Q) ** 2 * (Q.shape[1] + len(Q) / 3 + len(T))


class KKT:
    """The factors of the system at the latest scaling of the blocks. Every iteration uses their storage again."""

    def __init__(self, blocks: Blocks) -> None:
        self.sampled = sampled = blocks.sampled
        shapes = [equation.B.shape for equation in sampled.equations]
        both = matrices(shape for rows, columns in shapes for shape in ((rows, rows), (columns, rows)))
        self.L, self.T = both[::2], both[1::2]
        #: For each constraint, its place in SHIFTS. Conditioning only gets worse, so a smaller is never tried again.
        self._shifts = np.zeros(len(self.L), dtype=int)
        self._growth, self._pivots, self._rows = (np.zeros(len(sampled.b)) for _ in range(3))
        self._columns = np.zeros(len(sampled.columns))
        self._failures = np.zeros((len(self.L), max(len(dense.panels_of(len(L))) for L in self.L)), dtype=np.int64)
        self._factoring, self._forward, self._backward = (Tape(sampled.team) for _ in range(3))
        work = sum(map(_work, blocks.Q, self.T))
        most = min(work / (_TASKS_EACH * (sampled.team.size - 1) or 1), _LONGEST_TASK)
        #: Whether the factors take so much longer than a solve with them, that a second centring pays.
        self.is_dear = work > _DEAR * sum(array.size for array in (*both, *blocks.Q))
        for members in sampled.same_shapes:
            self._factoring.for_each(members, partial(self._record_factor, blocks, most))
            self._forward.for_each(members, self._record_forward)
            self._backward.for_each(members, self._record_backward)
        self.free = FreeSystem(sampled.free, self.T, sampled.team)

    def _record_factor(self, blocks: Blocks, most: float, index: int) -> None:
        """Up to this much work, it is one task and stays in cache from M to T. The arithmetic is the same if not."""
        tape, equation, M, T = self._factoring, self.sampled.equations[index], self.L[index], self.T[index]
        diagonal, is_shared = np.einsum("ii->i", M)[None], _work(blocks.Q[index], T) > most

        def begin(stage: int) -> None:
            if is_shared:
                tape.task(stage, index)

        tape.task(0, index)
        for columns in dense.bands(len(M), _COLUMNS):
            begin(0)
            rows, growth = slice(columns.start, None), self._growth[equation.rows][columns]
            dense.clear(tape, M[rows, columns])
            for Q, g in blocks.weighted_bases(index):
                dense.add_squared_products(tape, M[rows, columns], Q[rows], g[rows])
            dense.multiply(tape, diagonal[:, columns], diagonal[:, columns], by_column=growth, add=True)
        last = 1 + dense.factor_by_panels(tape, M, self._failures[index], lambda stage: begin(1 + stage))
        dense.copy(tape, self._pivots[None, equation.rows], diagonal)
        for band in dense.bands(len(T), BAND):
            begin(last)
            dense.copy(tape, T[band], equation.B.T[band])
            dense.divide(tape, T[band], M)

    def _record_forward(self, index: int) -> None:
        tape, equation = self._forward, self.sampled.equations[index]
        tape.task()
        dense.substitute(tape, self._rows[equation.rows], self.L[index])
        dense.product(tape, self._columns[equation.places], self.T[index], self._rows[equation.rows])

    def _record_backward(self, index: int) -> None:
        tape, equation = self._backward, self.sampled.equations[index]
        tape.task()
        dense.product(tape, self._rows[equation.rows], self.T[index].T, self._columns[equation.places], add=-1)
        dense.substitute(tape, self._rows[equation.rows], self.L[index], transposed=True)

    def factor(self) -> None:
        self._factoring.run()
        while (failed := self._failures.any(axis=1)).any():
            self._shifts += failed
            if self._shifts.max() >= len(SHIFTS):
                raise np.linalg.LinAlgError("a Schur block is singular")
            self._growth[:] = np.repeat(np.take(SHIFTS, self._shifts), list(map(len, self.L)))
            self._factoring.run(owners=np.asarray(failed))
        self.free.factor()

    @property
    def shifted(self) -> int:
        """How many Schur blocks are singular to rounding."""
        return int(np.count_nonzero(self._shifts))

    @property
    def is_delicate(self) -> bool:
        """Whether a single solve may be too inexact to take as it is."""
        pivots, starts = self._pivots, self.sampled.starts
        return bool(np.any(np.minimum.reduceat(pivots, starts) < 3e-6 * np.maximum.reduceat(pivots, starts)))

    def solve(self, r: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._rows[:] = r
        self._forward.run()
        dz = self.free.solve(np.bincount(self.sampled.columns, self._columns, len(s)) - s)
        self._columns[:] = dz[self.sampled.columns]
        self._backward.run()
        return self._rows.copy(), dz
