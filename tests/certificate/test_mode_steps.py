"""What problems without modes have, on problems with them. Each optimum is known in closed form."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from forcing import at_instant, best_path, certificate_of, first_hierarchy, make, with_branches
from forging import altered, breaks
from networks import gears, sawtooth
from problems import ROOT

import sosctrl
from sosctrl.certificate.format import encode
from sosctrl.model.narrowing import Limits
from sosctrl.problem.problem import definition_of
from sosctrl.relaxation.layout import Layout

STEPS = ["theorem", "steps"]


def plain(certificate):
    return json.loads(json.dumps(encode(certificate)))


def relay(**changes):
    """From 0 to 2 in two units of time, twice as strongly from x = 1 on. With u^2 as the cost, that is 9/8."""
    options = {
        "horizon": 2,
        "running_cost": "u^2",
        "inputs": {"u": (-3, 3)},
        "states": {"x": (-2, 4)},
        "modes": {
            "weak": {"dynamics": {"x": "u"}, "initial": {"x": 0}},
            "strong": {"dynamics": {"x": "2*u"}, "target": {"x": 2}},
        },
        "transitions": [{"from": "weak", "to": "strong", "guard": ["x == 1"]}],
    }
    return sosctrl.Problem(**options | changes)


def test_a_discount_weighs_running_costs_and_jumps():
    solution = sosctrl.refine(gears(discount=0.5), region=0)
    optimum = 2 * (1 - math.exp(-0.5 * 1.75)) + 0.1 * math.exp(-0.5)
    assert solution.lower_bound <= optimum == pytest.approx(solution.upper_bound, rel=1e-5)
    assert solution.gap < 1e-3 and sosctrl.verify(plain(solution.certificate))


def test_an_integral_constraint_runs_over_all_modes():
    """The way takes 1.5 units of effort at a steady u, so with an energy of 1 it lasts 2.25."""
    problem = relay(running_cost=1, horizon=4, free_time=True, integral_constraints=["u^2 <= 1"])
    solution = sosctrl.refine(problem, 5e-3, region=0)
    assert solution.lower_bound <= 2.25 == pytest.approx(solution.upper_bound, rel=1e-4) and solution.gap < 5e-3
    data = plain(solution.certificate)
    assert sosctrl.verify(data)


@pytest.mark.parametrize("change", [breaks("modes-multipliers", lambda value: value / 2)])
def test_all_modes_have_the_same_multipliers(change):
    data = plain(
        sosctrl.solve(
            relay(running_cost=1, horizon=4, free_time=True, integral_constraints=["u^2 <= 1"]), 4
        ).certificate
    )
    forged = altered(data, [*STEPS, -1, "witness", "stays", 1, "witness", "multipliers", 0], change)
    assert sosctrl.verify(data) and "same multipliers" in sosctrl.verify(forged).reason


def shrunk_relay():
    return json.loads((ROOT / "tests" / "formats" / "3" / "certificate-shrunk-modes.json").read_text())


def test_boxes_that_were_shrunk_in_every_mode_keep_the_optimum():
    data = shrunk_relay()
    kinds = [step["kind"] for step in data["theorem"]["steps"]]
    assert 1.0 < sosctrl.verify(data).lower_bound <= 9 / 8

    def halved(corridor):
        return [[times, [[a, b] if None in (a, b) else [a, (a + b) / 2] for a, b in box]] for times, box in corridor]

    assert not sosctrl.verify(altered(data, [*STEPS, kinds.index("shrink"), "limits", "corridor"], halved))


@pytest.mark.parametrize("kind", [breaks("modes-crossings", "crossing")])
def test_a_stay_that_ends_as_a_span_begins_has_a_crossing_too(kind):
    data = shrunk_relay()
    shrink = [step["kind"] for step in data["theorem"]["steps"]].index("shrink")

    def without_instants(edges):
        return [[way, patch] for way, patch in edges if way["kind"] != kind or len(set(patch["box"][0])) > 1]

    forged = altered(data, [*STEPS, shrink, "witness", "stays", 0, "witness", "graph", "edges"], without_instants)
    assert "no edge covers the crossing" in sosctrl.verify(forged).reason


@pytest.mark.parametrize("split", ["an instant", "the final time"])
def test_branches_with_modes_hold_every_trajectory(split):
    problem = gears()
    path = best_path(problem)
    hierarchy = first_hierarchy(problem, path := replace(path, cost=1.5 * path.cost))
    sooner = replace(Limits.none(definition_of(problem).overview), horizon=2.0)
    limits = at_instant(problem, hierarchy.level.cuts[0], 0, 0.1) if split == "an instant" else sooner
    hierarchy = with_branches(problem, hierarchy, path, limits)
    low, high = sorted(child.bound for child in hierarchy.children)
    assert 1.84 < low <= 1.85 < 2.05 < high
    assert sosctrl.verify(plain(certificate_of(problem, hierarchy))).lower_bound == pytest.approx(low)


def test_a_split_at_the_instant_of_a_reset_loses_no_trajectory():
    """The one best reset is at t = 1/2, where x is both 1/2 and 0."""
    path = best_path(problem := sawtooth(1))
    hierarchy = first_hierarchy(problem, path := replace(path, cost=2 * path.cost))
    hierarchy = with_branches(problem, hierarchy, path, at_instant(problem, 0.5, 0, 0.25))
    assert 0.2 < sosctrl.verify(plain(certificate_of(problem, hierarchy))).lower_bound <= 0.25


def test_v_can_be_a_sum_over_groups_in_every_mode():
    problem = relay(
        states={"x": (-2, 4), "y": (-2, 2)},
        running_cost="u^2 + y^2",
        modes={
            "weak": {"dynamics": {"x": "u", "y": "-y"}, "initial": {"x": 0, "y": 1}},
            "strong": {"dynamics": {"x": "2*u", "y": "-y"}, "target": {"x": 2}},
        },
    )
    layout, path = Layout(groups=(frozenset("x"), frozenset("y"))), best_path(problem)
    grouped, whole = (first_hierarchy(problem, path, 6, layout=own) for own in (layout, Layout()))
    optimum = 9 / 8 + (1 - math.exp(-4)) / 2
    assert (
        grouped.plan.size.rows < whole.plan.size.rows and 0.99 * optimum < make(problem, grouped, path).bound <= optimum
    )


def test_the_predictive_law_passes_through_the_modes():
    solution = sosctrl.solve(relay(), 6, pieces=2, region=0.1)
    run = solution.simulate([0.1], law="predictive")
    assert [visit.mode for visit in run.modes] == ["weak", "strong"] and run.miss < 1e-3
    assert run.cost == pytest.approx(1.4**2 / 2, rel=0.03)
    assert solution.mode("strong").predictive_controller(1.5, [1.25]) == pytest.approx([0.75], abs=0.01)


def test_the_laws_of_all_modes_are_one_controller():
    solution = sosctrl.solve(gears(), 4, pieces=2)
    law, fast = solution.controller, solution.mode("fast").controller(1.2, [1.9])
    assert law.modes == ("slow", "fast") and set(law.as_expr()) == set(law.modes)
    assert law(1.2, [np.nan, 1.9], "fast") == law(1.2, [0, 1.9], 1) == fast
    assert law.to_control().output(1.2, [], [1, 0, 1.9]) == fast
    with pytest.raises(sosctrl.InputError, match="mode: expected one of slow; fast"):
        law(1.2, [0, 1.9])
