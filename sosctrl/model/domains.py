"""Where a formula is defined, and where it is smooth."""

import math
from collections.abc import Sequence
from functools import lru_cache

import sympy as sp

from sosctrl.problem.elementary import KINKS, Sign
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import Box
from sosctrl.problem.needs import Need, needs
from sosctrl.problem.signals import Signal
from sosctrl.problem.statement import Statement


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
