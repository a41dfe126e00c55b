from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from problems import REGULATOR_OPTIMUM, assert_brackets, regulator
from threadpoolctl import threadpool_info, threadpool_limits

import sosctrl

x, u = sp.Symbol("x", real=True), sp.Symbol(r"\hat{u}", real=True)
CASES = {
    "no inputs": ({"dynamics": {"x": "-x"}, "inputs": {}, "running_cost": "x^2"}, (1 - np.exp(-2)) / 2),
    "equal input bounds": ({"inputs": {"u": (-0.3, -0.3)}}, (1 - 0.7**3) / 0.9 + 0.09),
    "an unused input": ({"inputs": {"u": (-2, 2), "spare": (0, 1)}}, REGULATOR_OPTIMUM),
    "an input in the cost alone": (
        {"inputs": {"u": (-2, 2), "w": (1, 2)}, "running_cost": "x^2 + u^2 + w"},
        REGULATOR_OPTIMUM + 1,
    ),
    "a start on the boundary": ({"states": {"x": (0, 1)}}, REGULATOR_OPTIMUM),
    "equal state bounds": ({"states": {"x": (1, 1)}}, 1),
    "a start in the target": ({"target": {"x": 1}, "free_time": True, "running_cost": 1}, 0),
    "zero cost": ({"running_cost": 0}, 0),
    "redundant constraints": (
        {"path_constraints": ["x <= 2", "x <= 2", "x^2 <= 9", "1 >= 0", "x == x", "u <= 5"]},
        REGULATOR_OPTIMUM,
    ),
    "an empty target table": ({"target": {}}, REGULATOR_OPTIMUM),
    "a negative cost": ({"running_cost": "x^2 + u^2 - 5"}, REGULATOR_OPTIMUM - 5),
    "assumptions and odd names": (
        {
            "dynamics": {x: u},
            "inputs": {u: (-2, 2)},
            "running_cost": x**2 + u**2,
            "path_constraints": [x**2 >= 0],
        },
        REGULATOR_OPTIMUM,
    ),
    "numpy values": (
        {
            "initial": np.array([1.0]),
            "horizon": np.int64(1),
            "inputs": {"u": np.array([-2, 2], dtype=np.float32)},
            "free_time": np.False_,
        },
        REGULATOR_OPTIMUM,
    ),
    "twelve orders of magnitude": (
        {
            "dynamics": {"x": "1e12*u"},
            "states": {"x": (-2e6, 2e6)},
            "inputs": {"u": (-2e-6, 2e-6)},
            "initial": [1e6],
            "running_cost": "1e-21*x^2 + 1e3*u^2",
        },
        1e-9 * REGULATOR_OPTIMUM,
    ),
    "a far offset": (
        {"states": {}, "initial": [1e6 + 1], "running_cost": "(x - 1e6)^2 + u^2"},
        REGULATOR_OPTIMUM,
    ),
}


@pytest.mark.parametrize("form", ["paper", "compact"])
@pytest.mark.parametrize("case", CASES)
def test_an_edge_case_has_the_right_answer(case, form):
    changes, optimum = CASES[case]
    solution = sosctrl.solve(regulator(**changes), 6, form=form)
    assert solution.status == "optimal" and solution.upper_bound is not None
    assert_brackets(solution, optimum, 1e-3)
    assert solution.gap <= 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"terminal_constraints": ["x >= 0.5", "x <= 0"]},
        {"dynamics": {"x": "0"}, "target": {"x": 0}},
        {"states": {}, "target": {"x": 10}},
        {"dynamics": {"x": "2 + u^2"}},
        {"integral_constraints": ["u^2 <= -1"]},
    ],
)
def test_no_way_to_the_target_is_infeasible(changes):
    solution = sosctrl.solve(regulator(**changes), 4)
    assert solution.status == "infeasible" and sosctrl.verify(solution.certificate)


@pytest.mark.parametrize(
    "changes",
    [
        *(CASES[case][0] for case in ("no inputs", "equal input bounds", "a start in the target", "zero cost")),
        {"horizon": np.inf, "discount": 1},
        {"dynamics": {"x": "x^3 + u"}, "inputs": {"u": (-1.01, 1)}, "horizon": 9},
    ],
)
def test_an_edge_case_is_written_whole(changes, tmp_path):
    solution = sosctrl.solve(regulator(**changes), 4)
    solution.write(tmp_path)
    assert "data:image/png" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert sosctrl.load_solution(tmp_path / "solution.json").to_dict() == solution.to_dict()


def test_results_are_in_the_users_own_symbols():
    solution = sosctrl.solve(regulator(**CASES["assumptions and odd names"][0]), 4, polish=False)
    assert solution.problem.inputs == (u,)
    assert solution.v.as_expr().free_symbols == {x, solution.problem.time}


def test_the_bound_does_not_depend_on_threads():
    def bounds(_=None):
        solution = sosctrl.solve(sosctrl.example("van_der_pol"), 8)
        return solution.lower_bound, solution.upper_bound

    found = []
    for count in (1, 2):
        with threadpool_limits(count):
            found.append(bounds())
    before = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(3) as pool:
        found += pool.map(bounds, range(3))
    assert np.array(found) == pytest.approx(np.array(found[:1] * 5), rel=1e-9)
    assert [pool["num_threads"] for pool in threadpool_info()] == before
