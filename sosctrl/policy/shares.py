"""Where along a trajectory, and in which states, the gap sits."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.findings.findings import Findings


def gap_shares(solution: Findings, cuts: Sequence[float], path: Trajectory | None) -> np.ndarray:
    """Along a trajectory the gap is the integral of h + L_F v plus the jumps of v. This is each piece's part."""
    shares = np.zeros(len(cuts) + 1)
    if path is None or solution.parts is None or not cuts:
        return shares
    times = np.minimum([0, *cuts, math.inf], path.final_time)
    for i in np.flatnonzero(np.diff(times) > 0):
        at = times[i] + (times[i + 1] - times[i]) * (np.arange(16) + 0.5) / 16
        slack = solution.slack(at, resample(path.time, path.states, at), resample(path.time, path.inputs, at))
        shares[i] += slack.mean() * (times[i + 1] - times[i])
        if i > 0:
            x = resample(path.time, path.states, times[i : i + 1])[:, 0]
            shares[i - 1 : i + 1] += (solution.v(times[i], x) - solution.v(np.nextafter(times[i], 0), x)) / 2
    return np.nan_to_num(np.maximum(shares, 0))


def state_weights(solution: Findings, names: Collection[str], path: Trajectory) -> dict[str, float]:
    """How much v changes if each of these states is off by all its motion, as a share of the cost."""
    parts, weights = solution.measured, {}
    for state, motion in zip(parts.geometry.lifting.statement.states, np.ptp(path.states, axis=1)):
        if state.name in names and (i := parts.geometry.lifting.places.get(state)) is not None:
            pieces = zip(parts.functions["v"][0], parts.geometry.slopes)
            slope = max(v.derivative(i).norm() * slopes[i] for v, slopes in pieces)
            weights[state.name] = float(slope * motion / max(abs(path.cost or 0.0), solution.gap_floor))
    return weights
