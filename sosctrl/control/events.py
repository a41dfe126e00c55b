"""A run through the modes under a law, with each jump located as an event.

It follows a schedule of jumps where it can: one whose guard has an equality is taken where that is crossed, and any
other from its time on. Wherever a mode's bounds would be left, a jump whose guard holds there is taken, even out of
turn.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.control.breaches import Run
from sosctrl.control.routes import Route, judged, legs_of
from sosctrl.control.simulate import stopped
from sosctrl.control.system import Function, system_of, typical, vectorise
from sosctrl.control.trajectory import Trajectory
from sosctrl.problem.hybrid import HybridSystem, Jump, Link, Node
from sosctrl.problem.statement import Statement

ModeLaw = Callable[[Node, float, np.ndarray], np.ndarray]
Schedule = Sequence[tuple[int, float]]  # the place of each jump among those of the hybrid system, and its time

ENDLESS = "the end: it switches without end"
_CROWD = 25  # this many jumps within one step are taken to have no end
_LEAD = 0.3  # of a leg: how much sooner than scheduled a guard may be crossed
_NEAR, _MET = 2e-2, 1e-3  # of the motion: a guard that is only approached, and one that holds where a jump is forced
_HALVINGS = 40


def schedule_of(path: Trajectory) -> Schedule:
    return [(place, float(path.time[sample])) for sample, place in path.jumps]


@lru_cache(maxsize=256)
def _gauge(statement: Statement, expressions: tuple[sp.Expr, ...]) -> Function:
    """The values of some formulas, and below them their slopes in time and each state."""
    moving = statement.symbols[: 1 + len(statement.states)]
    return vectorise(statement, [*expressions, *(formula.diff(symbol) for formula in expressions for symbol in moving)])


@dataclass
class _Stay:
    """One leg as it is integrated. A sample is the time, the states, the cost and integrals, and the inputs."""

    hybrid: HybridSystem
    node: Node
    law: ModeLaw
    scales: np.ndarray
    samples: list[np.ndarray] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.statement = self.hybrid[self.node.mode]
        self.system = system_of(self.statement)
        # A statement takes long to hash, so what every step needs is looked up here.
        self._gauge = cache(partial(_gauge, self.statement))
        self._bounds = cache(lambda mode: system_of(self.hybrid[mode]).state_bounds)
        self._walls = [c.expression for c in self.statement.state_path if not c.equality]

    def sample(self, t: float, y: np.ndarray) -> np.ndarray:
        return np.concatenate([[t], y, self.law(self.node, t, y[: self.system.n])])

    def later(self, h: float) -> np.ndarray:
        """A step of the classical Runge-Kutta method from the last sample."""
        n, last, inputs = self.system.n, self.samples[-1], 1 + len(self.system.rate_formulas)
        t, y, u = last[0], last[1:inputs], last[inputs:]

        def rate(s: float, z: np.ndarray) -> np.ndarray:
            return self.system.rates(s, z[:n], self.law(self.node, s, z[:n]))

        k1 = self.system.rates(t, y[:n], u)
        k2 = rate(t + h / 2, y + h / 2 * k1)
        k3 = rate(t + h / 2, y + h / 2 * k2)
        return self.sample(t + h, y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(t + h * (1 - 1e-9), y + h * k3)))

    def first_when(self, holds: Callable[[np.ndarray], bool], h: float) -> float:
        """The step just short of which something first holds."""
        near, far = 0.0, h
        for _ in range(_HALVINGS):
            near, far = (near, middle) if holds(self.later(middle := (near + far) / 2)) else (middle, far)
        return near

    def values(self, expressions: Sequence[sp.Expr], at: np.ndarray) -> np.ndarray:
        """Of some formulas, each over how much it changes with the motion."""
        count, n = len(expressions), self.system.n
        found = self._gauge(tuple(expressions))(at[0], at[1 : n + 1], self.system.input_middle)
        return found[:count] / (np.abs(found[count:].reshape(count, n + 1)) @ self.scales + 1e-300)

    def breach(self, at: np.ndarray) -> float:
        x, (lower, upper) = at[1 : self.system.n + 1], self.system.state_bounds
        outside = np.maximum(lower - x, x - upper) / self.scales[1:]
        return float((np.concatenate([outside, -self.values(self._walls, at)]) if self._walls else outside).max())

    def distance(self, jump: Jump, at: np.ndarray, equalities: bool = True) -> float:
        """From the guard, the jump's span of time, and the bounds of the mode that it leads to."""
        values = self.values([c.expression for c in jump.guard], at)
        equal = [c.equality for c in jump.guard]
        after, (lower, upper) = self.after(jump, at), self._bounds(jump.target)
        sizes = np.minimum(upper - lower, np.maximum(np.abs(after), self.scales[1:].max())) + 1e-300
        early = (float(jump.times[0]) - at[0]) / self.scales[0] * (1 + 1e3)
        misses = np.where(equal, np.abs(values) * equalities, -values)
        return float(np.max([0, early, *misses, *(np.maximum(lower - after, after - upper) / sizes) * equalities]))

    def after(self, jump: Jump, at: np.ndarray) -> np.ndarray:
        count = len(jump.reset)
        return self._gauge(jump.reset)(at[0], at[1 : self.system.n + 1], self.system.input_middle)[:count]

    def due(self, jump: Jump, time: float, following: np.ndarray) -> float | None:
        """The step to a scheduled jump, if it comes before the following sample."""
        last, equalities = self.samples[-1], [c.expression for c in jump.guard if c.equality]
        h = following[0] - last[0]
        lead = _LEAD * max(time - self.samples[0][0], 0) if equalities else 0.0
        if following[0] < max(time - lead, float(jump.times[0])):
            return None
        if not equalities or (last[0] >= time - lead and self.distance(jump, last) < 1e-9):

            def holds(at: np.ndarray) -> bool:
                return bool(at[0] >= time - lead and self.distance(jump, at) < 1e-9)

            if holds(last) or holds(following):
                return 0.0 if holds(last) else min(self.first_when(holds, h) + h * 2.0 ** (1 - _HALVINGS), h)
        elif (
            len(equalities) == 1
            and (side := self.values(equalities, last)[0]) * self.values(equalities, following)[0] <= 0
        ):
            step = self.first_when(lambda at: self.values(equalities, at)[0] * side <= 0, h)
            if self.distance(jump, self.later(step)) < _MET:
                return step
        elif (near := self.distance(jump, last)) < min(self.distance(jump, following), _NEAR) and (
            len(self.samples) < 2 or near <= self.distance(jump, self.samples[-2])
        ):
            return 0.0
        return max(float(jump.times[1]) - last[0], 0.0) if following[0] >= float(jump.times[1]) else None

    def forced(self, links: Sequence[Link], following: np.ndarray) -> tuple[float, Link] | None:
        if not (links and (breach := self.breach(following)) > 0):
            return None
        last = self.samples[-1]
        if not (level := max(self.breach(last), 0.0) + 1e-12) < min(breach, _MET):
            return None
        step = self.first_when(lambda at: self.breach(at) > level, following[0] - last[0])
        at = self.later(step)
        return next(((step, link) for link in links if self.distance(link.jump, at) < _MET), None)

    def run(self, route: Route, number: int) -> Run:
        """As a leg has it: on its own time, with the clock as its last state."""
        edges = [1, 1 + self.system.n, 1 + len(self.system.rate_formulas)]
        (time,), states, totals, inputs = np.split(np.array(self.samples).T, edges)
        system = legs_of(self.hybrid, route)[number].system
        return Run(system, time - time[0], np.vstack([states, time, totals]), inputs, goes_on=True)


