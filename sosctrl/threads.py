"""BLAS is held to one thread, since the structured solver shares its work out in tiles instead.

NumPy and SciPy each bring a BLAS pool, and two pools that both spin fight for the cores. Tiles also put the
elementwise work and the many small blocks on every core, which BLAS threads cannot. The limit is
process-wide: the first caller sets it and the last restores it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

from sosctrl import forks, machine
from sosctrl.concurrency import HeldSetting


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _resize(counts: Sequence[int]) -> None:
    for pool, count in zip(_pools(), counts):
        pool.set_num_threads(count)
        # Newer threadpoolctl ignores every thread but the first to set a limit, until that one lets go.
        getattr(pool, "clear_controlling_thread", lambda: None)()


_one_thread = HeldSetting(lambda: [pool.num_threads for pool in _pools()], _resize, lambda: [1] * len(_pools()))


@contextmanager
def single_threaded_blas() -> Iterator[int]:
    """Yields the number of threads that the user's settings allowed BLAS, and so allow us.

    Some BLAS libraries, such as Apple's Accelerate, can be neither asked nor held; then the environment is asked.
    """
    with _one_thread as allowed:
        cores = min(max(filter(None, allowed), default=0) or machine.requested_threads(), machine.cores())
        with forks.using(cores):
            yield cores
