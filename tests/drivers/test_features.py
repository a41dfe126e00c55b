"""Angles, ratios, equalities, regions, general inputs, integrals and discounts, against closed forms."""

import numpy as np
import pytest
from problems import OPTIMA, REGULATOR_OPTIMUM, assert_brackets, regulator
from scipy.integrate import quad

import sosctrl


def turning(**changes):
    """An angle that appears only inside cos, with a cost that barely depends on it."""
    return regulator(**{"running_cost": "u^2 + cos(x)/1000000", "inputs": {"u": (-8, 8)}, "states": {}} | changes)


def test_the_pendulum_escapes_its_local_minimum(solved):
    solution = solved("pendulum", 6, form="compact", pieces=4)
    assert solution.upper_bound == pytest.approx(6.739, abs=1e-3)
    assert 6.5 < solution.lower_bound < OPTIMA["pendulum"]
    assert solution.v(1, [0.4, 0.2]) == pytest.approx(solution.v(1, [0.4 + 2 * np.pi, 0.2]))


def test_an_angles_bounds_are_kept_on_a_short_arc():
    problem = regulator(states={"x": (0.2, 1.5)}, running_cost=0, terminal_cost="sin(x)", inputs={"u": (-5, 5)})
    assert_brackets(sosctrl.solve(problem, 4), np.sin(0.2), 1e-4)


@pytest.mark.parametrize("states", [{}, {"x": ("-pi", "pi")}])
def test_whole_turns_count_for_a_target(states):
    solution = sosctrl.solve(turning(initial={"x": -3}, target={"x": 3}, states=states), 4, form="compact")
    assert_brackets(solution, 36, 1e-4, slack=1e-6)
    assert solution.certificate.kept_angles == ("x",)


def test_a_wide_bound_on_an_angle_blocks_the_short_way_round():
    problem = turning(states={"x": (-3.2, 3.2)}, initial={"x": 3}, running_cost="u^2/100", terminal_cost="sin(x)")
    x = np.linspace(-3.2, 3.2, 200001)
    assert_brackets(sosctrl.refine(problem, region=0), np.min((x - 3) ** 2 / 100 + np.sin(x)), 1e-3, slack=1e-8)


def test_sums_multiples_and_time_inside_sin():
    problem = regulator(dynamics={"x": "1"}, inputs={}, running_cost="sin(2*x + 1)*cos(x/2) + cos(pi*t/3)")
    optimum = quad(lambda t: np.sin(2 * t + 3) * np.cos((1 + t) / 2) + np.cos(np.pi * t / 3), 0, 1)[0]
    assert_brackets(sosctrl.solve(problem, 6, form="compact"), optimum, 1e-2)


@pytest.mark.parametrize("rate", ["u/(1 + x^2)", "-u/(-1 - x^2)"])
def test_a_ratio(rate):
    problem = regulator(dynamics={"x": rate}, running_cost="u^2", target={"x": 0})
    solution = sosctrl.solve(problem, 8)
    assert_brackets(solution, (4 / 3) ** 2, 1e-4)  # y = x + x^3/3 is an integrator
    assert solution.form == "compact" and "a denominator" in " ".join(solution.notes)
    assert solution.moments["gamma"].mass == pytest.approx(1, abs=1e-5)
    assert solution.value_controller(0, 1.0) == pytest.approx(-4 / 3, abs=1e-2)


def test_a_denominator_that_only_a_constraint_keeps_from_zero():
    options = {"running_cost": 0, "terminal_cost": "x + 1/x^2", "inputs": {"u": (-1, 1)}}
    assert_brackets(sosctrl.solve(regulator(path_constraints=["x >= 0.5"], **options), 6), 1.5 * 2 ** (1 / 3), 1e-4)
    assert_brackets(sosctrl.refine(regulator(**options), region=0), 1.5 * 2 ** (1 / 3), 1e-3)


def test_the_cart_pole_is_solved_with_its_real_dynamics():
    solution = sosctrl.solve(sosctrl.example("cart_pole"), 4)
    assert not solution.approximate and sosctrl.verify(solution.certificate)
    assert solution.lower_bound < solution.upper_bound == pytest.approx(2.0449, abs=5e-5)


def test_a_unit_quaternion():
    problem = sosctrl.Problem(
        dynamics={"a": "-(b*p + c*q)/2", "b": "(a*p - d*q)/2", "c": "(a*q + d*p)/2", "d": "(b*q - c*p)/2"},
        states=dict.fromkeys("abcd", (-1, 1)),
        inputs=dict.fromkeys("pq", (-2, 2)),
        initial=[1, 0, 0, 0],
        running_cost="p^2 + q^2",
        terminal_cost="-4*b",
        path_constraints=["a^2 + b^2 + c^2 + d^2 == 1"],
        horizon=1,
    )
    angle = np.linspace(0, 2, 200001)
    assert_brackets(sosctrl.solve(problem, 4, form="compact"), np.min(angle**2 - 4 * np.sin(angle / 2)), 1e-2)


