"""The threads that play tapes.

Waking a thread can take longer than a whole stage of a small program. So a helper keeps looking for tasks for a few
milliseconds before it sleeps, and offers its core to any other thread meanwhile. No stage waits for a sleeping helper.
"""

import threading

import numpy as np

from sosctrl.native import interpreted
from sosctrl.native.assembler import Kernel
from sosctrl.native.compiled import compiled
from sosctrl.native.executor import CLOSED, PAUSE, ROOM, SCRATCH, WORDS
from sosctrl.native.storage import laid_out, matrices, padded

_PATIENCE = 10_000  # looks for a task before a helper sleeps


class Team:
    """The calling thread and its helpers, each with ``room`` doubles of scratch space.

    Without machine code there are no helpers, and Python plays the tapes.
    """

    def __init__(self, size: int, room: int) -> None:
        self._code = compiled()
        self.size = size = size if self._code else 1
        self._scratch = matrices([(padded(room), size)])[0].T
        self._board = np.zeros(WORDS, dtype=np.int64)
        self._board[[SCRATCH, ROOM]] = self._scratch.ctypes.data, self._scratch[0].nbytes
        self._board[PAUSE] = self._code.pause if self._code else 0
        self._address = self._board.ctypes.data
        self._bells = [threading.Event() for _ in range(1, size)]
        self._helpers = [threading.Thread(target=self._help, args=(n,), daemon=True) for n in range(1, size)]

    def __enter__(self) -> "Team":
        for helper in self._helpers:
            helper.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._board[CLOSED] = -1
        for bell, helper in zip(self._bells, self._helpers):
            bell.set()
            helper.join()

    def _help(self, number: int) -> None:
        bell = self._bells[number - 1]
        while self._code and not self._board[CLOSED]:
            bell.wait()
            self._code.work(self._address, number, _PATIENCE)
            bell.clear()

    def entry(self, kernel: Kernel) -> int:
        """What a tape records to call it."""
        return self._code.kernels[kernel.name] if self._code else interpreted.NAMES.index(kernel.name)

    def scratch(self, *shapes: tuple[int, int]) -> list[np.ndarray]:
        """Column-major matrices that, on a tape, stand for the own copies of whichever thread runs the task."""
        return laid_out(self._scratch[0], shapes)

    def run(self, table: np.ndarray) -> None:
        """Returns when all these tasks are done."""
        if self._code is None:
            return interpreted.play(table)
        for bell in self._bells:
            if not bell.is_set():
                bell.set()
        self._code.lead(self._address, table.ctypes.data, len(table))
