"""The size of a program, from which each back end predicts its memory and its work."""

from collections.abc import Sequence
from dataclasses import dataclass

from sosctrl.sos.module import Module


@dataclass(frozen=True)
class Shape:
    """One constraint: its equations, at most how many unknowns it holds, and the sides of its Gram matrices."""

    rows: int
    columns: int
    sides: tuple[int, ...]

    @classmethod
    def of(cls, module: Module, columns: int) -> "Shape":
        return cls(module.dimension, columns, tuple(block.side for block in module.blocks))

    @property
    def words(self) -> float:
        """How many numbers the structured solver keeps for it. The factors are fitted to benchmarks/scaling.py."""
        sampled = self.rows * (0.75 * self.rows + 2 * self.columns + 3 * sum(self.sides))
        return sampled + 25 * sum(side**2 for side in self.sides)


@dataclass(frozen=True)
class Size:
    """The shape of each constraint, and of the system that couples them."""

    shapes: tuple[Shape, ...]
    chain: int  # the unknowns form this many sets, each coupled to its neighbours only
    link: int  # about how many unknowns each set has

    @classmethod
    def of(cls, constraints: Sequence[tuple[Module, int]], chain: int, link: int) -> "Size":
        return cls(tuple(Shape.of(module, columns) for module, columns in constraints), chain, link)

    @property
    def rows(self) -> int:
        return sum(shape.rows for shape in self.shapes)

    @property
    def sides(self) -> list[int]:
        return [side for shape in self.shapes for side in shape.sides]

    def __str__(self) -> str:
        return f"{self.rows} equations, largest block {max(self.sides)}"
