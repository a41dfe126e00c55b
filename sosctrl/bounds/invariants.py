"""Finding the bounds that a model carries in itself: signs, saturations, and totals that grow only so fast."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np
import sympy as sp
from scipy.optimize import linprog

from sosctrl import clock, meter
from sosctrl.bounds import implied
from sosctrl.bounds.domain import Domain
from sosctrl.certificate.parts import Step
from sosctrl.errors import InputError
from sosctrl.model.invariants import (
    Invariant,
    excess_rate,
    is_behind,
    kept_states,
    last_states,
    points_inward,
    poles_of,
)
from sosctrl.model.lifting import written
from sosctrl.model.narrowing import Limits, ending_box, narrowed, running_box, spare_cost
from sosctrl.problem.expressions import TIME
from sosctrl.problem.extremes import extent, least_multiplied_out, multiplied_out
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, enclose, extension, hull, is_finite, meet
from sosctrl.problem.statement import Statement

_LADDER = (2, 8, 128)  # multiples of a state's first size, at which faces are tried
_SIZES = tuple(4.0**k for k in range(-5, 8))  # that an input may have
_ROOM = 1e-3
_PROBES = 60
_ROUNDS = 2  # the faces of one may let others hold


def by_invariants(domain: Domain) -> Domain:
    """With a step for each invariant that narrows something. A cap on time may help the states, and they it."""
    domain, states = _by_poles(domain), kept_states(domain.known)
    for _ in range(_ROUNDS):
        before, domain = domain, _by_faces(domain)
        domain = domain if domain.statement.infinite else _by_faces(domain, backward=True)
        if domain is before:
            break
    for symbol in (*states, TIME, *states) if domain.statement.free_time else states:
        for sign in (1,) if symbol == TIME else (1, -1):
            if invariant := _best_total(domain, symbol, sign):
                with suppress(InputError):  # its weights were rounded, so the checker may refuse it
                    domain = implied.by_invariant(domain, invariant)
    return domain


def _with_sides(domain: Domain, kind: str, sides: dict[sp.Symbol, Interval]) -> Domain:
    known = domain.known.overview
    states = tuple(sides.get(x, EVERYTHING) for x in known.states)
    if all(implied.if_worth(side, box) == EVERYTHING for side, box in zip(states, known.state_box)):
        return domain
    return domain.if_proved(Step(kind, replace(Limits.none(known), states=states), domain.floors)) or domain


def _by_poles(domain: Domain) -> Domain:
    known, sides = domain.known, {}
    for x in kept_states(known):
        poles = poles_of(known.first, x)
        below, above = ([enclose(pole) for pole in poles if is_behind(known, x, pole, sign)] for sign in (1, -1))
        sides[x] = max((low for low, _ in below), default=-math.inf), min((high for _, high in above), default=math.inf)
    return _with_sides(domain, "poles", sides)


def _by_faces(domain: Domain, backward: bool = False) -> Domain:
    """All faces begin at the start, or at the end. Each that fails moves out, until the others hold as well."""
    known, states = domain.known, domain.statement.states
    first = dict(zip(known.first.states, map(meet, hull([s.box for s in known.first.starts]), known.first.state_box)))
    origin = last_states(known) if backward else first
    places = {(x, side): _places(known, x, side, origin[x]) for x in kept_states(known) for side in (0, 1)}
    while True:
        sides = {x: (places[x, 0][0], places[x, 1][0]) for x, _ in places}
        inner = narrowed(
            known, replace(Limits.none(known.overview), states=tuple(sides.get(x, EVERYTHING) for x in states))
        )
        failing = [
            (x, side)
            for (x, side), ends in places.items()
            if len(ends) > 1 and not _holds(known, inner, x, side, backward)
        ]
        if not failing:
            return _with_sides(domain, "last faces" if backward else "faces", sides)
        for face in failing:
            del places[face][0]


def _holds(known: HybridSystem, inner: HybridSystem, x: sp.Symbol, side: int, backward: bool) -> bool:
    for name, mode in known.modes:
        clock.check()
        meter.charge("slab", 8)
        i, box = mode.states.index(x), running_box(inner[name])
        if box[1 + i][side] != mode.state_box[i][side]:
            outward = mode.dynamics[i] if bool(side) != backward else -mode.dynamics[i]
            face = (*box[: 1 + i], (box[1 + i][side],) * 2, *box[2 + i :])
            if _is_somewhere_positive(outward, mode, face) or not points_inward(mode, box, i, side, backward):
                return False
    return True


def _is_somewhere_positive(rate: sp.Expr, mode: Statement, box: Box) -> bool:
    """Most faces fail, and one point shows that far sooner than a proof gives up."""
    random, values_on = np.random.default_rng(0), extension(rate, mode.symbols)
    for _ in range(_PROBES):
        anywhere = np.sinh(random.normal(0, 4, len(box)))
        point = [random.uniform(*side) if is_finite(side) else np.clip(far, *side) for side, far in zip(box, anywhere)]
        if values_on([(float(value),) * 2 for value in point])[0] > 0:
            return True
    return False


def _places(known: HybridSystem, x: sp.Symbol, side: int, start: Interval) -> list[float]:
    """Outward from the start: zero, where a linear term in the state vanishes, some round numbers, and infinity."""
    sign = 1 if side else -1
    rates = [mode.dynamics[mode.states.index(x)] for mode in known.statements]
    linear = [
        term for rate in rates for term in rate.atoms(sp.Add) if term.free_symbols == {x} and term.diff(x).is_Rational
    ]
    roots = [enclose(-term.xreplace({x: sp.S.Zero}) / term.diff(x))[side] for term in linear if term.diff(x)]
    size = max((abs(end) for end in start if math.isfinite(end)), default=0.0) or 1.0
    bound = known.overview.state_box[known.overview.states.index(x)][side]
    ends = {start[side], 0.0, *roots, *(sign * size * factor for factor in _LADDER)}
    # A face must leave something of every mode.
    nearest = max(sign * start[side], *(sign * m.state_box[m.states.index(x)][1 - side] for m in known.statements))
    inside = (end for end in ends if nearest <= sign * end < sign * bound)
    return [*sorted(inside, reverse=not side), sign * math.inf]


def _best_total(domain: Domain, symbol: sp.Symbol, sign: int) -> Invariant | None:
    """The linear combination of time and the states that bounds one of them best, on one side."""
    known, symbols = domain.known, [TIME, *kept_states(domain.known)]
    place = known.overview.symbols.index(symbol)
    found = ((*best, growth) for growth in _growths(known) if (best := _by_lp(domain, symbols, symbol, sign, growth)))
    bound, weights, growth = min(found, key=lambda option: option[0], default=(math.inf, [], sp.S.Zero))
    side = running_box(known.overview)[place]
    if (
        bound == math.inf
        or implied.if_worth((-math.inf, bound) if sign > 0 else (-bound, math.inf), side) == EVERYTHING
    ):
        return None
    *slopes, price = (sp.Rational(Fraction(weight).limit_denominator(10**7)) for weight in weights)
    V = sp.Add(*(slope * name for slope, name in zip(slopes, symbols)))
    rates = ((mode, excess_rate(mode, V, growth, price, domain.floors)) for mode in known.statements)
    supply = max(-least_multiplied_out(-rate, mode.symbols, running_box(mode)) for mode, rate in rates)
    if not math.isfinite(supply):
        return None
    supply += 1e-9 * abs(supply)
    return Invariant(written(V, tuple(symbols)), str(growth), str(sp.Rational(supply)), str(price))


def _growths(known: HybridSystem) -> Iterator[sp.Expr]:
    """None, the slowest rate at which a state decays by itself, and the fastest at which one grows."""
    rates = [pair for mode in known.statements for pair in zip(mode.states, mode.dynamics)]
    slopes = [multiplied_out(rate).as_coefficients_dict().get(x, sp.S.Zero) for x, rate in rates]
    yield sp.S.Zero
    yield from sorted(slope for slope in slopes if slope < 0)[-1:]
    if known.first.horizon.is_finite:
        yield from sorted(slope for slope in slopes if slope > 0)[-1:]


class _Program:
    """A linear program in the weights of V and the price, which grows by one unknown for each largest value."""

    def __init__(self, width: int) -> None:
        self.width, self.rows = width, list[dict[int, float]]()

    def largest(self, *options: dict[int, float]) -> dict[int, float]:
        self.width += 1
        self.rows += [option | {self.width - 1: -1.0} for option in options]
        return {self.width - 1: 1.0}

    def supremum(self, factor: dict[int, float], side: Interval) -> dict[int, float]:
        """Of a factor times any number in an interval. An infinite end gives the factor a sign."""
        self.rows += [_times(factor, math.copysign(1, end)) for end in side if math.isinf(end)]
        return self.largest(*[_times(factor, end) for end in side if math.isfinite(end)] or [{}])

    def dense(self, row: dict[int, float]) -> np.ndarray:
        return np.bincount(list(row), list(row.values()), self.width) if row else np.zeros(self.width)


def _times(row: dict[int, float], factor: float) -> dict[int, float]:
    return {place: value * factor for place, value in row.items()}


def _total(*rows: dict[int, float]) -> dict[int, float]:
    return {place: sum(row.get(place, 0.0) for row in rows) for row in rows for place in row}


def _charge_to_payers(program: _Program, terms: dict[sp.Expr, dict[int, float]], price: int, mode: Statement) -> None:
    """A bounded multiple of a positive term of the cost or in an input, as T/m is of T, can be paid for by that."""
    box = running_box(mode)
    paid = [
        term
        for term, row in terms.items()
        if (term.has(*mode.inputs) or (price in row and term.is_Symbol)) and extent(term, mode.symbols, box)[0] >= 0
    ]
    for payer, term in product(paid, list(terms)):
        factor = term / payer
        if (
            {term, payer} <= terms.keys()
            and term != payer
            and payer.free_symbols <= term.free_symbols
            and not (payer.is_Symbol and factor.has(payer))
            and is_finite(side := extent(factor, mode.symbols, box))
        ):
            if not is_finite(extent(payer, mode.symbols, box)):  # so that it still wins when the weights are rounded
                side = (side[0] - _ROOM * abs(side[0]), side[1] + _ROOM * abs(side[1]))
            terms[payer] = _total(terms[payer], program.supremum(terms.pop(term), side))


def _charge_to_squares(program: _Program, terms: dict[sp.Expr, dict[int, float]], mode: Statement) -> None:
    """A bounded multiple of an input without bounds is paid for by its square: abs(u) <= (a + u^2/a)/2 for any a."""
    box = running_box(mode)
    for u in (u for u in mode.inputs if u**2 in terms and not is_finite(box[mode.symbols.index(u)])):
        for term in [term for term in terms if u in sp.Mul.make_args(term)]:
            if is_finite(side := extent(term / u, mode.symbols, box)):
                size = max(map(abs, side))
                unpaid = program.supremum(terms.pop(term), (-size, size))
                shares = {a: program.largest({}) for a in _SIZES}
                program.rows.append(_total(unpaid, *(_times(share, -1.0) for share in shares.values())))
                for payer, power in ((sp.S.One, 1), (u**2, -1)):
                    paid = (_times(share, a**power / 2) for a, share in shares.items())
                    terms[payer] = _total(terms.get(payer, {}), *paid)


def _by_lp(
    domain: Domain, symbols: list[sp.Symbol], symbol: sp.Symbol, sign: int, growth: sp.Expr
) -> tuple[float, list[float]] | None:
    """The least bound on the symbol times the sign, and the weights and the price that give it.

    Each distinct term of V's rate is taken at its worst, so those without a bound must cancel or have the right sign.
    """
    clock.check()
    meter.charge("slab", 20)
    known, count, horizon = domain.known, len(symbols), float(domain.known.first.horizon)
    program, spare = _Program(count + 1), spare_cost(known.first, domain.floors, domain.cutoff)
    supplies = []
    for mode in known.statements:
        terms: dict[sp.Expr, dict[int, float]] = {}
        rates = [excess_rate(mode, name, growth, sp.S.Zero, domain.floors) for name in symbols]
        rates += [] if spare is None else [excess_rate(mode, sp.S.Zero, growth, sp.S.One, domain.floors)]
        for k, rate in enumerate(rates):
            for term, coefficient in multiplied_out(rate).as_coefficients_dict().items():
                terms.setdefault(term, {})[k] = float(coefficient)
        _charge_to_squares(program, terms, mode)
        _charge_to_payers(program, terms, count, mode)
        sides = (extent(term, mode.symbols, running_box(mode)) for term in terms)
        supplies.append(_total(*map(program.supremum, terms.values(), sides)))
    supply, bought = program.largest(*supplies), {count: max(float(spare or 0), 0.0)}
    starts = dict(zip(known.first.symbols, [(0.0, 0.0), *hull([start.box for start in known.first.starts])]))
    first = _total(*(program.supremum({k: 1.0}, starts[name]) for k, name in enumerate(symbols)))
    if growth < 0:
        most = _total(program.largest(first, _times(supply, -1 / float(growth))), bought)
    else:
        most = _total(program.largest(first, {}) if growth else first, bought, program.supremum(supply, (0.0, horizon)))
        most = _times(most, math.exp(min(float(growth) * horizon, 40)) if growth else 1.0)
    last = known[min(known.ends)]
    boxes = dict(
        zip(last.symbols, ending_box(last))
        if symbol == TIME
        else zip(known.overview.symbols, running_box(known.overview))
    )
    others = (program.supremum({k: -1.0}, boxes[name]) for k, name in enumerate(symbols) if name != symbol)
    objective = _total(most, *others)
    ranges: list[tuple[float | None, float | None]] = [(None, None)] * program.width
    ranges[symbols.index(symbol)], ranges[count] = (sign, sign), (0, 0 if spare is None else None)
    rows = np.array(list(map(program.dense, program.rows)))
    found = linprog(program.dense(objective), rows, np.zeros(len(rows)), bounds=ranges, method="highs-ds")
    return (found.fun, found.x[: count + 1].tolist()) if found.status == 0 else None
