"""Cholesky factors of symmetric matrices made of dense blocks, most of which are zero."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from sosctrl.sos import dense
from sosctrl.sos.elimination import supernodes
from sosctrl.threads import ALONE, Team

# Relative diagonal shifts to try in turn. The final accuracy follows the shift, hence the fine steps.
SHIFTS = (0.0, 5e-16, 1.5e-15, 5e-15, 2e-14, 1e-13, 1e-12, 1e-10, 1e-8)
_SHARED_FLOPS = 4e6
_WIDE = 200  # a block with this many columns is added to in place, in as many parts as that takes

Adder = Callable[[np.ndarray, slice, slice], None]


@dataclass
class Panel:
    """Consecutive columns of the matrix, and then of its factor. Only the lower triangle counts."""

    own: slice
    rows: np.ndarray  # those below the diagonal block that are not zero
    diagonal: np.ndarray
    below: np.ndarray


@dataclass(frozen=True)
class _Place:
    """Where some rows and columns of a dense symmetric term belong."""

    block: np.ndarray
    index: tuple[np.ndarray | slice, np.ndarray | slice]
    rows: slice
    columns: slice
    task: tuple[int, int]  # places of different tasks never overlap

    def take(self, add: Adder) -> None:
        if isinstance(self.index[0], slice) and isinstance(self.index[1], slice):
            add(self.block[self.index], self.rows, self.columns)
        else:
            part = np.zeros((self.rows.stop - self.rows.start, self.columns.stop - self.columns.start), order="F")
            add(part, self.rows, self.columns)
            self.block.T[self.index[::-1]] += part.T


class BlockMatrix:
    """A sum of dense symmetric terms, each on a few groups of unknowns."""

    def __init__(self, labels: np.ndarray, supports: Sequence[np.ndarray]) -> None:
        """``labels`` gives each unknown's group, in order. A support lists the unknowns of some whole groups."""
        _, starts, labels, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
        nodes = supernodes(sizes.tolist(), (np.unique(labels[support]).tolist() for support in supports))

        def unknowns(groups: Iterable[int]) -> np.ndarray:
            return np.concatenate([np.zeros(0, dtype=int), *(starts[g] + np.arange(sizes[g]) for g in groups)])

        self._order = unknowns(group for own, _ in nodes for group in own)
        position = np.argsort(self._order)
        self._edges = np.cumsum([0, *(sizes[own].sum() for own, _ in nodes)])
        self.panels = []
        for (first, last), (_, later) in zip(pairwise(self._edges.tolist()), nodes):
            rows = np.sort(position[unknowns(later)])
            blocks = (np.zeros((height, last - first), order="F") for height in (last - first, len(rows)))
            self.panels.append(Panel(slice(first, last), rows, *blocks))
        #: For each term, the order in which it must give its rows and columns.
        self.orders = [np.argsort(position[support]) for support in supports]
        self._sources: dict[tuple[int, int], list[tuple[int, _Place]]] = defaultdict(list)
        for term, support in enumerate(supports):
            for place in self._places(np.sort(position[support])):
                self._sources[place.task].append((term, place))
        self._updates = [list(self._places(panel.rows)) for panel in self.panels]

    def _places(self, positions: np.ndarray) -> Iterator[_Place]:
        owners = np.searchsorted(self._edges, positions, side="right") - 1
        spans = [slice(*pair) for pair in pairwise([*np.unique(owners, return_index=True)[1].tolist(), len(owners)])]
        for k, span in enumerate(spans):
            panel, number = self.panels[owners[span.start]], int(owners[span.start])
            own = positions[span] - panel.own.start
            yield _Place(panel.diagonal, _index(own, own), span, span, (number, number))
            wide = len(panel.diagonal) >= _WIDE
            for rows in spans[k + 1 :] if wide else [slice(span.stop, len(owners))] * (span.stop < len(owners)):
                index = _index(np.searchsorted(panel.rows, positions[rows]), own)
                yield _Place(panel.below, index, rows, span, (number, int(owners[rows.start]) if wide else -1))

    def fill(self, add: Callable[[int, np.ndarray, slice, slice], None], team: Team = ALONE) -> None:
        """``add(term, block, rows, columns)`` must add that part of that term to the block."""

        def gather(sources: list[tuple[int, _Place]]) -> None:
            for term, place in sources:
                place.take(partial(add, term))

        for panel in self.panels:
            panel.diagonal.fill(0)
            panel.below.fill(0)
        team.map(gather, sorted(self._sources.values(), key=lambda own: -len(own) * own[0][1].block.shape[1]))

    def factor(self, team: Team = ALONE) -> None:
        scales = [panel.diagonal.diagonal().copy() for panel in self.panels]
        for panel, scale, places in zip(self.panels, scales, self._updates):
            block = panel.diagonal
            original = block.copy(order="F")
            for shift in SHIFTS:
                if shift:
                    block[:] = original + np.diag(shift * scale)
                if dense.cholesky(block, team):
                    break
            else:
                raise np.linalg.LinAlgError("the system for the unknowns is singular")
            shared = len(block) * len(panel.rows) * max(panel.below.shape) > _SHARED_FLOPS
            _eliminate(block, panel.below, places, team if shared else ALONE)

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = right[self._order]
        for panel in self.panels:
            x[panel.own] = blas.dtrsv(panel.diagonal, x[panel.own], lower=1)
            x[panel.rows] -= panel.below @ x[panel.own]
        for panel in reversed(self.panels):
            x[panel.own] = blas.dtrsv(panel.diagonal, x[panel.own] - x[panel.rows] @ panel.below, lower=1, trans=1)
        solution = np.empty(len(x))
        solution[self._order] = x
        return solution

    def independent(self, tolerance: float) -> np.ndarray:
        """The unknowns whose pivots stay above the tolerance, in a factorisation with pivoting."""
        kept = [np.zeros(0, dtype=int)]
        for panel, places in zip(self.panels, self._updates):
            if panel.diagonal.diagonal().max() > tolerance:
                factor, order, rank, _ = lapack.dpstrf(panel.diagonal, tol=tolerance, lower=True)
                kept.append(self._order[panel.own][order[:rank] - 1])
                _eliminate(factor[:rank, :rank], np.asfortranarray(panel.below[:, order[:rank] - 1]), places, ALONE)
        return np.sort(np.concatenate(kept))


def _eliminate(L: np.ndarray, below: np.ndarray, places: Sequence[_Place], team: Team) -> None:
    def subtract(block: np.ndarray, rows: slice, columns: slice) -> None:
        dense.add_product(block, -1.0, left := below[rows], left if rows == columns else below[columns])

    team.map(lambda band: dense.divide(band, L), dense.bands([below]))
    team.map(lambda place: place.take(subtract), places)


def _index(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray | slice]:
    """Slices where the numbers are consecutive. Two arrays are shaped for indexing the transpose."""
    first, second = (slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own for own in (rows, columns))
    return (first, second) if isinstance(first, slice) or isinstance(second, slice) else (rows, columns[:, None])
