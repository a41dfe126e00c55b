"""The mean and the standard deviation of each state where pieces meet, and of the states and the time at the end."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sosctrl.findings.moments import measure_of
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


def spreads_of(relaxation: Relaxation, result: Result) -> list[Spread]:
    sums: dict[tuple[int, float | None], np.ndarray] = defaultdict(lambda: np.zeros(3))
    lifting, statement = relaxation.scaled.atlas.lifting, relaxation.scaled.statement
    for edge in (edge for edge in relaxation.scaled.edges if edge.way.kind in ("junction", "ending")):
        frame = edge.frame
        measure = measure_of(relaxation.program, result, relaxation.claims[edge.name].groups, lifting.coordinates)
        for column, symbol in enumerate(statement.symbols[: 1 + len(statement.states)]):
            if (i := lifting.places.get(symbol)) in frame.coordinates:
                rows = basis.locate(measure.exponents, np.outer(range(3), frame.z(i).exponents[0]))
                mass, first, second = np.where(rows >= 0, measure.values[rows], np.nan)
                c, r = frame.centres[i], frame.radii[i]
                time = frame.chart.box[0][0] if edge.way.kind == "junction" else None
                sums[column, time] += (
                    mass,
                    c * mass + r * first,
                    c * c * mass + 2 * c * r * first + r * r * (mass + second) / 2,
                )
    return [
        Spread(*key, float(first / mass), math.sqrt(max(second / mass - (first / mass) ** 2, 0)))
        for key, (mass, first, second) in sums.items()
        if mass > _LEAST_MASS and np.isfinite(second)
    ]
