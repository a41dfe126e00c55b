"""Playing tapes from Python, for machines on which no code can be generated.

The calls and their order are those of the compiled loop, on one thread. Each kernel has its twin here, in NumPy.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sosctrl.native.executor import ARGUMENTS


def play(tasks: np.ndarray) -> None:
    """Each row is a task, and begins with the address of its first call and that after its last."""
    for begin, end, _ in tasks.tolist():
        words = (ctypes.c_int64 * ((end - begin) // 8)).from_address(begin)[:]
        for first in range(0, len(words), 1 + ARGUMENTS):
            _function_at(words[first])(*words[first + 1 : first + 1 + ARGUMENTS])


@cache
def _function_at(word: int) -> Callable[..., None]:
    """A small word is the place of a twin, and any other is the address of a routine of BLAS."""
    return _TWINS[word] if word < len(_TWINS) else ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * ARGUMENTS)(word)


def _matrix(address: int, stride: int, rows: int, columns: int, down: int = 1) -> np.ndarray:
    memory = (ctypes.c_double * (stride * (columns - 1) + down * (rows - 1) + 1)).from_address(address)
    return np.ndarray((rows, columns), np.float64, memoryview(memory), strides=(8 * down, 8 * stride))


def _vector(address: int, length: int = 1) -> np.ndarray:
    return _matrix(address, 0, length, 1)[:, 0]


def _integers(address: int, length: int = 1) -> np.ndarray:
    return _vector(address, length).view(np.int64)


def _multiply(rows: int, columns: int, *words: int) -> None:
    if not (rows and columns):
        return
    out, plus, a, b = (_matrix(words[k], words[k + 1], rows, columns) for k in (0, 2, 4, 6))
    products = a * b * _matrix(words[8], words[9], 1, columns)
    if words[1]:
        out[:] = plus + products
    else:  # every column is the same vector, which collects their sum
        out[:, 0] = plus[:, 0] + products.sum(axis=1)


def _shifted(side: int, *words: int) -> None:
    out, D = (_matrix(words[k], words[k + 1], side, side) for k in (0, 2))
    a, diagonal, lower = _vector(words[4]), _vector(words[5], side), words[6]
    out[:] = a * (np.tril(D) if lower else D) + np.diag(diagonal)


def _lyapunov(side: int, *words: int) -> None:
    out, A = (_matrix(words[k], words[k + 1], side, side) for k in (0, 2))
    diagonal = _vector(words[4], side)
    out[:] = (A + A.T) / np.add.outer(diagonal, diagonal)


def _product(rows: int, columns: int, depth: int, *words: int) -> None:
    C, A = _matrix(words[0], words[1], rows, columns), _matrix(words[2], words[3], rows, depth)
    B, add = _matrix(words[4], words[5], columns, depth, down=words[6]), words[7]
    C[:] = C + add * (A @ B.T) if add else A @ B.T


def _squared_products(rows: int, columns: int, side: int, *words: int) -> None:
    M, Q = _matrix(words[0], words[1], rows, columns), _matrix(words[2], words[3], rows, side)
    g = _vector(words[4], rows)
    M += np.outer(g, g[:columns]) * (Q @ Q[:columns].T) ** 2


def _quadratic_forms(rows: int, side: int, out: int, *words: int) -> None:
    Q, D = _matrix(words[0], words[1], rows, side), _matrix(words[2], words[3], side, side)
    _vector(out, rows)[:] = (Q @ D * Q).sum(axis=1)


def _inner_products(rows: int, side: int, *words: int) -> None:
    A, B = (_matrix(words[k], words[k + 1], rows, side) for k in (2, 4))
    products = A.T * _vector(words[6], rows) @ B
    _matrix(words[0], words[1], side, side)[:] = (products + products.T) / 2


def _divide(rows: int, side: int, *words: int) -> None:
    A, L = _matrix(words[0], words[1], rows, side), _matrix(words[2], words[3], side, side)
    A[:] = solve_triangular(L, A.T, lower=True, check_finite=False).T if L.diagonal().all() else math.nan


def _factor(side: int, address: int, stride: int, failure: int, *_: int) -> None:
    M = _matrix(address, stride, side, side)
    M[:], failed = lapack.dpotrf(M, lower=True)
    _integers(failure)[0] = failed or not np.isfinite(M).all()


def _eigen(side: int, address: int, stride: int, *words: int) -> None:
    A, values, failure = _matrix(address, stride, side, side), _vector(words[0], side), _integers(words[3])
    failure[0] = not np.isfinite(A).all()
    if not failure[0]:
        values[:], A[:] = np.linalg.eigh((A + A.T) / 2)


def _least_eigenvalue(side: int, address: int, stride: int, diagonal: int, found: int, *_: int) -> None:
    roots = np.sqrt(_vector(diagonal, side))
    relative = _matrix(address, stride, side, side) / np.outer(roots, roots)
    _vector(found)[0] = np.linalg.eigvalsh(relative)[0] if np.isfinite(relative).all() else math.nan


_TWINS: list[Callable[..., None]] = [
    *(_multiply, _shifted, _lyapunov, _product, _squared_products, _quadratic_forms, _inner_products),
    *(_divide, _factor, _eigen, _least_eigenvalue),
]
#: Of the kernels. A place in this list stands on a tape for an address.
NAMES = [twin.__name__.removeprefix("_") for twin in _TWINS]
