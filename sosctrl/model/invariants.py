"""Sets that no trajectory can leave: behind faces and poles, and below a quantity that grows only so fast.

docs/certificates.rst gives each argument.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from sosctrl.errors import InputError, shorten
from sosctrl.model.cover import holds_the_starts
from sosctrl.model.domains import is_met
from sosctrl.model.lifting import read
from sosctrl.model.narrowing import Floors, Limits, ending_box, limits_in, narrowed, running_box, spare_cost
from sosctrl.problem.expressions import TIME
from sosctrl.problem.extremes import extent, least, least_multiplied_out, multiplied_out
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, enclose, extension, holds, hull, is_finite, meet
from sosctrl.problem.needs import needs
from sosctrl.problem.statement import Condition, Statement

_LAYER = 1e-6  # any thickness above zero would do


@dataclass(frozen=True)
class Invariant:
    """A polynomial V in time and the states, with ``V' <= growth V + supply + price (h - h0)``, all as text."""

    of: str
    growth: str
    supply: str
    price: str


def excess_rate(mode: Statement, V: sp.Expr, growth: sp.Expr, price: sp.Expr, floors: Floors) -> sp.Expr:
    """What the supply must cover."""
    rates = zip(mode.symbols, (sp.S.One, *mode.dynamics))
    paid = price * (mode.running_cost - sp.Rational(floors.running)) if price else 0
    return sp.Add(*(V.diff(symbol) * rate for symbol, rate in rates)) - growth * V - paid


def kept_states(known: HybridSystem) -> list[sp.Symbol]:
    """Those that every mode has, and that no jump resets."""
    reset = {x for jump in known.jumps for x, value in zip(known[jump.target].states, jump.reset) if value != x}
    return [x for x in known.first.states if x not in reset and all(x in mode.states for mode in known.statements)]


def invariant_condition(known: HybridSystem, invariant: Invariant, floors: Floors, cutoff: float) -> Condition:
    """``V <= M``, which holds at all times on every trajectory within the cut-off."""
    first, symbols = known.first, (TIME, *kept_states(known))
    V = read(invariant.of, symbols)
    growth, supply, price = (read(text, ()) for text in (invariant.growth, invariant.supply, invariant.price))
    if not (V.is_polynomial(*symbols) and all(number.is_Rational for number in (growth, supply, price))):
        raise InputError("an invariant must be a polynomial, and its rates rational numbers")
    spare = spare_cost(first, floors, cutoff) if price else sp.S.Zero
    if price < 0 or spare is None:
        raise InputError("the price of an invariant must be at least zero, and needs a cut-off, floors and no discount")
    for mode in known.statements:
        if (
            least_multiplied_out(supply - excess_rate(mode, V, growth, price, floors), mode.symbols, running_box(mode))
            < 0
        ):
            raise InputError(f"{shorten(V)} is not shown to grow no faster than its supply")
    starts = (((0.0, 0.0), *map(meet, start.box, first.state_box), *first.input_box) for start in first.starts)
    at_first = max(extent(V, first.symbols, box)[1] for box in starts)
    most = (
        ceiling_of(sp.Rational(at_first), growth, supply, price * max(spare, 0), first.horizon)
        if at_first < math.inf
        else sp.oo
    )
    if not most.is_finite:
        raise InputError(f"{shorten(V)} has no bound at the start, or may grow for ever")
    return Condition(most - V, False, "an invariant")


def ceiling_of(first: sp.Expr, growth: sp.Expr, supply: sp.Expr, bought: sp.Expr, horizon: sp.Expr) -> sp.Expr:
    """By Gronwall's inequality. ``bought`` is the price times all that the cost can be above its floor."""
    if growth < 0:
        return max(first, supply / -growth) + bought
    gained = first + bought + (supply * horizon if supply > 0 else 0)
    if growth == 0:
        return gained
    return sp.exp(growth * horizon) * (gained - min(first, 0)) if horizon.is_finite else sp.oo


def points_inward(mode: Statement, box: Box, index: int, side: int, backward: bool = False) -> bool:
    """Whether a state cannot leave a box of time, states and inputs by that face, forward or backward in time.

    Of its rate, a part that is Lipschitz near the box must not point outward on the face. The rest must not do so on a
    layer beyond the face, whatever the other states are.
    """
    state, end, outer = mode.states[index], box[1 + index][side], running_box(mode)
    inward = -mode.dynamics[index] if bool(side) != backward else mode.dynamics[index]
    thickness = _LAYER * abs(end) or _LAYER
    layer = (end, end + thickness) if side else (end - thickness, end)
    beyond = (*outer[: 1 + index], layer, *outer[2 + index :])
    unbounded = [u for u in mode.inputs if inward.has(u) and not is_finite(box[mode.symbols.index(u)])]
    parts = multiplied_out(inward).as_independent(*unbounded, as_Add=True) if unbounded else (inward, sp.S.Zero)
    return layer[0] < layer[1] and any(
        all(is_met(need, mode.symbols, box, strictly=True) for need in needs(lipschitz))
        and least_multiplied_out(lipschitz.xreplace({state: sp.Rational(end)}), mode.symbols, box) >= 0
        and least_multiplied_out(rest, mode.symbols, beyond) >= 0
        for lipschitz, rest in (parts, (sp.S.Zero, inward))
    )


