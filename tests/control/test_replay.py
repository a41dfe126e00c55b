"""Trajectories that a plain replay in open loop would lose. Each optimum is known in closed form."""

import math

import pytest
from forcing import best_path

import sosctrl


def test_an_unstable_plant_is_held_on_its_plan_over_forty_time_constants():
    problem = sosctrl.Problem(
        dynamics={"x": "x + u"}, inputs={"u": (-5, 5)}, initial=[1], running_cost="x^2 + u^2", horizon=40
    )
    assert best_path(problem).cost == pytest.approx(1 + math.sqrt(2), rel=1e-4)


def test_an_input_that_an_equality_determines_is_solved_for():
    """z^3 + z = x^3 + x says that z = x, so this is the plain regulator."""
    given = {"dynamics": {"x": "u"}, "inputs": {"u": (-2, 2), "z": (-2, 2)}, "initial": [1], "horizon": 1}
    path = best_path(sosctrl.Problem(**given, running_cost="z^2 + u^2", path_constraints=["z^3 + z == x^3 + x"]))
    assert path.cost == pytest.approx(math.tanh(1), rel=1e-6) and path.violation < 1e-12


def test_combinations_of_values_that_a_constraint_forbids_are_left_out():
    inputs = {name: {"values": [0, 1]} for name in "ab"}
    given = {"dynamics": {"x": "2*a + b"}, "inputs": inputs, "initial": [0], "horizon": 1, "terminal_cost": "-x"}
    assert best_path(sosctrl.Problem(**given, path_constraints=["a + b == 1"])).cost == pytest.approx(-2, rel=1e-5)


def test_a_stiff_terminal_cost_does_not_blunt_the_polish():
    given = {"dynamics": {"x": "v", "v": "u"}, "inputs": {"u": (-1, 1)}, "initial": [0, 10], "horizon": 10}
    path = best_path(sosctrl.Problem(**given, running_cost="u^2", terminal_cost="1e5*(x - 101)^2"))
    assert path.cost == pytest.approx(3e-3, rel=1e-4)
