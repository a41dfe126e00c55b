import numpy as np
import pytest
from matplotlib import pyplot
from networks import gears
from problems import regulator

import sosctrl


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gradient_and_the_multipliers_are_the_riccati_costate(sign):
    solution = sosctrl.solve(regulator(running_cost=f"{sign}*(x^2 + u^2)", maximise=sign < 0), 8)
    local, gradient = solution.plot_costate().lines
    for time, costate in (local.get_data(), gradient.get_data()):
        assert costate == pytest.approx(sign * 2 * np.sinh(1 - time) / np.cosh(1), abs=3e-3)
    pyplot.close("all")


def test_the_gradient_is_that_of_v_with_angles_and_pieces(solved):
    v = solved("dubins", 4, form="compact", pieces=2, region=0.15).v
    t, x = np.array([[0.3], [2.2]]), np.random.default_rng(0).uniform(-0.5, 0.5, (3, 2, 4))
    steps = 1e-5 * np.eye(3)[..., None, None]
    assert v.gradient(t, x) == pytest.approx(np.array([v(t, x + h) - v(t, x - h) for h in steps]) / 2e-5, abs=1e-6)
    assert v.gradient(0, [0, 0, 0]).shape == (3,)


@pytest.mark.parametrize("problem", [gears, lambda: regulator(discount=1)])
def test_the_two_agree_through_modes_and_with_a_discount(problem):
    for panel in np.atleast_1d(sosctrl.refine(problem(), 1e-4, region=0).plot_costate()):
        local, *gradients = panel.lines
        for time, costate in (line.get_data() for line in gradients):
            apart = np.abs(costate - np.interp(time, *local.get_data()))
            assert np.nanmedian(apart) < 0.03 * np.nanmax(np.abs(local.get_ydata()))
    pyplot.close("all")


def test_without_a_trajectory_there_are_no_multipliers(solved):
    with pytest.raises(sosctrl.SosctrlError, match="no best trajectory"):
        solved("discounted", 4, form="compact").plot_costate()
