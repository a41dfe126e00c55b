"""A statement's formulas as fast NumPy functions of (t, x, u), with x and u along the first axis."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.problem.expressions import TIME
from sosctrl.problem.statement import Condition, Range, Statement

Function = Callable[[Any, np.ndarray, np.ndarray], np.ndarray]


def vectorise(statement: Statement, expressions: Sequence[sp.Expr]) -> Function:
    """The user's names are replaced first, so none of their text reaches the generated code."""
    slots = sp.symbols(f"a0:{len(statement.symbols)}")
    renamed = [sp.sympify(e).xreplace(dict(zip(statement.symbols, slots))) for e in expressions]
    compiled = sp.lambdify(
        slots, [_floating(e) for e in renamed], [{"sin": np.sin, "cos": np.cos, "exp": np.exp}, "math"]
    )

    def function(t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        values = np.empty((len(renamed), *x.shape[1:]))
        for i, value in enumerate(compiled(t, *x, *u)):
            values[i] = value
        return values

    return function


def _floating(expression: sp.Expr) -> sp.Expr:
    if not expression.free_symbols:
        return expression if expression.is_Integer and abs(expression) < 2**53 else expression.evalf(17)
    return expression.func(*map(_floating, expression.args), evaluate=False) if expression.args else expression


def bounds(ranges: Sequence[Range]) -> np.ndarray:
    """Lower and upper bounds as two rows."""
    return np.array([[float(end) for end in ends] for ends in ranges]).reshape(-1, 2).T


class System:
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.n, self.m = len(statement.states), len(statement.inputs)
        self.names: tuple[tuple[str, ...], tuple[str, ...]] = (
            tuple(map(str, statement.states)),
            tuple(map(str, statement.inputs)),
        )
        self.horizon = float(statement.horizon)
        self.state_bounds, self.input_bounds = bounds(statement.state_ranges), bounds(statement.input_ranges)
        self.input_middle, self.input_half = (
            self.input_bounds.mean(axis=0),
            np.diff(self.input_bounds, axis=0)[0] / 2,
        )
        self.target = bounds(statement.target)
        self.start_bounds = [bounds(start.ranges) for start in statement.starts]
        weight = sp.exp(-statement.discount * TIME)
        integrands = [condition.expression for condition in statement.integral]
        self.rate_formulas = [*statement.dynamics, weight * statement.running_cost, *integrands]
        self.terminal_formula = weight * statement.terminal_cost
        self.rates = vectorise(statement, self.rate_formulas)  # of the states, the cost and each integral
        self.terminal_cost = vectorise(statement, [self.terminal_formula])
        self.path, self.initial, self.terminal = map(
            self._values, (statement.path, statement.initial, statement.terminal)
        )

    def _values(self, conditions: Sequence[Condition]) -> Function:
        return vectorise(self.statement, [condition.expression for condition in conditions])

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
            for c in statement.input_path
        ]

    def saturate(self, t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Clip to the bounds, and walk into any other input constraint by Newton steps."""
        lower, upper = (side.reshape(-1, *[1] * (u.ndim - 1)) for side in self.input_bounds)
        u, metric = np.minimum(np.maximum(u, lower), upper), (upper - lower) ** 2
        for _ in range(SATURATION_STEPS if self._input_constraints else 0):
            before = u
            for equality, function in self._input_constraints:
                values = function(t, x, u)
                excess, gradient = values[0] if equality else np.minimum(values[0], 0), values[1:]
                slope = (metric * gradient**2).sum(axis=0)
                u = np.minimum(np.maximum(u - metric * gradient * excess / np.where(slope > 0, slope, 1), lower), upper)
            if np.all((u - before) ** 2 <= 1e-22 * metric):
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


SATURATION_STEPS = 30


@lru_cache(maxsize=16)
def system_of(statement: Statement) -> System:
    return System(statement)
