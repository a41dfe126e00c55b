"""Whether a run keeps to a set does not depend on how the set is written."""

import numpy as np
import pytest
from problems import regulator

import sosctrl
from sosctrl.control.breaches import Run
from sosctrl.control.system import system_of
from sosctrl.problem.problem import definition_of


def walled(constraint, **changes):
    options = {"inputs": {"u": (-1, 1)}, "initial": [-1], "horizon": 2, "running_cost": 0, "terminal_cost": "-x"}
    return regulator(**{"path_constraints": [constraint]} | options | changes)


def run_through(problem, speed=0.9137):
    """From -1 at a steady speed, with no sample near zero."""
    return sosctrl.assess(problem, [0, 2], [speed, speed], time_limit=1e-9).trajectory


WALLS = [
    "x^2 >= 0.02^2",
    "x^4 >= 0.02^4",
    "x^40 >= 0.02^40",
    "1e12*x^2 >= 4e8",
    "abs(x) >= 0.02",
    "(x^2 - 0.0004)^3 >= 0",
]


@pytest.mark.parametrize("wall", WALLS)
def test_a_breach_is_a_distance(wall):
    run = run_through(walled(wall))
    assert not run.admissible and run.violation == pytest.approx(0.02 / (2 * 0.9137), rel=1e-2)


@pytest.mark.parametrize("wall", ["x^2 >= 1e-18", "x^8 >= 1e-48", "abs(x) >= 1e-9", "exp(-(1e6*x)^2) <= 0.5"])
def test_a_wall_thinner_than_the_samples_and_the_tolerance_is_not_passed(wall):
    run = run_through(walled(wall))
    assert not run.admissible and "runs through" in run.worst


@pytest.mark.parametrize("edge", ["x <= 0.5", "(x - 0.5)^9 <= 0", "1e9*x <= 5e8", "exp(40*x) <= exp(20)"])
def test_the_tolerance_is_the_same_for_every_formula(edge):
    assert run_through(walled(edge), 0.75 + 2e-7).admissible
    assert not run_through(walled(edge), 0.75 + 2e-5).admissible


@pytest.mark.parametrize("goal", ["x == 0.5", "(x - 0.5)^2 == 0", "(x - 0.5)^6 <= 0", "(x - 0.5)^7 == 0"])
def test_and_for_a_set_without_an_inside(goal):
    problem = walled("x <= 2", terminal_constraints=[goal])
    assert run_through(problem, 0.75 + 2e-7).admissible
    assert run_through(problem, 0.76).violation == pytest.approx(0.02 / 1.52, rel=1e-2)


def test_touching_zero_is_no_crossing():
    assert run_through(walled("x^2 >= 0")).admissible


@pytest.mark.long
@pytest.mark.parametrize("wall", ["x^4 >= 0.02^4", "x^2 >= 1e-14"])
def test_no_upper_bound_comes_from_a_run_through_a_wall(wall):
    solution = sosctrl.solve(walled(wall), 4)
    assert solution.upper_bound is not None and solution.upper_bound > -1e-5


def test_a_cost_from_a_run_that_breaks_a_constraint_says_so(solved):
    solution = solved("obstacle", 4, form="compact")
    assert solution.controller_violation > 1e-3
    assert "but breaks the" in str(solution) and "but breaks the" in solution._repr_html_()
    assert "not admissible" in str(sosctrl.assess(solution, [0, 2], [[1, 1], [-0.05, -0.05]]))


def test_a_bound_that_is_passed_only_between_samples_is_broken():
    """x = 2t - 2t^2 is zero at both samples, and a half between them."""
    problem = sosctrl.Problem(
        dynamics={"x": "u"},
        states={"x": (-1, 0.499)},
        inputs={"u": (-2, 2)},
        initial=[0],
        horizon=1,
        running_cost="u^2",
    )
    system = system_of(definition_of(problem).statement)
    run = Run(system, np.array([0.0, 1.0]), np.zeros((2, 2)), np.array([[2.0, -2.0]]))
    checked = run.trajectory(0, 1e-6)
    assert not checked.admissible and checked.worst == "the bounds of x"
