"""Controls that chatter: optimise over mixtures of two inputs, and then switch between the two on every interval."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from sosctrl.control.breaches import Run
from sosctrl.control.integrate import local_steps
from sosctrl.control.system import System, system_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.control.transcription import Transcription
from sosctrl.problem.elementary import KINKS
from sosctrl.problem.statement import Statement

PURE = 1e-7  # a share of an interval below this is not worth a switch


def may_chatter(statement: Statement) -> bool:
    """False only where the velocities and costs over the inputs are visibly a convex set."""
    inputs = statement.inputs

    def curvature(formula: sp.Expr) -> sp.Matrix | None:
        """The Hessian in the inputs, if it is constant."""
        kinked = any(term.has(*inputs) for term in formula.atoms(*KINKS))
        return None if kinked or (hessian := sp.hessian(formula, inputs)).free_symbols else hessian

    def is_convex(formula: sp.Expr) -> bool:
        hessian = curvature(formula)
        return hessian is not None and bool(np.linalg.eigvalsh(np.array(hessian, dtype=float)).min() >= 0)

    if not inputs or statement.choices:  # a finite set is always shared out
        return False
    conditions = (*statement.input_path, *statement.integral)
    affine = [*statement.dynamics, *(c.expression for c in conditions if c.equality)]
    convex = [statement.running_cost, *(-c.expression for c in conditions), *affine, *(-formula for formula in affine)]
    return not all(map(is_convex, convex))


@lru_cache(maxsize=16)
def _mixed(statement: Statement) -> Statement:
    """Its inputs are the first choice, the second, and the share of the time that the first has."""
    second, share = {u: sp.Dummy(u.name) for u in statement.inputs}, sp.Dummy("share")

    def mix(formula: sp.Expr) -> sp.Expr:
        steady, steered = formula.as_independent(*second, as_Add=True)
        return steady + share * steered + (1 - share) * steered.xreplace(second)

    return replace(
        statement,
        inputs=(*statement.inputs, *second.values(), share),
        input_ranges=(*statement.input_ranges * 2, (sp.S.Zero, sp.S.One)),
        dynamics=tuple(map(mix, statement.dynamics)),
        running_cost=mix(statement.running_cost),
        path=(*statement.path, *(replace(c, expression=c.expression.xreplace(second)) for c in statement.input_path)),
        integral=tuple(replace(c, expression=mix(c.expression)) for c in statement.integral),
    )


class Switching(Transcription, ABC):
    """The model shares each interval out between inputs. Taking turns symmetrically is right to second order."""

    def __init__(self, system: System, model: System) -> None:
        super().__init__(system)
        self.model, self.held = model, True

    @abstractmethod
    def turns(self, inputs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The share of each interval and the inputs, for each turn."""

    def realised(self, solved: Trajectory) -> Trajectory:
        starts, ends = solved.time[::2], solved.time[1::2]
        shares, inputs = map(np.array, zip(*self.turns(solved.inputs[:, ::2])))
        edges = np.minimum(starts + (np.cumsum(shares, axis=0) - shares) * (ends - starts), ends).T.ravel()
        edges, inputs = np.r_[edges, ends[-1]], inputs.transpose(1, 2, 0).reshape(self.system.m, -1)
        kept = np.flatnonzero((shares.T.ravel() > 0) & (np.diff(edges) > 0))
        kept = kept[np.r_[True, np.diff(inputs[:, kept]).any(axis=0) | (np.diff(kept // len(shares)) > 0)]]
        time = np.repeat(np.r_[0, edges[kept][1:], ends[-1]], 2)[1:-1]
        states = np.array([np.interp(time, solved.time, row) for row in solved.states])
        return Trajectory(time, states, np.repeat(inputs[:, kept], 2, axis=1), *self.system.names, solved.cost)

    def steps(self, *intervals: np.ndarray) -> np.ndarray | None:
        starts, lengths, states, inputs, _ = intervals
        total = np.zeros((len(self.system.rate_formulas), len(starts)))
        for share, u in self.turns(inputs):
            step = local_steps(self.system, starts, share * lengths, states + total[: self.system.n], u, u)
            if step is None:
                return None
            total, starts = total + step, starts + share * lengths
        return total


class Mixing(Switching):
    """Each interval has the first input, then the second, then the first again."""

    def __init__(self, system: System) -> None:
        super().__init__(system, system_of(_mixed(system.statement)))
        self._random = np.random.default_rng(0)

    def mixes(self, solved: Trajectory) -> bool:
        """Whether it spends more than a few intervals between two different inputs."""
        first, second, (share,) = np.split(solved.inputs, [self.system.m, 2 * self.system.m])
        apart = (np.abs(first - second) > 0.05 * self.system.input_half[:, None]).any(axis=0)
        return bool(np.mean(apart & (share > 1e-3) & (share < 1 - 1e-3)) > 0.05)

    def modelled(self, guess: Trajectory) -> Trajectory:
        """The two choices start far apart, with the guess between them."""
        system, u = self.system, super().modelled(guess).inputs
        reach = (system.input_half * self._random.choice([-1, 1], system.m))[:, None]
        first, second = (np.clip((u + 2 * sign * reach).T, *system.input_bounds).T for sign in (1, -1))
        chord = first - second
        share = ((u - second) * chord).sum(axis=0) / np.maximum((chord**2).sum(axis=0), 1e-300)
        return replace(guess, inputs=np.vstack([first, second, np.clip(share, 0.02, 0.98)]))

    def modelled_inputs(self, run: Run) -> np.ndarray:
        return np.vstack([run.inputs, run.inputs, np.ones(len(run.time))])

    def turns(self, inputs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        first, second, (share,) = np.split(inputs, [self.system.m, 2 * self.system.m])
        share = np.where(share < PURE, 0, np.where(share > 1 - PURE, 1, share))
        return [(share / 2, first), (1 - share, second), (share / 2, first)]
