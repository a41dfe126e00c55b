"""A problem as a nonlinear program for IPOPT, by multiple shooting with Runge-Kutta steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import sympy as sp

from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.statement import Condition, Statement

_CASADI: dict[str, Any] = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "bound_relax_factor": 0,
    "mu_strategy": "adaptive",
}


@dataclass(frozen=True)
class Grid:
    intervals: int
    substeps: int
    held: bool = False  # inputs constant on each interval, for sets that a straight line would leave
    watched: tuple[int, ...] = ()  # the path rows that are imposed at the substeps too
    iterations: int = 300


@dataclass(frozen=True)
class Scaling:
    centre: np.ndarray
    radius: np.ndarray
    cost: float


def path_rows(statement: Statement) -> list[Condition]:
    """State bounds and path constraints as one list. An equality that the dynamics preserve is left out."""
    rows = [
        Condition(sign * (x - end), False, "bound")
        for x, ends in zip(statement.states, statement.state_ranges)
        for sign, end in zip((1, -1), ends)
        if end.is_finite and ends[0] != ends[1]
    ]
    return rows + [c for c in statement.path if not (c.equality and _preserved(statement, c.expression))]


def _preserved(statement: Statement, expression: sp.Expr) -> bool:
    if not expression.free_symbols.isdisjoint(statement.inputs):
        return False
    rates = zip(statement.symbols, (1, *statement.dynamics))
    change = sp.expand(sum(expression.diff(x) * rate for x, rate in rates))
    return bool(change == 0 or not sp.denom(sp.cancel(change / expression)).free_symbols)


def _symbolic(expression: sp.Expr, values: dict[sp.Symbol, Any]) -> Any:
    if not expression.free_symbols:
        return casadi.SX(float(expression))
    if expression.is_Symbol:
        return values[expression]
    parts = [_symbolic(argument, values) for argument in expression.args]
    if expression.is_Add or expression.is_Mul:
        return sum(parts) if expression.is_Add else math.prod(parts)
    return parts[0] ** int(expression.exp) if expression.is_Pow else getattr(casadi, type(expression).__name__)(*parts)


class Transcription:
    """The unknowns are scaled states and inputs at the nodes, and the final time as a share of the horizon."""

    def __init__(self, system: System, start: int, scaling: Scaling, grid: Grid, seconds: float) -> None:
        self.system, self.start, self.scaling, self.grid = system, start, scaling, grid
        self.middle, self.half = system.input_middle, system.input_half
        self.rows = path_rows(system.statement)
        # Bounds on states are bounds on unknowns at the nodes, and need a row only where they are watched.
        self.imposed = [i for i, row in enumerate(self.rows) if row.text != "bound" or i in grid.watched]
        self.path, self.row_scales = self._conditions([self.rows[i] for i in self.imposed])
        program, equalities = self._program()
        self.lower, self.upper = np.zeros(len(equalities)), np.where(equalities, 0, np.inf)
        if np.array_equal(*system.start_bounds[start]):  # a constraint on a given start leaves nothing to choose
            given = [k for k, i in enumerate(self.imposed) if self.rows[i] not in system.statement.input_path]
            self.lower[given], self.upper[given] = -np.inf, np.inf
        limits = {"max_iter": grid.iterations, "max_wall_time": float(np.clip(seconds, 0.1, 1e9))}
        self.solver = casadi.nlpsol("polish", "ipopt", program, _CASADI | {"ipopt": _IPOPT | limits})

    def _program(self) -> tuple[dict[str, Any], list[bool]]:
        """The unknowns, the cost and the constraint rows; and which of the rows are equalities."""
        system, statement, N, held = self.system, self.system.statement, self.grid.intervals, self.grid.held
        X, U = casadi.MX.sym("x", system.n, N + 1), casadi.MX.sym("u", system.m, N + 1)
        share = casadi.MX.sym("share")
        T = share * system.horizon
        times = T * casadi.DM(np.linspace(0, 1, N + 1)).T
        ends, totals, along = self._interval().map(N)(
            times[:, :-1], X[:, :-1], U[:, :-1], U[:, :-1] if held else U[:, 1:], T / N
        )
        totals, levels = casadi.sum2(totals), np.array([float(c.level) for c in statement.integral])
        last = (T, X[:, -1], U[:, -2 if held else -1])
        blocks = [
            (casadi.vec(along), [self.rows[self.imposed[k]].equality for k in self.layout] * N),
            (casadi.vec(ends - X[:, 1:]), [True] * (system.n * N)),
            (self.path(*last), [self.rows[i].equality for i in self.imposed]),
            (
                self._conditions(statement.initial)[0](0, X[:, 0], U[:, 0]),
                [c.equality for c in statement.initial],
            ),
            (self._conditions(statement.terminal)[0](*last), [c.equality for c in statement.terminal]),
            (
                (totals[1:, 0] - levels) / np.where(levels, abs(levels), 1),
                [c.equality for c in statement.integral],
            ),
        ]
        program = {
            "x": casadi.vertcat(casadi.vec(X), casadi.vec(U), share),
            "f": (totals[0] + self._function([system.terminal_formula])(*last)) / self.scaling.cost,
            "g": casadi.vertcat(*(values for values, _ in blocks)),
        }
        return program, [equality for _, kinds in blocks for equality in kinds]

    def _function(self, expressions: Sequence[sp.Expr]) -> Any:
        t, x, u = casadi.SX.sym("t"), casadi.SX.sym("x", self.system.n), casadi.SX.sym("u", self.system.m)
        point = [t, *(c + r * x[i] for i, (c, r) in enumerate(zip(self.scaling.centre, self.scaling.radius)))]
        point += [c + r * u[i] for i, (c, r) in enumerate(zip(self.middle, self.half))]
        values = dict(zip(self.system.statement.symbols, point))
        return casadi.Function(
            "f", [t, x, u], [casadi.vertcat(casadi.SX(0, 1), *(_symbolic(e, values) for e in expressions))]
        )

    def _conditions(self, conditions: Sequence[Condition]) -> tuple[Any, np.ndarray]:
        """Their values, each divided by its spread over the scaled box, and those spreads."""
        function, system = self._function([c.expression for c in conditions]), self.system
        probes = np.random.default_rng(0).uniform(-1, 1, (16, 1 + system.n + system.m))
        values = [
            function(abs(p[0]) * system.horizon, p[1 : 1 + system.n], p[1 + system.n :]).full()[:, 0] for p in probes
        ]
        spreads = np.nan_to_num(np.std(values, axis=0), posinf=0)
        spreads = np.where(spreads > 0, spreads, 1.0)
        arguments = function.sx_in()
        return casadi.Function("g", arguments, [function(*arguments) / casadi.DM(spreads)]), spreads

    def _interval(self) -> Any:
        """From a node: the next state, the growth of the cost and the integrals, and path rows on the way."""
        system, grid, n = self.system, self.grid, self.system.n
        rates = self._function(system.rate_formulas)
        units = casadi.DM(np.r_[self.scaling.radius, np.ones(len(system.rate_formulas) - n)])
        t, length, x = casadi.SX.sym("t"), casadi.SX.sym("length"), casadi.SX.sym("x", n)
        first, last = casadi.SX.sym("first", system.m), casadi.SX.sym("last", system.m)
        y, h = casadi.vertcat(x, casadi.SX.zeros(len(system.rate_formulas) - n)), 1 / grid.substeps
        inner = [k for k, i in enumerate(self.imposed) if i in grid.watched and not self.rows[i].equality]

        def at(function: Any, s: float, y: Any) -> Any:
            return function(t + s * length, y[:n], first + s * (last - first))

        self.layout, along = list(range(len(self.imposed))), [at(self.path, 0, y)]
        for k in range(grid.substeps):
            k1 = at(rates, k * h, y) * length / units
            k2 = at(rates, (k + 0.5) * h, y + h / 2 * k1) * length / units
            k3 = at(rates, (k + 0.5) * h, y + h / 2 * k2) * length / units
            k4 = at(rates, (k + 1) * h, y + h * k3) * length / units
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            if (k + 1) % max(grid.substeps // 4, 1) == 0 and (k + 1 < grid.substeps or grid.held):
                along += [at(self.path, (k + 1) * h, y)[row] for row in inner]
                self.layout += inner
        return casadi.Function("interval", [t, x, first, last, length], [y[:n], y[n:], casadi.vertcat(*along)])

    def solve(self, guess: Trajectory, margins: np.ndarray | None = None) -> Trajectory | None:
        """A local optimum near the guess. ``margins`` tighten each path row on each interval."""
        system, scaling, N = self.system, self.scaling, self.grid.intervals
        statement = system.statement
        states = np.repeat(system.state_bounds[:, None], N + 1, axis=1)
        for node, (lower, upper) in ((0, system.start_bounds[self.start]), (-1, system.target)):
            states[:, node] = np.clip([lower, upper], *system.state_bounds)
        states = (states - scaling.centre) / scaling.radius
        inputs = np.tile(np.sign(self.half), N + 1)
        at = np.linspace(0, guess.final_time, N + 1)
        x = (resample(guess.time, guess.states, at).T - scaling.centre) / scaling.radius
        u = (resample(guess.time, guess.inputs, at).T - self.middle) / np.where(self.half, self.half, 1)
        lower = self.lower.copy()
        if margins is not None:
            lower[: N * len(self.layout)] += (margins[self.imposed] / self.row_scales[:, None])[self.layout].T.ravel()
        found = self.solver(
            x0=np.nan_to_num(np.r_[x.ravel(), u.ravel(), guess.final_time / system.horizon], posinf=0, neginf=0),
            lbx=np.r_[states[0].ravel(), -inputs, 1e-9 if statement.free_time else 1],
            ubx=np.r_[states[1].ravel(), inputs, 1],
            lbg=lower,
            ubg=self.upper,
        )
        if self.solver.stats()["return_status"] == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # CasADi caught it
        values, rows = found["x"].full()[:, 0], found["g"].full()[:, 0]
        if not (np.maximum(lower - rows, rows - self.upper).max() < 1e-5 and np.isfinite(float(found["f"]))):
            return None
        time = np.linspace(0, values[-1] * system.horizon, N + 1)
        x = (values[: x.size].reshape(x.shape) * scaling.radius + scaling.centre).T
        u = np.clip(values[x.size : -1].reshape(u.shape) * self.half + self.middle, *system.input_bounds).T
        x[:, 0] = np.clip(x[:, 0], *system.start_bounds[self.start])
        if self.grid.held:
            time, x, u = (
                np.repeat(time, 2)[1:-1],
                np.repeat(x, 2, axis=1)[:, 1:-1],
                np.repeat(u[:, :-1], 2, axis=1),
            )
        return Trajectory(time, x, u, guess.state_names, guess.input_names, float(found["f"]) * scaling.cost)
