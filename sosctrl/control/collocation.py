"""One phase on one mesh as a part of a nonlinear program, scaled by a guess."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.control.kernels import kernels_of
from sosctrl.control.nlp import Block
from sosctrl.control.poles import between_poles
from sosctrl.control.system import System, vectorise
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.statement import Condition


@dataclass(frozen=True)
class Mesh:
    """How a trajectory is discretised."""

    shares: np.ndarray  # of the final time, from 0 to 1
    stages: int
    held: bool  # inputs constant on each interval, for sets that a straight line would leave
    rounding: float  # the width over which a kink is rounded off, as a share of its argument's size
    # A small price on each change of the inputs. Without it they zigzag wherever that is free, or fools the quadrature.
    roughness: float
    #: What the scale of each state is at least, where the guess is too short to show any motion.
    least_radii: np.ndarray | float = 0.0


class Collocation:
    """``margins`` tighten each path row, then each lower and each upper bound on a state, on each interval."""

    def __init__(self, system: System, start: int, mesh: Mesh, guess: Trajectory) -> None:
        self.system, self.start, self.mesh = system, start, mesh
        self.kernels = kernels = kernels_of(system, mesh.stages, mesh.held)
        n, m, N, s = system.n, system.m, len(mesh.shares) - 1, mesh.stages
        self._X = np.arange((N * s + 1) * n).reshape(N * s + 1, n)
        self._U = self._X.size + np.arange((N + 1 - mesh.held) * m).reshape(N + 1 - mesh.held, m)
        self._end = self._X.size + self._U.size
        lengths, end = np.diff(mesh.shares), guess.final_time or min(system.horizon, 1.0)
        at = np.r_[0, (mesh.shares[:-1, None] + lengths[:, None] * kernels.points).ravel()] * end
        x = np.nan_to_num(resample(guess.time, guess.states, at), posinf=0, neginf=0)
        times = (mesh.shares[:-1] + lengths / 2 if mesh.held else mesh.shares) * end
        u = np.nan_to_num(resample(guess.time, guess.inputs, times), posinf=0, neginf=0)
        self._probes = at, x, resample(times, u, at)
        self._centres, self._radii = _scales(system, *self._probes, solved=guess.cost is not None)
        self._radii[:n] = np.maximum(self._radii[:n], mesh.least_radii)
        self.point = self._scaled(x.T, u.T, end)
        self._kink_sizes = _or_one(np.abs(self._along(kernels.kinks)).max(axis=1))
        self.rounding = mesh.rounding
        self._levels = np.array([float(condition.level) for condition in system.statement.integral])
        self.total_units = self._units_of_totals(guess)
        self._row_units = self._spreads(kernels.rows)
        self.margins = np.zeros((len(kernels.rows) + 2 * n, N))
        self._corrections = np.zeros((N, n))

    @property
    def _common(self) -> np.ndarray:
        return np.r_[self._centres, self._radii, self.rounding * self._kink_sizes]

    def _scaled(self, x: np.ndarray, u: np.ndarray, end: float) -> np.ndarray:
        n, centres, radii = self.system.n, self._centres, self._radii
        return np.r_[
            ((x - centres[:n]) / radii[:n]).ravel(), ((u - centres[n:-1]) / radii[n:-1]).ravel(), end / radii[-1]
        ]

    def _along(self, formulas: Sequence[sp.Expr], shift: Any = 0) -> np.ndarray:
        t, x, u = self._probes
        moved = np.vstack([x, u]) + shift
        with np.errstate(all="ignore"):
            values = vectorise(self.system.statement, formulas)(t, moved[: len(x)], moved[len(x) :])
        return np.nan_to_num(values, posinf=0, neginf=0)

    def _spreads(self, conditions: Sequence[Condition]) -> np.ndarray:
        """About how much each formula changes as the unknowns move by one."""
        formulas = [condition.expression for condition in conditions]
        shift = (
            0.3
            * self._radii[:-1, None]
            * np.random.default_rng(0).normal(size=(len(self._radii) - 1, len(self._probes[0])))
        )
        return _or_one(3 * np.median(np.abs(self._along(formulas, shift) - self._along(formulas)), axis=1))

    def _units_of_totals(self, guess: Trajectory) -> np.ndarray:
        """Of the cost and of each integral."""
        statement, end = self.system.statement, self._radii[-1]
        running = [Condition(formula, False, "") for formula in self.system.rate_formulas[self.system.n :]]
        varies = [formula.expression.free_symbols != set() for formula in running]
        sizes = np.abs(self._along([c.expression for c in running])).mean(axis=1) * end
        if guess.cost is None or not sizes[0]:
            sizes += self._spreads(running) * varies * end * (0.1 if guess.cost is None else 1e-3)
        if statement.terminal_cost.free_symbols:
            spread = self._spreads([Condition(self.system.terminal_formula, False, "")])[0]
            # A stiff penalty is large all over the motion, and next to nothing at an optimum.
            sizes[0] += spread if guess.cost is None else min(spread, max(30 * abs(guess.cost), 1e-6 * spread))
        return _or_one(np.r_[sizes[0], np.where(self._levels != 0, np.abs(self._levels), sizes[1:])])

    def blocks(self) -> tuple[list[Block], np.ndarray]:
        """The kernels in place, and the bounds on the rows that follow those of the cost and the integrals."""
        kernels, mesh, n, s = self.kernels, self.mesh, self.system.n, self.mesh.stages
        N, totals, which = len(mesh.shares) - 1, len(self.total_units), [i for i, _ in kernels.imposed]
        k = np.arange(N)[:, None]
        states, inputs = self._X[k * s + np.arange(s + 1)], self._U[k + np.arange(2 - mesh.held)]
        unknowns = np.hstack([states.reshape(N, -1), inputs.reshape(N, -1), np.full((N, 1), self._end)])
        defect_rows = totals + np.arange(N * (n * s + len(which))).reshape(N, -1)
        shared = np.r_[self._common, self.total_units, np.ones(n * s), self._row_units[which]]
        parameters = np.column_stack(
            [
                np.tile(shared, (N, 1)),
                mesh.shares[:-1],
                np.diff(mesh.shares),
                np.full(N, mesh.roughness * self.total_units[0]),
                self._corrections,
            ]
        )
        blocks = [
            Block(kernels.interval, unknowns, parameters, np.hstack([np.tile(np.arange(totals), (N, 1)), defect_rows]))
        ]
        margins = np.hstack([np.zeros((N, n * s)), (self.margins[which] / self._row_units[which, None]).T])
        lower = [margins.ravel()]
        equal = ([True] * (n * s) + [kernels.rows[i].equality for i in which]) * N
        for kernel, node in ((kernels.start, 0), (kernels.end, -1)):
            conditions = kernels.at_instant(node == 0)
            rows = np.r_[0, totals + len(equal) + np.arange(len(conditions))]
            parameters = np.r_[self._common, self.total_units[0], self._spreads(conditions)]
            blocks.append(
                Block(kernel, np.r_[self._X[node], self._U[node], self._end][None], parameters[None], rows[None])
            )
            lower.append(np.zeros(len(conditions)))
            equal += [condition.equality for condition in conditions]
        floor = np.concatenate(lower)
        return blocks, np.array([floor, np.where(equal, floor, np.inf)])

    def bounds(self) -> np.ndarray:
        system, s = self.system, self.mesh.stages
        margins = np.repeat(self.margins[len(self.kernels.rows) :].T, s, axis=0).reshape(-1, 2, system.n)
        inner = (
            between_poles(system, self.start)[:, None] + np.moveaxis(margins, 1, 0) * np.array([1, -1])[:, None, None]
        )
        states = np.concatenate(
            [np.clip(system.start_bounds[self.start], *system.state_bounds)[:, None], inner], axis=1
        )
        states[:, -1] = np.clip(system.target, *system.state_bounds)
        # A state that may not move at all leaves too few unknowns if that is asked at every stage.
        fixed = np.flatnonzero(system.state_bounds[0] == system.state_bounds[1])
        states[np.ix_(np.arange(2), np.flatnonzero(np.arange(len(self._X)) % s), fixed)] = np.array([-np.inf, np.inf])[
            :, None, None
        ]
        # A direction stays near the guess, or Newton steps on its flat crests would send it many turns away.
        guessed, reach = self._probes[2], 0.7 * system.input_periods
        inputs = np.clip([guessed.min(axis=1) - reach, guessed.max(axis=1) + reach], *system.input_bounds)
        ends = (1e-9 * self._radii[-1] if system.statement.free_time else system.horizon, system.horizon)
        return np.array([self._scaled(states[k], np.tile(inputs[k], (len(self._U), 1)), ends[k]) for k in (0, 1)])

    def states_at(self, node: int, offset: int) -> np.ndarray:
        """Rows of the places of the first or the last states among the unknowns, their centres, and their radii."""
        return np.array([self._X[node] + offset, self._centres[: self.system.n], self._radii[: self.system.n]])

    @property
    def roughness(self) -> float:
        """What the changes of the inputs add to the cost at the present point."""
        changes = 0.0 if self.mesh.held else np.sum(np.diff(self.point[self._U], axis=0) ** 2)
        return float(self.mesh.roughness * changes * self.total_units[0])

    def trajectory(self, cost: float) -> Trajectory:
        """At the present point."""
        time, x, u = self._nodes()
        if self.mesh.held:
            time = np.repeat(time, 2)[1:-1]
            x = np.repeat(x, 2, axis=1)[:, 1:-1]
            u = np.repeat(u, 2, axis=1)
        return Trajectory(time, x, u, *self.system.names, cost)

    def costates(self, multipliers: np.ndarray) -> Trajectory:
        """With the costates in place of the states, from IPOPT's multipliers of this phase's rows."""
        kernels, n, s = self.kernels, self.system.n, self.mesh.stages
        time, _, u = self._nodes()
        rows = multipliers[: (len(time) - 1) * (n * s + len(kernels.imposed))].reshape(len(time) - 1, -1)
        # The last stage of an interval is its end, where Radau's method is most accurate.
        at_ends = -rows[:, n * (s - 1) : n * s] * self.total_units[0] / (kernels.weights[-1] * self._radii[:n])
        return Trajectory(time[1:], at_ends.T, u[:, -len(rows) :], *self.system.names)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        system, n = self.system, self.system.n
        x = (self.point[self._X[:: self.mesh.stages]] * self._radii[:n] + self._centres[:n]).T
        x[:, 0] = np.clip(x[:, 0], *system.start_bounds[self.start])
        u = np.clip(self.point[self._U] * self._radii[n:-1] + self._centres[n:-1], *system.input_bounds).T
        end = min(self.point[-1] * self._radii[-1], system.horizon) if system.statement.free_time else system.horizon
        return self.mesh.shares * end, x, u

    def correct(self, integrate: Callable[..., np.ndarray | None]) -> tuple[float, np.ndarray] | None:
        """Make the next solve agree with an accurate integrator of single intervals, near the present point.

        Returns the most that a step was out by, in scaled states, and the accurate value of each integral.
        """
        time, x, u = self._nodes()
        first, last = (u, u) if self.mesh.held else (u[:, :-1], u[:, 1:])
        steps = integrate(time[:-1], np.diff(time), x[:, :-1], first, last)
        if steps is None:
            return None
        n = self.system.n
        errors = ((steps[:n] - np.diff(x)) / self._radii[:n, None]).T
        self._corrections += errors
        return float(np.abs(errors).max()), steps[n + 1 :].sum(axis=1)


def _scales(system: System, t: np.ndarray, x: np.ndarray, u: np.ndarray, solved: bool) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii of the states, the inputs and the final time. A mere guess says little about the motion."""
    reached = np.abs(u).max(axis=1)
    inputs = np.minimum(np.where(np.isfinite(system.input_bounds).all(axis=0), system.input_half, np.inf), reached)
    inputs = _or_one(np.where(solved & (inputs > 1e-6 * system.input_half), inputs, system.input_half))
    motion, sizes = np.ptp(x, axis=1) / 2, np.abs(x).max(axis=1)
    widths = _or_one(np.diff(system.state_bounds, axis=0)[0] / 2)
    ends = np.vstack([*system.start_bounds, system.target])
    is_from_zero = (np.isinf(ends) | (ends == 0)).all(axis=0) & (ends == 0).any(axis=0)

    def drift_at(states: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            pushed = [system.rates(t, states, u + side * inputs[:, None] / 2)[: system.n] for side in (-1, 1)]
        return np.nan_to_num(np.abs(pushed).mean(axis=(0, 2)) * t[-1] / 4, posinf=0)

    def radii_for(drift: np.ndarray) -> np.ndarray:
        is_noise = is_from_zero & (sizes < 1e-5 * drift)
        radii = np.minimum(
            np.maximum(motion, np.where((sizes > 0) & ~is_noise, np.minimum(drift, sizes), drift)), widths
        )
        return np.where(radii > 0, radii, np.minimum(_or_one(sizes), widths))

    # A rate that is only rounding on the guess, as cos(pi/2) is, says nothing of the rate beside it.
    drift = drift_at(x)
    beside = drift_at(x + radii_for(drift)[:, None] * np.random.default_rng(0).uniform(-0.1, 0.1, x.shape))
    guessed = radii_for(np.where((drift > 0) & (drift < 1e-9 * beside), 10 * beside, drift))
    states = np.where(solved & (motion > 1e-4 * guessed), motion, guessed)
    return np.r_[x.mean(axis=1), u.mean(axis=1), 0], np.r_[np.maximum(states, 1e-7 * sizes), inputs, t[-1]]


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
