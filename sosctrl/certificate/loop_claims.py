"""Each inequality that the guarantee of a closed loop rests on. docs/guarantee-proof.rst gives the argument."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import sympy as sp
from flint import fmpq, fmpq_mpoly

from sosctrl.certificate.claims import least_of
from sosctrl.certificate.loop_parts import LoopTheorem, Regimes, Rest, Section
from sosctrl.certificate.parts import Passing, Proof
from sosctrl.certificate.values import CellValue, cell_values, polynomial_on
from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError
from sosctrl.model.atlas import Atlas
from sosctrl.model.chart import Chart
from sosctrl.model.closed_loop import Case, Vicinity, beyond_regimes, saturated, unsaturated
from sosctrl.model.enclosed import Enclosed, norm, rational
from sosctrl.model.graph import Graph, Knots, Patch, Scale, Variable, part_names
from sosctrl.model.lifting import rate_of, read
from sosctrl.problem.expressions import TIME
from sosctrl.problem.extremes import least
from sosctrl.problem.intervals import EVERYTHING, Interval, enclose
from sosctrl.problem.plant import Plant
from sosctrl.problem.statement import Condition, Statement

BAND = fmpq(1025, 1024)  # the barrier may not rise between one and this
WITHIN = fmpq(255, 256)  # on the funnel, |y|^2 is at most this
REST = fmpq(81, 64)  # a rest's barrier is this times |y|^2
_FIRST_CUT = 10_000  # a claim's own inequalities are numbered from here, after those of the facts


@dataclass(frozen=True, eq=False)
class Claim:
    """``formula + the values + L of the rates >= 0`` on a case, wherever each polynomial of ``where`` is so too.

    Each value and each rate is a sign and a function of the scaled time and y.
    """

    name: str
    case: Case
    where: Sequence[CellValue]
    formula: sp.Expr = sp.S.Zero
    values: Sequence[tuple[int, CellValue]] = ()
    rates: Sequence[tuple[int, CellValue]] = ()

    @cached_property
    def statement(self) -> Statement:
        return self.case.statement(self.formula, bool(self.rates))

    def chart_of(self, graph: Graph) -> Chart:
        """The graph's one set, once it is confirmed, with each part cut by ``where``."""
        atlas, coordinates = Atlas.of(self.statement, graph), (TIME, *self.statement.states)
        if atlas.lifting.meanings[: graph.coordinates] != coordinates:
            raise InputError("its coordinates must be the time and y")
        if [chart.box for chart in atlas.running] != [self.case.box]:
            raise InputError("it needs one set, with just the box of the claim")
        return self.cut(atlas.running[0])

    def cut(self, chart: Chart) -> Chart:
        for part in chart.parts:
            for number, function in enumerate(self.where, _FIRST_CUT):
                size = norm(polynomial := function.on(part)) or fmpq(1)
                part.inequalities[number] = polynomial * fmpq(2) ** (size.q.bit_length() - size.p.bit_length())
        return chart

    def on(self, part: Chart) -> Enclosed:
        """Its left side, times a denominator above zero."""
        motion, exactly = part.motion(), part.one.exactly
        total = motion.generator.cost
        for sign, function in self.values:
            total += motion.denominator * exactly(function.on(part) * sign)
        for sign, function in self.rates:
            polynomial = function.on(part) * sign
            slopes = {k: exactly(polynomial.derivative(k)) for k in range(part.lifting.coordinates)}
            total += motion.generator.L(exactly(polynomial), slopes)
        return total

    def is_proved_by(self, evidence: Passing) -> bool:
        chart = self.chart_of(evidence.graph)
        parts = zip(part_names("", chart.patch), chart.parts)
        return all(
            least_of(self.on(part), part, evidence.proofs.get(key, Proof()), self.name) >= 0 for key, part in parts
        )


