"""Symmetric matrices made of dense blocks, most of which are zero, laid out for their Cholesky factor."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from sosctrl import clock
from sosctrl.budget import afford
from sosctrl.sos.elimination import supernodes

_LONGEST = 512  # runs are cut to about this length, so that a large block is many tasks


@dataclass
class Panel:
    """Consecutive columns of the matrix, and then of its factor. Only the lower triangle counts."""

    own: slice
    rows: np.ndarray  # those below the diagonal block that are not zero
    diagonal: np.ndarray
    below: np.ndarray
    level: int = 0  # panels of one level do not reach each other, and are reached only by those of lower levels


@dataclass(frozen=True)
class Place:
    """Where some rows and columns of a dense symmetric term belong. If they are the same, only the lower triangle."""

    block: np.ndarray
    rows: slice
    columns: slice
    tile: tuple[int, int]  # places of different tiles never overlap


class BlockMatrix:
    """A sum of dense symmetric terms, each on a few groups of unknowns."""

    def __init__(self, labels: np.ndarray, supports: Sequence[np.ndarray]) -> None:
        """``labels`` gives each unknown's group, in order. A support lists the unknowns of some whole groups."""
        _, starts, labels, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
        nodes = supernodes(sizes.tolist(), (np.unique(labels[support]).tolist() for support in supports))

        def unknowns(groups: Iterable[int]) -> np.ndarray:
            return np.concatenate([np.zeros(0, dtype=int), *(starts[g] + np.arange(sizes[g]) for g in groups)])

        #: The unknown at each position.
        self.order = unknowns(group for members, _ in nodes for group in members)
        position = np.argsort(self.order)
        edges = np.cumsum([0, *(sizes[members].sum() for members, _ in nodes)])
        self._owners = np.repeat(np.arange(len(nodes)), np.diff(edges))
        self._strips, self.panels = np.zeros(len(position), dtype=int), list[Panel]()
        #: How many numbers its panels hold.
        self.words = sum(
            float(sizes[members].sum() * (sizes[members].sum() + sizes[list(later)].sum())) for members, later in nodes
        )
        afford(f"the system for {len(position):,} unknowns", memory=2 * 8 * self.words)
        room = np.zeros(int(self.words))  # one allocation, since the system gives huge pages only to large ones
        for (first, last), (_, later) in zip(pairwise(edges.tolist()), nodes):
            rows, width = np.sort(position[unknowns(later)]), last - first
            diagonal, below, room = np.split(room, [width**2, width * (width + len(rows))])
            diagonal, below = diagonal.reshape(width, width).T, below.reshape(width, len(rows)).T
            self.panels.append(Panel(slice(first, last), rows, diagonal, below))
            self._strips[first:last] = first + np.arange(width) * -(-width // _LONGEST) // width
        for panel in (panel for panel in self.panels if len(panel.rows)):
            parent = self.panel_at(panel.rows[0])
            parent.level = max(parent.level, panel.level + 1)
        #: For each term, the order in which it must give its rows and columns, and their positions.
        self.orders = [np.argsort(position[support]) for support in supports]
        self.positions = [np.sort(position[support]) for support in supports]

    def panel_at(self, position: int) -> Panel:
        return self.panels[self._owners[position]]

    def runs(self, positions: np.ndarray) -> list[tuple[slice, int]]:
        """The stretches in which ascending positions are consecutive within a strip, each with its first position."""
        breaks = np.flatnonzero((np.diff(positions) > 1) | (np.diff(self._strips[positions]) > 0)) + 1
        edges = [0, *breaks.tolist(), len(positions)] if len(positions) else []
        return [(slice(start, stop), int(positions[start])) for start, stop in pairwise(edges)]

    def places(self, positions: np.ndarray) -> Iterator[Place]:
        clock.check()
        runs = self.runs(positions)
        for k, (columns, left) in enumerate(runs):
            panel = self.panel_at(left)
            across = slice(left - panel.own.start, left - panel.own.start + columns.stop - columns.start)
            for rows, top in runs[k:]:
                inside = top < panel.own.stop
                first = top - panel.own.start if inside else int(panel.rows.searchsorted(top))
                block = (panel.diagonal if inside else panel.below)[first : first + rows.stop - rows.start, across]
                yield Place(block, rows, columns, (int(self._strips[top]), int(self._strips[left])))

    def independent(self, terms: Iterable[np.ndarray], tolerance: float) -> np.ndarray:
        """The unknowns whose pivots stay above the tolerance, when the sum of these terms is factored with pivoting."""
        for positions, order, term in zip(self.positions, self.orders, terms):
            ordered = term[order][:, order]
            for place in self.places(positions):
                np.add(place.block, ordered[place.rows, place.columns], out=place.block)
        kept = [np.zeros(0, dtype=int)]
        for panel in self.panels:
            if panel.diagonal.diagonal().max() > tolerance:
                side, height = len(panel.diagonal), len(panel.rows)
                afford(f"factoring {side:,} unknowns", operations=side**2 * (side / 3 + height))
                factor, order, rank, _ = lapack.dpstrf(panel.diagonal, tol=tolerance, lower=True)
                kept.append(self.order[panel.own][order[:rank] - 1])
                below = panel.below[:, order[:rank] - 1]
                if len(below):
                    below = blas.dtrsm(1.0, factor[:rank, :rank], below, side=1, lower=1, trans_a=1)
                for place in self.places(panel.rows):
                    np.subtract(place.block, below[place.rows] @ below[place.columns].T, out=place.block)
        return np.sort(np.concatenate(kept))
