"""Limits on the trajectories that matter, and the simple arguments that prove them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from sosctrl.errors import InputError
from sosctrl.problem.extremes import extent, least
from sosctrl.problem.hybrid import HybridSystem, Jump
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, add, enclose, holds, hull, is_empty, meet, multiply
from sosctrl.problem.statement import Condition, Range, Statement

# A regulator's proof has this discount over its settling time. A larger one lowers the cost, and a smaller one
# magnifies the residual, which is paid for ever.
REGULATOR_DISCOUNT = 1e-3


@dataclass(frozen=True)
class Limits:
    """Boxes for the states, the inputs and the last state, and the latest and the earliest free final time.

    The corridor has more boxes for the state, each of which holds only over its span of time. The states and inputs
    are those of the problem's overview, and a limit holds in each mode that has its name.
    """

    states: Box
    inputs: Box
    target: Box
    horizon: float
    earliest: float = 0.0
    corridor: tuple[tuple[Interval, Box], ...] = ()
    #: With modes, how many transitions may be taken.
    transitions: float = math.inf
    #: For some inputs, by number, the most that the integral of the square can be.
    energies: tuple[tuple[int, float], ...] = ()
    #: If given, the states and inputs are this mode's own, and the other modes get only the limits on time.
    mode: str | None = None

    @classmethod
    def none(cls, statement: Statement) -> "Limits":
        free = (EVERYTHING,) * len(statement.states)
        return cls(free, (EVERYTHING,) * len(statement.inputs), free, math.inf)

    def used(self, statement: Statement) -> set[str]:
        """The names of the fields that limit something."""
        none = replace(Limits.none(statement), mode=self.mode)
        return {name for name, nothing in vars(none).items() if getattr(self, name) != nothing}


@dataclass(frozen=True)
class Floors:
    """Over all modes: the least running cost, the least of all other costs together, and each integrand's range."""

    running: float
    terminal: float
    integrands: tuple[Interval, ...]


def narrowed(hybrid: HybridSystem, limits: Limits) -> HybridSystem:
    """The problem on just the trajectories that keep to the limits."""
    if hybrid.plain and limits.transitions < math.inf:
        raise InputError("only a problem with modes has transitions to limit")
    modes = {name: _narrowed_mode(mode, limits_in(hybrid, name, limits)) for name, mode in hybrid.modes}
    cap = min(limits.transitions, math.inf if hybrid.cap is None else hybrid.cap)
    return replace(hybrid.with_modes(modes), cap=None if cap == math.inf else int(cap))


def subject_of(hybrid: HybridSystem, limits: Limits) -> Statement:
    """The statement whose states and inputs the limits list."""
    if limits.mode is not None and (hybrid.plain or limits.mode not in dict(hybrid.modes)):
        raise InputError("limits name a mode that the problem does not have")
    return hybrid.overview if limits.mode is None else hybrid[limits.mode]


def limits_in(hybrid: HybridSystem, name: str, limits: Limits) -> Limits:
    """In the terms of one mode. Where several can end, a limit that leaves nothing of this one's target is left out."""
    subject, mode = subject_of(hybrid, limits), hybrid[name]
    _check_sizes(subject, limits)
    if limits.mode not in (None, name):
        return replace(Limits.none(mode), horizon=limits.horizon, earliest=limits.earliest)

    def of_states(box: Box) -> Box:
        return tuple(box[subject.states.index(x)] for x in mode.states)

    target = of_states(limits.target)
    is_missed = len(hybrid.modes) > 1 and is_empty(tuple(map(meet, target, mode.target_box)))
    energies = ((subject.inputs[j], most) for j, most in limits.energies)
    return Limits(
        states=of_states(limits.states),
        inputs=tuple(limits.inputs[subject.inputs.index(u)] for u in mode.inputs),
        target=Limits.none(mode).target if is_missed else target,
        horizon=limits.horizon,
        earliest=limits.earliest,
        corridor=tuple((times, of_states(box)) for times, box in limits.corridor),
        energies=tuple((mode.inputs.index(u), most) for u, most in energies if u in mode.inputs),
    )


def _check_sizes(statement: Statement, limits: Limits) -> None:
    counts = [len(statement.states), len(statement.inputs), len(statement.states)]
    boxes = (limits.states, limits.inputs, limits.target, *(box for _, box in limits.corridor))
    if list(map(len, boxes)) != counts + counts[:1] * len(limits.corridor):
        raise InputError("limits need one interval for each state and each input")
    if not all(j < len(statement.inputs) and 0 < most < math.inf for j, most in limits.energies):
        raise InputError("an energy needs the number of an input, and a finite bound above zero")


