"""Guarantees against closed forms, and against runs of their C laws that share no code with sosctrl."""

import functools
import json
import math
import pickle
import shutil

import numpy as np
import pytest
import sympy as sp
from adversary import Plant, compiled_law, contradictions

import sosctrl

needs_a_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
SCALAR = {"dynamics": {"x": "u"}, "states": {"x": (-2, 2)}, "inputs": {"u": (-2, 2)}, "initial": [1], "horizon": 1}
QUADRATIC = SCALAR | {"running_cost": "x^2 + u^2"}
STEADY = QUADRATIC | {"horizon": math.inf, "initial": [0.3]}
HINDERED = {"period": 0.05, "errors": {"x": 0.01}}
CASES = {
    "riccati": (QUADRATIC, {}),
    "own law": (QUADRATIC, {"law": "-x"}),
    "gain": (SCALAR | {"running_cost": "-x^2 - u^2", "maximise": True}, {"law": {"u": "-x"}}),
    "hindered": (
        QUADRATIC | {"dynamics": {"x": "u + w"}, "disturbances": {"w": (-0.1, 0.1)}, "target": {"x": 0}},
        {"law": "-4*x", **HINDERED},
    ),
    "saturated": (STEADY | {"dynamics": {"x": "x + u"}, "inputs": {"u": (-1, 1)}}, {}),
    "pushed": (STEADY | {"dynamics": {"x": "u + w"}, "disturbances": {"w": (-0.1, 0.1)}}, {"law": "-x", **HINDERED}),
    "no input": ({"dynamics": {"x": "x^3 - x"}, "running_cost": "x^2", "initial": [0.5], "horizon": math.inf}, {}),
}


@functools.cache
def proved(name):
    stated, options = CASES[name]
    return sosctrl.guarantee(sosctrl.Problem(**stated), **options)


@needs_a_compiler
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in ("hindered", "own law", "gain"))) for name in CASES]
)
def test_it_verifies_and_no_run_of_its_c_law_contradicts_it(name, tmp_path):
    found, options = proved(name), CASES[name][1]
    assert found.status == "proved" and sosctrl.verify(found.certificate)
    assert contradictions(found, tmp_path, 300, options.get("period", 0), options.get("errors")) == set()


@pytest.mark.long
@needs_a_compiler
def test_the_adversary_finds_what_a_longer_period_breaks(tmp_path):
    assert {"miss", "funnel", "cost"} <= contradictions(proved("hindered"), tmp_path, 300, period=0.9)


def test_the_ceiling_is_just_above_the_riccati_value():
    found, x = proved("riccati"), np.linspace(0.8, 1.2, 9)
    assert found.starts == {"x": pytest.approx((0.8, 1.2))} and found.final_time == 1
    above = (found.cost(0, [x]) - math.tanh(1) * x**2) / math.tanh(1)
    assert 0 <= above.min() <= above.max() <= found.excess < 5e-3
    assert found.covers(0, [x]).all() and not found.covers(0, [0.5]) and not found.covers(1.01, [0.65])
    assert found.cost(0, [0.5]) == math.inf and not found.covers(0, [math.nan])


@pytest.mark.parametrize(("name", "sign"), [("own law", 1), ("gain", -1)])
def test_a_law_of_ones_own_is_judged_by_its_true_cost(name, sign):
    found, x, factor = proved(name), np.linspace(0.8, 1.2, 9), 1 - math.exp(-2)
    assert found.law(0.3, [x]) == pytest.approx(-x[None])
    assert np.all(sign * found.cost(0, [x]) >= factor * x**2)
    assert sign * found.cost(0, [x]) == pytest.approx(factor * x**2, rel=5e-3)
    true_excess = (factor / math.tanh(1) - 1) * 1.2**2
    assert true_excess <= found.excess <= true_excess + 0.01
    assert ("gains at least" in str(found)) == (sign < 0)


def test_a_miss_is_stated_with_the_problem_that_the_ceiling_belongs_to():
    found = proved("hindered")
    assert (0.1 + 4 * 0.01) / 4 < found.miss["x"] < 0.2  # a steady push and a steady error leave the former
    words = " ".join(str(found).split())
    assert "whose target is wider by that much" in words and "-0.1 <= w <= 0.1" in words and "0.05" in words


@pytest.mark.parametrize("name", ["saturated", "no input"])
def test_a_region_is_nearly_all_of_the_basin_and_no_more(name):
    found = proved(name)
    assert list(found.covers(0, [[-1, -0.9, 0, 0.9, 1]])) == [False, True, True, True, False]
    assert found.miss == {"x": 0} and found.final_time is None and "converges to x = 0" in str(found)


def test_a_regions_ceiling_is_above_the_true_cost():
    x = np.linspace(-0.9, 0.9, 37)
    assert np.all(proved("no input").cost(0, [x]) >= -np.log(1 - x**2) / 2)


def test_a_regulator_under_a_disturbance_is_only_said_to_come_near():
    assert 0.11 <= proved("pushed").miss["x"] < 0.3 and "converges" not in str(proved("pushed"))
    assert proved("pushed").excess is None and "optimum" not in str(proved("pushed"))  # W leaves out the cost at rest


