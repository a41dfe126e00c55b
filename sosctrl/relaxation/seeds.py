"""An objective that makes v good over a region: mass is injected there, as well as at the start.

At each seed a floor f has f <= v and f <= cap, and its mean over some points is maximised. The cap lets mass
vanish at a price, so that points from which no trajectory is admissible do no harm. No proof rests on any of this.
"""

from dataclasses import dataclass

import numpy as np

from sosctrl.problem.hybrid import Node
from sosctrl.relaxation.frame import FloatChart
from sosctrl.sos import basis
from sosctrl.sos.module import Module, Weight
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram


@dataclass(frozen=True)
class Seed:
    """Points at which mass is injected, with their share of the objective."""

    node: Node
    piece: int
    points: np.ndarray  # rows of z, all at one time
    weight: float
    cap: float


def value_at(v: Polynomial, points: np.ndarray) -> Polynomial:
    """The mean over some points, as a number that is affine in the unknowns."""
    rows, row_of = np.unique(v.exponents, axis=0, return_inverse=True)
    return Polynomial(0 * v.exponents, v.columns, v.values * basis.evaluate(rows, points).mean(axis=1)[row_of.ravel()])


def mean_floor(
    program: SOSProgram, frame: FloatChart, v: Polynomial, seed: Seed, degree: int, unit: float
) -> Polynomial:
    """The box around the seed's points is stretched to the unit box, but a circle keeps its scale and gets an arc."""
    points, one = seed.points.copy(), Polynomial.constant(frame.size, 1.0)
    tied = [(j, e) for j, e in frame.equalities if e.variables <= set(frame.coordinates) - {0}]
    kept = set().union(*(e.variables for _, e in tied))
    variables, weights = [], []
    for i in frame.coordinates:
        middle, half = (points[:, i].max() + points[:, i].min()) / 2, 0.51 * np.ptp(points[:, i])
        if i in kept:
            variables.append(i)
            weights.append(
                Weight((), (frame.z(i) - one * (middle - half - 0.01)) * (one * (middle + half + 0.01) - frame.z(i)))
            )
        elif half < 1e-9:
            v, points[:, i] = v.substitute(i, middle), 0
        else:
            variables.append(i)
            weights.append(Weight((), one - frame.z(i) * frame.z(i)))
            v, points[:, i] = v.substitute(i, middle, half), (points[:, i] - middle) / half
    module = Module(frame.size, ((tuple(variables), degree // 2),), weights, tied)
    floor = program.unknown(Polynomial.generic(module.space))
    program.require("seed", v - floor, module)
    program.require("cap", one * (seed.cap / unit) - floor, module)
    return value_at(floor, points)
