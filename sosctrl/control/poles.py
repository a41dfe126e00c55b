"""Whether a sampled run passes through a pole of the dynamics or of a cost.

An integrator can step across one with a finite result, where the true integral has none.
"""

from functools import lru_cache

import numpy as np
import sympy as sp

from sosctrl.control.distances import bisect
from sosctrl.control.system import Function, System, vectorise
from sosctrl.model.invariants import poles_of
from sosctrl.problem.needs import needs
from sosctrl.problem.statement import Statement

_APPROACH = 10.0 ** -np.arange(1, 5)  # distances from a zero of a denominator, as shares of the step between samples
_GROWTH = 5  # of a formula's change from one distance to the next: a simple pole gives ten, and a smooth one a tenth


def crossed_pole(system: System, points: np.ndarray) -> str | None:
    """A pole that the run passes, in words. Points are columns of time, states and inputs."""
    statement = system.statement
    for x, values in zip(statement.states, points[1:]):
        if any(values.min() < float(pole) < values.max() for pole in poles_of(statement, x)):
            return f"a pole in {x}"
    for denominator, value_and_gradient in _denominators(statement):
        zeros, chords = _nearest_to_zero(system, value_and_gradient, points)
        if zeros.size and any(_grows_without_bound(system, zeros, side * chords) for side in (-1, 1)):
            return f"a pole where {denominator} is zero"
    return None


@lru_cache(maxsize=256)
def between_poles(system: System, start: int) -> np.ndarray:
    """The bounds of the states, drawn in to the nearest pole on each side of a start."""
    sides = system.state_bounds.copy()
    for i, (x, (lowest, highest)) in enumerate(zip(system.statement.states, system.start_bounds[start].T)):
        poles = list(map(float, poles_of(system.statement, x)))
        sides[0, i] = max([sides[0, i], *(pole for pole in poles if pole < lowest)])
        sides[1, i] = min([sides[1, i], *(pole for pole in poles if pole > highest)])
    return sides


@lru_cache(maxsize=256)
def _denominators(statement: Statement) -> list[tuple[sp.Expr, Function]]:
    formulas = (*statement.dynamics, statement.running_cost, *(c.expression for c in statement.integral))
    found = {argument for formula in formulas for argument, domain, _ in needs(formula) if domain is None}
    return [(d, vectorise(statement, [d, *map(d.diff, statement.symbols)])) for d in sorted(found, key=str)]


def _nearest_to_zero(system: System, value_and_gradient: Function, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a denominator may cross or touch zero between two samples, and the step between them."""

    def value_and_slope(at: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = _at(system, value_and_gradient, at)
        return rows[0], (rows[1:] * along).sum(axis=0)

    def shrinks(share: np.ndarray) -> np.ndarray:
        return np.multiply(*value_and_slope(first + share * chords, chords)) < 0

    first, chords = points[:, :-1], np.diff(points, axis=1)
    (value, slope), after = value_and_slope(first, chords), np.multiply(*value_and_slope(points[:, 1:], chords))
    near = (chords[0] > 0) & (value * slope < 0) & (after > 0) & (np.abs(value) <= 8 * np.abs(slope))
    first, chords = first[:, near], chords[:, near]
    return first + (bisect(shrinks, near.sum()) if near.any() else 0) * chords, chords


def _grows_without_bound(system: System, zeros: np.ndarray, chords: np.ndarray) -> bool:
    """Whether a rate changes ever faster on the way to one of the zeros. That of sin(x)/x does not."""
    rates = np.array([_at(system, system.rates, zeros + share * chords) for share in _APPROACH])
    changes = np.abs(np.diff(rates, axis=0))
    return bool(np.all(changes[1:] > _GROWTH * changes[:-1] + 1e-9 * np.abs(rates[0]), axis=0).any())


def _at(system: System, function: Function, points: np.ndarray) -> np.ndarray:
    return function(points[0], points[1 : system.n + 1], points[system.n + 1 :])
