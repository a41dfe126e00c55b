"""Ever larger sets that a regulator does not leave, as sampled rays show them.

The edge of a set is where its barrier first reaches one along each ray from the goal. A linear program moves that edge
outward as far as the flow across it stays inward, to first order and within a trust region.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from sosctrl.certificate.loop_parts import Section
from sosctrl.certificate.parts import Series
from sosctrl.feedback.scheduled import FrameMap, value_of
from sosctrl.funnels.request import Request
from sosctrl.funnels.samples import Loop, directions, edge_rows, fastest_rise, fitted, least_point, rows_of
from sosctrl.model.closed_loop import Frame
from sosctrl.sos import basis

_ROOM = 1.06  # of the frame's ball around the set
_INWARD = 0.003  # the least sine of the angle at which the flow crosses the edge
_STEPS, _WIDEST_TRUST, _LEAST_TRUST = 40, 0.3, 4e-3
_FURTHEST = 6  # of a state's range, from the goal: where a set without bounds ends
_RADII = np.linspace(0, 1.5, 31)


@dataclass(frozen=True, eq=False)
class Basin:
    """``first`` is the state that the frame's first y alone moves, so that knots follow it."""

    request: Request
    loop: Loop
    goal: np.ndarray
    first: int

    def degrees(self) -> list[int]:
        return list(range(2, {1: 2, 2: 8, 3: 6, 4: 4}.get(len(self.goal), 2) + 1, 2))

    def rays(self, section: Section, seed: int, density: int = 1) -> np.ndarray:
        n = len(self.goal)
        y = directions(n, density * max(60 * n, 4 * n * len(section.barrier.coefficients)), seed)
        return np.vstack([np.zeros(y.shape[1]), y])

    def jacobian(self) -> np.ndarray:
        """Of the closed loop at the goal, in the states' units."""
        steps = 1e-5 * np.diag(self.request.units)
        ahead, behind = (self.loop.velocities(0.0, self.goal[:, None] + sign * steps)[0] for sign in (1, -1))
        return (ahead - behind) / 2e-5 / self.request.units[:, None]

    def ellipsoid(self) -> np.ndarray:
        """The axes of one that the linear closed loop does not leave, the longest of one unit; or a ball."""
        A, n = self.jacobian(), len(self.goal)
        slowest = np.linalg.eigvals(A).real.max() if np.isfinite(A).all() else 0.0
        P = solve_continuous_lyapunov((A - 0.5 * slowest * np.eye(n)).T, -np.eye(n)) if slowest < -1e-6 else np.eye(n)
        axes = np.linalg.cholesky(np.linalg.inv(P))
        return self.request.units[:, None] * axes / np.linalg.norm(axes, 2)

    def ball(self, axes: np.ndarray, radius: float) -> Section:
        """The set of that radius in the frame of these axes."""
        n, zeros = len(self.goal), (0.0,) * self.loop.plant.m
        z = np.random.default_rng(0).uniform(-1, 1, (1 + n, 3 * n * n + 3))
        barrier = fitted(basis.up_to(1 + n, range(1, 1 + n), 2), z, (z[1:] ** 2).sum(axis=0) / radius**2)
        return Section((0.0, 0.0), Frame(rows_of(self.goal[:, None]), rows_of(axes)), barrier, zeros, zeros, ())

    def filling(self, section: Section) -> np.ndarray:
        rays = self.rays(section, 99, 2)
        return np.hstack([rays * radii_of(section, rays) * share for share in (1, 0.85, 0.6, 0.3)])

    def volume(self, section: Section) -> float:
        """In proportion."""
        radii = radii_of(section, self.rays(section, 99))
        return float(np.mean(radii ** len(self.goal)) * abs(np.linalg.det(section.frame.axes)))

    def crossing(self, section: Section, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At points of the edge: the barrier's worst rate, and the size that it is to be compared with."""
        rise, velocity = fastest_rise(self.loop, section, z)
        steps = (value_of(section.barrier, z + 1e-6 * unit[:, None]) for unit in np.eye(len(z)))
        size = np.linalg.norm([(values - value_of(section.barrier, z)) / 1e-6 for values in steps], axis=0)
        size *= np.linalg.norm(velocity, axis=0)
        return rise, size + 0.02 * np.median(size) + 1e-300

    def is_kept(self, section: Section) -> bool:
        """Whether the flow points inward, and the constraints hold."""
        rays = self.rays(section, 98, 6)
        rise, size = self.crossing(section, rays * (radii := radii_of(section, rays)))
        beyond = (
            value_of(section.barrier, rays * np.maximum(radius, 1.01 * radii)) for radius in np.linspace(0.3, 1, 15)
        )
        allowed = self.allowed(section, rays * radii * 1.001).all()
        return bool(np.max(rise / size) < -_INWARD / 3 and allowed and all(np.all(values > 1) for values in beyond))

    def allowed(self, section: Section, z: np.ndarray) -> np.ndarray:
        t, x = FrameMap(section.times, section.frame).points(z)
        values = [self.request.constraints(t, x, u) for u in self.loop.inputs(t, x, section.errors)]
        near = np.abs(x - self.goal[:, None]) <= _FURTHEST * self.request.units[:, None]
        return np.all(np.array(values) >= 0, axis=(0, 1)) & near.all(axis=0)

    def framed(self, section: Section, degree: int) -> Section:
        """In a frame that fits it, with room for this degree, and with the errors that it leads to."""
        rays, n = self.rays(section, 97, 3), len(self.goal)
        offsets = np.array(section.frame.axes) @ (rays * radii_of(section, rays))[1:]
        order = [self.first, *(i for i in range(n) if i != self.first)]
        axes = np.linalg.cholesky((offsets @ offsets.T)[np.ix_(order, order)])[np.argsort(order)]
        axes *= _ROOM * np.linalg.norm(np.linalg.solve(axes, offsets), axis=0).max()
        exponents = basis.up_to(1 + n, range(1, 1 + n), degree)
        z = np.cos(np.pi * np.random.default_rng(0).random((1 + n, 4 * len(exponents))))
        values = value_of(section.barrier, np.vstack([z[0], np.linalg.solve(section.frame.axes, axes @ z[1:])]))
        section = replace(
            section, frame=replace(section.frame, axes=rows_of(axes)), barrier=fitted(exponents, z, values)
        )
        for _ in range(1 + 2 * bool(self.loop.theorem.period)):
            section = self.loop.with_errors([], section, self.filling(section))
        return section

    def growing(self) -> Iterator[Section]:
        """Each set is kept to on samples, and is larger than the last."""
        best, largest = None, 0.0
        for degree in self.degrees():
            first = best or self.ball(0.05 * self.ellipsoid(), 1.0)
            for section in self._steps(self.framed(first, degree), degree, best is not None):
                if (volume := self.volume(section)) > largest:
                    yield (best := section)
                    largest = volume
            if best is None:
                return

    def _steps(self, section: Section, degree: int, is_kept: bool) -> Iterator[Section]:
        """Those that are kept to. A step that is not has two more to mend it, and is then taken back."""
        trust, strikes, last = 0.1 if is_kept else _WIDEST_TRUST, 0, section if is_kept else None
        for step in range(_STEPS):
            gain, strikes = 0.0, strikes + 1
            if moved := self._moved(section, trust, step):
                before, section = self.volume(section), self.framed(moved, degree)
                gain = self.volume(section) / before - 1
                if self.is_kept(section):
                    yield (last := section)
                    strikes = 0
            if last and strikes > 2:
                section, trust, strikes = last, trust / 2, 0
            grows = gain > trust / 2 and not (last and strikes)
            if (trust := min(trust * (1.3 if grows else 0.7), _WIDEST_TRUST)) < _LEAST_TRUST:
                return

    def _moved(self, section: Section, trust: float, seed: int) -> Section | None:
        """Its last unknown is how far the flow may point outward, which is dear."""
        barrier, rays, n = section.barrier, self.rays(section, seed, 4 if len(self.goal) == 2 else 2), len(self.goal)
        z = rays * (radii := radii_of(section, rays))
        rows, offsets = edge_rows(self.loop, section, z, z)
        size, values = self.crossing(section, z)[1], _values(section, z)
        slopes = (_values(section, z * 1.001) - values) / 1e-3
        slope = slopes @ barrier.coefficients
        shape, limits = zip(
            (_values(section, z * (1 - trust)), np.ones(len(radii))),
            (-_values(section, z * self._furthest(section, z, 1 + trust)), -np.ones(len(radii))),
            (slopes, np.maximum(1.3 * slope, 3)),
            (-slopes, -np.minimum(np.maximum(0.7 * slope, 1), 1.2 * slope)),
            *_one_piece(section, rays, radii, trust),
        )
        plain = np.vstack([*shape, 0 * values[:1]])
        slack = np.r_[np.full(len(rows), -1.0), np.zeros(len(plain) - 1), -1.0]
        found = least_point(
            np.r_[(radii**n / slope) @ values / np.sum(radii**n), 20.0],
            np.c_[np.vstack([rows / size[:, None], plain]), slack],
            np.concatenate([offsets / size - _INWARD, *limits, [0]]),
            np.c_[_values(section, 0 * z[:, :1]), 0],
            np.zeros(1),
        )
        return None if found is None else replace(section, barrier=Series(barrier.exponents, found[:-1]))

    def _furthest(self, section: Section, z: np.ndarray, most: float) -> np.ndarray:
        """The multiple of each point, up to ``most``, within which the constraints leave a little room."""
        lower, upper = np.full(z.shape[1], 2 - most), np.full(z.shape[1], most)
        for _ in range(10):
            allowed = self.allowed(section, z * (middle := (lower + upper) / 2) * 1.005)
            lower, upper = np.where(allowed, middle, lower), np.where(allowed, upper, middle)
        return upper


def radii_of(section: Section, rays: np.ndarray) -> np.ndarray:
    """Where the barrier first reaches one."""
    levels = np.array([value_of(section.barrier, rays * radius) for radius in _RADII])
    place = np.where((levels >= 1).any(axis=0), np.argmax(levels >= 1, axis=0), len(_RADII) - 1)
    lower, upper = _RADII[place - 1], _RADII[place]
    for _ in range(14):
        inside = value_of(section.barrier, rays * (middle := (lower + upper) / 2)) < 1
        lower, upper = np.where(inside, middle, lower), np.where(inside, upper, middle)
    return (lower + upper) / 2


def _values(section: Section, z: np.ndarray) -> np.ndarray:
    return basis.evaluate(section.barrier.exponents, z.T).T


def _one_piece(
    section: Section, rays: np.ndarray, radii: np.ndarray, trust: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows and limits that keep the barrier below one inside the edge, and above one out to the next frame's ball."""
    random, degree = np.random.default_rng(0), int(section.barrier.exponents.sum(axis=1).max())
    for _ in range(degree // 2):
        share = random.random(len(radii))
        inner = (1 - trust) * np.sqrt(share)
        table = _values(section, rays * radii * inner)
        yield table, np.maximum(1 - 0.2 * (1 - inner), table @ section.barrier.coefficients - 0.02)
        yield -table, np.full(len(radii), 0.5)
        outer = radii * (1 + trust) + np.minimum(1.2 * share, 1) * (1.03 + trust - radii * (1 + trust))
        table = _values(section, rays * outer)
        yield -table, -np.minimum(0.8 + 0.2 * outer / radii, table @ section.barrier.coefficients + 0.1)
