"""The moment controller: the paper's linear system, with its cut-off chosen in closed loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from sosctrl.control.breaches import Run
from sosctrl.control.simulate import closed_loops, default_steps
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.feedback.laws import MomentLaw
from sosctrl.feedback.mean import states_from
from sosctrl.feedback.moments import Measures, measure_of, steered_moments
from sosctrl.feedback.piecewise import ChartMap, Sheets, Table
from sosctrl.relaxation.build import NodeProgram
from sosctrl.sos import basis
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.result import Result

CUTOFFS = 10.0 ** -np.arange(1, 8.1, 0.5)
_PENALTY = 10  # a breach by 1 % of a quantity's range counts as 10 % of the cost
_MOST_STARTS = 64
_SAMPLES = 60  # of a path that a controller is fitted to


@dataclass(frozen=True)
class Starts:
    """Initial states (columns) that stand for the initial condition, and their weights."""

    states: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Extraction:
    """The chosen moment controller, and how it did."""

    controller: MomentLaw
    runs: list[Trajectory]  # from each of the starts

    def expected_cost(self, starts: Starts) -> float | None:
        costs = [run.cost for run in self.runs]
        return None if None in costs else float(starts.weights @ np.array(costs))

    @property
    def worst_miss(self) -> float | None:
        misses = [run.miss for run in self.runs if run.miss is not None]
        return max(misses) if len(misses) == len(self.runs) else None

    @property
    def worst_run(self) -> Trajectory:
        return max(self.runs, key=lambda run: np.inf if run.violation is None else run.violation)


def starts_of(geometry: ChartMap, node: NodeProgram, result: Result) -> Starts:
    """Gauss points for a distribution, and for a state left to the optimiser the mean that it chose."""
    statement, system = geometry.scaled.statement, geometry.system
    states, weights = [], []
    for k, (start, bounds) in enumerate(zip(statement.starts, system.start_bounds)):
        point = np.clip(_chosen(geometry, node, result, k), *np.clip(bounds, *system.state_bounds))
        random = [i for i, state in enumerate(statement.states) if state in start.uniform]
        nodes, shares = legendre.leggauss(min(7, max(2, int(_MOST_STARTS ** (1 / max(len(random), 1))))))
        for choice in map(list, product(range(len(nodes)), repeat=len(random))):
            states.append(point.copy())
            states[-1][random] = bounds[0, random] + (bounds[1] - bounds[0])[random] * (nodes[choice] + 1) / 2
            weights.append(float(start.weight) * np.prod(shares[choice] / 2))
    return Starts(np.array(states).T, np.array(weights))


def _chosen(geometry: ChartMap, node: NodeProgram, result: Result, k: int) -> np.ndarray:
    claim = node.claims.get(f"start {k}")
    if claim is None:
        return np.zeros(geometry.system.n)
    frame = claim.frame
    measure = measure_of(node.program, result, claim.groups, geometry.lifting.coordinates)
    means = measure.coefficients(np.eye(frame.size, dtype=np.int16)) / max(claim.mass(result.moments), 1e-12)
    lifted = frame.centres + frame.radii * means
    return states_from(geometry, lifted[:, None], k)[:, 0]


def extract(
    geometry: ChartMap, node: NodeProgram, form: ConicForm, measures: Measures, starts: Starts, cost_scale: float
) -> Extraction:
    system, count = geometry.system, len(starts.weights)
    candidates = _candidates(geometry, node, form, measures)
    stacked = _stacked(candidates)
    columns, width = np.arange(len(CUTOFFS) * count), len(geometry.steered)
    entries = (columns // count * width + np.arange(width)[:, None]) * len(columns) + columns  # each run's own law

    def every_law(t: Any, x: np.ndarray) -> np.ndarray:
        return system.saturate(t, x, geometry.inputs_from(geometry.evaluate(stacked, t, x).take(entries)))

    steps = default_steps(system, starts.states[:, 0])
    runs = closed_loops(system, every_law, np.tile(starts.states, len(CUTOFFS)), steps)
    groups = [runs[i * count : (i + 1) * count] for i in range(len(CUTOFFS))]
    best, judged = _best_group(groups, starts.weights, 1e-3 * cost_scale)
    return Extraction(_controller(geometry, candidates, best), judged)


def fitted_controller(
    geometry: ChartMap, node: NodeProgram, form: ConicForm, measures: Measures, path: Trajectory | None
) -> MomentLaw:
    """Where no closed loop can be run alone: the largest cut-off that follows a path about as well as any."""
    candidates = _candidates(geometry, node, form, measures)
    if path is None or not geometry.system.m:
        return _controller(geometry, candidates, len(CUTOFFS) // 2)
    half = np.where(geometry.half > 0, geometry.half, 1)[:, None]
    time = np.unique(np.linspace(path.time[0], path.time[-1], _SAMPLES) if not path.jumps else path.time)
    x, u = (resample(path.time, rows, time) for rows in (path.states, path.inputs))
    stacked = geometry.evaluate(_stacked(candidates), time, x).reshape(len(CUTOFFS), -1, len(time))
    with np.errstate(all="ignore"):
        inputs = (geometry.system.saturate(time, x, geometry.inputs_from(outputs)) for outputs in stacked)
        errors = np.nan_to_num([np.abs((candidate - u) / half).mean() for candidate in inputs], nan=9)
    return _controller(geometry, candidates, int(np.argmax(errors <= 1.3 * errors.min() + 1e-3)))


def _controller(geometry: ChartMap, candidates: Sequence[Sequence[Table]], k: int) -> MomentLaw:
    return MomentLaw(Sheets(geometry, [[by_piece[k].polynomials() for by_piece in candidates]]), float(CUTOFFS[k]))


def _stacked(candidates: Sequence[Sequence[Table]]) -> list[Table]:
    """For each piece, the rows of every cut-off in one table."""
    return [Table(tables[0].exponents, np.vstack([table.coefficients for table in tables])) for tables in candidates]


def _candidates(geometry: ChartMap, node: NodeProgram, form: ConicForm, measures: Measures) -> list[list[Table]]:
    """By piece and cut-off, the solution of ``M_k(gamma) c = sigma_plus - sigma_minus``."""
    candidates = []
    for i, place_forms in enumerate(node.forms):
        gamma, weighted = measures["gamma"][0][i], steered_moments(geometry, measures, i)
        assert gamma is not None
        laws = [
            _laws(form, place_forms.steering(place), gamma, mean) for place, mean in zip(geometry.steered, weighted)
        ]
        exponents = geometry.table([Polynomial.generic(rows) for rows, _ in laws]).exponents
        coefficients = np.zeros((len(CUTOFFS), len(laws), len(exponents)))
        for j, (rows, values) in enumerate(laws):
            coefficients[:, j, basis.locate(exponents, rows)] = values
        candidates.append([Table(exponents, row) for row in coefficients])
    return candidates


def _laws(form: ConicForm, module: Module, gamma: Polynomial, weighted: Polynomial) -> tuple[np.ndarray, np.ndarray]:
    """Exponents, and a row of coefficients for each cut-off."""
    exponents = module.exponents(module.blocks[0].degrees)
    values, vectors = np.linalg.eigh(next(form.maps(module).localisers(gamma.coefficients(module.space))))
    kept = values > np.maximum(CUTOFFS * values[-1], 0)[:, None]
    return exponents, (
        kept * (weighted.coefficients(exponents) @ vectors) / np.where(values > 0, values, 1)
    ) @ vectors.T


def _best_group(groups: Sequence[Sequence[Run]], weights: np.ndarray, unit: float) -> tuple[int, list[Trajectory]]:
    """The one whose mean cost is least, with a penalty on breaches.

    Those take long to measure, and can only add to a cost. So a run is judged only while its group may still win.
    """
    with np.errstate(all="ignore"):
        scores = np.array([[run.costs()[-1] for run in group] for group in groups])
    scores, judged = np.where(np.isfinite(scores), scores, np.inf), [list[Trajectory]() for _ in groups]
    while (k := len(judged[best := int(np.argmin(scores @ weights))])) < len(weights):
        judged[best].append(run := groups[best][k].trajectory())
        breach = run.violation or 0
        scores[best, k] = np.inf if run.cost is None else run.cost + _PENALTY * max(abs(run.cost), unit) * breach
    return best, judged[best]
