"""One step of a sampled law that looks ahead: a short optimal control problem, with a given cost at its end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.control import nlp
from sosctrl.control.active_set import MOST_SIZE, ActiveSet, LocalOptimum
from sosctrl.control.kernels import path_rows
from sosctrl.control.symbolic import symbolic
from sosctrl.control.system import System, vectorise
from sosctrl.problem.elementary import KINKS, kink
from sosctrl.problem.statement import Condition

INTERVALS = 24
_PENALTY = 200.0  # of the cost's size, for a breach of one range. Above the multipliers, it lets none happen.
_ROUNDING = 3e-3
_COLD: dict[str, Any] = {"max_iter": 150, "tol": 1e-7, "mu_init": 1e-4, "mu_strategy": "monotone", "bound_push": 1e-4}
_COLD["max_resto_iter"] = 15  # only a box that the end cannot reach keeps IPOPT seeking a feasible point for longer
_WARM = {"max_iter": 25, "mu_init": 1e-8, "min_refinement_steps": 0, **nlp.warm_options(1e-9)}


@dataclass(frozen=True)
class Outlook:
    """A plan from a time on: the inputs are held over each interval."""

    time: float
    lengths: np.ndarray
    states: np.ndarray
    inputs: np.ndarray
    final: bool  # whether it ends as the problem does, and not with the given cost to go
    cost: float = np.inf
    breach: float = np.inf
    #: IPOPT's, to start the next solve from: those of each interval as a column, and all as they were found.
    multipliers: tuple[np.ndarray, np.ndarray] | None = None

    def after(self, count: int) -> "Outlook":
        """What is left of it some intervals later. One that is not final is continued as it ended."""
        nodes = np.minimum(np.arange(INTERVALS + 1) + count, INTERVALS)
        lengths = np.r_[self.lengths[count:], np.zeros(count)] if self.final else self.lengths
        intervals = np.minimum(nodes[:-1], INTERVALS - 1)
        return replace(
            self,
            time=self.time + self.lengths[:count].sum(),
            lengths=lengths,
            states=self.states[:, nodes],
            inputs=self.inputs[:, intervals],
            multipliers=self.multipliers and (self.multipliers[0][:, intervals], self.multipliers[1]),
        )


class Lookahead:
    """Multiple shooting. Constraints on the states are soft, so there is an answer from wherever the state was pushed.

    ``box`` and ``input_box`` give the scales, and ``size`` is that of the cost. ``cost_to_go`` builds the cost at the
    end from a function that turns formulas into CasADi there, and from ``parameters`` numbers.
    """

    def __init__(
        self,
        system: System,
        running: sp.Expr,
        cost_to_go: Callable[[Callable[[Sequence[sp.Expr]], Any], Any], Any],
        parameters: int,
        boxes: tuple[np.ndarray, np.ndarray],
        units: tuple[float, float],
        substeps: int,
    ) -> None:
        self.system, (self._size, self._period), self._substeps = system, units, substeps
        self._centres, self._radii = np.vstack(boxes).mean(axis=1), np.diff(np.vstack(boxes))[:, 0] / 2
        self._radii = np.where(self._radii > 0, self._radii, 1.0)
        statement, random = system.statement, np.random.default_rng(0)
        self._probes = self._centres[:, None] + self._radii[:, None] * random.uniform(-1, 1, (system.n + system.m, 64))
        kinks = {kink(term) for formula in statement.formulas for term in formula.atoms(*KINKS) if term.free_symbols}
        self._widths = {term: _ROUNDING * self._spread(term) for term in kinks}
        self._rates = [*statement.dynamics, running]
        with nlp.using_casadi():
            self._build(cost_to_go, parameters)

    def _spread(self, formula: sp.Expr) -> float:
        with np.errstate(all="ignore"):
            values = vectorise(self.system.statement, [formula])(
                np.float64(0), *np.split(self._probes, [self.system.n])
            )
        return float(np.nan_to_num(np.std(values), posinf=0)) or 1.0

    def _evaluate(self, formulas: Sequence[sp.Expr], t: Any, x: Any, u: Any) -> Any:
        point = casadi.vertsplit(self._centres + self._radii * casadi.vertcat(x, u))
        values = dict(zip(self.system.statement.symbols, [t, *point]))
        return casadi.vertcat(casadi.SX(0, 1), *(symbolic(formula, values, self._widths) for formula in formulas))

    def _sides(self, conditions: Sequence[Condition], ranges: Sequence[tuple[sp.Expr, sp.Expr]]) -> list[sp.Expr]:
        """Formulas that should be at least zero, each of about unit size."""
        sides = [
            sign * c.expression / self._spread(c.expression) for c in conditions for sign in (1, -1)[: 1 + c.equality]
        ]
        for x, ends, radius in zip(self.system.statement.states, ranges, self._radii):
            sides += [sign * (x - end) / radius for sign, end in zip((1, -1), ends) if end.is_finite]
        return sides

    def _build(self, cost_to_go: Any, parameters: int) -> None:
        system, statement, n, N = self.system, self.system.statement, self.system.n, INTERVALS
        rows = path_rows(statement)
        hard = [row for row in rows if row.expression.free_symbols <= set(statement.inputs)]
        soft = self._sides([row for row in rows if row not in hard], statement.state_ranges)
        t, length, slack, x, u = (casadi.SX.sym("a", size) for size in (1, 1, 1, n, system.m))
        y, h, along = casadi.vertcat(x, 0), length / self._substeps, []

        def rate(s: Any, y: Any) -> Any:
            return self._evaluate(self._rates, s, y[:n], u) / np.r_[self._radii[:n], self._size]

        for k in range(self._substeps):
            k1 = rate(t + k * h, y)
            k2 = rate(t + (k + 0.5) * h, y + h / 2 * k1)
            k3 = rate(t + (k + 0.5) * h, y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(t + (k + 1) * h, y + h * k3))
            along += [self._evaluate(soft, t + (k + 1) * h, y[:n], u) + slack] * (k + 1 == self._substeps)
        slacked = self._evaluate([row.expression / self._spread(row.expression) for row in hard], t, x, u)
        step = casadi.Function("step", [t, length, x, u, slack], [y[:n], y[n], casadi.vertcat(slacked, *along)])

        X = casadi.SX.sym("x", n, N + 1)
        U = casadi.SX.sym("u", system.m, N)
        slacks = casadi.SX.sym("slack", N + 1)
        start, free, final = casadi.SX.sym("start"), casadi.SX.sym("free"), casadi.SX.sym("final")
        fixed = casadi.SX.sym("fixed", N)
        shares = casadi.SX.sym("share", N)
        numbers = casadi.SX.sym("v", parameters)
        lengths = fixed + shares * free * self._period  # one free length, which any of the intervals may have
        times = casadi.vertcat(start, start + casadi.cumsum(lengths))
        ends, costs, kept = step.map(N)(times[:-1].T, lengths.T, X[:, :-1], U, slacks[:-1].T)

        def at_end(formulas: Sequence[sp.Expr]) -> Any:
            return self._evaluate(formulas, times[-1], X[:, -1], U[:, -1])

        last = final * at_end([system.terminal_formula]) + (1 - final) * cost_to_go(at_end, numbers)
        target = at_end(self._sides(statement.terminal, statement.target))
        gates = casadi.SX.sym("gate", len(statement.waypoints))  # which waypoint, if any, the plan ends at
        met = [
            gates[k] * (at_end(self._sides(guard, ())) - 1) + 1 + slacks[-1]
            for k, (_, guard) in enumerate(statement.waypoints)
        ]
        passing = casadi.vertcat(casadi.SX(0, 1), *met)
        cost = casadi.sum2(costs) + last / self._size
        # An interval of no length has inputs that change nothing, and a faint pull keeps them determined.
        pull = 1e-6 * casadi.sumsqr(U[:, 1:] - U[:, :-1])
        program = {
            "x": casadi.vertcat(casadi.vec(X), casadi.vec(U), slacks, free),
            "p": casadi.vertcat(start, final, fixed, shares, numbers, gates),
            "f": cost + pull + _PENALTY * (casadi.sum1(slacks[:-1]) / 4 + slacks[-1]),
            "g": casadi.vertcat(
                casadi.vec(ends - X[:, 1:]), casadi.vec(kept), final * target + slacks[-1] + 1 - final, passing
            ),
        }
        equal = (
            [True] * (n * N)
            + ([row.equality for row in hard] + [False] * len(soft)) * N
            + [False] * (target.numel() + passing.numel())
        )
        self._upper_rows = np.where(equal, 0, np.inf)
        self._cold = nlp.solver(program, _COLD)
        self._warm = nlp.solver(program, _COLD | _WARM, nlp.derivatives_of(self._cold))
        is_small = program["x"].numel() + len(equal) <= MOST_SIZE
        self._newton = ActiveSet(self._cold, np.array(equal), _COLD["tol"]) if is_small else None
        # Among the multipliers of the unknowns and then of the rows, the places of those of each interval.
        sizes, unknowns = (n, system.m, 1, n, kept.size1()), program["x"].numel()
        firsts = (0, n * (N + 1), n * (N + 1) + system.m * N, unknowns, unknowns + n * N)
        self._by_interval = np.vstack([a + np.arange(size * N).reshape(N, size).T for a, size in zip(firsts, sizes)])

    def solve(
        self,
        guess: Outlook,
        x: np.ndarray,
        numbers: np.ndarray,
        box: np.ndarray,
        shares: np.ndarray,
        longest: float = 0,
    ) -> Outlook:
        """From the state x. An outlook that is not final ends in the box. Intervals with a share have a free length."""
        clock.check()
        n, N, centres, radii = self.system.n, INTERVALS, self._centres, self._radii
        states = np.tile([[-np.inf], [np.inf]], (N + 1, 1, n))
        states[0], states[-1] = x, states[-1] if guess.final else box.T
        states = (states - centres[:n]) / radii[:n]
        inputs = np.tile((self.system.input_bounds - centres[n:]) / radii[n:], N)
        bounds = [
            np.r_[states[:, k].ravel(), inputs[k], np.full(N + 1, (0, np.inf)[k]), k * longest / self._period]
            for k in (0, 1)
        ]
        free = guess.lengths @ shares / max(shares.sum(), 1) / self._period
        point = np.r_[
            ((guess.states.T - centres[:n]) / radii[:n]).ravel(),
            ((guess.inputs.T - centres[n:]) / radii[n:]).ravel(),
            np.zeros(N + 1),
            free,
        ]
        fixed = guess.lengths * (1 - shares)
        end = guess.time + guess.lengths.sum()
        gates = [abs(end - float(time)) < 1e-6 * self._period for (time, _), _ in self.system.statement.waypoints]
        parameters = np.r_[guess.time, guess.final, fixed, shares, numbers, gates]
        found = self._optimum(np.nan_to_num(point, posinf=0, neginf=0), parameters, bounds, guess)
        cost, point, rows, multipliers = found.cost, found.point, found.rows, found.multipliers
        X, U, slacks = np.split(point[:-1], [n * (N + 1), n * (N + 1) + self.system.m * N])
        breach = max(slacks.max(), np.abs(rows[: n * N]).max())
        return Outlook(
            guess.time,
            fixed + shares * point[-1] * self._period,
            (X.reshape(N + 1, n) * radii[:n] + centres[:n]).T,
            np.clip(U.reshape(N, self.system.m) * radii[n:] + centres[n:], *self.system.input_bounds).T,
            guess.final,
            cost * self._size if np.isfinite(cost) and np.abs(rows[: n * N]).max() < 1e-4 else np.inf,
            float(np.nan_to_num(breach, nan=np.inf)),
            (multipliers[self._by_interval], multipliers) if np.isfinite(multipliers).all() else None,
        )

    def _optimum(
        self, point: np.ndarray, parameters: np.ndarray, bounds: Sequence[np.ndarray], guess: Outlook
    ) -> LocalOptimum:
        """By the quickest method that succeeds. From the guess's multipliers it takes a step or two."""
        earlier = None
        if guess.multipliers:
            earlier = guess.multipliers[1].copy()
            earlier[self._by_interval] = guess.multipliers[0]
        with nlp.using_casadi():
            if self._newton and earlier is not None:
                with np.errstate(all="ignore"):
                    if near := self._newton.solve(point, earlier, parameters, *bounds):
                        return near
            given = {"x0": point, "p": parameters, "lbx": bounds[0], "ubx": bounds[1], "ubg": self._upper_rows}
            arguments = {name: casadi.DM(values.tolist()) for name, values in given.items()} | {"lbg": 0}
            found = None
            if earlier is not None:
                of_unknowns, of_rows = earlier[: len(point)].tolist(), earlier[len(point) :].tolist()
                found = nlp.run(self._warm, **arguments, lam_x0=of_unknowns, lam_g0=of_rows)
            if found is None or not self._warm.stats()["success"]:
                found = nlp.run(self._cold, **arguments)
            point, rows, *multipliers = (np.array(found[name].nonzeros()) for name in ("x", "g", "lam_x", "lam_g"))
            return LocalOptimum(float(found["f"]), point, rows, np.concatenate(multipliers))
