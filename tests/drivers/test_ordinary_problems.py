"""Problems that release 0.2 got wrong or could not do, each with its optimum in closed form."""

import json
import math
from dataclasses import replace

import pytest
from matplotlib.figure import Figure
from networks import out_and_back, sawtooth
from problems import assert_brackets, fault, regulator

import sosctrl
from sosctrl.model.narrowing import Limits
from sosctrl.output.summary import summary_text
from sosctrl.problem.problem import definition_of
from sosctrl.search.advice import limits_to_state
from sosctrl.solution.solution import findings_of


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("false_floor", 2),
        ("tiny_floor", math.sqrt(math.pi) / 2 * math.erf(1)),
        ("table_zero", 1.5625),
        ("wp_free", 1.9),
        ("wp_horizon", 0.5),
        ("priced_jump", 0.75),
        ("jumps_at_start", 0.7),
    ],
)
def test_the_bracket_closes_on_the_optimum(name, optimum):
    solution = sosctrl.refine(fault(name), region=0)
    assert solution.status == "optimal" and solution.upper_bound is not None
    assert_brackets(solution, optimum, 1e-3)


def test_a_guard_on_a_state_may_leave_a_mode_no_time():
    modes = {"a": {"initial": {"x": 0}}, "b": {"target": {"x": 2.5}}}
    at_once = {"from": "a", "to": "b", "guard": ["x <= 0"], "reset": {"x": "x + 1"}}
    problem = out_and_back(
        inputs={"u": (0.5, 1)}, horizon=5, initial={}, target={}, waypoints=[], modes=modes, transitions=[at_once]
    )
    solution = sosctrl.refine(problem, region=0)
    assert solution.trajectory.modes[0].end == 0
    assert_brackets(solution, 1.5, 1e-3)


def test_a_value_that_was_not_proved_closes_no_gap(monkeypatch):
    monkeypatch.setattr("sosctrl.bounds.domain.Domain.theorem", lambda *_: None)
    solution = sosctrl.refine(regulator(states={}, terminal_cost="-x"), region=0, time_limit=4)
    assert solution.status == "limit" and solution.conditional_bound is None
    assert "conditional" not in solution.notes[0] and "undercut" not in solution.notes[0]


def test_a_waypoint_at_the_cap_of_a_free_time_makes_the_trajectory_last():
    problem = out_and_back(horizon=2, target={}, waypoints=[{"time": (2, 3), "constraints": ["x >= 0.5"]}])
    assert_brackets(sosctrl.refine(problem, region=0), 2, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "optimum"), [(fault("parallel"), 0.6), (fault("name_clash"), 1), (sawtooth(2, 0.01), 1 / 6 + 0.02)]
)
def test_our_own_trajectory_is_read_back_and_found_admissible(problem, optimum, tmp_path):
    solution = sosctrl.solve(problem, 4)
    solution.trajectory.save(tmp_path / "run.csv")
    found = sosctrl.assess(solution, tmp_path / "run.csv")
    assert found.admissible and found.cost == pytest.approx(optimum, rel=1e-4)


def test_of_parallel_transitions_the_one_that_makes_a_run_admissible_is_taken():
    solution = sosctrl.solve(fault("parallel"), 2, polish=False)
    for u, cost in ((0.5, 0.6), (1, 3.5)):
        found = sosctrl.assess(solution, [0, 2], [[u, u]], modes=[("a", 0), ("b", 1)])
        assert found.admissible and found.cost == pytest.approx(cost)


def test_the_value_law_of_a_mode_has_a_formula_as_its_twin_without_modes_has():
    law = sosctrl.refine(fault("mode_export")).mode("b").value_controller
    assert "void controller" in law.to_c()
    formula = law.as_expr(saturate=True)[0].subs({"t": 1.5, "x": 0.37})
    assert float(formula) == pytest.approx(law(1.5, [0.37])[0]) == pytest.approx(0.26, abs=0.02)


def test_with_an_integral_constraint_v_is_said_to_bound_the_priced_cost_and_does():
    """u = -1 costs -1, and v at the start is about -0.55."""
    solution = sosctrl.solve(fault("integral_value"), 4, region=0.15)
    (multiplier,) = solution.certificate.values[0].step.witness.multipliers
    assert f"below the cost to go plus the rest of the integral of {multiplier:.9g}*u^2" in str(solution)
    assert -1 < solution.v(0, [0]) - solution.value_margin <= -1 + multiplier
    assert "priced" in solution.plot_value(ax=Figure().subplots()).get_title()


def test_a_saved_search_is_not_resumed_with_its_states_swapped(tmp_path):
    sosctrl.refine(fault("order_a"), region=0, folder=tmp_path)
    solution = sosctrl.refine(fault("order_b"), region=0, folder=tmp_path)
    assert any("another order" in note for note in solution.notes)
    assert_brackets(solution, 1.5, 1e-3)
    assert solution.v(0, [0, 1]) == pytest.approx(1.5, rel=1e-2)


def test_a_stored_solution_is_refused_if_its_certificate_has_another_order(tmp_path):
    for name in ("order_a", "order_b"):
        sosctrl.solve(fault(name), 2, polish=False).save(tmp_path / f"{name}.json")
    first, second = (json.loads((tmp_path / f"order_{name}.json").read_text()) for name in "ab")
    (tmp_path / "mixed.json").write_text(json.dumps(first | {"certificate": second["certificate"]}))
    with pytest.raises(sosctrl.InputError, match="another problem"):
        sosctrl.load_solution(tmp_path / "mixed.json")


def test_a_start_without_bounds_gets_its_region():
    problem = regulator(
        states={}, inputs={"u": (-1, 1)}, initial=[(-math.inf, math.inf)], running_cost="(x - t)^2 + u^2"
    )
    solution = sosctrl.solve(problem, 4, region=0.15)
    assert solution.region and solution.value_margin < 1e-3 and sosctrl.verify(solution.certificate)


def test_advice_names_what_is_missing_and_not_what_is_stated():
    assumed = replace(Limits.none(statement := definition_of(fault("stop_in_time")).statement), horizon=7.0)
    (advice,) = limits_to_state(statement, replace(assumed, states=((0.0, 4.0), (-math.inf, math.inf))))
    assert "cap on the final time" in advice and "bounds" not in advice


def test_a_cost_that_may_be_unbounded_is_said_to_be():
    solution = sosctrl.refine(fault("unbounded"), region=0, time_limit=6)
    notes = " ".join(solution.notes)
    assert solution.lower_bound is None and "it may be unbounded" in notes
    assert solution.conditional_bound is not None or "only a conditional bound" not in notes


def test_a_law_that_was_not_judged_is_named_and_one_that_misses_is_not_recommended(monkeypatch):
    monkeypatch.setattr("sosctrl.attempts.region.LAWS", ("moments",))
    solution = sosctrl.solve(regulator(), 4, region=0.1)
    assert any("Not judged" in note and "value and the predictive" in note for note in solution.notes)
    assert "use this one" in str(solution)
    found = findings_of(solution)
    missing = replace(found, laws={"moments": replace(found.laws["moments"], miss=0.03, violation=0.03)})
    assert "use this one" not in summary_text(missing) and "the best of those judged" in summary_text(missing)


def test_a_target_outside_the_picture_is_not_drawn_at_its_edge():
    solution = sosctrl.solve(fault("order_a"), 4, region=0.1)

    def stars(t):
        lines = solution.plot_value("x", "v", at={"t": t}, ax=Figure().subplots()).lines
        return [line.get_xydata().tolist() for line in lines if line.get_label() == "target"]

    assert stars(0) == [] and stars(2) == [[[0, 0]]]
