"""Products of Chebyshev polynomials, named by rows of exponents."""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

# Rows are sorted and matched by a random linear hash. A collision, at odds of 2^-64 a pair, could spoil a
# solve but never a bound: the checker does not use this module.
_HASH = np.random.default_rng(0).integers(-(2**63), 2**63, size=512)

Low: TypeAlias = tuple[tuple[int, ...], int]  # some variables, and the degree that they may have together


def keys(exponents: np.ndarray, columns: np.ndarray | int = 0) -> np.ndarray:
    return exponents @ _HASH[: exponents.shape[-1]] + columns * _HASH[-1]


def locate(table: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """The row of the table that equals each given row, or -1."""
    known, wanted = keys(table), keys(exponents)
    order = np.argsort(known)
    found = order[np.minimum(np.searchsorted(known[order], wanted), len(known) - 1)]
    return np.where(known[found] == wanted, found, -1)


def up_to(
    size: int, variables: Sequence[int], degree: int, caps: dict[int, int] | None = None, low: Low = ((), 0)
) -> np.ndarray:
    """All exponents in the variables up to a total degree, lowest first, and below any cap on a variable."""
    return _up_to(size, tuple(variables), degree, tuple((caps or {}).items()), low).copy()


@lru_cache(maxsize=256)
def _up_to(
    size: int, variables: tuple[int, ...], degree: int, caps: tuple[tuple[int, int], ...], low: Low
) -> np.ndarray:
    rows = np.zeros((int(degree >= 0), size), dtype=np.int16)
    for variable in variables:
        room = np.minimum(degree - rows.sum(axis=1) + 1, dict(caps).get(variable, degree + 1))
        if variable in low[0]:
            room = np.minimum(room, low[1] - rows[:, list(low[0])].sum(axis=1) + 1)
        rows = np.repeat(rows, room, axis=0)
        rows[:, variable] = counting(room)
    return rows[np.argsort(rows.sum(axis=1), kind="stable")]


def distinct(exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of the first of each distinct row, in lexical order; and for each row, its number in that order."""
    order = np.lexsort(exponents.T[::-1])
    rows, new, numbers = exponents[order], np.ones(len(order), dtype=bool), np.empty(len(order), dtype=int)
    new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def counting(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ..., n - 1 for each length n, end to end."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def tensor(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Every sum of one row from each factor, with the last factor running fastest."""
    rows = factors[0]
    for factor in factors[1:]:
        rows = (rows[:, None] + factor[None, :]).reshape(-1, rows.shape[1])
    return rows


class Evaluator:
    """The value of each basis polynomial (rows) at each point (columns); points are rows."""

    def __init__(self, exponents: np.ndarray) -> None:
        self._top = int(exponents.max(initial=1))
        variables = np.flatnonzero(exponents.any(axis=0)).tolist() or [0]
        self._places = [exponents[:, i].astype(np.intp) * exponents.shape[1] + i for i in variables]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        table = np.empty((self._top + 1, *points.T.shape), dtype=points.dtype)
        table[0], table[1] = 1, points.T
        before, last, *higher = table
        twice = last + last
        for row in higher:
            np.multiply(twice, last, row)
            row -= before
            before, last = last, row
        flat = table.reshape(len(table) * points.shape[1], len(points))
        values = flat.take(self._places[0], axis=0)
        for places in self._places[1:]:
            values *= flat.take(places, axis=0)
        return values


def evaluate(exponents: np.ndarray, points: np.ndarray) -> np.ndarray:
    return Evaluator(exponents)(points)


@cache
def derivative_matrix(degree: int) -> np.ndarray:
    return chebyshev.chebder(np.eye(degree + 1))


@cache
def monomial_matrix(degree: int) -> np.ndarray:
    """Column n holds the monomial coefficients of T_n."""
    matrix = np.eye(degree + 1)
    for n in range(2, degree + 1):
        matrix[:, n] = 2 * np.roll(matrix[:, n - 1], 1) - matrix[:, n - 2]
    return matrix


@cache
def chebyshev_matrix(degree: int) -> np.ndarray:
    """Column n holds the Chebyshev coefficients of z^n."""
    return np.array([np.r_[chebyshev.poly2cheb(np.eye(n + 1)[n]), np.zeros(degree - n)] for n in range(degree + 1)]).T


def shift_matrix(degree: int, offset: float, slope: float) -> np.ndarray:
    """Column n holds the Chebyshev coefficients of T_n(offset + slope z)."""
    times_z = (np.eye(degree + 1, k=1) + np.eye(degree + 1, k=-1)) / 2
    times_z[1:2, 0] = 1
    step = offset * np.eye(degree + 1) + slope * times_z
    matrix = np.eye(degree + 1)
    for n in range(1, degree + 1):
        matrix[:, n] = step[:, 0] if n == 1 else 2 * step @ matrix[:, n - 1] - matrix[:, n - 2]
    return matrix
