"""A graph for some cells: the scale of each variable on each set, and the facts that are worth stating there."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from sosctrl import clock, meter
from sosctrl.bounds.fitting import fit
from sosctrl.bounds.partition import WHOLE_BOXES, Partition
from sosctrl.bounds.tails import Tails, stand_in
from sosctrl.bounds.variables import Choice, Style
from sosctrl.model.atlas import Atlas, Cell
from sosctrl.model.chart import Chart, values_of, waypoint_at
from sosctrl.model.envelopes import as_function_of
from sosctrl.model.expansion import Singular
from sosctrl.model.graph import Envelope, Passage, Patch, Scale
from sosctrl.model.lifting import written
from sosctrl.problem.elementary import Sign
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import Box, Interval, enclose, hull, is_finite, is_point
from sosctrl.problem.needs import needs
from sosctrl.problem.statement import Condition, Statement
from sosctrl.relaxation.frame import NEGLIGIBLE_IN_INPUTS

_NEAR = 10  # a bound on an unconfined variable is stated if it lies within this many of its units
_HIGHEST_INPUT_ORDER = 24


@dataclass(frozen=True)
class AtlasBuilder:
    """``units`` has a typical range for each input that is not to be confined to its bounds."""

    statement: Statement
    cells: Sequence[Cell]
    edges: Sequence[tuple[Passage, Box]]
    units: Mapping[sp.Symbol, Interval]
    style: Style
    tails: Tails | None
    left_out: frozenset[sp.Symbol]

    def atlas(self, degree: int, extra: int = 0, partition: Partition = WHOLE_BOXES) -> Atlas:
        """With envelopes of the orders that suit a relaxation of this degree, and this much extra in the inputs."""
        reach = (*hull([(cell.times, *cell.box) for cell in self.cells]), *self.statement.input_box)
        choice = Choice(self.statement, reach, self.style, left_out=self.left_out, tails=self.tails)
        if tails := self.tails:
            partition = partition.with_cuts(tails.input, sorted({*partition.of(tails.input), *tails.cuts}))
        maker = _ChartMaker(choice, self.units, degree, extra, partition)
        running = [maker.chart((cell.times, *cell.box), "running") for cell in self.cells]
        edges = [(way, maker.chart(box, way.kind)) for way, box in self.edges]
        return Atlas(maker.lifting, running, edges, partition.knots_in(maker.lifting))


def link_atlas(
    statement: Statement,
    edges: Sequence[tuple[Passage, Box]],
    given: Sequence[sp.Expr],
    style: Style,
    degree: int,
    partition: Partition,
) -> Atlas:
    """For the instant of a jump. The coordinates of v on both of its sides are given."""
    maker = _ChartMaker(Choice(statement, hull([box for _, box in edges]), style, given), {}, degree, 0, partition)
    return Atlas(maker.lifting, [], [(way, maker.chart(box, way.kind)) for way, box in edges])


class _ChartMaker:
    """Makes the chart of each set, for one choice of variables and one degree."""

    def __init__(
        self, choice: Choice, units: Mapping[sp.Symbol, Interval], degree: int, extra: int, partition: Partition
    ) -> None:
        self.partition = partition
        self.choice, self.units, self.degree, self.extra = choice, units, degree, extra
        self.lifting, self.statement = choice.lifting, choice.statement
        self.orders = self._orders()
        self._used: dict[tuple[object, ...], set[int]] = {}

    def _orders(self) -> dict[sp.Expr, int]:
        """The dynamics and v share the degree about equally. A cost or a constraint may have all of it."""
        choice, degree = self.choice, self.degree
        of_inputs = {term for term, argument in choice.enveloped.items() if not choice.degree_of(argument, _Ones())}
        orders = {
            term: min(degree + 4 + 4 * self.extra, _HIGHEST_INPUT_ORDER) if term in of_inputs else degree
            for term in choice.enveloped
        }
        budgets = [(rate, min(degree // 2 + 2, degree - 1)) for rate in self.lifting.rates]
        for formula, budget in budgets + [
            (formula, degree) for formula in self._formulas("running", "ending", "start")
        ]:
            terms = [self.lifting.meanings[i] for i in choice.used_by([formula])] if orders else []
            terms = [term for term in terms if term in orders and term not in of_inputs]
            budget = max(budget, choice.degree_of(formula, _Ones())) if terms else 0
            while terms and choice.degree_of(formula, orders) > budget:
                highest = max(orders[term] * choice.degree_of(choice.enveloped[term], orders) for term in terms)
                for term in terms:
                    if orders[term] * choice.degree_of(choice.enveloped[term], orders) == highest:
                        orders[term] -= 1
        return orders

    def _conditions(self, kind: str, times: Interval = (0.0, 0.0)) -> Iterator[tuple[str, int, Condition]]:
        statement = self.statement
        if kind == "junction":
            yield from (("waypoint", i, condition) for i, condition in enumerate(waypoint_at(statement, times)))
        for i, condition in enumerate(statement.path):
            if (kind == "running" or condition in statement.state_path) and not _is_idle(statement, condition):
                yield "path", i, condition
        for source, conditions, where in (
            ("initial", statement.initial, "start"),
            ("terminal", statement.terminal, "ending"),
        ):
            yield from ((source, i, condition) for i, condition in enumerate(conditions) if kind == where)

    def _formulas(self, *kinds: str) -> Iterator[sp.Expr]:
        statement = self.statement
        for kind in kinds:
            yield from (condition.expression for _, _, condition in self._conditions(kind))
            if kind == "running":
                yield from (*self.lifting.rates, statement.running_cost, *(c.expression for c in statement.integral))
            elif kind == "ending":
                yield statement.terminal_cost

    def chart(self, states: Box, kind: str) -> Chart:
        """A set in parts needs scales only for the coordinates."""
        box = (*states, *self.statement.input_box)
        if len(boxes := self.partition.boxes(self.statement, box, kind == "running")) == 1:
            return self._whole(box, kind)
        count, meanings = self.lifting.coordinates, self.lifting.meanings
        scales = tuple(self._scale(meaning, box) if i < count else None for i, meaning in enumerate(meanings))
        chart = Chart(self.lifting, Patch(box, scales), kind)
        chart.divide([self._whole(part, kind) for part in boxes])
        return chart

    def _whole(self, box: Box, kind: str) -> Chart:
        clock.check()
        meter.charge("chart")
        lifting = self.lifting
        conditions = list(self._conditions(kind, box[0]))
        if (
            key := (kind, *(condition for source, _, condition in conditions if source == "waypoint"))
        ) not in self._used:
            inputs = [u for u in self.statement.inputs if kind == "running" and u not in self.choice.bare]
            formulas = [*lifting.meanings[: lifting.coordinates], *inputs, *self._formulas(kind)]
            self._used[key] = self.choice.used_by(
                [*formulas, *(condition.expression for _, _, condition in conditions)]
            )
        used = self._on_tails(self._used[key], box) if kind == "running" else self._used[key]
        scales = tuple(self._scale(meaning, box) if i in used else None for i, meaning in enumerate(lifting.meanings))
        chart = Chart(lifting, Patch(box, scales), kind)
        facts = [*self._identities(chart, used), *((s, i, c.expression) for s, i, c in conditions)]
        # Facts without a denominator come first: they may be why a denominator keeps its sign.
        for source, index, _ in sorted(facts, key=lambda fact: any(not closed for _, _, closed in needs(fact[2]))):
            with suppress(Singular):  # to leave out a fact can only lower the bound
                chart.add(source, index)
        return chart

    def _in_a_tail(self, meaning: sp.Expr, box: Box) -> bool:
        return bool(self.choice.tails and self.choice.tails.has_in_a_tail(meaning, self.statement, box))

    def _on_tails(self, used: set[int], box: Box) -> set[int]:
        """With a stand-in for each variable that is unbounded here."""
        if (tails := self.choice.tails) is None:
            return used
        terms = {i: stand_in(self.lifting.meanings[i], tails.symbol, self.statement.symbols, box) for i in used}
        return {self.lifting.places.get(term, i) for i, term in terms.items()}

    def _scale(self, meaning: sp.Expr, box: Box) -> Scale:
        symbols = self.statement.symbols
        if meaning in self.units and not (meaning in self.statement.states and is_finite(box[symbols.index(meaning)])):
            return Scale(self.units[meaning], confined=False)
        moves = not all(is_point(box[symbols.index(symbol)]) for symbol in meaning.free_symbols)
        if meaning in self.choice.enveloped and moves and not self._in_a_tail(meaning, box):
            argument = self.choice.enveloped[meaning]
            over = _padded(extent(argument, symbols, box), argument.is_Symbol)
            if not is_point(over):
                accuracy = 10.0 ** max(-2 - self.degree / 2 - self.extra, -13)
                function, order = as_function_of(meaning, argument), self.orders[meaning]
                series, rest = fit(function, over, order, accuracy)
                if meaning.free_symbols <= set(self.statement.inputs):  # two more terms may spare the remainder
                    finer = fit(function, over, min(order, len(series) + 1), min(accuracy, 0.8 * NEGLIGIBLE_IN_INPUTS))
                    if finer[1][1] - finer[1][0] < 2 * NEGLIGIBLE_IN_INPUTS * sum(map(abs, finer[0])):
                        series, rest = finer
                return Scale(rest, less=Envelope(written(argument, self.statement.vocabulary), over, series))
        if any(
            meaning in (self.lifting.meanings[c.cosine], self.lifting.meanings[c.sine]) for c in self.lifting.circles
        ):
            # A short arc off the origin is nearly straight, which would make c and s nearly dependent.
            sides = zip(box, hull([box, self.choice.reach]))
            box = tuple(given if is_point(given) else whole for given, whole in sides)
            return Scale(values_of(meaning, symbols, box))
        return Scale(_padded(values_of(meaning, symbols, box), meaning.is_Symbol or isinstance(meaning, Sign)))

    def _identities(self, chart: Chart, used: Iterable[int]) -> Iterator[tuple[str, int, sp.Expr]]:
        lifting, statement, one = self.lifting, self.statement, sp.S.One
        plain = [i for i in sorted(used) if lifting.meanings[i] not in self.choice.enveloped]
        for i in plain:
            meaning = lifting.meanings[i]
            if lifting.sine_beside(i) in plain:
                yield "circle", i, one
            elif i in chart.signs:
                yield "sign", i, meaning
            elif meaning.is_Pow and meaning in self.choice.others:
                yield "root", i, meaning
        for circle in lifting.circles:
            side = chart.box[place := statement.symbols.index(circle.symbol)]
            narrower = circle.cosine in plain and side != self.choice.reach[place] and not is_point(side)
            if narrower and is_finite(side) and (side[1] - side[0]) * enclose(circle.frequency)[1] < 6.27:
                yield "arc", circle.cosine, one
        for i, (state, (lower, upper)) in enumerate(zip(statement.states, statement.state_ranges)):
            if lower == upper and state in lifting.places:  # its box is wider, to serve as a scale
                yield "fixed", i, one
        yield from self._near_ends(chart)

    def _near_ends(self, chart: Chart) -> Iterator[tuple[str, int, sp.Expr]]:
        """The bounds of unconfined variables that are near enough to matter."""
        for u, (lower, upper) in self.units.items():
            place = self.statement.symbols.index(u)
            for source, end in zip(("lower", "upper"), chart.box[place]):
                is_near = abs(end - (lower + upper) / 2) < _NEAR * (upper - lower) / 2
                if is_near and self.lifting.places.get(u) in chart.unconfined:
                    yield source, place, sp.S.One


@lru_cache(maxsize=256)
def _is_idle(statement: Statement, condition: Condition) -> bool:
    """An input that enters linearly can mix its least and its greatest value into any other."""
    if not condition.choice or len(condition.expression.free_symbols) != 1:
        return False
    (u,) = condition.expression.free_symbols
    others = [*statement.dynamics, statement.running_cost, *(c.expression for c in statement.integral)]
    constrained = any(c.expression.has(u) for c in statement.input_path)
    return not constrained and all(
        formula.is_polynomial(u) and formula.diff(u, 2) == 0 for formula in others if formula.has(u)
    )


class _Ones(dict[sp.Expr, int]):
    """Every envelope at the first order."""

    def __missing__(self, _: sp.Expr) -> int:
        return 1


def _padded(side: Interval, exact: bool) -> Interval:
    """A little wider, since ball arithmetic may round differently on the machine that checks it. Zero is exact."""
    return side if exact else (side[0] - 1e-14 * abs(side[0]), side[1] + 1e-14 * abs(side[1]))
