"""The replay steps over nothing, and a reset excuses no breach."""

import math

import numpy as np
import pytest
from problems import fault, regulator

import sosctrl
from sosctrl.control.integrate import replay
from sosctrl.control.local import LocalSearch
from sosctrl.control.system import system_of
from sosctrl.problem.problem import definition_of

# Each is a function of z, with the area that it has.
PULSES = {
    "exp(-z^2)": math.sqrt(math.pi),
    "max(0, 1 - abs(z))": 1,
    "max(0, 1 - z^2)": 4 / 3,
    "max(0, min(z, 1 - z))": 1 / 4,
    "tanh(20*z) - tanh(20*z - 20)": 2,
    "1/(1 + z^2)^4": 5 * math.pi / 16,
}


def cost_at_unit_speed(**changes):
    """Of x = t over ten units of time, given as two rows."""
    problem = regulator(states={}, initial=[0], horizon=10, **changes)
    run, _ = replay(system_of(definition_of(problem).statement), np.zeros(1), np.array([0, 10.0]), np.ones((1, 2)))
    return run.costs()[-1]


@pytest.mark.parametrize("variable", ["t", "x"])
@pytest.mark.parametrize("shape", PULSES)
def test_a_narrow_pulse_in_a_formula_is_paid_for(shape, variable):
    for place, width in ((3.37, 1e-2), (5, 1e-5)):
        formula = shape.replace("z", f"(({variable} - {place})/{width})")
        assert cost_at_unit_speed(running_cost=formula) == pytest.approx(PULSES[shape] * width, rel=1e-6)


def test_a_pulse_in_an_input_is_paid_for():
    problem = regulator(running_cost="exp(-((u - 0.3)*1e5)^2)")
    run, _ = replay(system_of(definition_of(problem).statement), np.zeros(1), np.array([0, 1.0]), np.array([[0, 1.0]]))
    assert run.costs()[-1] == pytest.approx(math.sqrt(math.pi) * 1e-5, rel=1e-6)


@pytest.mark.parametrize("width", [1, 1e-6])
def test_a_pulse_in_a_table_is_paid_for_wherever_it_is(width):
    for start in np.linspace(0.1, 8.9, 12).round(3).tolist():
        table = {"time": [0, start, start + width / 2, start + width, 10], "values": [0, 0, 2, 0, 0]}
        assert cost_at_unit_speed(running_cost="r", tables={"r": table}) == pytest.approx(width, rel=1e-7)


def test_a_pulse_in_a_table_is_met_in_a_later_mode():
    problem = sosctrl.Problem(
        dynamics={"x": "u"},
        inputs={"u": (-1, 1)},
        horizon=10,
        tables={"r": {"time": [0, 7.368, 7.37, 7.372, 10], "values": [0, 0, 500, 0, 0]}},
        modes={"a": {"initial": {"x": 0}}, "b": {"cost": {"running": "r"}}},
        transitions=[{"from": "a", "to": "b"}],
    )
    found = sosctrl.assess(problem, [0, 10], [[0, 0]], modes=[("a", 0), ("b", 2.1)], time_limit=3, gap=10)
    assert found.cost == pytest.approx(1, rel=1e-8)


def test_the_best_trajectory_through_a_pulse_is_found_and_costs_what_it_says():
    solution = sosctrl.solve(fault("pulse_narrow"), 2)
    assert 0.1 * (1 - 1e-5) <= solution.upper_bound <= 0.1001
    assert not sosctrl.assess(solution, [0, 10], [[0, 0]]).admissible


@pytest.mark.parametrize("rate", [0, 1e5])
def test_neither_a_reset_nor_the_motion_after_it_excuses_a_missed_guard(rate, tmp_path):
    path = tmp_path / "p.toml"
    fault("guard_scale").save(path)
    path.write_text(path.read_text().replace("dynamics = { x = 0 }", f"dynamics = {{ x = {rate} }}"))
    solution = sosctrl.solve(sosctrl.load(path), 2, polish=False)

    def is_admissible(u, switch):
        return sosctrl.assess(solution, [0, 2], [[u, u]], modes=[("a", 0), ("b", switch)]).admissible

    assert is_admissible(0.5, 2) and is_admissible(1, 1)
    assert not is_admissible(0.46, 2) and not is_admissible(0.92, 1)


def test_the_best_trajectory_through_a_pulse_in_a_formula_is_found():
    kicked = {"x": "u + 1000*exp(-((t - 1.234)*1000)^2)"}
    problem = regulator(dynamics=kicked, initial=[0], target=[0], horizon=4, running_cost="u^2")
    local = LocalSearch.of(definition_of(problem).model)
    local.improve()
    assert local.upper_bound == pytest.approx(math.pi / 4, rel=1e-6)
