"""Dense operations on column-major views, put on a tape.

They go to our own kernels, but for large products and those with a vector: SciPy's Cython entry points lead to BLAS.
A tape holds raw addresses, so every shape is checked here, when a call is recorded.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from sosctrl.native.assembler import Kernel
from sosctrl.native.kernels import elementwise, products, spectra, tiles, triangles
from sosctrl.native.tape import Tape

_LEAF = 112  # triangles are halved down to this side, which stays in cache
_PACKED = (
    10_000  # entries of a right factor from which BLAS is the faster, since it copies that to where it stays in cache
)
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


_L, _N, _T, _ALL = (_int(ord(letter)) for letter in "LNTA")


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("expected column-major views of doubles, with shapes that match")


def _matrix(tape: Tape, view: np.ndarray, shape: tuple[int, ...] | None = None) -> tuple[int, int]:
    """Its address, and the step from column to column."""
    (rows, columns), (down, across) = view.shape, view.strides
    _require(view.dtype.char == "d" and (rows < 2 or down == 8) and (columns < 2 or across >= 8 * rows))
    _require(shape in (None, view.shape))
    return tape.address(view), max(across // 8 if columns > 1 else rows, 1)


def _for_blas(tape: Tape, view: np.ndarray) -> tuple[int, int]:
    address, stride = _matrix(tape, view)
    return address, _int(stride)


def _either(tape: Tape, view: np.ndarray) -> tuple[int, int, int]:
    """A row-major view counts as the transpose of a column-major one."""
    return (_N, *_for_blas(tape, view)) if view.strides[0] == 8 else (_T, *_for_blas(tape, view.T))


def _vector(tape: Tape, view: np.ndarray, length: int, kind: type = np.float64) -> int:
    _require(view.dtype == kind and view.shape == (length,) and (length < 2 or view.strides[0] == 8))
    return tape.address(view)


def _call(tape: Tape, work: float, kernel: Kernel, *words: int) -> None:
    tape.call(work, tape.team.entry(kernel), *words)


def product(tape: Tape, C: np.ndarray, A: np.ndarray, B: np.ndarray, add: int = 0, lower: bool = False) -> None:
    """C = A B, or with ``add``, C += add A B. B and C may be vectors. With ``lower``, just that triangle counts."""
    (m, k), (alpha, beta) = A.shape, (_real(add), _real(1.0)) if add else (_real(1.0), _real(0.0))
    if not (A.size and B.size):
        return
    if B.ndim == 1:
        first, *left = _either(tape, A)
        shape = (_int(m), _int(k)) if first == _N else (_int(k), _int(m))
        x, y = _vector(tape, B, k), _vector(tape, C, m)
        tape.call(8 * m * k, _routine("dgemv"), first, *shape, alpha, *left, x, _int(1), beta, y, _int(1))
        return
    n = B.shape[1]
    _require(C.shape == (m, n) and len(B) == k and B.dtype.char == "d")
    work = m * n * k * (1 if lower else 2)
    if B.size < _PACKED:
        words = *_matrix(tape, C), *_matrix(tape, A), tape.address(B), B.strides[0] // 8, B.strides[1] // 8
        _call(tape, work, products.product, m, n, k, *words, add, lower)
    elif lower and A.__array_interface__ == B.T.__array_interface__:
        tape.call(
            work, _routine("dsyrk"), _L, _N, _int(n), _int(k), alpha, *_for_blas(tape, A), beta, *_for_blas(tape, C)
        )
    else:
        second, *right = _either(tape, B)
        operands = alpha, *_for_blas(tape, A), *right, beta, *_for_blas(tape, C)
        tape.call(work, _routine("dgemm"), _N, second, _int(m), _int(n), _int(k), *operands)


def add_square(tape: Tape, C: np.ndarray, A: np.ndarray, add: int) -> None:
    """C += add A A', in the lower triangle."""
    product(tape, C, A, A.T, add, lower=True)


