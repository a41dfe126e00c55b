"""Cholesky factors, and division by them."""

from sosctrl.native.assembler import INTEGER, Code, Integers, Kernel, Matrix, Number
from sosctrl.native.kernels.products import product
from sosctrl.native.kernels.tiles import HEIGHT, WIDTH, Tile, neighbours, strips


@Kernel
def divide(code: Code, rows: Number, side: Number, A: Matrix, L: Matrix) -> None:
    """A = A inv(L')."""
    for strip in strips(code, rows):
        for j in code.loop(0, side, WIDTH):
            tile, solved = Tile(strip, neighbours(j, side)), list[list[Number]]()
            tile.add_products(strip.of(A), L, 1, 0, j)
            for place, known in zip(tile.columns, tile.values):
                left = [given - part for given, part in zip(strip.load(A.column(place)), known)]
                for earlier, vectors in zip(tile.columns, solved):
                    factor = code.filled(-L[place, earlier])
                    left = [rest.plus_product(vector, factor) for rest, vector in zip(left, vectors)]
                inverse = code.filled(1.0 / L[place, place])
                solved.append([rest * inverse for rest in left])
            tile.store(A, solved)


@Kernel
def factor(code: Code, side: Number, M: Matrix, failure: Integers) -> None:
    """The lower triangle becomes its Cholesky factor, a strip at a time. Zeros above it stay zeros."""
    top, failed = code.variable(0, INTEGER), code.variable(0, INTEGER)
    with code.repeat(lambda: (top.value < side) & failed.value.equals(0)):
        rows, strip, corner = (side - top.value).at_most(HEIGHT), M.corner(top.value, 0), M.corner(top.value, top.value)
        with code.when(top.value > 0):
            divide(code, rows, top.value, strip, M)
            product(code, rows, rows, top.value, corner, strip, strip, 1, -1, 0)
        for j in code.loop(0, rows):
            pivot, column = corner[j, j], corner.column(j)
            failed.value = code.select(pivot > 0.0, failed.value, 1)
            root, inverse = code.sqrt(pivot), 1.0 / pivot
            for k in code.loop(j + 1, rows):
                share, later = -column[k] * inverse, corner.column(k)
                for i in code.loop(k, rows):
                    later[i] = later[i].plus_product(column[i], share)
                later[j], column[k] = 0.0, column[k] * (root * inverse)
            column[j] = root
        top.value += HEIGHT
    failure[0] = failed.value
