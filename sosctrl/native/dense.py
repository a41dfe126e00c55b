"""Dense operations on column-major views, put on a tape. They reach BLAS and LAPACK by SciPy's Cython entry points.

A tape holds raw addresses, so every shape is checked here, when a call is recorded.
"""

import ctypes
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from sosctrl.native.tape import Tape

_LEAF = 64  # triangles are halved down to this side, since products run at twice the rate of anything else
_SHARED, _LARGE = 300, 1100  # sides from which a factorisation is shared between threads, and takes wider panels
_CONSTANTS: list[object] = []


@cache
def _routine(name: str) -> int:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    title = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, title)


def _constant(value: ctypes.c_int64 | ctypes.c_double) -> int:
    _CONSTANTS.append(value)
    return ctypes.addressof(value)


@cache
def _int(value: int) -> int:
    return _constant(ctypes.c_int64(value))  # little-endian, so a 32-bit BLAS reads it rightly too


@cache
def _real(value: float) -> int:
    return _constant(ctypes.c_double(value))


@cache
def _filled(value: float, length: int) -> np.ndarray:
    return np.full(length, value)


_L, _N, _R, _T, _V, _ALL = (_int(ord(letter)) for letter in "LNRTVA")


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("expected column-major views of doubles, with shapes that match")


