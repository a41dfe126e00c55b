"""Enclosures against dense sampling in high precision: at poles, at the edges of domains and without bounds."""

import math
from fractions import Fraction

import flint
import mpmath
import numpy as np
import pytest
import sympy as sp

from sosctrl.errors import InputError
from sosctrl.problem.elementary import SMOOTH
from sosctrl.problem.enclosure import Enclosure
from sosctrl.problem.expressions import parse
from sosctrl.problem.extremes import extent, least
from sosctrl.problem.functions import exact_form
from sosctrl.problem.growth import far_out
from sosctrl.problem.intervals import enclose, extension, is_finite

INF, HUGE, TINY = math.inf, 1.7976931348623157e308, 5e-324
SPECIAL = [0.0, TINY, 1e-300, 1e-17, 1 - 2**-53, 1.0, 1 + 2**-52, math.pi / 2, math.pi, 710.0, 1e154, HUGE, INF]
X, Y = sp.symbols("x y")


def random_side(rng):
    def end():
        return float(rng.choice(SPECIAL) * rng.choice([-1, 1]) if rng.random() < 0.6 else rng.normal(0, 2))

    lower, upper = sorted([end(), end()])
    return (lower, upper) if lower < INF and upper > -INF else random_side(rng)


def points_in(side, rng, count):
    """The ends, their neighbours, each special number between them, and others on every scale."""
    lower, upper = max(side[0], -HUGE), min(side[1], HUGE)
    spread = np.sinh(rng.uniform(*sorted(map(math.asinh, (lower + 0.0, upper + 0.0))), count).clip(-710, 710))
    near = [lower, upper, math.nextafter(lower, upper), math.nextafter(upper, lower)]
    candidates = [*near, *SPECIAL, *(-x for x in SPECIAL), *spread.tolist(), *rng.normal(0, 2, count).tolist()]
    return [x for x in candidates if lower <= x <= upper]


def is_well_formed(lower, upper):
    return lower <= upper and lower < INF and upper > -INF


class Undefined(Exception):
    pass


def value_of(term, at):
    """In high precision; what is not a finite real number, or is too large to work out, is undefined."""
    if not term.args:
        return mpmath.mpf(at[term]) if term in at else mpmath.mpf(term.evalf(700))
    parts, name = [value_of(argument, at) for argument in term.args], type(term).__name__
    if name in ("exp", "sinh", "cosh", "tanh", "sin", "cos") and abs(parts[0]) > 1e6:
        raise Undefined
    rules = {"Add": lambda *a: sum(a), "Mul": lambda *a: math.prod(a), "Pow": pow, "Abs": abs, "Max": max, "Min": min}
    try:
        value = (rules.get(name) or getattr(mpmath, name))(*parts)
    except ZeroDivisionError:
        raise Undefined from None
    if not (isinstance(value, mpmath.mpf) and mpmath.isfinite(value)):
        raise Undefined
    return value


def assert_holds(ends, formula, at):
    """Returns whether the formula has a value there."""
    with mpmath.workprec(2300):  # sums of any two doubles are exact
        try:
            value = value_of(formula, at)
        except Undefined:
            return False
        rounding = mpmath.mpf(2) ** -1200
        assert ends[0] - rounding <= value <= ends[1] + rounding, (formula, at, ends)
    return True


@pytest.mark.parametrize("ends", [(1, 0), (math.nan, 1), (0, math.nan), (INF, INF), (-INF, -INF), (INF, -INF)])
def test_ends_that_hold_no_number_become_the_whole_line(ends):
    assert Enclosure(*ends).ends == (-INF, INF)
    assert extension(X + 1, (X,))([ends]) == (-INF, INF)


def test_sums_and_products_hold_the_exact_result():
    rng = np.random.default_rng(0)
    for _ in range(400):
        a, b = random_side(rng), random_side(rng)
        total, product = (Enclosure(*a) + Enclosure(*b)).ends, (Enclosure(*a) * Enclosure(*b)).ends
        assert is_well_formed(*total) and is_well_formed(*product)
        for x in map(Fraction, points_in(a, rng, 0)[:5]):
            for y in map(Fraction, points_in(b, rng, 0)[:5]):
                assert total[0] <= x + y <= total[1] and product[0] <= x * y <= product[1]


@pytest.mark.parametrize(
    "text",
    [*(f"{name}(x)" for name in SMOOTH), "abs(x)", *(f"x^({p})" for p in (2, 3, -1, -2, -3, 0.5, -0.5, 1.7, -0.3))],
)
def test_each_function_holds_its_values(text):
    rng, formula, checked = np.random.default_rng(1), exact_form(parse(text, {"x": X})), 0
    for _ in range(40):
        side = random_side(rng)
        ends = extension(formula, (X,))([side])
        assert is_well_formed(*ends)
        checked += sum(assert_holds(ends, formula, {X: x}) for x in points_in(side, rng, 4))
    assert checked > 50


