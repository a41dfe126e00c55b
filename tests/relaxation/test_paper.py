"""The paper's problems, against closed forms and the Riccati equation."""

import itertools

import numpy as np
import pytest
import sympy as sp
from problems import OPTIMA, assert_brackets, regulator
from scipy.integrate import solve_ivp

import sosctrl

t, x1, x2, u = sp.symbols("t x1 x2 u")


def test_minimum_time(solved):
    solution = solved("min_time", 6)
    assert (solution.status, solution.form, solution.solver) == ("optimal", "paper", "structured")
    assert 2.782 <= solution.lower_bound <= solution.dual_value <= 1 + 2 * np.sqrt(0.8) <= solution.upper_bound
    assert solution.primal_value == pytest.approx(solution.dual_value, rel=2e-4)
    assert solution.controller_miss < 0.05
    assert solution.final_time == pytest.approx(OPTIMA["min_time"], rel=1e-4)
    assert solution.simulate().final_time < 3


def test_lqr_matches_the_riccati_equation(solved):
    A, B = np.array([[0, 1], [0, 0]]), np.array([[0], [1]])

    def riccati(_, flat):
        P = flat.reshape(2, 2)
        return (A.T @ P + P @ A - P @ B @ B.T @ P / 20 + np.eye(2)).ravel()

    backward = solve_ivp(riccati, (0, 5), np.zeros(4), rtol=1e-11, atol=1e-12, dense_output=True).sol
    solution = solved("lqr", 6)
    assert_brackets(solution, backward(5).sum(), 1e-5)
    assert solution.dual_value == pytest.approx(backward(5).sum(), abs=1e-4)
    assert solution.controller_cost <= 24.955
    path = solution.trajectory
    for k in (0, 50, 120):
        time, x = path.time[k], path.states[:, k]
        P = backward(5 - time).reshape(2, 2)
        assert solution.value_function(time, x) == pytest.approx(x @ P @ x, abs=1e-3)
        for law in (solution.controller, solution.value_controller):
            assert law(time, x) == pytest.approx(-B.T @ P @ x / 20, abs=5e-3)


def test_dubins_says_that_it_is_a_taylor_model(solved):
    solution = solved("dubins_taylor", 6)
    assert 3.4187 <= solution.lower_bound <= OPTIMA["dubins_taylor"]
    assert solution.controller_cost <= 3.47
    assert solution.approximate and "Taylor" in str(solution) and "Taylor" in str(sosctrl.verify(solution.certificate))
    assert not solution.mixed


@pytest.mark.parametrize("options", [{}, {"form": "compact"}, {"pieces": 3}])
def test_the_moments_satisfy_the_primal_program(solved, options):
    moments = solved("speed_limit", 6, **options).moments
    mu, gamma, (plus,), (minus,), (hat,) = (
        moments[k] for k in ("mu", "gamma", "sigma_plus", "sigma_minus", "sigma_hat")
    )
    assert moments["mu_T"].mass == pytest.approx(1, abs=1e-6)
    for powers in itertools.product(range(3), repeat=3):
        v = (t / 5) ** powers[0] * (x1 / 2) ** powers[1] * x2 ** powers[2]
        L_f, L_g = v.diff(t) + x2 * v.diff(x1), v.diff(x2)
        start = float(v.subs({t: 0, x1: 1, x2: 1}))
        assert start + mu.integrate(L_f + u * L_g) == pytest.approx(
            moments["mu_T"].integrate(v), abs=2e-3 if "pieces" in options else 1e-5
        )
        assert mu.integrate(u * L_g) == pytest.approx(plus.integrate(L_g) - minus.integrate(L_g), abs=1e-5)
        assert plus.integrate(v) + minus.integrate(v) + hat.integrate(v) == pytest.approx(gamma.integrate(v), abs=1e-5)
        assert mu.integrate(v) == pytest.approx(gamma.integrate(v), abs=1e-5)
    for measure in (mu, gamma, plus, minus, hat, moments["mu_T"]):
        assert np.linalg.eigvalsh(measure.matrix([1, t / 5, x1, x2, x1 * x2, x2**2]))[0] > -1e-5