def add_squared_products(tape: Tape, M: np.ndarray, Q: np.ndarray, g: np.ndarray) -> None:
    """M += the first columns of (g g') * (Q Q')^2, from the diagonal down. It uses the scratch space."""
    (rows, columns), side = M.shape, Q.shape[1]
    _require(columns <= rows)
    (room,) = tape.team.scratch((tiles.HEIGHT * side, 1))
    operands = *_matrix(tape, M), *_matrix(tape, Q, (rows, side)), _vector(tape, g, rows), tape.address(room)
    _call(tape, (2 * rows - columns) * columns * (side + 4), products.squared_products, rows, columns, side, *operands)


def quadratic_forms(tape: Tape, out: np.ndarray, Q: np.ndarray, D: np.ndarray) -> None:
    """The diagonal of Q D Q', for a symmetric D."""
    rows, side = Q.shape
    operands = _vector(tape, out, rows), *_matrix(tape, Q), *_matrix(tape, D, (side, side))
    _call(tape, rows * side * (side + 8), products.quadratic_forms, rows, side, *operands)


def inner_products(tape: Tape, C: np.ndarray, A: np.ndarray, B: np.ndarray, w: np.ndarray | None = None) -> None:
    """C = A' diag(w) B, where that is symmetric."""
    rows, side = A.shape
    matrices = *_matrix(tape, C, (side, side)), *_matrix(tape, A), *_matrix(tape, B, A.shape)
    weights = _vector(tape, _filled(1.0, rows) if w is None else w, rows)
    _call(tape, (rows + 30) * side * (side + 8), products.inner_products, rows, side, *matrices, weights)


def copy(tape: Tape, target: np.ndarray, source: np.ndarray) -> None:
    _require(target.shape == source.shape)
    if source.size:
        operands = *map(_int, source.shape), *_for_blas(tape, source), *_for_blas(tape, target)
        tape.call(8 * source.size, _routine("dlacpy"), _ALL, *operands)


def clear(tape: Tape, target: np.ndarray) -> None:
    if target.size:
        operands = *map(_int, target.shape), _real(0.0), _real(0.0), *_for_blas(tape, target)
        tape.call(4 * target.size, _routine("dlaset"), _ALL, *operands)


def multiply(
    tape: Tape, out: np.ndarray, *factors: np.ndarray, by_column: np.ndarray | None = None, add: bool = False
) -> None:
    """The elementwise product of a matrix, perhaps another factor, and a number for each column.

    A vector stands for itself in every column; as the output, it collects the sum over them.
    """
    (rows, columns), words = factors[0].shape, list[int]()
    _require(len(factors) <= 2 and (add or out.ndim == 2))
    for view in (out, out if add else _filled(0.0, rows), *factors, _filled(1.0, rows))[:4]:
        words += (_vector(tape, view, rows), 0) if view.ndim == 1 else _matrix(tape, view, (rows, columns))
    words += (_real(1.0), 0) if by_column is None else (_vector(tape, by_column, columns), 1)
    _call(tape, 8 * rows * columns, elementwise.multiply, rows, columns, *words)


def shifted(
    tape: Tape, out: np.ndarray, D: np.ndarray, a: np.ndarray, diagonal: np.ndarray, lower: bool = False
) -> None:
    """out = a D + diag(diagonal), where a holds one number. With ``lower``, it has zeros above the diagonal."""
    side = len(diagonal)
    matrices = *_matrix(tape, out, (side, side)), *_matrix(tape, D, (side, side))
    vectors = _vector(tape, a, 1), _vector(tape, diagonal, side)
    _call(tape, 16 * side**2, elementwise.shifted, side, *matrices, *vectors, lower)


def lyapunov(tape: Tape, out: np.ndarray, A: np.ndarray, diagonal: np.ndarray) -> None:
    """With l the diagonal matrix, solves l out + out l = A + A'."""
    side = len(diagonal)
    matrices = *_matrix(tape, out, (side, side)), *_matrix(tape, A, (side, side))
    _call(tape, 32 * side**2, elementwise.lyapunov, side, *matrices, _vector(tape, diagonal, side))


