"""Textbook problems that state no bound that a proof could use, against their closed forms."""

import math

import pytest

import sosctrl

INF = math.inf
FREE = (-INF, INF)
CASES = {
    "a cost that a state adds up": (
        {"dynamics": {"x": "u", "J": "x^2 + u^2"}, "inputs": {"u": FREE}, "initial": [1, 0], "terminal_cost": "J"},
        math.tanh(1),
    ),
    "a length": (
        {"dynamics": {"y": "u"}, "inputs": {"u": FREE}, "initial": [0], "target": [1], "running_cost": "sqrt(1 + u^2)"},
        math.sqrt(2),
    ),
    "a logarithm of what is used up": (
        {"dynamics": {"w": "-c"}, "inputs": {"c": (0, INF)}, "initial": [3], "target": [0], "running_cost": "-log(c)"},
        -math.log(3),
    ),
    "a pole at the input's bound": (
        {"dynamics": {"w": "-c"}, "inputs": {"c": (0, INF)}, "initial": [2], "target": [0], "running_cost": "1/c"},
        0.5,
    ),
    "a reward with no floor": (
        {
            "dynamics": {"x": "v", "v": "u"},
            "inputs": {"u": FREE},
            "initial": [0, 0],
            "running_cost": "u^2/2",
            "terminal_cost": "-x",
        },
        -1 / 6,
    ),
    "a start with no bounds": (
        {
            "dynamics": {"x": "v", "v": "u"},
            "inputs": {"u": FREE},
            "initial": [0, FREE],
            "target": [1, 0],
            "running_cost": "u^2",
        },
        3.0,
    ),
    "an energy that a state adds up": (
        {
            "dynamics": {"x": "u", "E": "u^2"},
            "inputs": {"u": FREE},
            "initial": [0, 0],
            "target": {"E": (0, 4)},
            "terminal_cost": "-x",
        },
        -2.0,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_it_is_proved_with_no_assumption_and_has_a_controller(name):
    given, optimum = CASES[name]
    solution = sosctrl.refine(sosctrl.Problem(**given, horizon=1), 0.01, region=0, time_limit=100)
    assert optimum - 0.01 * abs(optimum) <= solution.lower_bound <= optimum
    assert sosctrl.verify(solution.certificate).lower_bound == solution.lower_bound
    assert solution.conditional_bound is None
    assert math.isfinite(solution.controller(0.0, solution.trajectory.states[:, 0])[0])


@pytest.mark.parametrize(
    "costs", [{"running_cost": "sqrt(1 + u^2)", "terminal_cost": "-1.01*x"}, {"running_cost": "u^2 - 3*x^2"}]
)
def test_a_cost_that_falls_without_end_gets_no_bound(costs):
    problem = sosctrl.Problem(dynamics={"x": "u"}, inputs={"u": FREE}, initial=[0], horizon=1, **costs)
    assert sosctrl.refine(problem, 0.01, region=0, time_limit=3).lower_bound is None


@pytest.mark.long
def test_a_search_with_tails_and_a_potential_goes_on_from_its_folder(tmp_path):
    dynamics = {"w": "-c", "J": "exp(-t)/c"}
    problem = sosctrl.Problem(
        dynamics=dynamics, inputs={"c": (0, INF)}, initial=[2, 0], target={"w": 0}, terminal_cost="J", horizon=1
    )
    optimum = 2 * (1 - math.exp(-0.5)) ** 2
    first = sosctrl.refine(problem, 0.3, region=0, folder=tmp_path)
    second = sosctrl.refine(problem, 0.002, region=0, folder=tmp_path)
    assert second.history[: len(first.history)] == first.history
    assert optimum * 0.998 <= second.lower_bound <= optimum and sosctrl.verify(second.certificate)


def test_a_shot_that_may_land_at_once_is_still_fired():
    problem = sosctrl.Problem(
        dynamics={"x": "10*cos(a)", "h": "10*sin(a) - 10*t", "a": 0},
        states={"h": (0, INF)},
        initial=[0, 0, (0.1, 1.5)],
        target={"h": 0},
        terminal_cost="-x",
        horizon=INF,
        free_time=True,
    )
    assert sosctrl.refine(problem, 0.5, region=0, time_limit=10).upper_bound == pytest.approx(-10, rel=1e-4)


def test_a_state_that_grows_from_near_zero_keeps_its_logarithm_on_short_pieces():
    problem = sosctrl.Problem(
        dynamics={"x": "u*x"}, inputs={"u": (0, 1)}, initial=[1], running_cost="(u - 1)*x", horizon=5
    )
    assert -1.01 * math.exp(4) <= sosctrl.refine(problem, 0.01, region=0).lower_bound <= -math.exp(4)
