"""v and the controllers away from the start, against the value function tanh(1 - t) x^2 and Riccati equations."""

import functools
import math
import pickle
import shutil

import numpy as np
import pytest
import sympy as sp
from browser import in_browser, needs_chromium
from compiling import assert_same_in_c
from forging import altered, scaled, stored
from matplotlib import pyplot
from problems import REGULATOR_OPTIMUM, assert_brackets, regulator

import sosctrl
from sosctrl.solvers import choice


@pytest.fixture(autouse=True)
def few_starts_for_judging(monkeypatch):
    monkeypatch.setattr("sosctrl.attempts.region.SAMPLE", 1)


@functools.cache
def refined(name="plain", **options):
    problems = {"plain": regulator(), "open": regulator(states={}, inputs={"u": (-math.inf, math.inf)})}
    return sosctrl.refine(problems[name] if name in problems else sosctrl.example(name), **options)


def points_in(solution, t):
    return np.linspace(*solution.region(t)[0], 9)


@pytest.mark.parametrize("name", ["plain", "open"])
def test_v_is_a_tight_lower_bound_all_over_the_region(name):
    solution = refined(name)
    assert_brackets(solution, REGULATOR_OPTIMUM, 1e-3)
    assert 0 <= solution.value_margin < 1e-4 and "cost to go is at least v" in str(sosctrl.verify(solution.certificate))
    for t in (0, 0.3, 0.6):
        x = points_in(solution, t)
        truth = np.tanh(1 - t) * x**2
        assert np.all(solution.v(t, x) - solution.value_margin <= truth)
        assert solution.v(t, x) == pytest.approx(truth, rel=1e-2)


@pytest.mark.parametrize("form", ["paper", "compact"])
def test_solve_takes_one_program_and_keeps_the_bracket_and_the_moments(monkeypatch, form):
    plain, calls, run = sosctrl.solve(regulator(), 6, form=form), [], choice.run
    monkeypatch.setattr(choice, "run", lambda *arguments: calls.append(0) or run(*arguments))
    solution = sosctrl.solve(regulator(), 6, form=form, region="box")
    assert len(calls) == 1 and solution.form == form and plain.region is plain.value_margin is None
    for key in ("lower_bound", "dual_value", "primal_value"):
        assert getattr(solution, key) == pytest.approx(getattr(plain, key), rel=1e-4)
    for name in ("mu_T", "gamma"):
        assert solution.moments[name][0, 1] == pytest.approx(plain.moments[name][0, 1], abs=1e-3)
    x = np.linspace(-1.5, 1.5, 7)
    assert solution.v(0, x) == pytest.approx(np.tanh(1) * x**2, abs=2e-2)
    assert solution.simulate([-1]).cost == pytest.approx(REGULATOR_OPTIMUM, rel=1e-2)
    assert plain.v(0, -1) < 0.9 * REGULATOR_OPTIMUM


@pytest.mark.long
def test_a_box_is_served_by_the_largest_of_several_v(tmp_path, monkeypatch):
    monkeypatch.setattr("sosctrl.search.region_programs._BOX_LEVELS", [(6, 4)])
    problem = regulator(dynamics={"x": "u + x^2/4"})
    solution = sosctrl.refine(problem, region={"x": (-1.5, 1.5)})
    assert len(solution.certificate.values) > 1 and solution.region(0.5).tolist() == [[-1.5, 1.5]]
    t, x = sp.symbols("t x")
    for start in (-1.4, 0.3, 1.4):
        fresh = sosctrl.refine(problem.replace(initial=[start]), region=0)
        assert 0.995 * fresh.lower_bound < solution.v(0, start) <= fresh.upper_bound + solution.value_margin
        assert solution.simulate([start]).cost < 1.01 * fresh.upper_bound
    assert float(solution.v.as_expr().xreplace({t: 0.1, x: 0.7})) == pytest.approx(solution.v(0.1, 0.7))
    law = solution.controller.as_expr()[0].xreplace({t: sp.Float(0.1), x: sp.Float(0.7)})
    assert float(law) == pytest.approx(solution.controller(0.1, 0.7)[0])
    assert sosctrl.load_solution(saved(solution, tmp_path)).v(0, -1.4) == solution.v(0, -1.4)
    for name in ("controller", "value_controller") if shutil.which("cc") else ():
        (folder := tmp_path / name).mkdir()
        assert_same_in_c(getattr(solution, name), folder, 1, 1, 1)


def saved(solution, folder):
    solution.save(folder / "s.json")
    return folder / "s.json"


def test_the_result_says_how_good_each_law_is(tmp_path):
    solution = refined()
    assert list(solution.laws) == ["moments", "value", "predictive"] and "use this one" in str(solution)
    for law in solution.laws.values():
        excess = max(run.cost / (np.tanh(1) * run.states[0, 0] ** 2) - 1 for run in law.runs)
        assert -1e-6 < excess <= law.excess + 1e-6 < 1e-2
    for loaded in (sosctrl.load_solution(saved(solution, tmp_path)), pickle.loads(pickle.dumps(solution))):
        assert loaded.to_dict() == solution.to_dict()
        assert loaded.predictive_controller(0.2, [0.8]) == pytest.approx(-np.tanh(0.8) * 0.8, rel=2e-2)
    assert np.isnan(solution.predictive_controller(0, [np.nan])).all()


