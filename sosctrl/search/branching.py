"""Where to split the trajectories in two: where the moments are spread the most."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sosctrl.bounds.surroundings import Surroundings
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.feedback.spreads import Spread
from sosctrl.model.narrowing import Limits, ending_box
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import EVERYTHING

_WIDE = 0.15  # of a state's motion: a smaller standard deviation is no reason to split
_TIME_WEIGHT = 3  # a mixture of early and late ends gains more than one of states does


@dataclass(frozen=True)
class Split:
    """The limits of one of two branches, and in words what they divide."""

    limits: Limits
    what: str


def best_split(hybrid: HybridSystem, spreads: Sequence[Spread], path: Trajectory) -> Split | None:
    """The cut lies between the mean and the path if they are apart, so that one branch may be ruled out at once."""
    statement, lengths = hybrid.overview, Surroundings.of(hybrid, path, 0).lengths

    def width(spread: Spread) -> float:
        return spread.deviation / lengths[spread.column] * (1 if spread.column else _TIME_WEIGHT)

    spread = max(spreads, key=width, default=None)
    if spread is None or width(spread) < _WIDE:
        return None
    when = np.array([path.final_time if spread.time is None else spread.time])
    on_path = resample(path.time, np.vstack([path.time, path.states]), when)[spread.column, 0]
    side = math.copysign(1, spread.mean - on_path)
    at = float(on_path + side * max(abs(spread.mean - on_path), 0.5 * spread.deviation))
    none, name = Limits.none(statement), statement.symbols[spread.column].name
    lower, upper = ending_box(statement)[spread.column] if spread.time is None else EVERYTHING
    if not max(lower, statement.earliest if spread.column == 0 else lower) < at < upper:
        return None
    if spread.column == 0:
        return Split(replace(none, horizon=at), "the final time")
    box = tuple((-math.inf, at) if i == spread.column else EVERYTHING for i in range(1, len(statement.states) + 1))
    if spread.time is None:
        return Split(replace(none, target=box), f"{name} at the end")
    return Split(replace(none, corridor=(((spread.time, spread.time), box),)), f"{name} at t = {spread.time:.3g}")
