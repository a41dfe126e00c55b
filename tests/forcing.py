"""Making the search's moves at will, on problems too small for it to choose them."""

import math
from dataclasses import replace

import numpy as np

from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.tightening import Tightening
from sosctrl.certificate.format import Certificate
from sosctrl.control.local import LocalSearch
from sosctrl.model.narrowing import Limits
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import EVERYTHING
from sosctrl.problem.problem import definition_of
from sosctrl.relaxation.layout import Layout
from sosctrl.search.advance import advance
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.search.settings import SearchSettings


def best_path(problem):
    local = LocalSearch.of(definition_of(problem).model)
    local.sketch(4)
    local.improve()
    return local.trajectory


def flowpipe_of(statement, tight):
    (flowpipe,) = Domain(HybridSystem.of(statement), tight).reachability.nodes.values()
    return flowpipe


def first_hierarchy(problem, path, degree=4, pieces=4, layout=None):
    """None if the boxes that need no program will not do."""
    tightening = Tightening.of(Domain(definition_of(problem).model, True), path)
    for style in tightening.styles(tightening.wide)[:1]:
        builder = Builder(tightening.wide, style)
        level = Hierarchy.of(builder, SearchSettings()).level
        return Hierarchy.of(
            builder,
            SearchSettings(),
            replace(level, degree=degree, cuts=builder.even_cuts(pieces), layout=layout or Layout()),
        )


def make(problem, hierarchy, path):
    """The hierarchy after its program."""
    return advance(problem, hierarchy, path).recorded(lambda bound: 1.0)


def with_branches(problem, hierarchy, path, split):
    """With one program for each branch, and no proof of its own, so that the branches' is the one that is tried."""
    hierarchy = hierarchy.branched(split)
    return replace(hierarchy, theorem=None, children=tuple(make(problem, child, path) for child in hierarchy.children))


def at_instant(problem, time, state, value):
    box = tuple((-math.inf, value) if i == state else EVERYTHING for i in range(len(problem.states)))
    return replace(Limits.none(definition_of(problem).overview), corridor=(((time, time), box),))


def certificate_of(problem, hierarchy):
    domain = hierarchy.builder.domain
    return Certificate(definition_of(problem).document, replace(domain, steps=()).concluded(hierarchy.steps()[1]))


def after_random_moves(problem, seed):
    """A certificate and the best trajectory, or None. The moves are steered by a false trajectory with a false cost."""
    rng, best, names = np.random.default_rng([seed, 2]), best_path(problem), [x.name for x in problem.states]
    if best is None or best.final_time == 0:
        return None
    drift = rng.normal(0, 0.5, (len(names), 1)) * np.ptp(best.states, axis=1)[:, None] * best.time / best.final_time
    path = replace(best, states=best.states + drift, cost=best.cost + rng.uniform(0, 0.2) * abs(best.cost))
    # As in the search, a state is not held to the second degree if clearing a denominator would take it beyond that.
    statement = definition_of(problem).overview
    is_mild = not any(rate.as_numer_denom()[1].has(statement.states[0]) for rate in statement.dynamics)
    groups = tuple(frozenset([x]) for x in names)
    layouts = [Layout(), Layout(quadratic=frozenset(names[:is_mild])), Layout(groups=groups)]
    if (hierarchy := first_hierarchy(problem, path, 4, int(rng.integers(2, 4)), layouts[rng.integers(3)])) is None:
        return None
    hierarchy = make(problem, hierarchy, path)
    none, state, time = (
        Limits.none(definition_of(problem).overview),
        int(rng.integers(len(names))),
        hierarchy.level.cuts[0],
    )
    splits = [at_instant(problem, time, state, float(np.interp(time, path.time, path.states[state])))]
    sooner = best.final_time * rng.uniform(0.5, 1.2)
    splits += [replace(none, horizon=sooner)] * bool(
        definition_of(problem).overview.free_time and sooner < hierarchy.builder.horizon
    )
    return certificate_of(problem, with_branches(problem, hierarchy, path, splits[-1])), best