def _narrowed_mode(statement: Statement, limits: Limits) -> Statement:
    capped = limits.horizon < enclose(statement.horizon)[0]
    if capped and not (statement.free_time and limits.horizon > 0):
        raise InputError("only a free final time can be capped, and only above zero")
    if (limits.earliest and not statement.free_time) or (limits.corridor and statement.infinite):
        raise InputError("an earliest end needs a free final time, and a corridor needs an end")
    result = replace(
        statement,
        state_ranges=_cut(statement.state_ranges, statement.state_box, limits.states),
        input_ranges=_cut(statement.input_ranges, statement.input_box, limits.inputs),
        target=_cut(statement.target, statement.target_box, limits.target),
        horizon=sp.Rational(limits.horizon) if capped else statement.horizon,
        earliest=max(statement.earliest, limits.earliest),
        corridor=statement.corridor + limits.corridor,
        energies=statement.energies + tuple((statement.inputs[j], most) for j, most in limits.energies),
    )
    if is_empty(result.state_box + result.input_box + result.target_box):
        raise InputError("the limits leave nothing of the problem's bounds")
    return result


def opposite(statement: Statement, limits: Limits) -> Limits:
    """For limits with just one finite end, those that every trajectory keeps to which breaks them."""
    none, used = Limits.none(statement), limits.used(statement)

    def flipped(box: Box) -> Box:
        if sum(math.isfinite(end) for side in box for end in side) != 1 or is_empty(box):
            raise InputError("a split needs a box with one finite end")
        return tuple(
            side if side == EVERYTHING else (side[1], math.inf) if side[1] < math.inf else (-math.inf, side[0])
            for side in box
        )

    if used == {"horizon"}:
        return replace(none, earliest=limits.horizon)
    if used == {"target"}:
        return replace(none, target=flipped(limits.target))
    if used == {"corridor"} and len(limits.corridor) == 1 and len(set(limits.corridor[0][0])) == 1:
        return replace(none, corridor=((limits.corridor[0][0], flipped(limits.corridor[0][1])),))
    raise InputError("a split must be on the final time, on a last state, or on a state at one instant")


def discounted(hybrid: HybridSystem, rate: float) -> HybridSystem:
    """A regulator's running cost is at least zero, so any discount can only lower its cost."""
    if not rate:
        return hybrid
    if not (hybrid.first.regulator and rate > 0 and floors_of(hybrid).running >= 0):
        raise InputError("only a regulator, whose running cost is at least zero, may be given a discount")
    return hybrid.with_modes({name: replace(mode, discount=sp.Rational(rate)) for name, mode in hybrid.modes})


def _cut(ranges: Sequence[Range], box: Box, limits: Box) -> tuple[Range, ...]:
    return tuple(
        (sp.Rational(low) if low > side[0] else ends[0], sp.Rational(high) if high < side[1] else ends[1])
        for ends, side, (low, high) in zip(ranges, box, limits)
    )


def running_box(statement: Statement) -> Box:
    return ((0.0, enclose(statement.horizon)[1]), *statement.state_box, *statement.input_box)


def ending_box(statement: Statement) -> Box:
    horizon = enclose(statement.horizon)
    states = tuple(map(meet, statement.state_box, statement.target_box))
    times = (min(statement.earliest, horizon[1]), horizon[1]) if statement.free_time or statement.infinite else horizon
    return (times, *(statement.state_box if is_empty(states) else states), *statement.input_box)


def floors_of(hybrid: HybridSystem) -> Floors:
    modes, ends = hybrid.statements, [hybrid[name] for name in hybrid.ends]
    running = min(least(mode.running_cost, mode.symbols, running_box(mode)) for mode in modes)
    terminal = min(least(mode.terminal_cost, mode.symbols, ending_box(mode)) for mode in ends)
    if earned := _earned_by_jumps(hybrid):  # a discount may leave nothing of a terminal cost that comes later
        terminal = add((terminal if hybrid.first.discount == 0 else min(terminal, 0.0), math.inf), (earned, 0.0))[0]
    ranges = [tuple(extent(c.expression, mode.symbols, running_box(mode)) for c in mode.integral) for mode in modes]
    return Floors(running, terminal, hull(ranges))


def jump_floor(hybrid: HybridSystem, jump: Jump) -> float:
    source = hybrid[jump.source]
    return least(jump.cost, source.symbols, running_box(source))


def _earned_by_jumps(hybrid: HybridSystem) -> float:
    """All the transitions of a trajectory together cost at least this, which is at most zero."""
    cheapest = min((jump_floor(hybrid, jump) for jump in hybrid.jumps), default=0.0)
    count = math.inf if hybrid.cap is None else max(hybrid.cap, 1)
    return multiply((cheapest, 0.0), (0.0, count))[0] if cheapest < 0 else 0.0


def confirm_floors(hybrid: HybridSystem, floors: Floors) -> None:
    proved = floors_of(hybrid)
    if floors.running > proved.running or floors.terminal > proved.terminal:
        raise InputError("a cost is not shown to stay above its floor")
    if not holds(floors.integrands, proved.integrands):
        raise InputError("an integrand is not shown to keep to its range")


