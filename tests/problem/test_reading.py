"""What is solved is what was written."""

import math
import random

import pytest
import sympy as sp
from problems import REGULATOR_FILE, assert_brackets, regulator

import sosctrl
from sosctrl.problem.elementary import standard
from sosctrl.problem.problem import definition_of

a, b, x, u = sp.symbols("a b x u")


def cost_at(problem, values):
    return float(
        standard(definition_of(problem).statement.running_cost).subs({sp.Symbol(name): v for name, v in values.items()})
    )


@pytest.mark.parametrize(("name", "text"), [("e1", "-2e1"), ("e", "2e-1"), ("E", "1.5E+2"), ("e2x", "3e2x")])
def test_a_number_that_could_be_a_product_is_refused_with_both_fixes(name, text):
    with pytest.raises(sosctrl.InputError, match=rf"two readings.*\*{name} for the product.*10\^"):
        sosctrl.Problem(dynamics={name: text}, initial=[0], horizon=1)


def test_numbers_that_are_no_text_are_never_ambiguous(tmp_path):
    e = sp.Symbol("e")
    problem = sosctrl.Problem(dynamics={e: 2.5e-12 * e}, initial={e: "1e-3"}, horizon=1, running_cost=3e-20)
    assert definition_of(problem).statement.dynamics[0] == e * sp.Rational(25, 10**13)
    problem.save(tmp_path / "p.toml")
    assert sosctrl.load(tmp_path / "p.toml") == problem
    released = (
        'version = 1\n[dynamics]\ne = "2.5e-12*e"\n[cost]\nrunning = 3e-20\n[time]\nhorizon = 1\n[initial]\ne = 1e-3'
    )
    (tmp_path / "p.toml").write_text(released)
    assert sosctrl.load(tmp_path / "p.toml") == problem


