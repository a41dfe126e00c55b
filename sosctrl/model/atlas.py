"""The charts of a graph: one for each cell and each edge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError
from sosctrl.model.chart import Chart
from sosctrl.model.graph import Graph, Knots, Passage
from sosctrl.model.lifting import Lifting
from sosctrl.problem.intervals import Box, Interval
from sosctrl.problem.statement import Statement


@dataclass(frozen=True)
class Cell:
    """A span of time, and a box that holds the state throughout it. An infinite horizon has times (0, 0)."""

    times: Interval
    box: Box


class Atlas:
    """A graph once each of its sets is confirmed."""

    def __init__(
        self,
        lifting: Lifting,
        running: Sequence[Chart],
        edges: Sequence[tuple[Passage, Chart]],
        knots: Knots | None = None,
    ) -> None:
        self.knots = knots
        self.lifting, self.statement, self.running, self.edges = lifting, lifting.statement, running, edges
        self.cells = tuple(Cell(chart.box[0], chart.box[1 : 1 + len(self.statement.states)]) for chart in running)

    @classmethod
    def of(cls, statement: Statement, graph: Graph) -> "Atlas":
        lifting = Lifting(statement, graph.variables, graph.coordinates)
        running = [Chart(lifting, patch, "running") for patch in graph.cells]
        return cls(
            lifting, running, [(way, Chart(lifting, patch, way.kind)) for way, patch in graph.edges], graph.knots
        )

    @cached_property
    def graph(self) -> Graph:
        cells = (chart.patch for chart in self.running)
        edges = ((way, chart.patch) for way, chart in self.edges)
        return Graph(self.lifting.variables, self.lifting.coordinates, tuple(cells), tuple(edges), self.knots)

    def slabs(self, cell: int) -> list[Interval]:
        """The ranges of the knotted coordinate on which the cell's v is one polynomial. Without knots there is one."""
        if self.knots is None:
            return [(-math.inf, math.inf)]
        i, values = self.knots.variable, self.knots.values
        scale = self.running[cell].scales[i] if i < self.lifting.coordinates else None
        if (
            scale is None
            or self.lifting.meanings[i] not in self.statement.states
            or any(a >= b for a, b in pairwise(values))
        ):
            raise InputError("knots must be rising values of a state that is a coordinate")
        return self.knots.slabs(scale.range)


def slab_holding(slabs: Sequence[Interval], side: Interval) -> int:
    """The outer two reach as far as is needed."""
    for k, (lower, upper) in enumerate(slabs):
        if (k == 0 or lower <= side[0]) and (k == len(slabs) - 1 or side[1] <= upper):
            return k
    raise InputError("a set reaches across a knot of v")
