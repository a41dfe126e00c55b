"""v and the formula laws as CasADi functions."""

import casadi
import numpy as np
import pytest
from networks import gears, refined

import sosctrl


@pytest.fixture(scope="module")
def solution():
    return sosctrl.solve(sosctrl.example("van_der_pol"), 6, form="compact", pieces=2, region=0.15)


@pytest.mark.parametrize("part", ["v", "controller", "value_controller"])
def test_casadi_gives_the_same_numbers(solution, part):
    ours, random = getattr(solution, part), np.random.default_rng(0)
    theirs, path = ours.to_casadi(), solution.trajectory
    for k in random.integers(len(path.time), size=30):
        t, x = path.time[k], path.states[:, k] + random.uniform(-0.2, 0.2, 2)
        assert theirs(t, x).full().ravel() == pytest.approx(np.ravel(ours(t, x)), abs=1e-9)


def test_v_can_be_differentiated_inside_an_optimisation(solution):
    x = casadi.MX.sym("x", 2)
    slope = casadi.Function("slope", [x], [casadi.gradient(solution.v.to_casadi()(1.0, x), x)])
    point, step = np.array([0.3, 0.2]), 1e-6 * np.eye(2)
    differences = [(solution.v(1.0, point + d) - solution.v(1.0, point - d)) / 2e-6 for d in step]
    assert slope(point).full().ravel() == pytest.approx(differences, 1e-5)


def test_a_law_with_modes_takes_the_mode_by_its_number():
    law = sosctrl.solve(gears(), 4).controller
    found, expected = law.to_casadi()(1.2, [np.nan, 2], 1), law(1.2, [np.nan, 2], "fast")
    assert found.full().ravel() == pytest.approx(expected, abs=1e-9)


def test_a_law_has_no_algebraic_variable():
    law = refined("algebraic").controller
    assert law.to_casadi()(0.5, -1).full().ravel() == pytest.approx(law(0.5, [-1]), abs=1e-9)
