"""Trajectories through the modes to start a local solver from, when nothing is known."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from sosctrl import clock
from sosctrl.control.events import run_through
from sosctrl.control.guesses import first_state, straight_guess
from sosctrl.control.routes import Route, is_complete, joined, legs_of, route_of
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.hybrid import HybridSystem, Node

_MOST_PREFIXES = 20_000
_DURATIONS = (0.5, 0.15, 1.0, 0.05)  # shares of a free final time's cap, or of ten units if it has none
_STEPS = 200


def routes(hybrid: HybridSystem) -> Iterator[Route]:
    """The complete ones, the shortest first."""
    pending, useful = deque([(Node(hybrid.start), Route())]), set(hybrid.unfolded(False)[0])
    for _ in range(_MOST_PREFIXES):
        if not pending:
            return
        node, route = pending.popleft()
        yield from [route] * hybrid.may_end(node)
        for link in hybrid.leaving(node, True):
            place = hybrid.jumps.index(link.jump)
            pending += [(link.target, (*route, place))] * (link.target._replace(taken=0) in useful)


def route_guesses(hybrid: HybridSystem) -> Iterator[Trajectory]:
    """Without end: lines along ever longer routes and along earlier ones, and runs under random inputs."""
    first, known, fresh = hybrid.first, list[Route](), routes(hybrid)
    cap = 10.0 if math.isinf(float(first.horizon)) else float(first.horizon)
    for seed in count():
        random = np.random.default_rng(seed)
        end = cap * _DURATIONS[seed % len(_DURATIONS)] if first.free_time else cap
        for route in (route for _, route in zip(range(2), fresh)):
            known.append(route)
            yield lines(hybrid, route, np.linspace(0, cap / 2 if first.free_time else cap, len(route) + 2)[1:])
        route = known[random.integers(len(known))] if known else ()
        times = end * np.cumsum(random.dirichlet(np.full(len(route) + 1, 3.0)))
        yield from [lines(hybrid, route, times, seed=seed)] if known else []
        try:
            run = _under_random_inputs(hybrid, list(zip(route, times)) * (seed % 2), end, random)
        except clock.Expired:  # passed on, it would end these guesses for every later turn too
            if not known:
                raise
            continue
        if run.cost is not None and is_complete(hybrid, route_of(run)):
            yield replace(run, cost=None)


def lines(
    hybrid: HybridSystem,
    route: Route,
    times: Sequence[float] | np.ndarray,
    ends: Sequence[np.ndarray] = (),
    seed: int | None = None,
) -> Trajectory:
    """Straight lines along a route. Each leg ends at its time, and at its state if that is given."""
    parts, x = list[Trajectory](), None
    for k, leg in enumerate(legs_of(hybrid, route)):
        began = sum(part.final_time for part in parts)
        duration = max(float(np.clip(times[k], *leg.system.target[:, -1])) - began, 1e-3 * times[-1])
        last = np.r_[ends[k], 0] if k < len(ends) else None
        part = straight_guess(leg.system, 0, duration, seed and seed + k, x, last)
        part.states[-1] = began + part.time
        parts.append(part)
        with np.errstate(all="ignore"):
            x = np.nan_to_num(leg.after(part.states[:, -1]), posinf=0, neginf=0)
    return joined(hybrid, route, parts)


def _under_random_inputs(
    hybrid: HybridSystem, schedule: Sequence[tuple[int, float]], end: float, random: np.random.Generator
) -> Trajectory:
    knots, whole = np.linspace(0, end, 9), system_of(hybrid.overview)
    steady = random.uniform(0, 1)
    noise = steady * random.uniform(-1, 1, (whole.m, 1)) + (1 - steady) * random.uniform(-1, 1, (whole.m, len(knots)))

    def law(node: Node, t: float, x: np.ndarray) -> np.ndarray:
        system = system_of(hybrid[node.mode])
        rows = noise[[whole.names[1].index(name) for name in system.names[1]]]
        return system.saturate(
            t, x, system.input_middle + system.input_half * resample(knots, rows, np.array([t]))[:, 0]
        )

    start = first_state(system_of(hybrid.first), 0)
    return run_through(hybrid, law, start, schedule, np.linspace(0, end, _STEPS + 1))
