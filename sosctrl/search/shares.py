"""Where along a trajectory, and in which states, the gap sits."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np

from sosctrl.control.routes import stays_of
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import Functions
from sosctrl.findings.modes import is_counted


def _stays(solution: Findings, path: Trajectory) -> Iterator[tuple[Functions, Trajectory]]:
    for node, stay in stays_of(solution.definition.model, path, is_counted(solution.nodes)):
        if node in solution.nodes:
            yield solution.modes.get(node, solution), stay


def gap_shares(solution: Findings, cuts: Sequence[float], path: Trajectory | None) -> np.ndarray:
    """Along a trajectory the gap is the integral of h + L_F v plus the steps of v. This is each piece's part.

    What is lost at a jump is left out, since more pieces do little for that.
    """
    shares = np.zeros(len(cuts) + 1)
    for functions, stay in _stays(solution, path) if path and cuts else ():
        for i, (first, last) in enumerate(pairwise(np.clip([0, *cuts, np.inf], *stay.time[[0, -1]]))):
            if first == last:
                continue
            at = first + (last - first) * (np.arange(16) + 0.5) / 16
            slack = functions.slack(at, resample(stay.time, stay.states, at), resample(stay.time, stay.inputs, at))
            shares[i] += slack.mean() * (last - first)
            if first > stay.time[0]:
                x = resample(stay.time, stay.states, np.array([first]))[:, 0]
                shares[i - 1 : i + 1] += (functions.v(first, x) - functions.v(np.nextafter(first, 0), x)) / 2
    return np.nan_to_num(np.maximum(shares, 0))


def state_weights(solution: Findings, names: Collection[str], path: Trajectory) -> dict[str, float]:
    """How much v changes if each of these states is off by all its motion, as a share of the cost."""
    weights, size = dict[str, float](), max(abs(path.cost or 0.0), solution.gap_floor)
    for functions, stay in _stays(solution, path):
        geometry, v = functions.measured.geometry, functions.measured.functions["v"][0]
        for state, motion in zip(geometry.lifting.statement.states, np.ptp(stay.states, axis=1)):
            if state.name in names and (i := geometry.lifting.places.get(state)) is not None:
                slope = max(piece.derivative(i).norm() * slopes[i] for piece, slopes in zip(v, geometry.slopes))
                weights[state.name] = weights.get(state.name, 0.0) + float(slope * motion / size)
    return weights
