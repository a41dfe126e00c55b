"""Newton's method on the active constraints: it finds IPOPT's minimum, or says that it has none."""

import casadi
import numpy as np
import pytest

from sosctrl.control import nlp
from sosctrl.control.active_set import ActiveSet

FREE = np.full(3, -np.inf), np.full(3, np.inf)


def solvers(cost, rows, equal):
    x, p = casadi.SX.sym("x", 3), casadi.SX.sym("p", 3)
    program = {"x": x, "p": p, "f": cost(x, p), "g": casadi.vertcat(*rows(x))}
    ipopt = nlp.solver(program, {"tol": 1e-11})
    return ipopt, ActiveSet(ipopt, np.array(equal), 1e-9)


def test_it_follows_the_minimum_as_constraints_come_and_go():
    ipopt, newton = solvers(
        lambda x, p: casadi.sumsqr(x - p), lambda x: [x[2] - x[0] * x[1] / 4, 1 - casadi.sumsqr(x[:2])], [True, False]
    )
    lower, upper = np.array([-0.5, -np.inf, -np.inf]), np.array([np.inf, 0.7, np.inf])
    point, multipliers, patterns = np.zeros(3), np.zeros(5), set()
    for angle in np.linspace(0, 12, 150):
        aim = angle / 8 * np.array([np.cos(angle), np.sin(angle), 0.1])
        found = newton.solve(point, multipliers, aim, lower, upper)
        truth = ipopt(x0=point, p=aim, lbx=lower, ubx=upper, lbg=0, ubg=[0, np.inf])
        point, multipliers = found.point, found.multipliers
        assert point == pytest.approx(truth["x"].full()[:, 0], abs=1e-6)
        assert multipliers == pytest.approx(np.r_[truth["lam_x"].full(), truth["lam_g"].full()][:, 0], abs=1e-5)
        assert found.cost == pytest.approx(float(truth["f"]), abs=1e-8)
        patterns.add(tuple(np.sign(np.round(multipliers[[0, 1, 4]], 6))))
    assert len(patterns) >= 5


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, p: x[0] ** 2 - x[1] ** 2,  # a saddle
        lambda x, p: x[0] ** 2 + (x[1] - 50) ** 2,  # too far
        lambda x, p: casadi.sqrt(x[0] - 1) + x[1] ** 2,  # no number
    ],
)
def test_it_gives_up_where_it_finds_no_minimum_nearby(cost):
    _, newton = solvers(cost, lambda x: [x[2] - x[0]], [True])
    assert newton.solve(np.zeros(3), np.zeros(4), np.zeros(3), *FREE) is None


def test_the_predictive_law_does_the_same_with_ipopt_alone(solved, monkeypatch):
    solution = solved("van_der_pol", 6, form="compact", pieces=2)
    successes, solve = [], ActiveSet.solve
    monkeypatch.setattr(ActiveSet, "solve", lambda *given: successes.append(solve(*given)) or successes[-1])
    run = solution.simulate(law="predictive")
    assert sum(map(bool, successes)) > 0.8 * len(successes) > 20
    monkeypatch.setattr(ActiveSet, "solve", lambda *_: None)
    assert solution.simulate(law="predictive").cost == pytest.approx(run.cost, rel=1e-6)
