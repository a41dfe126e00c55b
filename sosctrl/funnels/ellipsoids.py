"""A funnel of ellipsoids, section by section. Each ends as small as a linear program on sampled points allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.polynomial import polynomial

from sosctrl.certificate.loop_claims import Funnel
from sosctrl.certificate.loop_parts import Section
from sosctrl.certificate.parts import Series
from sosctrl.feedback.scheduled import FrameMap, value_of
from sosctrl.funnels.prover import Prover
from sosctrl.funnels.samples import Loop, Unproved, directions, edge_rows, fastest_rise, fitted, least_point, rows_of
from sosctrl.model.closed_loop import Frame
from sosctrl.sos import basis

_NODES = np.array([-1, -0.65, -0.2, 0.2, 0.65, 1])  # of the scaled time
_FINE_NODES = np.linspace(-1, 1, 11)
_THINNEST = 0.1  # of its longest axis, in the units of the states
MOST_CHANGE = 0.45  # of the logarithm of an axis, over a section
MOST_SECTIONS, _LOST = 240, 30  # and a funnel that grows by that factor is given up
_MARGIN, _JOINT = 2e-3, 1.0005  # by which the barrier falls over a section, and an ellipsoid grows at a junction
_ROUNDS, _TRIES = 3, 5
_REACHES = (0.2, 0.1, 0.05, 0.03, 0.01, 0.0)  # on the unit sphere


@dataclass(frozen=True)
class Ellipsoid:
    """The points ``centre + axes d``, with d in the unit ball."""

    centre: np.ndarray
    axes: np.ndarray

    @classmethod
    def around(cls, sides: np.ndarray) -> "Ellipsoid":
        """Of a box, whose lower and upper ends are two rows."""
        halves = (sides[1] - sides[0]) / 2
        return cls(sides.mean(axis=0), np.diag(halves * np.sqrt(np.count_nonzero(halves))))

    def thickened(self, units: np.ndarray) -> "Ellipsoid":
        """A thin one would need many sections to turn."""
        turn, lengths, _ = np.linalg.svd(self.axes / units[:, None])
        lengths = _JOINT * np.maximum(lengths, max(_THINNEST * lengths[0], 1e-5))
        return Ellipsoid(self.centre, units[:, None] * turn * lengths)

    def level(self, x: np.ndarray) -> np.ndarray:
        return (np.linalg.solve(self.axes, x - self.centre[:, None]) ** 2).sum(axis=0)

    def edge(self, rays: np.ndarray) -> np.ndarray:
        return self.centre[:, None] + self.axes @ rays


def slice_of(barrier: Series, time: float) -> Ellipsoid:
    """Where the barrier is at most one at a scaled time, in y. Raises LinAlgError if that is no ellipsoid."""
    n = barrier.exponents.shape[1] - 1
    units = np.eye(n)
    y = np.hstack([np.zeros((n, 1)), units, -units, (units[:, :, None] + units[:, None, :]).reshape(n, -1)])
    middle, ahead, behind, pairs = np.split(value_of(barrier, _at(time, y)), [1, 1 + n, 1 + 2 * n])
    slope, curvature = (ahead - behind) / 2, (pairs.reshape(n, n) - ahead - ahead[:, None] + middle) / 2
    centre = -np.linalg.solve(curvature, slope) / 2
    return Ellipsoid(centre, np.linalg.cholesky(np.linalg.inv(curvature) * (1 - middle - slope @ centre / 2)))


def _at(time: float, y: np.ndarray) -> np.ndarray:
    return np.vstack([np.full(y.shape[1], time), y])


def edge_of(
    barrier: Series, times: Sequence[float] | np.ndarray, count: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Points on its edge, as z, and the way to each from the middle."""
    n, points, outward = barrier.exponents.shape[1] - 1, [], []
    for k, time in enumerate(times):
        ellipsoid = slice_of(barrier, time)
        points.append(_at(time, y := ellipsoid.edge(directions(n, count, 100 * seed + k))))
        outward.append(_at(0.0, y - ellipsoid.centre[:, None]))
    return np.hstack(points), np.hstack(outward)


def filling(section: Section, times: Sequence[float] | np.ndarray = _FINE_NODES) -> np.ndarray:
    """Many points on its edge and inside."""
    z, outward = edge_of(section.barrier, times, _rays(len(section.frame.axes)), 9)
    return np.hstack([z, z - 0.5 * outward])


def _rays(n: int) -> int:
    return 12 * n * n


