"""The chart of a claim about a closed loop.

Its set is small, so every function gets an envelope of a high order, and every formula is close to a polynomial of low
degree. The program sees only that polynomial. The rest is left to the checker's residual.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
import sympy as sp

from sosctrl import clock, meter
from sosctrl.bounds.fitting import fit
from sosctrl.certificate.loop_claims import Claim
from sosctrl.model.chart import Chart, values_of
from sosctrl.model.envelopes import as_function_of
from sosctrl.model.graph import Envelope, Graph, Patch, Scale, Variable
from sosctrl.model.lifting import Lifting, written
from sosctrl.problem.elementary import KINKS, Sign, kink
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import Box, is_point
from sosctrl.relaxation.frame import FloatChart
from sosctrl.sos.module import Weight
from sosctrl.sos.polynomial import Polynomial

_ORDER, _ACCURACY = 12, 3e-7  # of an envelope
SLIGHT = 2e-3  # of a polynomial's variation: terms of a higher degree that add up to less do not count


def functions_in(formulas: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Each term that is no polynomial in its arguments; for a kink, its sign."""
    found = []
    for term in (term for formula in formulas for term in sp.postorder_traversal(formula)):
        if term.is_Atom or term.is_Add or term.is_Mul or not term.free_symbols:
            continue
        if isinstance(term, KINKS):
            found.append(Sign(kink(term), evaluate=False))
        elif not (term.is_Pow and term.exp.is_Integer):
            found.append(term)
        elif term.exp < 0:
            found.append(1 / term.base)
    return list(dict.fromkeys(found))


def chart_for(claim: Claim, knots: Sequence[float] = ()) -> Chart:
    """In parts, between these values of the first y."""
    statement, box = claim.statement, claim.case.box
    variables = [Variable("value", symbol.name) for symbol in statement.symbols]
    for term in functions_in(statement.running_formulas):
        function, argument = ("sign", term.args[0]) if isinstance(term, Sign) else ("value", term)
        variables.append(Variable(function, written(argument, statement.vocabulary)))
    lifting = Lifting(statement, variables, 1 + len(statement.states))
    if not knots:
        return claim.cut(_whole(lifting, box))
    scales = (Scale(box[i]) if i < lifting.coordinates else None for i in range(len(variables)))
    chart = Chart(lifting, Patch(box, tuple(scales)), "running")
    chart.divide([_whole(lifting, (box[0], side, *box[2:])) for side in pairwise([-1.0, *knots, 1.0])])
    return claim.cut(chart)


def graph_of(chart: Chart) -> Graph:
    return Graph(chart.lifting.variables, chart.lifting.coordinates, (chart.patch,), ())


def _whole(lifting: Lifting, box: Box) -> Chart:
    clock.check()
    meter.charge("chart", 10)
    chart = Chart(lifting, Patch(box, tuple(_scale(lifting, term, box) for term in lifting.meanings)), "running")
    for i in range(len(lifting.statement.path)):
        chart.add("path", i)
    for i in chart.signs:
        chart.add("sign", i)
    return chart


def _scale(lifting: Lifting, term: sp.Expr, box: Box) -> Scale:
    statement = lifting.statement
    if term.is_Symbol or isinstance(term, Sign):
        return Scale(values_of(term, statement.symbols, box))
    lower, upper = extent(argument := term.args[0], statement.symbols, box)
    if lower == upper or is_point((lower, upper)):
        lower, upper = values_of(term, statement.symbols, box)
        return Scale((lower - 1e-14 * abs(lower), upper + 1e-14 * abs(upper)))
    over = lower - 1e-14 * abs(lower), upper + 1e-14 * abs(upper)
    series, rest = fit(as_function_of(term, argument), over, _ORDER, _ACCURACY)
    return Scale(rest, less=Envelope(written(argument, statement.vocabulary), over, series))


def degree_within(polynomial: Polynomial, variables: Sequence[int], share: float) -> int:
    """The least degree in these variables beyond which no more than a share of its variation is left."""
    sizes = np.bincount(polynomial.exponents[:, list(variables)].sum(axis=1), np.abs(polynomial.values), 1)
    beyond = np.cumsum(sizes[::-1])[::-1] - sizes
    return int(np.argmax(beyond <= share * beyond[0]))


def up_to(polynomial: Polynomial, variables: Sequence[int], degree: int) -> Polynomial:
    return polynomial.where(polynomial.exponents[:, list(variables)].sum(axis=1) <= degree)


class SmallChart(FloatChart):
    """For a program of one degree. Remainders are left out, and so are the ``still`` symbols."""

    def __init__(self, chart: Chart, still: Sequence[sp.Symbol], degree: int) -> None:
        self._still, self.degree = {*chart.remainders, *map(chart.lifting.places.get, still)}, degree
        super().__init__(chart)

    def _varies(self, index: int) -> bool:
        return index not in self._still and super()._varies(index)

    def _weights(self) -> list[Weight]:
        """Each is cut to a degree that leaves room for its multiplier, if that changes it only slightly."""
        weights, variables = [], (*self.states, *self.inputs)
        for weight in super()._weights():
            has_room = 0 < degree_within(weight.polynomial, variables, SLIGHT) <= self.degree - 2
            weights.append(Weight(weight.label, up_to(weight.polynomial, variables, self.degree - 2 * has_room)))
        return weights
