"""Operations entry by entry."""

from sosctrl.native.assembler import LANES, Code, Doubles, Kernel, Matrix, Number


@Kernel
def multiply(
    code: Code, rows: Number, columns: Number, out: Matrix, plus: Matrix, a: Matrix, b: Matrix, by_column: Matrix
) -> None:
    """out[i, j] = plus[i, j] + a[i, j] b[i, j] by_column[0, j]."""
    whole = rows & -LANES
    for j in code.loop(0, columns):
        (target, old, first, second), scale = (matrix.column(j) for matrix in (out, plus, a, b)), by_column[0, j]
        for i in code.loop(0, whole, LANES):
            target[i] = old.vector(i).plus_product(first.vector(i) * scale, second.vector(i))
        for i in code.loop(whole, rows):
            target[i] = old[i].plus_product(first[i] * scale, second[i])


@Kernel
def shifted(code: Code, side: Number, out: Matrix, D: Matrix, a: Doubles, diagonal: Doubles, lower: Number) -> None:
    """out = a D + diag(diagonal). With ``lower``, it has zeros above the diagonal."""
    scale = a[0]
    for j in code.loop(0, side):
        target, source, first = out.column(j), D.column(j), j * lower
        for i in code.loop(0, first):
            target[i] = 0.0
        for i in code.loop(first, side):
            target[i] = scale * source[i]
        target[j] += diagonal[j]


@Kernel
def lyapunov(code: Code, side: Number, out: Matrix, A: Matrix, diagonal: Doubles) -> None:
    """With l the diagonal matrix, solves l out + out l = A + A'."""
    for j in code.loop(0, side):
        own = diagonal[j]
        for i in code.loop(j, side):
            out[i, j] = out[j, i] = (A[i, j] + A[j, i]) / (diagonal[i] + own)
