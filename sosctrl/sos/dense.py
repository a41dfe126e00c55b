"""Dense kernels on column-major views, in place.

SciPy's Python wrappers copy any view and hold the interpreter lock. Its Cython entry points to the same BLAS
and LAPACK do neither, so threads can work on different tiles of one matrix.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from sosctrl.threads import ALONE, Team

_PANEL = 96
_ROWS = 384
_SHARED = 1100  # the side from which one factorisation is worth sharing between threads


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    title = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer = address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, title)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(pointer)


@cache
def _int(value: int) -> Any:
    return ctypes.pointer(ctypes.c_int64(value))  # little-endian, so a 32-bit BLAS reads it rightly too


@cache
def _real(value: float) -> Any:
    return ctypes.pointer(ctypes.c_double(value))


def _matrix(view: np.ndarray) -> tuple[int, Any]:
    rows, columns = view.shape
    if view.dtype != np.float64 or (rows > 1 and view.strides[0] != 8):
        raise ValueError("expected a column-major view of doubles")
    return view.ctypes.data, _int(max(view.strides[1] // 8 if columns > 1 else rows, rows, 1))


def add_product(C: np.ndarray, sign: float, A: np.ndarray, B: np.ndarray) -> None:
    """C += sign A B'. If A is B, only the lower triangle."""
    if C.shape != (len(A), len(B)) or A.shape[1] != B.shape[1]:
        raise ValueError("the shapes do not match")
    if A.size and B.size:
        n, k, one = _int(len(B)), _int(A.shape[1]), _real(1.0)
        if A is B:
            _routine("dsyrk", 10)(b"L", b"N", n, k, _real(sign), *_matrix(A), one, *_matrix(C))
        else:
            _routine("dgemm", 13)(
                b"N", b"T", _int(len(A)), n, k, _real(sign), *_matrix(A), *_matrix(B), one, *_matrix(C)
            )


def divide(A: np.ndarray, L: np.ndarray) -> None:
    """A = A inv(L'). By panels, since products run at twice the rate of triangular solves."""
    for start in range(0, len(L) if A.size else 0, _PANEL):
        own = slice(start, start + _PANEL)
        panel = A[:, own]
        add_product(panel, -1.0, A[:, :start], L[own, :start])
        shape = map(_int, panel.shape)
        _routine("dtrsm", 11)(b"R", b"L", b"T", b"N", *shape, _real(1.0), *_matrix(L[own, own]), *_matrix(panel))


def bands(matrices: Sequence[np.ndarray], height: int = _ROWS) -> list[np.ndarray]:
    """The matrices cut into even bands of rows."""
    return [band for A in matrices if len(A) for band in np.array_split(A, -(-len(A) // height))]


def is_shared(M: np.ndarray) -> bool:
    return len(M) >= _SHARED


def cholesky(M: np.ndarray, team: Team = ALONE) -> bool:
    """The lower triangle becomes its factor. False if it is not positive definite."""
    if not is_shared(M):
        info = ctypes.c_int64(0)
        _routine("dpotrf", 5)(b"L", _int(len(M)), *_matrix(M), ctypes.pointer(info))
        return not info.value
    for start in range(0, len(M), 2 * _PANEL):
        end = start + 2 * _PANEL
        done, pivot = M[start:end, :start], M[start:end, start:end]
        below = bands([M[end:, :end]], min(_ROWS * 2, max((len(M) - end + 1) // 2, 1)))
        add_product(pivot, -1.0, done, done)
        if not cholesky(pivot):
            return False
        team.map(_finish_band, below, [M[start:end, :end]] * len(below))
    return True


def _finish_band(band: np.ndarray, pivot_rows: np.ndarray) -> None:
    start = pivot_rows.shape[1] - len(pivot_rows)
    add_product(band[:, start:], -1.0, band[:, :start], pivot_rows[:, :start])
    divide(band[:, start:], pivot_rows[:, start:])
