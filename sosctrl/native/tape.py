"""Calls of compiled functions on fixed arrays, recorded once and run in every iteration."""

from array import array
from collections.abc import Callable, Sequence

import numpy as np

from sosctrl import clock, meter
from sosctrl.concurrency import cached_property
from sosctrl.native.executor import ARGUMENTS
from sosctrl.native.team import Team

_BETWEEN_CHECKS = 4e9  # operations between two looks at the clock
_PADDING, _CALL_BYTES = (0,) * ARGUMENTS, 8 * (1 + ARGUMENTS)


class Tape:
    """Calls form tasks, and tasks form stages. A stage begins when all earlier ones are done.

    Its tasks run side by side, the longest first. They must not share an output, and then no result depends on the
    number of threads. Nothing can be added once the tape has run.

    The ``stand_ins`` are flat arrays that calls are recorded on. Each run is given other arrays to take their places.
    """

    def __init__(self, team: Team, *stand_ins: np.ndarray) -> None:
        self.team, self._stand_ins = team, stand_ins
        self._words, self._kept = array("q"), list[np.ndarray]()
        self._tasks: list[tuple[int, int, int]] = []
        self._work: list[int] = []

    def task(self, stage: int = 0, owner: int = 0) -> None:
        """Begin a task. Its owner is a number by which ``run`` can pick it."""
        self._tasks.append((8 * len(self._words), stage, owner))
        self._work.append(0)

    def address(self, view: np.ndarray) -> int:
        """The view lives as long as the tape."""
        self._kept.append(view)
        return view.ctypes.data

    def call(self, work: float, function: int, *arguments: int) -> None:
        self._work[-1] += int(work)
        self._words.extend((function, *arguments, *_PADDING[len(arguments) :]))

    def for_each(self, members: Sequence[int], record: Callable[[int], object]) -> None:
        """Record tasks that differ only in their owners and their arrays, where those are evenly spaced.

        That takes Python longer than several runs. So only three are recorded, and the rest follow from them.
        """
        if len(members) <= 3:
            for member in members:
                record(member)
            return
        words, tasks = len(self._words), len(self._tasks)
        for member in (members[0], members[1], members[-1]):
            record(member)
        begins, stages, owners = np.array(self._tasks[tasks:], dtype=np.int64).reshape(3, -1, 3).transpose(2, 0, 1)
        calls = _in_between(np.array(self._words[words:]).reshape(3, -1), len(members))
        begins = begins[0] + calls[0].nbytes * np.arange(len(members))[:, None]
        columns = (begins, *(_in_between(rows, len(members)) for rows in (stages, owners)))
        self._words[words:] = array("q", calls.tobytes())
        self._tasks[tasks:] = zip(*(column.ravel().tolist() for column in columns))
        self._work[tasks:] = self._work[tasks : tasks + stages.shape[1]] * len(members)

    def run(self, *arrays: np.ndarray, owners: np.ndarray | None = None) -> None:
        """All tasks, or those whose owners are true in the mask."""
        tasks = self._sorted if owners is None else self._sorted[owners[self._sorted[:, 3]]]
        for given, stand_in, (places, offsets) in zip(arrays, self._stand_ins, self._uses, strict=True):
            if (given.shape, given.strides, given.dtype) != (stand_in.shape, stand_in.strides, stand_in.dtype):
                raise ValueError("expected an array of the same shape and kind as its stand-in")
            self._frozen[places] = offsets + given.ctypes.data
        for table in self._all if owners is None else self._tables(tasks):
            clock.check()
            self.team.run(table)
        begins, ends, _, _, work = (self._totals if owners is None else tasks.sum(axis=0)).tolist()
        meter.charge("solver call", (ends - begins) // _CALL_BYTES)  # as many however they are cut into tasks
        meter.charge("solver operation", work)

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
    def _totals(self) -> np.ndarray:
        return self._sorted.sum(axis=0)

    @cached_property
    def _uses(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each stand-in: the words that are addresses in it, and how far in."""
        uses = []
        for stand_in in self._stand_ins:
            offsets = self._frozen - stand_in.ctypes.data
            places = np.flatnonzero((offsets >= 0) & (offsets < stand_in.nbytes))
            uses.append((places, offsets[places]))
        return uses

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


def _in_between(known: np.ndarray, count: int) -> np.ndarray:
    """So many evenly spaced rows, from the first two and the last."""
    first, second, last = known
    rows = first + (second - first) * np.arange(count)[:, None]
    if not np.array_equal(rows[-1], last):
        raise ValueError("expected arrays of one shape that are evenly spaced")
    return rows
