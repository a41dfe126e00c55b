"""Eigenvalues and eigenvectors of symmetric matrices: Householder's reduction, and then implicit QL sweeps."""

import math

from sosctrl.native.assembler import INTEGER, Code, Doubles, Integers, Kernel, Matrix, Number
from sosctrl.native.kernels.elementwise import shifted
from sosctrl.native.kernels.tiles import Strip, strips
from sosctrl.native.kernels.triangles import factor

# The matrix is scaled to a norm of one. Then the first is its rounding, and the square of the second is still a number.
_NEGLIGIBLE, _TINY = 1e-16, 1e-140
_SWEEPS = 30  # for each eigenvalue, at most; two are usual
_CLEARLY = 1 - 1e-4


def room_for(side: int) -> int:
    """The doubles of scratch space that either kernel needs."""
    return 2 * side**2 + 5 * side + 2


@Kernel
def eigen(
    code: Code, side: Number, A: Matrix, values: Doubles, vectors: Number, room: Doubles, failure: Integers
) -> None:
    """Of (A + A') / 2, in no order. If ``vectors`` are wanted, they take the place of A."""
    couplings, cosines, sines = (room.after(side * k) for k in range(3))
    W = Matrix(room.after(side * 3), side)
    norm = _normalise(code, side, W, A)
    failure[0] = 1
    with code.when(norm < math.inf):
        _reduce(code, side, W, values, couplings, cosines)
        with code.when(vectors > 0):
            _accumulate(code, side, A, W)
        first, sweeps = code.variable(0, INTEGER), code.variable(0, INTEGER)
        with code.repeat(lambda: (first.value < side) & (sweeps.value < side * _SWEEPS)):
            last = code.variable(first.value)
            with code.repeat(lambda: abs(couplings[last.value]) > _NEGLIGIBLE):
                last.value += 1
            with code.when(last.value > first.value):
                _sweep(code, first.value, last.value, values, couplings, (cosines, sines))
                for strip in strips(code, side * vectors):
                    _rotate(strip, A, first.value, last.value, (cosines, sines))
                sweeps.value += 1
            first.value = code.select(last.value > first.value, first.value, first.value + 1)
        for i in code.loop(0, side):
            values[i] *= norm
        failure[0] = side - first.value


def _normalise(code: Code, side: Number, W: Matrix, A: Matrix) -> Number:
    """W becomes the symmetric part of A, over the norm that is returned."""
    squares = code.variable(_TINY**2)
    for j in code.loop(0, side):
        squares.value += _dot(code, side, A.column(j), A.column(j))
    norm = code.sqrt(squares.value)
    scale = 0.5 / norm
    for j in code.loop(0, side):
        for i in code.loop(j, side):
            W[i, j] = W[j, i] = (A[i, j] + A[j, i]) * scale
    return norm


def _dot(code: Code, length: Number, a: Doubles, b: Doubles) -> Number:
    total = code.variable(0.0)
    for i in code.loop(0, length):
        total.value = total.value.plus_product(a[i], b[i])
    return total.value


def _times(strip: Strip, A: Matrix, columns: Number, v: Doubles) -> list[Number]:
    """The strip's rows of A v."""
    sums = strip.zeros()
    for j in strip.code.loop(0, columns):
        entry = strip.code.filled(v[j])
        for total, vector in zip(sums, strip.load(A.column(j))):
            total.value = total.value.plus_product(vector, entry)
    return [total.value for total in sums]


def _subtract(strip: Strip, A: Matrix, columns: Number, *pairs: tuple[list[Number], Doubles]) -> None:
    """From the strip's rows of A, the outer product of each pair."""
    for j in strip.code.loop(0, columns):
        column = strip.load(A.column(j))
        for vectors, row in pairs:
            entry = -strip.code.filled(row[j])
            column = [old.plus_product(vector, entry) for old, vector in zip(column, vectors)]
        strip.store(A.column(j), column)


def _reduce(code: Code, side: Number, W: Matrix, diagonal: Doubles, couplings: Doubles, q: Doubles) -> None:
    """To a tridiagonal matrix. Each column of W above the diagonal is left with the v of a reflection I - v v'."""
    couplings[side - 1] = 0.0
    for m in code.loop(side - 1, 0, -1):
        v = W.column(m)
        length, lead = code.sqrt(_dot(code, m, v, v)), v[m - 1]
        signed = code.intrinsic("copysign", length, lead)
        diagonal[m], couplings[m - 1], v[m - 1] = v[m], -signed, lead + signed
        scale = code.select(length > _TINY, 1.0 / code.sqrt(length * (length + abs(lead))), 0.0)
        for i in code.loop(0, m):
            v[i] *= scale
        for strip in strips(code, m):
            strip.store(q, _times(strip, W, m, v))
        half = _dot(code, m, v, q) * -0.5
        for i in code.loop(0, m):
            q[i] = q[i].plus_product(half, v[i])
        for strip in strips(code, m):
            _subtract(strip, W, m, (strip.load(v), q), (strip.load(q), v))
    diagonal[0] = W[0, 0]