def run_through(
    hybrid: HybridSystem,
    law: ModeLaw,
    first: np.ndarray,
    schedule: Schedule,
    times: np.ndarray,
    usual: Trajectory | None = None,
    counted: bool = False,
) -> Trajectory:
    """From a state of the first mode, by steps to these times. The ``usual`` run gives the states their scales."""
    ranges = _ranges(hybrid, usual)
    stays, route, pending, moments = list[_Stay](), Route(), list(schedule), list[float]()
    node, t, x, step = Node(hybrid.start), 0.0, first, times[-1] / len(times)
    with np.errstate(all="ignore"):
        while True:
            scales = np.array([times[-1], *(ranges[state.name] for state in hybrid[node.mode].states)])
            stays.append(stay := _Stay(hybrid, node, law, scales))
            stay.samples.append(stay.sample(t, np.r_[x, np.zeros(1 + len(hybrid.first.integral))]))
            endless = len(moments) >= _CROWD and t - moments[-_CROWD] < step
            link = None if endless else _until_jump(stay, times, pending, counted)
            if hybrid.first.free_time and hybrid.may_end(node) and not pending:
                ending = stopped(stay.run(route, -1))
                if link is None or max(row[-1] for row in ending.end_breaches().values()) < _NEAR:
                    link, stay.samples = None, stay.samples[: len(ending.time)]
            if link is None:
                break
            route += (place := hybrid.jumps.index(link.jump),)
            pending = pending[1:] if pending and pending[0][0] == place else pending
            node, t, x = link.target, stay.samples[-1][0], stay.after(link.jump, stay.samples[-1])
            moments.append(t)
    runs = [stay.run(route, k) for k, stay in enumerate(stays)]
    path = judged(hybrid, route, [(run, np.arange(len(run.time))) for run in runs], None)
    return replace(path, cost=None, miss=None, violation=None, worst=f"{ENDLESS} near t = {t:.6g}") if endless else path


def _ranges(hybrid: HybridSystem, usual: Trajectory | None) -> dict[str, float]:
    whole = system_of(hybrid.overview)
    ranges = dict(zip(whole.names[0], np.maximum(typical(whole.state_bounds)[1], 1e-9).tolist()))
    for name, row in zip(usual.state_names, usual.states) if usual else ():
        ranges[name] = (float(np.ptp(row[np.isfinite(row)])) if np.isfinite(row).any() else 0.0) or ranges[name]
    return ranges


def _until_jump(stay: _Stay, times: np.ndarray, pending: Schedule, counted: bool) -> Link | None:
    """Integrates on to the jump that ends the stay, or to the last time."""
    links = list(stay.hybrid.leaving(stay.node, counted))
    wanted = [(link, time) for place, time in pending[:1] for link in links if link.jump is stay.hybrid.jumps[place]]
    wanted = wanted or [(link, -math.inf) for link in links if link.jump.waypoint is not None]
    exits = [link for link in [*(link for link, _ in wanted), *links] if link.jump.waypoint is None]
    ahead = times[times > stay.samples[-1][0]].tolist()
    for t in [*ahead, times[-1]]:  # once more at the end, where a jump may still be due
        clock.check()
        following = stay.later(t - stay.samples[-1][0])
        events = [
            (h, link)
            for link, time in wanted
            if (h := stay.due(link.jump, min(time, times[-1]), following)) is not None
        ]
        if events := events + list(filter(None, [stay.forced(exits, following)])):
            h, link = min(events, key=lambda event: event[0])
            stay.samples += [stay.later(h)] if h else []
            return link
        stay.samples += [following] * bool(following[0] > stay.samples[-1][0])
        if not np.isfinite(following).all():
            break
    return None
