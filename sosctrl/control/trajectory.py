"""A trajectory, and its table."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from sosctrl.files import PathLike, write_text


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

    @property
    def final_time(self) -> float:
        """The last time."""
        return float(self.time[-1])

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """States and inputs over time, on a pair of Matplotlib axes, which it returns."""
        from sosctrl.output.plots import plot_trajectory

        return plot_trajectory(self, ax, **style)

    def save(self, path: PathLike) -> None:
        """Write a CSV file with a column for time, for each state and for each input."""
        write_text(path, to_csv(self))

    def __repr__(self) -> str:
        facts = f"cost {self.cost}, miss {self.miss}, violation {self.violation}, admissible {self.admissible}"
        return f"<Trajectory of {len(self.time)} points to t = {self.final_time:.6g}: {facts}>"


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula. An apostrophe in front keeps it text."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def to_csv(trajectory: Trajectory) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["t", *map(as_text, trajectory.state_names + trajectory.input_names)])
    writer.writerows(np.vstack([trajectory.time, trajectory.states, trajectory.inputs]).T.tolist())
    return text.getvalue()


def resample(time: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.array([np.interp(at, time, row) for row in values]).reshape(len(values), len(at))
