"""Elementary functions, against closed forms; and forgeries of their envelopes and identities."""

import math

import numpy as np
import pytest
import sympy as sp
from forging import GRAPH, altered, scaled, stored
from problems import assert_brackets, regulator

import sosctrl
from sosctrl.bounds.fitting import fit
from sosctrl.model.envelopes import ARGUMENT, is_enveloped
from sosctrl.problem import intervals
from sosctrl.problem.expressions import parse
from sosctrl.problem.extremes import least
from sosctrl.problem.functions import exact_form
from sosctrl.problem.numeric import compiled

FASTEST = {"running_cost": 1, "horizon": math.inf, "free_time": True, "inputs": {"u": (-1, 1)}}
CASES = {
    "exp of a state": (
        {"dynamics": {"x": "exp(-x)*u"}, "running_cost": "u^2", "initial": [0], "target": [1]},
        (math.e - 1) ** 2,
    ),
    "exp of time": ({"running_cost": "exp(t)*u^2", "target": [0]}, 1 / (1 - math.exp(-1))),
    "a root that reaches zero": (FASTEST | {"dynamics": {"x": "sqrt(x)*u"}, "target": [0.04]}, 1.6),
    "a real power": (FASTEST | {"dynamics": {"x": "x^0.37*u"}, "target": [2]}, (2**0.63 - 1) / 0.63),
    "a power of an input": ({"dynamics": {"x": "-u"}, "running_cost": "u^1.5", "target": [0]}, 1),
    "atan": ({"dynamics": {"x": "u*(1 + x^2)"}, "running_cost": "u^2 + atan(x)^2"}, math.tanh(1) * (math.pi / 4) ** 2),
    "tanh of an input": ({"dynamics": {"x": "tanh(u)"}, "running_cost": "u^2", "target": [0.5]}, math.atanh(0.5) ** 2),
    "abs of a state": ({"running_cost": "abs(x)", "inputs": {"u": (-1, 1)}, "horizon": 2}, 0.5),
    "abs of an input": ({"running_cost": "abs(u)", "target": [0]}, 1),
    "max at the end": ({"running_cost": "u^2", "terminal_cost": "max(x, -2*x)"}, 0.75),
    "nested at the end": ({"running_cost": 0, "terminal_cost": "log(1 + cosh(x - 0.5))"}, math.log(2)),
    "a function in a constraint": (
        {"running_cost": 0, "terminal_cost": "x", "path_constraints": ["exp(x) >= 1.5"]},
        math.log(1.5),
    ),
    "a domain is a constraint": ({"running_cost": 0, "terminal_cost": "(x^(1/2))^2"}, 0),
    "a heading": (
        FASTEST
        | {
            "dynamics": {"x": "cos(u)", "y": "sin(u)"},
            "states": {},
            "inputs": {"u": ("-inf", "inf")},
            "initial": [3, 4],
            "target": [0, 0],
        },
        5,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_a_function_is_certified_as_written(case):
    changes, optimum = CASES[case]
    solution = sosctrl.refine(regulator(**changes), 1e-3 if optimum else 1, time_limit=100, region=0)
    assert not solution.approximate and solution.upper_bound is not None
    assert_brackets(solution, optimum, 1e-3)


def test_results_come_back_in_the_users_variables():
    solution = sosctrl.solve(regulator(**CASES["exp of a state"][0]), 8, pieces=2)
    t, x = sp.symbols("t x")
    on_the_way = math.log(1 + (math.e - 1) / 4)  # exp(x) rises at a steady rate
    assert float(solution.v.as_expr().subs({t: 0.25, x: on_the_way})) == pytest.approx(
        0.75 * (math.e - 1) ** 2, rel=1e-3
    )
    for law in (solution.controller, solution.value_controller):
        assert law(0.25, on_the_way) == pytest.approx(math.e - 1, rel=2e-2)


def test_a_heading_is_steered_as_an_angle():
    solution = sosctrl.solve(regulator(**CASES["a heading"][0]), 4)
    for law in (solution.controller, solution.value_controller):
        assert np.exp(1j * law(1, [2.4, 3.2])[0]) == pytest.approx(-0.6 - 0.8j, abs=2e-2)
    expression = solution.controller.as_expr()[0].subs({"t": 1, "x": 2.4, "y": 3.2})
    assert float(expression) == pytest.approx(solution.controller(1, [2.4, 3.2])[0])


FORMULAS = """exp(2*a) log(a) sqrt(a) a^0.37 a^-1.5 asin(a/3) acos(a/3) atan(5*a) sinh(a) cosh(a-1) tanh(3*a) asinh(a)
acosh(1+a) atanh(a/3) abs(a-1) max(a,1/a) min(sin(a),a^2) exp(25*a/(a+2)) 2^a a^a tan(a/2) a^0.333333333333"""


@pytest.mark.parametrize("text", FORMULAS.split())
def test_intervals_and_envelopes_hold_every_value(text):
    function, rng = exact_form(parse(text, {"a": ARGUMENT})), np.random.default_rng(0)
    truth = sp.lambdify("a", sp.sympify(text.replace("max", "Max").replace("min", "Min")))
    for lower, upper in np.sort(rng.uniform(0.05, 2.5, (6, 2))).tolist():
        w = np.linspace(-1, 1, 2001)
        a = np.clip((lower + upper) / 2 + (upper - lower) / 2 * w, lower, upper)
        values = truth(a)
        assert compiled((function,), (ARGUMENT,))(a)[0] == pytest.approx(values, rel=1e-12)
        low, high = intervals.extension(function, (ARGUMENT,))([(lower, upper)])
        assert low - 1e-13 * abs(low) <= values.min() and values.max() <= high + 1e-13 * abs(high)
        series, rest = fit(function, (lower, upper), 3, 1e-9)
        errors = values - np.polynomial.chebyshev.chebval(w, series)
        assert rest[0] <= errors.min() and errors.max() <= rest[1]
        if np.ptp(errors) > 1e-11:  # and a range that misses any of them is never confirmed
            assert not is_enveloped(function, (lower, upper), series, (rest[0], errors.max() - 0.01 * np.ptp(errors)))
            assert not is_enveloped(function, (lower, upper), series, (errors.min() + 0.01 * np.ptp(errors), rest[1]))


def test_a_spike_between_samples_is_inside_the_envelope():
    _, rest = fit(exact_form(parse("exp(-10^12*(a - 0.123)^2)", {"a": ARGUMENT})), (0.0, 1.0), 4, 1e-6)
    assert rest[1] >= 1


@pytest.mark.parametrize(
    ("text", "floor"),
    [
        ("x^2 + x*y + y^2", 0),
        ("x^2 - 2*x + y^2", -1),
        ("(x^2 - 1)^2 + 0.3*x", -0.30543),
        ("abs(x) + exp(y)", 0),
        ("x*y", -math.inf),
        ("x^2 + 3*x*y + y^2", -math.inf),
    ],
)
def test_floors_over_the_whole_space(text, floor):
    symbols = sp.symbols("x y")
    found = least(parse(text, {s.name: s for s in symbols}), symbols, [intervals.EVERYTHING] * 2)
    assert floor - 1e-3 <= found <= floor


SCALE = [*GRAPH, "cells", 0, "scales", -1]
FORGERIES = [
    ("exp of time", [*SCALE, "range"], scaled(0.5), "envelope"),
    ("exp of time", [*SCALE, "less", "coefficients"], scaled(1.001), "envelope"),
    ("exp of time", [*SCALE, "less", "over"], [0, 0.9], "envelope"),
    ("exp of time", [*SCALE, "less", "argument"], "t/2", "not a function of"),
    ("exp of time", ["problem", "cost", "running"], "exp(0.9*t)*u^2", "not a polynomial"),
    ("exp of a state", [*GRAPH, "cells", 0, "scales", 2, "range"], [0.5, 2], "keep to its range"),
    ("exp of a state", ["problem", "dynamics", "x"], "1.1*exp(-x)*u", "is proved"),
    ("abs of a state", [*SCALE, "range"], [1, 1], "keep to its range"),
    ("abs of a state", [*SCALE, "range"], [-1, 3], "keep to its range"),
    ("abs of a state", ["problem", "cost", "running"], "abs(x)*0.9", "is proved"),
    ("a power of an input", ["problem", "cost", "running"], "u^2", "not shown to be defined"),
]


@pytest.mark.parametrize(("case", "path", "change", "reason"), FORGERIES)
def test_a_forgery_is_rejected_with_the_reason(case, path, change, reason):
    data = stored(sosctrl.solve(regulator(**CASES[case][0]), 4, polish=False))
    assert sosctrl.verify(data)
    assert reason in sosctrl.verify(altered(data, path, change)).reason


def test_a_variable_cannot_bring_in_a_domain_that_the_problem_lacks():
    options = {"running_cost": 0, "inputs": {"u": (-3, 3)}}
    data = stored(sosctrl.solve(regulator(terminal_cost="x + sqrt(x)", **options), 4, polish=False))
    assert data["bound"] > -0.1
    forged = altered(
        altered(data, ["problem", "cost", "terminal"], "x"), ["theorem", "steps", -1, "floors", "terminal"], None
    )
    assert not sosctrl.verify(forged)


def test_a_coordinate_must_be_smooth():
    """y = sqrt(x) would move at the rate u/2 even where x rests at zero."""
    problem = regulator(dynamics={"x": "sqrt(x)*u"}, states={"x": (0, 2)})
    data = stored(sosctrl.solve(problem, 4, polish=False))
    graph = data["theorem"]["steps"][-1]["witness"]["graph"]
    for items in (graph["variables"], *(patch["scales"] for patch in graph["cells"] + [e[1] for e in graph["edges"]])):
        items[2], items[3] = items[3], items[2]
    for patch in graph["cells"]:
        patch["facts"] = []
    graph["coordinates"] = 3
    assert "smooth" in sosctrl.verify(data).reason
