"""Mistakes that show only when the parts of a problem are put together."""

import math
from collections.abc import Sequence

import sympy as sp

from sosctrl.errors import InputError
from sosctrl.problem.expressions import TIME
from sosctrl.problem.extremes import least
from sosctrl.problem.intervals import Box, Interval, enclose, extension, is_empty, meet
from sosctrl.problem.statement import Condition, Statement


def check_consistency(statement: Statement, starts_here: bool = True) -> None:
    _check_time(statement)
    _check_additions(statement)
    for start in statement.starts if starts_here else ():
        _check_inside(statement, "initial", start.box, (0.0, 0.0), statement.state_path + statement.initial)
        for state, (lower, upper), bounds in zip(statement.states, start.box, statement.state_box):
            if state in start.uniform and (lower < bounds[0] or upper > bounds[1]):
                raise InputError(
                    f"[initial] {state}: the distribution reaches outside the bounds {list(bounds)} under "
                    "[states]; narrow it or widen them"
                )
    if statement.initial and statement.distributed:
        raise InputError("[constraints] initial: not supported together with an initial distribution; drop one")
    if not statement.infinite:
        end = enclose(statement.horizon)
        times = (0.0, end[1]) if statement.free_time else end
        _check_inside(statement, "target", statement.target_box, times, statement.state_path)


def _check_additions(statement: Statement) -> None:
    if statement.hidden and statement.distributed:
        raise InputError("decisions and initial(...) are not supported together with an initial distribution; drop one")
    algebraic = statement.inputs[len(statement.controls) :]
    equalities = (
        [c.expression for c in statement.path if c.equality and c.expression.has(*algebraic)] if algebraic else []
    )
    for z in algebraic:
        if len(equalities) < len(algebraic) or not any(equality.has(z) for equality in equalities):
            raise InputError(
                f"[algebraic] {z}: each needs a path equality of its own to determine it; add one under [constraints], "
                "or make it an input"
            )
    if statement.waypoints:
        refuse_beside(statement, "[[waypoints]]")
    ends = [enclose(first) for (first, last), _ in statement.waypoints if first == last]
    if any(before[1] >= after[0] for before, after in zip(ends, ends[1:])):
        raise InputError("[[waypoints]]: two times are too close to tell apart; join them")


def refuse_beside(statement: Statement, section: str) -> None:
    """What goes neither with waypoints nor with modes."""
    clashes = {
        "an infinite horizon": statement.infinite,
        "an initial distribution": statement.distributed,
    }
    for name in (name for name, present in clashes.items() if present):
        raise InputError(f"{section}: not supported together with {name}; drop one")


def _check_time(statement: Statement) -> None:
    if statement.integral and statement.discount != 0:
        raise InputError("[constraints] integral: not supported together with a discount; drop one")
    if not statement.infinite:
        return
    if statement.regulator:
        _check_regulator(statement)
    clashes = {
        "a terminal cost": statement.terminal_cost != 0,
        "a target": statement.terminal or any(ends != (-sp.oo, sp.oo) for ends in statement.target),
        "formulas that depend on t": any(formula.has(TIME) for formula in statement.formulas),
    }
    for name, present in clashes.items():
        if present:
            raise InputError(
                f"[time] horizon: an infinite horizon is not supported with {name}; make it finite or free"
            )


def _check_regulator(statement: Statement) -> None:
    floor = least(
        statement.running_cost, statement.symbols, ((0.0, math.inf), *statement.state_box, *statement.input_box)
    )
    if statement.integral:
        raise InputError("[constraints] integral: not supported with an infinite horizon; make it finite or free")
    if floor != 0:
        fault = "is never zero, so it adds up without end" if floor > 0 else "is not shown to be at least zero"
        raise InputError(
            f"[cost] running: with an infinite horizon and no discount it {fault}; "
            "write it as a sum of squares that vanish at the goal, or set a discount or free = true under [time]"
        )


def _check_inside(
    statement: Statement, section: str, box: Box, times: Interval, conditions: Sequence[Condition]
) -> None:
    """Refuse a start or a target that provably has no point in the state set."""
    inside = tuple(map(meet, box, statement.state_box))
    for state, side, given, bounds in zip(statement.states, inside, box, statement.state_box):
        if is_empty([side]):
            shown = f"{given[0]:.9g}" if given[1] - given[0] <= 1e-15 * abs(given[0]) else list(given)
            raise InputError(
                f"[{section}] {state}: {shown} lies outside the bounds [{bounds[0]:.9g}, {bounds[1]:.9g}] "
                "under [states]; move it or widen them"
            )
    for condition in conditions:
        lower, upper = extension(condition.expression, statement.symbols)((times, *inside))
        if condition.implicit and upper < 0:
            raise InputError(f"[{section}]: lies outside {condition.text}; move it or change the formula")
        if upper < 0 or (condition.equality and lower > 0):
            hint = ' (an equality needs exact values, such as "sqrt(2)/2")' if condition.equality else ""
            raise InputError(
                f"[{section}]: lies outside the state set, as it breaks '{condition.text}'; "
                f"move it or change the constraint{hint}"
            )
