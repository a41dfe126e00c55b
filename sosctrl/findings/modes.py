"""What a solution has for each mode, and a run under the modes' laws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sosctrl.control.events import Schedule, run_through
from sosctrl.control.routes import nodes_along, route_of, stretches
from sosctrl.control.simulate import default_steps
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError
from sosctrl.findings.functions import Functions
from sosctrl.findings.piecewise import ChartMap
from sosctrl.findings.region import Region
from sosctrl.problem.network import Network, Node

NO_PREDICTION = "the predictive law is not supported with modes, or waypoints at free times; use 'moments' or 'value'"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModeFindings(Functions):
    """The functions of one node, over its mode's own states."""

    margin: float | None = None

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


def samples_at(network: Network, path: Trajectory, node: Node, counted: bool) -> list[np.ndarray]:
    """The samples of each stay at a node."""
    nodes = nodes_along(network, route_of(path), counted)
    return [np.arange(first, last) for own, (first, last) in zip(nodes, stretches(path)) if own == node]


def part_at(
    network: Network, path: Trajectory | None, region: Region | None, node: Node, counted: bool, geometry: ChartMap
) -> tuple[Trajectory | None, Region | None]:
    """A trajectory's stays at a node, one after another, and the region around them."""
    stays = samples_at(network, path, node, counted) if path else []
    if not (path and stays):
        return None, None
    (states, inputs), samples = geometry.system.names, np.concatenate(stays)
    x = [path.state_names.index(name) for name in states]
    u = [path.input_names.index(name) for name in inputs]
    own = replace(
        path,
        time=path.time[samples],
        states=path.states[x][:, samples],
        inputs=path.inputs[u][:, samples],
        state_names=states,
        input_names=inputs,
        modes=(),
        jumps=tuple((int(first), 0) for first in np.cumsum(list(map(len, stays)))[:-1]),
    )
    return own, region and Region(own.time, region.lower[x][:, samples], region.upper[x][:, samples])


def is_counted(nodes: Mapping[Node, object]) -> bool:
    return any(node.taken for node in nodes)


def closed_loop(
    network: Network,
    modes: Mapping[Node, ModeFindings],
    law: str,
    first: np.ndarray,
    schedule: Schedule,
    usual: Trajectory | None,
    steps: int | None = None,
) -> Trajectory:
    """``first`` has the hidden states too. In a mode that the proof found to be out of reach, the inputs rest."""
    if law == "predictive":
        raise InputError(NO_PREDICTION)
    laws = {node: mode.law(law) for node, mode in modes.items()}
    whole = system_of(network.overview)

    def inputs(node: Node, t: float, x: np.ndarray) -> np.ndarray:
        if node not in laws or not (system := laws[node].geometry.system).m:
            return system_of(network[node.mode]).input_middle
        return laws[node].at(float(t), x[: system.n, None])[:, 0]

    end = max(mode.solved.geometry.scaled.atlas.cells[-1].times[1] for mode in modes.values())
    end = min(1.5 * end, whole.horizon)
    steps = steps or default_steps(system_of(network.first, end), first)
    return run_through(network, inputs, first, schedule, np.linspace(0, end, steps + 1), usual, is_counted(modes))