def test_v_w_p_q_satisfy_the_dual_program_in_the_users_units():
    solution = sosctrl.solve(regulator(inputs={"u": (-3, 1)}, horizon=2, running_cost="7*x^2 + u^2"), 6, polish=False)
    x = sp.Symbol("x")
    v, w, q, p = (f.as_expr() for f in (solution.v, solution.w, solution.q, solution.p[0]))
    L_f_w, L_g_w = w.diff(t) - w.diff(x), 2 * w.diff(x)  # u = -1 + 2 z
    lines = [
        (v + w).diff(t) + u * (v + w).diff(x) + q + 7 * x**2 + u**2,
        -v.subs(t, 2),
        -L_f_w - p - q,
        p - L_g_w,
        p + L_g_w,
        p,
    ]
    grid = np.meshgrid(np.linspace(0, 2, 21), np.linspace(-2, 2, 21), np.linspace(-3, 1, 21))
    least = [np.min(sp.lambdify((t, x, u), line)(*grid)) for line in lines]
    assert min(least) > -1e-5
    assert least[0] < 0.1
    assert float(v.subs({t: 0, x: 1})) == pytest.approx(solution.dual_value)


def test_functions_broadcast_and_agree_with_their_expressions(solved):
    solution = solved("lqr", 4, pieces=2, form="compact")
    times, states = np.linspace(0, 5, 7), np.random.default_rng(0).uniform(0, 1, (2, 7))
    assert np.ndim(solution.v(0, [1, 1])) == 0
    assert solution.v(times[:, None], states[:, None, :]).shape == (7, 7)
    assert solution.controller(0, [1, 1]).shape == (1,)
    assert sp.lambdify((t, x1, x2), solution.v.as_expr())(times, *states) == pytest.approx(solution.v(times, states))
    for law in (solution.controller, solution.value_controller):
        expression = law.as_expr(saturate=True)[0]
        values = [float(expression.subs({t: s, x1: a, x2: b})) for s, a, b in zip(times, *states)]
        assert values == pytest.approx(law(times, states)[0], abs=1e-8)
    assert np.abs(solution.controller(1, [1e3, -1e3])) <= 1
    with pytest.raises(sosctrl.InputError, match="2 entries"):
        solution.v(0, [1, 2, 3])


def test_time_varying_dynamics_a_terminal_cost_and_a_target_set():
    # x' = t u with |u| <= 1 reaches -1/2 at best; the set stops it at -3/10.
    problem = regulator(
        dynamics={"x": "t*u"}, inputs={"u": (-1, 1)}, initial={"x": 0}, running_cost=0, terminal_cost="x"
    )
    assert_brackets(sosctrl.solve(problem, 4), -0.5, 1e-4)
    problem = regulator(
        dynamics={"x": "t*u"},
        initial={"x": 0},
        running_cost=0,
        terminal_cost="x",
        terminal_constraints=["x^2 <= 0.09"],
    )
    assert_brackets(sosctrl.solve(problem, 4), -0.3, 1e-4)


def test_simulation_agrees_with_an_adaptive_integrator(solved):
    solution = solved("van_der_pol", 6)

    def closed_loop(time, y):
        (a,) = solution.controller(time, y[:2])
        return [(1 - y[1] ** 2) * y[0] - y[1] + a, y[0], y[0] ** 2 + y[1] ** 2 + a**2]

    end = solve_ivp(closed_loop, (0, 5), [0, 1, 0], rtol=1e-9, atol=1e-11).y[:, -1]
    run = solution.simulate()
    assert run.cost == pytest.approx(end[2], rel=1e-5) == solution.controller_cost
    assert run.states[:, -1] == pytest.approx(end[:2], abs=1e-4)
    assert run.states.shape == (2, len(run.time)) and run.inputs.shape == (1, len(run.time))


def test_a_chattering_law_ends(solved):
    assert solved("min_time", 6).simulate(law="value").miss < 0.05
