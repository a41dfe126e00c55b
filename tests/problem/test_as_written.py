"""Definitions, gains, algebraic variables, rates, durations, lookups and disturbances, each against a closed form."""

import csv
import json
import math
import pickle

import numpy as np
import pytest
from networks import LANGUAGE, language, refined

import sosctrl

with open(LANGUAGE / "references.csv", encoding="utf-8") as file:
    BEST = {row["problem"]: float(row["best"]) for row in csv.DictReader(file)}
HELPERS = ("rate of", "time in mode")
PLANT = {"dynamics": {"x": "u"}, "inputs": {"u": (-1, 1)}, "initial": {"x": 0}, "horizon": 1}


@pytest.mark.long
@pytest.mark.parametrize("name", ["algebraic", "rate_limit", "durations", "lookup"])
def test_the_bracket_holds_the_known_optimum_and_names_no_helper(name, tmp_path):
    solution = refined(name)
    assert solution.status == "optimal" and solution.lower_bound <= BEST[name] * (1 + 1e-6)
    assert solution.upper_bound == pytest.approx(BEST[name], 1e-4)
    solution.write(tmp_path)
    assert sosctrl.verify(tmp_path / "certificate.json").valid
    shown = [str(solution), json.dumps(solution.to_dict()), repr(solution.problem), solution.problem._repr_html_()]
    shown += [(tmp_path / file).read_text(encoding="utf-8") for file in ("trajectory.csv", "report.html")]
    assert not [helper for helper in HELPERS for text in shown if helper in text]
    again = sosctrl.load_solution(tmp_path / "solution.json")
    assert (again.lower_bound, again.trajectory.input_names) == (solution.lower_bound, solution.trajectory.input_names)
    assert sosctrl.assess(solution, tmp_path / "trajectory.csv").cost == pytest.approx(solution.upper_bound, 1e-5)


@pytest.mark.parametrize("name", ["definitions", "algebraic", "rate_limit", "durations", "lookup", "engine_map"])
def test_a_saved_file_is_the_same_problem_in_the_new_version(name, tmp_path):
    language(name).save(tmp_path / "again.toml")
    assert "version = 3" in (tmp_path / "again.toml").read_text()
    assert sosctrl.load(tmp_path / "again.toml") == language(name) == pickle.loads(pickle.dumps(language(name)))


@pytest.fixture(scope="module")
def gain():
    """The best input is 1/2, and the gain from (t, x) is x + (1 - t)/4."""
    problem = sosctrl.Problem(**PLANT, running_cost="-u^2", terminal_cost="x", maximise=True)
    return sosctrl.refine(problem, region=0.2)


def test_a_gain_keeps_its_sign_everywhere(gain, tmp_path):
    assert 0.2499 < gain.lower_bound <= 0.25 + 1e-9 and 0.25 <= gain.upper_bound < 0.2501
    assert gain.trajectory.cost == gain.lower_bound and gain.to_dict()["upper_bound"] == gain.upper_bound
    assert gain.v(0.5, [0.3]) == pytest.approx(0.425, abs=1e-3)
    assert float(gain.v.as_expr().subs({"t": 0.5, "x": 0.3})) == pytest.approx(0.425, abs=1e-3)
    assert gain.simulate([0.05]).cost == pytest.approx(0.3, abs=1e-3)
    judged = sosctrl.assess(gain, [0, 1], [[1, 1]])
    assert (judged.cost, judged.upper_bound) == pytest.approx((0, gain.upper_bound), abs=1e-9)
    verdict = sosctrl.verify(gain.certificate)
    assert (verdict.lower_bound, verdict.upper_bound) == (None, gain.upper_bound)
    gain.save(tmp_path / "gain.json")
    assert sosctrl.load_solution(tmp_path / "gain.json").upper_bound == gain.upper_bound


def test_a_certificate_of_a_gain_cannot_be_passed_off_as_one_of_a_cost(gain, tmp_path):
    gain.certificate.save(tmp_path / "proof.json")
    text = (tmp_path / "proof.json").read_text()
    (tmp_path / "proof.json").write_text(text.replace('"upper_bound"', '"lower_bound"'))
    with pytest.raises(sosctrl.InputError, match="claim"):
        sosctrl.verify(tmp_path / "proof.json")


def test_a_limit_on_a_rate_is_kept_and_the_input_stays_an_input():
    path = refined("rate_limit").trajectory
    assert (path.state_names, path.input_names) == (("x", "v"), ("u",))
    assert np.abs(np.diff(path.inputs[0])).max() > 0 and np.all(
        np.abs(np.diff(path.inputs[0])) <= np.diff(path.time) + 1e-7
    )
    sudden = sosctrl.assess(refined("rate_limit"), [0, 0.5, 1], [[0, 1, 0]])
    assert not sudden.admissible


