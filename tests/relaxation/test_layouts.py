"""A degree for each state, and v as a sum over groups."""

import math

import numpy as np
import pytest
import sympy as sp
from forcing import best_path, first_hierarchy
from scipy.integrate import solve_ivp

import sosctrl
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.layouts import first_layout, with_higher_degrees
from sosctrl.bounds.structure import followers, groups_within
from sosctrl.bounds.variables import Style
from sosctrl.problem.hybrid import WHOLE, HybridSystem, Node
from sosctrl.problem.problem import definition_of
from sosctrl.relaxation.layout import Layout
from sosctrl.search.advance import advance
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.search.settings import SearchSettings
from sosctrl.solution.solution import findings_of
from sosctrl.sos.module import Module


def rod(n, rate=lambda left, x, right: left - 2 * x + right):
    """Heat in n cells, pushed at the last one."""
    x, u = sp.symbols(f"x1:{n + 1}"), sp.Symbol("u")
    rates = [rate(*three) for three in zip((0, *x), x, (*x[1:], 0))]
    return sosctrl.Problem(
        dynamics=dict(zip(x, [*rates[:-1], rates[-1] + u])),
        states=dict.fromkeys(x, (-2, 2)),
        inputs={u: (-3, 3)},
        initial=[math.cos(i) for i in range(n)],
        running_cost=sum(v**2 for v in x) + u**2,
        horizon=1,
    )


def riccati(n):
    A, B = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n), np.eye(n)[:, -1:]

    def rate(_, flat):
        P = flat.reshape(n, n)
        return (np.eye(n) + P @ A + A.T @ P - P @ B @ B.T @ P).ravel()

    start = np.cos(np.arange(n))
    return start @ solve_ivp(rate, (0, 1), np.zeros(n * n), rtol=1e-11, atol=1e-12).y[:, -1].reshape(n, n) @ start


def cart(**changes):
    """A heading, and the position that it steers."""
    given = {
        "inputs": {"u": (-1, 1)},
        "initial": [0] * 4,
        "target": {"x": 1, "y": 0.3},
        "running_cost": "u^2",
        "horizon": 1.1,
    }
    return sosctrl.Problem(dynamics={"x": "cos(a)", "y": "sin(a)", "a": "w", "w": "4*u"}, **given | changes)


def test_followers_are_the_states_that_drive_nothing_else():
    assert followers(definition_of(cart()).model) == {"x", "y"}
    assert followers(definition_of(cart()).model, frozenset("a")) == {"x", "y", "a"}
    assert followers(definition_of(cart(running_cost="exp(y)")).model) == {"x"}
    assert not followers(definition_of(rod(3, lambda left, x, right: left - x * right)).model)


def test_groups_follow_the_couplings():
    statement = definition_of(rod(5)).model
    sizes = [[len(group) for group in groups_within(statement, frozenset(), reach)] for reach in range(4)]
    assert sizes == [[1] * 5, [2] * 4, [3] * 3, [4] * 2]


@pytest.mark.parametrize("kind", ["linear", "quadratic", "groups"])
def test_every_layout_meets_the_riccati_equation(kind):
    problem, names = rod(4), frozenset(["x1", "x2", "x3", "x4"])
    layout = Layout(
        **{kind: groups_within(definition_of(problem).model, frozenset(), 1) if kind == "groups" else names}
    )
    solution = advance(problem, first_hierarchy(problem, path := best_path(problem), 4, 4, layout), path).solution
    assert riccati(4) * 0.995 < solution.lower_bound <= riccati(4) and sosctrl.verify(solution.certificate)
    assert solution.controller_cost == pytest.approx(riccati(4), rel=0.01)
    assert solution.moment_trajectory.states[:, -1] == pytest.approx(path.states[:, -1], abs=0.05)


def test_a_nonlinear_chain_is_bracketed_by_groups_and_can_be_stored(tmp_path):
    problem = rod(9, lambda left, x, right: left - 2 * x + right + x * right / 2)
    solution = sosctrl.refine(problem, 0.01, region=0)
    assert 0 <= solution.gap <= 0.01 and not solution.mixed
    assert max(np.count_nonzero(row[1:]) for row in findings_of(solution).v_sheets[0][0].exponents) == 2
    solution.save(tmp_path / "s.json")
    loaded = sosctrl.load_solution(tmp_path / "s.json")
    assert loaded.to_dict() == solution.to_dict() and loaded.simulate().cost == pytest.approx(
        solution.upper_bound, 0.02
    )
    with pytest.raises(sosctrl.InputError, match="no such moment"):
        solution.moments["gamma"].integrate("x1*x9")


def test_the_size_of_a_chain_grows_linearly():
    def rows(n):
        statement = definition_of(rod(n, lambda left, x, right: left - x * right)).statement
        return Hierarchy.of(
            Builder(Domain(HybridSystem.of(statement), False), Style()), SearchSettings()
        ).plan.size.rows

    assert rows(14) < 2.3 * rows(7)


def test_a_state_that_only_accumulates_costs_nothing():
    given = {"inputs": {"u": (-2, 2)}, "states": {"x": (-2, 2)}, "horizon": 1}
    mayer = sosctrl.Problem(dynamics={"x": "u", "c": "x^2 + u^2"}, initial=[1, 0], terminal_cost="c", **given)
    solution = sosctrl.refine(mayer, region=0)
    assert math.tanh(1) * 0.999 < solution.lower_bound <= math.tanh(1)
    assert solution.v(0.5, [0.3, 2]) - solution.v(0.5, [0.3, 1]) == pytest.approx(1, abs=1e-3)
    assert (
        max(
            block.side
            for form in Hierarchy.of(first_hierarchy(mayer, solution.trajectory).builder, SearchSettings()).plan.forms[
                Node(WHOLE)
            ]
            for part in form.parts
            for block in part.modules[0].blocks
        )
        == 12
    )


def test_degrees_are_raised_where_the_weight_is():
    problem = cart()
    builder = first_hierarchy(problem, best_path(problem)).builder
    layout = first_layout(builder)
    assert layout.linear == {"x", "y"}
    layout = with_higher_degrees(builder, layout, {"x": 0.01, "y": 1.0})
    assert (layout.linear, layout.quadratic) == ({"x"}, {"y"})
    assert with_higher_degrees(builder, layout, {"x": 0.0}) == Layout(frozenset("x"), lean=True)


def test_mild_variables_span_exactly_the_products_of_their_basis():
    module = Module(4, (((0, 1, 2, 3), 3),), [], [], mild=(1, 3))
    half = module.exponents(module.blocks[0].degrees)
    assert {tuple(a + b) for a in half for b in half} == set(map(tuple, module.space))
    assert len(module.space) == module.dimension == len(module.points())
