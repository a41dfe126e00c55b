"""The checker: from a certificate to the bound that it proves. docs/certificates.rst gives the argument.

Along an admissible trajectory, with H the terminal cost and the discount left out,

    cost = v(start) + integral of (h + L_F v) + sum of jumps of v between cells + (H - v)(end).

A proof shows that one of these terms is a sum of weighted squares plus a residual. The least value of
each residual is found exactly, and what is negative is taken off the bound.
"""

import math
import re

from flint import arb, fmpq, fmpq_mpoly

from sosctrl import limits
from sosctrl.certificate import exact
from sosctrl.certificate.format import Certificate, Proof, Series
from sosctrl.errors import InputError
from sosctrl.model import reach
from sosctrl.model.atlas import Atlas, expectation
from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import Enclosed, rational
from sosctrl.problem.intervals import around, ball, enclose
from sosctrl.problem.reading import interpret
from sosctrl.problem.statement import Start, Statement


def proved_bound(certificate: Certificate) -> tuple[float, dict[str, float]]:
    """The bound, rounded down, and what each proof's residual cost it.

    A claim of infeasibility is checked with all costs set to zero: a bound above zero then leaves no
    admissible trajectory. Raises InputError where the certificate does not fit its problem.
    """
    statement = interpret(certificate.problem)
    _check_shapes(statement, certificate)
    _check_cover(statement, certificate)
    atlas = Atlas(statement, certificate.cells, certificate.kept_angles)
    ring = atlas.running[0].ring
    v = [_polynomial(series, chart) for series, chart in zip(certificate.v, atlas.running)]
    if any(degree > 0 for piece in v for degree in piece.degrees()[atlas.lifting.first_input :]):
        raise InputError("v depends on an input")
    costs = fmpq(0 if certificate.bound is None else 1)
    multipliers = [rational(value) for value in certificate.multipliers]

    def shortfall(name: str, claim: Enclosed, chart: Chart) -> arb:
        return arb(max(-_least(claim, chart, certificate.proofs.get(name, Proof())), fmpq(0)))

    def v_on(index: int, chart: Chart) -> Enclosed:
        return Enclosed(v[index].compose(*atlas.running[index].seen_from(chart)))

    losses: dict[str, arb] = {}
    endings: dict[str, arb] = {}
    for i, (cell, chart) in enumerate(zip(atlas.cells, atlas.running)):
        motion = atlas.motion(i)
        discounted = Enclosed.constant(ring, statement.discount) * motion.denominator
        slack = motion.cost.scaled(costs) - _product(discounted, v[i])
        for k, velocity in enumerate(motion.velocities):
            slack += _product(velocity, v[i].derivative(k))
        for multiplier, integrand in zip(multipliers, motion.integrands):
            slack -= integrand.scaled(multiplier)
        duration = 1 / ball(statement.discount) if statement.infinite else arb(cell.times[1]) - cell.times[0]
        losses[f"running {i}"] = shortfall(f"running {i}", slack, chart) * duration / motion.floor
        if i > 0 and (junction := atlas.junctions[i - 1]):
            losses[f"junction {i}"] = shortfall(f"junction {i}", v_on(i, junction) - v_on(i - 1, junction), junction)
        if ending := atlas.endings[i]:
            H = ending.ratios([statement.terminal_cost])
            margin = H.numerators[0].scaled(costs) - _product(H.denominator, v_on(i, ending).middle)
            endings[f"ending {i}"] = shortfall(f"ending {i}", margin, ending) / H.floor
    if endings:  # a trajectory ends once
        worst = max(endings, key=lambda name: around(endings[name])[1])
        losses[worst] = arb(around(endings[worst])[1])

    bound = sum((ball(c.level) * multiplier for c, multiplier in zip(statement.integral, multipliers)), arb(0))
    for k, (start, first) in enumerate(zip(statement.starts, atlas.starts)):
        if first is None:
            raise InputError("the box of cell 0 does not hold the start")
        floor = _polynomial(certificate.floors[k], first)
        bound += ball(start.weight) * _mean(floor, first, start)
        losses[f"start {k}"] = ball(start.weight) * shortfall(f"start {k}", v_on(0, first) - Enclosed(floor), first)
    for name in certificate.proofs.keys() - losses.keys() - endings.keys():
        raise InputError(f"the proof '{name[:40]}' belongs to no part of this problem")
    return around(bound - sum(losses.values()))[0], {name: around(loss)[1] for name, loss in losses.items()}


