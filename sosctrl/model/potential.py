"""Moving cost between the end and the way there, which changes no trajectory's total."""

from dataclasses import replace

import sympy as sp

from sosctrl.errors import InputError, shorten
from sosctrl.model.lifting import rate_of, read
from sosctrl.problem.expressions import TIME
from sosctrl.problem.hybrid import HybridSystem


def with_potential(hybrid: HybridSystem, text: str | None) -> HybridSystem:
    """A polynomial W that is zero at the start is the integral of its rate. It leaves H, and that rate joins h."""
    if text is None:
        return hybrid
    statement = hybrid.first
    if not hybrid.plain or statement.infinite:
        raise InputError("a potential needs a problem with an end, and without modes")
    W = read(text, (TIME, *statement.states))
    if not W.is_polynomial(TIME, *statement.states):
        raise InputError("a potential must be a polynomial in time and the states")
    for start in statement.starts:
        fixed = {x: lower for x, (lower, upper) in zip(statement.states, start.ranges) if lower == upper}
        if W.xreplace({TIME: sp.S.Zero, **fixed}) != 0:
            raise InputError(f"the potential {shorten(W)} is not shown to be zero at every start")
    running_cost = statement.running_cost + rate_of(W, statement) - statement.discount * W
    return hybrid.with_modes(
        {hybrid.start: replace(statement, running_cost=running_cost, terminal_cost=statement.terminal_cost - W)}
    )
