"""Proving that no trajectory leaves a box, unless it costs more than the cut-off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sosctrl import clock
from sosctrl.model.narrowing import Limits, rest_floor, running_box
from sosctrl.problem.extremes import extent
from sosctrl.problem.network import Network
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.relaxation.modes import NetworkRelaxation
from sosctrl.search.layouts import fence_layout
from sosctrl.search.planner import Planner, work
from sosctrl.search.scope import Scope
from sosctrl.search.surroundings import Surroundings
from sosctrl.search.variables import Style
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result, Settings

_RUNGS = ((4, 2), (4, 4), (6, 4), (8, 4), (8, 8), (10, 8), (12, 8))  # degrees and pieces
_CHEAP_WORK, _MOST_WORK = 1.5e8, 8e9
_TRIES = 12
_PROGRESS = 0.15  # of the way to the cut-off: growth that gains less is taken back, and the degree raised
_LEAST = 0.02  # or as much again as had been gained, if that is less, down to this
_LEAKY, _GROWTH, _OTHERS_GROWTH = 0.03, 2.0, 1.15  # a face with this share of what leaves grows by the first factor
LEAK, _LEAK_GROWTH = 1e-2, 2.5  # in a bound with exits, a face by which this much mass leaves grows by this factor
_USELESS_FLOOR = 10  # times the range of the cost on the box


def fenced(scope: Scope, surroundings: Surroundings, columns: Sequence[int], styles: Sequence[Style]) -> Scope | None:
    """The scope with one more step, which holds these columns near the trajectory; None if that is not proved."""
    rung, grew, earlier, value = 0, False, surroundings, -math.inf
    for count in range(_TRIES):
        limits, none = surroundings.limits(scope.known, columns), Limits.none(scope.known)
        trial = replace(scope, fence=replace(limits, inputs=none.inputs), tight=True)
        if trial.fence == none or rung == len(_RUNGS) or (trial.units and not trial.has_floor):
            return None
        planners = [own for style in styles if not (own := Planner(trial, style, endings=False)).obstacle]
        while count == 0 and rung < 3 and _plans(planners, rung + 1, _CHEAP_WORK):
            rung += 1
        tries = []
        for plan in _plans(planners, rung, _MOST_WORK):
            tries.append(_try(trial, plan))
            if tries[-1].proved:
                return tries[-1].proved
        if not tries:
            return None
        best, floor = max(tries, key=lambda own: own.value), _useful_floor(trial)
        informative = floor is not None
        needed = (
            math.inf
            if floor is None
            else min(_PROGRESS * (scope.cutoff - value), max(value - floor, _LEAST * (scope.cutoff - floor)))
        )
        if not grew or best.value > value + needed:
            grew, earlier, value = True, surroundings, best.value
            surroundings = surroundings.grown(np.where(best.leaks > _LEAKY, _GROWTH, _OTHERS_GROWTH))
        else:  # without costs every failure has the value zero, so growth and degree take turns
            rung, grew, surroundings = rung + 1, False, earlier if informative else surroundings
    return None


def _plans(planners: Sequence[Planner], rung: int, most_work: float) -> list[Plan]:
    degree, pieces = _RUNGS[rung]
    plans = (planner.plan(degree, planner.even_cuts(pieces), layout=fence_layout(planner)) for planner in planners)
    return [plan for plan in plans if work(plan) < most_work]


@dataclass(frozen=True)
class _Try:
    """The value of one program for a fence, the mass that left by each face, and the scope if that was enough."""

    value: float
    leaks: np.ndarray
    proved: Scope | None = None


def _try(trial: Scope, plan: Plan) -> _Try:
    floor = _useful_floor(trial)
    needed = 0.0 if floor is None else trial.cutoff
    goal = 1.0 if floor is None else needed + 0.3 * (needed - floor)
    relaxation = Relaxation(plan, costs=floor is not None, goal=goal)
    # A point that is only just good enough has residuals that an input without bounds would magnify.
    enough = math.inf if trial.units else (needed + 0.1 * (goal - needed)) / relaxation.cost_scale
    with clock.stage("solve"):
        result = choice.run("structured", ConicForm(relaxation.program), Settings(tolerance=1e-5, ceiling=enough))
    if result is None:
        return _Try(-math.inf, np.zeros((2, len(trial.known.symbols))))
    value = float(relaxation.program.objective @ result.z * relaxation.cost_scale)
    with clock.stage("certify"):
        proved = trial.fenced(relaxation, result) if value > needed + 1e-3 * (goal - needed) else None
    return _Try(value, leaks_of(relaxation, result), proved)


def _useful_floor(trial: Scope) -> float | None:
    """The least that any trajectory costs, if counting costs can help; else the faces must be out of reach."""
    known, rest = trial.known, rest_floor(trial.known, trial.floors)
    if rest is None or trial.cutoff == math.inf or not known.running_cost.free_symbols:
        return None
    floor = float(rest.subs(known.symbols[0], 0))
    if not trial.units:
        box = running_box(trial.inner)
        spread = np.ptp(extent(known.running_cost, known.symbols, box)) * float(trial.inner.horizon)
        if not trial.cutoff - floor < _USELESS_FLOOR * spread:
            return None
    return floor if floor < trial.cutoff else None


def leaks_of(relaxation: Relaxation, result: Result) -> np.ndarray:
    """The mass that leaves by the lower and the upper face of time and of each state."""
    statement = relaxation.scaled.statement
    leaks, inner = np.zeros((2, len(statement.symbols))), running_box(statement)
    for edge in (edge for edge in relaxation.scaled.edges if edge.way.kind == "exit"):
        faces = ((side, i) for i in range(1 + len(statement.states)) for side in (0, 1))
        box = edge.frame.chart.box
        side, i = next(((s, i) for s, i in faces if box[i] == (inner[i][s],) * 2), (1, 0))
        leaks[side, i] += relaxation.claims[edge.name].mass(result.moments)
    return leaks


def growth_for(leaks: np.ndarray) -> np.ndarray:
    return np.where(leaks > LEAK, _LEAK_GROWTH, 1.0)


def network_leaks(network: Network, relaxation: NetworkRelaxation, result: Result) -> np.ndarray:
    """The same by the states of all modes."""
    states = network.overview.states
    leaks = np.zeros((2, 1 + len(states)))
    for node, own in relaxation.nodes.items():
        columns = [0, *(1 + states.index(x) for x in network[node.mode].states)]
        leaks[:, columns] += leaks_of(own, result)[:, : len(columns)]
    return leaks