def sections_from(loop: Loop, first: Ellipsoid, end: float, prover: Prover | None) -> Iterator[Section]:
    """With a prover, each is grown until its edge, its regimes and its rates are proved."""
    sections, now, step, size = list[Section](), 0.0, end / 12, None
    times, units = [time for time in loop.theorem.law.times if 0 < time < end] + [end], loop.units
    while now < end:
        first = first.thickened(units)
        size = size or np.linalg.norm(first.axes / units[:, None], 2) + 0.02
        if len(sections) >= MOST_SECTIONS:
            raise Unproved(f"the closed loop is too fast for its horizon: {MOST_SECTIONS} sections reach t = {now:.3g}")
        if np.linalg.norm(first.axes / units[:, None], 2) > _LOST * size:
            raise Unproved(f"the runs spread apart, {_LOST} times as far as they began by t = {now:.3g}")
        stop, step = next(time for time in times if time > now), min(2 * step, end / 12)
        for _ in range(12):
            count = np.ceil((stop - now) / step - 1e-6)
            later = stop if count <= 1 else float(now + (stop - now) / count)
            with np.errstate(all="ignore"):
                if section := _section(loop, sections, first, (now, later), prover):
                    break
            step = (later - now) / 2
        else:
            raise Unproved(f"no ellipsoid is shown to hold the runs beyond t = {now:.3g}")
        sections.append(section)
        yield section
        last, chart = slice_of(section.barrier, 1.0), FrameMap(section.times, section.frame)
        first, now = Ellipsoid(chart.points(_at(1.0, last.centre[:, None]))[1][:, 0], chart.axes @ last.axes), later


def _section(
    loop: Loop, earlier: Sequence[Section], first: Ellipsoid, times: tuple[float, float], prover: Prover | None
) -> Section | None:
    """None if the span is too long."""
    try:
        section = _carried_along(loop, first, times)
        for seed in range(_ROUNDS):
            section = section and _narrowest(loop, loop.with_errors(earlier, section, filling(section, _NODES)), seed)
        if section is None:
            return None
        section = loop.with_errors(earlier, section, filling(section))
        rise = _highest_rise(loop, section)
        if not rise * np.ptp(times) < 0.1:
            return None
        section = _widened(section, rise * np.ptp(times) + _MARGIN)
        change = np.linalg.solve(slice_of(section.barrier, -1.0).axes, slice_of(section.barrier, 1.0).axes)
        if np.abs(np.log(np.linalg.svd(change)[1])).max() > 2 * MOST_CHANGE:
            return None
        return _proved(loop, earlier, section, prover) if prover else _framed(section)
    except np.linalg.LinAlgError:
        return None


def _highest_rise(loop: Loop, section: Section) -> float:
    """On the edge. It is often at a kink, which plain samples miss, so closer ones are taken around the highest."""
    n, random = len(section.frame.axes), np.random.default_rng(0)
    slices = [slice_of(section.barrier, time) for time in _FINE_NODES]
    rays = [directions(n, 3 * _rays(n), 500 + k) for k in range(len(slices))]
    for reach in _REACHES if n > 1 else _REACHES[-1:]:
        z = np.hstack([_at(time, each.edge(these)) for time, each, these in zip(_FINE_NODES, slices, rays)])
        rises = fastest_rise(loop, section, z)[0].reshape(len(slices), -1)
        for k, order in enumerate(np.argsort(-rises)):
            best = rays[k][:, order[: 2 * n]]
            near = np.repeat(best, 3 * n, axis=1)
            near += reach * random.normal(size=near.shape)
            rays[k] = np.hstack([best, near / np.linalg.norm(near, axis=0)])
    return float(rises.max())


