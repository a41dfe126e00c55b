"""Block-diagonal matrices with a block for each Gram matrix, held as flat vectors: block by block, column by column.

Elementwise work on them is then one NumPy call, whatever the number of blocks. The rest is here, on tapes.
"""

from collections.abc import Callable

import numpy as np

from sosctrl.native import dense
from sosctrl.native.storage import matrices
from sosctrl.native.tape import Tape
from sosctrl.solvers.structured.sampled import Sampled
from sosctrl.sos.basis import counting

_SUSPECTS = 4  # blocks whose eigenvalues are found first, in the search for the least of all


class Blocks:
    """The layout, and the operations. ``Q`` holds each block's scaled basis at the points, since the last ``scale``."""

    def __init__(self, sampled: Sampled) -> None:
        self.sampled, team = sampled, sampled.team
        heights, self._sides = np.array([block.P.shape for block in sampled.blocks]).T
        sides = self._sides
        self._starts, self._firsts = np.cumsum(sides**2) - sides**2, np.cumsum(sides) - sides
        start, first, side = (np.repeat(array, sides**2) for array in (self._starts, self._firsts, sides))
        column, row = np.divmod(counting(sides**2), side)
        #: For each entry: its row and its column in the whole matrix, and the place of its mirror image.
        self.row, self.column, self._mirror = first + row, first + column, start + row * side + column
        self._diagonal, self._lower = np.flatnonzero(row == column), row >= column
        # For each point of each block: its row among the equations, and the block's weight there.
        self._points = np.concatenate([np.arange(block.rows.start, block.rows.stop) for block in sampled.blocks])
        self._g = np.concatenate([block.g for block in sampled.blocks])
        self.weights = [block.g for block in sampled.blocks]
        self.Q = matrices(block.P.shape for block in sampled.blocks)

        # What the tapes read and write.
        self._A, self._B, self._C = (np.zeros(len(row)) for _ in range(3))
        self._spectrum, self._at_points = np.zeros(sides.sum()), np.zeros(heights.sum())
        self._failures = failures = np.zeros(len(sides), dtype=np.int64)
        A, B, C = map(self.split, (self._A, self._B, self._C))
        spectrum, at = np.split(self._spectrum, self._firsts[1:]), np.split(self._at_points, np.cumsum(heights)[:-1])
        Q, room = self.Q, [team.scratch(*values.shape) for values in self.Q]

        def recorded(*calls: Callable[[Tape, int], None]) -> Tape:
            tape = Tape(team)
            for k in range(len(sides)):
                tape.task(owner=k)
                for call in calls:
                    call(tape, k)
            return tape

        self._product = recorded(lambda tape, k: dense.product(tape, C[k], A[k], B[k]))
        self._cholesky = recorded(lambda tape, k: dense.factor(tape, A[k], failures, k))
        self._values_only = recorded(lambda tape, k: dense.eigen(tape, A[k], spectrum[k], False, failures, k))
        self._with_vectors = recorded(lambda tape, k: dense.eigen(tape, A[k], spectrum[k], True, failures, k))
        self._scaling = recorded(
            lambda tape, k: dense.product(tape, Q[k], sampled.blocks[k].P, A[k]),
            lambda tape, k: dense.multiply(tape, at[k], Q[k], Q[k], by_column=spectrum[k], add=True),
        )
        self._sampling = recorded(
            lambda tape, k: dense.product(tape, room[k], Q[k], A[k]),
            lambda tape, k: dense.multiply(tape, at[k], room[k], Q[k], add=True),
        )
        self._localising = recorded(
            lambda tape, k: dense.multiply(tape, room[k], Q[k], at[k]),
            lambda tape, k: dense.product(tape, C[k], Q[k].T, room[k]),
        )

    def split(self, A: np.ndarray) -> list[np.ndarray]:
        """Views of the blocks."""
        return [
            entries.reshape(side, side).T for entries, side in zip(np.split(A, self._starts[1:]), self._sides.tolist())
        ]

    def diagonal(self, entries: np.ndarray) -> np.ndarray:
        matrix = np.zeros(len(self.row))
        matrix[self._diagonal] = entries
        return matrix

    def transposed(self, A: np.ndarray) -> np.ndarray:
        return A.take(self._mirror)

    def symmetric(self, A: np.ndarray) -> np.ndarray:
        """Exactly so: a step reads one triangle only, and the scaling would magnify any difference from the other."""
        return (A + A.take(self._mirror)) * 0.5

    def product(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        self._A[:], self._B[:] = A, B
        self._product.run()
        return self._C.copy()

    def cholesky(self, A: np.ndarray) -> np.ndarray:
        self._run(self._cholesky, A)
        return self._A * self._lower

    def eigen(self, A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._run(self._with_vectors, A)
        return self._spectrum.copy(), self._A.copy()

    def _run(self, tape: Tape, A: np.ndarray, chosen: np.ndarray | None = None) -> None:
        self._A[:], self._failures[:] = A, 0
        if np.isfinite(A.sum()):
            tape.run(chosen)
            if not self._failures.any():
                return
        raise np.linalg.LinAlgError("a block has no such factors")

    def least_eigenvalue(self, A: np.ndarray, cap: float) -> float:
        """Over all blocks, or the cap, which is negative, if that is less.

        A Cholesky factorisation clears a block at a tenth of the cost of its eigenvalues, and its norm at none.
        """
        norms, least = np.sqrt(np.add.reduceat(A * A, self._starts)), cap
        if not np.isfinite(norms).all():
            raise np.linalg.LinAlgError("a step is not finite")
        unclear = norms > -cap
        for last in (False, True):
            if unclear.any():
                self._A[:], self._failures[:] = A, 0
                self._A[self._diagonal] -= least
                self._cholesky.run(unclear)
                unclear = self._failures != 0
            if not unclear.any():
                break
            chosen = unclear.copy()
            if not last:
                suspicion = norms - 3 * np.minimum.reduceat(A[self._diagonal], self._firsts)
                chosen[np.argsort(np.where(unclear, suspicion, -np.inf))[:-_SUSPECTS]] = False
            self._run(self._values_only, A, chosen)
            least = min(least, float(self._spectrum[self._firsts[chosen]].min()))
            unclear &= ~chosen & (norms > -least)
        return least

    def scale(self, G: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Make G the scaling. Returns the ``values`` of the diagonal matrix."""
        self._A[:], self._spectrum[:] = G, spectrum
        return self._summed(self._scaling)

    def values(self, D: np.ndarray) -> np.ndarray:
        """At the points, the weighted squares with scaled Gram matrices D, summed for each constraint."""
        self._A[:] = D
        return self._summed(self._sampling)

    def _summed(self, tape: Tape) -> np.ndarray:
        self._at_points.fill(0)
        tape.run()
        return np.bincount(self._points, self._g * self._at_points)

    def localiser(self, y: np.ndarray) -> np.ndarray:
        """The scaled localising matrices of the quadrature rules y: the adjoint of ``values``."""
        np.multiply(self._g, y.take(self._points), out=self._at_points)
        self._localising.run()
        return self.symmetric(self._C)