def substitute(tape: Tape, x: np.ndarray, L: np.ndarray, transposed: bool = False) -> None:
    """x = inv(L) x, or inv(L') x."""
    _require(L.shape == (len(x),) * 2)
    operands = *_for_blas(tape, L), _vector(tape, x, len(L)), _int(1)
    tape.call(4 * L.size, _routine("dtrsv"), _L, _T if transposed else _N, _N, _int(len(L)), *operands)


def divide(tape: Tape, A: np.ndarray, L: np.ndarray) -> None:
    """A = A inv(L')."""
    _require(L.shape == (A.shape[1],) * 2)
    if len(L) > _LEAF:
        half = _half(len(L))
        divide(tape, A[:, :half], L[:half, :half])
        product(tape, A[:, half:], A[:, :half], L[half:, :half].T, add=-1)
        divide(tape, A[:, half:], L[half:, half:])
    elif A.size:
        _call(tape, A.size * len(L), triangles.divide, *A.shape, *_matrix(tape, A), *_matrix(tape, L))


def _half(side: int) -> int:
    return (side + 8) // 16 * 8


def bands(length: int, most: int) -> list[slice]:
    """About even ranges that cover the length."""
    step = -(-length // (8 * -(-length // most))) * 8 if length else 1
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def factor(tape: Tape, M: np.ndarray, failure: np.ndarray) -> None:
    """The lower triangle becomes its Cholesky factor. The one failure is zero if it is positive definite."""
    operands = *_matrix(tape, M, (len(M), len(M))), _vector(tape, failure, 1, np.int64)
    _call(tape, len(M) ** 3 / 3 + 1000 * len(M), triangles.factor, len(M), *operands)


def panels_of(side: int) -> list[slice]:
    """The columns that a factorisation takes at a time."""
    return bands(side, side if side < _SHARED else 96 if side < _LARGE else 192)


def factor_by_panels(tape: Tape, M: np.ndarray, failures: np.ndarray, begin: Callable[[int], None]) -> int:
    """The same, with a failure for each panel. Returns how many stages it has.

    ``begin`` is told the stage of each part that could be a task of its own.
    """
    panels = panels_of(len(M))

    def finish(rows: slice, panel: slice) -> None:
        product(tape, M[rows, panel], M[rows, : panel.start], M[panel, : panel.start].T, add=-1)
        divide(tape, M[rows, panel], M[panel, panel])

    for k, panel in enumerate(panels):
        begin(k)  # this pivot is factored beside the rest of the panel before it
        if k:
            finish(panel, panels[k - 1])
        add_square(tape, M[panel, panel], M[panel, : panel.start], -1)
        factor(tape, M[panel, panel], failures[k : k + 1])
        for band in bands(len(M) - panel.stop, 3 * panels[0].stop) if k else ():
            begin(k)
            finish(slice(panel.stop + band.start, panel.stop + band.stop), panels[k - 1])
    return len(panels)


def eigen_room(side: int) -> tuple[int, int]:
    """The shape of the scratch space that ``eigen`` and ``least_eigenvalue`` need."""
    return spectra.room_for(side), 1


def eigen(tape: Tape, A: np.ndarray, values: np.ndarray, room: np.ndarray, failure: np.ndarray) -> None:
    """Of (A + A') / 2, in no order. The vectors take the place of A."""
    side = len(values)
    operands = *_matrix(tape, A, (side, side)), _vector(tape, values, side), 1, _matrix(tape, room, eigen_room(side))[0]
    _call(tape, 14 * side**3 + 700 * side**2, spectra.eigen, side, *operands, _vector(tape, failure, 1, np.int64))


def least_eigenvalue(
    tape: Tape, found: np.ndarray, D: np.ndarray, diagonal: np.ndarray, least: np.ndarray, room: np.ndarray
) -> None:
    """Of D relative to the diagonal; or zero, if it is clearly above the least so far, which it may lower."""
    side = len(diagonal)
    operands = *_matrix(tape, D, (side, side)), _vector(tape, diagonal, side), _vector(tape, found, 1)
    rest = _vector(tape, least, 1), _matrix(tape, room, eigen_room(side))[0]
    _call(tape, side**3 + 1000 * side, spectra.least_eigenvalue, side, *operands, *rest)
