"""The bound that the graph of one node proves.

Along a trajectory, with the discount left out,

    cost = floor(start) + integral of (h + L_F v) + sum over the edges taken of (cost + v after - v before).

A proof shows that one of these terms is a sum of weighted squares plus a residual. The least value of
each residual is found exactly, and what is negative is taken off the bound.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import sympy as sp
from flint import arb, fmpq, fmpq_mpoly

from sosctrl import clock, meter
from sosctrl.certificate import exact
from sosctrl.certificate.parts import Proof, Witness
from sosctrl.certificate.values import CellValue, polynomial_on
from sosctrl.errors import InputError
from sosctrl.forks import side_by_side
from sosctrl.model.atlas import Atlas
from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import Enclosed, rational
from sosctrl.model.expectation import expectation, random_variables
from sosctrl.model.graph import Passage, part_names
from sosctrl.model.narrowing import Floors, rest_floor
from sosctrl.problem.intervals import EVERYTHING, around, ball
from sosctrl.problem.statement import Start, Statement

_WORTH_A_PROCESS = 0.15  # of work


@dataclass(frozen=True)
class _Claim:
    """That a function is at least zero on a set. By how much it fails is weighted, and goes into a tally of losses."""

    name: str
    chart: Chart
    on: Callable[[Chart], tuple[Enclosed, fmpq]]
    weight: arb
    tally: dict[str, arb]


def stay_bound(atlas: Atlas, v: Sequence[CellValue], witness: Witness, floors: Floors) -> tuple[arb, dict[str, float]]:
    """What one node adds to the bound: the floor at its starts, less what each of its residuals costs."""
    statement, bound = atlas.statement, arb(0)
    _check_shapes(statement, witness)
    losses, last, crossings = dict[str, arb](), dict[str, arb](), dict[str, arb]()
    claims = []
    for i, (cell, chart) in enumerate(zip(atlas.cells, atlas.running)):
        duration = 1 / ball(statement.discount) if statement.infinite else arb(cell.times[1]) - cell.times[0]
        losses[name := f"running {i}"] = arb(0)
        claims.append(_Claim(name, chart, partial(_slack, v[i], witness), duration, losses))
    for name, (way, chart) in zip(witness.graph.edge_names, atlas.edges):
        if name in losses:
            raise InputError(f"there are two edges for the {name}")
        weight = arb(1)
        if way.kind == "start":
            start, floor = statement.starts[way.source], polynomial_on(witness.starts[way.source], chart)
            if chart.patch.parts and not floor.is_constant():
                raise InputError("a start in parts needs a constant floor")
            weight, before = ball(start.weight), CellValue(chart, 0, [EVERYTHING], [floor])
            bound += weight * _mean(floor, chart, start)
        else:
            before = v[way.source]
        after, cost = None if way.target is None else v[way.target], _cost_of(way, statement, witness, floors)
        tally = crossings if way.kind == "crossing" else last if way.target is None else losses
        tally[name] = arb(0)
        claims.append(_Claim(name, chart, partial(_rise, before, cost, after), weight, tally))

    def shortfall_of(claim: _Claim) -> fmpq:
        return worst_shortfall(claim.name, claim.chart, claim.on, witness.proofs)

    entries = [len(square.basis) ** 2 for proof in witness.proofs.values() for square in proof.squares]
    work = meter.price_of({"checked square": len(entries), "checked entry": sum(entries)})
    for shortfall, claim in zip(side_by_side(shortfall_of, claims, pays=work > _WORTH_A_PROCESS), claims):
        claim.tally[claim.name] = (claim.weight * arb(shortfall)).max(claim.tally[claim.name])
    unused = set(witness.proofs).difference(*(part_names(claim.name, claim.chart.patch) for claim in claims))
    for tally in filter(None, (crossings, last)):  # a trajectory crosses once, and ends or leaves once
        worst = max(tally, key=lambda name: around(tally[name])[1])
        losses[worst] = arb(around(tally[worst])[1])
    for name in sorted(unused):
        raise InputError(f"the proof '{name[:40]}' belongs to no part of this problem")
    return bound - sum(losses.values()), {name: around(loss)[1] for name, loss in losses.items()}


def worst_shortfall(
    name: str, chart: Chart, claim_on: Callable[[Chart], tuple[Enclosed, fmpq]], proofs: Mapping[str, Proof]
) -> fmpq:
    """The most by which a claim fails on any part of a set. It comes times a denominator, with that one's floor."""
    worst = fmpq(0)
    for part_name, part in zip(part_names(name, chart.patch), chart.parts):
        claim, floor = claim_on(part)
        if (least := least_of(claim, part, proofs.get(part_name, Proof()), part_name)) < 0:
            if not floor:
                raise exact.Unbounded(
                    f"the claim '{part_name}' must hold with no loss, as its denominator has no floor"
                )
            worst = max(worst, -least / floor)
    return worst


