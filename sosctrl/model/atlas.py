"""The charts of a graph: one for each cell and each edge."""

from collections.abc import Sequence
from dataclasses import dataclass

from sosctrl.concurrency import cached_property
from sosctrl.model.chart import Chart
from sosctrl.model.graph import Graph, Passage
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

    def __init__(self, lifting: Lifting, running: Sequence[Chart], edges: Sequence[tuple[Passage, Chart]]) -> None:
        self.lifting, self.statement, self.running, self.edges = lifting, lifting.statement, running, edges
        self.cells = tuple(Cell(chart.box[0], chart.box[1 : 1 + len(self.statement.states)]) for chart in running)

    @classmethod
    def of(cls, statement: Statement, graph: Graph) -> "Atlas":
        lifting = Lifting(statement, graph.variables, graph.coordinates)
        running = [Chart(lifting, patch, "running") for patch in graph.cells]
        return cls(lifting, running, [(way, Chart(lifting, patch, way.kind)) for way, patch in graph.edges])

    @cached_property
    def graph(self) -> Graph:
        cells = (chart.patch for chart in self.running)
        edges = ((way, chart.patch) for way, chart in self.edges)
        return Graph(self.lifting.variables, self.lifting.coordinates, tuple(cells), tuple(edges))
