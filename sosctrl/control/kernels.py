"""The small functions of Radau collocation: one interval, the start and the end."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import casadi
import numpy as np
import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.control.algebraic import explicit
from sosctrl.control.nlp import Kernel, using_casadi
from sosctrl.control.symbolic import symbolic
from sosctrl.control.system import System
from sosctrl.problem.elementary import KINKS, kink, with_ramps
from sosctrl.problem.signals import Signal
from sosctrl.problem.statement import Condition, Statement

_MOST_ROUNDED_ROWS = 200


def path_rows(statement: Statement) -> list[Condition]:
    """The path constraints, less any equality that the dynamics preserve, and less the sets of values of inputs."""
    return [c for c in statement.path if not c.choice and not (c.equality and _preserved(statement, c.expression))]


def _preserved(statement: Statement, expression: sp.Expr) -> bool:
    if not expression.free_symbols.isdisjoint(statement.inputs):
        return False
    rates = zip(statement.symbols, (1, *statement.dynamics))
    change = sp.expand(sum(expression.diff(x) * rate for x, rate in rates))
    return bool(change == 0 or not sp.denom(sp.cancel(change / expression)).free_symbols)


class Kernels:
    """Unknowns are scaled: a quantity is its centre plus its radius times the unknown, and the last is the final time.

    Every kernel's parameters begin with those centres and radii, and the width of each kink. A value is divided
    by its own parameter, which follows. With ``held``, the inputs are constant on an interval; else they are linear.
    """

    def __init__(self, system: System, stages: int, held: bool) -> None:
        self.system, self.statement, self.stages, self.held = system, system.statement, stages, held
        self.points = np.array(casadi.collocation_points(stages, "radau"))
        self._derivative, _, weights = (matrix.full() for matrix in casadi.collocation_coeff(self.points.tolist()))
        self.weights = weights[:, 0]
        self.rows = path_rows(self.statement)
        at_the_end = (self.statement.terminal_cost, *(c.expression for c in self.statement.terminal))
        formulas = (*self.statement.formulas, *map(self._with_rounded_tables, at_the_end))
        terms = set().union(*(formula.atoms(*KINKS) for formula in formulas))
        self.kinks = sorted({kink(term) for term in terms if term.free_symbols}, key=str)
        self._common = casadi.SX.sym("scale", 2 * (system.n + system.m + 1) + len(self.kinks))
        self.interval, self.start, self.end = self._interval(), self._instant(first=True), self._instant(first=False)

    @cached_property
    def imposed(self) -> list[tuple[int, int]]:
        """Each path row of an interval, with its place there: 0 for the start, and then the stages."""
        inputs, found = set(self.statement.inputs), []
        for i, row in enumerate(self.rows):
            symbols = row.expression.free_symbols
            once = row.equality or symbols <= inputs
            first = self.stages if once else 0 if self.held and symbols & inputs else 1
            found += [(i, place) for place in range(first, self.stages + 1)]
        return found

    def at_instant(self, first: bool) -> list[Condition]:
        """The rows at the start, which no interval imposes; or those at the end."""
        if not first:
            return list(self.statement.terminal)
        chosen = any(lower != upper for start in self.statement.starts for lower, upper in start.ranges)
        path = [row for row in self.rows if (not self.held if row in self.statement.input_path else chosen)]
        return [*(self.statement.initial if chosen else ()), *path]

    def _with_rounded_tables(self, formula: sp.Expr) -> sp.Expr:
        """A free final time often ends just on a corner of a table, which must then be rounded off like any kink."""
        few = sum(len(table.times) for table in formula.atoms(Signal)) <= _MOST_ROUNDED_ROWS
        return with_ramps(formula) if self.statement.free_time and few else formula

    def _evaluate(self, formulas: Sequence[sp.Expr], share: Any, x: Any, u: Any, end: Any) -> Any:
        size = self.system.n + self.system.m + 1
        centres, radii, widths = casadi.vertsplit(self._common, [0, size, 2 * size, self._common.numel()])
        point = casadi.vertsplit(centres + radii * casadi.vertcat(x, u, end))
        values = dict(zip(self.statement.symbols, [share * point[-1], *point[:-1]]))
        by_kink = {term: widths[i] for i, term in enumerate(self.kinks)}
        return casadi.vertcat(casadi.SX(0, 1), *(symbolic(formula, values, by_kink) for formula in formulas))

    def _interval(self) -> Kernel:
        """Its values are the cost, each integral, the defects and the path rows.

        Its last parameters are its start and its length, as shares of the final time; the price of a change in
        the inputs; and a correction to its step.
        """
        system, n, s = self.system, self.system.n, self.stages
        X = casadi.SX.sym("x", n, s + 1)
        U = casadi.SX.sym("u", system.m, 2 - self.held)
        end = casadi.SX.sym("end")
        share = casadi.SX.sym("share")
        length = casadi.SX.sym("length")
        correction = casadi.SX.sym("correction", n)
        roughness = casadi.SX.sym("roughness")
        size, places = n + system.m + 1, np.r_[0, self.points]
        radii = self._common[size : size + n]
        duration = length * (self._common[size - 1] + self._common[2 * size - 1] * end)
        states = [X[:, j] - (correction if j == s else 0) for j in range(s + 1)]

        def at(formulas: Sequence[sp.Expr], j: int, x: Any) -> Any:
            u = U[:, 0] + places[j] * (U[:, -1] - U[:, 0]) if system.m else casadi.SX(0, 1)
            return self._evaluate(formulas, share + places[j] * length, x, u, end)

        # An input is a straight line on the interval, which one that the states determine is not.
        formulas = [rate.xreplace(explicit(self.statement)) for rate in system.rate_formulas]
        rates = [at(formulas, j, states[j]) * duration for j in range(1, s + 1)]
        values: list[Any] = [sum(weight * rate[n:] for weight, rate in zip(self.weights, rates))]
        values[0][0] += roughness * casadi.sumsqr(U[:, -1] - U[:, 0])
        values += [sum(c * x for c, x in zip(self._derivative[:, j], states)) - rates[j][:n] / radii for j in range(s)]
        values += [at([self.rows[i].expression], j, X[:, j]) for i, j in self.imposed]
        return self._kernel(
            casadi.vertcat(casadi.vec(X), casadi.vec(U), end), values, [share, length, roughness, correction]
        )

    def _instant(self, first: bool) -> Kernel:
        """Its values are a cost and the rows."""
        x = casadi.SX.sym("x", self.system.n)
        u = casadi.SX.sym("u", self.system.m)
        end = casadi.SX.sym("end")
        formulas = [
            sp.S.Zero if first else self.system.terminal_formula,
            *(c.expression for c in self.at_instant(first)),
        ]
        formulas = formulas if first else list(map(self._with_rounded_tables, formulas))
        return self._kernel(casadi.vertcat(x, u, end), [self._evaluate(formulas, int(not first), x, u, end)], [])

    def _kernel(self, unknowns: Any, parts: list[Any], parameters: list[Any]) -> Kernel:
        values = casadi.vertcat(*parts)
        units = casadi.SX.sym("unit", values.numel())
        return Kernel(unknowns, casadi.vertcat(self._common, units, *parameters), values / units)


@lru_cache(maxsize=16)
def kernels_of(system: System, stages: int, held: bool) -> Kernels:
    with using_casadi():
        return Kernels(system, stages, held)