def random_formula(rng, depth):
    if not depth or rng.random() < 0.15:
        return str(rng.choice(["x", "x", "y", "1", "0.3", "pi"]))
    a, b = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    if rng.random() < 0.55:
        return f"({a} {rng.choice(list('++-*/'))} {b})"
    forms = [
        "1/sqrt(A)",
        "sqrt(A)",
        "log(A)",
        "(A)^2",
        "(A)^(-0.3)",
        "exp(A)",
        "atanh(A)",
        "asin(A)",
        "tan(A)",
        "abs(A)",
    ]
    return str(rng.choice([*forms, "max(A, B)", "1/(A)", "acosh(A)", "cos(A)"])).replace("A", a).replace("B", b)


@pytest.mark.parametrize("seed", range(3))
def test_floors_and_extents_of_random_formulas_hold_every_value(seed):
    rng, checked, informative = np.random.default_rng([seed, 2]), 0, 0
    for _ in range(40):
        try:
            formula = exact_form(parse(random_formula(rng, 3), {"x": X, "y": Y}))
        except InputError:
            continue
        box = (random_side(rng), random_side(rng))
        ends, floor = extent(formula, (X, Y), box), least(formula, (X, Y), box)
        assert is_well_formed(*ends) and floor < INF
        informative += floor > -INF
        xs, ys = (points_in(side, rng, 8) for side in box)
        for x, y in zip(rng.choice(xs, 25).tolist(), rng.choice(ys, 25).tolist()):
            checked += assert_holds((max(ends[0], floor), ends[1]), formula, {X: x, Y: y})
    assert checked > 200 and informative > 10


@pytest.mark.parametrize(
    ("text", "side", "floor"),
    [
        ("1/sqrt(x) + 1/x", (-1, 1), 2),
        ("1/sqrt(x) + x", (-1, 1), 1.88988),
        ("x^(-0.3) - log(x)", (-5, 1), 1),
        ("1/sqrt(1 - 2*x) + 1/(1 - 2*x)", (0, 9), 2),
    ],
)
def test_a_floor_is_that_of_the_part_where_the_formula_is_defined(text, side, floor):
    assert floor - 2e-2 <= least(exact_form(parse(text, {"x": X})), (X,), [side]) <= floor


def test_a_constant_beyond_the_doubles_is_enclosed():
    assert enclose(sp.Integer(10) ** 400) == (HUGE, INF) and enclose(-(sp.Integer(10) ** 400)) == (-INF, -HUGE)
    assert enclose(sp.Rational(1, 10**400)) == (0, TINY)


def test_an_enclosure_is_the_same_at_any_precision_of_the_callers(monkeypatch):
    usual = Enclosure(0.1, 0.7).through("exp").ends, enclose(sp.sqrt(2) + sp.pi)
    monkeypatch.setattr(flint.ctx, "prec", 8)
    assert (Enclosure(0.1, 0.7).through("exp").ends, enclose(sp.sqrt(2) + sp.pi)) == usual
    assert flint.ctx.prec == 8


@pytest.mark.parametrize("seed", range(3))
def test_far_out_random_formulas_keep_to_their_growth(seed):
    rng, checked = np.random.default_rng([seed, 3]), 0
    for _ in range(60):
        try:
            formula = exact_form(parse(f"{random_formula(rng, 3)}/x^{rng.integers(3)}", {"x": X, "y": Y}))
        except InputError:
            continue
        near = float(rng.choice([1e-3, 0.5, 1, 30]))
        far = float(rng.choice([4 * near, INF]))
        box = ((near, far) if rng.random() < 0.6 else (-far, -near), random_side(rng))
        ends = far_out(formula, (X, Y), box)
        points = ({X: x, Y: y} for x in points_in(box[0], rng, 4) for y in points_in(box[1], rng, 1)[:3])
        checked += is_finite(ends) * sum(assert_holds(ends, formula, at) for at in points)
    assert checked > 300


@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [("sqrt(1 + x^2)/x", 1, 1.01), ("log(x)/x", 0, 0.3), ("(x^2 - x)/(3*x^2 + 1)", 0.2, 0.4)],
)
def test_a_ratio_of_two_terms_without_bounds_has_one(text, lower, upper):
    ends = extent(exact_form(parse(text, {"x": X})), (X,), [(10.0, INF)])
    assert lower - 1e-9 <= ends[0] and ends[1] <= upper
