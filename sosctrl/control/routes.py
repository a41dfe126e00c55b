"""A way through the modes, as one problem for each leg; and the verdict on a run along it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp

from sosctrl.control.breaches import Run
from sosctrl.control.integrate import replay
from sosctrl.control.system import System, system_of, vectorise
from sosctrl.control.trajectory import Trajectory, Visit
from sosctrl.errors import InputError
from sosctrl.problem.expressions import TIME
from sosctrl.problem.network import Jump, Network, Node
from sosctrl.problem.statement import Condition, Start

_INSTANT = 1e-3  # of the whole time
CLOCK = sp.Dummy("the time")
Route = tuple[int, ...]  # the places of the jumps among those of the network


@dataclass(frozen=True)
class Leg:
    """A stay in one mode. Its own time runs from zero and is free; its last state is the clock."""

    mode: str
    system: System
    #: The jump that ends it, and the next leg's first state as formulas in this one's last.
    jump: Jump | None
    reset: tuple[sp.Expr, ...]

    def after(self, x: np.ndarray) -> np.ndarray:
        return vectorise(self.system.statement, self.reset)(np.float64(0), x, self.system.input_middle)


def route_of(path: Trajectory) -> Route:
    return tuple(place for _, place in path.jumps)


def stretches(path: Trajectory) -> list[tuple[int, int]]:
    """For each leg, its first sample and the one after its last."""
    return list(pairwise([0, *(sample for sample, _ in path.jumps), len(path.time)]))


def nodes_along(network: Network, route: Route, counted: bool = False) -> list[Node]:
    """Raises InputError unless the jumps follow one another as the problem allows."""
    nodes = [Node(network.start)]
    for place in route:
        links = [
            link
            for link in network.leaving(nodes[-1], counted)
            if place < len(network.jumps) and link.jump is network.jumps[place]
        ]
        if not links:
            raise InputError(f"no such transition or waypoint can follow in the mode {nodes[-1].mode}")
        nodes.append(links[0].target)
    return nodes


def is_complete(network: Network, route: Route) -> bool:
    taken = sum(network.jumps[place].waypoint is None for place in route)
    return network.may_end(nodes_along(network, route)[-1]) and (network.cap is None or taken <= network.cap)


def legs_of(network: Network, route: Route) -> list[Leg]:
    jumps = [None, *(network.jumps[place] for place in route), None]
    return [_leg(network, before, after) for before, after in zip(jumps, jumps[1:])]


@lru_cache(maxsize=256)
def _leg(network: Network, before: Jump | None, jump: Jump | None) -> Leg:
    mode = before.target if before else network.start
    own, free, zero = network[mode], (-sp.oo, sp.oo), sp.S.Zero

    def timed(conditions: Sequence[Condition]) -> tuple[Condition, ...]:
        return tuple(replace(c, expression=c.expression.xreplace({TIME: CLOCK})) for c in conditions)

    start = (*own.starts[0].ranges, (zero, zero))
    if before:
        values = (
            *(value.xreplace(before.pins) for value in before.reset),
            TIME if len(set(before.times)) > 1 else before.times[0],
        )
        start = tuple(free if value.free_symbols else (value, value) for value in values)
    if jump:
        pins = {x: value for x, value in jump.pins.items() if x != TIME}
        target = (
            *((pins[x], pins[x]) if x in pins else free for x in own.states),
            (jump.times[0], sp.Min(jump.times[1], own.horizon)),
        )
        terminal = [c for c in jump.guard if not (c.equality and c.expression.xreplace(pins) == 0)]
    else:
        target = (*own.target, (zero if own.free_time else own.horizon, own.horizon))
        terminal = list(own.terminal)
    statement = replace(
        own,
        states=(*own.states, CLOCK),
        state_ranges=(*own.state_ranges, free),
        dynamics=(*(rate.xreplace({TIME: CLOCK}) for rate in own.dynamics), sp.S.One),
        running_cost=own.running_cost.xreplace({TIME: CLOCK}),
        terminal_cost=(jump.cost if jump else own.terminal_cost).xreplace({TIME: CLOCK}),
        free_time=True,
        starts=(Start(sp.S.One, start, frozenset()),),
        target=target,
        path=timed(own.path),
        initial=() if before else timed(own.initial),
        terminal=timed(terminal),
        hidden=0,
    )
    reset = (*(value.xreplace({TIME: CLOCK}) for value in jump.reset), CLOCK) if jump else ()
    return Leg(mode, system_of(statement), jump, reset)


def replay_route(
    legs: Sequence[Leg], first: np.ndarray, controls: Sequence[Trajectory]
) -> list[tuple[Run, np.ndarray]]:
    """Each leg starts where the jump takes the end of the last."""
    runs, x = [], first
    for leg, control in zip(legs, controls):
        runs.append(replay(leg.system, x, control.time, control.inputs))
        with np.errstate(all="ignore"):
            x = leg.after(runs[-1][0].states[:, -1])
    return runs


def judged(
    network: Network, route: Route, runs: Sequence[tuple[Run, np.ndarray]], tolerance: float | None
) -> Trajectory:
    """The verdict on a run along a route, from the samples of each leg and those of them to show."""
    legs = legs_of(network, route)
    scales = _least_scales(legs, [run for run, _ in runs])
    parts = [
        replace(run, least_scales=least).trajectory(None if k else 0, tolerance, kept)
        for k, ((run, kept), least) in enumerate(zip(runs, scales))
    ]
    finite = all(part.cost is not None for part in parts)
    place = max(
        range(len(parts)), key=lambda k: (parts[k].cost is None, parts[k].admissible is False, parts[k].violation or 0)
    )
    worst, violation = _reworded(parts[place].worst, legs[place], network), parts[place].violation
    if finite and not is_complete(network, route):
        worst = "the order of modes and waypoints: it ends where it may not, or after too many transitions"
        violation = 1.0
    admissible = all(part.admissible for part in parts) and is_complete(network, route)
    return replace(
        joined(network, route, parts),
        cost=sum(part.cost or 0.0 for part in parts) if finite else None,
        miss=parts[-1].miss,
        violation=violation,
        worst=worst,
        admissible=None if tolerance is None else admissible,
    )


def _least_scales(legs: Sequence[Leg], runs: Sequence[Run]) -> list[np.ndarray]:
    """A leg may be very short, so a state is measured against its range over all the legs that no reset parts it from.

    The jump of a reset is no motion, and what follows it may be in other units, so neither may excuse a breach.
    Only legs that take next to no time keep the scale that the state had before its reset.
    """
    whole_time = sum(run.time[-1] for run in runs)
    scales: list[dict[sp.Symbol, float]] = [{} for _ in legs]
    for x in dict.fromkeys(x for leg in legs for x in leg.system.statement.states):
        scale = 0.0
        for places in _unbroken(legs, x):
            values = np.concatenate([runs[k].states[legs[k].system.statement.states.index(x)] for k in places])
            is_instant = sum(runs[k].time[-1] for k in places) <= _INSTANT * whole_time
            scale = max(float(np.ptp(values)), scale if is_instant else 0.0)
            for k in places:
                scales[k][x] = scale
    return [np.array([by_state[x] for x in leg.system.statement.states]) for leg, by_state in zip(legs, scales)]


def _unbroken(legs: Sequence[Leg], x: sp.Symbol) -> list[list[int]]:
    """The places of the legs that have a state, in groups within which it is not reset."""
    groups: list[list[int]] = []
    for k, leg in enumerate(legs):
        states = leg.system.statement.states
        if x in states and k and legs[k - 1].reset[states.index(x)] == x:
            groups[-1].append(k)
        elif x in states:
            groups.append([k])
    return groups


def _reworded(worst: str | None, leg: Leg, network: Network) -> str | None:
    if worst is None:
        return None
    worst = worst.replace(f"the target of {CLOCK}", "the time" if leg.jump else "the horizon")
    if leg.jump and worst.startswith(("the target of", "the terminal constraint", "the time")):
        return f"{leg.jump.label} ({worst.replace('the target of', 'in').replace('the terminal ', '')})"
    return worst + f", in the mode {leg.mode}" * (len(network.modes) > 1)


def names_of(network: Network) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the states of all modes, with the hidden ones last; and of their inputs."""
    return system_of(network.overview).names


