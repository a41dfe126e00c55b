"""An exact chart seen in floating point."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from flint import fmpq_mpoly

from sosctrl.concurrency import cached_property
from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import rational
from sosctrl.problem.intervals import Interval, is_point
from sosctrl.sos.module import Grading, Module, Weight
from sosctrl.sos.polynomial import Polynomial

_NEGLIGIBLE = 1e-11  # a remainder this small beside its envelope is left to the checker's residual
NEGLIGIBLE_IN_INPUTS = 5e-7  # where it would otherwise cost constraints of the full degree


class FloatChart:
    """A variable that the chart pins to one value, such as a point target, is substituted: z is zero there.

    The others are ``states`` (smooth in time and the states), ``remainders`` of envelopes, or ``inputs``: the
    rest, which may jump as an input does. The ``signs`` are among those.
    """

    def __init__(self, chart: Chart) -> None:
        self.chart, lifting = chart, chart.lifting
        self.size = len(chart.centres)
        self.centres, self.radii = np.array([[float(x) for x in side] for side in (chart.centres, chart.radii)])
        active = [i for i in range(self.size) if self._varies(i)]
        self.remainders = tuple(i for i in active if i in chart.remainders)
        self.signs = tuple(i for i in active if i in chart.signs)
        jumping = {i for i in active if i in self.signs or lifting.meanings[i].has(*lifting.statement.inputs)}
        self.inputs = tuple(i for i in active if i in jumping and i not in self.remainders)
        self.states = tuple(i for i in active if i not in jumping and i not in self.remainders)  # time is one
        self.coordinates = tuple(i for i in self.states if i < lifting.coordinates)
        self.pinned = [i for i in range(self.size) if i not in active]
        self._state_modules: dict[tuple[Grading, tuple[int, ...]], Module] = {}

    def _varies(self, index: int) -> bool:
        chart, scale = self.chart, self.chart.scales[index]
        symbols = chart.lifting.statement.symbols
        sides = (chart.box[symbols.index(symbol)] for symbol in chart.lifting.meanings[index].free_symbols)
        if scale is None or not self.radii[index] or all(map(is_point, sides)):
            return False
        steered = chart.lifting.meanings[index].free_symbols <= set(chart.lifting.statement.inputs)
        least = NEGLIGIBLE_IN_INPUTS if steered else _NEGLIGIBLE
        return not (scale.less and self.radii[index] < least * np.abs(scale.less.coefficients).sum())

    def polynomial(self, exact: fmpq_mpoly) -> Polynomial:
        exponents = np.array(exact.monoms(), dtype=np.int16).reshape(-1, self.size)
        terms = Polynomial.known(exponents, np.array([float(value) for value in exact.coeffs()]))
        return terms.without(self.pinned).from_monomials()

    def z(self, variable: int) -> Polynomial:
        return Polynomial.known(np.eye(1, self.size, variable, dtype=np.int16), np.ones(1))

    def seen_from(
        self,
        polynomial: Polynomial,
        other: "FloatChart",
        places: Sequence[int] | None = None,
        ranges: Mapping[int, Interval] | None = None,
    ) -> Polynomial:
        """A polynomial in this frame's z, or in that of other ``ranges`` for some variables, in terms of the other's.

        If the other has different variables, this one's coordinates have these ``places`` among them.
        """
        for i in polynomial.variables:
            j, centre, radius = places[i] if places else i, self.chart.centres[i], self.chart.radii[i]
            if ranges and i in ranges:
                lower, upper = map(rational, ranges[i])
                centre, radius = (lower + upper) / 2, (upper - lower) / 2
            offset = float((other.chart.centres[j] - centre) / radius)
            polynomial = polynomial.substitute(i, offset, other.radii[j] / float(radius) * (j in other.states))
        if not places:
            return polynomial
        exponents = np.zeros((len(polynomial.values), other.size), dtype=np.int16)
        exponents[:, places] = polynomial.exponents[:, : len(places)]
        return Polynomial(exponents, polynomial.columns, polynomial.values)

    @cached_property
    def inequalities(self) -> list[Weight]:
        """Labels are the checker's names for the factors. What holds on the whole box is left out."""
        return self._weights()

    def _weights(self) -> list[Weight]:
        weights, seen = [], set()
        for j, exact in self.chart.inequalities.items():
            g = self.polynomial(exact)
            if not (self._holds_anyway(g) or (not g.variables and self._rounding(exact))) and str(exact) not in seen:
                weights.append(Weight((f"g{j}",), g))
            seen.add(str(exact))
        return weights

    def _holds_anyway(self, g: Polynomial) -> bool:
        constant = g.values[~g.exponents.any(axis=1)].sum()
        if not g.variables:
            return bool(constant >= 0)
        confined = g.variables.isdisjoint(self.chart.unconfined)
        return bool(confined and g.degree() == 1 and 2 * constant > g.norm() * (1 + 1e-9))

    @cached_property
    def equalities(self) -> list[tuple[int, Polynomial]]:
        distinct = {str(e.middle): (j, e.middle) for j, e in self.chart.equalities.items()}.values()
        found = [(j, self.polynomial(exact), exact) for j, exact in distinct]
        return [(j, e) for j, e, exact in found if e.variables or (e.norm() and not self._rounding(exact))]

    @property
    def constraints(self) -> list[Polynomial]:
        return [weight.polynomial for weight in self.inequalities] + [e for _, e in self.equalities]

    def _rounding(self, exact: fmpq_mpoly) -> bool:
        """Whether a constant is no larger than its variation over the pinned variables' tiny ranges."""
        sizes = [abs(float(value)) for value in exact.coeffs()]
        return self.polynomial(exact).norm() < 0.99 * sum(sizes)

    def module(self, grading: Grading, corner: Mapping[int, int] | None = None, mild: Sequence[int] = ()) -> Module:
        """The module of the set's constraints on just the graded variables, where others are 1 or -1."""
        variables = {i for group, _ in grading for i in group}
        boxed = sorted(variables - self._implied(variables) - set(self.chart.unconfined))
        box = [_box_weight(self.size, i) for i in boxed]
        weights = [Weight(weight.label, at_corner(weight.polynomial, corner or {})) for weight in self.inequalities]
        weights = [w for w in weights if w.polynomial.variables <= variables and not self._holds_anyway(w.polynomial)]
        equalities = [(j, at_corner(e, corner or {})) for j, e in self.equalities]
        equalities = [(j, e) for j, e in equalities if e.variables <= variables and e.norm()]
        return Module(self.size, grading, box + weights, equalities, mild)

    def state_module(self, degree: int, states: Sequence[int] | None = None, mild: Sequence[int] = ()) -> Module:
        key = ((self.states if states is None else tuple(states), degree // 2),), tuple(mild)
        if key not in self._state_modules:
            self._state_modules[key] = self.module(key[0], mild=mild)
        return self._state_modules[key]

    @cached_property
    def rules(self) -> Module:
        """A module that is only for reducing by the equalities."""
        return self.module(((self.states, 1), (self.inputs, 1)))

    def _implied(self, variables: set[int]) -> set[int]:
        """On a circle the bounds of s follow from those of c, and on a whole circle c has none."""
        circles = [circle for circle in self.chart.lifting.circles if {circle.cosine, circle.sine} <= variables]
        return {circle.sine for circle in circles} | {c.cosine for c in circles if self.radii[c.cosine] == 1}


@cache
def _box_weight(size: int, i: int) -> Weight:
    """1 - z^2, which is half of T_0 - T_2."""
    rows = np.outer([0, 2], np.eye(1, size, i)).astype(np.int16)
    return Weight((f"1+z{i}", f"1-z{i}"), Polynomial.known(rows, np.array([0.5, -0.5])))


def at_corner(polynomial: Polynomial, corner: Mapping[int, int]) -> Polynomial:
    for variable, value in corner.items():
        polynomial = polynomial.substitute(variable, value)
    return polynomial
