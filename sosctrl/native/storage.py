"""Room for the matrices that tapes work on."""

from collections.abc import Iterable

import numpy as np

_LINE = 8  # doubles in a cache line


def padded(rows: int) -> int:
    """Whole cache lines; but no multiple of sixteen, with which a row would fall into few sets of the cache."""
    lines = -(-rows // _LINE)
    return (lines if lines % 16 else lines + 1) * _LINE


def matrices(shapes: Iterable[tuple[int, int]]) -> list[np.ndarray]:
    """Column-major matrices of zeros, in which each column starts a cache line.

    They share one allocation, since the system gives huge pages only to large ones.
    """
    shapes = list(shapes)
    whole = np.zeros(sum(padded(rows) * columns for rows, columns in shapes) + _LINE)
    return laid_out(whole[-whole.ctypes.data // 8 % _LINE :], shapes)


def laid_out(room: np.ndarray, shapes: Iterable[tuple[int, int]]) -> list[np.ndarray]:
    """The same, one after another in some room."""
    start, views = 0, []
    for rows, columns in shapes:
        stop = start + padded(rows) * columns
        views.append(room[start:stop].reshape(columns, padded(rows)).T[:rows])
        start = stop
    return views