def _check_shapes(statement: Statement, certificate: Certificate) -> None:
    boxes = [
        *(cell.box for cell in certificate.cells),
        *certificate.tubes.forward,
        *certificate.tubes.backward,
    ]
    if not certificate.cells or any(len(box) != len(statement.states) for box in boxes):
        raise InputError("there must be a cell, and every box needs one interval for each state")
    if len(certificate.v) != len(certificate.cells) or len(certificate.floors) != len(statement.starts):
        raise InputError("there must be one v for each cell and one floor for each start")
    if len(certificate.multipliers) != len(statement.integral):
        raise InputError("there must be one multiplier for each integral constraint")
    if any(value < 0 and not c.equality for value, c in zip(certificate.multipliers, statement.integral)):
        raise InputError("the multiplier of an integral inequality is negative")


def _check_cover(statement: Statement, certificate: Certificate) -> None:
    """The cells must follow one another over the whole horizon, and hold every admissible trajectory."""
    starts, ends = zip(*(cell.times for cell in certificate.cells))
    if statement.infinite:
        covered = (starts, ends) == ((0,), (0,))
    else:
        early, late = enclose(statement.horizon)
        increasing = all(start < end for start, end in zip(starts, ends))
        covered = increasing and starts == (0, *ends[:-1]) and starts[-1] < early and late <= ends[-1] < math.inf
    if not covered:
        raise InputError("the cells do not cover the horizon, one after another")
    boxes = reach.confirmed(statement, certificate.tubes)
    for i, cell in enumerate(certificate.cells):
        needed = reach.during(statement, boxes, cell.times) or cell.box
        for state, (lower, upper), (least, most) in zip(statement.states, cell.box, needed):
            if not (lower <= least and most <= upper and lower < upper):
                raise InputError(f"the box of cell {i} is not shown to hold every admissible value of {state}")


def _least(claim: Enclosed, chart: Chart, proof: Proof) -> fmpq:
    """A lower bound on the claimed function over the chart's set."""
    for square in proof.squares:
        term = exact.sum_of_squares(chart.ring, square.basis, square.factor)
        for name in square.weights:
            term = _product(Enclosed(_weight(name, chart)), term).middle
        claim -= Enclosed(term)
        exact.check_terms(len(claim.middle))
    for index, series in proof.multiples:
        if index >= len(chart.equalities):
            raise InputError(f"a proof uses equality {index}, which the problem does not have")
        claim -= _product(chart.equalities[index], _polynomial(series, chart))
    return exact.least_value(claim.middle) - claim.error


def _weight(name: str, chart: Chart) -> fmpq_mpoly:
    """Each polynomial that a square may be multiplied by is nonnegative on the chart's set."""
    match = re.fullmatch(r"(1\+z|1-z|g)([0-9]{1,5})", name)
    if match and match[1] == "g" and int(match[2]) < len(chart.inequalities):
        return chart.inequalities[int(match[2])]
    if match and match[1] != "g" and int(match[2]) < chart.ring.nvars():
        return 1 + chart.ring.gen(int(match[2])) * (1 if match[1] == "1+z" else -1)
    raise InputError(f"a proof uses the constraint '{name[:20]}', which the problem does not have")


def _polynomial(series: Series, chart: Chart) -> fmpq_mpoly:
    return exact.polynomial(chart.ring, series.exponents, series.coefficients)


def _product(data: Enclosed, given: fmpq_mpoly) -> Enclosed:
    if len(data.middle) * len(given) > 100 * limits.CERTIFICATE_TERMS:
        raise InputError("a product of polynomials is over the limit on terms")
    return data * Enclosed(given)


def _mean(floor: fmpq_mpoly, chart: Chart, start: Start) -> arb:
    """The floor may depend only on what is random: the optimiser must not be able to lower it."""
    sources = chart.lifting.sources
    if any(n > 0 and (x not in start.uniform or not r) for n, x, r in zip(floor.degrees(), sources, chart.radii)):
        raise InputError("a floor depends on a variable that is not uniformly distributed")
    memo: dict[object, arb] = {}
    return sum((expectation(chart, start, exponents, memo) * value for exponents, value in floor.terms()), arb(0))
