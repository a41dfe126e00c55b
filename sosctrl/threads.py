"""BLAS threads by size of the work.

NumPy and SciPy each bring a BLAS with its own pool. Small products are fastest on one thread, and two
pools that both spin fight for the cores. So NumPy's stays at one thread, and SciPy's grows only for large
factorisations. The limits are process-wide: they are set by the first caller and restored by the last.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_callers: list[bool] = []
_allowed: list[int] = []


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _apply() -> int:
    """Returns the threads that large work may use: no more than the user's settings allowed."""
    for pool, allowed in zip(_pools(), _allowed):
        wide = any(_callers) and "numpy" not in pool.filepath
        pool.set_num_threads(allowed if wide or not _callers else 1)
    return max(_allowed, default=1)


@contextmanager
def blas_threads(large: bool = False) -> Iterator[int]:
    with _lock:
        if not _callers:
            _allowed[:] = [pool.num_threads for pool in _pools()]
        _callers.append(large)
        count = _apply()
    try:
        yield count if large else 1
    finally:
        with _lock:
            _callers.remove(large)
            _apply()