@needs_a_compiler
@pytest.mark.parametrize("name", ["riccati", "saturated"])
def test_every_export_is_the_law_that_was_proved(name, tmp_path):
    found, x = proved(name), np.array([[-3, -0.2, 0.7, 1.1, 9]])
    found.problem.save(tmp_path / "plant.toml")
    in_c, in_casadi = compiled_law(found, Plant(tmp_path / "plant.toml"), tmp_path), found.law.to_casadi()
    formula = sp.lambdify(sp.symbols("t x"), found.law.as_expr()[0], "math")
    for t in (-1, 0, 0.37, 1, 2):
        expected = pytest.approx(found.law(t, x)[0], abs=1e-12)
        assert in_c(t, x)[0] == expected and in_casadi(t, x).full()[0] == expected
        assert [formula(t, value) for value in x[0]] == expected
        assert [found.law.to_control().output(t, [], [value])[0] for value in x[0]] == expected
        assert found.cost.to_casadi()(t, x).full()[0] == pytest.approx(found.cost(t, x))
        assert list(found.covers.to_casadi()(t, x).full()[0]) == list(found.covers(t, x))
    assert np.isnan(
        [in_c(0, np.array([[np.nan]])).item(), found.law(0, [np.inf])[0], float(in_casadi(np.nan, 0))]
    ).all()


@pytest.mark.parametrize("name", ["gain", "pushed"])
def test_it_comes_back_whole_from_a_file_and_a_pickle(name, tmp_path):
    found = proved(name)
    found.save(tmp_path / "guarantee.json")
    for again in (sosctrl.load_guarantee(tmp_path / "guarantee.json"), pickle.loads(pickle.dumps(found))):
        assert again.to_dict() == found.to_dict() and again.cost(0, [1]) == found.cost(0, [1])
    data = json.loads((tmp_path / "guarantee.json").read_text())
    data["guarantee"]["law"]["formulas"] = [["x"]]
    (tmp_path / "forged.json").write_text(json.dumps(data))
    with pytest.raises(sosctrl.InputError, match="not valid"):
        sosctrl.load_guarantee(tmp_path / "forged.json")


@pytest.mark.parametrize("name", ["hindered", "saturated"])
def test_the_runs_in_its_picture_begin_at_the_edge_and_stay_inside(name):
    found = proved(name)
    runs = [line.get_xydata().T for line in found.plot().lines if len(line.get_xdata()) > 100]
    assert len(runs) == 10 and all(found.covers(t, [x]).all() for t, x in runs)
    assert all(not found.covers(0, [x[0] + np.array([-0.01, 0.01])]).all() for _, x in runs)


@pytest.mark.long
def test_starts_that_are_too_wide_fail_with_the_smaller_claim():
    problem = sosctrl.Problem(**QUADRATIC, path_constraints=["x <= 1.15"])
    found = sosctrl.guarantee(problem, law="-x")
    assert found.status == "failed" and "x <= 1.15" in found.reason and "smaller claim" in str(found)
    assert found.starts == {"x": pytest.approx((0.9, 1.1))} and sosctrl.verify(found.certificate)


@pytest.mark.long
def test_a_law_that_breaks_a_constraint_is_told_by_how_much(tmp_path):
    found = sosctrl.guarantee(sosctrl.Problem(**QUADRATIC, path_constraints=["x >= 0.5"]), starts=0.01, law="-x")
    assert found.status == "failed" and "may break x >= 0.5 by up to 0.1" in found.reason
    found.save(tmp_path / "guarantee.json")
    assert sosctrl.load_guarantee(tmp_path / "guarantee.json").reason == found.reason


def test_an_unstable_loop_gets_nothing():
    found = sosctrl.guarantee(sosctrl.Problem(**STEADY), law="x")
    assert found.status == "failed" and "does not come to rest" in found.reason
    assert found.certificate is None and not found.covers(0, [0]) and found.excess is None
    with pytest.raises(sosctrl.SosctrlError, match="nothing is proved"):
        found.law(0, [0])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"starts": "largest"}, "is for a regulator"),
        ({}, {"starts": -0.1}, "a share from 0 to 1"),
        ({}, {"starts": {"y": (0, 1)}}, "'y' is not a state"),
        ({}, {"starts": {"x": (1, 3)}}, "beyond its bounds"),
        ({}, {"starts": {"x": (1, 0)}}, "the lower one first"),
        ({}, {"period": math.nan}, "period: expected a finite number"),
        ({}, {"errors": {"x": -1}}, "errors: x"),
        ({}, {"errors": 0.1}, "a dictionary by state"),
        ({}, {"law": {"f": "x"}}, "'f' is not an input"),
        ({}, {"law": ["x", "x"]}, "one formula for each input"),
        ({}, {"law": "u"}, "may hold only the states"),
        ({}, {"law": lambda t, x: -x}, "not a function"),
        ({"horizon": math.inf}, {"law": "-x*t"}, "may hold only the states and constants"),
        ({"horizon": math.inf, "discount": 1}, {}, "a discount on an infinite horizon"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(changes, options, message):
    with pytest.raises(sosctrl.InputError, match=message):
        sosctrl.guarantee(sosctrl.Problem(**QUADRATIC | changes), **options)


@pytest.mark.long
def test_the_command_writes_a_certificate_a_law_and_a_report(cli, tmp_path):
    sosctrl.Problem(**QUADRATIC).save(path := tmp_path / "plant.toml")
    options = ["--law", "u=-x", "--starts", "x=0.9:1", "--period", 0.01, "--errors", "x=0.001"]
    status, figures, _ = cli("guarantee", path, *options, "--out", tmp_path, "--json")
    assert (status, figures["status"], figures["starts"]) == (0, "proved", {"x": [0.9, 1]})
    assert json.loads((tmp_path / "guarantee-result.json").read_text()) == figures
    assert "void controller(" in (tmp_path / "law.c").read_text()
    assert "<img" in (tmp_path / "guarantee.html").read_text("utf-8")
    status, words, _ = cli("verify", tmp_path / "guarantee.json")
    assert status == 0 and "u = -x" in words and "samples held for up to 0.01" in words