def rest_floor(statement: Statement, floors: Floors, multipliers: Sequence[float] = ()) -> sp.Expr | None:
    """What is still to pay from time t on is at least this, whatever the state; None if nothing is shown.

    With multipliers, the running cost is that less each multiplier times its integrand.
    """
    credits = [(m, ends[m > 0]) for m, ends in zip(multipliers, floors.integrands) if m]
    if not all(map(math.isfinite, [floors.running, floors.terminal, *(end for _, end in credits)])):
        return None
    rate = sp.Rational(floors.running) - sum(sp.Rational(m) * sp.Rational(end) for m, end in credits)
    terminal = sp.Rational(floors.terminal)
    if statement.infinite:
        return rate / statement.discount if statement.discount != 0 else sp.S.Zero if rate >= 0 else None
    if statement.discount != 0:  # the weight is between zero and one
        terminal = min(terminal, sp.S.Zero)
    if (statement.free_time or statement.discount != 0) and rate >= 0:
        return terminal
    if statement.horizon == sp.oo:
        return terminal + rate / statement.discount if statement.discount != 0 else None
    return terminal + rate * (statement.horizon - statement.symbols[0])


def latest_end(statement: Statement, floors: Floors, cutoff: float) -> float:
    """A trajectory that goes on for longer than this costs more than the cut-off."""
    finite = all(map(math.isfinite, (floors.terminal, cutoff)))
    if not (statement.free_time and statement.discount == 0 and floors.running > 0 and finite):
        return math.inf
    return enclose((sp.Rational(cutoff) - sp.Rational(floors.terminal)) / sp.Rational(floors.running))[1]


def final_conditions(hybrid: HybridSystem, mode: str, floors: Floors, cutoff: float) -> tuple[Condition, ...]:
    """What holds at the end of a trajectory that ends in this mode, and costs no more than the cut-off."""
    statement = hybrid[mode]
    spent = rest_floor(statement, replace(floors, terminal=_earned_by_jumps(hybrid)))
    if spent is None or not math.isfinite(cutoff) or statement.discount != 0:
        return statement.terminal
    room = sp.Rational(cutoff) - spent.xreplace({statement.symbols[0]: sp.S.Zero}) - statement.terminal_cost
    return (*statement.terminal, Condition(room, False, "the cut-off"))


def is_excluded(conditions: Sequence[Condition], symbols: tuple[sp.Symbol, ...], box: Box) -> bool:
    """Whether one of the conditions is broken all over the box."""
    return any(
        least(-c.expression, symbols, box) > 0 or (c.equality and least(c.expression, symbols, box) > 0)
        for c in conditions
    )


def spare_cost(statement: Statement, floors: Floors, cutoff: float) -> sp.Expr | None:
    """How much a trajectory within the cut-off can pay above the floors; None if that has no bound."""
    rest = rest_floor(statement, floors) if statement.discount == 0 and not statement.infinite else None
    if rest is None or not math.isfinite(cutoff):
        return None
    return sp.Rational(cutoff) - rest.xreplace({statement.symbols[0]: sp.S.Zero})


def _confirm_energies(statement: Statement, limits: Limits, floors: Floors, cutoff: float) -> None:
    """If the running cost is above its floor by c u^2, the integral of u^2 is at most the spare cost over c."""
    for j, most in limits.energies:
        u, spare = statement.inputs[j], spare_cost(statement, floors, cutoff)
        rest = None if spare is None or spare <= 0 else statement.running_cost - spare / sp.Rational(most) * u**2
        if rest is None or least(rest, statement.symbols, running_box(statement)) < floors.running:
            raise InputError(f"the limit on the energy of {u} does not follow from the cut-off")


def confirm_implied(
    hybrid: HybridSystem, mode: str, limits: Limits, floors: Floors, cutoff: float, always: tuple[Condition, ...] = ()
) -> None:
    """Beyond each limit, the cost is over the cut-off or a constraint is broken. Some hold ``always``, in any mode."""
    statement, limits = hybrid[mode], limits_in(hybrid, mode, limits)
    final, (times, *ending) = (*final_conditions(hybrid, mode, floors, cutoff), *always), ending_box(statement)
    if limits.horizon < min(enclose(statement.horizon)[0], latest_end(statement, floors, cutoff)):
        later = ((limits.horizon, times[1]), *ending)
        if mode in hybrid.ends and not is_excluded(final, statement.symbols, later):
            raise InputError("the cap on time does not follow from the cut-off")
    _confirm_energies(statement, limits, floors, cutoff)
    first_input, symbols = 1 + len(statement.states), statement.symbols
    groups = (
        (limits.states, 1, (*statement.state_path, *always), running_box(statement)),
        (limits.inputs, first_input, statement.path, running_box(statement)),
        (limits.target, 1, final, ending_box(statement)),
    )
    for sides, first, conditions, box in groups:
        for i, (lower, upper) in enumerate(sides, first):
            for slab in ((box[i][0], lower), (upper, box[i][1])):
                if slab[0] < slab[1] and not is_excluded(conditions, symbols, (*box[:i], slab, *box[i + 1 :])):
                    raise InputError(f"the limit on {symbols[i]} does not follow from the constraints")
