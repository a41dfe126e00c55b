"""A plane through time and the states, and the problem's features drawn on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.drawing import label, plain
from sosctrl.errors import InputError, suggest
from sosctrl.findings.functions import Functions
from sosctrl.problem.printing import name_of

_GRID = 145
_LEGEND = {
    "frameon": False,
    "fontsize": "small",
    "columnspacing": 0.8,
    "handlelength": 1.3,
    "handletextpad": 0.4,
}
_ZOOM = {"stated": 15, "derived": 3}  # a box more than this many times as wide as the motion is shown in part


def chosen_slice(
    names: Sequence[str], x: Any, y: Any, at: Mapping[Any, Any] | None, time_first: bool
) -> tuple[list[int], dict[int, float]]:
    """The places of the two axes among time and the states, and by its place the value of each that is fixed."""

    def place_of(name: Any) -> int:
        if name_of(name) not in names:
            raise InputError(f"'{name}' is neither time nor a state; {suggest(name_of(name), names)}")
        return names.index(name_of(name))

    try:
        fixed = {place_of(name): float(value) for name, value in dict(at or {}).items()}
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError("at: expected a number for each name") from None
    if not np.isfinite(list(fixed.values())).all():
        raise InputError("at: expected a finite number for each name")
    given, states = [None if name is None else place_of(name) for name in (x, y)], list(range(1, len(names)))
    order = [0, *states] if time_first or len(states) == 1 else [*states, 0]
    spare = [i for i in order if i not in given and i not in fixed]
    axes = [spare.pop(0) if i is None and spare else i for i in given]
    if None in axes or axes[0] == axes[1] or fixed.keys() & set(axes):
        raise InputError("a plot needs two different variables that 'at' does not fix")
    return [i for i in axes if i is not None], fixed


class Plane:
    """Variable 0 is time. What is not an axis is fixed by ``at``, or follows the trajectory."""

    def __init__(self, solution: Functions, x: Any, y: Any, at: Mapping[Any, Any] | None, grid: int = _GRID) -> None:
        self.geometry = solution.solved.geometry
        self.system, self.path = self.geometry.system, solution.shown_trajectory
        self.region, self.begins = solution.region, float(self.path.time[0])
        cells = self.geometry.scaled.atlas.cells
        #: The time that v has, which in a mode may be less than all.
        self.times = (cells[0].times[0], cells[-1].times[1]) if solution.name else None
        self.mode = solution.name
        self.names = ["t", *self.path.state_names]
        self.curve = np.vstack([self.path.time, self.path.states])
        self.boxes = np.array([cell.box[: self.system.n] for cell in cells])
        self.axes, self.fixed = chosen_slice(self.names, x, y, at, self._is_moving)
        self.X, self.Y = np.meshgrid(*(np.linspace(*self.extent(i), grid) for i in self.axes))
        values = self.fixed | dict(zip(self.axes, (self.X, self.Y)))
        self.t = np.broadcast_to(values.get(0, self.begins), self.X.shape)
        followed = resample(self.path.time, self.path.states, self.t.ravel()).reshape(-1, *self.X.shape)
        self.x = np.array([np.broadcast_to(values.get(i, row), self.X.shape) for i, row in enumerate(followed, 1)])

    @property
    def _is_moving(self) -> bool:
        """Whether the boxes move, so that one instant shows little."""
        if self.region and not self.system.statement.infinite:
            return not np.allclose(self.region(self.begins), self.region.hull)
        return not np.array_equal(self.boxes[0], self.boxes[-1])

    def extent(self, index: int) -> tuple[float, float]:
        if index == 0 and self.times:
            return (self.begins, self.path.final_time) if self.region and np.ptp(self.path.time) else self.times
        if index == 0:
            is_cut = self.system.statement.infinite or self.region
            return 0.0, self.path.final_time if is_cut and self.path.final_time else self.system.span
        if self.region:  # v is good here, and says little elsewhere
            lower, upper = (self.region.hull if 0 in self.axes else self._region_now())[index - 1]
            if lower < upper:
                return lower, upper
        starts = () if self.begins else self.system.start_bounds
        seen = np.r_[self.curve[index], np.ravel([bounds[:, index - 1] for bounds in starts])]
        seen = seen[np.isfinite(seen)]
        lower, upper = self.boxes[:, index - 1, 0].min(), self.boxes[:, index - 1, 1].max()
        pad = np.ptp(seen) / 2 or (np.pi if np.isinf(upper - lower) else upper - lower)
        kind = "stated" if np.isfinite(self.system.state_bounds[:, index - 1]).all() else "derived"
        if upper - lower > _ZOOM[kind] * 2 * pad:
            return max(lower, seen.min() - pad), min(upper, seen.max() + pad)
        return lower, upper

    def _region_now(self) -> np.ndarray:
        """A plane of states is cut to the region at its time, if it is given one; else to the region at all times."""
        assert self.region is not None
        return (
            self.region(self.fixed[0]) if 0 in self.fixed and not self.system.statement.infinite else self.region.hull
        )

    def _outside_the_region(self) -> list[np.ndarray]:
        if not self.region or self.system.statement.infinite:
            return []
        lower, upper = (
            resample(self.region.time, side, self.t.ravel()).reshape(self.x.shape)
            for side in (self.region.lower, self.region.upper)
        )
        slack = 1e-9 * (upper - lower)
        return [((self.x < lower - slack) | (self.x > upper + slack)).any(axis=0)]

    def _state_constraints(self) -> list[np.ndarray]:
        statement, u = self.system.statement, self.geometry.middle
        values = zip(statement.path, self.system.path(self.t, self.x, u))
        return [g for condition, g in values if condition in statement.state_path and not condition.equality]

    def masked(self, values: np.ndarray) -> np.ma.MaskedArray:
        """Hide the points outside the state set, their piece's box or the region."""
        box = np.moveaxis(self.boxes[np.searchsorted(self.geometry.cuts, self.t, side="right")], (2, 3), (1, 0))
        outside = ((self.x < box[0]) | (self.x > box[1])).any(axis=0)
        return np.ma.masked_invalid(
            np.ma.array(
                values,
                mask=np.any(
                    [outside, *self._outside_the_region(), *(g < 0 for g in self._state_constraints())], axis=0
                ),
            )
        )

    def caption(self) -> str:
        fixed = ({} if 0 in self.axes or self.system.statement.infinite else {0: self.begins}) | self.fixed
        parts = [f"{label(self.names[i])} = {value:.3g}" for i, value in fixed.items()]
        rest = [label(name) for i, name in enumerate(self.names) if i and i not in (*self.axes, *fixed)]
        return "; ".join(parts + [f"{', '.join(rest)} as on the trajectory"] * bool(rest))

    def decorate(self, ax: Any, title: str, hidden: bool) -> None:
        """The trajectory, the constraints, the target and the labels."""
        a, b = np.insert(self.curve[self.axes], [sample for sample, _ in self.path.jumps], np.nan, axis=1)
        ax.plot(a, b, color="white", linewidth=3.5)
        ax.plot(a, b, color="black", linewidth=1.6, label="trajectory" if self.path.admissible else "closed loop")
        dot = {"color": "black", "markeredgecolor": "black", "clip_on": False, "zorder": 5}
        ax.plot(a[0], b[0], "o", markerfacecolor="white", label="entry" if self.begins else "start", **dot)
        if 0 not in self.axes and self.begins < self.fixed.get(0, 0) <= self.path.final_time:
            ax.plot(
                *resample(self.path.time, self.curve[self.axes], np.array([self.fixed[0]])),
                "o",
                label="now",
                **dot,
            )
        self._contours(ax, self._state_constraints(), "constraint", "solid")
        self._draw_target(ax)
        self._draw_waypoints(ax)
        if hidden:
            from matplotlib.patches import Rectangle

            style: Any = {"facecolor": "white", "edgecolor": "0.8", "hatch": "////", "linewidth": 0, "zorder": 0}
            ax.add_patch(
                Rectangle(
                    (0, 0),
                    1,
                    1,
                    transform=ax.transAxes,
                    label="not in the region" if self.region else "excluded",
                    **style,
                )
            )
        ax.set(xlim=(self.X.min(), self.X.max()), ylim=(self.Y.min(), self.Y.max()))
        for line in ax.lines:  # a marker may overlap the frame, but one beyond a cropped picture is not shown
            inside = np.all(
                (line.get_xydata() >= [self.X.min(), self.Y.min()])
                & (line.get_xydata() <= [self.X.max(), self.Y.max()])
            )
            line.set_clip_on(line.get_clip_on() or not inside)
        self.name(ax, title)
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.14),
            ncols=4 if len(ax.get_legend_handles_labels()[1]) > 5 else 6,
            **_LEGEND,
        )

    def draw_runs(self, ax: Any, runs: Sequence[Trajectory], name: str) -> None:
        for k, run in enumerate(runs):
            a, b = np.vstack([run.time, run.states])[self.axes]
            ax.plot(a, b, color="darkorange", linewidth=1.1, label=name if k == 0 else None)
            ax.plot(a[0], b[0], ".", color="darkorange")

    def name(self, ax: Any, title: str) -> None:
        title += f", in {plain(self.mode)}" * bool(self.mode)
        ax.set(xlabel=label(self.names[self.axes[0]]), ylabel=label(self.names[self.axes[1]]))
        ax.set_title("\n".join(filter(None, [title, self.caption()])), fontsize="medium")

    def _contours(self, ax: Any, functions: Any, name: str, style: str) -> None:
        crossing = [g for g in functions if g.min() < 0 < g.max()]
        for g in crossing:
            ax.contour(self.X, self.Y, g, [0], colors="crimson", linewidths=1.5, linestyles=style)
        if crossing:
            ax.plot([], [], color="crimson", linestyle=style, label=name)

    def _draw_waypoints(self, ax: Any) -> None:
        if times := [float(first) for (first, _), _ in self.system.statement.waypoints]:
            points = resample(self.path.time, self.curve[self.axes], np.array(times))
            ax.plot(*points, "D", color="crimson", markeredgecolor="white", label="waypoint", zorder=5)

    def _draw_target(self, ax: Any) -> None:
        system = self.system
        if 0 not in self.axes:
            self._contours(
                ax,
                system.terminal(system.horizon, self.x, self.geometry.middle),
                "terminal constraint",
                "dashed",
            )
        sides = np.hstack([np.full((2, 1), self.path.final_time), system.target])[:, self.axes]
        corner, opposite = [self.X.min(), self.Y.min()], [self.X.max(), self.Y.max()]
        size = np.subtract(opposite, corner)
        in_view = np.all(sides[1] >= corner - 1e-6 * size) and np.all(sides[0] <= opposite + 1e-6 * size)
        if in_view and any(np.isfinite(side).any() for i, side in zip(self.axes, sides.T) if i):
            (left, bottom), (right, top) = np.clip(sides, corner - size, opposite + size)  # cut by the frame
            style = {"color": "crimson", "label": "target", "clip_on": False, "zorder": 4}
            if (left, bottom) == (right, top):
                ax.plot(left, bottom, "*", markersize=13, markeredgecolor="white", **style)
            else:
                ax.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "--", **style)
