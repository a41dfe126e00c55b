"""A trajectory, and its table."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sosctrl.drawing import plot_curves
from sosctrl.files import PathLike, write_text
from sosctrl.problem.spreadsheets import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Visit(NamedTuple):
    """A stay in a mode."""

    mode: str
    start: float
    end: float


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """States and inputs over time, in your units. Inputs are linear between times; a repeated time is a jump."""

    #: Shape (N,).
    time: np.ndarray
    #: Shape (n, N).
    states: np.ndarray
    #: Shape (m, N).
    inputs: np.ndarray
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    #: None where it was not integrated.
    cost: float | None = None
    #: The distance from the last state to the target.
    miss: float | None = None
    #: The worst breach of any constraint, the target included: a distance, relative to the ranges covered.
    violation: float | None = None
    #: Which constraint that was.
    worst: str | None = None
    #: The verdict of the adaptive integrator; None where it did not run.
    admissible: bool | None = None
    #: With modes, each in order as ``(mode, start, end)``. A state or an input that a mode lacks is NaN while in it.
    modes: tuple[Visit, ...] = ()
    #: For each transition and each waypoint at a free time: the first sample after it, and its number in the problem.
    jumps: tuple[tuple[int, int], ...] = ()

    @property
    def final_time(self) -> float:
        """The last time."""
        return float(self.time[-1])

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None, **style: Any) -> "Axes | Sequence[Axes]":
        """States and inputs over time, on a pair of Matplotlib axes, which it returns."""
        groups = [("states", self.state_names, self.states), ("inputs", self.input_names, self.inputs)]
        return plot_curves(self.time, groups[: 1 + bool(self.input_names)], self.modes, ax, **style)

    def save(self, path: PathLike) -> None:
        """Write a CSV file with a column for time, for each state and for each input."""
        write_text(path, to_csv(self))

    def __repr__(self) -> str:
        facts = f"cost {self.cost}, miss {self.miss}, violation {self.violation}, admissible {self.admissible}"
        return f"<Trajectory of {len(self.time)} points to t = {self.final_time:.6g}: {facts}>"


def first_states(path: Trajectory, count: int) -> Trajectory:
    return replace(path, states=path.states[:count], state_names=path.state_names[:count])


def with_constants(path: Trajectory, names: Sequence[object], values: Sequence[float]) -> Trajectory:
    states = np.vstack([path.states, np.outer(values, np.ones(len(path.time)))])
    return replace(path, states=states, state_names=(*path.state_names, *map(str, names[: len(values)])))


def modes_by_sample(trajectory: Trajectory) -> list[str]:
    names, place = [""] * len(trajectory.time), 0
    for first in [0, *(sample for sample, _ in trajectory.jumps)] if trajectory.modes else ():
        place += (
            bool(first) and place + 1 < len(trajectory.modes) and trajectory.time[first] >= trajectory.modes[place].end
        )
        names[first:] = [trajectory.modes[place].mode] * (len(names) - first)
    return names


def to_csv(trajectory: Trajectory) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    several = len({visit.mode for visit in trajectory.modes}) > 1 or bool(np.isnan(trajectory.states[:, 0]).any())
    writer.writerow(["t", *["mode"] * several, *map(as_text, trajectory.state_names + trajectory.input_names)])
    rows = np.vstack([trajectory.time, trajectory.states, trajectory.inputs]).T.tolist()
    for (time, *values), mode in zip(rows, modes_by_sample(trajectory)):
        writer.writerow([time, *[as_text(mode)] * several, *("" if several and math.isnan(x) else x for x in values)])
    return text.getvalue()


def resample(time: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.array([np.interp(at, time, row) for row in values]).reshape(len(values), len(at))
