"""Plots of curves: a trajectory over time, and bounds against degree. They never call ``show()``."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi rho sigma tau phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Sigma Phi Psi Omega"
)


def label(name: object) -> str:
    """``x1`` and ``theta`` in mathematical type; any other name as plain text."""
    stem = str(name).rstrip("0123456789")
    index, stem = str(name)[len(stem) :], stem.removesuffix("_") if stem != str(name) else stem
    if stem in _GREEK.split() or (len(stem) == 1 and stem.isascii() and stem.isalpha()):
        return "$" + "\\" * (len(stem) > 1) + stem + f"_{{{index}}}" * bool(index) + "$"
    return str(name).replace("$", r"\$")


def new_axes(rows: int = 1, **options: Any) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(rows, sharex=True, layout="constrained", **options)[1]


def plot_trajectory(trajectory: Trajectory, ax: Any, **style: Any) -> Any:
    groups = [
        ("states", trajectory.state_names, trajectory.states),
        ("inputs", trajectory.input_names, trajectory.inputs),
    ]
    groups = groups[: 1 + bool(trajectory.input_names)]
    axes = np.atleast_1d(new_axes(len(groups)) if ax is None else ax).ravel()
    for i, (kind, names, values) in enumerate(groups):
        panel = axes[min(i, len(axes) - 1)]
        for name, row in zip(names, values):
            text = f"{label(name)}, {style['label']}" if "label" in style else label(name)
            panel.plot(trajectory.time, row, **style | {"label": text})
        for visit in trajectory.modes[1:]:
            panel.axvline(visit.start, color="0.6", linewidth=0.8, zorder=0)
        panel.set_ylabel(kind if len(axes) >= len(groups) else "states and inputs")
        panel.grid(alpha=0.25)
        panel.legend(
            curves := [line for line in panel.lines if line.get_zorder()],
            [line.get_label() for line in curves],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
        )
    if len(trajectory.modes) > 1:
        top, named = (
            axes[0].secondary_xaxis("top"),
            [v for v in trajectory.modes if v.end - v.start > 0.04 * trajectory.final_time],
        )
        top.set_xticks(
            [(v.start + v.end) / 2 for v in named], [v.mode.replace("$", r"\$") for v in named], fontsize="small"
        )
        top.tick_params(length=0)
    axes[-1].set_xlabel("$t$")
    return axes if ax is None else ax


def plot_bounds(results: Any, ax: Any = None) -> Any:
    """Draw the bounds against degree, and return the Matplotlib axes.

    ``results`` is a list of solutions, the cases of a sweep, or one solution from :func:`refine`.
    """
    if isinstance(results, Iterable):
        solutions = [getattr(result, "solution", result) for result in results]
        entries = sorted((s.to_dict() for s in solutions if s is not None), key=lambda e: (e["degree"], e["pieces"]))
    else:
        entries = list(results.history) or [results.to_dict()]
    if not entries:
        raise InputError("there is no solution to draw")
    ax = ax or new_axes()
    lower, upper = (np.array([entry[key] for entry in entries], dtype=float) for key in ("lower_bound", "upper_bound"))
    places = np.arange(len(entries))
    ax.fill_between(places, lower, upper, color="0.9", label="the optimum lies here")
    ax.plot(places, upper, "v-", color="tab:orange", label="upper bound (attained)")
    ax.plot(places, lower, "^-", color="tab:blue", label="lower bound (proved)")
    conditional = np.array([entry.get("conditional_bound") for entry in entries], dtype=float)
    if np.isfinite(conditional).any():
        ax.plot(places, conditional, "^--", color="tab:green", markerfacecolor="none", label="bound under assumptions")
    pieces = any(entry["pieces"] > 1 for entry in entries)
    ax.set_xticks(places, [f"{entry['degree']}" + f" × {entry['pieces']}" * pieces for entry in entries])
    ax.set(xlabel="degree" + " × pieces" * pieces, ylabel="cost")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False, loc="lower right")
    return ax
