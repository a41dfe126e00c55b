import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from networks import LANGUAGE, ball, gears, language, out_and_back, refined, sawtooth

import sosctrl
from sosctrl import InputError

SHORTCUT = math.sqrt(2 / 15) + 1.2


def assert_closed(solution, optimum, gap=1e-3):
    assert solution.lower_bound <= optimum and solution.upper_bound >= optimum - 1e-5 * abs(optimum)
    assert solution.gap <= gap and sosctrl.verify(solution.certificate)


@pytest.fixture(scope="module")
def geared():
    return sosctrl.refine(gears())


def test_the_shortcut_is_found_and_proved():
    solution = refined("shortcut")
    assert_closed(solution, SHORTCUT)
    assert solution.lower_bound >= 1.5648
    visits = solution.to_dict()["modes"]
    assert [visit["mode"] for visit in visits] == ["north", "tunnel", "south"]
    assert [visit["end"] for visit in visits] == pytest.approx([SHORTCUT - 1.2, SHORTCUT - 0.2, SHORTCUT], abs=1e-4)
    assert np.isnan(solution.trajectory.states[-1, 0]) and solution.trajectory.state_names[-1] == "z"
    assert solution.mode("tunnel").v(0.8, [0.13]) == pytest.approx(0.765, abs=5e-3)


def test_an_impact_with_speeds_that_have_no_bounds():
    assert_closed(refined("impact"), 0.1862125786)


def test_a_guard_that_is_an_inequality_a_reset_and_a_price(geared):
    assert_closed(geared, 1.85)
    assert geared.trajectory.modes[0].end == pytest.approx(1, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"form": "compact", "pieces": [1], "solver": "clarabel"}, {"region": 0.1}])
def test_one_program_gives_the_bound_and_the_sequence(options):
    solution = sosctrl.solve(gears(), 4, **options)
    assert_closed(solution, 1.85, 0.02)
    assert [visit.mode for visit in solution.trajectory.modes] == ["slow", "fast"]
    assert (solution.value_margin is not None) == ("region" in options)


@pytest.mark.parametrize("cap", [0, 2])
def test_a_cap_on_transitions_binds(cap):
    solution = sosctrl.refine(sawtooth(cap), region=0)
    assert_closed(solution, 1 / (2 * cap + 2))
    assert len(solution.trajectory.modes) == cap + 1


def test_a_cycle_with_a_price_needs_no_cap():
    assert_closed(sosctrl.refine(sawtooth(None, 0.1), 5e-3, region=0), 0.35, 5e-3)


def test_a_cycle_for_free_gets_only_a_conditional_bound_and_the_fix():
    back = {"from": "fast", "to": "slow", "guard": ["z == 1"], "reset": {"x": "z"}}
    forth = {"from": "slow", "to": "fast", "guard": ["x == 1"], "reset": {"z": "x"}}
    solution = sosctrl.refine(gears(transitions=[forth, back]), region=0)
    assert solution.lower_bound == 0 and 1.998 <= solution.conditional_bound <= 2
    assert solution.assumptions == ("at most 100 transitions",) and "transitions = " in " ".join(solution.notes)


def test_waypoints_at_free_times_are_passed_in_order():
    solution = sosctrl.refine(out_and_back(), region=0)
    assert_closed(solution, 3)
    path = solution.trajectory
    assert [path.time[sample] for sample, _ in path.jumps] == pytest.approx([1, 2.5], abs=1e-3)
    laws = [solution.mode(waypoints=k).value_controller(t, [x])[0] for k, t, x in [(0, 0.5, 0.5), (1, 1.5, 0.5)]]
    assert laws == [1, -1]
    assert solution.simulate(law="value").cost == pytest.approx(3, abs=0.05)
    assessed = sosctrl.assess(solution, [0, 1.2, 2.9, 3.4], [[1, -1, 1]], hold="previous")
    assert assessed.admissible and assessed.cost == pytest.approx(3.4)
    assert "waypoint 2" in sosctrl.assess(solution, [0, 1, 2], [[1, -1]], hold="previous").trajectory.worst


@pytest.mark.long
def test_no_route_in_time_is_proved_infeasible():
    solution = sosctrl.solve(gears(horizon=1.5), 4)
    assert solution.status == "infeasible" and sosctrl.verify(solution.certificate).claim == "infeasible"


@pytest.mark.long
def test_bounces_are_located_as_events_and_endless_ones_stop_the_run():
    solution = sosctrl.solve(ball(3.7, max_transitions=4), 4, form="compact")
    times = [visit.end for visit in solution.simulate().modes[:3]]
    assert times == pytest.approx(math.sqrt(2) * np.array([1, 2, 2.5]), abs=1e-6)
    assert solution.lower_bound <= solution.upper_bound == pytest.approx(solution.simulate().cost, rel=1e-5)
    with pytest.warns(UserWarning, match="switches without end near t = 1.34"):
        assert solution.simulate([0.1, 0]).cost is None


