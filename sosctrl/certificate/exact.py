"""Exact arithmetic on Chebyshev series: squares from factors, and a lower bound on the unit box."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpz_mat, fmpz_poly

from sosctrl import limits
from sosctrl.errors import InputError
from sosctrl.model.enclosed import Enclosed

_BITS = 60
_UNITS = (1, 4, 16, 64)


class Unbounded(InputError):
    """A residual may fall without end as an input grows."""


@cache
def _chebyshev_in_monomials(n: int) -> list[tuple[int, int]]:
    return [(k, int(c)) for k, c in enumerate(fmpz_poly.chebyshev_t(n).coeffs()) if c]


@cache
def _monomial_in_chebyshev(n: int) -> list[tuple[int, fmpq]]:
    return [(n - 2 * k, fmpq(math.comb(n, k) * (2 if 2 * k < n else 1), 2**n)) for k in range(n // 2 + 1)]


def _change_basis(terms: dict[tuple[int, ...], fmpq], expansion: Any) -> tuple[dict[tuple[int, ...], int], int]:
    """As numerators and their one denominator, since whole numbers add much faster than fractions."""
    denominator = math.lcm(*{int(value.q) for value in terms.values()})
    numerators = {exponents: int(value.p) * (denominator // int(value.q)) for exponents, value in terms.items()}
    for axis, powers in enumerate(map(set, zip(*terms))):
        if max(powers) < 2:  # the two bases share 1 and z
            continue
        scale = 2 ** max(powers)  # which makes each coefficient of either expansion whole
        table = {n: [(k, int(coefficient * scale)) for k, coefficient in expansion(n)] for n in powers}
        changed: dict[tuple[int, ...], int] = defaultdict(int)
        for exponents, value in numerators.items():
            head, tail = exponents[:axis], exponents[axis + 1 :]
            for k, coefficient in table[exponents[axis]]:
                changed[(*head, k, *tail)] += value * coefficient
        numerators, denominator = changed, denominator * scale
    return numerators, denominator


def check_span(exponents: np.ndarray, ring: Any) -> None:
    """Require every lower exponent to be listed too. Then no change of basis or of chart adds a term."""
    if len(exponents) and exponents.shape[1] != ring.nvars():
        raise InputError(f"a polynomial has {exponents.shape[1]} variables where the problem has {ring.nvars()}")
    if exponents.dtype.kind not in "iu" or np.any(exponents < 0) or np.any(exponents > limits.EXPONENT):
        raise InputError(f"exponents must be whole numbers from zero up, within the limit of {limits.EXPONENT}")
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
    if coefficients.shape != (len(exponents),) or not np.isfinite(coefficients).all():
        raise InputError("a polynomial needs one finite coefficient for each row of exponents")
    values = (fmpq(*value.as_integer_ratio()) for value in coefficients.tolist())
    terms, denominator = _change_basis(dict(zip(map(tuple, exponents.tolist()), values)), _chebyshev_in_monomials)
    return ring.from_dict(terms) / denominator


def sum_of_squares(ring: Any, basis: np.ndarray, factor: np.ndarray) -> fmpq_mpoly:
    """``|L' T(z)|^2``, with L the factor rounded to a common exponent. Any L gives a sum of squares."""
    check_span(basis, ring)
    if factor.ndim != 2 or len(factor) != len(basis) or not np.isfinite(factor).all():
        raise InputError("a factor needs one row of finite numbers for each basis polynomial")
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
    rows = np.array(basis, dtype=np.int16)
    sums = (rows[:, None] + rows[None, :]).reshape(len(basis) ** 2, -1)
    order = np.lexsort(sums.T)
    sums = sums[order]
    starts = np.flatnonzero(np.r_[True, (sums[1:] != sums[:-1]).any(axis=1)])
    check_terms(len(starts))
    return to_monomials, order, starts, list(map(tuple, sums[starts].tolist()))


def check_terms(count: int) -> None:
    if count > limits.CERTIFICATE_TERMS:
        raise InputError(f"a polynomial is over the limit of {limits.CERTIFICATE_TERMS} terms")


def least_value(residual: Enclosed, signs: Sequence[int]) -> fmpq | None:
    """A lower bound where the confined variables are in the unit box and the signs are 1 or -1; None if none is shown.

    No Chebyshev polynomial exceeds one in size there, which bounds the coefficient of each monomial in the
    unconfined variables.
    """
    free = residual.unconfined
    parts: dict[tuple[int, ...], dict[tuple[int, ...], Any]] = defaultdict(lambda: defaultdict(int))
    for exponents, value in residual.middle.terms():
        row = list(map(int, exponents))
        key = tuple(row[i] for i in free)
        for i in signs:
            row[i] %= 2
        for i in free:
            row[i] = 0
        parts[key][tuple(row)] += value
    if (
        sum(math.prod(n // 2 + 1 for n in row) for terms in parts.values() for row in terms)
        > 100 * limits.CERTIFICATE_TERMS
    ):
        raise InputError("a residual is over the limit on terms")
    coefficients: dict[tuple[int, ...], list[fmpq]] = defaultdict(lambda: [fmpq(0), fmpq(0)])  # middle and radius
    for key, part in parts.items():
        terms, denominator = _change_basis(part, _monomial_in_chebyshev)
        middle = terms.pop((0,) * residual.middle.context().nvars(), 0)
        coefficients[key] = [fmpq(middle, denominator), fmpq(sum(map(abs, terms.values())), denominator)]
    for exponents, value in residual.error.terms():
        coefficients[tuple(int(exponents[i]) for i in free)][1] += value
    # The unit of an unconfined variable is arbitrary, and a larger one spares the highest powers.
    rescaled = (
        {key: [value * unit ** sum(key) for value in values] for key, values in coefficients.items() if any(values)}
        for unit in (_UNITS if free else _UNITS[:1])
    )
    return max((least for trial in rescaled if (least := _dominated(trial, len(free))) is not None), default=None)


def _dominated(coefficients: dict[tuple[int, ...], list[fmpq]], count: int) -> fmpq | None:
    """A lower bound on a polynomial over all real numbers, whose highest even powers must outweigh its other terms.

    With w = a/d and the w summing to at most one, ``|z^a| <= sum of w z^d + 1 - sum of w``.
    """
    tops = [max((key[i] for key in coefficients), default=0) for i in range(count)]
    constant, credits = fmpq(0), [fmpq(0)] * count
    for key, (middle, radius) in coefficients.items():
        shares = [fmpq(n, top or 1) for n, top in zip(key, tops)]
        lowest = middle - radius if all(n % 2 == 0 for n in key) else -abs(middle) - radius
        exact = not any(key) or max(shares) == 1 == sum(shares)  # the constant, or one highest power by itself
        gain = lowest if exact else min(lowest, fmpq(0))
        if gain < 0 and sum(shares) > 1:
            return None
        constant += gain * (1 - sum(shares))
        credits = [credit + gain * share for credit, share in zip(credits, shares)]
    return constant if all(credit >= 0 for credit in credits) else None
