import pytest
from random_problems import random_case, violation

import sosctrl


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_is_never_above_an_admissible_cost(seed):
    problem, options, cost = random_case(seed)
    solution = sosctrl.solve(problem, **options)
    assert violation(solution, cost) <= 0
    if solution.lower_bound is None:
        assert "No box could be proved" in " ".join(solution.notes)
    else:
        assert sosctrl.verify(solution.certificate)
