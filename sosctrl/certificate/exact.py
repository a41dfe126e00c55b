"""Exact arithmetic on Chebyshev series: squares from factors, and a lower bound on the unit box."""

import math
from collections import defaultdict
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpz_mat, fmpz_poly

from sosctrl import limits
from sosctrl.errors import InputError

_BITS = 60


@cache
def _chebyshev_in_monomials(n: int) -> list[tuple[int, int]]:
    return [(k, int(c)) for k, c in enumerate(fmpz_poly.chebyshev_t(n).coeffs()) if c]


@cache
def _monomial_in_chebyshev(n: int) -> list[tuple[int, fmpq]]:
    return [(n - 2 * k, fmpq(math.comb(n, k) * (2 if 2 * k < n else 1), 2**n)) for k in range(n // 2 + 1)]


def _change_basis(terms: dict[tuple[int, ...], Any], expansion: Any) -> dict[tuple[int, ...], Any]:
    for axis in range(len(next(iter(terms), ()))):
        changed: dict[tuple[int, ...], Any] = defaultdict(int)
        for exponents, value in terms.items():
            if exponents[axis] < 2:  # the two bases share 1 and z
                changed[exponents] += value
                continue
            head, tail = exponents[:axis], exponents[axis + 1 :]
            for k, coefficient in expansion(exponents[axis]):
                changed[(*head, k, *tail)] += value * coefficient
        terms = changed
    return terms


def check_span(exponents: np.ndarray, ring: Any) -> None:
    """Require every lower exponent to be listed too. Then no change of basis or of chart adds a term."""
    if len(exponents) and exponents.shape[1] != ring.nvars():
        raise InputError(f"a polynomial has {exponents.shape[1]} variables where the problem has {ring.nvars()}")
    _check_lower_set(tuple(map(tuple, exponents.tolist())))


@lru_cache(maxsize=64)
def _check_lower_set(rows: tuple[tuple[int, ...], ...]) -> None:
    listed = set(rows)
    if len(listed) < len(rows):
        raise InputError("a list of exponents repeats a row")
    if any(n and (*row[:i], n - 1, *row[i + 1 :]) not in listed for row in rows for i, n in enumerate(row)):
        raise InputError("a list of exponents must hold every row below each of its rows")


def polynomial(ring: Any, exponents: np.ndarray, coefficients: np.ndarray) -> fmpq_mpoly:
    check_span(exponents, ring)
    values = (fmpq(*value.as_integer_ratio()) for value in coefficients.tolist())
    terms = dict(zip(map(tuple, exponents.tolist()), values))
    return ring.from_dict(_change_basis(terms, _chebyshev_in_monomials))


def sum_of_squares(ring: Any, basis: np.ndarray, factor: np.ndarray) -> fmpq_mpoly:
    """``|L' T(z)|^2``, with L the factor rounded to a common exponent. Any L gives a sum of squares."""
    check_span(basis, ring)
    if not factor.any():
        return ring.constant(0)
    shift = _BITS - math.frexp(float(np.abs(factor).max()))[1]
    to_monomials, order, starts, exponents = _products(tuple(map(tuple, basis.tolist())))
    integers = to_monomials * fmpz_mat(np.rint(np.ldexp(factor, shift)).astype(np.int64).tolist())
    gram = np.empty(len(basis) ** 2, dtype=object)
    gram[:] = (integers * integers.transpose()).entries()
    return ring.from_dict(dict(zip(exponents, np.add.reduceat(gram[order], starts)))) * fmpq(2) ** (-2 * shift)


@lru_cache(maxsize=16)
def _products(basis: tuple[tuple[int, ...], ...]) -> tuple[fmpz_mat, np.ndarray, np.ndarray, list[Any]]:
    """The change to monomials, and which entries of a Gram matrix add up to which monomial."""
    index = {row: i for i, row in enumerate(basis)}
    to_monomials = fmpz_mat(len(basis), len(basis))
    for column, row in enumerate(basis):
        for choice in product(*map(_chebyshev_in_monomials, row)):
            to_monomials[index[tuple(k for k, _ in choice)], column] = math.prod(c for _, c in choice)
    rows = np.array(basis, dtype=np.uint8)
    sums = (rows[:, None] + rows[None, :]).reshape(len(basis) ** 2, -1)
    order = np.lexsort(sums.T)
    sums = sums[order]
    starts = np.flatnonzero(np.r_[True, (sums[1:] != sums[:-1]).any(axis=1)])
    check_terms(len(starts))
    return to_monomials, order, starts, list(map(tuple, sums[starts].tolist()))


def check_terms(count: int) -> None:
    if count > limits.CERTIFICATE_TERMS:
        raise InputError(f"a polynomial is over the limit of {limits.CERTIFICATE_TERMS} terms")


def least_value(residual: fmpq_mpoly) -> fmpq:
    """A lower bound on the unit box, where no Chebyshev polynomial exceeds one in size."""
    terms = {tuple(map(int, exponents)): value for exponents, value in residual.terms()}
    if sum(math.prod(n // 2 + 1 for n in exponents) for exponents in terms) > 100 * limits.CERTIFICATE_TERMS:
        raise InputError("a residual is over the limit on terms")
    terms = _change_basis(terms, _monomial_in_chebyshev)
    constant = terms.pop((0,) * residual.context().nvars(), 0)
    return constant - sum(map(abs, terms.values()), fmpq(0))
