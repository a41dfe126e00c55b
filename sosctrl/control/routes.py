"""A way through the modes, as one problem for each leg; and the verdict on a run along it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp

from sosctrl.control.breaches import Run
from sosctrl.control.integrate import followed
from sosctrl.control.system import System, system_of, vectorise
from sosctrl.control.trajectory import Trajectory, Visit
from sosctrl.errors import InputError
from sosctrl.problem.expressions import TIME
from sosctrl.problem.hybrid import HybridSystem, Jump, Node
from sosctrl.problem.statement import Condition, Start

_INSTANT = 1e-3  # of the whole time
CLOCK = sp.Dummy("the time")
Route = tuple[int, ...]  # the places of the jumps among those of the hybrid system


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


def nodes_along(hybrid: HybridSystem, route: Route, counted: bool = False) -> list[Node]:
    """Raises InputError unless the jumps follow one another as the problem allows."""
    nodes = [Node(hybrid.start)]
    for place in route:
        links = [
            link
            for link in hybrid.leaving(nodes[-1], counted)
            if place < len(hybrid.jumps) and link.jump is hybrid.jumps[place]
        ]
        if not links:
            raise InputError(f"no such transition or waypoint can follow in the mode {nodes[-1].mode}")
        nodes.append(links[0].target)
    return nodes


def is_complete(hybrid: HybridSystem, route: Route) -> bool:
    taken = sum(hybrid.jumps[place].waypoint is None for place in route)
    return hybrid.may_end(nodes_along(hybrid, route)[-1]) and (hybrid.cap is None or taken <= hybrid.cap)


def legs_of(hybrid: HybridSystem, route: Route) -> list[Leg]:
    jumps = [None, *(hybrid.jumps[place] for place in route), None]
    return [_leg(hybrid, before, after) for before, after in zip(jumps, jumps[1:])]


@lru_cache(maxsize=256)
def _leg(hybrid: HybridSystem, before: Jump | None, jump: Jump | None) -> Leg:
    mode = before.target if before else hybrid.start
    in_mode, free, zero = hybrid[mode], (-sp.oo, sp.oo), sp.S.Zero

    def timed(conditions: Sequence[Condition]) -> tuple[Condition, ...]:
        return tuple(replace(c, expression=c.expression.xreplace({TIME: CLOCK})) for c in conditions)

    start = (*in_mode.starts[0].ranges, (zero, zero))
    if before:
        values = (
            *(value.xreplace(before.pins) for value in before.reset),
            TIME if len(set(before.times)) > 1 else before.times[0],
        )
        start = tuple(free if value.free_symbols else (value, value) for value in values)
    if jump:
        pins = {x: value for x, value in jump.pins.items() if x != TIME}
        target = (
            *((pins[x], pins[x]) if x in pins else free for x in in_mode.states),
            (jump.times[0], sp.Min(jump.times[1], in_mode.horizon)),
        )
        terminal = [c for c in jump.guard if not (c.equality and c.expression.xreplace(pins) == 0)]
    else:
        target = (*in_mode.target, (zero if in_mode.free_time else in_mode.horizon, in_mode.horizon))
        terminal = list(in_mode.terminal)
    weight = sp.exp(-in_mode.discount * CLOCK)
    statement = replace(
        in_mode,
        discount=zero,
        states=(*in_mode.states, CLOCK),
        state_ranges=(*in_mode.state_ranges, free),
        dynamics=(*(rate.xreplace({TIME: CLOCK}) for rate in in_mode.dynamics), sp.S.One),
        running_cost=weight * in_mode.running_cost.xreplace({TIME: CLOCK}),
        terminal_cost=weight * (jump.cost if jump else in_mode.terminal_cost).xreplace({TIME: CLOCK}),
        free_time=True,
        starts=(Start(sp.S.One, start, frozenset()),),
        target=target,
        path=timed(in_mode.path),
        initial=() if before else timed(in_mode.initial),
        terminal=timed(terminal),
        integral=timed(in_mode.integral),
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
        runs.append(followed(leg.system, x, control))
        with np.errstate(all="ignore"):
            x = leg.after(runs[-1][0].states[:, -1])
    return runs


def judged(
    hybrid: HybridSystem, route: Route, runs: Sequence[tuple[Run, np.ndarray]], tolerance: float | None
) -> Trajectory:
    """The verdict on a run along a route, from the samples of each leg and those of them to show.

    Without a tolerance it is a closed loop, which may start anywhere.
    """
    legs = legs_of(hybrid, route)
    scales = _least_scales(legs, [run for run, _ in runs], strict=tolerance is not None)
    parts, integrals = [], np.zeros((len(hybrid.first.integral), 1))
    for k, ((run, kept), least) in enumerate(zip(runs, scales)):
        values = np.vstack([run.values[: run.system.n + 1], run.values[run.system.n + 1 :] + integrals])
        integrals = values[run.system.n + 1 :, -1:]
        run = replace(run, values=values, least_scales=least, goes_on=k < len(runs) - 1)
        parts.append(run.trajectory(None if k or tolerance is None else 0, tolerance, kept))
    finite = all(part.cost is not None for part in parts)
    place = max(
        range(len(parts)), key=lambda k: (parts[k].cost is None, parts[k].admissible is False, parts[k].violation or 0)
    )
    worst, violation = _reworded(parts[place].worst, legs[place], hybrid), parts[place].violation
    if finite and not is_complete(hybrid, route):
        worst = "the order of modes and waypoints: it ends where it may not, or after too many transitions"
        violation = 1.0
    admissible = all(part.admissible for part in parts) and is_complete(hybrid, route)
    return replace(
        joined(hybrid, route, parts),
        cost=sum(part.cost or 0.0 for part in parts) if finite else None,
        miss=parts[-1].miss,
        violation=violation,
        worst=worst,
        admissible=None if tolerance is None else admissible,
    )


def _least_scales(legs: Sequence[Leg], runs: Sequence[Run], strict: bool) -> list[np.ndarray]:
    """A leg may be very short, so a state is measured against its range over all the legs that no reset parts it from.

    The jump of a reset is no motion, and what follows it may be in other units, so neither may excuse a breach.
    Only legs that take next to no time keep the scale that the state had before its reset. That is ``strict``, as a
    verdict must be. A closed loop is only described, and there the range is that of the whole run.
    """
    whole_time = sum(run.time[-1] for run in runs)
    scales: list[dict[sp.Symbol, float]] = [{} for _ in legs]
    for x in dict.fromkeys(x for leg in legs for x in leg.system.statement.states):
        scale = 0.0
        everywhere = [k for k, leg in enumerate(legs) if x in leg.system.statement.states]
        for places in _unbroken(legs, x) if strict else [everywhere]:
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


def _reworded(worst: str | None, leg: Leg, hybrid: HybridSystem) -> str | None:
    if worst is None:
        return None
    worst = worst.replace(f"the target of {CLOCK}", "the time" if leg.jump else "the horizon")
    if leg.jump and worst.startswith(("the target of", "the terminal constraint", "the time")):
        return f"{leg.jump.label} ({worst.replace('the target of', 'in').replace('the terminal ', '')})"
    return worst + f", in the mode {leg.mode}" * (len(hybrid.modes) > 1)


def names_of(hybrid: HybridSystem) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the states of all modes, with the hidden ones last; and of their inputs."""
    return system_of(hybrid.overview).names


