"""Threads: BLAS is held to one, and the work is shared out in tiles instead.

NumPy and SciPy each bring a BLAS pool, and two pools that both spin fight for the cores. Tiles also put the
elementwise work and the many small blocks on every core, which BLAS threads cannot. The limit is
process-wide: the first caller sets it and the last restores it.
"""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

from sosctrl import clock, machine

Outcome = TypeVar("Outcome")

_lock = threading.Lock()
_callers: list[list[int]] = []  # for each, the pools' sizes before the first of them came


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _resize(counts: Sequence[int]) -> None:
    for pool, count in zip(_pools(), counts):
        pool.set_num_threads(count)
        # Newer threadpoolctl ignores every thread but the first to set a limit, until that one lets go.
        getattr(pool, "clear_controlling_thread", lambda: None)()


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Yields the number of threads that the user's settings allowed BLAS, and so allow us.

    Some BLAS libraries, such as Apple's Accelerate, cannot be asked; then the environment is.
    """
    with _lock:
        allowed = _callers[0] if _callers else [pool.num_threads for pool in _pools()]
        _callers.append(allowed)
        _resize([1] * len(allowed))
    try:
        yield min(max(filter(None, allowed), default=0) or machine.requested_threads(), machine.cores())
    finally:
        with _lock:
            _callers.pop()
            _resize([] if _callers else allowed)


class Team:
    """The calling thread and its helpers. Tasks never share an output, so results do not depend on the count."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._helpers = ThreadPoolExecutor(max(size - 1, 1))

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *_: object) -> None:
        self._helpers.shutdown()

    def map(self, function: Callable[..., Outcome], *columns: Sequence[Any]) -> list[Outcome]:
        if self.size == 1 or len(columns[0]) < 2:
            return [_in_time(function, arguments) for arguments in zip(*columns)]
        queue, outcomes = deque(enumerate(zip(*columns))), {}

        def work() -> None:
            while True:
                try:
                    index, arguments = queue.popleft()
                except IndexError:
                    return
                outcomes[index] = _in_time(function, arguments)

        helping = [
            self._helpers.submit(contextvars.copy_context().run, work) for _ in range(min(self.size, len(queue)) - 1)
        ]
        try:
            work()
        finally:
            queue.clear()
            wait([future for future in helping if not future.cancel()])
        for future in helping:
            if not future.cancelled():
                future.result()
        return [outcomes[index] for index in range(len(outcomes))]


def _in_time(function: Callable[..., Outcome], arguments: Sequence[Any]) -> Outcome:
    clock.check()
    return function(*arguments)


ALONE = Team()
