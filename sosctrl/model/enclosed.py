"""Rational polynomials on the unit box, with a bound on their distance from the function they stand for."""

from dataclasses import dataclass
from typing import Any

import sympy as sp
from flint import arb, fmpq, fmpq_mpoly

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


@dataclass(frozen=True)
class Enclosed:
    """A function within ``error`` of the polynomial ``middle`` on the unit box.

    The error is zero unless an irrational constant went in.
    """

    middle: fmpq_mpoly
    error: fmpq = fmpq(0)

    @classmethod
    def constant(cls, ring: Any, value: sp.Expr) -> "Enclosed":
        if value.is_Rational:
            return cls(ring.constant(fmpq(value.p, value.q)))
        enclosure = ball(value)
        if abs(enclosure) < 1e-300:  # as a fraction it could have any number of digits
            return cls(ring.constant(0), rational(1e-300))
        return cls(ring.constant(dyadic(enclosure.mid())), dyadic(enclosure.rad()))

    def __add__(self, other: "Enclosed") -> "Enclosed":
        return Enclosed(self.middle + other.middle, self.error + other.error)

    def __sub__(self, other: "Enclosed") -> "Enclosed":
        return Enclosed(self.middle - other.middle, self.error + other.error)

    def __mul__(self, other: "Enclosed") -> "Enclosed":
        error = self.error * other.error
        if other.error:
            error += norm(self.middle) * other.error
        if self.error:
            error += norm(other.middle) * self.error
        return Enclosed(self.middle * other.middle, error)

    def __pow__(self, exponent: int) -> "Enclosed":
        size = norm(self.middle)
        return Enclosed(self.middle**exponent, (size + self.error) ** exponent - size**exponent)

    def scaled(self, factor: fmpq) -> "Enclosed":
        return Enclosed(self.middle * factor, self.error * abs(factor))

    def normalised(self) -> "Enclosed":
        """A positive multiple whose coefficients sum to about one."""
        size = norm(self.middle)
        return self.scaled(fmpq(2) ** (size.q.bit_length() - size.p.bit_length())) if size else self
