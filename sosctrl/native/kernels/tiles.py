"""A matrix in tiles of three vectors by four columns, which with their operands just fill sixteen registers.

Nothing outside a matrix is read or written. At its edge, rows and columns of a tile repeat one another instead; so a
tile is loaded whole before any of it is stored.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from sosctrl.native.assembler import LANES, VECTOR, Code, Doubles, Matrix, Number, Operand, Variable

HEIGHT, WIDTH = 3 * LANES, 4

#: Loads a strip's part of the column with this number.
Columns: TypeAlias = Callable[[Number], list[Number]]


@dataclass(frozen=True)
class Strip:
    """Up to ``HEIGHT`` rows from ``top`` on, as vectors."""

    code: Code
    top: Number
    #: From the top: where each vector begins; or, with too few rows for that, where each lane of the only one is.
    offsets: Sequence[Operand]
    by_lane: bool = False

    @property
    def count(self) -> int:
        return 1 if self.by_lane else len(self.offsets)

    def load(self, column: Doubles) -> list[Number]:
        rows = column.after(self.top)
        if self.by_lane:
            return [self.code.vector([rows[offset] for offset in self.offsets])]
        return [rows.vector(offset) for offset in self.offsets]

    def store(self, column: Doubles, vectors: Sequence[Number]) -> None:
        rows = column.after(self.top)
        for offset, part in zip(self.offsets, map(vectors[0].lane, range(LANES)) if self.by_lane else vectors):
            rows[offset] = part

    def prefetch_next(self, column: Doubles) -> None:
        """The processor does not foresee reads that go across the columns."""
        for row in (HEIGHT + LANES - 1, 2 * HEIGHT - 1):
            column.prefetch(self.top + row)

    def packed(self, A: Matrix, columns: Number, room: Doubles) -> Columns:
        """Copies its part of A to where that is compact, and so stays in cache. Returns what loads a column there."""
        places = [LANES * k for k in range(self.count)]
        for k in self.code.loop(0, columns):
            self.prefetch_next(A.column(k))
            for place, vector in zip(places, self.load(A.column(k))):
                room.after(k * HEIGHT)[place] = vector
        return lambda k: [room.after(k * HEIGHT).vector(place) for place in places]

    def of(self, A: Matrix) -> Columns:
        """What loads its part of a column of A."""

        def load(k: Number) -> list[Number]:
            self.prefetch_next(A.column(k))
            return self.load(A.column(k))

        return load

    def zeros(self) -> list[Variable]:
        return [self.code.variable(0.0, VECTOR) for _ in range(self.count)]


def strips(code: Code, rows: Number) -> Iterator[Strip]:
    """A loop over the rows. Its body is written three times, for strips of three vectors, of two and of one."""
    for top in code.loop(0, rows, HEIGHT):
        left = (rows - top).at_most(HEIGHT)
        with code.when(left > 2 * LANES):
            yield Strip(code, top, [0, LANES, left - LANES])
        with code.when((left > LANES) & ~(left > 2 * LANES)):
            yield Strip(code, top, [0, left - LANES])
        with code.when(~(left > LANES)):
            yield Strip(code, top, [0, *((left - 1).at_most(lane) for lane in range(1, LANES))], by_lane=True)


def neighbours(first: Number, stop: Number, count: int = WIDTH) -> list[Number]:
    """So many places from the first on. The last one that there is stands for those beyond it."""
    return [first, *((first + k).at_most(stop - 1) for k in range(1, count))]


class Tile:
    """Sums of products, for a strip of rows and some columns."""

    def __init__(self, strip: Strip, columns: Sequence[Number]) -> None:
        self.strip, self.columns = strip, columns
        self.sums = [strip.zeros() for _ in columns]

    @property
    def values(self) -> list[list[Number]]:
        return [[total.value for total in column] for column in self.sums]

    def add_products(self, left: Columns, B: Matrix, across: Operand, start: Operand, stop: Operand) -> None:
        """Over this range of k: the left column k, times the entries of column k of B that are ``across`` apart."""
        code, offsets = self.strip.code, [j * across for j in self.columns]
        for k in code.loop(start, stop):
            vectors, factors = left(k), B.column(k)
            for offset, column in zip(offsets, self.sums):
                factor = code.filled(factors[offset])
                for vector, total in zip(vectors, column):
                    total.value = total.value.plus_product(vector, factor)

    def prefetch(self, C: Matrix) -> None:
        for j in self.columns:
            for row in (0, HEIGHT // 2, HEIGHT - 1):
                C.column(j).prefetch(self.strip.top + row)

    def load(self, C: Matrix) -> list[list[Number]]:
        return [self.strip.load(C.column(j)) for j in self.columns]

    def store(self, C: Matrix, columns: Sequence[Sequence[Number]]) -> None:
        """From right to left, so that a column comes after those that only repeat it."""
        for j, vectors in reversed(list(zip(self.columns, columns))):
            self.strip.store(C.column(j), vectors)
