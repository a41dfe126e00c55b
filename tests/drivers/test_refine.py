import signal

import numpy as np
import pytest
from problems import OPTIMA, assert_brackets, regulator
from scipy.integrate import solve_ivp

import sosctrl
from sosctrl.control.phases import Phases
from sosctrl.control.polish import Polisher
from sosctrl.control.system import system_of
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.problem import definition_of
from sosctrl.search.moves.pieces import subdivide

NAMES = """min_time lqr speed_limit bryson_denham fishing fuller rayleigh double_well
mixed_constraint non_affine isoperimetric brockett dubins"""


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES.split())
def test_the_bracket_closes_on_the_reference(name):
    lines = []
    solution = sosctrl.refine(sosctrl.example(name), progress=lines.append, region=0)
    assert solution.status == "optimal" and solution.gap <= 1e-3
    assert_brackets(solution, OPTIMA[name], 1e-3, slack=2e-5)
    assert len(lines) == len(solution.history)
    assert np.all(np.diff([entry["lower_bound"] for entry in solution.history]) >= 0)


def test_a_local_solver_from_rest_is_trapped_where_the_relaxation_is_not(solved):
    system = system_of(definition_of(sosctrl.example("double_well")).statement)
    local = Polisher(Phases(HybridSystem.of(system.statement)))
    local.explore(1)
    local.finish()
    assert local.best.cost == pytest.approx(5.332, abs=1e-3)
    assert solved("double_well", 6).upper_bound == pytest.approx(1.8739, abs=1e-4)


def test_cuts_at_the_junctions_are_exact(solved):
    assert_brackets(solved("bryson_denham", 4, form="compact", pieces=(1 / 3, 2 / 3)), 4, 1e-5)


def test_the_upper_bound_keeps_the_constraint_between_grid_points(solved):
    path = solved("obstacle", 4, form="compact").trajectory

    def rates(time, _):
        u = np.array([np.interp(time, path.time, row) for row in path.inputs])
        return [*u, u @ u]

    run = solve_ivp(
        rates, (0, 2), [-1, 0.1, 0], t_eval=np.linspace(0, 2, 20001), max_step=1e-3, rtol=1e-11, atol=1e-12
    ).y
    assert (run[0] ** 2 + run[1] ** 2).min() >= 0.25 - 2e-6
    assert run[:, -1] == pytest.approx([1, 0, path.cost], abs=1e-6)


@pytest.mark.parametrize(("width", "distance"), [(1e9, 1), (1, 1e-10)])
@pytest.mark.parametrize("as_constraint", [False, True])
def test_wide_bounds_do_not_excuse_a_missed_target(width, distance, as_constraint):
    goal = {"terminal_constraints": [f"x >= {distance}"]} if as_constraint else {"target": [distance]}
    bounds = {"states": {"x": (-width, width)}, "inputs": {"u": (-distance, distance)}}
    problem = regulator(initial=[0], running_cost=1, horizon=2, free_time=True, **goal, **bounds)
    solution = sosctrl.solve(problem, 4)
    assert solution.upper_bound is None or solution.upper_bound >= 1 - 1e-5


def test_wide_input_bounds_do_not_excuse_a_breach():
    solution = sosctrl.solve(regulator(inputs={"u": (0, 1e9)}), 2, polish=False)
    assert "bounds of u" in sosctrl.assess(solution, [0, 1], [-1, -1]).trajectory.worst
    assert not sosctrl.assess(solution, [0, 1], [-1, -1]).admissible


def test_mixed_optima_are_flagged_and_one_is_returned():
    solution = sosctrl.solve(sosctrl.example("obstacle").replace(initial={"y": 0}), 4, form="compact", pieces=8)
    assert solution.mixed and "mix several optima" in " ".join(solution.notes)
    assert np.abs(solution.moment_trajectory.states[1]).max() < 0.05  # straight through the disc
    assert solution.upper_bound == pytest.approx((np.sqrt(3) + np.pi / 6) ** 2 / 2, rel=1e-4)


def test_the_mean_trajectory_of_a_unique_optimum():
    solution = sosctrl.solve(regulator(), 6, polish=False)
    path = solution.moment_trajectory
    assert not solution.mixed
    assert path.states[0] == pytest.approx(np.cosh(1 - path.time) / np.cosh(1), abs=1e-2)


def test_cuts_go_where_the_gap_is():
    cuts = np.array(subdivide([0, 1, 2, 3, 4], np.array([0, 0, 1.0, 0])))
    assert len(cuts) == 7 and np.sum((cuts > 2) & (cuts < 3)) >= 2


def test_the_time_limit_returns_the_best_so_far():
    solution = sosctrl.refine(sosctrl.example("pendulum"), time_limit=1e-9)
    assert solution.status == "limit" and "time limit" in solution.notes[0]
    assert solution.lower_bound <= OPTIMA["pendulum"]


def test_ctrl_c_returns_the_best_so_far():
    solution = sosctrl.refine(sosctrl.example("fishing"), 1e-6, progress=lambda _: signal.raise_signal(signal.SIGINT))
    assert solution.status == "limit" and "interrupted" in solution.notes[0]
    assert solution.lower_bound < OPTIMA["fishing"] < solution.upper_bound
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_refine_proves_infeasibility():
    solution = sosctrl.refine(sosctrl.example("min_time").replace(horizon=2.7), region=0)
    assert solution.status == "infeasible" and sosctrl.verify(solution.certificate)


def test_an_infimum_that_needs_chattering_is_followed_by_switching():
    problem = regulator(inputs={"u": (-1, 1)}, initial=[0.5], running_cost="x^2 + 1 - u^2")
    solution = sosctrl.refine(problem, region=0)
    assert_brackets(solution, 0.5**3 / 3, 1e-3)
    assert solution.gap <= 1e-3 and "chatters" in " ".join(solution.notes)


def test_inputs_from_a_set_in_two_parts():
    problem = regulator(path_constraints=["u^2 == 4"], target=[0.2], running_cost="x^2")
    path = sosctrl.refine(problem, 0.05, region=0).trajectory
    assert np.abs(path.inputs) == pytest.approx(2) and path.cost == pytest.approx((1 + 0.2**3) / 6, rel=1e-2)