class Place:
    """A vicinity, with the functions of the scaled time and y that claims are made of."""

    def __init__(self, name: str, near: Vicinity, knots: Sequence[float] = ()) -> None:
        self.name, self.near = name, near
        variables = tuple(Variable("value", symbol.name) for symbol in (TIME, *near.y))
        cell = Patch(near.box, tuple(map(Scale, near.box)))
        graph = Graph(variables, len(variables), (cell,), (), Knots(1, tuple(knots)) if knots else None)
        self.atlas = Atlas.of(near.at_rest().statement(sp.S.Zero, False), graph)
        self.chart = self.atlas.running[0]
        self.square = sum((y**2 for y in self.chart.ring.gens()[1:]), self.chart.ring.constant(0))

    def function(self, polynomial: fmpq_mpoly) -> CellValue:
        return CellValue(self.chart, 0, [EVERYTHING], [polynomial])

    def view_of(self, other: "Place", polynomial: fmpq_mpoly) -> fmpq_mpoly:
        """A function of the other's as its span begins, in terms of this one's y as its own span ends."""
        here, there, ring = self.near, other.near, self.chart.ring
        offset = here.centre.xreplace({TIME: sp.Rational(here.times[1])})
        offset -= there.centre.xreplace({TIME: sp.Rational(there.times[0])})
        rows = (there.inverse * offset.row_join(here.axes)).tolist()
        factors = (ring.constant(1), *ring.gens()[1:])
        images = (reduce(add, (factor * fmpq(c.p, c.q) for c, factor in zip(row, factors))) for row in rows)
        return polynomial.compose(ring.constant(-1 if there.times[0] < there.times[1] else 0), *images)


class Stretch(Place):
    """A place with a barrier, below one of which the closed loop is claimed to stay."""

    barrier: fmpq_mpoly

    def __init__(self, name: str, plant: Plant, theorem: LoopTheorem, section: Section, regimes: Regimes) -> None:
        super().__init__(name, Vicinity.of(plant, section.times, section.frame), section.knots)
        self.plant, self.theorem, self.section, self.regimes = plant, theorem, section, regimes
        if not len(section.errors) == len(section.rates) == len(regimes) == plant.m:
            raise InputError("a section needs an error, a rate and regimes for each input")

    @cached_property
    def law(self) -> list[sp.Expr]:
        return self.theorem.law.during(self.plant, self.section.times)

    @cached_property
    def free(self) -> Case:
        return unsaturated(self.near, self.law, self.section.errors)

    @cached_property
    def cases(self) -> list[tuple[str, Case]]:
        return list(saturated(self.free, self.regimes))

    @property
    def inside(self) -> list[CellValue]:
        return self._up_to(fmpq(1))

    def _up_to(self, level: fmpq) -> list[CellValue]:
        """Only the unit ball counts, so that a barrier may do anything beyond it."""
        return [self.function(level - self.barrier), self.function(1 - self.square)]

    def regime_claims(self) -> Iterator[Claim]:
        where = self._up_to(BAND)
        for name, formula in beyond_regimes(self.free, self.regimes):
            yield Claim(f"{self.name}: {name}", self.free, where, formula)

    def edge_claims(self) -> Iterator[Claim]:
        band = [self.function(self.barrier - 1), *self._up_to(BAND)]
        for name, case in self.cases:
            yield Claim(f"{self.name}: edge {name}", case, band, rates=[(-1, self.function(self.barrier))])

    def near_claims(self, number: int, condition: Condition, slack: float, case: Case) -> Iterator[Claim]:
        """That the condition holds as a run ends, up to the slack."""
        for sign in (1, -1)[: 1 + condition.equality]:
            formula = sign * case.seen(condition.expression) + sp.Rational(slack)
            yield Claim(f"{self.name}: miss {number} {condition.text} {sign:+}", case, self.inside, formula)

    def miss_claims(self, number: int, miss: float, target: Sequence[tuple[sp.Expr, sp.Expr]]) -> Iterator[Claim]:
        """For a state, or after those for a terminal constraint."""
        statement, n = self.plant.statement, self.plant.n
        if number < n:
            x, (lower, upper) = statement.states[number], target[number]
            sides = ((x - lower, "above", lower), (upper - x, "below", upper))
            conditions = [Condition(formula, False, text) for formula, text, end in sides if end.is_finite]
        else:
            conditions = [replace(statement.terminal[number - n], text="held")]
        for condition in conditions:
            yield from self.near_claims(number, condition, miss, self.near.at_rest(self.ending))

    @property
    def ending(self) -> Interval:
        """Holds the final time, if this is the last stretch."""
        statement, end = self.plant.statement, self.section.times[1]
        return (end, end) if statement.free_time or statement.infinite else enclose(statement.horizon)


