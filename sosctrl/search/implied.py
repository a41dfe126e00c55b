"""Finding the limits that constraints, the cut-off and tubes imply, with no program."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import sympy as sp

from sosctrl import clock, meter
from sosctrl.certificate.parts import Step
from sosctrl.model.narrowing import (
    Floors,
    Limits,
    ending_box,
    final_conditions,
    is_excluded,
    latest_end,
    running_box,
    spare_cost,
)
from sosctrl.problem.extremes import least
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, is_empty, is_finite, meet
from sosctrl.problem.statement import Condition, Statement
from sosctrl.search.scope import Scope

_ROUNDS = 3
_WORTH = 0.1  # of a box's width: a limit that gains less is not worth a step
_FAR, _HALVINGS = 1e30, 48


def by_constraints(scope: Scope) -> Scope:
    for _ in range(_ROUNDS):
        known, box, first_input = scope.known, running_box(scope.known), 1 + len(scope.known.states)
        final = final_conditions(known, scope.floors, scope.cutoff)
        limits = Limits(
            tuple(_side(known, known.state_path, box, i) for i in range(1, first_input)),
            tuple(_side(known, known.path, box, i) for i in range(first_input, len(box))),
            tuple(_side(known, final, ending_box(known), i) for i in range(1, first_input)),
            cap_on_time(known, scope.floors, scope.cutoff),
        )
        holds_starts = not any(is_empty(tuple(map(meet, start.box, limits.states))) for start in known.starts)
        if (
            limits == Limits.none(known)
            or not holds_starts
            or is_empty(tuple(map(meet, limits.states, known.target_box)))
        ):
            break
        scope = scope.then(Step("constraints", limits, scope.floors))
    return scope


def cap_on_time(statement: Statement, floors: Floors, cutoff: float) -> float:
    """The one that the cut-off implies, if that is lower than the stated one and not absurdly far; else infinite."""
    end = latest_end(statement, floors, cutoff)
    return end if 0 < end < min(0.99 * float(statement.horizon), _FAR) else math.inf


def energy_of(statement: Statement, u: sp.Symbol, floors: Floors, cutoff: float) -> float | None:
    """A bound on the integral of an input's square, where it has no bounds and the cost pays for that square."""
    spare = spare_cost(statement, floors, cutoff)
    symbols = statement.symbols
    box = running_box(statement)
    if spare is None or not spare > 0 or is_finite(box[symbols.index(u)]):
        return None
    weight = least(statement.running_cost.coeff(u, 2), symbols, box)
    if not 0 < weight < math.inf:
        return None
    most = padded((0.0, 1.02 * float(spare) / weight))[1]
    rest = statement.running_cost - spare / sp.Rational(most) * u**2
    return most if least(rest, symbols, box) >= floors.running else None


def by_energies(scope: Scope) -> Scope:
    """Only where that gives some state a box."""
    known = scope.known
    found = ((j, energy_of(known, u, scope.floors, scope.cutoff)) for j, u in enumerate(known.inputs))
    energies = tuple((j, most) for j, most in found if most)
    if not energies or all(map(is_finite, known.state_box)) or not known.horizon.is_finite:
        return scope
    limited = scope.then(Step("constraints", replace(Limits.none(known), energies=energies), scope.floors))
    boxed = by_tubes(limited)
    return scope if boxed is limited else boxed


def by_tubes(scope: Scope) -> Scope:
    """The box around the tubes becomes known everywhere, which can tighten floors and the next tubes."""
    flowpipe = replace(scope, tight=True).flowpipe
    if all(map(is_empty, flowpipe.boxes)):
        return scope
    states = tuple(_if_worth(padded(side), own) for side, own in zip(flowpipe.whole, scope.known.state_box))
    limits = replace(Limits.none(scope.known), states=states)
    return (
        scope if limits == Limits.none(scope.known) else scope.then(Step("tubes", limits, scope.floors, flowpipe.tubes))
    )


def _side(statement: Statement, conditions: Sequence[Condition], box: Box, index: int) -> Interval:
    relevant = [condition for condition in conditions if condition.expression.has(statement.symbols[index])]
    lower, upper = box[index]
    if not relevant or lower == upper:
        return EVERYTHING

    def excluded(slab: Interval) -> bool:
        clock.check()
        meter.charge("slab", len(relevant))
        return is_excluded(relevant, statement.symbols, (*box[:index], slab, *box[index + 1 :]))

    side = (
        _edge(lambda end: excluded((lower, max(end, lower))), lower, upper),
        _edge(lambda end: excluded((min(end, upper), upper)), upper, lower),
    )
    return _if_worth(padded(side), box[index]) if side[0] < side[1] else EVERYTHING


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


def padded(side: Interval) -> Interval:
    """Outward, to a short binary fraction: the checker's rounding must not matter, and its numbers stay small."""
    size = max((abs(end) for end in side if math.isfinite(end)), default=0)
    size = max(side[1] - side[0], 1e-3 * size) if is_finite(side) else max(size, 1e-6)
    unit = 2.0 ** math.floor(math.log2(size * 1e-6)) if size > 1e-200 else 1e-200
    lower, upper = (
        end if not end or math.isinf(end) else unit * (round(end / unit) + way) for end, way in zip(side, (-1, 1))
    )
    return lower, upper


def _if_worth(side: Interval, own: Interval) -> Interval:
    width = (
        own[1] - own[0] if is_finite(own) else max((abs(end) for end in (*side, *own) if math.isfinite(end)), default=0)
    )
    return (
        side[0] if side[0] > own[0] + _WORTH * width else -math.inf,
        side[1] if side[1] < own[1] - _WORTH * width else math.inf,
    )
