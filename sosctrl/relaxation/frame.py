"""An exact chart seen in floating point."""

from functools import cached_property

import numpy as np
from flint import fmpq_mpoly

from sosctrl.model.chart import Chart
from sosctrl.model.lifting import is_point
from sosctrl.sos.module import Grading, Module, Weight
from sosctrl.sos.polynomial import Polynomial


class Frame:
    """A variable that the chart pins to one value, such as a point target, is substituted: z is zero there."""

    def __init__(self, chart: Chart) -> None:
        self.chart, lifting = chart, chart.lifting
        self.size = len(chart.centres)
        self.centres, self.radii = np.array([[float(x) for x in side] for side in (chart.centres, chart.radii)])
        symbols = lifting.statement.symbols
        active = [i for i, source in enumerate(lifting.sources) if not is_point(chart.box[symbols.index(source)])]
        self.states = tuple(i for i in active if i < lifting.first_input)  # time is one of them
        self.inputs = tuple(i for i in active if i >= lifting.first_input)
        self._pinned = [i for i in range(self.size) if i not in active]

    def polynomial(self, exact: fmpq_mpoly) -> Polynomial:
        exponents = np.array(exact.monoms(), dtype=np.int16).reshape(-1, self.size)
        terms = Polynomial.known(exponents, np.array([float(value) for value in exact.coeffs()]))
        return terms.without(self._pinned).from_monomials()

    def z(self, variable: int) -> Polynomial:
        return Polynomial.known(np.eye(1, self.size, variable, dtype=np.int16), np.ones(1))

    def seen_from(self, polynomial: Polynomial, other: "Frame") -> Polynomial:
        """A polynomial in this frame's z, in terms of the other's."""
        for i in polynomial.variables:
            offset = float((other.chart.centres[i] - self.chart.centres[i]) / self.chart.radii[i])
            polynomial = polynomial.substitute(i, offset, other.radii[i] / self.radii[i] * (i in other.states))
        return polynomial

    @cached_property
    def inequalities(self) -> list[Weight]:
        """Labels are the checker's names for the factors. What holds on the whole box is left out."""
        weights, seen = [], set()
        for j, exact in enumerate(self.chart.inequalities):
            g = self.polynomial(exact)
            constant = g.values[~g.exponents.any(axis=1)].sum()
            redundant = (g.variables and g.degree() == 1 and 2 * constant > g.norm() * (1 + 1e-9)) or (
                not g.variables and (constant >= 0 or self._rounding(exact))
            )
            if not redundant and str(exact) not in seen:
                weights.append(Weight((f"g{j}",), g))
            seen.add(str(exact))
        return weights

    @cached_property
    def equalities(self) -> list[tuple[int, Polynomial]]:
        distinct = {str(e.middle): (j, e.middle) for j, e in enumerate(self.chart.equalities)}.values()
        found = [(j, self.polynomial(exact), exact) for j, exact in distinct]
        return [(j, e) for j, e, exact in found if e.variables or (e.norm() and not self._rounding(exact))]

    def _rounding(self, exact: fmpq_mpoly) -> bool:
        """Whether a constant is no larger than its variation over the pinned variables' tiny ranges."""
        sizes = [abs(float(value)) for value in exact.coeffs()]
        return self.polynomial(exact).norm() < 0.99 * sum(sizes)

    def module(self, grading: Grading) -> Module:
        """The module of the set's constraints on just the graded variables."""
        variables = {i for group, _ in grading for i in group}
        one = Polynomial.constant(self.size, 1.0)
        boxed = sorted(variables - self._implied())
        box = [Weight((f"1+z{i}", f"1-z{i}"), one - self.z(i) * self.z(i)) for i in boxed]
        inequalities = [weight for weight in self.inequalities if weight.polynomial.variables <= variables]
        equalities = [(j, e) for j, e in self.equalities if e.variables <= variables]
        return Module(self.size, grading, box + inequalities, equalities)

    def state_module(self, degree: int) -> Module:
        return self.module(((self.states, degree // 2),))

    def _implied(self) -> set[int]:
        """On a circle the bounds of s follow from those of c, and on a whole circle c has none."""
        cosines = [self.chart.lifting.cosine_index(circle) for circle in self.chart.lifting.circles]
        return {i + 1 for i in cosines} | {i for i in cosines if self.radii[i] == 1}