def joined(network: Network, route: Route, parts: Sequence[Trajectory]) -> Trajectory:
    """One trajectory from those of the legs. What a mode does not have is NaN while in it."""
    names, starts = names_of(network), np.cumsum([0, *(part.final_time for part in parts)])
    edges = np.cumsum([0, *(len(part.time) for part in parts)]).tolist()
    modes = [node.mode for node in nodes_along(network, route)]
    states, inputs = (np.full((len(own), edges[-1]), np.nan) for own in names)
    visits: list[Visit] = []
    for k, (part, mode) in enumerate(zip(parts, modes)):
        own, span = network[mode], slice(edges[k], edges[k + 1])
        states[[names[0].index(x.name) for x in own.states], span] = part.states[:-1]
        inputs[[names[1].index(u.name) for u in own.inputs], span] = part.inputs
        began = visits.pop().start if k and network.jumps[route[k - 1]].waypoint is not None else float(starts[k])
        visits.append(Visit(mode, began, float(starts[k + 1])))
    time = np.concatenate([start + part.time for start, part in zip(starts, parts)])
    return Trajectory(time, states, inputs, *names, modes=tuple(visits), jumps=tuple(zip(edges[1:], route)))


def parted(network: Network, path: Trajectory) -> tuple[Route, list[Trajectory]]:
    """The inverse of :func:`joined`."""
    route, parts = route_of(path), []
    for leg, (first, last) in zip(legs_of(network, route), stretches(path)):
        states, inputs = leg.system.names
        time = path.time[first:last]
        x = np.vstack([path.states[[path.state_names.index(name) for name in states[:-1]], first:last], time])
        u = path.inputs[[path.input_names.index(name) for name in inputs], first:last]
        parts.append(Trajectory(time - time[0], x, u, states, inputs, path.cost))
    return route, parts


def replayed(network: Network, path: Trajectory, tolerance: float) -> Trajectory:
    """The verdict on a trajectory's start, inputs and jumps."""
    route, parts = parted(network, path)
    return judged(network, route, replay_route(legs_of(network, route), parts[0].states[:, 0], parts), tolerance)
