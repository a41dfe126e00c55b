"""A law for a finite horizon: at each of some times, an input and gains on the distance from the best trajectory.

They begin as those of the moment controller or of a Riccati equation, and are then tuned on runs from many starts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import sympy as sp
from scipy.linalg import expm
from scipy.optimize import minimize

from sosctrl import clock, meter
from sosctrl.concurrency import cached_property
from sosctrl.control.nlp import using_casadi
from sosctrl.control.symbolic import symbolic
from sosctrl.control.system import bounds, vectorise
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.funnels.ellipsoids import Ellipsoid
from sosctrl.funnels.samples import corners, directions
from sosctrl.model.closed_loop import Schedule
from sosctrl.model.lifting import written
from sosctrl.problem.expressions import TIME
from sosctrl.problem.plant import Plant

_SPANS, _STEPS = 20, 5  # of the law, and Runge-Kutta steps in each
_ITERATIONS = 250
_BLUNT = 0.01  # of an input's unit: the corners of its saturation are rounded, so that a gain can come back from it
_GAIN_PRICE, _HOLD_PRICE, _BREACH_PRICE, _STIFFNESS_PRICE = 3e-5, 5.0, 3e3, 1.0


@dataclass(frozen=True)
class Demands:
    """What the runs must do, beside costing little."""

    #: The final time, as a multiple of the best trajectory's.
    stretch: float
    #: Of the mean squared miss in the states' units, beside the cost in its own.
    miss_price: float
    #: By constraint, the room that the runs must leave.
    margins: np.ndarray
    #: By state, how far within its target the runs should end, in its unit. They aim no further than the middle.
    depths: np.ndarray


@dataclass(frozen=True, eq=False)
class Tuner:
    """A law's parameters have a row for each of its times: its inputs, and then its gains, each in its unit."""

    plant: Plant
    path: Trajectory
    #: Lower and upper ends, as two rows.
    starts: np.ndarray
    units: np.ndarray
    #: The units of the distance from the trajectory, up to a common factor.
    shape: np.ndarray
    cost_scale: float
    period: float
    noise: np.ndarray
    #: The most that the gains should add to the closed loop's rates of decay, times the final time.
    stiffness: float

    @cached_property
    def input_units(self) -> np.ndarray:
        used = np.ptp(self.path.inputs, axis=1) + np.abs(self.path.inputs).max(axis=1)
        return np.minimum(np.diff(self._input_bounds, axis=0)[0], np.where(used > 0, 2 * used, 1.0))

    @cached_property
    def _input_bounds(self) -> np.ndarray:
        return bounds(self.plant.statement.input_ranges[: self.plant.m])

    @cached_property
    def _spread(self) -> np.ndarray:
        """The unit of each state's distance."""
        return self.shape * max(np.max(np.diff(self.starts, axis=0) / self.shape), 0.02)

    @cached_property
    def _plan(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The law's times, which are closer where the trajectory moves; and its states, rates and inputs there."""
        path, time = self.path, np.linspace(0, self.path.final_time, 400)
        curves = resample(
            path.time, np.vstack([path.states / self.units[:, None], path.inputs / self.input_units[:, None]]), time
        )
        speed = np.convolve(np.linalg.norm(np.diff(curves), axis=0), np.ones(31), "same")
        length = np.r_[0, np.cumsum(np.minimum(speed, 3 * speed.mean()) + speed.mean() + 1e-12)]
        times = np.interp(np.linspace(0, length[-1], _SPANS + 1), length, time)
        states = resample(path.time, path.states, times)
        return times, states, np.gradient(states, times, axis=1), resample(path.time, path.inputs, times)

    @cached_property
    def _runs(self) -> np.ndarray:
        """A column for each: its start, its disturbances, and the errors of its measurements."""
        n, random = self.plant.n, np.random.default_rng(0)
        rays = directions(n, 4 * n)
        edge = Ellipsoid.around(self.starts).thickened(self.shape).edge(np.hstack([rays, -rays][: 1 + (n > 2)]))
        inner = random.uniform(self.starts[0], self.starts[1], (4, n)).T
        x = np.hstack([edge, corners(self.starts, 8), inner, 2 * self.starts.mean(axis=0)[:, None] - inner])
        others = corners(
            np.hstack([bounds(self.plant.statement.input_ranges[self.plant.m :]), [-self.noise, self.noise]])
        )
        return np.vstack([x, others[:, random.permutation(x.shape[1]) % others.shape[1]]])

    def from_a_controller(self, controller: Callable[[Any, np.ndarray], np.ndarray]) -> np.ndarray:
        """The best trajectory's inputs, with that controller's slopes around it."""
        (times, states, _, _), steps = self._plan, np.diag(self._spread / 2)
        around = [(t, x[:, None]) for t, x in zip(times, states.T)]
        slopes = [controller(t, x + steps) - controller(t, x - steps) for t, x in around]
        return self._parameters(np.nan_to_num(slopes) / self.input_units[:, None])

    def from_riccati(self) -> np.ndarray:
        """Of the linear model along the best trajectory, with each state and input weighted by its unit."""
        (times, states, _, inputs), statement, n, m = self._plan, self.plant.statement, self.plant.n, self.plant.m
        slopes = vectorise(
            statement, list(sp.Matrix(statement.dynamics).jacobian([*statement.states, *self.plant.controls]))
        )
        middle = bounds(statement.input_ranges[m:]).mean(axis=0)
        P, gains, scales = 10 * np.eye(n), [], np.r_[self._spread, self.input_units]
        for k in reversed(range(_SPANS)):
            length = times[k + 1] - times[k]
            jacobian = np.nan_to_num(slopes(times[k], states[:, k], np.r_[inputs[:, k], middle])).reshape(n, n + m)
            step = expm(np.vstack([jacobian * scales / self._spread[:, None], np.zeros((m, n + m))]) * length)
            (A, B), share = np.hsplit(step[:n], [n]), length / times[-1]
            gains.append(-np.linalg.solve(10 * share * np.eye(m) + B.T @ P @ B, B.T @ P @ A))
            P = share * np.eye(n) + A.T @ P @ (A + B @ gains[-1])
        return self._parameters(np.array([*gains[::-1], gains[0]]))

    def _parameters(self, gains: np.ndarray) -> np.ndarray:
        return np.hstack([self._plan[3].T / self.input_units, gains.reshape(len(gains), -1)])

    def tuned(self, guesses: list[np.ndarray], demands: Demands) -> np.ndarray:
        """From the best of the guesses."""
        with using_casadi():
            merit = self._merit
        given = np.r_[demands.stretch, demands.miss_price, demands.margins, demands.depths]

        def value_and_slopes(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            clock.check()
            meter.charge("IPOPT instruction", self._instructions)
            with using_casadi():
                value, slopes = (part.full().ravel() for part in merit(parameters, given))
            return (value[0], slopes) if np.isfinite([*value, *slopes]).all() else (1e30, np.zeros(len(parameters)))

        first = min((guess.ravel() for guess in guesses), key=lambda guess: value_and_slopes(guess)[0])
        options = {"maxiter": _ITERATIONS, "gtol": 1e-7}
        with np.errstate(all="ignore"):
            found = minimize(value_and_slopes, first, jac=True, method="BFGS", options=options)
        return found.x.reshape(guesses[0].shape)

    def schedule(self, parameters: np.ndarray, stretch: float, end: float) -> Schedule:
        (planned, states, rates, _), statement, m = self._plan, self.plant.statement, self.plant.m
        times, rows = [*(float(f"{time * stretch:.6g}") for time in planned[:-1]), end], []
        for time, state, rate, row in zip(times, states.T, rates.T / stretch, parameters):
            gains = row[m:].reshape(m, -1) * self.input_units[:, None] / self._spread
            offsets, slopes = row[:m] * self.input_units - gains @ (state - rate * time), -gains @ rate
            terms = np.column_stack([offsets, slopes, gains])
            rows.append(tuple(affine_text(line, (TIME, *statement.states)) for line in terms))
        return Schedule(tuple(times), tuple(rows))

    @property
    def _demand_count(self) -> int:
        return 2 + len(self.plant.constraints) + self.plant.n

    @property
    def _instructions(self) -> int:
        return 5 * self._step.n_instructions() * _SPANS * _STEPS * self._runs.shape[1]

    @cached_property
    def _merit(self) -> casadi.Function:
        """The mean over the runs of the cost and of the prices of what they break, and its slopes."""
        (times, states, rates, _), n, m = self._plan, self.plant.n, self.plant.m
        flat = casadi.MX.sym("parameters", (_SPANS + 1) * m * (1 + n))
        given, run = casadi.MX.sym("given", self._demand_count), casadi.MX.sym("run", len(self._runs))
        knots = casadi.vertcat(times[None], states, rates, casadi.reshape(flat, -1, _SPANS + 1))
        spans = np.repeat(np.arange(_SPANS), _STEPS)
        shares = np.tile(np.arange(_STEPS) / _STEPS, _SPANS)[None]
        steps = self._step.mapaccum(len(spans))
        ends = steps(
            casadi.vertcat(run[:n], 0), shares, knots[:, spans.tolist()], knots[:, (spans + 1).tolist()], run, given
        )
        total = self._ending(ends[:, -1], times[-1] * given[0], given[1], given[-n:])
        runs = casadi.Function("run", [run, flat, given], [total]).map(self._runs.shape[1])
        gains = casadi.reshape(flat, -1, _SPANS + 1)[m:, :]
        merit = casadi.sum2(runs(self._runs, flat, given)) / self._runs.shape[1]
        merit += _GAIN_PRICE * (casadi.sumsqr(gains) + 4 * casadi.sumsqr(casadi.diff(gains, 1, 1))) / _SPANS
        return casadi.Function("merit", [flat, given], [merit, casadi.gradient(merit, flat)])

    def _values(self, t: Any, x: Any, u: Any, formulas: list[sp.Expr]) -> Any:
        known = dict(zip(self.plant.statement.symbols, [t, *casadi.vertsplit(x), *casadi.vertsplit(u)]))
        return casadi.vertcat(casadi.SX(0, 1), *(symbolic(formula, known, None) for formula in formulas))

    def _breaches(self, t: Any, x: Any, u: Any, conditions: Any, margins: Any) -> Any:
        """Each as a share of how much it varies over the states' and the inputs' units."""
        statement, total = self.plant.statement, 0
        values = self._values(t, x, u, [condition.expression for condition in conditions])
        for k, condition in enumerate(conditions):
            slopes = vectorise(
                statement, [condition.expression.diff(s) for s in (*statement.states, *self.plant.controls)]
            )
            others = np.zeros((len(self.plant.disturbances), len(self.path.time)))
            with np.errstate(all="ignore"):
                along = np.nan_to_num(slopes(self.path.time, self.path.states, np.vstack([self.path.inputs, others])))
            size = np.linalg.norm(along * np.r_[self.units, self.input_units][:, None], axis=0).mean() or 1.0
            total += ((values[k] if condition.equality else casadi.fmin(values[k] - margins[k], 0)) / size) ** 2
        return total

    @cached_property
    def _ending(self) -> casadi.Function:
        statement, n = self.plant.statement, self.plant.n
        state, end, price = casadi.SX.sym("x", n + 1), casadi.SX.sym("t"), casadi.SX.sym("price")
        x, (lower, upper), no_inputs = state[:n], bounds(statement.target), casadi.SX.zeros(len(statement.inputs))
        depths = casadi.SX.sym("depths", n)
        room = casadi.fmin(np.nan_to_num(upper - lower, posinf=np.inf) / 2, depths * self.units)
        miss = casadi.sumsqr((x - casadi.fmin(casadi.fmax(x, lower + room), upper - room)) / self.units)
        miss += self._breaches(end, x, no_inputs, statement.terminal, np.zeros(len(statement.terminal)))
        cost = self._values(end, x, no_inputs, [sp.exp(-statement.discount * TIME) * statement.terminal_cost])
        total = state[n] + cost / self.cost_scale + price * miss
        return casadi.Function("ending", [state, end, price, depths], [total])

    @cached_property
    def _step(self) -> casadi.Function:
        """One Runge-Kutta step of a run's states and of its merit, between two knots."""
        statement, n, m, d = self.plant.statement, self.plant.n, self.plant.m, len(self.plant.disturbances)
        state, first, run = casadi.SX.sym("x", n + 1), casadi.SX.sym("share"), casadi.SX.sym("run", len(self._runs))
        before, after = (casadi.SX.sym(name, 1 + 2 * n + m * (1 + n)) for name in ("before", "after"))
        given, (lower, upper) = casadi.SX.sym("given", self._demand_count), self._input_bounds
        length = (after[0] - before[0]) * given[0]

        def law(knot: Any, time: Any, x: Any) -> Any:
            distance = (x - knot[1 : 1 + n] - knot[1 + n : 1 + 2 * n] * (time - knot[0])) / self._spread
            row = knot[1 + 2 * n :]
            return self.input_units * (row[:m] + casadi.reshape(row[m:], n, m).T @ distance)

        share, x = casadi.SX.sym("share"), casadi.SX.sym("x", n)
        time = before[0] + share * (after[0] - before[0])
        p = (1 - share) * law(before, time, x + run[n + d :]) + share * law(after, time, x + run[n + d :])
        u = casadi.SX(p)
        for j, width in enumerate(_BLUNT * self.input_units):
            for end, sign in ((lower[j], 1), (upper[j], -1)):
                if np.isfinite(end):
                    beyond = sign * (end - p[j])
                    u[j] += sign * (beyond + casadi.sqrt(beyond**2 + width**2)) / 2
        t, inputs = time * given[0], casadi.vertcat(u, run[n : n + d])
        values = self._values(
            t, x, inputs, [*statement.dynamics, sp.exp(-statement.discount * TIME) * statement.running_cost]
        )
        price = _BREACH_PRICE * self._breaches(t, x, inputs, self.plant.constraints, given[2:])
        drift = casadi.jacobian(p, share) / length + casadi.jtimes(p, x, values[:n])
        price += _HOLD_PRICE * casadi.sumsqr(self.period * drift / self.input_units)
        B = self._values(t, x, inputs, list(sp.Matrix(statement.dynamics).jacobian(self.plant.controls)))
        stiffness = casadi.fabs(casadi.dot(B, casadi.vec(casadi.jacobian(p, x)))) * self.path.final_time
        price += _STIFFNESS_PRICE * casadi.fmax(stiffness / self.stiffness - 1, 0) ** 2
        rates = casadi.vertcat(values[:n], values[n] / self.cost_scale + price / self.path.final_time)
        rate, step = casadi.Function("rate", [share, x, before, after, run, given], [rates]), length / _STEPS
        slopes = [rate(first, state[:n], before, after, run, given)]
        for part in (0.5, 0.5, 1):
            slopes.append(
                rate(first + part / _STEPS, (state + part * step * slopes[-1])[:n], before, after, run, given)
            )
        following = state + step * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
        return casadi.Function("step", [state, first, before, after, run, given], [following], {"cse": True})


def affine_text(coefficients: np.ndarray, symbols: tuple[sp.Symbol, ...]) -> str:
    """A constant, and a multiple of each symbol, to ten digits."""
    factors = ["", *(f"*{written(symbol, symbols)}" for symbol in symbols)]
    numbers = (np.format_float_positional(c, 10, fractional=False, trim="-") for c in coefficients)
    terms = [number + factor for number, factor in zip(numbers, factors) if float(number)]
    return " + ".join(terms).replace("+ -", "- ") or "0"
