"""Cholesky factors of symmetric matrices made of dense blocks, most of which are zero."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.linalg import blas, lapack

# Relative diagonal shifts to try in turn. The factor only preconditions: refinement removes their effect.
SHIFTS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)


class BlockMatrix:
    """A sum of dense symmetric terms, each on a few groups of unknowns.

    Groups are eliminated in minimum-degree order, so a chain costs time linear in its length.
    """

    def __init__(self, labels: np.ndarray, supports: Sequence[np.ndarray]) -> None:
        """``labels`` gives each unknown's group, in order; ``supports`` the sorted unknowns of each term."""
        _, starts, labels = np.unique(labels, return_index=True, return_inverse=True)
        self.spans = [slice(a, b) for a, b in zip(starts, [*starts[1:], len(labels)])]
        self.sizes = [span.stop - span.start for span in self.spans]
        self.terms = []
        neighbours: dict[int, set[int]] = {group: set() for group in range(len(starts))}
        for support in supports:
            groups, first = np.unique(labels[support], return_index=True)
            places = [slice(a, b) for a, b in zip(first, [*first[1:], len(support)])]
            self.terms.append([(g, p, support[p] - starts[g]) for g, p in zip(groups.tolist(), places)])
            for group in groups.tolist():
                neighbours[group] |= set(groups.tolist()) - {group}
        self.later: dict[int, list[int]] = {}
        while neighbours:
            group = min(neighbours, key=lambda g: sum(self.sizes[other] for other in neighbours[g]))
            self.later[group] = sorted(neighbours.pop(group))
            for other in self.later[group]:
                neighbours[other] = (neighbours[other] | set(self.later[group])) - {other, group}
        self.rank = {group: place for place, group in enumerate(self.later)}
        for others in self.later.values():
            others.sort(key=self.rank.__getitem__)
        self.clear()

    def clear(self) -> None:
        """Block (i, j) is kept when i is eliminated after j; of a diagonal block, the lower triangle."""
        self.blocks = {
            (i, j): np.zeros((self.sizes[i], self.sizes[j]), order="F")
            for j, others in self.later.items()
            for i in (j, *others)
        }

    def add(self, term: int, values: np.ndarray) -> None:
        """Add a term, of which only the lower triangle is read."""
        for a, (i, rows, inner_rows) in enumerate(self.terms[term]):
            for j, columns, inner_columns in self.terms[term][: a + 1]:
                block = self.blocks[i, j] if (i, j) in self.blocks else self.blocks[j, i].T
                if block.shape == (len(inner_rows), len(inner_columns)):
                    block += values[rows, columns]
                else:
                    block.T[np.ix_(inner_columns, inner_rows)] += values[rows, columns].T

    def factor(self) -> None:
        scales = {j: self.blocks[j, j].diagonal().copy() for j in self.later}
        for j in self.later:
            for shift in SHIFTS:
                trial = self.blocks[j, j].copy(order="F")
                trial[np.diag_indices(len(trial))] += shift * scales[j]
                factor, failed = lapack.dpotrf(trial, lower=True, overwrite_a=True, clean=False)
                if not failed:
                    break
            else:
                raise np.linalg.LinAlgError("the system for the unknowns is singular")
            self._eliminate(j, factor, slice(None))

    def _eliminate(self, j: int, factor: np.ndarray, columns: slice | np.ndarray) -> None:
        blocks = self.blocks
        blocks[j, j] = factor
        for i in self.later[j]:
            blocks[i, j] = blas.dtrsm(1, factor, blocks[i, j][:, columns], side=1, lower=1, trans_a=1, overwrite_b=1)
            blocks[i, i] = blas.dsyrk(-1, blocks[i, j], 1, blocks[i, i], lower=1, overwrite_c=1)
        for k, i in combinations(self.later[j], 2):
            blocks[i, k] = blas.dgemm(-1, blocks[i, j], blocks[k, j], 1, blocks[i, k], trans_b=1, overwrite_c=1)

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = right.copy()
        parts = [x[span] for span in self.spans]
        for j, others in self.later.items():
            parts[j][:] = blas.dtrsv(self.blocks[j, j], parts[j], lower=1)
            for i in others:
                parts[i] -= self.blocks[i, j] @ parts[j]
        for j, others in reversed(self.later.items()):
            for i in others:
                parts[j] -= parts[i] @ self.blocks[i, j]
            parts[j][:] = blas.dtrsv(self.blocks[j, j], parts[j], lower=1, trans=1)
        return x

    def independent(self, tolerance: float) -> np.ndarray:
        """The unknowns whose pivots stay above the tolerance, in a factorisation with pivoting."""
        kept = [np.zeros(0, dtype=int)]
        for j in self.later:
            if self.blocks[j, j].diagonal().max() > tolerance:
                factor, order, rank, _ = lapack.dpstrf(self.blocks[j, j], tol=tolerance, lower=True)
                kept.append(self.spans[j].start + order[:rank] - 1)
                self._eliminate(j, factor[:rank, :rank], order[:rank] - 1)
        return np.sort(np.concatenate(kept))
