"""Plots over a plane: the value function, the slack and the feedback law. They never call ``show()``."""

from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker

from sosctrl.drawing import label, new_axes
from sosctrl.errors import InputError, suggest
from sosctrl.findings.functions import Functions
from sosctrl.output.colour_scales import input_range, value_meaning
from sosctrl.output.plane import Plane
from sosctrl.problem.printing import name_of


def _value_title(solution: Functions) -> str:
    return f"Value function: {value_meaning(solution)}"


def value_levels(solution: Functions, values: np.ndarray) -> np.ndarray:
    """Far from the trajectory v plunges and says nothing, so the scale is set by its values on the trajectory."""
    sign = solution.definition.surface.sign
    return sign * _cost_levels(solution, sign * values)[::sign]


def _cost_levels(solution: Functions, values: np.ndarray) -> np.ndarray:
    path = solution.shown_trajectory
    along = solution.v(path.time, path.states)
    along, shown = along[np.isfinite(along)], np.ma.compressed(values)
    shown = shown if shown.size else along
    if solution.region and np.ptp(shown):  # but in a region all of it counts, up to where no trajectory is admissible
        lower, most, upper = np.percentile(shown, [1, 70, 97])
        upper = min(upper, lower + 2 * (most - lower)) if most > lower else upper
        upper = max(upper, min(along.max(initial=upper), shown.max()))  # the trajectory itself is never off the scale
        return np.array(ticker.MaxNLocator(16).tick_values(lower, upper))
    span = np.ptp(along)
    if span <= 1e-3 * np.abs(along).max():  # with only a terminal cost, v stays the same along the best trajectory
        span = 10 * np.median(np.abs(shown - along.mean())) or np.ptp(shown) or 1.0
    lower = max(shown.min(), along.min() - 0.1 * span)
    upper = min(shown.max(), along.max() + 2 * span)
    lower, upper = (lower, upper) if lower < upper else (along.min() - 0.1 * span, along.max() + 0.1 * span)
    return np.array(ticker.MaxNLocator(16).tick_values(lower, upper))


def plot_value(
    solution: Functions,
    x: Any = None,
    y: Any = None,
    at: Any = None,
    surface: bool = False,
    ax: Any = None,
    level: float | None = None,
    law: str | None = None,
) -> Any:
    plane = Plane(solution, x, y, at)
    values = plane.masked(solution.stated_v(plane.t, plane.x))
    levels = value_levels(solution, values)
    sign = solution.definition.surface.sign
    palette = colormaps["viridis"].with_extremes(**{"under" if sign > 0 else "over": "0.85"})
    grey = f" (grey: {'lower' if sign > 0 else 'higher'} still)"
    if law is not None and law not in solution.laws:
        raise InputError(f"law: there are no runs of '{law}'; {suggest(str(law), solution.laws)}")
    if surface and (law or level is not None):
        raise InputError("a level and a law's runs are drawn on the flat picture; drop surface=True")

    def overlay(ax: Any) -> None:
        plane.draw_runs(ax, solution.laws[law].runs if law else (), f"{law} law")
        if level is not None:
            _draw_level(plane, sign * values - (solution.value_margin or 0), sign * level, ax)

    if not surface:
        return _filled(
            plane,
            values,
            ax,
            _value_title(solution),
            "value function" + grey,
            overlay,
            levels=levels,
            cmap=palette,
            extend="both",
        )
    ax = ax or new_axes(subplot_kw={"projection": "3d"})
    if ax.name != "3d":
        raise InputError('a surface needs axes made with projection="3d"')
    ax.computed_zorder = False
    heights = np.clip(values.filled(np.nan), levels[0], levels[-1])
    norm = colors.Normalize(levels[0] + 1e-6 * np.ptp(levels), levels[-1])
    ax.plot_surface(
        plane.X,
        plane.Y,
        heights,
        cmap=palette,
        norm=norm,
        rcount=71,
        ccount=71,
        linewidth=0,
        antialiased=False,
    )
    time = plane.path.time if 0 in plane.axes else plane.t[0, 0]
    along = np.clip(solution.stated_v(time, plane.path.states), levels[0], levels[-1])
    ax.plot(*plane.curve[plane.axes], along, color="black", linewidth=2, zorder=5)
    ax.set_zlabel("value function")
    ax.set_box_aspect(None, zoom=0.9)
    plane.name(ax, _value_title(solution) + grey)
    return ax


def _draw_level(plane: Plane, floors: np.ma.MaskedArray, level: float, ax: Any) -> None:
    """Where v is above a level, no admissible trajectory finishes within that cost."""
    if floors.count() and floors.max() > level:
        ax.contourf(plane.X, plane.Y, floors, [level, np.inf], colors="white", alpha=0.45)
    if floors.count() and floors.min() < level < floors.max():
        ax.contour(plane.X, plane.Y, floors, [level], colors="magenta", linewidths=1.8)
    ax.plot(
        [],
        [],
        color="magenta",
        label=f"beyond: gain under {-level:g}"
        if plane.geometry.definition.model.maximises
        else f"beyond: {'priced cost' if plane.system.statement.integral else 'cost'} over {level:g}",
    )


def plot_slack(solution: Functions, x: Any = None, y: Any = None, at: Any = None, ax: Any = None) -> Any:
    plane = Plane(solution, x, y, at)
    values = plane.masked(solution.slack(plane.t, plane.x))
    shown = values.compressed()
    top = np.ceil(np.log10(max(np.percentile(shown, 90) if shown.size else 0, solution.gap_floor)))
    levels = 10.0 ** np.arange(top - 4, top + 0.1, 0.5)
    style = {"levels": levels, "norm": colors.LogNorm(), "cmap": "magma_r", "extend": "both"}
    title = "Residual of the HJB inequality: light where the bound is tight"
    return _filled(plane, np.ma.maximum(values, levels[0] / 2), ax, title, "residual", **style)


def plot_law(
    solution: Functions,
    x: Any = None,
    y: Any = None,
    at: Any = None,
    ax: Any = None,
    input: Any = None,
    law: str = "moments",
) -> Any:
    controller = solution.law(law)
    names = controller.names[1]
    name = name_of(input) if input is not None else names[0] if names else "u"
    if name not in names:
        raise InputError(f"'{name}' is not an input; {suggest(name, names)}")
    plane = Plane(solution, x, y, at)
    values = plane.masked(controller(plane.t, plane.x)[names.index(name)])
    levels = np.linspace(*input_range(plane.system, plane.path, names.index(name)), 21)
    values = np.ma.clip(values, levels[0] + 1e-9 * np.ptp(levels), levels[-1] - 1e-9 * np.ptp(levels))
    return _filled(plane, values, ax, f"Feedback law for {label(name)}", label(name), levels=levels, cmap="coolwarm")


def _filled(
    plane: Plane, values: np.ma.MaskedArray, ax: Any, title: str, quantity: str, overlay: Any = None, **style: Any
) -> Any:
    ax = ax or new_axes()
    filled = ax.contourf(plane.X, plane.Y, values, **style)
    ticks = ticker.LogLocator() if "norm" in style else style["levels"][::2]
    ax.figure.colorbar(filled, ax=ax, label=quantity, ticks=ticks, format=None if "norm" in style else "%.4g")
    if overlay:
        overlay(ax)
    plane.decorate(ax, title, hidden=bool(np.ma.is_masked(values)))
    return ax
