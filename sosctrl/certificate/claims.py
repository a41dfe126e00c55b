"""The bound that the graph of one node proves.

Along a trajectory, with the discount left out,

    cost = floor(start) + integral of (h + L_F v) + sum over the edges taken of (cost + v after - v before).

A proof shows that one of these terms is a sum of weighted squares plus a residual. The least value of
each residual is found exactly, and what is negative is taken off the bound.
"""

import re
from collections.abc import Sequence

import sympy as sp
from flint import arb, fmpq, fmpq_mpoly

from sosctrl import clock, meter
from sosctrl.certificate import exact
from sosctrl.certificate.parts import Proof, Series, Witness
from sosctrl.errors import InputError
from sosctrl.model.atlas import Atlas
from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import Enclosed, rational
from sosctrl.model.expectation import expectation, random_variables
from sosctrl.model.graph import Passage
from sosctrl.model.narrowing import Floors, rest_floor
from sosctrl.problem.intervals import around, ball
from sosctrl.problem.statement import Start, Statement


def stay_bound(atlas: Atlas, witness: Witness, floors: Floors) -> tuple[arb, dict[str, float]]:
    """What one node adds to the bound: the floor at its starts, less what each of its residuals costs."""
    statement, names = atlas.statement, witness.graph.edge_names
    _check_shapes(statement, witness)
    v = [polynomial_on(series, chart) for series, chart in zip(witness.v, atlas.running)]
    if any(degree > 0 for piece in v for degree in piece.degrees()[atlas.lifting.coordinates :]):
        raise InputError("v depends on an input, or on another variable that is no coordinate")

    def shortfall(name: str, claim: Enclosed, chart: Chart, floor: fmpq) -> arb:
        return arb(max(-least_of(claim, chart, witness.proofs.get(name, Proof()), name), fmpq(0))) / floor

    losses: dict[str, arb] = {}
    for i, (cell, chart) in enumerate(zip(atlas.cells, atlas.running)):
        duration = 1 / ball(statement.discount) if statement.infinite else arb(cell.times[1]) - cell.times[0]
        slack, floor = _slack(chart, v[i], witness)
        losses[f"running {i}"] = shortfall(f"running {i}", slack, chart, floor) * duration

    bound = arb(0)
    last: dict[str, arb] = {}
    crossings: dict[str, arb] = {}
    for name, (way, chart) in zip(names, atlas.edges):
        if name in losses:
            raise InputError(f"there are two edges for the {name}")
        weight = arb(1)
        if way.kind == "start":
            start, before = statement.starts[way.source], polynomial_on(witness.starts[way.source], chart)
            weight = ball(start.weight)
            bound += weight * _mean(before, chart, start)
        else:
            before = v[way.source].compose(*atlas.running[way.source].seen_from(chart))
        after = 0 if way.target is None else v[way.target].compose(*atlas.running[way.target].seen_from(chart))
        cost = chart.ratios([_cost_of(way, statement, witness, floors)])
        claim = cost.numerators[0] + cost.denominator * chart.one.exactly(after - before)
        loss = weight * shortfall(name, claim, chart, cost.floor)
        own = crossings if way.kind == "crossing" else last if way.target is None else losses
        own[name] = loss.max(own.get(name, arb(0)))
    for own in filter(None, (crossings, last)):  # a trajectory crosses once, and ends or leaves once
        worst = max(own, key=lambda name: around(own[name])[1])
        losses[worst] = arb(around(own[worst])[1])
    for name in witness.proofs.keys() - losses.keys() - last.keys() - crossings.keys():
        raise InputError(f"the proof '{name[:40]}' belongs to no part of this problem")
    return bound - sum(losses.values()), {name: around(loss)[1] for name, loss in losses.items()}


def paid_for_integrals(statement: Statement, multipliers: Sequence[float]) -> arb:
    """The multipliers times the levels, which count once for the whole trajectory."""
    return sum((ball(c.level) * rational(m) for c, m in zip(statement.integral, multipliers)), arb(0))


def _slack(chart: Chart, v: fmpq_mpoly, witness: Witness) -> tuple[Enclosed, fmpq]:
    """``h + L_F v`` with the discount and the multipliers, times a denominator; and that denominator's floor."""
    motion, exactly = chart.motion(), chart.one.exactly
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
    if len(witness.v) != len(witness.graph.cells) or len(witness.starts) != len(statement.starts):
        raise InputError("there must be one v for each cell and one floor for each start")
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


def polynomial_on(series: Series, chart: Chart) -> fmpq_mpoly:
    return exact.polynomial(chart.ring, series.exponents, series.coefficients)


def _mean(floor: fmpq_mpoly, chart: Chart, start: Start) -> arb:
    """The floor may depend only on what is random: the optimiser must not be able to lower it."""
    random = random_variables(chart, start)
    if any(n > 0 and i not in random for i, n in enumerate(floor.degrees())):
        raise InputError("a floor depends on a variable that is not uniformly distributed")
    memo: dict[object, arb] = {}
    return sum((expectation(chart, start, exponents, memo) * value for exponents, value in floor.terms()), arb(0))
