"""Meshes for the phases of a guess, and where a replay shows that one falls short."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sosctrl.control.breaches import Run
from sosctrl.control.collocation import Collocation, Mesh
from sosctrl.control.system import vectorise
from sosctrl.control.trajectory import Trajectory, resample

COARSE_INTERVALS, INTERVALS, MOST_INTERVALS = 40, 150, 1400  # over all phases: to rank, to finish at first, and at most
_LEAST_INTERVALS = 8  # of one phase
_BRIEF = 2e-2  # of the whole time: a shorter phase takes its scales from the whole route
_UNSEEN = 1e-2  # a replay that differs from the optimum by this share met something that the mesh misses
_BETWEEN_STOPS = 4  # intervals at most


def coarse_mesh(parts: Sequence[Trajectory], k: int, held: bool, finer: bool = False) -> Mesh:
    """For the phase k. A finer one also crowds towards both ends, where a stiff problem has its boundary layers."""
    shares = np.linspace(0, 1, _share_of(COARSE_INTERVALS * (3 if finer else 1), parts, k) + 1)
    return Mesh(
        (1 - np.cos(np.pi * shares)) / 2 if finer else shares,
        2,
        held,
        1e-2,
        1e-5 if finer else 1e-3,
        _least_radii(parts, k),
    )


def fine_mesh(parts: Sequence[Trajectory], k: int, held: bool, intervals: int, nodes: np.ndarray) -> Mesh:
    """``nodes`` are shares of the phase's time that it must hold."""
    count = _share_of(intervals, parts, k)
    shares = _with_nodes(_adapted(parts[k], count), nodes)
    return Mesh(shares, 3, held, 0.15 / count, 1e-4 / intervals, _least_radii(parts, k))


def _share_of(intervals: int, parts: Sequence[Trajectory], k: int) -> int:
    """Half are shared out equally, and half by time."""
    total = sum(part.final_time for part in parts)
    by_time = parts[k].final_time / total if total else 1 / len(parts)
    return max(_LEAST_INTERVALS, round(intervals * (by_time + 1 / len(parts)) / 2))


def _least_radii(parts: Sequence[Trajectory], k: int) -> np.ndarray | float:
    if parts[k].final_time >= _BRIEF * sum(part.final_time for part in parts):
        return 0.0
    radii = []
    for name in parts[k].state_names:
        rows = [part.states[part.state_names.index(name)] for part in parts if name in part.state_names]
        radii.append(_BRIEF * np.ptp(np.concatenate(rows)))
    return np.array(radii)


def lasting(parts: Sequence[Trajectory], share: float) -> list[Trajectory]:
    """Each of several phases takes at least this share of the time, since one of no length gives no scale."""
    least = share * (sum(part.final_time for part in parts) or 1.0) if len(parts) > 1 else 0.0
    return [
        part
        if part.final_time >= least
        else replace(part, time=np.array([0, least]), states=part.states[:, [0, -1]], inputs=part.inputs[:, [0, -1]])
        for part in parts
    ]


def breach_depths(program: Collocation, run: Run, inputs: np.ndarray) -> np.ndarray:
    """How far each inequality and each bound on a state is broken in each interval, or in one next to it."""
    system, rows, shares = program.system, program.kernels.rows, program.mesh.shares
    with np.errstate(all="ignore"):
        values = vectorise(system.statement, [row.expression for row in rows])(run.time, run.states, inputs)
        values[[row.equality for row in rows]] = 0
        lower, upper = np.where(np.diff(system.state_bounds, axis=0) > 0, system.state_bounds, [[-np.inf], [np.inf]])
        values = np.vstack([values, run.states - lower[:, None], upper[:, None] - run.states])
    interval = np.clip(np.searchsorted(shares, run.time / (run.time[-1] or 1)), 1, len(shares) - 1)
    depth = np.zeros((len(shares) + 1, len(values)))
    np.maximum.at(depth, interval, np.nan_to_num(np.maximum(-values, 0), posinf=0).T)
    return np.maximum.reduce([depth[:-2], depth[1:-1], depth[2:]]).T


def _adapted(guess: Trajectory, intervals: int) -> np.ndarray:
    """Shares of the final time. Half of the nodes are spread evenly, and half go where the guess bends."""
    time, first = np.unique(guess.time / (guess.final_time or 1), return_index=True)
    if len(time) < 3 or guess.cost is None:
        return np.linspace(0, 1, intervals + 1)
    values = np.vstack([guess.states, guess.inputs])[:, first]
    ranges = np.maximum(np.ptp(values, axis=1), 1e-6 * np.abs(values).max(axis=1)) + 1e-300
    lengths = np.diff(time)
    bends = np.abs(np.diff(np.diff(values) / lengths) / ranges[:, None]).max(axis=0) / (lengths[1:] + lengths[:-1])
    bends = np.pad(np.sqrt(bends), 1, mode="edge")
    weights = np.maximum(bends[1:], bends[:-1]) * lengths
    cumulative = np.r_[0, np.cumsum(lengths + weights / max(weights.sum(), 1e-3))]
    return np.interp(np.linspace(0, cumulative[-1], intervals + 1), cumulative, time)


def unseen_stops(run: Run, solved: Trajectory) -> np.ndarray:
    """Nodes where the replay had to stop, as shares of the final time, if it came out far from the optimum."""
    if not 0 < len(run.stops) <= MOST_INTERVALS or not np.isfinite(run.values).all():
        return np.zeros(0)
    apart = np.abs(resample(run.time, run.states, solved.time) - solved.states) / run.scales
    costs = run.costs()
    cost_apart = 0.0 if solved.cost is None else abs(costs[-1] - solved.cost) / (np.abs(costs).max() + 1e-300)
    if max(apart.max(), cost_apart) <= _UNSEEN:
        return np.zeros(0)
    # From one stop to the next a function is tame, and still not a cubic.
    count = len(run.stops)
    places = np.linspace(0, count - 1, 1 + (count - 1) * max(min(_BETWEEN_STOPS, INTERVALS // count), 1))
    return np.interp(places, np.arange(count), run.stops) / run.time[-1]


def _with_nodes(shares: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A mesh with these nodes too, and with no interval so short that it is only rounding."""
    merged = np.union1d(shares, nodes[nodes < 1 - 1e-9])
    return merged[np.r_[True, np.diff(merged) > 1e-10]] if len(nodes) else shares
