"""A statement's formulas as fast NumPy functions of (t, x, u), with x and u along the first axis."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from sosctrl import meter
from sosctrl.concurrency import cached_property
from sosctrl.control.algebraic import completion, determined
from sosctrl.model.angles import base_frequencies, pure_angles
from sosctrl.problem.elementary import Abs
from sosctrl.problem.expressions import TIME
from sosctrl.problem.numeric import compiled
from sosctrl.problem.statement import Condition, Range, Statement

Function = Callable[[Any, np.ndarray, np.ndarray], np.ndarray]

SATURATION_STEPS = 30
_DISCOUNTED_SPAN = 14  # time constants: the rest of an infinite horizon weighs less than 1e-6


def vectorise(statement: Statement, expressions: Sequence[sp.Expr]) -> Function:
    formulas = compiled(tuple(expressions), statement.symbols)
    terms = sum(1 for expression in expressions for _ in sp.preorder_traversal(expression))

    def function(t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        values = np.empty((len(expressions), *x.shape[1:]))
        meter.charge("formula call")
        meter.charge("formula", terms)
        meter.charge("formula point", terms * values.size / (len(expressions) or 1))
        for i, value in enumerate(formulas(t, *x, *u)):
            values[i] = value
        return values

    return function


@lru_cache(maxsize=64)
def completing(system: "System") -> "System":
    """The system whose rates are those with the determined inputs solved for."""
    if not determined(system.statement):
        return system
    solved = copy(system)
    solved.rates = lambda t, x, u: system.rates(t, x, system.completed(t, x, u))
    return solved


def term_size(expression: sp.Expr) -> sp.Expr:
    """What the rounding error of an expression is in proportion to."""
    return sp.Add(*map(Abs, sp.Add.make_args(expression)))


def bounds(ranges: Sequence[Range]) -> np.ndarray:
    """Lower and upper bounds as two rows."""
    return np.array([[float(end) for end in ends] for ends in ranges]).reshape(-1, 2).T


def typical(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middles and half widths of ranges. One without bounds counts as that of one unit nearest to zero."""
    lower, upper = sides
    bounded = np.isfinite(lower) & np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.where(bounded, (lower + upper) / 2, np.clip(0, lower + 1, upper - 1)), np.where(
            bounded, (upper - lower) / 2, 1
        )


class System:
    """``span`` is how long a run lasts. For a regulator it must be given."""

    def __init__(self, statement: Statement, span: float | None = None) -> None:
        self.statement = statement
        discounted = statement.infinite and statement.discount != 0
        self.span = span or (_DISCOUNTED_SPAN / float(statement.discount) if discounted else float(statement.horizon))
        self.n, self.m = len(statement.states), len(statement.inputs)
        self.names: tuple[tuple[str, ...], tuple[str, ...]] = (
            tuple(map(str, statement.states)),
            tuple(map(str, statement.inputs)),
        )
        self.horizon = float(statement.horizon)
        self.state_bounds = bounds(statement.state_ranges)
        self.input_bounds = bounds(statement.input_ranges)
        self.input_middle, self.input_half = typical(self.input_bounds)
        #: By its place, the values of each input from a finite set.
        self.choices = {statement.inputs.index(u): np.array(values, dtype=float) for u, values in statement.choices}
        self.target = bounds(statement.target)
        self.start_bounds = [bounds(start.ranges) for start in statement.starts]
        self.weight = weight = sp.exp(-statement.discount * TIME)
        integrands = [condition.expression for condition in statement.integral]
        self.rate_formulas = [*statement.dynamics, weight * statement.running_cost, *integrands]
        self.terminal_formula = weight * statement.terminal_cost
        self.rates = vectorise(statement, self.rate_formulas)  # of the states, the cost and each integral
        self.terminal_cost = vectorise(statement, [self.terminal_formula])
        self.path, self.terminal = self._values(statement.path), self._values(statement.terminal)

    def _values(self, conditions: Sequence[Condition]) -> Function:
        return vectorise(self.statement, [condition.expression for condition in conditions])

    @cached_property
    def input_periods(self) -> np.ndarray:
        """Of each input that is only a direction; infinite for the others."""
        statement = self.statement
        frequencies = (
            list(base_frequencies(statement, u)) if u in pure_angles(statement) else [] for u in statement.inputs
        )
        return np.array([2 * np.pi / float(found[0]) if len(found) == 1 else np.inf for found in frequencies])

    @cached_property
    def term_sizes(self) -> Function:
        """For each rate, the sum of the sizes of its terms."""
        return vectorise(self.statement, [term_size(rate) for rate in self.rate_formulas])

    @cached_property
    def jacobian(self) -> Function:
        statement = self.statement
        return vectorise(statement, [rate.diff(x) for rate in statement.dynamics for x in statement.states])

    @cached_property
    def _input_constraints(self) -> list[tuple[bool, Function]]:
        statement = self.statement
        return [
            (
                c.equality,
                vectorise(statement, [c.expression, *(c.expression.diff(u) for u in statement.inputs)]),
            )
            for c in statement.control_path
        ]

    def saturate(self, t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Clip to the bounds, and walk into any other input constraint by Newton steps.

        An input from a finite set takes its nearest value, and algebraic variables are solved for.
        """
        u = self._admissible(t, x, u)
        return self.completed(t, x, u) if self.statement.algebraic else u

    @cached_property
    def completed(self) -> Function:
        return completion(self.statement, vectorise)

    def _admissible(self, t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        lower, upper = self.input_bounds.reshape(2, -1, *[1] * (u.ndim - 1))
        u = np.minimum(np.maximum(u, lower), upper)
        if not (self.choices or self._input_constraints):
            return u
        metric = self.input_half.reshape(lower.shape) ** 2
        for j, values in self.choices.items():
            u[j], metric[j] = (
                np.where(np.isnan(u[j]), np.nan, values[np.searchsorted((values[1:] + values[:-1]) / 2, u[j])]),
                0,
            )
        for _ in range(SATURATION_STEPS):
            before = u
            for equality, function in self._input_constraints:
                values = function(t, x, u)
                excess, gradient = values[0] if equality else np.minimum(values[0], 0), values[1:]
                slope = (metric * gradient**2).sum(axis=0)
                u = np.minimum(np.maximum(u - metric * gradient * excess / np.where(slope > 0, slope, 1), lower), upper)
            if np.all((u - before) ** 2 <= 4e-22 * metric):
                break
        return u

    def input_excess(self, t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """How far the input constraints are from holding, relative to their slopes over the bounds."""
        total, widths = np.zeros(u.shape[1:]), 2 * self.input_half
        for equality, function in self._input_constraints:
            values = function(t, x, u)
            slope = np.tensordot(widths, np.abs(values[1:]), 1) + 1e-300
            total += np.abs(values[0] if equality else np.minimum(values[0], 0)) / slope
        return total


@lru_cache(maxsize=64)
def system_of(statement: Statement, span: float | None = None) -> System:
    return System(statement, span)
