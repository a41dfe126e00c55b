"""Block-diagonal matrices with a block for each Gram matrix, held as flat vectors: block by block, column by column.

A sum of two is then one NumPy call, whatever the number of blocks. The rest is here, on tapes: each does all the steps
of an operation on one block while that is in cache. ``l`` is the diagonal that X and S both are, once scaled.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sosctrl.native import dense
from sosctrl.native.storage import matrices, padded
from sosctrl.native.tape import Tape
from sosctrl.solvers.structured.sampled import Sampled
from sosctrl.sos.basis import counting


def scratch_for(side: int) -> int:
    """The doubles that a thread needs for a block."""
    return sum(padded(rows) * columns for rows, columns in _scratch_shapes(side))


def _scratch_shapes(side: int) -> list[tuple[int, int]]:
    return [(side, side)] * 3 + [dense.eigen_room(side)]


class _Views(NamedTuple):
    """One block's part of all that the tapes read and write."""

    operands: list[np.ndarray]  # of the matrices that a run is given
    out: np.ndarray
    spectrum: np.ndarray
    numbers: np.ndarray  # one for each row, given or found
    P: np.ndarray
    Q: np.ndarray
    g: np.ndarray
    at_points: np.ndarray
    scratch: list[np.ndarray]
    room: np.ndarray
    found: np.ndarray
    failures: np.ndarray


