"""Inputs from a finite set: optimise the share of each value, and then give each its share of every interval."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
import sympy as sp

from sosctrl.control.breaches import Run
from sosctrl.control.mixtures import PURE, Switching
from sosctrl.control.system import System, system_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.problem.statement import Condition, Statement


def _options(statement: Statement) -> list[dict[sp.Symbol, sp.Expr]]:
    """The combinations of values that no constraint on those inputs alone rules out; or all, if that leaves none."""
    finite = dict(statement.choices)
    options = [dict(zip(finite, values)) for values in product(*finite.values())]
    conditions = [c for c in statement.input_path if _is_settled(c, finite)]

    def is_allowed(option: dict[sp.Symbol, sp.Expr]) -> bool:
        values = ((c, float(c.expression.xreplace(option))) for c in conditions)
        return all(abs(value) < 1e-12 or (value > 0 and not c.equality) for c, value in values)

    return list(filter(is_allowed, options)) or options


def _is_settled(condition: Condition, finite: Collection[sp.Symbol]) -> bool:
    """Whether the choice of the options has dealt with it."""
    return condition.expression.free_symbols <= set(finite)


@lru_cache(maxsize=64)
def _shared_out(statement: Statement) -> Statement:
    """Its inputs are those that are not from a set, and then the share of each combination but the first."""
    finite = dict(statement.choices)
    options = _options(statement)
    shares = [sp.Dummy("share") for _ in options[1:]]
    weights = [1 - sp.Add(*shares), *shares]

    def mix(formula: sp.Expr) -> sp.Expr:
        steady, steered = formula.as_independent(*finite, as_Add=True)
        return steady + sp.Add(*(weight * steered.xreplace(option) for weight, option in zip(weights, options)))

    path = [c for c in statement.path if not c.expression.has(*finite)]
    for condition in (c for c in statement.input_path if c.expression.has(*finite)):  # it binds only while in use
        rows = (weight * condition.expression.xreplace(option) for weight, option in zip(weights, options))
        path += [replace(condition, expression=row) for row in rows if row != 0 and not _is_settled(condition, finite)]
    kept = [(u, ends) for u, ends in zip(statement.inputs, statement.input_ranges) if u not in finite]
    return replace(
        statement,
        inputs=(*(u for u, _ in kept), *shares),
        input_ranges=(*(ends for _, ends in kept), *[(sp.S.Zero, sp.S.One)] * len(shares)),
        choices=(),
        dynamics=tuple(map(mix, statement.dynamics)),
        running_cost=mix(statement.running_cost),
        path=(*path, *[Condition(weights[0], False, "the shares")] * (len(shares) > 1)),
        integral=tuple(replace(c, expression=mix(c.expression)) for c in statement.integral),
    )


class Choosing(Switching):
    """For inputs from finite sets: the model has a share for each combination of their values."""

    def __init__(self, system: System) -> None:
        super().__init__(system, system_of(_shared_out(system.statement)))
        self._finite = list(system.choices)
        self._others = [j for j in range(system.m) if j not in system.choices]
        self._options = np.array([list(option.values()) for option in _options(system.statement)], dtype=float)

    def _shares(self, inputs: np.ndarray) -> np.ndarray:
        later_shares = inputs[len(self._others) :]
        shares = np.vstack([1 - later_shares.sum(axis=0), later_shares])
        shares = np.where(shares < PURE, 0, shares)
        return shares / shares.sum(axis=0)

    def mixes(self, solved: Trajectory) -> bool:
        return bool(np.mean(self._shares(solved.inputs).max(axis=0) < 1 - 1e-3) > 0.05)

    def _nearness(self, inputs: np.ndarray) -> np.ndarray:
        apart = (inputs[self._finite] - self._options[..., None]) / (
            self.system.input_half[self._finite, None] + 1e-300
        )
        weights = 1 / ((apart**2).sum(axis=1) + 1e-12)
        return weights / weights.sum(axis=0)

    def modelled(self, guess: Trajectory) -> Trajectory:
        u = super().modelled(guess).inputs
        return replace(guess, inputs=np.vstack([u[self._others], self._nearness(u)[1:]]))

    def modelled_inputs(self, run: Run) -> np.ndarray:
        return np.vstack([run.inputs[self._others], self._nearness(run.inputs)[1:].round()])

    def turns(self, inputs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = []
        for share, option in zip(self._shares(inputs), self._options):
            u = np.empty((self.system.m, inputs.shape[1]))
            u[self._others], u[self._finite] = inputs[: len(self._others)], option[:, None]
            parts.append((share / 2, u))
        return [*parts[:-1], (2 * parts[-1][0], parts[-1][1]), *parts[-2::-1]]
