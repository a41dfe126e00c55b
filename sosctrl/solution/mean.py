"""The trajectory that the moments describe, and whether they describe just one."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre

from sosctrl.control.trajectory import Trajectory
from sosctrl.solution.moments import Measures, Part
from sosctrl.solution.piecewise import Geometry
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


def mean_of(geometry: Geometry, measures: Measures, degree: int, final_time: float) -> Mean:
    count = geometry.lifting.first_input
    fits = [_fit(geometry, measures, piece, degree) for piece in range(len(geometry.frames))]
    time = np.linspace(0, final_time, _POINTS)
    lifted = np.empty((geometry.frames[0].size, len(time)))
    pieces = np.searchsorted(geometry.cuts, time, side="right")
    for i, (frame, (series, _, _)) in enumerate(zip(geometry.frames, fits)):
        z = chebyshev.chebval((time[pieces == i] - frame.centres[0]) / frame.radii[0], series)
        lifted[:, pieces == i] = frame.centres[:, None] + frame.radii[:, None] * np.clip(z, -1, 1)

    radii = np.max([frame.radii[:count] for frame in geometry.frames], axis=0)
    relative = [frame.radii[:count] / radii for frame in geometry.frames]
    spreads = [np.outer(r, r) * covariance for r, (_, covariance, _) in zip(relative, fits)]
    masses = np.array([max(mass, 1e-9) * piece.duration for (_, _, mass), piece in zip(fits, geometry.scaled.pieces)])
    spread = sum(own * piece.duration for own, piece in zip(spreads, geometry.scaled.pieces)) / masses.sum()
    variation = spread.diagonal() + np.var(lifted[:count] / radii[:, None], axis=1)
    # A series of low degree leaves some of a single trajectory unexplained too, so the bar is high.
    unexplained = spread.diagonal()
    wide = (unexplained > np.maximum(0.5 * variation, 0.03**2)) | (unexplained > np.maximum(0.25 * variation, 0.2**2))
    mixed = list(dict.fromkeys(geometry.lifting.sources[i].name for i in np.flatnonzero(wide) if i))

    direction = np.linalg.eigh(spread)[1][:, -1]
    deviations = np.sqrt([max(direction @ own @ direction, 0) / max(fit[2], 0.05) for own, fit in zip(spreads, fits)])
    offset = np.zeros_like(lifted)
    offset[:count] = np.outer(direction * radii, deviations[pieces])
    mean, *branches = (_unlifted(geometry, time, lifted + sign * offset) for sign in (0, 1, -1))
    return Mean(mean, branches if mixed else [], mixed)


def _fit(geometry: Geometry, measures: Measures, piece: int, degree: int) -> tuple[np.ndarray, np.ndarray, float]:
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

    count = geometry.lifting.first_input
    right = [moments(gamma, in_time * frame.z(i)) if i in frame.states else np.zeros(order + 1) for i in range(count)]
    for plus, minus in zip(measures["sigma_plus"], measures["sigma_minus"]):
        right.append(moments(plus[piece], in_time) - moments(minus[piece], in_time))
    mass = float(moments(gamma, in_time)[0])
    if uniform:
        nodes, weights = legendre.leggauss(order + 1)
        values = chebyshev.chebvander(nodes, order)
        gram = values.T @ (values * weights[:, None]) * mass / 2
    else:
        own = moments(gamma, Polynomial.generic(basis.up_to(frame.size, [0], 2 * order)), 2 * order + 1)
        a, b = np.indices((order + 1, order + 1))
        gram = (own[a + b] + own[abs(a - b)]) / 2
    series = np.linalg.pinv(gram, 1e-5, hermitian=True) @ np.array(right).T
    second = np.zeros((count, count))
    for i in frame.states:
        products = Polynomial.generic(np.eye(count, frame.size, dtype=np.int16)) * frame.z(i)
        second[i] = moments(gamma, products.where(np.isin(products.columns, frame.states)), count)
    return series, second - (np.array(right) @ series)[:count, :count], mass


def _unlifted(geometry: Geometry, time: np.ndarray, lifted: np.ndarray) -> Trajectory:
    lifting, statement = geometry.lifting, geometry.scaled.statement
    states = {state: lifted[1 + i] for i, state in enumerate(lifting.kept)}
    for circle in lifting.circles:
        if circle.symbol in statement.states and circle.symbol not in states:
            c, s = lifted[lifting.cosine_index(circle) :][:2]
            angle = np.unwrap(np.arctan2(s, c)) / float(circle.frequency) + float(circle.origin)
            start = np.clip(angle[0], *geometry.system.start_bounds[0][:, statement.states.index(circle.symbol)])
            turn = 2 * np.pi / float(circle.frequency)
            states[circle.symbol] = angle + turn * np.round((start - angle[0]) / turn)
    return Trajectory(
        time,
        np.array([states[x] for x in statement.states]),
        lifted[lifting.first_input :],
        *geometry.system.names,
    )
