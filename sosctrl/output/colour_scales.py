"""What the colours of a plot or of the explorer stand for, and the ranges that they cover."""

import numpy as np

from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.functions import Functions

_WIDE = 10  # bounds this many times as wide as an input's motion are no scale for its colours


def value_meaning(solution: Functions) -> str:
    """In words, since a state may well be called v."""
    if solution.definition.model.maximises:
        return "upper bound on the gain to go"
    return "lower bound on the cost to go" + ", with the integrals priced in" * bool(
        solution.definition.overview.integral
    )


def value_range(solution: Functions) -> list[float] | None:
    """What is worth a colour, going by the values on the trajectory alone."""
    path = solution.shown_trajectory
    along = np.ma.masked_invalid(solution.v(path.time, path.states))
    if not (along.count() and (span := float(np.ptp(along.compressed()))) > 1e-3 * np.abs(along).max()):
        return None
    return sorted(
        solution.definition.surface.sign * float(end) for end in (along.min() - 0.1 * span, along.max() + 2 * span)
    )


def input_range(system: System, path: Trajectory, j: int) -> tuple[float, float]:
    """Of the colours of an input."""
    (lower, upper), used = system.input_bounds[:, j], path.inputs[j]
    reach = max(np.ptp(used), np.abs(used).max() / 2) or 1.0
    if upper - lower > _WIDE * reach:
        lower, upper = max(lower, used.min() - reach / 2), min(upper, used.max() + reach / 2)
    return (lower, upper) if lower < upper else (lower - 1, upper + 1)
