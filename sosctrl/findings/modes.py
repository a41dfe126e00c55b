"""What a solution has for each mode, and a run under the modes' laws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.control.breaches import Run
from sosctrl.control.events import Schedule, run_through
from sosctrl.control.routes import costs_to_go, route_of, stays_of
from sosctrl.control.simulate import default_steps
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError
from sosctrl.feedback.predictive import PredictiveController, held_inputs
from sosctrl.findings.functions import Functions
from sosctrl.findings.region import Region
from sosctrl.problem.hybrid import HybridSystem, Node

_SUBSTEPS = 8  # of the integrator, in each period of the predictive law
_OVERTIME = 1.3  # a run under that law lasts at most this many times as long as the best trajectory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModeFindings(Functions):
    """The functions of one node, over its mode's own states."""

    at: Node
    margin: float | None = None
    #: The best trajectory through all modes, with the hidden states.
    whole: Trajectory | None = None

    @property
    def node(self) -> Node:
        return self.at

    @property
    def value_margin(self) -> float | None:
        return self.margin

    @property
    def shown_trajectory(self) -> Trajectory:
        """If the best trajectory never comes here, one point in the middle of the first cell."""
        geometry = self.solved.geometry
        time, (states, inputs) = geometry.scaled.atlas.cells[0].times[:1], geometry.system.names
        point = Trajectory(np.array(time), self.solved.initial[:, None], geometry.middle[:, None], states, inputs)
        return self.trajectory or point

    @cached_property
    def predictive_controller(self) -> PredictiveController:
        """Each jump that the best trajectory makes from here is a waypoint: its guard must hold at its time."""
        hybrid, path, whole, system = self.definition.model, self.trajectory, self.whole, self.solved.geometry.system
        if not (path and whole and whole.final_time and system.m):
            raise InputError("the predictive law needs a mode that has inputs, and that the best trajectory visits")
        hidden = hybrid.first.states[hybrid.first.visible :]
        constants = dict(zip(hidden, map(sp.Rational, whole.states[len(whole.states) - len(hidden) :, 0])))
        waypoints, earliest = [], 0.0
        for (node, stay), place in zip(
            stays_of(hybrid, whole, is_counted((*self.sheets, self.nodes)[0])), route_of(whole)
        ):
            earliest = float(stay.time[-1])
            if node == self.node:
                guard = (replace(c, expression=c.expression.xreplace(constants)) for c in hybrid.jumps[place].guard)
                waypoints.append(((sp.Rational(earliest),) * 2, tuple(guard)))
        system = system_of(replace(system.statement, waypoints=tuple(waypoints), earliest=earliest))
        totals = np.zeros((1 + len(hybrid.first.integral), len(path.time)))
        totals[0] = -np.interp(path.time, whole.time, costs_to_go(hybrid, whole))
        return self._predictive(Run(system, path.time, np.vstack([path.states, totals]), path.inputs), whole.final_time)


def path_at(hybrid: HybridSystem, path: Trajectory, node: Node, counted: bool) -> Trajectory | None:
    """A trajectory's stays at a node, one after another."""
    if not (stays := [stay for at, stay in stays_of(hybrid, path, counted) if at == node]):
        return None
    return replace(
        path,
        time=np.concatenate([stay.time for stay in stays]),
        states=np.hstack([stay.states for stay in stays]),
        inputs=np.hstack([stay.inputs for stay in stays]),
        state_names=stays[0].state_names,
        input_names=stays[0].input_names,
        modes=(),
        jumps=tuple((int(first), 0) for first in np.cumsum([len(stay.time) for stay in stays])[:-1]),
    )


def region_at(hybrid: HybridSystem, path: Trajectory, region: Region, node: Node, counted: bool) -> Region | None:
    """Of a region that has the path's samples."""
    lower, upper = (path_at(hybrid, replace(path, states=side), node, counted) for side in (region.lower, region.upper))
    return Region(lower.time, lower.states, upper.states) if lower and upper else None


def is_counted(nodes: Mapping[Node, object]) -> bool:
    return any(node.taken for node in nodes)


def closed_loop(
    hybrid: HybridSystem,
    modes: Mapping[Node, ModeFindings],
    law: str,
    first: np.ndarray,
    schedule: Schedule,
    usual: Trajectory | None,
    steps: int | None = None,
) -> Trajectory:
    """``first`` has the hidden states too. In a mode that the proof found to be out of reach, the inputs rest."""
    laws = {node: mode.law("value" if law == "predictive" else law) for node, mode in modes.items()}

    def inputs(node: Node, t: float, x: np.ndarray) -> np.ndarray:
        if node not in laws or not (system := laws[node].geometry.system).m:
            return system_of(hybrid[node.mode]).input_middle
        return laws[node].at(float(t), x[: system.n, None])[:, 0]

    end = max(mode.solved.geometry.scaled.atlas.cells[-1].times[1] for mode in modes.values())
    end = min(1.5 * end, float(hybrid.first.horizon))
    if law != "predictive":
        times = np.linspace(0, end, (steps or default_steps(system_of(hybrid.first, end), first)) + 1)
        return run_through(hybrid, inputs, first, schedule, times, usual, is_counted(modes))
    visited = (node for node, mode in modes.items() if mode.trajectory and hybrid[node.mode].inputs)
    if not (usual and (controllers := {node: modes[node].predictive_controller for node in visited})):
        raise InputError("the predictive law needs a mode that has inputs, and that the best trajectory visits")
    period, end = next(iter(controllers.values())).period, min(end, _OVERTIME * usual.final_time)
    times = np.r_[np.arange(0, end * (1 - 1e-9), period / _SUBSTEPS), end]
    held = {node: held_inputs(controller) for node, controller in controllers.items()}

    def sampled(node: Node, t: float, x: np.ndarray) -> np.ndarray:
        return held[node](t, x) if node in held else inputs(node, t, x)

    return run_through(hybrid, sampled, first, schedule, times, usual, is_counted(modes))
