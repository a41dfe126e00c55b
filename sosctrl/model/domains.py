"""Where a formula is defined, and where it is smooth."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import sympy as sp

from sosctrl.problem.elementary import KINKS, SMOOTH, Sign, is_real_power, name_of_function
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import Box, ball
from sosctrl.problem.signals import Signal
from sosctrl.problem.statement import Statement

# An argument, the ends of the interval that it must be in (None: it must not be zero), and whether they count.
Need = tuple[sp.Expr, tuple[float, float] | None, bool]


@lru_cache(maxsize=1024)
def needs(expression: sp.Expr) -> frozenset[Need]:
    """What each function and each denominator in the expression needs of its argument."""
    return frozenset(_needs(expression))


def _needs(expression: sp.Expr) -> Iterator[Need]:
    for term in sp.preorder_traversal(expression):
        if not term.free_symbols:
            continue
        if is_real_power(term):
            yield term.base, (0.0, math.inf), bool(ball(term.exp) > 0)
        elif term.is_Pow and term.exp < 0:
            yield term.base, None, False
        elif (entry := SMOOTH.get(name_of_function(term))) and any(map(math.isfinite, entry.domain)):
            yield term.args[0], entry.domain, name_of_function(term) not in ("log", "atanh")


def is_met(need: Need, symbols: tuple[sp.Symbol, ...], box: Box, strictly: bool = False) -> bool:
    argument, ends, closed = need
    lower, upper = extent(argument, symbols, box)
    if ends is None:
        return lower > 0 or upper < 0
    if closed and not strictly:
        return ends[0] <= lower and upper <= ends[1]
    return ends[0] < lower and (ends[1] == math.inf or upper < ends[1])


def is_smooth(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Box) -> bool:
    """Whether it has no kink, and every function in it is applied strictly inside its domain all over the box."""
    kinked = any(term.free_symbols for term in expression.atoms(*KINKS, Sign, Signal))
    return not kinked and all(is_met(need, symbols, box, strictly=True) for need in needs(expression))


def is_defined(expression: sp.Expr, statement: Statement, kind: str, box: Box) -> bool:
    """Whether the expression has a value wherever an admissible trajectory can be in a set of this kind.

    Without this, a variable sqrt(x) and its identity would smuggle in the constraint x >= 0.
    """
    return all(need in _granted(statement, kind) or is_met(need, statement.symbols, box) for need in needs(expression))


@lru_cache(maxsize=64)
def _granted(statement: Statement, kind: str) -> frozenset[Need]:
    """A trajectory is admissible only where the problem's own formulas are defined."""
    granted = _all_needs(statement.running_formulas)
    if kind != "running":  # a limit of points in a closed domain is in it; an input has no value at an instant
        granted = {need for need in granted if need[2] and not need[0].has(*statement.inputs)}
        granted |= _all_needs([condition.expression for condition in statement.state_path])
    if kind == "ending":
        granted |= _all_needs([statement.terminal_cost, *(condition.expression for condition in statement.terminal)])
    if kind == "start":
        granted |= _all_needs([condition.expression for condition in statement.initial])
    # What is above zero is at least zero.
    return frozenset(granted | {(argument, ends, True) for argument, ends, _ in granted if ends})


def _all_needs(formulas: Sequence[sp.Expr]) -> set[Need]:
    return set().union(*map(needs, formulas))
