"""The trajectory that the moments describe, and whether they describe just one."""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev, legendre

from sosctrl.control.trajectory import Trajectory
from sosctrl.feedback.moments import Measures, Part, steered_moments
from sosctrl.feedback.piecewise import ChartMap
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial

_POINTS = 200


@dataclass(frozen=True)
class Mean:
    """``mixed`` names the states whose spread about the mean is a large part of all their variation.

    The branches lie one standard deviation to each side, along the main direction of that spread.
    """

    trajectory: Trajectory
    branches: list[Trajectory]
    mixed: list[str]


def mean_of(geometry: ChartMap, measures: Measures, degree: int, final_time: float) -> Mean:
    count = geometry.lifting.coordinates
    fits = [_fit(geometry, measures, piece, degree) for piece in range(len(geometry.frames))]
    time = np.linspace(0, final_time, _POINTS)
    lifted = np.empty((count + len(geometry.steered), len(time)))
    pieces = np.searchsorted(geometry.cuts, time, side="right")
    for i, (frame, (series, _, _)) in enumerate(zip(geometry.frames, fits)):
        z = chebyshev.chebval((time[pieces == i] - frame.centres[0]) / frame.radii[0], series)
        lifted[:count, pieces == i] = frame.centres[:count, None] + frame.radii[:count, None] * np.clip(
            z[:count], -1, 1
        )
        lifted[count:, pieces == i] = z[count:]

    radii = np.max([frame.radii[:count] for frame in geometry.frames], axis=0) + 1e-300
    relative = [frame.radii[:count] / radii for frame in geometry.frames]
    spreads = [np.outer(r, r) * covariance for r, (_, covariance, _) in zip(relative, fits)]
    masses = np.array([max(mass, 1e-9) * piece.duration for (_, _, mass), piece in zip(fits, geometry.scaled.pieces)])
    spread = sum(spread * piece.duration for spread, piece in zip(spreads, geometry.scaled.pieces)) / masses.sum()
    variation = spread.diagonal() + np.var(lifted[:count] / radii[:, None], axis=1)
    # A series of low degree leaves some of a single trajectory unexplained too, so the bar is high.
    unexplained = spread.diagonal()
    wide = (unexplained > np.maximum(0.5 * variation, 0.03**2)) | (unexplained > np.maximum(0.25 * variation, 0.2**2))
    spread_in = set().union(*(geometry.lifting.meanings[i].free_symbols for i in np.flatnonzero(wide)))
    mixed = [state.name for state in geometry.scaled.statement.states if state in spread_in]

    direction = np.linalg.eigh(spread)[1][:, -1]
    deviations = np.sqrt(
        [max(direction @ spread @ direction, 0) / max(fit[2], 0.05) for spread, fit in zip(spreads, fits)]
    )
    offset = np.zeros_like(lifted)
    offset[:count] = np.outer(direction * radii, deviations[pieces])
    mean, *branches = (_unlifted(geometry, time, lifted + sign * offset) for sign in (0, 1, -1))
    return Mean(mean, branches if mixed else [], mixed)


def _fit(geometry: ChartMap, measures: Measures, piece: int, degree: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Least-squares series in time for each z, the covariance that they leave unexplained, and the mass."""
    frame, gamma = geometry.frames[piece], measures["gamma"][0][piece]
    density = geometry.scaled.pieces[piece].denominator
    # With a fixed final time, time is uniform, so its own moments are known beyond the degree.
    # A discount or a denominator weighs it unevenly, which leaves the mean of one trajectory as it is.
    statement = geometry.scaled.statement
    uniform = not (statement.free_time or statement.discount != 0 or density.degree())
    order = degree - 1 if uniform else degree // 2
    in_time = Polynomial.generic(basis.up_to(frame.size, [0], order))

    def moments(table: Polynomial | None, polynomial: Polynomial, count: int = order + 1) -> np.ndarray:
        assert table is not None
        return Part(frame, table, density).apply(polynomial, count)

    count = geometry.lifting.coordinates
    right = [moments(gamma, in_time * frame.z(i)) if i in frame.states else np.zeros(order + 1) for i in range(count)]
    right += [moments(weighted, in_time) for weighted in steered_moments(geometry, measures, piece)]
    mass = float(moments(gamma, in_time)[0])
    if uniform:
        nodes, weights = legendre.leggauss(order + 1)
        values = chebyshev.chebvander(nodes, order)
        gram = values.T @ (values * weights[:, None]) * mass / 2
    else:
        means = moments(gamma, Polynomial.generic(basis.up_to(frame.size, [0], 2 * order)), 2 * order + 1)
        a, b = np.indices((order + 1, order + 1))
        gram = (means[a + b] + means[abs(a - b)]) / 2
    series = np.linalg.pinv(gram, 1e-5, hermitian=True) @ np.nan_to_num(right).T
    second = np.zeros((count, count))
    for i in frame.coordinates:
        products = Polynomial.generic(np.eye(count, frame.size, dtype=np.int16)) * frame.z(i)
        second[i] = moments(gamma, products.where(np.isin(products.columns, frame.coordinates)), count)
    return series, np.nan_to_num(second - (np.array(right) @ series)[:count, :count]), mass


def _unlifted(geometry: ChartMap, time: np.ndarray, lifted: np.ndarray) -> Trajectory:
    """From the coordinates' values, and below them the z of the steered variables."""
    inputs = geometry.inputs_from(lifted[geometry.lifting.coordinates :])
    inputs = np.clip(inputs.T, *geometry.system.input_bounds).T
    return Trajectory(time, states_from(geometry, lifted, 0), inputs, *geometry.system.names)


def states_from(geometry: ChartMap, lifted: np.ndarray, start: int) -> np.ndarray:
    """The states along a run of the coordinates' values. An angle is unwound, and begins within its start."""
    lifting, rows = geometry.lifting, []
    places = {meaning: i for i, meaning in enumerate(lifting.meanings[: lifting.coordinates])}
    for state, ends in zip(lifting.statement.states, geometry.system.start_bounds[start].T):
        if state in places or sp.log(state) in places:
            rows.append(lifted[places[state]] if state in places else np.exp(lifted[places[sp.log(state)]]))
            continue
        circle = next(circle for circle in lifting.circles if circle.symbol == state)
        turn = 2 * np.pi / float(circle.frequency)
        angle = np.unwrap(np.arctan2(lifted[circle.sine], lifted[circle.cosine])) * turn / (2 * np.pi) + float(
            circle.origin
        )
        rows.append(angle + turn * np.round((np.clip(angle[0], *ends) - angle[0]) / turn))
    return np.array(rows)
