"""Cholesky factors of symmetric matrices made of dense blocks, most of which are zero."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import blas, lapack

from sosctrl.sos import dense
from sosctrl.threads import ALONE, Team

# Relative diagonal shifts to try in turn. The final accuracy follows the shift, hence the fine steps.
SHIFTS = (0.0, 5e-16, 1.5e-15, 5e-15, 2e-14, 1e-13, 1e-12, 1e-10, 1e-8)
_SHARED_FLOPS = 4e6


class BlockMatrix:
    """A sum of dense symmetric terms, each on a few groups of unknowns.

    Groups are eliminated in minimum-degree order, so a chain costs time linear in its length. Block (i, j)
    is kept when i is eliminated after j; of a diagonal block, the lower triangle.
    """

    def __init__(self, labels: np.ndarray, supports: Sequence[np.ndarray]) -> None:
        """``labels`` gives each unknown's group, in order. A support lists the unknowns of some whole groups."""
        _, starts, labels = np.unique(labels, return_index=True, return_inverse=True)
        self.spans = _spans(starts, len(labels))
        sizes = [span.stop - span.start for span in self.spans]
        self.terms: list[dict[int, slice]] = []
        neighbours: dict[int, set[int]] = {group: set() for group in range(len(starts))}
        for support in supports:
            groups, first = np.unique(labels[support], return_index=True)
            self.terms.append(dict(zip(groups.tolist(), _spans(first, len(support)))))
            for group in self.terms[-1]:
                neighbours[group] |= self.terms[-1].keys() - {group}
        self.later: dict[int, list[int]] = {}
        degrees = {group: sum(sizes[other] for other in others) for group, others in neighbours.items()}
        while degrees:
            group = min(degrees, key=degrees.__getitem__)
            del degrees[group]
            self.later[group] = sorted(neighbours[group])
            for other in self.later[group]:
                neighbours[other] = (neighbours[other] | neighbours[group]) - {other, group}
                degrees[other] = sum(sizes[k] for k in neighbours[other])
        rank = {group: place for place, group in enumerate(self.later)}
        self.blocks: dict[tuple[int, int], np.ndarray] = {}
        for j, others in self.later.items():
            others.sort(key=rank.__getitem__)
            self.blocks |= {(i, j): np.zeros((sizes[i], sizes[j]), order="F") for i in (j, *others)}
        self.sources: dict[tuple[int, int], list[tuple[int, slice, slice]]] = defaultdict(list)
        for index, places in enumerate(self.terms):
            for j, i in combinations_with_replacement(sorted(places, key=rank.__getitem__), 2):
                self.sources[i, j].append((index, places[i], places[j]))

    def fill(self, add: Callable[[np.ndarray, int, slice, slice], None], team: Team = ALONE) -> None:
        """``add(block, term, rows, columns)`` must add that part of that term to the block."""

        def fill_block(key: tuple[int, int]) -> None:
            self.blocks[key].fill(0)
            for source in self.sources.get(key, ()):
                add(self.blocks[key], *source)

        team.map(
            fill_block,
            sorted(self.blocks, key=lambda key: -self.blocks[key].size * len(self.sources.get(key, ()))),
        )

    def factor(self, team: Team = ALONE) -> None:
        scales = {j: self.blocks[j, j].diagonal().copy() for j in self.later}
        for j in self.later:
            block = self.blocks[j, j]
            original = block.copy(order="F")
            for shift in SHIFTS:
                if shift:
                    block[:] = original + np.diag(shift * scales[j])
                if dense.cholesky(block, team):
                    break
            else:
                raise np.linalg.LinAlgError("the system for the unknowns is singular")
            self._eliminate(j, team if len(block) ** 3 * len(self.later[j]) > _SHARED_FLOPS else ALONE)

    def _eliminate(self, j: int, team: Team) -> None:
        blocks = self.blocks
        team.map(lambda band: dense.divide(band, blocks[j, j]), dense.bands([blocks[i, j] for i in self.later[j]]))
        pairs = list(combinations_with_replacement(self.later[j], 2))
        team.map(
            lambda pair: dense.add_product(blocks[pair[::-1]], -1.0, blocks[pair[1], j], blocks[pair[0], j]),
            pairs,
        )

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
        for j, others in self.later.items():
            if self.blocks[j, j].diagonal().max() > tolerance:
                factor, order, rank, _ = lapack.dpstrf(self.blocks[j, j], tol=tolerance, lower=True)
                kept.append(self.spans[j].start + order[:rank] - 1)
                self.blocks[j, j] = factor[:rank, :rank]
                self.blocks |= {(i, j): np.asfortranarray(self.blocks[i, j][:, order[:rank] - 1]) for i in others}
                self._eliminate(j, ALONE)
        return np.sort(np.concatenate(kept))


def _spans(starts: np.ndarray, end: int) -> list[slice]:
    return [slice(a, b) for a, b in zip(starts.tolist(), [*starts[1:].tolist(), end])]
