"""Polynomials in the Chebyshev basis whose coefficients are affine in a program's unknowns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sosctrl import meter
from sosctrl.budget import afford
from sosctrl.concurrency import cached_property
from sosctrl.sos import basis

_MANY_TERMS = 2_000_000
_USUAL_DOUBLINGS = 3


def _afford_terms(count: int, variables: int) -> None:
    """Merging like terms takes a few copies of each, a key made from its exponents, and a sort."""
    if count > _MANY_TERMS / 10:
        what = f"a polynomial of {count:,} terms"
        afford(what, memory=count * (12 * variables + 90), operations=count * 3e3)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The sum over i of ``values[i] * z[columns[i]] * T_exponents[i]``, where z[0] is the number one."""

    exponents: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    @classmethod
    def known(cls, exponents: np.ndarray, values: np.ndarray) -> "Polynomial":
        return cls(exponents, np.zeros(len(values), dtype=np.int64), values)

    @classmethod
    def generic(cls, exponents: np.ndarray) -> "Polynomial":
        """Basis polynomial i in column i, so that an operation on the result is its matrix."""
        return cls(exponents, np.arange(len(exponents)), np.ones(len(exponents)))

    @classmethod
    def constant(cls, size: int, value: float) -> "Polynomial":
        return cls.known(np.zeros((1, size), dtype=np.int16), np.array([value], dtype=float))

    @classmethod
    def sum(cls, parts: Iterable["Polynomial"]) -> "Polynomial":
        """Like terms are merged, and a term that cancels to rounding error is dropped."""
        parts = list(parts)
        terms = sum(len(part.values) for part in parts)
        _afford_terms(terms, parts[0].size)
        meter.charge("polynomial")
        meter.charge("polynomial term", terms)
        exponents, columns, values = map(np.concatenate, zip(*((p.exponents, p.columns, p.values) for p in parts)))
        if not len(values):
            return cls(exponents, columns, values)
        keys = basis.keys(exponents, columns)
        order = np.argsort(keys)
        keys, values = keys[order], values[order]
        starts = np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1])))
        sums = np.add.reduceat(values, starts)
        kept = np.abs(sums) > 4e-15 * np.add.reduceat(np.abs(values), starts)
        first = order[starts[kept]]
        return cls(exponents[first], columns[first], sums[kept])

    @property
    def size(self) -> int:
        """The number of variables, used or not."""
        return self.exponents.shape[1]

    def degree(self, variables: Sequence[int] | None = None) -> int:
        if (key := None if variables is None else tuple(variables)) not in self._degrees:
            exponents = self.exponents if key is None else self.exponents[:, key]
            self._degrees[key] = int(exponents.sum(axis=1).max(initial=0))
        return self._degrees[key]

    @cached_property
    def _degrees(self) -> dict[tuple[int, ...] | None, int]:
        return {}

    @cached_property
    def variables(self) -> set[int]:
        return set(np.flatnonzero(self.exponents.any(axis=0)).tolist())

    @cached_property
    def supports(self) -> list[set[int]]:
        """The distinct sets of variables that its terms have."""
        used = self.exponents > 0
        rows = used[np.unique(basis.keys(used), return_index=True)[1]]
        return [set(np.flatnonzero(row).tolist()) for row in rows]

    def norm(self) -> float:
        return float(np.abs(self.values).sum())

    def where(self, mask: np.ndarray | slice) -> "Polynomial":
        return Polynomial(self.exponents[mask], self.columns[mask], self.values[mask])

    def without(self, variables: Sequence[int]) -> "Polynomial":
        """The terms in which none of these variables appears."""
        return self.where(self.exponents[:, list(variables)].sum(axis=1) == 0)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.sum((self, other))

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        """At most one factor may hold unknowns."""
        if not isinstance(other, Polynomial):
            return Polynomial(self.exponents, self.columns, self.values * other)
        if self.columns.any() and other.columns.any():
            raise ValueError("a product of unknowns is not affine")
        # Each variable that two terms share doubles their product, so a long one is formed in parts.
        shorter, longer = sorted((self, other), key=lambda factor: len(factor.values))
        doublings = min(len(self.variables & other.variables), _USUAL_DOUBLINGS)
        step = max(_MANY_TERMS // (len(shorter.values) * 2**doublings + 1), 1)
        if len(longer.values) <= step:
            return self._times(other)
        longer = longer.where(np.argsort(longer.columns, kind="stable"))  # so that like terms merge within a part
        parts = []
        for first in range(0, len(longer.values), step):
            parts.append(longer.where(slice(first, first + step))._times(shorter))
            _afford_terms(sum(len(part.values) for part in parts), self.size)
        return Polynomial.sum(parts)

    __rmul__ = __mul__

    def _times(self, other: "Polynomial") -> "Polynomial":
        mine, theirs = np.indices((len(self.values), len(other.values))).reshape(2, -1)
        exponents = self.exponents[mine] + other.exponents[theirs]
        values = self.values[mine] * other.values[theirs]
        for variable in self.variables & other.variables:  # T_a T_b = (T_{a+b} + T_{|a-b|}) / 2
            a, b = self.exponents[mine, variable], other.exponents[theirs, variable]
            both = np.flatnonzero((a > 0) & (b > 0))
            values[both] /= 2
            lowered = exponents[both]
            lowered[:, variable] = np.abs(a - b)[both]
            exponents = np.concatenate((exponents, lowered))
            values, mine, theirs = (np.concatenate((array, array[both])) for array in (values, mine, theirs))
        return Polynomial.sum([Polynomial(exponents, self.columns[mine] + other.columns[theirs], values)])

    def _along(self, variable: int, matrix_for: Callable[[int], np.ndarray]) -> "Polynomial":
        """Apply a linear map of one-variable series, given as a matrix for each degree."""
        powers = self.exponents[:, variable]
        highest = int(powers.max(initial=0))
        _afford_terms(len(powers) * (1 + highest // 2), self.size)
        images = matrix_for(highest).T[powers]
        term, power = np.nonzero(images)
        exponents = self.exponents[term]
        exponents[:, variable] = power
        return Polynomial.sum([Polynomial(exponents, self.columns[term], self.values[term] * images[term, power])])

    def derivative(self, variable: int) -> "Polynomial":
        return self._along(variable, basis.derivative_matrix)

    def substitute(self, variable: int, offset: float, slope: float = 0.0) -> "Polynomial":
        """Put ``offset + slope * z`` for the variable z."""
        if (offset, slope) == (0, 1) or not self.exponents[:, variable].any():
            return self
        return self._along(variable, lambda degree: basis.shift_matrix(degree, offset, slope))

    def to_monomials(self) -> "Polynomial":
        """The same polynomial, with exponents that stand for powers."""
        return self._rebased(basis.monomial_matrix)

    def from_monomials(self) -> "Polynomial":
        return self._rebased(basis.chebyshev_matrix)

    def _rebased(self, matrix_for: Callable[[int], np.ndarray]) -> "Polynomial":
        result = self
        for variable in np.flatnonzero((self.exponents > 1).any(axis=0)):
            result = result._along(int(variable), matrix_for)
        return Polynomial.sum([result]) if result is self else result

    def at(self, z: np.ndarray) -> "Polynomial":
        """With the unknowns given their values."""
        return Polynomial.sum([Polynomial.known(self.exponents, self.values * z[self.columns])])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.values @ basis.evaluate(self.exponents, points)

    def coefficients(self, exponents: np.ndarray) -> np.ndarray:
        """Those of a known polynomial, for the given rows."""
        rows = basis.locate(exponents, self.exponents)
        return np.bincount(rows[rows >= 0], self.values[rows >= 0], len(exponents)).astype(float)

    def matrix(self, exponents: np.ndarray, width: int) -> sparse.csc_array:
        """A row for each of the exponents, which must hold all terms, and a column for each unknown."""
        rows = basis.locate(exponents, self.exponents)
        return sparse.csc_array((self.values, (rows, self.columns)), shape=(len(exponents), width))