def _rise(before: CellValue, cost: sp.Expr, after: CellValue | None, chart: Chart) -> tuple[Enclosed, fmpq]:
    """``cost + v after - v before``."""
    ratio, rise = chart.ratios([cost]), (after.on(chart) if after else 0) - before.on(chart)
    return ratio.numerators[0] + ratio.denominator * chart.one.exactly(rise), ratio.floor


def paid_for_integrals(statement: Statement, multipliers: Sequence[float]) -> arb:
    """The multipliers times the levels, which count once for the whole trajectory."""
    return sum((ball(c.level) * rational(m) for c, m in zip(statement.integral, multipliers)), arb(0))


def _slack(value: CellValue, witness: Witness, chart: Chart) -> tuple[Enclosed, fmpq]:
    """``h + L_F v`` with the discount and the multipliers, times a denominator; and that denominator's floor."""
    motion, exactly, v = chart.motion(), chart.one.exactly, value.on(chart)
    slopes = {k: exactly(v.derivative(k)) for k in range(chart.lifting.coordinates)}
    h = motion.generator.h(exactly(int(witness.costs)), [exactly(rational(m)) for m in witness.multipliers])
    return h + motion.generator.L(exactly(v), slopes), motion.floor


def _cost_of(way: Passage, statement: Statement, witness: Witness, floors: Floors) -> sp.Expr:
    if way.kind == "ending":
        return statement.terminal_cost * int(witness.costs)
    if way.kind != "exit":
        return sp.S.Zero
    rest = rest_floor(statement, floors if witness.costs else Floors(0.0, 0.0, floors.integrands), witness.multipliers)
    if rest is None:
        raise InputError("a trajectory may leave, and the rest of its cost has no floor")
    return rest


def _check_shapes(statement: Statement, witness: Witness) -> None:
    if len(witness.starts) != len(statement.starts):
        raise InputError("there must be one floor for each start")
    if len(witness.multipliers) != len(statement.integral):
        raise InputError("there must be one multiplier for each integral constraint")
    if any(value < 0 and not c.equality for value, c in zip(witness.multipliers, statement.integral)):
        raise InputError("the multiplier of an integral inequality is negative")


def least_of(claim: Enclosed, chart: Chart, proof: Proof, name: str) -> fmpq:
    """A lower bound on the claimed function over the chart's set."""
    for square in proof.squares:
        clock.check()
        meter.charge("checked square")
        meter.charge("checked entry", len(square.basis) ** 2)
        term = claim.exactly(exact.sum_of_squares(chart.ring, square.basis, square.factor))
        for weight in square.weights:
            term *= claim.exactly(_weight(weight, chart))
        claim -= term
        exact.check_terms(len(claim.middle))
    for index, series in proof.multiples:
        if index not in chart.equalities:
            raise InputError(f"a proof uses equality {index}, which the problem does not have")
        claim -= chart.equalities[index] * claim.exactly(polynomial_on(series, chart))
    value = exact.least_value(claim, chart.signs)
    if value is None:
        raise exact.Unbounded(f"the residual of '{name}' is not shown to be bounded below in an input without bounds")
    return value


def _weight(name: str, chart: Chart) -> fmpq_mpoly:
    """Each polynomial that a square may be multiplied by is nonnegative on the chart's set."""
    match = re.fullmatch(r"(1\+z|1-z|g)([0-9]{1,5})", name)
    if match and match[1] == "g" and int(match[2]) in chart.inequalities:
        return chart.inequalities[int(match[2])]
    if match and match[1] != "g" and int(match[2]) < chart.ring.nvars() and int(match[2]) not in chart.unconfined:
        return 1 + chart.ring.gen(int(match[2])) * (1 if match[1] == "1+z" else -1)
    raise InputError(f"a proof uses the constraint '{name[:20]}', which the problem does not have")


def _mean(floor: fmpq_mpoly, chart: Chart, start: Start) -> arb:
    """The floor may depend only on what is random: the optimiser must not be able to lower it."""
    random = random_variables(chart, start)
    if any(n > 0 and i not in random for i, n in enumerate(floor.degrees())):
        raise InputError("a floor depends on a variable that is not uniformly distributed")
    memo: dict[object, arb] = {}
    return sum((expectation(chart, start, exponents, memo) * value for exponents, value in floor.terms()), arb(0))
