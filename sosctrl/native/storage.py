"""Room for the matrices that tapes work on."""

from collections.abc import Iterable

import numpy as np

_LINE = 8  # doubles in a cache line


def padded(rows: int) -> int:
    return -(-rows // _LINE) * _LINE


def matrices(shapes: Iterable[tuple[int, int]]) -> list[np.ndarray]:
    """Column-major matrices of zeros, in which each column starts a cache line.

    They share one allocation, since the system gives huge pages only to large ones.
    """
    shapes = list(shapes)
    whole = np.zeros(sum(padded(rows) * columns for rows, columns in shapes) + _LINE)
    start, views = -whole.ctypes.data // 8 % _LINE, []
    for rows, columns in shapes:
        stop = start + padded(rows) * columns
        views.append(whole[start:stop].reshape(columns, padded(rows)).T[:rows])
        start = stop
    return views