@pytest.mark.long
def test_a_decision_a_table_a_finite_input_and_the_start_go_with_modes(tmp_path):
    modes = {
        "slow": {"states": {"x": (-1, 4)}, "dynamics": {"x": "u"}, "initial": {"x": (0, 0.5)}},
        "fast": {"states": {"z": (0, 4)}, "dynamics": {"z": "k*u"}, "target": {"z": 3}},
    }
    extras = {"decisions": {"k": (1, 2)}, "tables": {"r": {"time": [0, 4], "values": [1, 1]}}, "running_cost": "r"}
    problem = gears(modes=modes, inputs={"u": {"values": [0, 1]}}, terminal_cost="2*initial(x)", **extras)
    solution = sosctrl.refine(problem, region=0)
    assert_closed(solution, 1.85)
    assert solution.decisions == pytest.approx({"k": 2}, abs=1e-3) and solution.trajectory.state_names == ("x", "z")
    assert set(np.unique(solution.trajectory.inputs)) <= {0, 1}
    solution.write(tmp_path)
    assert sosctrl.load_solution(tmp_path / "solution.json").simulate().cost == solution.simulate().cost
    assert sosctrl.assess(solution, tmp_path / "trajectory.csv").gap <= 1e-3


def test_each_mode_has_a_v_that_is_proved_over_the_region(geared):
    assert geared.value_margin < 1e-3 and set(geared.laws) == {"moments", "value", "predictive"}
    for name, t, x, truth in [("slow", 0, -0.1, 1.95), ("slow", 0.5, 0.6, 1.25), ("fast", 1.2, 1.8, 0.6)]:
        assert truth - 0.02 <= geared.mode(name).v(t, [x]) - geared.value_margin <= truth
    run = geared.simulate([-0.1], law="value")
    assert run.cost == pytest.approx(1.95, abs=0.02)
    assert run.violation < 0.01  # its start is not the stated one, and that is no breach


def test_a_solution_with_modes_is_saved_drawn_and_exported(geared, tmp_path):
    geared.write(tmp_path)
    for copy in (sosctrl.load_solution(tmp_path / "solution.json"), pickle.loads(pickle.dumps(geared))):
        assert copy.to_dict() == geared.to_dict()
        assert copy.mode("fast").v(1.2, [2]) == geared.mode("fast").v(1.2, [2])
        np.testing.assert_array_equal(copy.region.lower, geared.region.lower)
    assert '"name":"fast"' in (tmp_path / "report.html").read_text()
    assert "in slow" in geared.plot_value().get_title()
    law = geared.mode("fast").controller
    assert "void fast(" in law.to_c("fast") and law.to_control().input_labels == ["z"]
    assert {symbol.name for symbol in law.as_expr().free_symbols} <= {"t", "z"}
    assert geared.mode("fast").moments["gamma"].mass == pytest.approx(0.75, abs=0.01)


def test_what_has_no_meaning_with_modes_says_where_to_look(geared):
    with pytest.raises(sosctrl.SosctrlError, match=r"solution.mode\('slow'\)"):
        geared.v(0, [0])
    with pytest.raises(InputError, match="unknown mode 'fats'.*fast"):
        geared.mode("fats")


def test_a_control_through_modes_is_assessed(geared):
    control = [0, 1.5, 2], [[1, 1, 1]]
    late = sosctrl.assess(geared, *control, modes=[("slow", 0), ("fast", 1.5)])
    assert late.admissible and late.cost == pytest.approx(2.1)
    early = sosctrl.assess(geared, [0, 1.5], [[1, 1]], modes=[("slow", 0), ("fast", 0.5)])
    assert not early.admissible and "the transition from slow to fast" in early.trajectory.worst
    assert "order of modes" in sosctrl.assess(geared, *control).trajectory.worst
    with pytest.raises(InputError, match="must begin with slow"):
        sosctrl.assess(geared, *control, modes=[("fast", 0)])
    forced = refined("impact")
    assert sosctrl.assess(forced, [0, forced.final_time], [[160, 160]], tolerance=1e-5).admissible


@pytest.mark.long
def test_sweep_relax_and_the_command_line_take_modes(cli, tmp_path):
    cases = sosctrl.sweep(gears(), initial={"x": [0, 0.5]}, degrees=[2], executor=ThreadPoolExecutor(1))
    assert [case.solution.upper_bound for case in cases] == pytest.approx([1.85, 1.35], abs=1e-4)
    program = sosctrl.relax(gears(), 2)
    program.save_sdpa(tmp_path / "gears.dat-s")
    assert set(program.to_sumofsquares().v) == {"slow", "fast"}
    words = "refine", LANGUAGE / "two_modes.toml", "--region", 0, "--out", tmp_path, "--json"
    status, first, _ = cli(*words)
    assert status == 0 and first["lower_bound"] <= 2 * math.sqrt(0.7) <= first["upper_bound"]
    again = sosctrl.refine(language("two_modes"), region=0, folder=tmp_path)
    assert list(again.history) == first["history"]
    assert cli("verify", tmp_path / "certificate.json")[0] == 0
    assert json.loads((tmp_path / "result.json").read_text())["modes"][1]["mode"] == "left"
    language("shortcut").save(tmp_path / "again.toml")
    assert sosctrl.load(tmp_path / "again.toml") == language("shortcut")
