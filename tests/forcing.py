"""Making the search's moves at will, on problems too small for it to choose them."""

import math
from dataclasses import replace

import numpy as np

from sosctrl.certificate.format import Certificate
from sosctrl.control.trajectory import resample
from sosctrl.model.narrowing import Limits
from sosctrl.policy.advance import Advance
from sosctrl.problem.intervals import EVERYTHING
from sosctrl.problem.problem import definition_of
from sosctrl.relaxation.layout import Layout
from sosctrl.search.local import LocalSearch
from sosctrl.search.planner import Planner
from sosctrl.search.survey import Survey
from sosctrl.search.track import Track


def best_path(problem):
    local = LocalSearch(definition_of(problem).statement)
    local.sketch(4)
    local.improve()
    return local.trajectory


def first_track(problem, path, degree=4, pieces=4, layout=None):
    """None if the boxes that need no program will not do."""
    survey = Survey(definition_of(problem).statement, path, True, 0.0)
    for style in survey.styles(survey.wide)[:1]:
        planner = Planner(survey.wide, style)
        rung = Track(planner).rung
        return Track(planner, replace(rung, degree=degree, cuts=planner.even_cuts(pieces), layout=layout or Layout()))


def make(problem, track, path, move="first"):
    track.rung = replace(track.rung, move=move)
    made = Advance(problem, track, path)
    made.record(lambda bound: 1.0)
    return made


def at_instant(problem, time, state, value):
    box = tuple((-math.inf, value) if i == state else EVERYTHING for i in range(len(problem.states)))
    return replace(Limits.none(definition_of(problem).statement), corridor=(((time, time), box),))


def certificate_of(problem, track):
    scope = track.planner.scope
    return Certificate(definition_of(problem).document, replace(scope, steps=()).concluded(track.steps()[1]))


def escape(path, steps):
    """How far a trajectory is outside any corridor that the steps before a split prove, as a share of its motion."""
    worst, motion = 0.0, np.ptp(path.states, axis=1)[:, None] + 1e-300
    for step in steps:
        for (first, last), box in step.limits.corridor if step.kind != "split" else ():
            if first <= path.final_time:
                x = resample(path.time, path.states, np.linspace(first, min(last, path.final_time), 50))
                lower, upper = np.array(box).T[..., None]
                worst = max(worst, (np.maximum(lower - x, x - upper) / motion).max())
        if step.kind == "split":
            break
    return worst


def after_random_moves(problem, seed):
    """A certificate and the best trajectory, or None. The moves are steered by a false trajectory with a false cost."""
    rng, best, names = np.random.default_rng([seed, 2]), best_path(problem), [x.name for x in problem.states]
    if best is None or best.final_time == 0:
        return None
    drift = rng.normal(0, 0.5, (len(names), 1)) * np.ptp(best.states, axis=1)[:, None] * best.time / best.final_time
    path = replace(best, states=best.states + drift, cost=best.cost + rng.uniform(0, 0.2) * abs(best.cost))
    layouts = [Layout(), Layout(quadratic=frozenset(names[:1])), Layout(groups=tuple(frozenset([x]) for x in names))]
    if (track := first_track(problem, path, 4, int(rng.integers(2, 4)), layouts[rng.integers(3)])) is None:
        return None
    for move in ("first", "shrink", "shrink"):
        make(problem, track, path, move)
    none, state, time = Limits.none(definition_of(problem).statement), int(rng.integers(len(names))), track.rung.cuts[0]
    splits = [at_instant(problem, time, state, float(np.interp(time, path.time, path.states[state])))]
    sooner = best.final_time * rng.uniform(0.5, 1.2)
    splits += [replace(none, horizon=sooner)] * bool(
        definition_of(problem).statement.free_time and sooner < track.planner.horizon
    )
    track.branch(splits[-1])
    for child in track.children:
        make(problem, child, path)
    track.theorem = None  # so that the branches' proof is the one that is tried
    return certificate_of(problem, track), best
