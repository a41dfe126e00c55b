"""Shrinking, branching and corridors: what they prove, and forgeries of each."""

import functools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from forcing import at_instant, best_path, certificate_of, first_hierarchy, with_branches
from forging import altered
from problems import OPTIMA, ROOT

import sosctrl
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.tightening import Tightening
from sosctrl.bounds.variables import Style
from sosctrl.certificate.format import Certificate, encode
from sosctrl.model.narrowing import Limits
from sosctrl.problem.problem import definition_of
from sosctrl.search.advance import _may_be_cut, advance
from sosctrl.search.branching import best_split
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.search.moves.pieces import subdivide
from sosctrl.search.settings import SearchSettings

STEPS = ["theorem", "steps"]


def plain(certificate):
    return json.loads(json.dumps(encode(certificate)))


def place(data, kind):
    return [*STEPS, [step["kind"] for step in data["theorem"]["steps"]].index(kind)]


def shrunk_twice():
    """Of the pendulum. Release 0.2 made such steps, so they must verify, and only if they are true."""
    return json.loads((ROOT / "tests" / "formats" / "3" / "certificate-shrunk.json").read_text())


def test_a_certificate_with_shrunk_boxes_keeps_the_optimum():
    data = shrunk_twice()
    assert [step["kind"] for step in data["theorem"]["steps"][-5:]] == ["shrink", "tubes", "shrink", "tubes", "bound"]
    assert sosctrl.verify(data).lower_bound == data["bound"] <= OPTIMA["pendulum"]


def halved(corridor):
    return [[times, [[a, b] if None in (a, b) else [a, (a + b) / 2] for a, b in box]] for times, box in corridor]


def without_crossings(graph):
    return graph | {"edges": [edge for edge in graph["edges"] if edge[0]["kind"] != "crossing"]}


@pytest.mark.parametrize(
    ("kind", "path", "change", "reason"),
    [
        ("shrink", ["limits", "corridor"], halved, "no edge covers the crossing"),
        ("shrink", ["limits", "corridor", 1, 0, 1], lambda end: end + 1, "same span of time"),
        ("shrink", ["limits", "states", 1], [-0.1, 0.1], "may limit only"),
        ("shrink", ["witness", "graph"], without_crossings, "no edge covers the crossing"),
        ("shrink", ["witness", "graph", "cells", -1, "box", 2], lambda side: [0, side[1]], "same cells twice"),
        ("shrink", ["witness", "v"], lambda v: v[:4] * 2, "is proved"),
        ("shrink", ["witness"], None, "is proved"),
        ("shrink", ["kind"], "fence", "may limit only"),
        ("shrink", ["kind"], "constraints", "may limit only"),
        ("shrink", ["kind"], "tubes", "tubes do not keep"),
        ("shrink", ["kind"], "split", "a split must be"),
        ("tubes", ["limits", "corridor"], halved, "tubes do not keep"),
        ("bound", ["limits", "corridor"], [[[0, 8], [[None, None], [0, 0.1]]]], "may limit only"),
    ],
)
def test_a_forged_shrinking_is_refused(kind, path, change, reason):
    data = shrunk_twice()
    assert reason in sosctrl.verify(altered(data, place(data, kind) + path, change)).reason


def test_a_shrinking_holds_only_below_its_cut_off_and_cannot_be_left_out():
    data = shrunk_twice()
    assert not sosctrl.verify(altered(data, STEPS, lambda steps: steps[2:]))
    only = altered(data, STEPS, lambda steps: [steps[0], steps[-1] | {"witness": None}])
    assert not sosctrl.verify(altered(only, ["theorem", "cutoff"], None))


def two_ways():
    """x must be at least one away from zero at the end. The way up costs 0.81 and the way down 1.21."""
    return sosctrl.Problem(
        dynamics={"x": "u"},
        states={"x": (-3, 3)},
        inputs={"u": (-3, 3)},
        initial=[0.1],
        running_cost="u^2",
        terminal_constraints=["x^2 >= 1"],
        horizon=1,
    )


def soonest():
    return sosctrl.Problem(
        dynamics={"x": "u"},
        states={"x": (-2, 2)},
        inputs={"u": (-3, 3)},
        initial=[1],
        target=[0],
        running_cost="1 + u^2",
        horizon=2,
        free_time=True,
    )


SPLITS = {
    "an instant": (two_ways, lambda p: at_instant(p, 0.5, 0, 0.0), (1.21, 0.81)),
    "the end": (
        two_ways,
        lambda p: replace(Limits.none(definition_of(p).statement), target=((-math.inf, 0.0),)),
        (1.21, 0.81),
    ),
    "the final time": (soonest, lambda p: replace(Limits.none(definition_of(p).statement), horizon=0.5), (2.5, 2.0)),
}