def test_overlapping_terminal_equalities():
    problem = sosctrl.Problem(
        dynamics={"x": "u", "y": "w"},
        inputs=dict.fromkeys("uw", (-2, 2)),
        initial=[0, 0],
        running_cost="u^2 + w^2",
        terminal_constraints=["x + y == 1", "x - y == 0.5"],
        horizon=1,
    )
    assert_brackets(sosctrl.solve(problem, 2, form="compact"), 0.75**2 + 0.25**2, 1e-4)


def test_a_heading_as_two_inputs_on_a_circle():
    problem = sosctrl.Problem(
        dynamics={"x": "c", "y": "s"},
        inputs=dict.fromkeys("cs", (-1, 1)),
        initial=[0.6, 0.8],
        target=[0, 0],
        running_cost=1,
        path_constraints=["c^2 + s^2 == 1"],
        horizon=2,
        free_time=True,
    )
    solution = sosctrl.solve(problem, 4)
    assert_brackets(solution, 1, 1e-4)
    assert solution.upper_bound is not None
    for law in (solution.controller, solution.value_controller):
        assert law(0.3, [0.42, 0.56]) == pytest.approx([-0.6, -0.8], abs=2e-2)


def test_a_set_of_initial_states():
    solution = sosctrl.refine(sosctrl.example("region"), region=0)
    assert_brackets(solution, np.tanh(1) / 3, 1e-3)
    x = np.linspace(-1, 1, 9)
    assert solution.v(0, x) == pytest.approx(np.tanh(1) * x**2, abs=1e-3)
    assert [solution.simulate([start]).cost for start in x] == pytest.approx(np.tanh(1) * x**2, abs=1e-3)
    assert solution.upper_bound is None and "estimate" in " ".join(solution.notes)


def test_weighted_points():
    solution = sosctrl.solve(regulator(initial={"x": {"points": [1, -0.5], "weights": [1, 3]}}), 8)
    assert_brackets(solution, REGULATOR_OPTIMUM * (1 + 3 * 0.25) / 4, 1e-3)
    assert solution.upper_bound is not None


def test_a_uniform_angle():
    problem = regulator(initial={"x": {"uniform": [0, 1]}}, dynamics={"x": "0"}, running_cost="cos(x)", inputs={})
    assert_brackets(sosctrl.solve(problem, 2), np.sin(1), 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"initial": {"x": (0.5, 1.5)}},
        {"initial": {"x": (0, 2)}, "initial_constraints": ["(x - 1)^2 <= 0.25"]},
    ],
)
def test_a_start_left_to_the_optimiser(options):
    solution = sosctrl.solve(regulator(**options), 8)
    assert_brackets(solution, REGULATOR_OPTIMUM / 4, 1e-3)
    assert solution.trajectory.states[0, 0] == pytest.approx(0.5, abs=1e-5)
    assert solution.simulate().states[0, 0] == pytest.approx(0.5, abs=1e-2)


def test_a_start_chosen_after_another_state_is_drawn():
    problem = sosctrl.Problem(
        dynamics={"x": 0, "y": 0},
        initial={"x": {"uniform": [0, 1]}, "y": [-2, 2]},
        terminal_cost="(y - x)^2 + x",
        horizon=1,
    )
    assert_brackets(sosctrl.solve(problem, 2), 0.5, 1e-4)


@pytest.mark.parametrize(
    ("relation", "optimum"),
    [("u^2 <= 0.25", 0.5), ("0.25 >= u^2", 0.5), ("u >= -0.3", 0.7), ("u^2 <= 100", -1)],
)
def test_integral_inequalities(relation, optimum):
    problem = regulator(running_cost=0, terminal_cost="x", integral_constraints=[relation])
    assert_brackets(sosctrl.solve(problem, 4), optimum, 1e-4)


def test_a_discounted_infinite_horizon():
    solution, golden = sosctrl.solve(sosctrl.example("discounted"), 4), (np.sqrt(5) - 1) / 2
    assert_brackets(solution, golden, 1e-5)
    assert solution.v(0, 0.5) == solution.v(99, 0.5) == pytest.approx(golden / 4, abs=1e-4)
    assert solution.controller(0, 0.5) == solution.controller(99, 0.5) == pytest.approx(-golden / 2, abs=1e-3)
    assert solution.problem.time not in solution.v.as_expr().free_symbols
    assert solution.controller_cost == pytest.approx(golden, rel=1e-4)


def test_a_discounted_finite_horizon():
    problem = regulator(dynamics={"x": "0"}, inputs={}, running_cost="x", terminal_cost="3*x", discount=2)
    assert_brackets(sosctrl.solve(problem, 8), (1 - np.exp(-2)) / 2 + 3 * np.exp(-2), 1e-4)


def test_taylor_about_a_point():
    problem = regulator(dynamics={"x": "0"}, inputs={}, running_cost="exp(x)", initial=[1.5], taylor=2, about={"x": 1})
    assert_brackets(sosctrl.solve(problem, 4), np.e * (1 + 0.5 + 0.125), 1e-5)