def test_the_predictive_law_keeps_a_state_constraint_and_meets_the_target():
    solution = sosctrl.solve(sosctrl.example("bryson_denham"), 6, form="compact", pieces=4, region=0.1)
    run = solution.simulate([0.005, 0.97], law="predictive")
    best = 2 / 9 * (0.97**3 / (1 / 9 - 0.005) + 9)  # each arc to the wall costs 2 v^3 / (9 distance)
    assert run.violation < 1e-3 and run.cost == pytest.approx(best, rel=1e-2)
    assert solution.best_law == "predictive"


def test_the_predictive_law_ends_a_free_time_on_the_target():
    solution = sosctrl.solve(sosctrl.example("min_time"), 6, form="compact", pieces=4, region=0.1)
    run = solution.simulate([0.25, 0.95], law="predictive")
    assert run.violation < 1e-3 and run.final_time == pytest.approx(0.95 + 2 * math.sqrt(0.25 + 0.95**2 / 2), rel=1e-2)


def test_the_predictive_law_keeps_a_mixed_constraint():
    solution = sosctrl.solve(regulator(path_constraints=["u >= -0.4*x"]), 6, region=0.1)
    assert solution.simulate([1.05], law="predictive").violation < 1e-3


def test_a_regulator_has_a_proved_bound_and_a_law_of_the_state():
    solution = refined("regulator")
    assert_brackets(solution, math.sqrt(3), 1e-3)
    assert solution.upper_bound is None and solution.problem.time not in solution.controller.as_expr().free_symbols
    x = np.array([0.9, -0.1])
    assert solution.v(0, x) == pytest.approx(x @ [[math.sqrt(3), 1], [1, math.sqrt(3)]] @ x, rel=2e-3)
    for law in (solution.controller, solution.value_controller):
        assert law(0, x) == law(50, x) == pytest.approx(-x @ [1, math.sqrt(3)], rel=3e-2)
    assert solution.simulate(law="predictive").cost == pytest.approx(math.sqrt(3), rel=1e-2)


@pytest.mark.parametrize(("cost", "message"), [("x^2 + u^2 + 1", "never zero"), ("x + u^2", "at least zero")])
def test_a_regulator_needs_a_cost_that_can_settle(cost, message):
    with pytest.raises(sosctrl.InputError, match=message):
        regulator(horizon=math.inf, running_cost=cost)


VALUE = ["values", 0]
FORGERIES = [
    ("plain", [*VALUE, "step", "witness", "v", 2, "coefficients"], scaled(1.01), "margin of v"),
    ("plain", [*VALUE, "margin"], -1e-3, "margin of v"),
    ("plain", [*VALUE, "step", "witness", "costs"], False, "with costs"),
    ("plain", [*VALUE, "step", "tubes", "forward"], [[[None, None]]], "no forward tube"),
    ("plain", [*VALUE, "discount"], 1.0, "only a regulator"),
    ("open", [*VALUE, "step", "witness", "graph", "edges"], lambda edges: edges[:-1], "no edge covers the exit"),
    ("regulator", ["theorem", "discount"], 0.0, "needs a discount"),
    ("regulator", ["theorem", "discount"], -1e-4, "only a regulator"),
    ("regulator", ["theorem", "discount"], 1e-2, "is proved"),
]


@pytest.mark.parametrize(("name", "path", "change", "reason"), FORGERIES)
def test_a_forgery_is_rejected_with_the_reason(name, path, change, reason):
    assert reason in sosctrl.verify(altered(stored(refined(name)), path, change)).reason


@pytest.mark.parametrize("region", [-0.1, 2, True, "tube", {"y": (0, 1)}, {"x": (1, 0)}, {"x": (5, 6)}, {"x": 1}])
def test_a_bad_region_is_refused(region):
    with pytest.raises(sosctrl.InputError, match="region"):
        sosctrl.refine(regulator(), region=region)


def test_the_command_line_takes_each_kind_of_region(cli):
    for words, wanted in ((["--region", "x=-1:1"], True), (["--region", "0.1"], True), (["--region", "0"], False)):
        status, figures, _ = cli("solve", "discounted", "--degree", 4, "--json", *words)
        assert status == 0 and (figures["best_law"] is not None) == (figures["value_margin"] is not None) == wanted


def test_the_picture_is_cut_to_the_region_and_shows_runs_and_a_level():
    solution = refined()
    ax = solution.plot_value("t", "x", level=0.5, law="value")
    assert ax.get_ylim() == pytest.approx(solution.region.hull[0])
    assert {"value law", "beyond: cost over 0.5"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    t, x = np.concatenate([path.vertices for path in ax.collections[2].get_paths()]).T
    assert np.tanh(1 - t) * x**2 == pytest.approx(0.5, rel=1e-2)
    pyplot.close("all")


@needs_chromium
def test_the_report_shows_the_runs_on_which_a_law_was_judged(tmp_path):
    refined().write(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    legend = in_browser(page, 'choose("runs", "predictive"); return legend();', tmp_path)
    assert "runs of the predictive law (projected)" in legend
