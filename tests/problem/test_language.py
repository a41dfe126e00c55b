"""Waypoints at fixed times, initial(x), inputs from a finite set, decisions and tables; and mistakes in any of them."""

import numpy as np
import pytest
from networks import LANGUAGE, language, refined
from scipy.interpolate import CubicSpline

import sosctrl
from sosctrl import InputError
from sosctrl.output.folder import write_folder
from sosctrl.solution.solution import findings_of


def integrator(**changes):
    options = {"dynamics": {"x": "u"}, "states": {"x": (-3, 3)}, "inputs": {"u": (-4, 4)}, "initial": [0], "horizon": 1}
    return sosctrl.Problem(**options | {"running_cost": "u^2"} | changes)


def assert_closed(solution, optimum):
    assert solution.lower_bound <= optimum + 1e-9 <= solution.upper_bound + 1e-5 * abs(optimum)
    assert solution.gap <= 1e-3 and sosctrl.verify(solution.certificate)


def round_trip(solution, folder):
    write_folder(findings_of(solution), folder, seconds=0.3)  # time for the first pictures only
    loaded = sosctrl.load_solution(folder / "solution.json")
    assert loaded.to_dict() == solution.to_dict()
    assessed = sosctrl.assess(loaded, folder / "trajectory.csv")
    assert assessed.admissible and assessed.cost == pytest.approx(solution.upper_bound, rel=1e-5)
    return loaded


def test_waypoints_give_a_cubic_spline(tmp_path):
    times, heights = [0, 0.3, 0.7, 1], [0, 0.1, -0.05, 0]
    gates = [{"time": t, "constraints": [f"x == {x}"]} for t, x in zip(times[1:3], heights[1:3])]
    limits = {"states": {"x": (-1, 1), "v": (-2, 2)}, "inputs": {"u": (-20, 20)}}
    problem = integrator(dynamics={"x": "v", "v": "u"}, initial=[0, 0], target={"x": 0}, waypoints=gates, **limits)
    fine, spline = np.linspace(0, 1, 100_001), CubicSpline(times, heights, bc_type=((1, 0), (2, 0)))
    solution = sosctrl.refine(problem)
    assert_closed(solution, np.trapezoid(spline(fine, 2) ** 2, fine))
    assert round_trip(solution, tmp_path).laws["predictive"].violation < 1e-2
    assert "waypoint 1" in sosctrl.assess(solution, [0, 1], [[0, 0]]).trajectory.worst


def test_the_ends_can_be_tied(tmp_path):
    solution = refined("coupled_ends")
    assert_closed(solution, -4 / 3)
    assert round_trip(solution, tmp_path).trajectory.state_names == tuple(map(str, solution.problem.states))


def test_a_decision_is_chosen_and_is_no_state(tmp_path):
    solution = sosctrl.refine(language("design"))
    assert_closed(solution, 0.0125)
    assert round_trip(solution, tmp_path).to_dict()["decisions"] == pytest.approx({"k": 0.75}, abs=1e-3)
    assert solution.v(0, solution.trajectory.states[:, 0]) == pytest.approx(0.0125, rel=0.02)


@pytest.mark.long
def test_a_finite_input_takes_only_its_values_and_pays_for_them(tmp_path):
    solution = sosctrl.refine(integrator(inputs={"u": {"values": [0, 1, 3]}}, target=[2]))
    assert_closed(solution, 5)  # half the time at 1 and half at 3, where an interval would cost 4
    runs = [round_trip(solution, tmp_path).trajectory, *(solution.simulate(law=law) for law in solution.laws)]
    assert len(runs) == 4 and all(set(np.unique(run.inputs)) <= {0, 1, 3} for run in runs)
    assert not sosctrl.assess(solution, [0, 1], [[2, 2]]).admissible
    assert not sosctrl.assess(solution, [0, 1], [[1, 3]]).admissible


@pytest.mark.parametrize(
    "text", ["t,r\n0,0\n0.5,1\n1,0\n", "\ufeffTime (s);Speed\r\n0;0\r\n0,5;1\r\n1;0\r\n", "0 0\n.5 1\n1 0"]
)
def test_a_table_is_read_as_people_save_it_and_is_embedded(text, tmp_path):
    (tmp_path / "r.csv").write_text(text, encoding="utf-8", newline="")
    inline = integrator(running_cost="(u - r)^2", tables={"r": {"time": [0, 0.5, 1], "values": [0, 1, 0]}})
    problem = integrator(running_cost="(u - r)^2", tables={"r": {"file": str(tmp_path / "r.csv")}})
    (tmp_path / "r.csv").unlink()
    problem.save(tmp_path / "p.toml")
    assert sosctrl.load(tmp_path / "p.toml") == inline


def test_a_table_is_tracked(tmp_path):
    table = {"r": {"time": [0, 0.5, 1], "values": [0, 1, 0]}}
    solution = sosctrl.refine(integrator(running_cost="(u - r)^2", tables=table, target=[0]))
    assert_closed(solution, 0.25)  # u is r less its mean
    assert round_trip(solution, tmp_path).controller(0.25, [-0.0625])[0] == pytest.approx(0, abs=0.05)


SECOND_WAYPOINT = '\n[[waypoints]]\ntime = 10\nconstraints = ["x == 0"]'
MISTAKES = [
    ("shortcut", 'to = "tunnel"', 'to = "tunel"', r"\[\[transitions\]\] 2: to: unknown mode 'tunel'.*tunnel"),
    ("shortcut", 'x = "0.6", ', "", r"\[\[transitions\]\] 3: reset: x: .*without a value; give it one"),
    (
        "shortcut",
        'to = "tunnel"\nguard = ["y == 1"]\nreset = { z = "1" }',
        'to = "south"',
        r"\[modes.tunnel\]: cannot be reached",
    ),
    ("shortcut", "free = true", "free = true\ntransitions = 0", r"\[time\] transitions: 0 is too few.*at least 1"),
    ("shortcut", "free = true", "free = true\ntransitions = 101", "limit of 100"),
    ("shortcut", 'guard = ["y == 0"]', 'guard = ["w == 0"]', r"\[\[transitions\]\] 1: guard"),
    ("shortcut", "initial = { x = -0.8, y = 0.8, th = 0 }", "", "initial"),
    ("waypoints", '"y == 0"]', '"y == 0"]' + SECOND_WAYPOINT, r"\[\[waypoints\]\] 3.*order"),
    ("waypoints", "time = 50", "time = 61", r"\[\[waypoints\]\] 2.*horizon"),
    ("tracking", "horizon = ", "horizon = 100", r"\[tables.\w+\].*cover"),
]


@pytest.mark.parametrize(("name", "old", "new", "message"), MISTAKES)
def test_a_mistake_gets_the_file_the_key_and_the_fix(name, old, new, message, tmp_path):
    text = (LANGUAGE / f"{name}.toml").read_text(encoding="utf-8")
    assert old in text
    (tmp_path / "mine.toml").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        sosctrl.load(tmp_path / "mine.toml")