RAISED = str.maketrans("0123456789+-n", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ")
VALUES = {"e": 0.7, "E": 1.3, "e1": -0.4, "n": 2, "zero": 0}


def random_formula(rng, depth):
    """Text, an unevaluated SymPy expression and the value, each built on its own."""
    if not depth:
        name, k = rng.choice(list(VALUES)), rng.choice([2, 3])
        symbol, value = sp.Symbol(name), VALUES[name]
        return rng.choice(
            [
                (name, symbol, value),
                (f"{k}{name}", sp.Mul(k, symbol, evaluate=False), k * value),
                (f"{k}e-2", sp.Float(f"{k}e-2"), k / 100),
                (f"{k}e3", sp.Integer(1000 * k), 1000 * k),
                (
                    name + f"{k}+1".translate(RAISED),
                    sp.Pow(symbol, sp.Add(k, 1, evaluate=False), evaluate=False),
                    value ** (k + 1),
                ),
                (f"{k}ⁿ", sp.Pow(k, sp.Symbol("n"), evaluate=False), k**2),
            ]
        )
    (s, p, v), (t, q, w) = random_formula(rng, depth - 1), random_formula(rng, rng.randrange(depth))
    minus = sp.Mul(-1, q, evaluate=False)
    return rng.choice(
        [
            (f"({s} + {t})", sp.Add(p, q, evaluate=False), v + w),
            (f"({s} - {t})", sp.Add(p, minus, evaluate=False), v - w),
            (
                f"({s} + (-{t} - e))",
                sp.Add(p, sp.UnevaluatedExpr(sp.Add(minus, -sp.Symbol("e"), evaluate=False)), evaluate=False),
                v - w - 0.7,
            ),
            (f"({s}*{t})", sp.Mul(p, q, evaluate=False), v * w),
            (
                f"({s}/(2 + sin({t})))",
                sp.Mul(
                    p, sp.Pow(sp.Add(2, sp.sin(q, evaluate=False), evaluate=False), -1, evaluate=False), evaluate=False
                ),
                v / (2 + math.sin(w)),
            ),
            (f"abs({s})", sp.Abs(p, evaluate=False), abs(v)),
            (f"(-({s})^2)", sp.Mul(-1, sp.Pow(p, 2, evaluate=False), evaluate=False), -(v**2)),
        ]
    )


def test_text_and_unevaluated_sympy_mean_what_an_independent_evaluation_says():
    rng, read = random.Random(0), 0
    shape = {
        "dynamics": dict.fromkeys(("e", "E", "e1"), 0),
        "initial": [0, 0, 0],
        "horizon": 1,
        "parameters": {"n": 2, "zero": 0},
    }
    for _ in range(150):
        text, expression, value = random_formula(rng, rng.randrange(3))
        assert cost_at(sosctrl.Problem(running_cost=expression, **shape), VALUES) == pytest.approx(
            value, rel=1e-7, abs=1e-7
        ), text
        try:
            problem = sosctrl.Problem(running_cost=text, **shape)
        except sosctrl.InputError as error:
            assert "two readings" in str(error), text
            continue
        read += 1
        assert cost_at(problem, VALUES) == pytest.approx(value, rel=1e-7, abs=1e-7), text
    assert 50 < read < 150


def test_an_unevaluated_difference_keeps_its_sign():
    problem = regulator(running_cost=u + sp.UnevaluatedExpr(b - a), parameters={a: 1, b: 5})
    assert definition_of(problem).statement.running_cost == u + 4


@pytest.mark.parametrize(
    "expression", [sp.Function("sin")(x), sp.Piecewise((x, x > 0), (0, True)), sp.Integral(x, x), sp.besselj(0, x)]
)
def test_sympy_that_is_no_elementary_formula_is_refused(expression):
    with pytest.raises(sosctrl.InputError):
        regulator(running_cost=expression)


def test_a_relation_that_sympy_decided_is_not_dropped():
    with pytest.raises(sosctrl.InputError, match="decided it"):
        regulator(path_constraints=[sp.Symbol("x", nonnegative=True) >= 0])


@pytest.mark.parametrize("value", [0, "1e-9"])
def test_the_level_of_an_integral_is_decided_by_the_text(value):
    options = {"states": {"x": (-9, 9)}, "initial": [0], "horizon": 4, "running_cost": 0, "terminal_cost": "-x"}
    problem = regulator(integral_constraints=["u^2 <= 1 + a*x"], parameters={"a": value}, **options)
    solution = sosctrl.solve(problem, 4)
    assert solution.upper_bound is not None
    assert_brackets(solution, -4, 1e-4, slack=1e-8)


@pytest.mark.parametrize("text", ["(x^(1/2))^2", "exp(log(x))", "x + 0*sqrt(x)", sp.Pow(sp.sqrt(x), 2, evaluate=False)])
def test_a_domain_survives_simplification(text):
    solution = sosctrl.solve(regulator(running_cost=text), 2, polish=False)
    verdict = sosctrl.assess(solution, [0, 1], [-2, -2])
    assert not verdict.admissible and "the domain of" in verdict.trajectory.worst


def test_no_message_recommends_a_taylor_model():
    problem = regulator(dynamics={"x": "exp(x)*u"})
    assert "aylor" not in str(sosctrl.solve(problem, 4, polish=False))


@pytest.mark.parametrize("name", ["abs", "max", "log10"])
def test_a_new_word_is_still_a_name(name):
    problem = sosctrl.Problem(dynamics={name: f"-{name}"}, initial=[1], horizon=1, running_cost=f"{name}^2")
    assert_brackets(sosctrl.solve(problem), (1 - math.exp(-2)) / 2, 1e-3)


def test_strings_in_a_file_are_left_as_they_are(tmp_path):
    text = (
        REGULATOR_FILE.replace("x", "θ").replace("Regulator", "a\u00a0−1")
        + '[constraints]\nterminal = ["""\nθ == 1\n"""]\n'
    )
    (tmp_path / "p.toml").write_text(text, encoding="utf-8")
    problem = sosctrl.load(tmp_path / "p.toml")
    assert problem.name == "a\u00a0−1" and definition_of(problem).statement.terminal[0].expression == sp.Symbol("θ") - 1


def test_a_title_in_a_code_page_is_read(tmp_path):
    (tmp_path / "p.toml").write_bytes(REGULATOR_FILE.replace("Regulator", "Rührkessel").encode("cp1252"))
    assert sosctrl.load(tmp_path / "p.toml").name.endswith("hrkessel")


def test_a_denominator_that_is_tied_to_the_final_time():
    problem = sosctrl.Problem(
        dynamics={"x": "u", "tau": "0"},
        states={"x": (-2, 2), "tau": (1, 3)},
        inputs={"u": (-1, 1)},
        initial={"x": 0, "tau": (1, 3)},
        running_cost="u^2",
        terminal_cost="x/tau",
        terminal_constraints=["tau == t"],
        horizon=3,
        free_time=True,
    )
    assert_brackets(sosctrl.refine(problem, region=0), -0.25, 1e-3)


def test_replace_changes_bounds_and_costs():
    changes = {
        "states": {"x": (0, 3)},
        "inputs": {"u": (-1, 1)},
        "target": {"x": 0.5},
        "running_cost": "u^2",
        "terminal_cost": x,
    }
    assert regulator().replace(**changes) == regulator(**changes)
    assert regulator(states={}).replace(states={"x": (0, 3)}) == regulator(states={"x": (0, 3)})
    with pytest.raises(sosctrl.InputError, match="unknown input 'w'"):
        regulator().replace(inputs={"w": (0, 1)})