class Ball(Stretch):
    """A regulator's rest. The errors are those of the section, in which the run stays."""

    def __init__(self, plant: Plant, theorem: LoopTheorem, section: Section, rest: Rest) -> None:
        super().__init__("rest", plant, theorem, replace(section, frame=rest.frame, knots=()), rest.regimes)
        self.barrier, self.rest = self.square * REST, rest
        if len(rest.goal) != plant.n:
            raise InputError("the goal needs a value for each state")
        self.goal = [read(text, ()) for text in rest.goal]


class Funnel(Stretch):
    """One section."""

    def __init__(self, plant: Plant, theorem: LoopTheorem, section: Section, number: int) -> None:
        super().__init__(f"section {number}", plant, theorem, section, section.regimes)
        self.barrier, self.number = polynomial_on(section.barrier, self.chart), number

    def with_section(self, section: Section) -> "Funnel":
        return Funnel(self.plant, self.theorem, section, self.number)

    @cached_property
    def ceiling(self) -> CellValue:
        return cell_values(self.atlas, self.section.ceiling)[0]

    def frame_claim(self) -> Claim:
        within = self.function(WITHIN - self.square)
        return Claim(f"{self.name}: in its frame", self.near.at_rest(), self.inside, values=[(1, within)])

    def entry_claims(self, before: Place) -> Iterator[Claim]:
        """That it takes over all of the starts, or of the funnel before it."""
        where = before.inside if isinstance(before, Stretch) else []
        case = before.near.at_rest((before.near.times[1],) * 2)
        for name, polynomial in (("frame", 1 - self.square), ("funnel", 1 - self.barrier)):
            value = before.function(before.view_of(self, polynomial))
            yield Claim(f"{self.name}: entry to its {name}", case, where, values=[(1, value)])

    def constraint_claims(self, number: int, breach: float) -> Iterator[Claim]:
        condition = self.plant.constraints[number]
        steered = condition.expression.has(*self.plant.statement.inputs)
        if depth := self.section.depths[number]:
            if steered or condition.equality:
                raise InputError("only an inequality in the states may have a depth")
            for name, case in self.cases:
                slack = case.seen(condition.expression) + sp.Rational(breach)
                layer = replace(case, conditions=(*case.conditions, -slack, slack + sp.Rational(depth)))
                rate = case.seen(rate_of(condition.expression, self.plant.statement))
                yield Claim(f"{self.name}: constraint {number} {name}", layer, self.inside, rate)
            return
        for name, case in self.cases if steered else [("", self.near.at_rest())]:
            for sign in (1, -1)[: 1 + condition.equality]:
                formula = sign * case.seen(condition.expression) + sp.Rational(breach)
                yield Claim(f"{self.name}: constraint {number} {sign:+} {name}", case, self.inside, formula)

    def start_claims(self, starts: Place, number: int, breach: float) -> Iterator[Claim]:
        """A constraint that is only not crossed must hold at the starts."""
        if self.section.depths[number]:
            formula = starts.near.at_rest().seen(self.plant.constraints[number].expression) + sp.Rational(breach)
            yield Claim(f"starts: constraint {number}", starts.near.at_rest(), [], formula)

    def rate_claims(self, j: int) -> Iterator[Claim]:
        """That the law's value for an input changes no faster than its rate."""
        rate = rate_of(self.law[j], self.plant.statement)
        for name, case in self.cases:
            for sign in (1, -1):
                formula = sp.Rational(self.section.rates[j]) + sign * case.seen(rate)
                yield Claim(f"{self.name}: rate {j} {sign:+} {name}", case, self.inside, formula)

    def _discounted(self, cost: sp.Expr) -> sp.Expr:
        return sp.exp(-self.plant.statement.discount * TIME) * cost

    def cost_claims(self, ball: Ball | None = None) -> Iterator[Claim]:
        """``h + L W <= 0``. For a regulator that is outside its rest, and with its decay to spare."""
        where = [*self.inside, *([self.function(self.view_of(ball, ball.barrier - 1))] if ball else [])]
        spare, h = sp.Rational(ball.rest.decay if ball else 0), self._discounted(self.plant.statement.running_cost)
        for name, case in self.cases:
            yield Claim(f"{self.name}: cost {name}", case, where, -case.seen(h) - spare, rates=[(-1, self.ceiling)])

    def junction_claim(self, after: "Funnel") -> Claim:
        later = self.function(self.view_of(after, after.ceiling.polynomials[0]))
        case = self.near.at_rest((self.section.times[1],) * 2)
        return Claim(f"{self.name}: junction", case, self.inside, values=[(1, self.ceiling), (-1, later)])

    def ending_claim(self) -> Claim:
        case, H = self.near.at_rest(self.ending), self._discounted(self.plant.statement.terminal_cost)
        return Claim(f"{self.name}: ending", case, self.inside, -case.seen(H), [(1, self.ceiling)])

    def rest_claim(self, ball: Ball) -> Claim:
        where = [*self.inside, self.function(self.view_of(ball, 1 - ball.barrier))]
        tail = sp.Rational(ball.rest.tail if ball.rest.tail < math.inf else 0)
        return Claim(f"{self.name}: ending", self.near.at_rest(), where, -tail, [(1, self.ceiling)])

    def floor_claims(self, ball: Ball) -> Iterator[Claim]:
        """That the running cost takes back no more than half of the decay."""
        statement = self.plant.statement
        box = ((0.0, 0.0), *(EVERYTHING,) * self.plant.n, *statement.input_box)
        for name, case in self.cases if least(statement.running_cost, statement.symbols, box) < 0 else ():
            formula = case.seen(statement.running_cost) + sp.Rational(ball.rest.decay) / 2
            yield Claim(f"{self.name}: floor {name}", case, self.inside, formula)

    def surplus_claims(self, starts: Place, v: sp.Expr, surplus: float) -> Iterator[Claim]:
        """That on the starts the ceiling is at most v and the surplus, in each slab that they may meet."""
        case, (time, first, *others) = starts.near.at_rest(), self.chart.ring.gens()
        for k, (slab, ceiling) in enumerate(zip(self.ceiling.slabs, self.ceiling.polynomials)):
            sides = []
            if self.section.knots:
                lower, upper = map(rational, slab)
                ceiling = ceiling.compose(time, (2 * first - lower - upper) / (upper - lower), *others)
                sides = [starts.view_of(self, side) for side in (first - lower, upper - first)]
            if not any(map(_is_negative, sides)):
                values = [(-1, starts.function(starts.view_of(self, ceiling)))]
                formula = case.seen(v) + sp.Rational(surplus)
                yield Claim(f"surplus {k}", case, list(map(starts.function, sides)), formula, values)


def _is_negative(polynomial: fmpq_mpoly) -> bool:
    """All over the unit box."""
    middle = polynomial(*[fmpq(0)] * polynomial.context().nvars())
    return bool(middle + norm(polynomial - middle) < 0)
