"""The Schur complement of the free unknowns: the sum of T T' over the constraints, and its Cholesky factor."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from sosctrl.native import dense
from sosctrl.native.tape import Tape
from sosctrl.native.team import Team
from sosctrl.sos.cholesky import BlockMatrix, Panel, Place

# Relative diagonal shifts to try in turn. The final accuracy follows the shift, hence the fine steps.
SHIFTS = (0.0, 5e-16, 1.5e-15, 5e-15, 2e-14, 1e-13, 1e-12, 1e-10, 1e-8)
BAND = 256  # rows of a division that make one task


class _Level:
    """Panels that are eliminated side by side."""

    def __init__(self, matrix: BlockMatrix, panels: list[Panel], team: Team) -> None:
        self.panels, self.pivots, self.updates = panels, Tape(team), Tape(team)
        most = max(len(dense.panels_of(len(panel.diagonal))) for panel in panels)
        self.failures = np.zeros((len(panels), most), dtype=np.int64)
        for k, panel in enumerate(panels):
            dense.factor_by_panels(self.pivots, panel.diagonal, self.failures[k], partial(self.pivots.task, owner=k))
            for band in dense.bands(len(panel.rows), BAND if len(panels) > 1 else BAND // 2):
                self.updates.task(0)
                dense.divide(self.updates, panel.below[band], panel.diagonal)
        _add_terms(self.updates, 1, matrix, ((panel.rows, panel.below) for panel in panels), -1)

    def eliminate(self, scales: dict[int, np.ndarray]) -> None:
        originals = [panel.diagonal.copy(order="F") for panel in self.panels]
        self.pivots.run()
        for shift in (*SHIFTS[1:], None):
            if not (failed := self.failures.any(axis=1)).any():
                break
            if shift is None:
                raise np.linalg.LinAlgError("the system for the unknowns is singular")
            for k in np.flatnonzero(failed):
                self.panels[k].diagonal[:] = originals[k] + np.diag(shift * scales[self.panels[k].own.start])
            self.pivots.run(owners=np.asarray(failed))
        self.updates.run()


class FreeSystem:
    """``terms`` are the matrices T, whose rows are in the order that the matrix asks for."""

    def __init__(self, matrix: BlockMatrix, terms: Sequence[np.ndarray], team: Team) -> None:
        self.matrix, self._filling, self._solving = matrix, Tape(team), Tape(team)
        levels = defaultdict(list)
        for panel in matrix.panels:
            levels[panel.level].append(panel)
            self._filling.task(0)
            dense.clear(self._filling, panel.diagonal)
            dense.clear(self._filling, panel.below)
        _add_terms(self._filling, 1, matrix, zip(matrix.positions, terms), 1)
        self._levels = [_Level(matrix, levels[level], team) for level in sorted(levels)]
        self._x = np.zeros(len(matrix.order))
        self._record_substitutions()

    def _record_substitutions(self) -> None:
        """Up the levels and down again. Each panel gathers what others add to its part of x, and writes only that."""
        tape, x, matrix = self._solving, self._x, self.matrix
        incoming: dict[int, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = defaultdict(list)
        for panel in matrix.panels:
            own, outgoing = x[panel.own], []
            for rows, top in matrix.runs(panel.rows):
                outgoing.append((x[top : top + rows.stop - rows.start], panel.below[rows], own))
                incoming[matrix.panel_at(top).own.start].append(outgoing[-1])
            tape.task(panel.level)
            for part, block, earlier in incoming[panel.own.start]:
                dense.product(tape, part, block, earlier, add=-1)
            dense.substitute(tape, own, panel.diagonal)
            tape.task(2 * len(self._levels) - panel.level)
            for later, block, _ in outgoing:
                dense.product(tape, own, block.T, later, add=-1)
            dense.substitute(tape, own, panel.diagonal, transposed=True)

    def factor(self) -> None:
        self._filling.run()
        scales = {panel.own.start: panel.diagonal.diagonal().copy() for panel in self.matrix.panels}
        for level in self._levels:
            level.eliminate(scales)

    def solve(self, right: np.ndarray) -> np.ndarray:
        self._x[:], solution = right[self.matrix.order], np.empty(len(right))
        self._solving.run()
        solution[self.matrix.order] = self._x
        return solution


def _add_terms(
    tape: Tape, stage: int, matrix: BlockMatrix, terms: Iterable[tuple[np.ndarray, np.ndarray]], sign: int
) -> None:
    """Add ``sign T T'`` for each T at its positions. Whatever goes to one tile is one task."""
    tiles: dict[tuple[int, int], list[tuple[Place, np.ndarray]]] = defaultdict(list)
    for positions, T in terms:
        for place in matrix.places(positions):
            tiles[place.tile].append((place, T))
    for sources in tiles.values():
        tape.task(stage)
        for place, T in sources:
            if place.rows == place.columns:
                dense.add_square(tape, place.block, T[place.rows], sign)
            else:
                dense.product(tape, place.block, T[place.rows], T[place.columns].T, add=sign)