@functools.cache
def branched(case):
    problem = SPLITS[case][0]()
    path = best_path(problem)
    hierarchy = first_hierarchy(problem, path := replace(path, cost=2 * path.cost), 6)
    hierarchy = with_branches(problem, hierarchy, path, SPLITS[case][1](problem))
    return [child.bound for child in hierarchy.children], certificate_of(problem, hierarchy)


@pytest.mark.parametrize("case", SPLITS)
def test_each_branch_is_bounded_by_its_own_optimum_and_the_whole_by_the_least(case):
    (bounds, certificate), optima = branched(case), SPLITS[case][2]
    assert all(0.9 * optimum < bound <= optimum for bound, optimum in zip(bounds, optima))
    assert sosctrl.verify(plain(certificate)).lower_bound == pytest.approx(min(bounds), rel=1e-9)


@pytest.mark.parametrize("case", SPLITS)
def test_no_branch_can_be_dropped_or_proved_by_the_other(case):
    (dearer, _), certificate = branched(case)
    data = plain(certificate) | {"bound": dearer - 1e-6}
    *before, split, first, second = data["theorem"]["steps"]
    for steps in (
        [split, first, second],
        [split, first],
        [split, first, first],
        [split, first, first, second],
        [first],
        [split | {"kind": "constraints"}, first],
        [split | {"kind": "tubes"}, first],
    ):
        assert not sosctrl.verify(altered(data, STEPS, before + steps))


@pytest.mark.parametrize(
    "limits",
    [
        {"corridor": [[[0.25, 0.5], [[None, 0]]]]},
        {"corridor": [[[0.5, 0.5], [[-1, 0]]]]},
        {"corridor": [[[0.5, 0.5], [[None, 0]]], [[0.25, 0.25], [[None, 0]]]]},
        {"target": [[None, 0]]},
    ],
)
def test_a_split_must_leave_no_trajectory_out(limits):
    data = plain(branched("an instant")[1])
    assert (
        "a split" in sosctrl.verify(altered(data, [*place(data, "split"), "limits"], lambda own: own | limits)).reason
    )


def test_a_distribution_cannot_be_split():
    data = altered(plain(branched("the end")[1]), ["problem", "initial", "x"], {"uniform": ["0", "0.1"]})
    assert "distribution" in sosctrl.verify(altered(data, ["theorem", "cutoff"], None)).reason


def test_the_split_falls_between_two_optima():
    problem = two_ways().replace(initial=[0])
    made = advance(problem, first_hierarchy(problem, path := best_path(problem), 6), path)
    split = best_split(definition_of(problem).model, made.attempt.spreads, path)
    assert split.what == "x at the end" and abs(split.limits.target[0][1]) < 0.9


def test_a_corridor_is_an_assumption_and_is_listed():
    problem = two_ways()
    path = best_path(problem)
    dearer = replace(path, states=0.1 - 1.1 * path.time[None], inputs=-1.1 + 0 * path.inputs, cost=1.21)
    hierarchy = Hierarchy.of(
        Builder(Tightening.of(Domain(definition_of(problem).model, True), dearer).assuming(0.1), Style()),
        SearchSettings(),
    )
    solution = sosctrl.Solution(found := advance(problem, hierarchy, dearer).solution)
    assert solution.lower_bound is None and 1.2 < solution.conditional_bound <= 1.21
    assert solution.assumptions[-1].startswith("while 0.9") and "corridor of 32 boxes" in str(solution)
    assert solution.assumptions[-1] in str(sosctrl.verify(plain(solution.certificate)))
    assert not sosctrl.verify(Certificate(definition_of(problem).document, replace(found.theorem, assumed=None)))


def test_pieces_are_graded_towards_an_end_where_the_slack_is_steep():
    times = [0, 1, 2, 3, 4]
    lengths = np.diff([0, *subdivide(times, np.array([0.01, 0.01, 0.01, 1])), 4])
    assert np.all(np.diff(lengths[-4:]) < 0) and lengths[-1] < 0.1
    assert subdivide(times, np.ones(4)) == pytest.approx(np.arange(1, 8) / 2)


def test_a_steep_function_is_cut_but_not_a_state_that_stands_as_its_logarithm():
    problem = sosctrl.Problem(
        dynamics={"x": "u*x"}, states={"x": (0.001, 1)}, inputs={"u": (-1, 1)}, initial=[0.5], horizon=1
    )
    domain = Domain(definition_of(problem).model, False)
    (x,) = domain.statement.states
    assert _may_be_cut(domain, 1 / x) and not _may_be_cut(domain, x)
