"""Products of matrices, some of them fused with what the solver does next."""

from sosctrl.native.assembler import LANES, VECTOR, Code, Doubles, Kernel, Matrix, Number
from sosctrl.native.kernels.tiles import HEIGHT, WIDTH, Tile, neighbours, strips


@Kernel
def product(
    code: Code,
    rows: Number,
    columns: Number,
    depth: Number,
    C: Matrix,
    A: Matrix,
    B: Matrix,
    across: Number,
    add: Number,
    lower: Number,
) -> None:
    """C = A B', or C += add A B'. B's rows are ``across`` apart. With ``lower``, the upper triangle may be left out."""
    sign = code.filled(code.real(add))
    for strip in strips(code, rows):
        for j in code.loop(0, code.select(lower > 0, columns.at_most(strip.top + HEIGHT), columns), WIDTH):
            tile = Tile(strip, neighbours(j, columns))
            tile.prefetch(C)
            tile.add_products(strip.of(A), B, across, 0, depth)
            with code.when(add.equals(0)):
                tile.store(C, tile.values)
            with code.when(~add.equals(0)):
                pairs = zip(tile.load(C), tile.values)
                tile.store(C, [[old.plus_product(sign, new) for old, new in zip(*pair)] for pair in pairs])


@Kernel
def squared_products(
    code: Code, rows: Number, columns: Number, side: Number, M: Matrix, Q: Matrix, g: Doubles, room: Doubles
) -> None:
    """Adds the first columns of (g g') * (Q Q')^2 to M, from the diagonal down. The room is for one strip of Q."""
    for strip in strips(code, rows):
        left = strip.packed(Q, side, room)
        for j in code.loop(0, columns.at_most(strip.top + HEIGHT), WIDTH):
            tile, sums = Tile(strip, neighbours(j, columns)), []
            tile.prefetch(M)
            tile.add_products(left, Q, 1, 0, side)
            for place, column, olds in zip(tile.columns, tile.values, tile.load(M)):
                by_column, terms = code.filled(g[place]), zip(olds, column, strip.load(g))
                sums.append([old.plus_product(new * by_row, new * by_column) for old, new, by_row in terms])
            tile.store(M, sums)


@Kernel
def quadratic_forms(code: Code, rows: Number, side: Number, out: Doubles, Q: Matrix, D: Matrix) -> None:
    """The diagonal of Q D Q'. D is symmetric, so what lies beside its diagonal tiles is taken once and doubled."""
    for strip in strips(code, rows):
        strip.store(out, [code.constant(0.0, VECTOR)] * strip.count)
        for j in code.loop(0, side, WIDTH):
            tile = Tile(strip, neighbours(j, side))
            tile.add_products(strip.of(Q), D, 1, 0, j)
            for total in (total for column in tile.sums for total in column):
                total.value += total.value
            tile.add_products(strip.of(Q), D, 1, j, side.at_most(j + WIDTH))
            for k, (place, column) in enumerate(zip(tile.columns, tile.values)):
                with code.when(j + k < side):
                    terms = zip(strip.load(out), column, strip.load(Q.column(place)))
                    strip.store(out, [old.plus_product(new, q) for old, new, q in terms])


@Kernel
def inner_products(code: Code, rows: Number, side: Number, C: Matrix, A: Matrix, B: Matrix, w: Doubles) -> None:
    """C = A' diag(w) B, which is known to be symmetric, and comes out exactly so."""
    whole = rows & -LANES
    for j in code.loop(0, side, 3):
        across = neighbours(j, side, 3)
        for i in code.loop(j, side, WIDTH):
            down = neighbours(i, side)
            lefts, rights = [A.column(place) for place in down], [B.column(place) for place in across]
            sums = [[code.variable(0.0, VECTOR) for _ in across] for _ in down]
            for start, stop, step in ((0, whole, LANES), (whole, rows, 1)):  # by vectors, and then the rest
                read = Doubles.vector if step > 1 else Doubles.__getitem__
                for k in code.loop(start, stop, step):
                    weight = read(w, k)
                    weighted = [weight * read(right, k) for right in rights]
                    for left, row in zip(lefts, sums):
                        factor = read(left, k)
                        for other, total in zip(weighted, row):
                            total.value = total.value.plus_product(factor, other)
                for total in (total for row in sums for total in row if step > 1):
                    total.value = total.value.sum()
            for a, row in zip(down, sums):
                for b, total in zip(across, row):
                    C[a, b] = C[b, a] = total.value
