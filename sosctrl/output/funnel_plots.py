"""The picture of a guarantee: its funnel or its region of attraction, with runs from the edge."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial import ConvexHull

from sosctrl.control.system import bounds, vectorise
from sosctrl.drawing import label, new_axes
from sosctrl.feedback.scheduled import FrameMap, ProvedLoop
from sosctrl.output.plane import chosen_slice

_RUNS, _GRID, _TIMES = 10, 241, 161
_FUNNEL, _RUN = "#9ecae1", "darkorange"


def plot_funnel(loop: ProvedLoop, sign: int, x: Any, y: Any, ax: Any) -> Any:
    steady, names = loop.plant.statement.infinite, ["t", *loop.names[0]]
    axes, _ = chosen_slice(names, x, y, None, time_first=False)
    ax, is_a_map = ax or new_axes(), steady and 0 not in axes
    runs = runs_from(loop, edge_of(loop, 0.0, rays_of(loop, axes if is_a_map else None, _RUNS)))
    if is_a_map:
        _draw_region(loop, sign, axes, ax)
    else:
        _draw_funnel(loop, axes, runs[0][0, -1], ax)
    for k, run in enumerate(runs):
        ax.plot(*run[axes], color=_RUN, linewidth=0.9, label=None if k else "runs from the edge")
        ax.plot(*run[axes, :1], ".", color=_RUN)
    _draw_ends(loop, axes, runs[0][0, -1], ax)
    others = ", ".join(label(name) for i, name in enumerate(names) if i and i not in axes)
    caption = (f"\n{others} at the goal" if is_a_map else f"\nseen along {others}") * bool(others)
    ax.set_title(("The proved region of attraction" if steady else "The proved funnel") + caption, fontsize="medium")
    ax.set(xlabel=label(names[axes[0]]), ylabel=label(names[axes[1]]))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, frameon=False, fontsize="small")
    return ax


def rays_of(loop: ProvedLoop, plane: list[int] | None, count: int) -> np.ndarray:
    """Directions of the first frame's y; if a plane is given, those that stay in it."""
    n, angles = loop.plant.n, 2 * np.pi * (np.arange(count) + 0.3) / count
    rays = np.random.default_rng(0).normal(size=(n, count)) if n != 2 else np.array([np.cos(angles), np.sin(angles)])
    if plane:
        axes, places = np.array(loop.theorem.sections[0].frame.axes), np.subtract(plane, 1)
        moves = np.zeros((n, count))
        moves[places] = np.linalg.norm(axes, axis=1)[places, None] * [np.cos(angles), np.sin(angles)]
        rays = np.linalg.solve(axes, moves)
    return rays / np.linalg.norm(rays, axis=0)


def edge_of(loop: ProvedLoop, t: float, rays: np.ndarray) -> np.ndarray:
    """The last covered state along each ray from the frame's centre."""
    sections = loop.theorem.sections
    section = next(section for section in reversed(sections) if section.times[0] <= t)
    chart, count = FrameMap(section.times, section.frame), rays.shape[1]
    centre = chart.centre(chart.z(t, np.zeros((len(rays), 1)))[0])
    lower, upper = np.zeros(count), np.ones(count)
    for _ in range(14):
        middle = (lower + upper) / 2
        inside = np.isfinite(loop.ceiling(np.full(count, t), centre + chart.axes @ (rays * middle)))
        lower, upper = np.where(inside, middle, lower), np.where(inside, upper, middle)
    return centre + chart.axes @ (rays * lower)


