"""Models that users already have: functions, python-control systems and SymPy's mechanics."""

import math
import tomllib

import casadi
import control
import numpy as np
import pytest
import scipy.special
import sympy as sp
from scipy.integrate import solve_ivp
from sympy.physics import mechanics as me

import sosctrl

PARTS = {
    "inputs": {"u": (-2, 2)},
    "states": {"q": (-2, 2), "w": (-3, 3)},
    "initial": {"q": 1, "w": 0},
    "running_cost": "q^2 + w^2 + u^2",
    "horizon": 2,
}


def pendulum(t, x, u):
    return np.array([x[1], u[0] - 0.25 * x[1] - 2 * np.sin(x[0])])


def in_casadi(kind):
    x, u = kind.sym("x", 2), kind.sym("u")
    return casadi.Function("f", [x, u], [casadi.vertcat(x[1], u - 0.25 * x[1] - 2 * casadi.sin(x[0]))])


def from_kane():
    q, w, u = me.dynamicsymbols("q w u")
    ground, pivot = me.ReferenceFrame("N"), me.Point("O")
    pivot.set_vel(ground, 0)
    rod = ground.orientnew("A", "Axis", (q, ground.z))
    rod.set_ang_vel(ground, w * ground.z)
    tip = pivot.locatenew("P", rod.x)
    tip.v2pt_theory(pivot, ground, rod)
    kane = me.KanesMethod(ground, [q], [w], [q.diff() - w])
    kane.kanes_equations([me.Particle("bob", tip, 1)], [(tip, 2 * ground.x), (rod, (u - w / 4) * ground.z)])
    return sosctrl.Problem.from_mechanics(kane, **PARTS)


WAYS = {
    "SX": lambda: sosctrl.Problem.from_function(in_casadi(casadi.SX), **PARTS),
    "MX": lambda: sosctrl.Problem.from_function(in_casadi(casadi.MX), **PARTS),
    "NumPy": lambda: sosctrl.Problem.from_function(pendulum, **PARTS),
    "python-control": lambda: sosctrl.Problem.from_function(
        control.nlsys(lambda t, x, u, _: pendulum(t, x, u), states=["q", "w"], inputs=["u"]), **PARTS
    ),
    "mechanics": from_kane,
}


@pytest.fixture(scope="module")
def typed():
    return sosctrl.solve(sosctrl.Problem(dynamics={"q": "w", "w": "u - 0.25*w - 2*sin(q)"}, **PARTS), 6)


@pytest.mark.long
@pytest.mark.parametrize("way", WAYS)
def test_one_plant_has_one_bracket_however_it_is_given(way, typed, tmp_path):
    WAYS[way]().save(tmp_path / "plant.toml")
    solution = sosctrl.solve(sosctrl.load(tmp_path / "plant.toml"), 6)
    assert typed.gap < 0.01
    assert (solution.lower_bound, solution.upper_bound) == pytest.approx((typed.lower_bound, typed.upper_bound), 1e-9)


def rates_of(problem, tmp_path, **values):
    """From the saved file, read with SymPy's parser and not with ours."""
    problem.save(tmp_path / "plant.toml")
    texts = tomllib.loads((tmp_path / "plant.toml").read_text())["dynamics"].values()
    names = {"abs": sp.Abs, "min": sp.Min, "max": sp.Max} | values
    return [float(sp.sympify(str(text).replace("^", "**"), names)) for text in texts]


A = np.array([[0, 1.5], [-2, 0.1]])


def filled_in(t, x, u):
    rates = np.zeros(2)
    rates[:1] = x[1:] ** 2
    rates[1] = math.tanh(u[0]) - max(x[0], 0.1)
    return rates


def with_a_mass_matrix(t, x, u):
    mass = np.array([[2 + np.cos(x[0]), 0.5], [0.5, 1]])
    return np.linalg.solve(mass, [u[0], -x[1]])


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, u: A @ x + np.array([[0], [1]]) @ u,
        lambda t, x, u: [np.sum(x * x) + np.exp(-t), np.dot(x, A[0]) - np.clip(u[0], -0.2, 0.2)],
        lambda t, x, u: np.concatenate([np.abs(x[1:]), np.arctan(u) / np.sqrt(1 + x[:1] ** 2)]),
        lambda t, x, u: np.hstack([np.linalg.norm([x[0], 3]), np.maximum(x, u)[0]]),
        filled_in,
        with_a_mass_matrix,
    ],
)
def test_the_saved_formulas_are_the_function(f, tmp_path):
    problem = sosctrl.Problem.from_function(f, **PARTS)
    found = rates_of(problem, tmp_path, t=0.3, q=-0.7, w=1.1, u=0.4)
    assert found == pytest.approx(list(f(0.3, np.array([-0.7, 1.1]), np.array([0.4]))), 1e-12)


def branching(t, x, u):
    if x[0] > 0:
        return [x[1], u[0]]
    return [x[1], -u[0]]


def compiled(t, x, u):
    return [x[1], scipy.special.erf(u[0])]


def forgetful():
    calls = []
    return lambda t, x, u: calls.append(1) or [x[1], u[0] * len(calls)]