def _matrix(tape: Tape, view: np.ndarray) -> tuple[int, int]:
    (rows, columns), (down, across) = view.shape, view.strides
    _require(view.dtype.char == "d" and (rows < 2 or down == 8) and (columns < 2 or across >= 8 * rows))
    return tape.address(view), _int(max(across // 8 if columns > 1 else rows, 1))


def _either(tape: Tape, view: np.ndarray) -> tuple[int, int, int]:
    """A row-major view counts as the transpose of a column-major one."""
    return (_N, *_matrix(tape, view)) if view.strides[0] == 8 else (_T, *_matrix(tape, view.T))


def _vector(tape: Tape, view: np.ndarray, length: int) -> int:
    _require(view.dtype.char == "d" and view.shape == (length,) and (length < 2 or view.strides[0] == 8))
    return tape.address(view)


def _flag(tape: Tape, failures: np.ndarray, place: int) -> int:
    _require(failures.dtype == np.int64 and 0 <= place < len(failures))
    return tape.address(failures) + place * failures.strides[0]


def product(tape: Tape, C: np.ndarray, A: np.ndarray, B: np.ndarray, add: float = 0.0) -> None:
    """C = A B, or with ``add``, C += add A B. B and C may be vectors."""
    (m, k), (first, *left) = A.shape, _either(tape, A)
    alpha, beta = (_real(add), _real(1.0)) if add else (_real(1.0), _real(0.0))
    if B.ndim == 1 and A.size:
        shape = (_int(m), _int(k)) if first == _N else (_int(k), _int(m))
        x, y = _vector(tape, B, k), _vector(tape, C, m)
        tape.call(8 * m * k, _routine("dgemv"), first, *shape, alpha, *left, x, _int(1), beta, y, _int(1))
    elif A.size and B.size:
        n, (second, *right) = B.shape[1], _either(tape, B)
        _require(C.shape == (m, n) and len(B) == k)
        sizes = _int(m), _int(n), _int(k)
        tape.call(
            2 * m * n * k, _routine("dgemm"), first, second, *sizes, alpha, *left, *right, beta, *_matrix(tape, C)
        )


def add_square(tape: Tape, C: np.ndarray, A: np.ndarray, add: float) -> None:
    """C += add A A', in the lower triangle."""
    n, k = A.shape
    _require(C.shape == (n, n))
    if A.size:
        operands = _real(add), *_matrix(tape, A), _real(1.0), *_matrix(tape, C)
        tape.call(n * n * k, _routine("dsyrk"), _L, _N, _int(n), _int(k), *operands)


def copy(tape: Tape, target: np.ndarray, source: np.ndarray) -> None:
    _require(target.shape == source.shape)
    if source.size:
        shape = map(_int, source.shape)
        tape.call(8 * source.size, _routine("dlacpy"), _ALL, *shape, *_matrix(tape, source), *_matrix(tape, target))


def multiply(
    tape: Tape, out: np.ndarray, *factors: np.ndarray, by_column: np.ndarray | None = None, add: bool = False
) -> None:
    """The elementwise product of a matrix, up to two more factors, and a number for each column.

    A vector stands for itself in every column; as the output, it collects the sum over them.
    """
    (rows, columns), words = factors[0].shape, list[int]()
    ones = [_filled(1.0, rows)] * (3 - len(factors))
    _require(len(factors) <= 3 and (add or out.ndim == 2))
    for view in (out, out if add else _filled(0.0, rows), *factors, *ones):
        _require(view.ndim == 1 or view.shape == (rows, columns))
        words += (_vector(tape, view, rows), 0) if view.ndim == 1 else (_matrix(tape, view)[0], view.strides[1] // 8)
    words += (_real(1.0), 0) if by_column is None else (_vector(tape, by_column, columns), 1)
    tape.call(8 * rows * columns, tape.team.multiply, rows, columns, *words)


def substitute(tape: Tape, x: np.ndarray, L: np.ndarray, transposed: bool = False) -> None:
    """x = inv(L) x, or inv(L') x."""
    _require(L.shape == (len(x),) * 2)
    operands = *_matrix(tape, L), _vector(tape, x, len(L)), _int(1)
    tape.call(4 * L.size, _routine("dtrsv"), _L, _T if transposed else _N, _N, _int(len(L)), *operands)


def divide(tape: Tape, A: np.ndarray, L: np.ndarray) -> None:
    """A = A inv(L')."""
    _require(L.shape == (A.shape[1],) * 2)
    if len(L) > _LEAF:
        half = _half(len(L))
        divide(tape, A[:, :half], L[:half, :half])
        product(tape, A[:, half:], A[:, :half], L[half:, :half].T, add=-1.0)
        divide(tape, A[:, half:], L[half:, half:])
    elif A.size:
        operands = *map(_int, A.shape), _real(1.0), *_matrix(tape, L), *_matrix(tape, A)
        tape.call(2 * A.size * len(L), _routine("dtrsm"), _R, _L, _T, _N, *operands)


def _half(side: int) -> int:
    return (side + 8) // 16 * 8


def bands(length: int, most: int) -> list[slice]:
    """About even ranges that cover the length."""
    step = -(-length // (8 * -(-length // most))) * 8 if length else 1
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def factor(tape: Tape, M: np.ndarray, failures: np.ndarray, place: int) -> None:
    """The lower triangle becomes its Cholesky factor. The failure at that place is zero if it is positive definite."""
    _require(M.shape[0] == M.shape[1])
    operands = _int(len(M)), *_matrix(tape, M), _flag(tape, failures, place)
    tape.call(len(M) ** 3, _routine("dpotrf"), _L, *operands)


def factor_in_tasks(tape: Tape, M: np.ndarray, stage: int, owner: int) -> tuple[int, np.ndarray]:
    """The same by panels, from a stage on. Returns the stage after its last, and a failure for each panel."""
    width = len(M) if len(M) < _SHARED else 96 if len(M) < _LARGE else 192
    panels = bands(len(M), width)
    failures = np.zeros(len(panels), dtype=np.int64)

    def finish(rows: slice, panel: slice) -> None:
        product(tape, M[rows, panel], M[rows, : panel.start], M[panel, : panel.start].T, add=-1.0)
        divide(tape, M[rows, panel], M[panel, panel])

    for k, panel in enumerate(panels):
        tape.task(stage + k, owner)  # this pivot is factored beside the rest of the panel before it
        if k:
            finish(panel, panels[k - 1])
        add_square(tape, M[panel, panel], M[panel, : panel.start], -1.0)
        factor(tape, M[panel, panel], failures, k)
        for band in bands(len(M) - panel.stop, 3 * width) if k else ():
            tape.task(stage + k, owner)
            finish(slice(panel.stop + band.start, panel.stop + band.stop), panels[k - 1])
    return stage + len(panels), failures


def eigen_room(side: int) -> int:
    """The scratch space that ``eigen`` needs."""
    return 2 * side**2 + 80 * side + 8


def eigen(tape: Tape, A: np.ndarray, values: np.ndarray, vectors: bool, failures: np.ndarray, place: int) -> None:
    """Of a symmetric matrix, by its lower triangle, in ascending order. It is overwritten, by the vectors if wanted."""
    side = len(A)
    _require(A.shape == (side, side))
    whole, integers = tape.address(tape.team.scratch(eigen_room(side), 1)), 5 * side + 3
    work = whole + 8 * integers, _int(eigen_room(side) - integers), whole, _int(integers)
    operands = _int(side), *_matrix(tape, A), _vector(tape, values, side), *work, _flag(tape, failures, place)
    tape.call(40 * side**3 + 2000 * side**2, _routine("dsyevd"), _V if vectors else _N, _L, *operands)
