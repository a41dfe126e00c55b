"""The mean and the standard deviation of each state where pieces meet, and of the states and the time at the end."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sosctrl.feedback.moments import measure_of
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.relaxation.build import Relaxation
from sosctrl.sos import basis
from sosctrl.sos.result import Result

_LEAST_MASS = 0.3


@dataclass(frozen=True)
class Spread:
    """Of a state at a time, or at the end if that is None. Column zero is the final time itself."""

    column: int
    time: float | None
    mean: float
    deviation: float


def spreads_of(hybrid: HybridSystem, relaxation: Relaxation, result: Result) -> list[Spread]:
    """Over all modes together. Columns are those of the overview."""
    sums: dict[tuple[int, float | None], np.ndarray] = defaultdict(lambda: np.zeros(3))
    edges = [(name, node, edge) for name, node in relaxation.nodes.items() for edge in node.scaled.edges]
    for name, node, edge in edges:
        if edge.way.kind not in ("junction", "ending"):
            continue
        frame, lifting, statement = edge.frame, node.scaled.atlas.lifting, node.scaled.statement
        measure = measure_of(relaxation.program, result, node.claims[edge.name].groups, lifting.coordinates)
        for column, symbol in zip(hybrid.columns_of(name.mode), statement.symbols[: 1 + len(statement.states)]):
            if (i := lifting.places.get(symbol)) in frame.coordinates:
                rows = basis.locate(measure.exponents, np.outer(range(3), frame.z(i).exponents[0]))
                mass, first, second = np.where(rows >= 0, measure.values[rows], np.nan)
                c, r = frame.centres[i], frame.radii[i]
                time = frame.chart.box[0][0] if edge.way.kind == "junction" else None
                square = c * c * mass + 2 * c * r * first + r * r * (mass + second) / 2
                sums[column, time] += mass, c * mass + r * first, square
    return [
        Spread(*key, float(first / mass), math.sqrt(max(second / mass - (first / mass) ** 2, 0)))
        for key, (mass, first, second) in sums.items()
        if mass > _LEAST_MASS and np.isfinite(second)
    ]
