"""The charts that a bound needs: one for each cell, junction, ending and start."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy as sp
from flint import acb, arb, fmpq

from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import Enclosed
from sosctrl.model.lifting import lift
from sosctrl.problem.expressions import TIME
from sosctrl.problem.intervals import Box, Interval, ball, enclose, hull, is_empty, meet
from sosctrl.problem.statement import Condition, Start, Statement


@dataclass(frozen=True)
class Cell:
    """A span of time, and a box that holds the state throughout it. An infinite horizon has times (0, 0)."""

    times: Interval
    box: Box


@dataclass(frozen=True)
class Motion:
    """The data of a cell, all over one denominator."""

    velocities: list[Enclosed]  # of z, for time and each lifted state
    cost: Enclosed
    integrands: list[Enclosed]
    denominator: Enclosed
    floor: fmpq


class Atlas:
    def __init__(self, statement: Statement, cells: Sequence[Cell], keep: Collection[str]) -> None:
        self.statement, self.cells, self.keep = statement, tuple(cells), tuple(keep)
        self.lifting = lift(statement, hull([(cell.times, *cell.box) for cell in cells]), keep)
        # A state with equal bounds still gets a box of some width, so its bound must be stated.
        self._held = tuple(
            Condition(state - lower, True, "bound")
            for state, (lower, upper) in zip(statement.states, statement.state_ranges)
            if lower == upper and state in self.lifting.kept
        )
        self.running = [
            Chart(self.lifting, (cell.times, *cell.box, *statement.input_box), statement.path + self._held)
            for cell in cells
        ]
        self.junctions = [self._instant((a.times[1], a.times[1]), a.box, b.box, ()) for a, b in zip(cells, cells[1:])]
        self.endings = [self._ending(cell) for cell in cells]
        self.starts = [
            self._instant((0.0, 0.0), cells[0].box, start.box, statement.initial) for start in statement.starts
        ]

    def _instant(self, times: Interval, a: Box, b: Box, conditions: tuple[Condition, ...]) -> Chart | None:
        """The chart of the states in both boxes; None if there is no such state or no such time."""
        box = (times, *map(meet, a, b))
        if is_empty(box):
            return None
        no_inputs = ((0.0, 0.0),) * len(self.statement.inputs)
        return Chart(self.lifting, box + no_inputs, self.statement.state_path + self._held + conditions)

    def _ending(self, cell: Cell) -> Chart | None:
        statement = self.statement
        if statement.infinite or not (statement.free_time or cell is self.cells[-1]):
            return None
        times = cell.times if statement.free_time else meet(cell.times, enclose(statement.horizon))
        return self._instant(times, cell.box, statement.target_box, statement.terminal)

    def motion(self, index: int) -> Motion:
        statement, lifting, chart = self.statement, self.lifting, self.running[index]
        symbols = (TIME, *statement.states)
        integrands = [condition.expression for condition in statement.integral]
        data = chart.ratios([sp.S.One, *statement.dynamics, statement.running_cost, *integrands])
        rates = dict(zip(symbols, data.numerators))
        velocities = [rates[symbol] for symbol in (TIME, *lifting.kept)]
        for circle in lifting.circles:
            c, s = chart.variables[lifting.cosine_index(circle) :][:2]
            turning = rates[circle.symbol] * Enclosed.constant(chart.ring, circle.frequency)
            velocities += [(chart.one - chart.one - s) * turning, c * turning]
        # Where a radius is zero, z is taken as zero and does not move.
        scaled = [rate.scaled(1 / radius if radius else radius) for rate, radius in zip(velocities, chart.radii)]
        cost, *integrated = data.numerators[len(symbols) :]
        return Motion(scaled, cost, integrated, data.denominator, data.floor)


def expectation(chart: Chart, start: Start, exponents: Sequence[int], memo: dict[object, arb]) -> arb:
    """The mean of a monomial in z, where its variables all come from uniformly distributed states."""
    lifting, mean = chart.lifting, arb(1)
    for state, ends in zip(lifting.statement.states, start.ranges):
        powers = tuple((i, int(n)) for i, n in enumerate(exponents) if n and lifting.sources[i] == state)
        if powers:
            if powers not in memo:
                memo[powers] = _mean(chart, powers, ball(ends[0]), ball(ends[1]))
            mean *= memo[powers]
    return mean


def _mean(chart: Chart, powers: Sequence[tuple[int, int]], lower: arb, upper: arb) -> arb:
    lifting = chart.lifting
    waves = {
        lifting.cosine_index(circle) + shift: (name, ball(circle.frequency), ball(circle.origin))
        for circle in lifting.circles
        for shift, name in enumerate(("cos", "sin"))
    }

    def monomial(fraction: acb, _analytic: bool) -> acb:
        x, product = lower + (upper - lower) * fraction, acb(1)
        for i, n in powers:
            value = getattr(waves[i][1] * (x - waves[i][2]), waves[i][0])() if i in waves else x
            product *= ((value - chart.centres[i]) / chart.radii[i]) ** n
        return product

    return acb.integral(monomial, 0, 1).real