class Blocks:
    """The layout, and the operations.

    For each constraint, ``Q`` holds its blocks' scaled bases at the points side by side, since the last ``scale``.
    """

    def __init__(self, sampled: Sampled) -> None:
        self.sampled = sampled
        self.sides = sides = np.array([block.P.shape[1] for block in sampled.blocks], dtype=np.int64)
        heights = np.array([len(block.P) for block in sampled.blocks])
        self._starts, self._firsts, self._tops = (np.r_[0, np.cumsum(sizes)] for sizes in (sides**2, sides, heights))
        self._diagonal = np.repeat(self._starts[:-1], sides) + counting(sides) * np.repeat(sides + 1, sides)
        # For each point of each block: its row among the equations, and the block's weight there.
        self._points = np.repeat([block.rows.start for block in sampled.blocks], heights) + counting(heights)
        self._g = np.concatenate([block.g for block in sampled.blocks])
        self.Q = matrices((len(equation.B), sides[equation.blocks].sum()) for equation in sampled.equations)

        self._operands, self._out = [np.empty(self._starts[-1]) for _ in range(3)], np.empty(self._starts[-1])
        self._l, self._numbers, self._at_points = np.zeros(sides.sum()), np.zeros(sides.sum()), np.zeros(heights.sum())
        self._number = np.zeros(1)
        self._found, self._failures = np.zeros(len(sides)), np.zeros((len(sides), 2), dtype=np.int64)
        self._views: dict[int, list[_Views]] = {}
        self._scaling, self._sampling = self._recorded(self._scale, 0), self._recorded(self._sample, 1)
        self._localising, self._squaring = self._recorded(self._localise, 0), self._recorded(self._square, 1)
        self._reaching, self._moving = self._recorded(self._reach, 1), self._recorded(self._move, 3)
        self._correcting = self._recorded(self._correct, 2)
        self._decomposing, self._recomposing = self._recorded(self._decompose, 2), self._recorded(self._recompose, 1)

    def _recorded(self, record: Callable[[Tape, _Views], None], operands: int) -> Tape:
        """A task for each block. The tape is run on its result, and then on so many operands."""
        tape = Tape(self.sampled.team, self._out, *self._operands[:operands])

        def record_equation(index: int) -> None:
            for own in self._views_in(index):
                tape.task()
                record(tape, own)

        for members in self.sampled.same_blocks:
            tape.for_each(members, record_equation)
        return tape

    def _views_in(self, index: int) -> list[_Views]:
        if index not in self._views:
            blocks = self.sampled.equations[index].blocks
            self._views[index] = [self._views_of(index, k) for k in range(blocks.start, blocks.stop)]
        return self._views[index]

    def _views_of(self, index: int, k: int) -> _Views:
        rows, points, side = slice(*self._firsts[k : k + 2]), slice(*self._tops[k : k + 2]), int(self.sides[k])
        left = rows.start - self._firsts[self.sampled.equations[index].blocks.start]
        *scratch, room = self.sampled.team.scratch(*_scratch_shapes(side))
        return _Views(
            [self._block(operand, k) for operand in self._operands],
            self._block(self._out, k),
            self._l[rows],
            self._numbers[rows],
            self.sampled.blocks[k].P,
            self.Q[index][:, left : left + side],
            self._g[points],
            self._at_points[points],
            scratch,
            room,
            self._found[k : k + 1],
            self._failures[k],
        )

    def _block(self, A: np.ndarray, k: int) -> np.ndarray:
        return A[self._starts[k] : self._starts[k + 1]].reshape(self.sides[k], -1).T

    def _run(self, tape: Tape, *operands: np.ndarray) -> np.ndarray:
        tape.run(result := np.empty(len(self._out)), *operands)
        return result

    def _run_factoring(self, tape: Tape, *operands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._failures.fill(0)
        result = self._run(tape, *operands)
        if self._failures.any():
            raise np.linalg.LinAlgError("a block has no such factors")
        return self._numbers.copy(), result

    def split(self, A: np.ndarray) -> list[np.ndarray]:
        """Views of the blocks."""
        return [self._block(A, k) for k in range(len(self.sides))]

    def weighted_bases(self, index: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each block of an equation, its scaled basis and its weight at the points."""
        return ((own.Q, own.g) for own in self._views_in(index))

    def diagonal(self, A: np.ndarray) -> np.ndarray:
        return A[self._diagonal]

    def plus_diagonal(self, entries: np.ndarray, A: np.ndarray | None = None) -> np.ndarray:
        """A is changed. It is zero unless it is given."""
        A = np.zeros(len(self._out)) if A is None else A
        A[self._diagonal] += entries
        return A

    def scale(self, G: np.ndarray, by_column: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """G gets its columns multiplied, and becomes the scaling, with that spectrum as l. Returns the values of l."""
        self._numbers[:], self._l[:], self._at_points[:] = by_column, spectrum, 0
        self._scaling.run(G)
        return self._summed()

    def _scale(self, tape: Tape, own: _Views) -> None:
        dense.multiply(tape, own.out, own.out, by_column=own.numbers)
        dense.product(tape, own.Q, own.P, own.out)
        dense.multiply(tape, own.at_points, own.Q, own.Q, by_column=own.spectrum, add=True)

    def values(self, D: np.ndarray) -> np.ndarray:
        """At the points, the weighted squares with scaled Gram matrices D, summed for each constraint."""
        self._sampling.run(self._out, D)
        return self._summed()

    def _sample(self, tape: Tape, own: _Views) -> None:
        dense.quadratic_forms(tape, own.at_points, own.Q, own.operands[0])

    def _summed(self) -> np.ndarray:
        return np.bincount(self._points, self._g * self._at_points)

    def localiser(self, y: np.ndarray) -> np.ndarray:
        """The scaled localising matrices of the quadrature rules y: the adjoint of ``values``."""
        np.multiply(self._g, y.take(self._points), out=self._at_points)
        return self._run(self._localising)

    def _localise(self, tape: Tape, own: _Views) -> None:
        dense.inner_products(tape, own.out, own.Q, own.Q, own.at_points)

    def square(self, G: np.ndarray) -> np.ndarray:
        """G' G."""
        return self._run(self._squaring, G)

    def _square(self, tape: Tape, own: _Views) -> None:
        dense.inner_products(tape, own.out, own.operands[0], own.operands[0])

    def least_eigenvalue(self, D: np.ndarray, cap: float) -> float:
        """Relative to l, over all blocks; or the cap, which is negative, if that is less."""
        self._number[0] = cap
        self._reaching.run(self._out, D)
        if not np.isfinite(least := self._found.min()):
            raise np.linalg.LinAlgError("a step is not finite")
        return min(float(least), cap)

    def _reach(self, tape: Tape, own: _Views) -> None:
        dense.least_eigenvalue(tape, own.found, own.operands[0], own.spectrum, self._number, own.room)

    def second_order(self, dX: np.ndarray, dS: np.ndarray) -> np.ndarray:
        """The R with l R + R l = dX dS + dS dX."""
        return self._run(self._correcting, dX, dS)

    def _correct(self, tape: Tape, own: _Views) -> None:
        dense.product(tape, own.scratch[0], own.operands[0], own.operands[1])
        dense.lyapunov(tape, own.out, own.scratch[0], own.spectrum)

    def products_after(self, a: float, dX: np.ndarray, dS: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and the eigenvectors of the symmetric part of (l + a dX) (l + a dS)."""
        self._number[0] = a
        return self._run_factoring(self._decomposing, dX, dS)

    def _decompose(self, tape: Tape, own: _Views) -> None:
        for moved, change in zip(own.scratch, own.operands[:2]):
            dense.shifted(tape, moved, change, self._number, own.spectrum)
        dense.product(tape, own.out, own.scratch[0], own.scratch[1])
        dense.eigen(tape, own.out, own.numbers, own.room, own.failures[:1])

    def moving_products(self, V: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The R with l R + R l = 2 V diag(moves) V'."""
        self._numbers[:] = moves
        return self._run(self._recomposing, V)

    def _recompose(self, tape: Tape, own: _Views) -> None:
        V, (weighted, change, _) = own.operands[0], own.scratch
        dense.multiply(tape, weighted, V, by_column=own.numbers)
        dense.product(tape, change, weighted, V.T)
        dense.lyapunov(tape, own.out, change, own.spectrum)

    def rescaling(self, a: float, dX: np.ndarray, dS: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With L L' = l + a dX, and V the eigenvectors of L' (l + a dS) L: its eigenvalues, and G L V."""
        self._number[0] = a
        return self._run_factoring(self._moving, dX, dS, G)

    def _move(self, tape: Tape, own: _Views) -> None:
        (dX, dS, G), (L, V, between) = own.operands, own.scratch
        dense.shifted(tape, L, dX, self._number, own.spectrum, lower=True)
        dense.factor(tape, L, own.failures[:1])
        dense.shifted(tape, V, dS, self._number, own.spectrum)
        dense.product(tape, between, V, L)
        dense.inner_products(tape, V, L, between)
        dense.eigen(tape, V, own.numbers, own.room, own.failures[1:])
        dense.product(tape, between, L, V)
        dense.product(tape, own.out, G, between)
