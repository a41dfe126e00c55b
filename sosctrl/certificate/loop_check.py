"""The checker of a guarantee: that its claims are all that the argument needs, and that each is proved."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import sympy as sp

from sosctrl.certificate.contraction import tail_cost
from sosctrl.certificate.loop_claims import Ball, Claim, Funnel, Place
from sosctrl.certificate.loop_parts import LoopTheorem, Section
from sosctrl.certificate.parts import ValueClaim, Witness
from sosctrl.certificate.values import polynomial_on
from sosctrl.errors import InputError, located
from sosctrl.model.atlas import Atlas
from sosctrl.model.closed_loop import Vicinity
from sosctrl.model.domains import is_met
from sosctrl.problem.enclosure import Enclosure, fixed_precision
from sosctrl.problem.expressions import TIME
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import Box, add, enclose, extension, holds, is_finite
from sosctrl.problem.needs import needs
from sosctrl.problem.plant import Plant


@fixed_precision
def confirm_loop(plant: Plant, theorem: LoopTheorem, v: sp.Expr | None) -> None:
    """Raises InputError unless it is all proved. ``v`` is below the optimum from each of the starts."""
    _confirm_shape(plant, theorem)
    for number, section in enumerate(theorem.sections):
        needed = needed_errors(plant, theorem, theorem.sections[: number + 1])
        if not all(stated > least for stated, least in zip(section.errors, needed)):
            raise InputError(f"the errors of section {number} do not cover the hold, the noise and the rounding")
    unused = set(theorem.evidence)
    for claim in claims_of(plant, theorem, v):
        with located(f"the claim '{claim.name}'"):
            if claim.name not in unused or not claim.is_proved_by(theorem.evidence[claim.name]):
                raise InputError("it is not proved")
        unused.remove(claim.name)
    for name in sorted(unused):
        raise InputError(f"the proof '{name[:40]}' belongs to no claim")


def claims_of(plant: Plant, theorem: LoopTheorem, v: sp.Expr | None) -> Iterator[Claim]:
    funnels = [Funnel(plant, theorem, section, number) for number, section in enumerate(theorem.sections)]
    if theorem.starts:
        yield from funnels[0].entry_claims(starts := Place("starts", Vicinity.of_box(plant, theorem.starts)))
        yield from funnels[0].surplus_claims(starts, v, theorem.surplus) if v is not None else ()
        for number, breach in enumerate(theorem.breaches):
            yield from funnels[0].start_claims(starts, number, breach)
    for funnel in funnels:
        yield from (funnel.frame_claim(), *funnel.regime_claims(), *funnel.edge_claims())
        for number, breach in enumerate(theorem.breaches):
            yield from funnel.constraint_claims(number, breach)
        for j in range(plant.m) if theorem.period else ():
            yield from funnel.rate_claims(j)
    if theorem.rest:
        yield from _claims_of_a_regulator(funnels[0], Ball(plant, theorem, theorem.sections[0], theorem.rest))
        return
    for before, after in pairwise(funnels):
        yield from (*before.cost_claims(), *after.entry_claims(before), before.junction_claim(after))
    yield from (*funnels[-1].cost_claims(), funnels[-1].ending_claim())
    for number, miss in enumerate(theorem.miss):
        yield from funnels[-1].miss_claims(number, miss, plant.statement.target)


def _claims_of_a_regulator(funnel: Funnel, ball: Ball) -> Iterator[Claim]:
    theorem = funnel.theorem
    yield from (*ball.regime_claims(), *ball.edge_claims())
    if ball.rest.tail < math.inf and (theorem.period or any(theorem.noise) or not tail_cost(ball) <= ball.rest.tail):
        raise InputError("runs are not shown to converge to the goal, at no more than the stated cost")
    yield from (*funnel.cost_claims(ball), *funnel.floor_claims(ball), funnel.rest_claim(ball))
    for number, miss in enumerate(theorem.miss):
        yield from ball.miss_claims(number, miss, [(value, value) for value in ball.goal])


def _confirm_shape(plant: Plant, theorem: LoopTheorem) -> None:
    statement = plant.statement
    sizes = map(len, (theorem.noise, theorem.rounding, theorem.miss, theorem.breaches))
    if list(sizes) != [plant.n, plant.m, plant.n + len(statement.terminal), len(plant.constraints)]:
        raise InputError("there must be a figure for each state, each input and each constraint")
    if any(len(section.depths) != len(plant.constraints) for section in theorem.sections):
        raise InputError("a section needs a depth for each constraint")
    others = (figure for section in theorem.sections for figure in (*section.rates, *section.depths))
    if min(theorem.period, *theorem.noise, *theorem.rounding, *theorem.miss, *theorem.breaches, *others) < 0:
        raise InputError("the period, and each error, rate, depth, miss and breach, must be at least zero")
    if theorem.starts and not (len(theorem.starts) == plant.n and all(map(is_finite, theorem.starts))):
        raise InputError("the starts need a finite interval for each state")
    if (theorem.sheet is None) != (theorem.surplus == math.inf) or (theorem.sheet is not None and not theorem.starts):
        raise InputError("a surplus needs starts, and the number of a v")
    (_confirm_steady if statement.infinite else _confirm_times)(plant, theorem)


def _confirm_steady(plant: Plant, theorem: LoopTheorem) -> None:
    if [section.times for section in theorem.sections] != [(0, 0)] or not (theorem.rest and theorem.rest.decay > 0):
        raise InputError("a regulator needs one section without time, and a rest with a decay above zero")
    first, *others = theorem.law.rows(plant)
    if others or any(formula.has(TIME) for formula in (*first, *plant.statement.formulas)):
        raise InputError("the law of a regulator may not depend on t")


def _confirm_times(plant: Plant, theorem: LoopTheorem) -> None:
    spans = [section.times for section in theorem.sections]
    if theorem.rest or any(section.knots for section in theorem.sections):
        raise InputError("only a regulator has a rest, or knots")
    joined = all(before[1] == after[0] for before, after in pairwise(spans))
    if not (spans and spans[0][0] == 0 and joined and all(first < last < math.inf for first, last in spans)):
        raise InputError("the sections must follow one another from the time zero")
    (first, last), (early, late) = spans[-1], enclose(plant.statement.horizon)
    if not (last <= early if plant.statement.free_time else first < early and last == late):
        raise InputError("the last section must end at the horizon, or with a free final time no later")


def needed_errors(plant: Plant, theorem: LoopTheorem, sections: Sequence[Section]) -> list[float]:
    """For the last of these sections: how far the value that is held can be from the law's present one.

    The sample was taken at most a period ago, so in this section or in one that ended since.
    """
    since = add((sections[-1].times[0],) * 2, (-theorem.period,) * 2)[0]
    recent = [section for section in sections if section.times[1] >= since]
    noises, needed = [_noise_in_the_law(plant, theorem, section) for section in recent], []
    for j in range(plant.m):
        drift = _exactly(theorem.period) * _exactly(max(section.rates[j] for section in recent))
        needed.append((drift + _exactly(theorem.rounding[j]) + Enclosure(0, max(row[j] for row in noises))).upper)
    return needed


def _noise_in_the_law(plant: Plant, theorem: LoopTheorem, section: Section) -> list[float]:
    """By the mean value theorem, on a box that holds every measurement. A blend is no steeper than its two rows."""
    if not any(theorem.noise):
        return [0.0] * plant.m
    near, symbols = Vicinity.of(plant, section.times, section.frame), (TIME, *plant.statement.states)
    sides = (extension(x, (TIME, *near.y))(near.box) for x in near.states.values())
    box = (section.times, *(add(side, (-noise, noise)) for side, noise in zip(sides, theorem.noise)))

    def change_of(formula: sp.Expr) -> float:
        if not all(is_met(need, symbols, box, strictly=True) for need in needs(formula)):
            return math.inf
        slopes = (Enclosure(*extension(formula.diff(x), symbols)(box)) for x in symbols[1:])
        return sum((abs(slope) * _exactly(noise) for slope, noise in zip(slopes, theorem.noise)), _exactly(0)).upper

    rows = theorem.law.rows(plant)
    return [max(change_of(rows[k][j]) for k in theorem.law.around(section.times)) for j in range(plant.m)]


def _exactly(value: float) -> Enclosure:
    return Enclosure(value, value)


@fixed_precision
def floor_on(model: HybridSystem, claim: ValueClaim, starts: Box) -> sp.Expr:
    """From a claim about v that is proved: a formula that is at most the optimum from each of the starts."""
    witness = claim.step.witness
    if claim.assumed or not isinstance(witness, Witness) or witness.graph.knots:
        raise InputError("the v of a surplus may have no assumptions and no knots")
    chart = Atlas.of(model.first, witness.graph).running[0]
    if not (holds(chart.box[1 : 1 + len(starts)], starts) and holds(claim.step.limits.states, starts)):
        raise InputError("the v of the surplus does not hold on all the starts")
    if claim.step.limits.horizon <= 0 or claim.step.limits.corridor:
        raise InputError("the v of the surplus does not hold at the time zero")
    z = [
        (meaning.xreplace({TIME: sp.S.Zero}) - sp.Rational(str(centre))) / sp.Rational(str(radius)) if radius else 0
        for meaning, centre, radius in zip(chart.lifting.meanings, chart.centres, chart.radii)
    ]
    terms = polynomial_on(witness.v[0], chart).terms()
    monomials = (sp.Mul(sp.Rational(str(c)), *(z[i] ** int(k) for i, k in enumerate(row) if k)) for row, c in terms)
    return sp.Add(*monomials) - sp.Rational(claim.margin)