def test_a_stay_keeps_both_ends_of_its_duration():
    assert refined("durations").trajectory.modes[1].end - refined("durations").trajectory.modes[1].start < 0.50001
    slow = {"dynamics": {"x": "u"}, "initial": {"x": 0}, "duration": (2, 3)}
    modes = {"slow": slow, "fast": {"dynamics": {"x": "2*u"}, "target": {"x": 3}}}
    parts = {"inputs": {"u": (-1, 1)}, "running_cost": 1, "horizon": 5, "free_time": True}
    solution = sosctrl.refine(
        sosctrl.Problem(modes=modes, transitions=[{"from": "slow", "to": "fast"}], **parts), region=0
    )
    assert 2.497 < solution.lower_bound <= 2.5 and solution.upper_bound == pytest.approx(2.5, 1e-5)


def test_laws_do_not_return_an_algebraic_variable():
    solution = refined("algebraic")
    path = solution.trajectory
    z = path.inputs[path.input_names.index("z")]
    assert z**3 + z == pytest.approx(path.states[0], abs=1e-5)
    assert solution.controller(0, [-2]) == pytest.approx(path.inputs[:1, 0], abs=0.05)
    assert solution.simulate([-2]).cost == pytest.approx(BEST["algebraic"], 2e-3)


def test_a_range_for_the_final_time_has_a_least_time():
    solution = sosctrl.refine(sosctrl.Problem(**PLANT | {"horizon": (2, 5)}, running_cost=1, target={"x": 1}), region=0)
    assert 1.998 < solution.lower_bound <= 2 and solution.upper_bound == pytest.approx(2, 1e-5)


def test_definitions_come_in_any_order_and_a_disturbance_is_at_its_middle():
    parts = PLANT | {"dynamics": {"x": "push + w"}, "definitions": {"push": "2*half", "half": "u/2"}}
    solution = sosctrl.solve(sosctrl.Problem(**parts, disturbances={"w": (0, 1)}, terminal_cost="x"), 2)
    assert (solution.lower_bound, solution.upper_bound) == pytest.approx((-0.5, -0.5), abs=1e-4)


def test_a_map_is_bilinear_between_its_points_and_may_come_from_a_file(tmp_path):
    (tmp_path / "map.csv").write_text(",0,0.5,1\n0,0,1,2\n1,0,2,1\n2,0,1,0.5\n")
    parts = {"inputs": {"u": (0, 1)}, "initial": {"x": 0.25, "y": 0}, "horizon": 1, "terminal_cost": "y"}
    problem = sosctrl.Problem(dynamics={"x": 0, "y": "f(x, u)"}, tables={"f": {"file": tmp_path / "map.csv"}}, **parts)
    solution = sosctrl.solve(problem, 2, polish=False)
    expected = 0.75 * (1 + 2) / 2 + 0.25 * (2 + 1) / 2
    assert sosctrl.assess(solution, [0, 1], [[0.75, 0.75]]).cost == pytest.approx(expected, 1e-9)


def test_a_tables_range_is_its_domain():
    parts = PLANT | {"dynamics": {"x": "u*f(x)"}, "tables": {"f": {"points": [-1, 0.5], "values": [1, 1]}}}
    solution = sosctrl.refine(sosctrl.Problem(**parts, terminal_cost="x", maximise=True), region=0)
    assert math.isclose(solution.lower_bound, 0.5, abs_tol=1e-5) and 0.5 <= solution.upper_bound < 0.501


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"definitions": {"a": "b", "b": "a + 1"}, "running_cost": "a"}, "circle: a uses b uses a"),
        ({"definitions": {"x": "1"}}, "x"),
        ({"definitions": {"a": "nothing + 1"}}, "nothing"),
        ({"algebraic": {"z": (0, 1)}, "running_cost": "z"}, "equalit"),
        ({"inputs": {"u": {"bounds": (-1, 1), "rates": (-1, 1)}}}, "rates"),
        ({"inputs": {"u": {"bounds": (-1, 1), "rate": (1, -1)}}}, "rate of u: the bounds .* are reversed"),
        ({"horizon": (3, 2)}, "horizon"),
        ({"disturbances": {"w": (0, "inf")}, "running_cost": "w"}, "finite"),
        ({"tables": {"f": {"points": [0, 0], "values": [1, 2]}}, "running_cost": "f(x)"}, "must increase"),
        ({"tables": {"f": {"points": [0, 1], "values": [1]}}, "running_cost": "f(x)"}, "expected 2 numbers"),
        ({"tables": {"f": {"points": [0, 1], "values": [1, 2]}}, "running_cost": "f(x, u)"}, "argument"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(sosctrl.InputError, match=message):
        sosctrl.Problem(**PLANT | changes)


def test_an_old_file_may_use_the_new_words_as_names(tmp_path):
    text = '[parameters]\nmaximise = 2\n[inputs]\nrate = [-1, 1]\n[dynamics]\nduration = "rate"\n[time]\nhorizon = 1\n'
    (tmp_path / "old.toml").write_text(text + '[initial]\nduration = 0\n[cost]\nterminal = "maximise*duration"\n')
    assert sosctrl.solve(sosctrl.load(tmp_path / "old.toml"), 2).upper_bound == pytest.approx(-2, 1e-6)
