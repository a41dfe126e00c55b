"""Where a regulator settles, and the linear law that holds it there."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.optimize import least_squares, minimize

from sosctrl import clock
from sosctrl.control.system import bounds, typical, vectorise
from sosctrl.funnels.request import Request
from sosctrl.funnels.samples import Unproved
from sosctrl.funnels.tuning import affine_text
from sosctrl.model.closed_loop import Schedule
from sosctrl.model.lifting import written
from sosctrl.problem.plant import Plant

_LONG, _MOST_CALLS = 1e4, 20_000


@dataclass(frozen=True)
class Goal:
    """Exact where a short number, or a multiple of pi, is shown to be at rest."""

    states: tuple[sp.Expr, ...]
    law: Schedule

    @property
    def point(self) -> np.ndarray:
        return np.array(self.states, dtype=float)


def goal_of(request: Request) -> Goal:
    plant, statement = request.plant, request.plant.statement
    middles = {w: sum(ends) / 2 for w, ends in zip(plant.disturbances, statement.input_ranges[plant.m :])}
    h, *rates = (formula.xreplace(middles) for formula in (statement.running_cost, *statement.dynamics))
    if request.law or not plant.m:
        law = request.law or Schedule((0.0,), ((),))
        closed = [rate.xreplace(dict(zip(plant.controls, law.rows(plant)[0]))) for rate in rates]
        return Goal(_exact(closed, statement.states, _end_of_a_run(request, law), request.units), law)
    symbols, formulas = (*statement.states, *plant.controls), vectorise(statement, [h, *rates])
    middle, half = typical(bounds(statement.input_ranges[: plant.m]))
    units = np.r_[request.units, np.where(half > 0, half, 1.0)]

    def values(point: np.ndarray) -> np.ndarray:
        x, u = np.split(point * units, [plant.n])
        return formulas(0.0, x, np.r_[u, np.zeros(len(middles))])

    def nearest_rest(x: np.ndarray) -> np.ndarray:
        at_rest = {"type": "eq", "fun": lambda point: values(point)[1:] / request.units}
        return minimize(
            lambda z: values(z)[0], np.r_[x, middle] / units, method="SLSQP", constraints=at_rest, tol=1e-14
        ).x

    # A run that costs little ends where the running cost vanishes.
    ends = [request.path.states[:, -1]] if request.path else []
    with np.errstate(all="ignore"):
        found = map(nearest_rest, [*ends, request.start, np.clip(0, *bounds(statement.state_ranges))])
        size = 1e-6 * np.abs(values(np.r_[request.start, middle] / units)).max()
        if (rest := next((point for point in found if np.abs(values(point)).max() <= size), None)) is None:
            raise Unproved("no state was found that can be held at no cost, so there is no goal; give your own law")
    point = _exact([h, *rates], symbols, rest * units, units)
    return Goal(point[: plant.n], _riccati_law(plant, h, rates, point, units))


def _end_of_a_run(request: Request, law: Schedule) -> np.ndarray:
    loop, calls = request.loop(law), 0

    def rate(t: float, x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return loop.velocities(t, x[:, None])[0, :, 0] if calls < _MOST_CALLS else 0 * x

    def escapes(_: float, x: np.ndarray) -> float:
        return float(np.abs((x - request.start) / request.units).max() - 1e3)

    escapes.terminal = True  # type: ignore[attr-defined]
    with np.errstate(all="ignore"):
        run = solve_ivp(rate, (0, _LONG), request.start, method="LSODA", events=escapes, rtol=1e-8, atol=1e-12)
        calls, end = 0, run.y[:, -1]
        if run.status == 0 and np.isfinite(end).all():
            rest = least_squares(
                lambda x: rate(0.0, x), end, x_scale=request.units, xtol=1e-15, ftol=1e-15, gtol=None
            ).x
            if np.abs((rest - end) / request.units).max() < 0.02:
                return rest
    raise Unproved("from the stated start, the closed loop does not come to rest")


def _exact(
    formulas: list[sp.Expr], symbols: tuple[sp.Symbol, ...], point: np.ndarray, units: np.ndarray
) -> tuple[sp.Expr, ...]:
    """A point nearby at which the formulas vanish exactly; failing that, this one to twelve digits."""
    for candidate in _round_points(point, units):
        clock.check()
        if all(sp.expand(formula.xreplace(dict(zip(symbols, candidate)))) == 0 for formula in formulas):
            return candidate
    return tuple(sp.Rational(f"{value:.12g}") for value in point)


def _round_points(point: np.ndarray, units: np.ndarray) -> Iterator[tuple[sp.Expr, ...]]:
    for reach in (1e-7, 1e-5, 1e-3, 2e-2):
        yield tuple(_simplest(value, reach * unit) for value, unit in zip(point.tolist(), units.tolist()))


def _simplest(value: float, reach: float) -> sp.Expr:
    options = (
        unit * sp.Rational(round(value / float(unit) * parts), parts)
        for parts in (1, 2, 3, 4, 5, 6, *(10**k for k in range(1, 13)))
        for unit in (sp.S.One, sp.pi)[: 1 + (parts < 10)]
    )
    return next((option for option in options if abs(float(option) - value) <= reach), sp.Rational(value))


def _riccati_law(
    plant: Plant, h: sp.Expr, rates: list[sp.Expr], point: tuple[sp.Expr, ...], units: np.ndarray
) -> Schedule:
    """Near the goal this is the optimal law. Where the cost is flat there, each unit gets a small weight."""
    statement, n, m = plant.statement, plant.n, plant.m
    symbols, at = (*statement.states, *plant.controls), np.array(point, dtype=float)
    slopes = vectorise(statement, [*sp.Matrix(rates).jacobian(symbols), *sp.hessian(h, symbols)])
    with np.errstate(all="ignore"):
        table = slopes(0.0, at[:n], np.r_[at[n:], np.zeros(len(plant.disturbances))]).reshape(-1, n + m) * units
    (A, B), weights = np.hsplit(table[:n] / units[:n, None], [n]), np.nan_to_num(table[n:]) * units[:, None]
    size = np.abs(weights).max() or 1.0
    flat = np.diag(weights) < 1e-9 * size
    weights = weights / size + np.diag(flat * np.r_[np.full(n, 1e-4), np.full(m, 1e-2)])
    try:
        P = solve_continuous_are(A, B, weights[:n, :n], weights[n:, n:], s=weights[:n, n:])
        gains = -np.linalg.solve(weights[n:, n:], B.T @ P + weights[n:, :n]) * units[n:, None] / units[:n]
    except (ValueError, np.linalg.LinAlgError):
        raise Unproved("no linear law makes the goal stable; give your own law") from None
    lower, upper = bounds(statement.input_ranges[:m])
    if np.any((at[n:] <= lower) | (at[n:] >= upper)):
        raise Unproved("an input is at its bound at the goal, which leaves a law no room")
    rows = []
    for gain, steady in zip(gains, point[n:]):
        offset = steady - sum(sp.Rational(affine_text(np.array([k]), ())) * x for k, x in zip(gain, point))
        rows.append(affine_text(np.r_[0, gain], statement.states) + f" + {written(offset, ())}" * (offset != 0))
    return Schedule((0.0,), (tuple(row.replace("+ -", "- ") for row in rows),))