def runs_from(loop: ProvedLoop, starts: np.ndarray) -> list[np.ndarray]:
    """Rows of time and the states, with no hold and with each disturbance at its middle."""
    statement, (n, count) = loop.plant.statement, starts.shape
    dynamics = vectorise(statement, statement.dynamics)
    w = np.outer(bounds(statement.input_ranges[loop.plant.m :]).mean(axis=0), np.ones(count))

    def rates(t: float, flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(n, count)
        return dynamics(t, x, np.vstack([loop.law.at(t, x), w])).ravel()

    def has_settled(_: float, flat: np.ndarray) -> float:
        assert loop.theorem.rest
        rest = FrameMap((0.0, 0.0), loop.theorem.rest.frame)
        return float(np.linalg.norm(rest.z(0.0, flat.reshape(n, count))[1:], axis=0).max() - 1)

    has_settled.terminal = True  # type: ignore[attr-defined]
    end, events = (1e9, has_settled) if loop.theorem.rest else (loop.theorem.sections[-1].times[1], None)
    tolerance = 1e-7 * np.repeat(np.linalg.norm(loop.theorem.sections[0].frame.axes, axis=1), count)
    run = solve_ivp(
        rates, (0, end), starts.ravel(), "LSODA", dense_output=True, events=events, rtol=1e-7, atol=tolerance
    )
    times = np.union1d(run.t, np.linspace(0, run.t[-1], 300))
    return [np.vstack([times, states]) for states in run.sol(times).reshape(n, count, -1).transpose(1, 0, 2)]


def _draw_region(loop: ProvedLoop, sign: int, axes: list[int], ax: Any) -> None:
    from matplotlib import colors

    outline = edge_of(loop, 0.0, rays_of(loop, axes, 200))[np.subtract(axes, 1)]
    pads = 0.08 * np.ptp(outline, axis=1)
    grid = np.meshgrid(*(np.linspace(row.min() - pad, row.max() + pad, _GRID) for row, pad in zip(outline, pads)))
    x = np.repeat(np.array(loop.theorem.sections[0].frame.centre)[:, :1], _GRID**2, axis=1)
    x[np.subtract(axes, 1)] = np.reshape(grid, (2, -1))
    W = np.ma.masked_invalid(loop.ceiling(np.zeros(_GRID**2), x).reshape(_GRID, _GRID))
    norm = colors.PowerNorm(0.5) if sign > 0 else None
    filled = ax.pcolormesh(*grid, sign * W, cmap="Blues" if sign > 0 else "Blues_r", norm=norm, rasterized=True)
    ax.figure.colorbar(filled, ax=ax, label="the most that a run costs" if sign > 0 else "the least that a run gains")
    ax.contour(*grid, np.ma.getmaskarray(W), [0.5], colors="black", linewidths=1.2)
    ax.plot([], [], color="black", linewidth=1.2, label="region")


def _draw_funnel(loop: ProvedLoop, axes: list[int], end: float, ax: Any) -> None:
    times, rays = np.linspace(0, end, _TIMES), rays_of(loop, None, 60 * loop.plant.n)
    slices = [np.vstack([np.full(rays.shape[1], t), edge_of(loop, t, rays)])[axes] for t in times]
    for k in range(_TIMES - 1):
        points = np.hstack(slices[k : k + 2]).T
        outline = points[ConvexHull(points, qhull_options="QJ").vertices]
        ax.fill(
            *outline.T, color=_FUNNEL, linewidth=0.5, label=None if k else "region" if loop.theorem.rest else "funnel"
        )


def _draw_ends(loop: ProvedLoop, axes: list[int], end: float, ax: Any) -> None:
    """The starts, and the goal or the target."""
    statement, rest, limits = loop.plant.statement, loop.theorem.rest, ax.axis()
    boxes = [("starts", "black", np.array([(0.0, 0.0), *loop.theorem.starts]).T)] if loop.theorem.starts else []
    target = np.array(rest.frame.centre).T[[0, 0]] if rest else bounds(statement.target)
    if np.isfinite(target[:, [i - 1 for i in axes if i]]).any():
        boxes.append(("goal" if rest else "target", "crimson", np.c_[[end, end], target]))
    for name, colour, sides in boxes:
        (left, bottom), (right, top) = np.where(
            np.isfinite(sides[:, axes]), sides[:, axes], np.reshape(limits, (2, 2)).T
        )
        style = (
            {"marker": "*" if colour == "crimson" else "o", "linestyle": "", "markersize": 8}
            if (left, bottom) == (right, top)
            else {}
        )
        ax.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], color=colour, label=name, **style)
