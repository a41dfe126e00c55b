"""Means over a uniformly distributed start."""

from collections.abc import Sequence

import sympy as sp
from flint import acb, arb

from sosctrl.model.chart import Chart
from sosctrl.problem.enclosure import fixed_precision
from sosctrl.problem.intervals import ball
from sosctrl.problem.statement import Start


def random_variables(chart: Chart, start: Start) -> dict[int, sp.Symbol]:
    """The coordinates that are a uniformly distributed state, or the cos or sin of one, each with that state."""
    lifting = chart.lifting
    sources = dict(enumerate(lifting.meanings))
    sources |= {i: circle.symbol for circle in lifting.circles for i in (circle.cosine, circle.sine)}
    return {i: sources[i] for i in range(lifting.coordinates) if sources[i] in start.uniform and chart.radii[i]}


@fixed_precision
def expectation(chart: Chart, start: Start, exponents: Sequence[int], memo: dict[object, arb]) -> arb:
    """The mean of a monomial in z, whose variables are all random."""
    sources, mean = random_variables(chart, start), arb(1)
    for state, ends in zip(chart.lifting.statement.states, start.ranges):
        powers = tuple((i, int(n)) for i, n in enumerate(exponents) if n and sources[i] == state)
        if powers:
            if powers not in memo:
                memo[powers] = _mean(chart, powers, ball(ends[0]), ball(ends[1]))
            mean *= memo[powers]
    return mean


def _mean(chart: Chart, powers: Sequence[tuple[int, int]], lower: arb, upper: arb) -> arb:
    waves = {
        index: (name, ball(circle.frequency), ball(circle.origin))
        for circle in chart.lifting.circles
        for index, name in ((circle.cosine, "cos"), (circle.sine, "sin"))
    }

    def monomial(fraction: acb, _analytic: bool) -> acb:
        x, product = lower + (upper - lower) * fraction, acb(1)
        for i, n in powers:
            value = getattr(waves[i][1] * (x - waves[i][2]), waves[i][0])() if i in waves else x
            product *= ((value - chart.centres[i]) / chart.radii[i]) ** n
        return product

    return acb.integral(monomial, 0, 1).real
