"""The v of one cell: a polynomial, or one for each slab between knots, joined exactly."""

from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq_mpoly

from sosctrl.certificate import exact
from sosctrl.certificate.parts import Series
from sosctrl.errors import InputError
from sosctrl.model.atlas import Atlas, slab_holding
from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import rational
from sosctrl.problem.intervals import Interval


@dataclass(frozen=True)
class CellValue:
    """Each polynomial is in the cell's z, but for the knotted coordinate, whose z runs over its own slab."""

    chart: Chart
    knotted: int
    slabs: Sequence[Interval]
    polynomials: Sequence[fmpq_mpoly]

    def on(self, other: Chart, places: Sequence[int] | None = None) -> fmpq_mpoly:
        """In the z of a set that lies within one slab. ``places`` has the number of each coordinate there."""
        if other is self.chart and len(self.slabs) == 1:
            return self.polynomials[0]
        images, k = self.chart.seen_from(other, places), 0
        if len(self.slabs) > 1:
            place = places[self.knotted] if places else self.knotted
            scale, variable = other.scales[place], other.linear[place]
            assert scale and variable
            if not scale.confined:
                raise InputError("a set reaches across a knot of v")
            lower, upper = map(rational, self.slabs[k := slab_holding(self.slabs, scale.range)])
            images[self.knotted] = (2 * variable.middle - lower - upper) / (upper - lower)
        return self.polynomials[k].compose(*images)


def cell_values(atlas: Atlas, series: Sequence[Series]) -> list[CellValue]:
    """From the slabs of the first cell, then those of the second, and so on."""
    slabs, knotted = list(map(atlas.slabs, range(len(atlas.running)))), atlas.knots.variable if atlas.knots else 0
    if len(series) != sum(map(len, slabs)):
        raise InputError("there must be one v for each cell, or for each of its slabs between knots")
    values, given = [], iter(series)
    for chart, ranges in zip(atlas.running, slabs):
        polynomials = [polynomial_on(next(given), chart) for _ in ranges]
        if any(degree > 0 for piece in polynomials for degree in piece.degrees()[atlas.lifting.coordinates :]):
            raise InputError("v depends on an input, or on another variable that is no coordinate")
        values.append(CellValue(chart, knotted, ranges, _joined(polynomials, knotted)))
    return values


def _joined(polynomials: Sequence[fmpq_mpoly], i: int) -> list[fmpq_mpoly]:
    """Each gets the term, linear in z and zero at its upper knot, that makes it meet the one before."""
    joined = [polynomials[0]]
    for polynomial in polynomials[1:]:
        z, name = polynomial.context().gen(i), polynomial.context().names()[i]
        step = joined[-1].subs({name: 1}) - polynomial.subs({name: -1})
        joined.append(polynomial + step * (1 - z) / 2)
    return joined


def polynomial_on(series: Series, chart: Chart) -> fmpq_mpoly:
    return exact.polynomial(chart.ring, series.exponents, series.coefficients)
