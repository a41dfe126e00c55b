"""The modules of a relaxation, and so its size, with nothing assembled."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sosctrl.concurrency import cached_property
from sosctrl.model.narrowing import Floors
from sosctrl.problem.hybrid import Link, Node, Threshold
from sosctrl.relaxation.cases import around_remainders, remainder_modules
from sosctrl.relaxation.cliques import Cliques
from sosctrl.relaxation.forms import FORMS, Form
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.scaled import Edge, ScaledGraph, power_of_four
from sosctrl.sos.module import Module
from sosctrl.sos.size import Size


@dataclass(frozen=True)
class ScaledLink:
    """The sets on which a link can be taken, as the edges of a graph. Each is named by its place on the grid."""

    instant: Threshold
    graph: ScaledGraph
    #: Whether a trajectory can take it twice.
    repeats: bool


@dataclass(frozen=True, eq=False)
class ScaledSystem:
    """The graph of each node that can be entered, the start first, and of each link that can be taken."""

    nodes: Mapping[Node, ScaledGraph]
    #: For each node, the place on the grid of each of its cells.
    places: Mapping[Node, list[int]]
    links: Mapping[Link, ScaledLink]
    cuts: tuple[float, ...]
    cap: int | None
    #: Whether the cap can bind, so that a toll on transitions may prove more.
    tolled: bool

    @property
    def first(self) -> ScaledGraph:
        return next(iter(self.nodes.values()))

    @property
    def graphs(self) -> list[ScaledGraph]:
        return [*self.nodes.values(), *(link.graph for link in self.links.values())]

    @property
    def is_in_parts(self) -> bool:
        return any(graph.is_in_parts for graph in self.graphs)

    @property
    def obstacle_to_paper_form(self) -> str | None:
        return next(filter(None, (graph.obstacle_to_paper_form for graph in self.nodes.values())), None)

    def least_degree(self, form: str) -> int:
        return max(graph.least_degree(form) for graph in self.graphs)

    @cached_property
    def cost_scale(self) -> float:
        """The nodes share the time, so the dearest of them sets it."""
        jumps = max((link.graph.cost_size for link in self.links.values()), default=0.0)
        return power_of_four(max(graph.cost_size for graph in self.nodes.values()) + jumps)

    @cached_property
    def ceiling(self) -> float:
        """No trajectory costs more."""
        jumps = max((link.graph.ceiling for link in self.links.values()), default=0.0)
        count = (self.cap or math.inf) if any(link.repeats for link in self.links.values()) else len(self.links)
        return sum(graph.ceiling for graph in self.nodes.values()) + (jumps and jumps * count)


@dataclass(frozen=True, eq=False)
class Plan:
    """One relaxation of a hybrid system. Exits are charged by the floors."""

    scaled: ScaledSystem
    form: str
    degree: int
    floors: Floors
    extra: int = 0  # degree in the inputs, above the least
    layout: Layout = Layout()

    @property
    def pieces(self) -> int:
        return len(self.scaled.cuts) + 1

    @cached_property
    def forms(self) -> dict[Node, list[Form]]:
        """Of each cell, or of each of its parts."""
        form, given = FORMS[self.form], (self.degree, self.extra, self.layout)
        return {
            node: [form(graph, index, *given) for index in range(len(graph.pieces))]
            for node, graph in self.scaled.nodes.items()
        }

    @cached_property
    def cliques(self) -> dict[Edge, Cliques]:
        return {edge: self._cliques(edge) for graph in self.scaled.graphs for edge in graph.edges}

    def _cliques(self, edge: Edge) -> Cliques:
        arrangement = self.layout.on(edge.frame)
        supports = [*edge.cost.supports, *(support | edge.denominator.variables for support in arrangement.supports)]
        supports += [support & set(arrangement.states) for support in around_remainders(arrangement, supports).values()]
        return Cliques(arrangement, supports, [edge.frame.inputs], [edge.cost], self.degree)

    @property
    def can_gain_in_inputs(self) -> bool:
        """Whether a higher degree in the inputs, or finer envelopes of them, could prove more."""
        for form in (form for forms in self.forms.values() for form in forms if form.piece.cell == 0):
            lifting = form.frame.chart.lifting
            enveloped = (
                lifting.meanings[i].free_symbols <= set(lifting.statement.inputs) for i in form.frame.remainders
            )
            if any(enveloped) or any(part.can_gain for part in form.parts):
                return True
        return False

    @cached_property
    def size(self) -> Size:
        widths = {node: forms[0].steering(-1).dimension for node, forms in self.forms.items()}
        constraints = [pair for forms in self.forms.values() for form in forms for pair in form.modules()]
        for node, graph in self.scaled.nodes.items():
            for edge in (edge for edge in graph.edges if edge.way.kind != "start"):
                constraints += self._modules(edge, widths[node] * (1 if edge.way.target is None else 2))
        widest = max(columns for _, columns in constraints) + sum(widths.values()) - max(widths.values())
        for link, scaled in self.scaled.links.items():
            for edge in scaled.graph.edges:
                constraints += self._modules(edge, widths[link.source] + widths[link.target])
        # The unknowns form a grid of pieces by groups, which is a chain of slices along its longer side.
        atlases = [graph.atlas for graph in self.scaled.nodes.values()]
        along = max(self.pieces, *(len(atlas.cells) for atlas in atlases))
        slabs = max(len(atlas.slabs(cell)) for atlas in atlases for cell in range(len(atlas.cells)))
        slices = sorted((along, slabs * max(len(forms[0].arrangement.groups) for forms in self.forms.values())))
        return Size.of(constraints, slices[1], widest * (slices[0] + 1) // 2)

    def _modules(self, edge: Edge, columns: int) -> Iterator[tuple[Module, int]]:
        """Of each of an edge's constraints, with about how many unknowns it holds."""
        arrangement = self.layout.on(edge.frame)
        for module in self.cliques[edge].modules:
            yield module, min(columns, 8 * self.degree * module.dimension)
        around = around_remainders(arrangement, edge.cost.supports)
        for module in remainder_modules(arrangement, around, [edge.cost], self.degree):
            yield module, columns
