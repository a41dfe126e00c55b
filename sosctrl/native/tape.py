"""Calls of compiled functions on fixed arrays, recorded once and run in every iteration."""

from array import array

import numpy as np

from sosctrl import clock, meter
from sosctrl.concurrency import cached_property
from sosctrl.native.interpreted import ARGUMENTS
from sosctrl.native.team import Team

_BETWEEN_CHECKS = 4e9  # operations between two looks at the clock
_PADDING = (0,) * ARGUMENTS


class Tape:
    """Calls form tasks, and tasks form stages. A stage begins when all earlier ones are done.

    Its tasks run side by side, the longest first. They must not share an output, and then no result depends on the
    number of threads. Nothing can be added once the tape has run.
    """

    def __init__(self, team: Team) -> None:
        self.team = team
        self._words, self._kept = array("q"), list[np.ndarray]()
        self._tasks: list[tuple[int, int, int]] = []
        self._work: list[float] = []

    def task(self, stage: int = 0, owner: int = 0) -> None:
        """Begin a task. Its owner is a number by which ``run`` can pick it."""
        self._tasks.append((8 * len(self._words), stage, owner))
        self._work.append(0.0)

    def address(self, view: np.ndarray) -> int:
        """The view lives as long as the tape."""
        self._kept.append(view)
        return view.ctypes.data

    def call(self, work: float, function: int, *arguments: int) -> None:
        self._work[-1] += work
        self._words.extend((function, *arguments, *_PADDING[len(arguments) :]))

    def run(self, owners: np.ndarray | None = None) -> None:
        """All tasks, or those whose owners are true in the mask."""
        tasks = self._sorted if owners is None else self._sorted[owners[self._sorted[:, 3]]]
        for table in self._all if owners is None else self._tables(tasks):
            clock.check()
            self.team.run(table)
        meter.charge("solver task", len(tasks))
        meter.charge("solver operation", float(tasks[:, 4].sum()))

    @cached_property
    def _sorted(self) -> np.ndarray:
        """A row for each task: where its calls begin and end, its stage, its owner and its work."""
        clock.check()
        self._frozen = np.frombuffer(self._words or array("q", [0]), dtype=np.int64)  # now the words cannot move
        begins, stages, owners = np.array(self._tasks, dtype=np.int64).reshape(-1, 3).T
        ends, work = np.r_[begins, 8 * len(self._words)][1:], np.array(self._work, dtype=np.int64)
        first = self._frozen.ctypes.data
        return np.c_[first + begins, first + ends, stages, owners, work][np.lexsort((-work, stages))]

    @cached_property
    def _all(self) -> list[np.ndarray]:
        return self._tables(self._sorted)

    def _tables(self, tasks: np.ndarray) -> list[np.ndarray]:
        """In the form that a team takes, cut where the clock is to be read."""
        parts, most = [tasks], _BETWEEN_CHECKS * self.team.size
        if tasks[:, 4].sum() > most:
            parts = np.split(tasks, np.flatnonzero(np.diff(np.cumsum(tasks[:, 4]) // most)) + 1)
        tables = [part[:, :3].copy() for part in parts]
        for table in tables:
            table[:, 2] = table[:, 2].searchsorted(table[:, 2])
        return tables