def _accumulate(code: Code, side: Number, Z: Matrix, W: Matrix) -> None:
    """Z becomes the product of the reflections."""
    for j in code.loop(0, side):
        for i in code.loop(0, side):
            Z[i, j] = 0.0
        Z[j, j] = 1.0
    for strip in strips(code, side):
        for m in code.loop(side - 1, 0, -1):
            _subtract(strip, Z, m, (_times(strip, Z, m, W.column(m)), W.column(m)))


def _sweep(code: Code, first: Number, last: Number, d: Doubles, e: Doubles, rotations: tuple[Doubles, Doubles]) -> None:
    """With Wilkinson's shift, from the last row of an unreduced block up to its first. The rotations are kept.

    Each rotation waits for the one before it, so the root and the division are taken side by side.
    """
    slope = (d[first + 1] - d[first]) / (e[first] * 2.0)
    shift = d[first] - e[first] / (slope + code.intrinsic("copysign", code.sqrt(slope * slope + 1.0), slope))
    pivot, taken, cosine, sine = (code.variable(value) for value in (d[last] - shift, 0.0, 1.0, 1.0))
    for i in code.loop(last - 1, first - 1, -1):
        g, bulge, coupling, below = pivot.value + _TINY, sine.value * e[i], cosine.value * e[i], d[i + 1] - taken.value
        square = (bulge * bulge).plus_product(g, g)
        length, inverse = code.sqrt(square), 1.0 / square
        cosine.value, sine.value = g * inverse * length, bulge * inverse * length
        change = (g * (coupling + coupling)).plus_product(d[i] - below, bulge) * inverse
        taken.value, pivot.value = bulge * change, (-coupling).plus_product(g, change)
        d[i + 1], e[i + 1], rotations[0][i], rotations[1][i] = below + taken.value, length, cosine.value, sine.value
    d[first], e[first], e[last] = d[first] - taken.value, pivot.value, 0.0


def _rotate(strip: Strip, Z: Matrix, first: Number, last: Number, rotations: tuple[Doubles, Doubles]) -> None:
    """The rotations of a sweep, on the columns of Z. The column that two of them share stays in registers."""
    code = strip.code
    shared = [code.variable(vector) for vector in strip.load(Z.column(last))]
    for i in code.loop(last - 1, first - 1, -1):
        (cosine, sine), column = (code.filled(part[i]) for part in rotations), strip.load(Z.column(i))
        strip.store(Z.column(i + 1), [(sine * z).plus_product(cosine, y.value) for z, y in zip(column, shared)])
        for z, y in zip(column, shared):
            y.value = (cosine * z).plus_product(-sine, y.value)
    strip.store(Z.column(first), [y.value for y in shared])


@Kernel
def least_eigenvalue(
    code: Code, side: Number, D: Matrix, diagonal: Doubles, found: Doubles, least: Doubles, room: Doubles
) -> None:
    """Of D relative to a positive diagonal matrix; but zero if it is clearly above ``least``, which is negative.

    A Cholesky factor shows that at a tenth of the cost. Threads lower ``least`` in any order, which changes only what
    is left out: the least of all is never clearly above it. A failure gives NaN.
    """
    step, flag, values, roots = room, room.after(1), room.after(2), room.after(side + 2)
    A = Matrix(room.after(side * 2 + 2), side)
    failure = Integers(code.emit("i64*", "bitcast double*", flag.address, "to i64*"))
    step[0], found[0] = (-1 / _CLEARLY) / least[0], 0.0
    shifted(code, side, A, D, step, diagonal, 1)
    factor(code, side, A, failure)
    with code.when(~failure[0].equals(0)):
        for i in code.loop(0, side):
            roots[i] = 1.0 / code.sqrt(diagonal[i])
        for j in code.loop(0, side):
            for i in code.loop(0, side):
                A[i, j] = D[i, j] * roots[i] * roots[j]
        eigen(code, side, A, values, 0, A.column(side), failure)
        lowest = code.variable(0.0)
        for i in code.loop(0, side):
            lowest.value = values[i].at_most(lowest.value)
        found[0] = code.select(failure[0].equals(0), lowest.value, math.nan)
        least[0] = found[0].at_most(least[0])
