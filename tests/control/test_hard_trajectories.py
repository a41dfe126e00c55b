"""Problems on which the local solver needs more than a plain start. The gains are those of their sources."""

import numpy as np
import pytest
from forcing import best_path
from problems import ROOT

import sosctrl
from sosctrl.control.guesses import straight_guess
from sosctrl.control.local import LocalSearch
from sosctrl.control.system import system_of
from sosctrl.problem.problem import definition_of


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("investment", 0.761484),  # its cost falls without end beyond a pole
        ("space_shuttle", 0.595875),  # on the first guess, a rate is only rounding
    ],
)
def test_the_best_known_trajectory_is_found_from_the_first_guesses(name, gain):
    local = LocalSearch.of(definition_of(sosctrl.load(ROOT / "benchmarks" / "public" / f"{name}.toml")).model)
    local.sketch()
    local.improve()
    assert -local.upper_bound == pytest.approx(gain, rel=1e-4)


def test_an_algebraic_variable_with_a_formula_gives_what_a_definition_does():
    stated = {"dynamics": {"x": "u/z"}, "states": {"x": (0, 0.6)}, "inputs": {"u": (0, 1)}, "initial": [0]}
    stated |= {"running_cost": "u^2 - x", "horizon": 1}
    defined = sosctrl.Problem(**stated, definitions={"z": "exp(-2*x)"})
    solved_for = sosctrl.Problem(**stated, algebraic={"z": (0, 2)}, path_constraints=["z == exp(-2*x)"])
    assert best_path(solved_for).cost == pytest.approx(best_path(defined).cost, rel=1e-4)


def test_a_guess_puts_an_input_that_an_equality_determines_on_that_equality():
    """In the middle of its range the equality has no slope in it."""
    problem = sosctrl.Problem(
        dynamics={"x": "u*c"},
        inputs={"u": (-1, 1), "c": (-1, 1)},
        initial=[0],
        target=[0.6],
        path_constraints=["x^2 + c^2 == 1"],
        horizon=1,
    )
    guess = straight_guess(system_of(definition_of(problem).model.first), 0, 1.0)
    assert guess.inputs[1] == pytest.approx(np.sqrt(1 - guess.states[0] ** 2))


@pytest.mark.long
def test_a_fine_solve_does_not_settle_where_ipopt_broke_down():
    """The published optimum is 3.78086. Where IPOPT fails to compute a step on this problem, the cost is 3.786."""
    solution = sosctrl.refine(sosctrl.load(ROOT / "benchmarks" / "public" / "f8.toml"), 0.9, region=0)
    assert solution.upper_bound == pytest.approx(3.78086, rel=1e-4)
