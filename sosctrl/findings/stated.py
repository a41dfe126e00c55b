"""Results in the user's own names and sign. The model minimises, and has helper states; users see neither."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.problem.lowering import Surface

_COSTS = ("lower_bound", "upper_bound", "conditional_bound", "dual_value", "primal_value", "controller_cost")
_SWAPPED = {"lower_bound": "upper_bound", "upper_bound": "lower_bound"}


def signed(cost: float | None, surface: Surface) -> float | None:
    return None if cost is None else surface.sign * cost + 0.0


def stated_figures(figures: Mapping[str, Any], surface: Surface) -> dict[str, Any]:
    """Where the user maximises, the proof is the upper bound and the trajectory the lower."""
    if surface.sign > 0:
        return dict(figures)
    return {
        key: signed(figures[_SWAPPED.get(key, key)], surface) if key in _COSTS else value
        for key, value in figures.items()
    }


def stated_trajectory(path: Trajectory, surface: Surface) -> Trajectory:
    """An input with a limit on its rate is an input again."""
    if surface.sign > 0 and not surface.helpers:
        return path
    states, inputs = dict(zip(path.state_names, path.states)), dict(zip(path.input_names, path.inputs))
    for name in (name for name in surface.rated if name in states):
        values = states.pop(name)
        inputs[name] = np.where(np.isnan(values), inputs.get(name, values), values)  # in some mode it may have no limit
    state_names = tuple(name for name in states if name not in surface.helpers)
    input_names = tuple(
        dict.fromkeys(name for name in (*surface.inputs, *inputs) if name in inputs and name not in surface.helpers)
    )
    return replace(
        path,
        states=np.array([states[name] for name in state_names]).reshape(-1, len(path.time)),
        inputs=np.array([inputs[name] for name in input_names]).reshape(-1, len(path.time)),
        state_names=state_names,
        input_names=input_names,
        cost=signed(path.cost, surface),
    )