def _carried_along(loop: Loop, first: Ellipsoid, times: tuple[float, float]) -> Section | None:
    """A first guess, from the linear map that is nearest to the flow."""
    n = len(first.centre)
    rays = directions(n, _rays(n) // 2)
    rays = np.hstack([rays, -rays])
    states = loop.flow(times[0] + (_NODES + 1) / 2 * np.ptp(times), first.edge(rays))
    centres = states.mean(axis=2)
    carried = [Ellipsoid(centre, (x - centre[:, None]) @ np.linalg.pinv(rays)) for centre, x in zip(centres, states)]
    if not np.abs(np.log(np.linalg.svd(np.linalg.solve(first.axes, carried[-1].axes))[1])).max() <= MOST_CHANGE:
        return None
    axes = np.linalg.cholesky(np.mean([each.axes @ each.axes.T for each in carried], axis=0))
    frame = Frame(rows_of(polynomial.polyfit(_NODES, centres, 3).T), rows_of(axes))
    chart, rows = FrameMap(times, frame), basis.up_to(1 + n, range(1, 1 + n), 2)
    y = np.random.default_rng(0).uniform(-1, 1, (n, 3 * len(rows)))
    z = [_at(time, y) for time in (-1.0, 0.0, 1.0)]  # the barrier is a parabola in time through these
    between = Ellipsoid(centres[2:4].mean(axis=0), (carried[2].axes + carried[3].axes) / 2)
    levels = [each.level(chart.points(points)[1]) for each, points in zip((first, between, carried[-1]), z)]
    exponents = np.array([[k, *row[1:]] for k, row in product(range(3), rows)], dtype=np.int16)
    zeros = (0.0,) * loop.plant.m
    return Section(times, frame, fitted(exponents, np.hstack(z), np.hstack(levels)), zeros, zeros, ())


def _narrowest(loop: Loop, section: Section, seed: int) -> Section | None:
    """One step of sequential linear programming. The barrier keeps its start, and its least value of zero."""
    barrier, n, length = section.barrier, len(section.frame.axes), np.ptp(section.times)
    z, outward = edge_of(barrier, _NODES, _rays(n), seed)
    rows, offsets = edge_rows(loop, section, z, outward)
    values, middles = (basis.evaluate(barrier.exponents, points.T).T for points in (z, z - outward))
    at_first = np.hstack([np.eye(len(barrier.exponents) // 3) * sign for sign in (1, -1, 1)])
    fixed = np.vstack([at_first, middles[[len(z[0]) // 2, -1]]])
    last = z[0] == 1
    reach = np.linalg.norm(np.array(section.frame.axes) @ outward[1:, last] / loop.units[:, None], axis=0)
    weights = (reach / reach.max()) ** 6 + 1e-3  # a long axis meets more of the plant's curvature
    near = values[:: 1 + len(values) // 400]
    found = least_point(
        -weights @ values[last] / weights.sum(),
        np.vstack([rows * length, near, -near]),
        np.r_[offsets * length, np.full(len(near), 1.6), np.full(len(near), -0.5)],
        fixed,
        np.r_[at_first @ barrier.coefficients, 0, 0],
    )
    return None if found is None else replace(section, barrier=Series(barrier.exponents, found))


def _widened(section: Section, fall: float) -> Section:
    """Its barrier falls by so much more from the start to the end."""
    exponents = section.barrier.exponents
    line = (exponents[:, 0] <= 1) & ~exponents[:, 1:].any(axis=1)
    return replace(section, barrier=Series(exponents, section.barrier.coefficients - fall / 2 * line))


def _framed(section: Section) -> Section:
    """With axes that put the funnel just inside the unit ball."""
    barrier, n = section.barrier, len(section.frame.axes)
    slices = [slice_of(barrier, time) for time in _FINE_NODES]
    radius = 1.03 * max(np.linalg.norm(each.centre) + np.linalg.norm(each.axes, 2) for each in slices)
    z = np.random.default_rng(0).uniform(-1, 1, (1 + n, 3 * len(barrier.exponents)))
    values = value_of(barrier, np.vstack([z[0], radius * z[1:]]))
    frame = replace(section.frame, axes=rows_of(radius * np.array(section.frame.axes)))
    return replace(section, frame=frame, barrier=fitted(barrier.exponents, z, values))


def _proved(loop: Loop, earlier: Sequence[Section], section: Section, prover: Prover) -> Section | None:
    margin, length = 0.03, np.ptp(section.times)
    for _ in range(_TRIES):
        section = _framed(section)
        section = replace(section, regimes=loop.regimes(section, filling(section), margin))
        funnel = Funnel(loop.plant, loop.theorem, section, len(earlier))
        if (rise := prover.shortfall(funnel.edge_claims()) * length) > 0:
            if rise > 0.15:
                return None
            section = _widened(section, 1.3 * rise + _MARGIN)
        elif not prover.holds(funnel.regime_claims()):
            margin *= 4
        elif loop.theorem.period and any(
            lacking := [max(prover.shortfall(funnel.rate_claims(j)), 0) for j in range(loop.plant.m)]
        ):
            rates = tuple(rate + 2 * more for rate, more in zip(section.rates, lacking))
            section = loop.with_errors_of_its_rates(earlier, replace(section, rates=rates))
        else:
            return section if prover.holds([funnel.frame_claim()]) else None
    return None