def casadi_with(formula):
    x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u")
    return casadi.Function("plant", [x, u], [casadi.vertcat(x[1], formula(x, u))])


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (branching, r"line \d+ of test_importing.py, in branching.*if x\[0\] > 0.*np.minimum"),
        (compiled, r"in compiled.*erf"),
        (lambda t, x, u: [x[1], np.sign(u[0])], "np.sign is not supported"),
        (lambda t, x, u: [x[1], np.where(x[0] > 0, 1, u[0])], "decides by the value"),
        (lambda t, x, u: [x[1]], "1 rates for 2 states"),
        (forgetful(), "must depend on its arguments alone"),
        (casadi_with(lambda x, u: casadi.if_else(x[0] > 0, u, -u)), "branches on a comparison"),
        (casadi_with(lambda x, u: casadi.floor(u)), "applies floor"),
        ("x + u", "expected a function"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_place(f, message):
    with pytest.raises(sosctrl.InputError, match=message):
        sosctrl.Problem.from_function(f, **PARTS)


def test_costs_and_constraints_may_be_functions():
    parts = PARTS | {
        "running_cost": lambda t, x, u: x @ x + u @ u,
        "terminal_cost": lambda x: 3 * x[0] ** 2,
        "path_constraints": [lambda t, x, u: x[1] + 0.5],
        "terminal_constraints": [lambda t, x: x[0] <= 0.25],
    }
    texts = {"terminal_cost": "3*q^2", "path_constraints": ["w + 0.5 >= 0"], "terminal_constraints": ["q <= 0.25"]}
    traced, typed = (sosctrl.solve(sosctrl.Problem.from_function(pendulum, **p), 4) for p in (parts, PARTS | texts))
    assert traced.upper_bound == pytest.approx(typed.upper_bound, 1e-7)
    assert traced.trajectory.states[1].min() == pytest.approx(-0.5, abs=1e-4)


def cart_with_poles(count):
    q, w, force = me.dynamicsymbols(f"q:{count + 1}"), me.dynamicsymbols(f"w:{count + 1}"), me.dynamicsymbols("F")
    ground, origin = me.ReferenceFrame("N"), me.Point("O")
    origin.set_vel(ground, 0)
    joint = origin.locatenew("cart", q[0] * ground.x)
    joint.set_vel(ground, w[0] * ground.x)
    bodies, loads = [me.Particle("cart", joint, 1)], [(joint, force * ground.x)]
    for k in range(1, count + 1):
        rod = ground.orientnew(f"A{k}", "Axis", (q[k], ground.z))
        rod.set_ang_vel(ground, w[k] * ground.z)
        tip = joint.locatenew(f"P{k}", -rod.y / 2)
        tip.v2pt_theory(joint, ground, rod)
        bodies.append(me.Particle(f"bob{k}", tip, sp.Symbol("m")))
        loads.append((joint := tip, -sp.Symbol("m") * 9.81 * ground.y))
    kane = me.KanesMethod(ground, q, w, [a.diff() - b for a, b in zip(q, w)])
    kane.kanes_equations(bodies, loads)
    start = dict.fromkeys([*q, *w], 0) | {q[1]: 0.3}
    cost = force**2 + 10 * q[1] ** 2 + q[0] ** 2
    parts = {"inputs": {force: (-5, 5)}, "initial": start, "running_cost": cost, "horizon": 0.5}
    return kane, sosctrl.Problem.from_mechanics(kane, parameters={"m": 0.3}, **parts)


def flown(kane, path):
    arguments = [*kane.q, *kane.u, me.dynamicsymbols("F"), sp.Symbol("m")]
    mass, forcing = (sp.lambdify(arguments, side) for side in (kane.mass_matrix_full, kane.forcing_full))

    def rates(t, x):
        at = *x, np.interp(t, path.time, path.inputs[0]), 0.3
        return np.linalg.solve(mass(*at), forcing(*at))[:, 0]

    return solve_ivp(rates, (0, path.time[-1]), path.states[:, 0], rtol=1e-9, atol=1e-11).y[:, -1]


def test_a_cart_pole_from_kanes_method_gets_a_trajectory_and_a_proof():
    kane, problem = cart_with_poles(1)
    solution = sosctrl.refine(problem, 0.6, region=0)
    assert 0.4 * solution.upper_bound < solution.lower_bound <= solution.upper_bound
    assert sosctrl.verify(solution.certificate).valid
    assert solution.trajectory.states[:, -1] == pytest.approx(flown(kane, solution.trajectory), abs=1e-5)


def test_a_large_mass_matrix_stays_implicit(tmp_path):
    kane, problem = cart_with_poles(3)
    problem.save(tmp_path / "plant.toml")
    text = (tmp_path / "plant.toml").read_text()
    assert "[algebraic]" in text and len(text) < 5000
    assert sosctrl.load(tmp_path / "plant.toml") == problem and len(problem.inputs) == 1


def test_lagranges_method_names_the_speeds_by_their_coordinates(typed):
    q, u = me.dynamicsymbols("q u")
    ground = me.ReferenceFrame("N")
    rod = ground.orientnew("A", "Axis", (q, ground.z))
    loads = [(rod, (u - q.diff() / 4) * ground.z)]
    method = me.LagrangesMethod(q.diff() ** 2 / 2 + 2 * sp.cos(q), [q], forcelist=loads, frame=ground)
    parts = {
        "inputs": {u: (-2, 2)},
        "states": {q: (-2, 2), q.diff(): (-3, 3)},
        "initial": {q: 1, q.diff(): 0},
        "running_cost": q**2 + q.diff() ** 2 + u**2,
        "horizon": 2,
    }
    with pytest.raises(sosctrl.InputError, match="form_lagranges_equations"):
        sosctrl.Problem.from_mechanics(method, **parts)
    method.form_lagranges_equations()
    solution = sosctrl.solve(sosctrl.Problem.from_mechanics(method, **parts), 6)
    assert solution.trajectory.state_names == ("q", "q_dot")
    assert solution.lower_bound == pytest.approx(typed.lower_bound, 1e-6)
