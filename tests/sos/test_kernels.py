"""The numerical kernels, against mathematical identities."""

import numpy as np
import pytest
import sympy as sp

from sosctrl.problem import intervals
from sosctrl.solvers.structured import loop
from sosctrl.sos import basis
from sosctrl.sos.module import Module, Weight
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram, kernel
from sosctrl.sos.result import Settings


def random_polynomial(rng, degree):
    exponents = basis.up_to(3, range(3), degree)
    return Polynomial.known(exponents, rng.normal(size=len(exponents)))


def monomials(terms):
    return Polynomial.known(
        np.array(list(terms), dtype=np.int16), np.array(list(terms.values()), float)
    ).from_monomials()


def test_polynomial_operations_agree_with_values():
    rng = np.random.default_rng(0)
    p, q, z = random_polynomial(rng, 4), random_polynomial(rng, 3), rng.uniform(-1, 1, (20, 3))
    assert (p * q - p)(z) == pytest.approx(p(z) * q(z) - p(z))
    assert p.substitute(1, 0.2, 0.5)(z) == pytest.approx(p(z * [1, 0.5, 1] + [0, 0.2, 0]))
    step = [0, 0, 1e-6]
    assert p.derivative(2)(z) == pytest.approx((p(z + step) - p(z - step)) / 2e-6, abs=1e-6)
    powers = p.to_monomials()
    assert (z[:, None] ** powers.exponents).prod(axis=2) @ powers.values == pytest.approx(p(z))
    assert powers.from_monomials()(z) == pytest.approx(p(z))


def test_division_by_an_equality():
    sphere = monomials({(2, 0, 0): 1, (0, 2, 0): 1, (0, 0, 2): 1, (0, 0, 0): -1})
    module = Module(3, (((0, 1, 2), 3),), [], [(7, sphere)])
    p, z = random_polynomial(np.random.default_rng(1), 6), np.random.default_rng(2).uniform(-1, 1, (20, 3))
    remainder, quotients = module.divide(p)
    assert (remainder + quotients[7] * sphere)(z) == pytest.approx(p(z))
    assert module.dimension == len(module.space) == 49  # spherical harmonics up to degree 6
    assert sphere(module.points()) == pytest.approx(0, abs=1e-13)


def test_the_kernel_of_the_laplacian_is_the_harmonic_polynomials():
    span = kernel(basis.up_to(2, range(2), 5), lambda p: p.derivative(0).derivative(0) + p.derivative(1).derivative(1))
    assert span.columns.max() + 1 == 11


def test_a_term_beyond_the_degree_is_never_aliased():
    with pytest.raises(ValueError, match="beyond the degree"):
        SOSProgram().require("high", monomials({(3,): 1}), Module(1, (((0,), 1),), [], []))


def test_the_least_value_of_a_polynomial_and_its_minimiser():
    program = SOSProgram()
    bound = program.unknown(Polynomial.generic(np.zeros((1, 1), dtype=np.int16)))
    module = Module(1, (((0,), 2),), [Weight(("box",), monomials({(0,): 1, (2,): -1}))], [])
    program.require("floor", monomials({(4,): 1, (1,): -0.5}) - bound, module)
    program.maximise(bound)
    result = loop.solve(program, Settings())
    assert result.z[1] == pytest.approx(0.5**4 - 0.25, abs=1e-6)
    assert result.moments[0][:2] == pytest.approx([1, 0.5], abs=1e-3)


def test_interval_extensions_hold_every_value():
    x, y = sp.symbols("x y")
    rng = np.random.default_rng(0)
    for expression in (x**2 * y - x / 3, sp.sin(3 * x + y), sp.cos(x) ** 3 * sp.pi, 1 / (1 + x**2) - y**-3):
        enclose, value = intervals.extension(expression, (x, y)), sp.lambdify((x, y), expression)
        for _ in range(200):
            box = np.sort(rng.normal(0, 3, (2, 1)) + rng.normal(0, 1, (2, 2)))
            lower, upper = enclose([tuple(side) for side in box.tolist()])
            values = value(*np.meshgrid(*np.linspace(*box.T, 30).T))
            assert lower <= values.min() and values.max() <= upper
    assert intervals.extension(sp.sin(x), (x,))([(0.1, 0.2)]) == pytest.approx((np.sin(0.1), np.sin(0.2)))
    lower, upper = intervals.enclose(sp.Rational(1, 10))
    assert sp.Rational(lower) < sp.Rational(1, 10) < sp.Rational(upper)
