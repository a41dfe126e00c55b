"""Finding the limits that constraints, the cut-off and tubes imply, with no program."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy as sp

from sosctrl import clock, meter
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.rounding import padded
from sosctrl.certificate.parts import Step
from sosctrl.model import reach
from sosctrl.model.invariants import Invariant, invariant_condition
from sosctrl.model.narrowing import (
    Floors,
    Limits,
    ending_box,
    final_conditions,
    is_excluded,
    latest_end,
    narrowed,
    running_box,
    spare_cost,
)
from sosctrl.problem.expressions import TIME
from sosctrl.problem.extremes import least
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, extension, is_empty, is_finite, meet
from sosctrl.problem.needs import needs
from sosctrl.problem.statement import Condition, Statement

_ROUNDS = 3
_WORTH = 0.1  # of a box's width: a limit that gains less is not worth a step
_FAR, _HALVINGS = 1e30, 48


def by_constraints(domain: Domain) -> Domain:
    for mode, _ in domain.hybrid.modes:
        for _ in range(_ROUNDS):
            if (limits := _implied_in(domain, mode)) is None:
                break
            domain = domain.then(Step("constraints", limits, domain.floors))
    return domain


def _implied_in(domain: Domain, mode: str, always: tuple[Condition, ...] = ()) -> Limits | None:
    """None if there is nothing new, or if the limits would leave no start or no target."""
    known, ends = domain.known[mode], domain.known.ends
    box, first_input = running_box(known), 1 + len(known.states)
    final = (*final_conditions(domain.known, mode, domain.floors, domain.cutoff), *always) if mode in ends else ()
    end = latest_end(known, domain.floors, domain.cutoff)
    if known.free_time and final:
        end = min(end, max(_latest_in(domain, name, always) for name in ends))
    limits = Limits(
        tuple(_side(known, (*known.state_path, *always), box, i) for i in range(1, first_input)),
        tuple(_side(known, known.path, box, i) for i in range(first_input, len(box))),
        tuple(_side(known, final, ending_box(known), i) for i in range(1, first_input)),
        end if 0 < end < min(0.99 * float(known.horizon), _FAR) else math.inf,
        mode=None if domain.hybrid.plain else mode,
    )
    boxes = (known.target_box, *(start.box for start in known.starts))
    return (
        None
        if not limits.used(known) or any(is_empty(tuple(map(meet, box, limits.states))) for box in boxes)
        else limits
    )


def with_inputs(known: HybridSystem, limits: Limits) -> Limits:
    """With the limits that path constraints put on inputs without bounds, while the states keep to these."""
    limits = replace(limits, inputs=Limits.none(known.overview).inputs)
    if not (known.plain and known.first.input_path):
        return limits
    within = narrowed(known, limits).first
    box, first = running_box(within), 1 + len(within.states)
    sides = (
        EVERYTHING if is_finite(box[i]) else _side(within, within.path, box, i, test=_is_plainly_excluded)
        for i in range(first, len(box))
    )
    return replace(limits, inputs=tuple(sides))


def _is_plainly_excluded(conditions: Sequence[Condition], symbols: tuple[sp.Symbol, ...], box: Box) -> bool:
    """By one pass of intervals, since this is asked again for each box that is tried."""
    values = ((c.equality, *extension(c.expression, symbols)(box)) for c in conditions)
    return any(upper < 0 or (is_equality and lower > 0) for is_equality, lower, upper in values)


def _latest_in(domain: Domain, mode: str, always: tuple[Condition, ...]) -> float:
    """After this time, an end in the mode breaks a terminal constraint or costs too much."""
    final = (*final_conditions(domain.known, mode, domain.floors, domain.cutoff), *always)
    return _side(domain.known[mode], final, ending_box(domain.known[mode]), 0, worth=0.0)[1]


def by_invariant(domain: Domain, invariant: Invariant) -> Domain:
    for mode, _ in domain.hybrid.modes:
        always = invariant_condition(domain.known, invariant, domain.floors, domain.cutoff)
        if limits := _implied_in(domain, mode, (always,)):
            domain = domain.then(Step("constraints", limits, domain.floors, invariant=invariant))
    return domain


def _energy_of(statement: Statement, u: sp.Symbol, floors: Floors, cutoff: float) -> float:
    """A bound on the integral of an input's square, where it has no bounds and the cost pays for that square."""
    spare = spare_cost(statement, floors, cutoff)
    symbols = statement.symbols
    box = running_box(statement)
    if spare is None or not spare > 0 or is_finite(box[symbols.index(u)]):
        return math.inf
    weight = least(statement.running_cost.coeff(u, 2), symbols, box)
    if not 0 < weight < math.inf:
        return math.inf
    most = padded((0.0, 1.02 * float(spare) / weight))[1]
    rest = statement.running_cost - spare / sp.Rational(most) * u**2
    return most if least(rest, symbols, box) >= floors.running else math.inf


