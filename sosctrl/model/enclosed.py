"""Rational polynomials, each with a bound on its distance from the function that it stands for."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import sympy as sp
from flint import arb, fmpq, fmpq_mpoly

from sosctrl import limits
from sosctrl.errors import InputError
from sosctrl.problem.intervals import ball


def rational(value: float) -> fmpq:
    return fmpq(*float(value).as_integer_ratio())


def dyadic(point: arb) -> fmpq:
    """The value of a ball of radius zero."""
    mantissa, exponent = point.man_exp()
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


def norm(polynomial: fmpq_mpoly) -> fmpq:
    """A bound on the absolute value on the unit box."""
    return sum(map(abs, polynomial.coeffs()), fmpq(0))


def majorant(polynomial: fmpq_mpoly, unconfined: Collection[int]) -> fmpq_mpoly:
    """A polynomial in the sizes of the unconfined variables that bounds the absolute value."""
    ring = polynomial.context()
    if not unconfined:
        return ring.constant(norm(polynomial))
    sizes: dict[tuple[int, ...], fmpq] = {}
    for exponents, value in polynomial.terms():
        key = tuple(int(n) if i in unconfined else 0 for i, n in enumerate(exponents))
        sizes[key] = sizes.get(key, 0) + abs(value)
    return ring.from_dict(sizes)


@dataclass(frozen=True)
class Enclosed:
    """A function within ``error(|z|)`` of the polynomial ``middle``, wherever the confined z are in the unit box.

    The error is zero unless an irrational constant went in, and only unconfined variables appear in it.
    """

    middle: fmpq_mpoly
    error: fmpq_mpoly
    unconfined: tuple[int, ...]

    def exactly(self, polynomial: Any) -> "Enclosed":
        """A polynomial or a rational number, in the same variables."""
        zero = self.middle.context().constant(0)
        return Enclosed(zero + polynomial, zero, self.unconfined)

    def constant(self, value: sp.Expr) -> "Enclosed":
        if value.is_Rational:
            return self.exactly(fmpq(value.p, value.q))
        enclosure, ring = ball(value), self.middle.context()
        if not abs(enclosure) < 1e300:
            raise InputError("a constant is not a finite real number")
        if abs(enclosure) < 1e-300:  # as a fraction it could have any number of digits
            return Enclosed(ring.constant(0), ring.constant(rational(1e-300)), self.unconfined)
        return Enclosed(ring.constant(dyadic(enclosure.mid())), ring.constant(dyadic(enclosure.rad())), self.unconfined)

    def __add__(self, other: "Enclosed") -> "Enclosed":
        return Enclosed(self.middle + other.middle, self.error + other.error, self.unconfined)

    def __neg__(self) -> "Enclosed":
        return Enclosed(-self.middle, self.error, self.unconfined)

    def __sub__(self, other: "Enclosed") -> "Enclosed":
        return Enclosed(self.middle - other.middle, self.error + other.error, self.unconfined)

    def __mul__(self, other: "Enclosed") -> "Enclosed":
        if len(self.middle) * len(other.middle) > 100 * limits.CERTIFICATE_TERMS:
            raise InputError("a product of polynomials is over the limit on terms")
        error = self.error * other.error
        for a, b in ((self, other), (other, self)):
            if not b.error.is_zero():
                error += majorant(a.middle, self.unconfined) * b.error
        return Enclosed(self.middle * other.middle, error, self.unconfined)

    def scaled(self, factor: fmpq) -> "Enclosed":
        return Enclosed(self.middle * factor, self.error * abs(factor), self.unconfined)

    def without(self, variables: Collection[int]) -> "Enclosed":
        """With every term in these confined variables moved into the error."""
        kept = self.middle.subs(dict.fromkeys(variables, 0)) if variables else self.middle
        return Enclosed(kept, self.error + majorant(self.middle - kept, self.unconfined), self.unconfined)

    @property
    def is_bounded(self) -> bool:
        """Whether no unconfined variable enters."""
        return not any(part.degrees()[i] > 0 for part in (self.middle, self.error) for i in self.unconfined)