def joined(hybrid: HybridSystem, route: Route, parts: Sequence[Trajectory]) -> Trajectory:
    """One trajectory from those of the legs. What a mode does not have is NaN while in it."""
    names, starts = names_of(hybrid), np.cumsum([0, *(part.final_time for part in parts)])
    edges = np.cumsum([0, *(len(part.time) for part in parts)]).tolist()
    modes = [node.mode for node in nodes_along(hybrid, route)]
    states, inputs = (np.full((len(row_names), edges[-1]), np.nan) for row_names in names)
    visits: list[Visit] = []
    for k, (part, mode) in enumerate(zip(parts, modes)):
        statement, span = hybrid[mode], slice(edges[k], edges[k + 1])
        states[[names[0].index(x.name) for x in statement.states], span] = part.states[:-1]
        inputs[[names[1].index(u.name) for u in statement.inputs], span] = part.inputs
        began = visits.pop().start if k and hybrid.jumps[route[k - 1]].waypoint is not None else float(starts[k])
        visits.append(Visit(mode, began, float(starts[k + 1])))
    time = np.concatenate([start + part.time for start, part in zip(starts, parts)])
    return Trajectory(time, states, inputs, *names, modes=tuple(visits), jumps=tuple(zip(edges[1:], route)))


def parted(hybrid: HybridSystem, path: Trajectory) -> tuple[Route, list[Trajectory]]:
    """The inverse of :func:`joined`."""
    route, parts = route_of(path), []
    for leg, (first, last) in zip(legs_of(hybrid, route), stretches(path)):
        states, inputs = leg.system.names
        time = path.time[first:last]
        x = np.vstack([path.states[[path.state_names.index(name) for name in states[:-1]], first:last], time])
        u = path.inputs[[path.input_names.index(name) for name in inputs], first:last]
        parts.append(Trajectory(time - time[0], x, u, states, inputs, path.cost))
    return route, parts


def stays_of(hybrid: HybridSystem, path: Trajectory, counted: bool = False) -> list[tuple[Node, Trajectory]]:
    """The node of each leg, and its samples of the mode's own states and inputs. Time runs on from one to the next."""
    stays = []
    for node, (first, last) in zip(nodes_along(hybrid, route_of(path), counted), stretches(path)):
        mode = hybrid[node.mode]
        states = tuple(x.name for x in mode.states if x.name in path.state_names)  # users see none that is hidden
        inputs = tuple(u.name for u in mode.inputs)
        x = path.states[list(map(path.state_names.index, states)), first:last]
        u = path.inputs[list(map(path.input_names.index, inputs)), first:last]
        stays.append((node, Trajectory(path.time[first:last], x, u, states, inputs)))
    return stays


def costs_to_go(hybrid: HybridSystem, path: Trajectory) -> np.ndarray:
    """Along a path, from each of its samples on, as valued then. They are rough, and only give scales."""
    increments = []
    for (node, stay), place in zip(stays_of(hybrid, path), [*route_of(path), None]):
        system = system_of(hybrid[node.mode])
        ending = system.statement.terminal_cost if place is None else hybrid.jumps[place].cost
        with np.errstate(all="ignore"):
            rates = system.rates(stay.time, stay.states, stay.inputs)[system.n]
            last = vectorise(system.statement, [system.weight * ending])(stay.time, stay.states, stay.inputs)[0, -1]
        increments.append(np.r_[np.diff(stay.time) * (rates[1:] + rates[:-1]) / 2, last])
    to_go = np.cumsum(np.nan_to_num(np.concatenate(increments), posinf=0, neginf=0)[::-1])[::-1]
    return to_go * np.exp(float(hybrid.first.discount) * path.time)
