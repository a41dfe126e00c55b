"""Sets in parts, and a v with knots: what they prove, and a forgery of each hypothesis."""

import functools
import json
import math
from dataclasses import replace

import pytest
import sympy as sp
from forcing import best_path, certificate_of, first_hierarchy, make
from forging import GRAPH, WITNESS, altered, breaks
from networks import gears
from scipy.integrate import quad

import sosctrl
from sosctrl.bounds.partition import Partition
from sosctrl.bounds.variables import Choice, Style
from sosctrl.certificate.format import encode
from sosctrl.model.narrowing import running_box
from sosctrl.problem.intervals import is_covered
from sosctrl.problem.problem import definition_of

CELL = [*GRAPH, "cells", 1]


def ramp(**changes):
    """From 0 to 2, at unit speed up to x = 1 and then at 1 + 4 (x - 1). The cost to go has a corner in its slope."""
    given = {"dynamics": {"x": "u*max(1, 4*x - 3)"}, "states": {"x": (0, 2)}, "inputs": {"u": (-1, 1)}, "initial": [0]}
    return sosctrl.Problem(**given | {"target": [2], "running_cost": 1, "horizon": 2, "free_time": True} | changes)


def in_parts(problem, cuts):
    hierarchy = first_hierarchy(problem, path := best_path(problem), 4, 2)
    level = replace(hierarchy.level, partition=Partition(cuts))
    hierarchy = hierarchy.standing_on(level, hierarchy.plan_of(level))
    hierarchy = make(problem, hierarchy, path)
    return json.loads(json.dumps(encode(certificate_of(problem, hierarchy))))


@functools.cache
def knotted():
    return in_parts(ramp(), (("x", (0.5, 1.0, 1.25, 1.6)), ("u", (0.0,))))


def test_a_v_with_knots_follows_a_corner_that_one_polynomial_cannot():
    optimum = 1 + math.log(5) / 4
    whole, parts = (sosctrl.verify(data).lower_bound for data in (in_parts(ramp(), ()), knotted()))
    assert 0 <= optimum - parts < min(2e-4, (optimum - whole) / 5)


def test_parts_go_with_a_free_start_and_with_modes():
    free = in_parts(ramp(initial=[(0, 0.6)]), (("x", (0.25, 1.0, 1.5)),))
    assert sosctrl.verify(free).lower_bound == pytest.approx(0.4 + math.log(5) / 4 - 1e-3, abs=1e-3)
    assert 1.849 < sosctrl.verify(in_parts(gears(), (("x", (0.5, 1.2)), ("z", (1.6, 2.5))))).lower_bound <= 1.85


def raised(series):
    return series | {"coefficients": [series["coefficients"][0] + 0.1, *series["coefficients"][1:]]}


@pytest.mark.parametrize(
    ("path", "change", "reason"),
    [
        breaks("parts-cover", [*CELL, "parts"], lambda parts: parts[:-1], "do not cover"),
        breaks("parts-inside", [*CELL, "parts", 0, "box", 0], lambda times: [times[0], sum(times) / 2], "same times"),
        breaks("knots-state", [*GRAPH, "knots", "variable"], 0, "rising values of a state"),
        ([*GRAPH, "knots", "values"], lambda values: values[::-1], "rising values"),
        breaks("knots-between", [*GRAPH, "knots", "values", 2], 1.3, "across a knot"),
        breaks("knots-joined", [*WITNESS, "v"], lambda v: [raised(v[0]), *v[1:]], "is proved"),
        ([*WITNESS, "v"], lambda v: v[:-1], "each of its slabs"),
        ([*WITNESS, "proofs"], lambda proofs: proofs | {"running 1/1": proofs["running 1/0"]}, "is proved"),
    ],
)
def test_a_broken_hypothesis_is_refused(path, change, reason):
    verdict = sosctrl.verify(altered(knotted(), path, change))
    assert not verdict and reason in verdict.reason, verdict.reason


@pytest.mark.parametrize("term", [breaks("parts-floor", [0, 1, 0, 0])])
def test_a_start_in_parts_has_a_constant_floor(term):
    data = in_parts(ramp(initial=[(0, 0.6)]), (("x", (0.25, 0.58)),))
    sloped = {"exponents": [[0] * 4, term], "coefficients": [0.0, 0.1]}
    assert "constant floor" in sosctrl.verify(altered(data, [*WITNESS, "starts", 0], sloped)).reason


def test_a_cover_leaves_out_no_corner_and_no_sliver():
    square, left, low = ((0.0, 2.0), (0.0, 2.0)), ((0.0, 1.0), (0.0, 2.0)), ((0.0, 2.0), (0.0, 1.0))
    assert is_covered(square, [left, low, ((1.0, 2.0), (1.0, 2.0))])
    assert not is_covered(square, [left, low])
    assert not is_covered(square, [left, ((math.nextafter(1, 2), 2.0), (0.0, 2.0))])


def test_the_search_cuts_the_range_of_a_steep_function():
    """A budget of 2 is best spent evenly."""
    given = {
        "dynamics": {"b": "-c"},
        "states": {"b": (0, 2)},
        "inputs": {"c": (0.01, 80)},
        "initial": [2],
        "target": [0],
    }
    solution = sosctrl.refine(sosctrl.Problem(**given, running_cost="-log(c)", horizon=1), region=0)
    assert "cells" in [entry["move"] for entry in solution.history] and solution.gap < 1e-3
    assert solution.lower_bound <= -math.log(2) and solution.controller(0, [2]).shape == (1,)


def test_the_search_cuts_the_range_of_a_steep_function_in_a_constraint():
    """The quickest way is at the speed limit throughout. One envelope for all of x proves only the time at 2, of 1."""
    limit = "2 - 0.75*(tanh(40*(x - 0.4)) - tanh(40*(x - 0.6)))"
    problem = ramp(dynamics={"x": "u"}, inputs={"u": (0, 2)}, path_constraints=[f"u <= {limit}"])
    speed = sp.lambdify("x", limit)
    optimum = quad(lambda x: 1 / speed(x), 0, 2, points=[0.4, 0.6])[0]
    solution = sosctrl.refine(problem, 0.11, region=0, time_limit=60)
    assert 0.89 * optimum <= solution.lower_bound <= optimum and "cells" in [
        entry["move"] for entry in solution.history
    ]


def test_an_abs_that_never_switches_leaves_a_formula_one_envelope():
    statement = definition_of(ramp(running_cost="log(abs(1 + exp(x)))^2")).model.first
    choice = Choice(statement, running_box(statement), Style(enveloped=True))
    assert list(choice.enveloped) == [statement.running_cost]
