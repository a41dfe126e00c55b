"""Checks on the arguments that the drivers share."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sosctrl import limits
from sosctrl.errors import InputError, shorten, suggest
from sosctrl.problem.intervals import enclose
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.plan import Plan
from sosctrl.solvers import choice

_DEFAULT_DEGREE = 6
_DEFAULT_FLOPS = 1e11  # an iteration; a default degree that needs more is lowered


def whole_number(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_degree(degree: Any) -> None:
    if degree is not None and not (whole_number(degree) and degree <= limits.DEGREE):
        raise InputError(
            f"degree: expected an even whole number up to the limit of {limits.DEGREE}, not {shorten(degree)}"
        )


def check_form(form: Any) -> str:
    if str(form).lower() not in ("paper", "compact"):
        raise InputError(f"form: unknown name '{shorten(form)}'; {suggest(str(form), ('paper', 'compact'))}")
    return str(form).lower()


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{name}: expected a number greater than zero, not {shorten(value)}")
    return float(value)


def seconds_of(time_limit: Any) -> float:
    return math.inf if time_limit is None else positive("time limit", time_limit)


def check_request(statement: Statement, degree: Any, form: Any, pieces: Any) -> None:
    """Refuse what can be refused before any time is spent."""
    check_degree(degree)
    check_form(form)
    cuts_of(statement, pieces, 1.0)


def cuts_of(statement: Statement, pieces: Any, end: float) -> list[float]:
    """The inner times between pieces, from their number or from a list of times. The proof stops at ``end``."""
    horizon = float(statement.horizon)
    counted = whole_number(pieces) and 1 <= pieces <= limits.PIECES
    if counted:
        cuts = [end * k / pieces for k in range(1, pieces)]
    elif isinstance(pieces, Sequence | np.ndarray) and not isinstance(pieces, str) and len(pieces) < limits.PIECES:
        try:
            cuts = [time for time in map(float, pieces) if time not in (0, horizon)]
        except (TypeError, ValueError):
            raise InputError(f"pieces: the times {shorten(pieces)} must be numbers") from None
    else:
        raise InputError(
            f"pieces: expected a count from 1 to the limit of {limits.PIECES}, or a list of times to cut at"
        )
    if cuts and statement.infinite:
        raise InputError("pieces: an infinite horizon has one time-invariant value function; use one piece")
    times = [0.0, *cuts, enclose(statement.horizon)[0]]
    if cuts and not counted and not all(b - a > 1e-9 * min(horizon, cuts[-1]) for a, b in zip(times, times[1:])):
        raise InputError(f"pieces: the times {shorten(cuts)} must increase, strictly between 0 and {horizon:g}")
    return [time for time in cuts if time < end * (1 - 1e-9)]


def plan_of_degree(plan_at: Callable[[int], Plan], degree: int | None, least: int) -> Plan:
    if degree is None:
        check_degree(least)
        plans = map(plan_at, range(max(least, _DEFAULT_DEGREE), least - 1, -2))
        return next(plan for plan in plans if plan.degree == least or choice.flops(plan.size) <= _DEFAULT_FLOPS)
    if degree < least:
        raise InputError(f"degree: {degree} is too low for this problem's data; the least that works is {least}")
    if degree % 2:
        raise InputError(f"degree: {degree} is odd; it is the paper's 2k, so use {degree - 1} or {degree + 1}")
    return plan_at(int(degree))