def by_energies(domain: Domain) -> Domain:
    """A limit on an input's energy serves only to give tubes, and so boxes, to the states that have no bounds."""
    known, energies = domain.known.overview, []
    for j, u in enumerate(known.inputs):
        modes = (mode for mode in domain.known.statements if u in mode.inputs)
        if (most := max(_energy_of(mode, u, domain.floors, domain.cutoff) for mode in modes)) < math.inf:
            energies.append((j, most))
    if not energies or all(map(is_finite, known.state_box)) or not known.horizon.is_finite:
        return domain
    limited = domain.then(Step("constraints", replace(Limits.none(known), energies=tuple(energies)), domain.floors))
    boxed = by_tubes(limited)
    return domain if boxed is limited and domain.hybrid.plain else boxed


def by_tubes(domain: Domain) -> Domain:
    """The box around the tubes becomes known everywhere, which can tighten floors and the next tubes.

    With modes there is no such step: each witness follows its own tubes.
    """
    if not domain.hybrid.plain:
        return domain
    (flowpipe,), known = replace(domain, tight=True).reachability.nodes.values(), domain.known.first
    if all(map(is_empty, flowpipe.boxes)):
        return domain
    limits = replace(Limits.none(known), states=tuple(map(if_worth, map(padded, flowpipe.whole), known.state_box)))
    if known.free_time and any(argument.has(TIME) for argument, _, _ in needs(known.terminal_cost)):  # as in E/t
        limits = replace(limits, earliest=reach.earliest_end(known, flowpipe.boxes) * (1 - 1e-9))
    return domain.then(Step("tubes", limits, domain.floors, flowpipe.tubes)) if limits.used(known) else domain


def _side(
    statement: Statement,
    conditions: Sequence[Condition],
    box: Box,
    index: int,
    worth: float = _WORTH,
    test: Callable[..., bool] = is_excluded,
) -> Interval:
    relevant = [condition for condition in conditions if condition.expression.has(statement.symbols[index])]
    lower, upper = box[index]
    if not relevant or lower == upper:
        return EVERYTHING

    def excluded(slab: Interval) -> bool:
        clock.check()
        meter.charge("slab", len(relevant))
        return test(relevant, statement.symbols, (*box[:index], slab, *box[index + 1 :]))

    side = (
        _edge(lambda end: excluded((lower, max(end, lower))), lower, upper),
        _edge(lambda end: excluded((min(end, upper), upper)), upper, lower),
    )
    return if_worth(padded(side), box[index], worth) if side[0] < side[1] else EVERYTHING


def _edge(excluded: Callable[[float], bool], outside: float, inside: float) -> float:
    """The point furthest from ``outside`` up to which everything is excluded, by bisection on a logarithmic scale."""
    found = outside
    outside, inside = (math.asinh(min(max(end, -_FAR), _FAR) * 1e12) for end in (outside, inside))
    if excluded(math.sinh(outside) / 1e12):
        for _ in range(_HALVINGS):
            middle = (outside + inside) / 2
            if excluded(math.sinh(middle) / 1e12):
                outside, found = middle, math.sinh(middle) / 1e12
            else:
                inside = middle
    return found


def if_worth(side: Interval, known: Interval, worth: float = _WORTH) -> Interval:
    width = (
        known[1] - known[0]
        if is_finite(known)
        else max((abs(end) for end in (*side, *known) if math.isfinite(end)), default=0)
    )
    return (
        side[0] if side[0] > known[0] + worth * width else -math.inf,
        side[1] if side[1] < known[1] - worth * width else math.inf,
    )
