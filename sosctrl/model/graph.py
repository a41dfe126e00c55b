"""The shape of a proof, as plain values: variables, the sets that claims are made on, and the edges between them.

A search proposes these and a certificate states them. Nothing here is trusted until a chart has confirmed it.
"""

from dataclasses import dataclass
from itertools import pairwise

from sosctrl.problem.intervals import Box, Interval

FUNCTIONS = ("value", "cos", "sin", "sign")
FACTS = ("path", "initial", "terminal", "waypoint", "fixed", "lower", "upper", "circle", "arc", "root", "sign")
EDGES = ("start", "junction", "ending", "exit", "crossing")


@dataclass(frozen=True)
class Variable:
    """One of ``FUNCTIONS`` of a formula in time, the states and the inputs."""

    function: str
    of: str


@dataclass(frozen=True)
class Envelope:
    """A Chebyshev series in a formula, whose values in ``over`` are mapped onto [-1, 1]."""

    argument: str
    over: Interval
    coefficients: tuple[float, ...]


@dataclass(frozen=True)
class Scale:
    """The variable, less any envelope, is the middle of ``range`` plus half its width times z.

    z stays in [-1, 1] if it is confined. If not, the range is only a unit.
    """

    range: Interval
    confined: bool = True
    less: Envelope | None = None


@dataclass(frozen=True)
class Fact:
    """A relation that holds on a set: one of ``FACTS``, about the item ``index``, multiplied by ``2 ** shift``."""

    source: str
    index: int
    shift: int = 0


@dataclass(frozen=True)
class Patch:
    """A set: a box of time, states and inputs, cut by facts. A variable that it does not use has no scale.

    If it has parts, its claim is proved on each of those, which have scales and facts of their own.
    """

    box: Box
    scales: tuple[Scale | None, ...]
    facts: tuple[Fact, ...] = ()
    parts: tuple["Patch", ...] = ()


@dataclass(frozen=True)
class Knots:
    """Values of one coordinate, between which v is a polynomial of its own. v is continuous across them."""

    variable: int
    values: tuple[float, ...]

    def slabs(self, side: Interval) -> list[Interval]:
        """Into which they cut the range that the coordinate has on a cell."""
        return list(pairwise([side[0], *(value for value in self.values if side[0] < value < side[1]), side[1]]))


@dataclass(frozen=True)
class Passage:
    """A way from one v to the next, on which ``v before <= cost + v after`` is claimed.

    A start comes from the floor of that number. An ending and an exit lead nowhere. A crossing leads to the
    same time and state in a second layer of cells.
    """

    kind: str
    source: int
    target: int | None


@dataclass(frozen=True)
class Graph:
    """The cells that hold a v, and the edges between them."""

    variables: tuple[Variable, ...]
    coordinates: int  # v may depend on this many of the variables, from the first
    cells: tuple[Patch, ...]
    edges: tuple[tuple[Passage, Patch], ...]
    knots: Knots | None = None

    @property
    def edge_names(self) -> list[str]:
        """What each edge's proof is called. A cell has one junction into it and one ending, but many others."""
        numbers = (
            {"exit": place, "crossing": place, "junction": way.target}.get(way.kind, way.source)
            for place, (way, _) in enumerate(self.edges)
        )
        return [f"{way.kind} {number}" for (way, _), number in zip(self.edges, numbers)]


def part_names(name: str, patch: Patch) -> list[str]:
    """What the proofs of a set's claim are called."""
    return [f"{name}/{k}" for k in range(len(patch.parts))] or [name]
