"""Small certificates written out by hand, with no solver: v is affine in each variable, and no square is needed."""

import json
import math
from dataclasses import replace

import numpy as np
import sympy as sp

import sosctrl
from sosctrl.certificate.format import Certificate, encode
from sosctrl.certificate.parts import Series, Step, Theorem, Witness
from sosctrl.model import cover, reach
from sosctrl.model.atlas import Cell
from sosctrl.model.chart import values_of
from sosctrl.model.graph import Graph, Patch, Scale, Variable
from sosctrl.model.lifting import Lifting
from sosctrl.model.narrowing import Floors, Limits, discounted, narrowed
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.problem import definition_of


class Draft:
    """A problem, by default x' = u from zero with abs(u) <= 1 for one unit of time; and the steps of a proof."""

    def __init__(self, cutoff=math.inf, given_discount=0.0, **changes):
        stated = {"dynamics": {"x": "u"}, "states": {"x": (-2, 2)}, "inputs": {"u": (-1, 1)}, "initial": [0]}
        self.definition = definition_of(sosctrl.Problem(**stated | {"horizon": 1} | changes))
        self.cutoff, self.discount, self.steps = cutoff, given_discount, []
        self.known = discounted(self.definition.model, given_discount).first

    def step(self, kind, floors=(-math.inf, -math.inf), tubes=None, witness=None, invariant=None, **limits):
        limits = replace(Limits.none(self.known), **limits)
        floors = Floors(
            *floors[:2], floors[2] if len(floors) > 2 else ((-math.inf, math.inf),) * len(self.known.integral)
        )
        self.steps.append(Step(kind, limits, floors, tubes or reach.Tubes(), witness, invariant))
        self.known = self.known if kind == "bound" else narrowed(HybridSystem.of(self.known), limits).first
        return self

    def graph(self, kind, v, start, floors=(-math.inf, -math.inf), spans=None, tubes=None, limits=None, **shape):
        """One more step with a graph. ``v`` has a formula for each cell, and ``start`` is the floor under the first."""
        limits = limits or {}
        inner = narrowed(HybridSystem.of(self.known), replace(Limits.none(self.known), **limits)).first
        spans = spans or [(0.0, 0.0 if inner.infinite else float(inner.horizon))]
        cells = [Cell(span, self.known.state_box if kind == "shrink" else inner.state_box) for span in spans]
        if kind == "shrink":
            cells, edges = (
                cells * 2,
                cover.layered(self.known, cells, cover.slabs(cells, limits["corridor"], False), True),
            )
        else:
            edges = cover.passages(self.known, inner, [inner.state_box], cells, endings=kind == "bound")
        witness = self._witness(cells, list(edges), v, start, **shape)
        return self.step(kind, floors, tubes, witness, **limits)

    def _witness(self, cells, edges, v, start, extra=(), facts=(), costs=True, multipliers=(), scales=None):
        known, count = self.known, 1 + len(self.known.states)
        variables = [*(Variable("value", x.name) for x in known.symbols), *(Variable(*own) for own in extra)]
        meanings = Lifting(known, variables, count).meanings

        def patch(box, running):
            box = (*box, *known.input_box)
            used = len(meanings) if running else count
            given = [
                (scales or {}).get(i) or Scale(values_of(meaning, known.symbols, box)) if i < used else None
                for i, meaning in enumerate(meanings)
            ]
            return Patch(box, tuple(given), tuple(facts) if running else ())

        patches = [patch((cell.times, *cell.box), True) for cell in cells]
        graph = Graph(tuple(variables), count, tuple(patches), tuple((way, patch(box, False)) for way, box in edges))
        floors = (series(start, [], len(variables)),) * len(known.starts)
        return Witness(graph, costs, tuple(map(self._on_cell, v, patches)), floors, tuple(multipliers), {})

    def _on_cell(self, formula, patch):
        symbols = self.known.symbols[: 1 + len(self.known.states)]
        ranges = [map(sp.Rational, scale.range) for scale in patch.scales[: len(symbols)]]
        in_z = {x: (lower + upper) / 2 + (upper - lower) / 2 * x for x, (lower, upper) in zip(symbols, ranges)}
        return series(sp.sympify(formula).xreplace(in_z), symbols, len(patch.scales))

    def data(self, bound):
        theorem = Theorem(bound, tuple(self.steps), self.cutoff, None, self.discount)
        return json.loads(json.dumps(encode(Certificate(self.definition.document, theorem))))


def series(polynomial, symbols, size):
    """Up to the first degree in each variable, Chebyshev polynomials are the powers."""
    rows = np.array(list(np.ndindex(*[2] * len(symbols), *[1] * (size - len(symbols)))), dtype=np.int16)
    terms = sp.Poly(polynomial, *symbols).as_dict() if symbols else {(): polynomial}
    return Series(rows, np.array([float(terms.get(tuple(row[: len(symbols)]), 0)) for row in rows.tolist()]))
