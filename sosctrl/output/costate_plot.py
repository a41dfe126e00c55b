"""The gradient of v along the best trajectory, beside the local solver's multipliers."""

from typing import Any

import numpy as np

from sosctrl.control.phases import phases_of
from sosctrl.control.polish import Polisher
from sosctrl.drawing import label, new_axes
from sosctrl.errors import InputError, SosctrlError
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import Functions


def local_costates(solution: Findings) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Times, and by state the multipliers of its dynamics: in the user's sign, and as valued at each time."""
    hybrid, path = solution.definition.model, solution.whole_trajectory
    if path is None:
        raise SosctrlError("there is no best trajectory, and so there are no multipliers; v.gradient needs none")
    if (found := Polisher(phases_of(hybrid)).costates(path)) is None:
        raise SosctrlError("the local solver gives no multipliers at this trajectory; v.gradient needs none")
    factor = solution.definition.surface.sign * np.exp(float(hybrid.first.discount) * found.time)
    return found.time, dict(zip(found.state_names, found.states * factor))


def _gradients(functions: Functions) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Along the stays in one mode, with a gap between two."""
    path = functions.shown_trajectory
    gaps = [sample for sample, _ in path.jumps]
    slopes = np.insert(functions.stated_v.gradient(path.time, path.states), gaps, np.nan, axis=1)
    return np.insert(path.time, gaps, np.nan), dict(zip(path.state_names, slopes))


def plot_costate(solution: Findings, ax: Any) -> Any:
    visited: list[Functions] = [mode for mode in solution.modes.values() if mode.trajectory] or [solution]
    time, multipliers = local_costates(solution)
    curves = list(map(_gradients, visited))
    names = list(dict.fromkeys(name for _, slopes in curves for name in slopes))
    if ax is None:
        ax = new_axes(len(names), figsize=(6.4, max(3.2, 1.2 * len(names) + 1)))
    if len(panels := np.atleast_1d(ax).ravel()) not in (1, len(names)):
        raise InputError(f"ax: expected one set of axes, or one for each of the {len(names)} states")
    for k, name in enumerate(names):
        panel = panels[k % len(panels)]
        (local,) = panel.plot(time, multipliers[name], color="0.75", linewidth=4)
        for times, slopes in (curve for curve in curves if name in curve[1]):
            (line,) = panel.plot(times, slopes[name], color=f"C{k}")
        line.set_label(label(name))
        panel.set_ylabel(f"costate of {label(name)}" if len(panels) == len(names) else "costate")
        panel.grid(alpha=0.25)
    lines = [line for line in panels[0].lines if not line.get_label().startswith("_")]
    texts = ["gradient of the value function"] if len(lines) == 1 else [line.get_label() for line in lines]
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4, "frameon": False, "fontsize": "small"}
    panels[0].legend([*lines, local], [*texts, "the local solver's multipliers"], **place)
    panels[-1].set_xlabel("$t$")
    return ax
