import pytest
from random_problems import open_case, random_case, violation

import sosctrl


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_is_never_above_an_admissible_cost(seed):
    problem, options, cost = random_case(seed)
    solution = sosctrl.solve(problem, **options)
    assert violation(solution, cost) <= 0
    assert sosctrl.verify(solution.certificate)


@pytest.mark.parametrize("seed", range(12))
def test_nor_is_it_with_functions_and_without_bounds(seed):
    problem, options, cost = open_case(seed)
    solution = sosctrl.solve(problem, time_limit=20, **options)
    assert violation(solution, cost) <= 0
    assert sosctrl.verify(solution.certificate)