def last_states(known: HybridSystem) -> dict[sp.Symbol, Interval]:
    """For each state that no jump resets, an interval that holds it at every end."""
    ends = [dict(zip(known[name].symbols, ending_box(known[name]))) for name in known.ends]
    return {x: hull([(sides[x],) for sides in ends])[0] for x in kept_states(known)}


@lru_cache(maxsize=256)
def poles_of(mode: Statement, x: sp.Symbol) -> list[sp.Expr]:
    """The values of a state at which a rate or the running cost has a pole that is shown not to be removable."""
    poles = []
    for formula in (*mode.dynamics, mode.running_cost):
        top, bottom = sp.together(formula).as_numer_denom()  # so that x (u/x)^2 is u^2 over x
        for factor in (power.as_base_exp()[0] for power in sp.Mul.make_args(bottom)):
            if factor.free_symbols == {x} and (slope := factor.diff(x)).is_Rational and slope:
                pole = -factor.xreplace({x: sp.S.Zero}) / slope
                poles += [pole] if _is_somewhere_infinite(top, bottom, mode, {x: enclose(pole)}) else []
    return poles


def _is_somewhere_infinite(
    top: sp.Expr, bottom: sp.Expr, mode: Statement, fixed: dict[sp.Symbol, tuple[float, float]]
) -> bool:
    """Where a factor of the bottom is zero. Another must not make up for it, as in x exp(1/x^2)."""

    def inside(k: int, lower: float, upper: float) -> tuple[float, float]:
        lower, upper = max(lower, min(upper, 1.0) - 1), min(upper, max(lower, 0.0) + 1)
        return (lower + (upper - lower) * (0.3 + 0.4 * (0.618 * k % 1)),) * 2

    point = tuple(fixed.get(s) or inside(k, *side) for k, (s, side) in enumerate(zip(mode.symbols, running_box(mode))))
    lower, upper = extension(top, mode.symbols)(point)
    is_bounded = all(is_finite(extension(factor, mode.symbols)(point)) for factor in sp.Mul.make_args(bottom))
    return is_bounded and is_finite((lower, upper)) and (lower > 0 or upper < 0)


def confirm_faces(known: HybridSystem, limits: Limits, backward: bool) -> None:
    inner = narrowed(known, limits)
    if backward:
        _confirm_ends(known, limits)
    else:
        _confirm_entries(known, inner, limits)
    for name, mode in known.modes:
        box = running_box(inner[name])
        for i, side in _new_faces(mode, inner[name]):
            if not points_inward(mode, box, i, side, backward):
                raise InputError(
                    f"the rate of {mode.states[i]} is not shown to be Lipschitz, and to point inward at its limit"
                )


def confirm_poles(known: HybridSystem, limits: Limits) -> None:
    inner, kept = narrowed(known, limits), kept_states(known)
    for name, mode in known.modes:
        for i, side in _new_faces(mode, inner[name]):
            x, sign, end = mode.states[i], -1 if side else 1, inner[name].state_box[i][side]
            if x not in kept or not any(
                is_behind(known, x, pole, sign) and enclose(sign * (pole - sp.Rational(end)))[0] >= 0
                for pole in poles_of(mode, x)
            ):
                raise InputError(f"no pole is shown to lie between the start of {x} and its limit")


def is_behind(known: HybridSystem, x: sp.Symbol, pole: sp.Expr, sign: int) -> bool:
    """Whether every mode has this pole, and every start lies above it, or with a negative sign below it."""
    first = known.first
    boxes = (((0.0, 0.0), *start.box, *first.input_box) for start in first.starts)
    everywhere = all(pole in poles_of(mode, x) for mode in known.statements)
    return everywhere and all(least(sign * (x - pole), first.symbols, box) > 0 for box in boxes)


def _new_faces(outer: Statement, inner: Statement) -> list[tuple[int, int]]:
    sides = enumerate(zip(outer.state_box, inner.state_box))
    return [(i, side) for i, (wide, narrow) in sides for side in (0, 1) if wide[side] != narrow[side]]


def _confirm_ends(known: HybridSystem, limits: Limits) -> None:
    if known.first.infinite:
        raise InputError("only a problem with an end can be followed back from there")
    last = last_states(known)
    for x, side in zip(known.overview.states, limits.states):
        if not holds([side], [last.get(x, EVERYTHING)]):
            raise InputError(f"the limits do not hold every last value of {x}, or a jump resets it")


def _confirm_entries(known: HybridSystem, inner: HybridSystem, limits: Limits) -> None:
    if not holds_the_starts(known.first, inner.first):
        raise InputError("the limits do not hold the start")
    for jump in known.jumps:
        source, sides = inner[jump.source], limits_in(known, jump.target, limits).states
        if not holds(sides, [extent(value, source.symbols, running_box(source)) for value in jump.reset]):
            raise InputError(f"{jump.label} is not shown to land within the limits")
