import pytest
from forcing import after_random_moves
from random_problems import (
    endless_case,
    far_case,
    language_case,
    modes_case,
    open_case,
    random_case,
    singular_case,
    table_case,
    violation,
)

import sosctrl


@pytest.mark.parametrize("seed", range(16))
def test_the_bound_is_never_above_an_admissible_cost(seed):
    problem, options, cost = random_case(seed)
    solution = sosctrl.solve(problem, **options)
    assert violation(solution, cost) <= 0
    assert sosctrl.verify(solution.certificate)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_nor_is_it_with_functions_and_without_bounds(seed):
    problem, options, cost = open_case(seed)
    solution = sosctrl.solve(problem, time_limit=8, **options)
    assert violation(solution, cost) <= 0
    assert sosctrl.verify(solution.certificate)


@pytest.mark.parametrize("seed", range(5))
def test_nor_after_branching_around_a_false_trajectory(seed):
    problem, _, cost = random_case(seed)
    certificate, best = after_random_moves(problem, seed) or pytest.skip("this problem needs a fence first")
    assert sosctrl.verify(certificate)
    assert certificate.bound <= min(cost, best.cost + 1e-5 * abs(best.cost))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("case", [language_case, modes_case])
def test_nor_with_modes_waypoints_tables_decisions_finite_inputs_and_coupled_ends(case, seed):
    problem, options, cost = case(seed)
    solution = sosctrl.solve(problem, time_limit=8, **options)
    assert solution.lower_bound is not None and violation(solution, cost) <= 0
    assert sosctrl.verify(solution.certificate)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", [singular_case, endless_case, table_case, far_case])
def test_nor_at_poles_on_infinite_horizons_with_pulses_in_tables_and_far_out(case, seed):
    problem, _, cost = case(seed)
    solution = sosctrl.refine(problem, gap=0.05, region=0, time_limit=2)
    assert violation(solution, cost) <= 0
    assert solution.certificate is None or sosctrl.verify(solution.certificate)
