"""Proving that no trajectory leaves a box, unless it costs more than the cut-off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sosctrl import clock
from sosctrl.bounds.builder import Builder, work
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.layouts import barrier_layout
from sosctrl.bounds.surroundings import Surroundings
from sosctrl.bounds.variables import Style
from sosctrl.model.narrowing import Limits, running_box
from sosctrl.problem.extremes import extent
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.plan import Plan
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result, Settings

_LEVELS = ((4, 2), (4, 4), (6, 4), (8, 4), (8, 8), (10, 8), (12, 8))  # degrees and pieces
_CHEAP_WORK, _MOST_WORK = 1.5e8, 8e9
_TRIES = 12
_PROGRESS = 0.15  # of the way to the cut-off: growth that gains less is taken back, and the degree raised
_LEAST = 0.02  # or as much again as had been gained, if that is less, down to this
_LEAKY, _GROWTH, _OTHERS_GROWTH = 0.03, 2.0, 1.15  # a face with this share of what leaves grows by the first factor
LEAK, _LEAK_GROWTH = 1e-2, 2.5  # in a bound with exits, a face by which this much mass leaves grows by this factor
_USELESS_FLOOR = 10  # times the range of the cost on the box


def behind_barrier(
    domain: Domain, surroundings: Surroundings, columns: Sequence[int], styles: Sequence[Style]
) -> Domain | None:
    """The domain with one more step, which holds these columns near the trajectory; None if that is not proved."""
    level, grew, earlier, value = 0, False, surroundings, -math.inf
    for count in range(_TRIES):
        limits, none = surroundings.limits(domain.known, columns), Limits.none(domain.statement)
        trial = replace(domain, tight=True).with_exits(replace(limits, inputs=none.inputs))
        if trial.barrier == none or level == len(_LEVELS) or (trial.has_free_inputs and trial.least_cost is None):
            return None
        builders = [builder for style in styles if not (builder := Builder(trial, style, endings=False)).obstacle]
        while count == 0 and level < 3 and _plans(builders, level + 1, _CHEAP_WORK):
            level += 1
        tries = []
        for plan in _plans(builders, level, _MOST_WORK):
            tries.append(_try(trial, plan))
            if tries[-1].proved:
                return tries[-1].proved
        if not tries:
            return None
        best, floor = max(tries, key=lambda tried: tried.value), _useful_floor(trial)
        informative = floor is not None
        needed = (
            math.inf
            if floor is None
            else min(_PROGRESS * (domain.cutoff - value), max(value - floor, _LEAST * (domain.cutoff - floor)))
        )
        if not grew or best.value > value + needed:
            grew, earlier, value = True, surroundings, best.value
            surroundings = surroundings.grown(np.where(best.leaks > _LEAKY, _GROWTH, _OTHERS_GROWTH))
        else:  # without costs every failure has the value zero, so growth and degree take turns
            level, grew, surroundings = level + 1, False, earlier if informative else surroundings
    return None


def _plans(builders: Sequence[Builder], level: int, most_work: float) -> list[Plan]:
    degree, pieces = _LEVELS[level]
    plans = (builder.plan(degree, builder.even_cuts(pieces), layout=barrier_layout(builder)) for builder in builders)
    return [plan for plan in plans if work(plan) < most_work]


@dataclass(frozen=True)
class _Try:
    """The value of one program for a barrier, the mass that left by each face, and the domain if that was enough."""

    value: float
    leaks: np.ndarray
    proved: Domain | None = None


def _try(trial: Domain, plan: Plan) -> _Try:
    floor = _useful_floor(trial)
    needed = 0.0 if floor is None else trial.cutoff
    goal = 1.0 if floor is None else needed + 0.3 * (needed - floor)
    relaxation = Relaxation.of(plan, costs=floor is not None, goal=goal)
    # A point that is only just good enough has residuals that an input without bounds would magnify.
    enough = math.inf if trial.has_free_inputs else (needed + 0.1 * (goal - needed)) / relaxation.cost_scale
    with clock.stage("solve"):
        result = choice.run("structured", ConicForm(relaxation.program), Settings(tolerance=1e-5, ceiling=enough))
    if result is None:
        return _Try(-math.inf, np.zeros((2, len(trial.statement.symbols))))
    value = float(relaxation.program.objective @ result.z * relaxation.cost_scale)
    with clock.stage("certify"):
        proved = trial.behind_barrier(relaxation, result) if value > needed + 1e-3 * (goal - needed) else None
    return _Try(value, leaks_of(trial.hybrid, relaxation, result), proved)


def _useful_floor(trial: Domain) -> float | None:
    """The least that any trajectory costs, if counting costs can help; else the faces must be out of reach."""
    floor, modes = trial.least_cost, trial.inner.statements
    if floor is None or trial.cutoff == math.inf or not any(mode.running_cost.free_symbols for mode in modes):
        return None
    if not trial.has_free_inputs:
        spread = np.ptp([extent(mode.running_cost, mode.symbols, running_box(mode)) for mode in modes]) * trial.horizon
        if not trial.cutoff - floor < _USELESS_FLOOR * spread:
            return None
    return floor if floor < trial.cutoff else None


def leaks_of(hybrid: HybridSystem, relaxation: Relaxation, result: Result) -> np.ndarray:
    """The mass that leaves by the lower and the upper face of time and of each state of the overview."""
    leaks = np.zeros((2, len(hybrid.overview.symbols)))
    for name, node in relaxation.nodes.items():
        statement, columns = node.scaled.statement, hybrid.columns_of(name.mode)
        for edge in (edge for edge in node.scaled.edges if edge.way.kind == "exit"):
            faces = ((side, i) for i in range(1 + len(statement.states)) for side in (0, 1))
            box, inner = edge.frame.chart.box, running_box(statement)
            side, i = next(((s, i) for s, i in faces if box[i] == (inner[i][s],) * 2), (1, 0))
            leaks[side, columns[i]] += node.claims[edge.name].mass(result.moments)
    return leaks


def growth_for(leaks: np.ndarray) -> np.ndarray:
    return np.where(leaks > LEAK, _LEAK_GROWTH, 1.0)
