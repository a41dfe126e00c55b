"""The interval type on which every proved bound on a formula rests."""

import math
from functools import reduce
from operator import mul

from flint import arb, ctx

from sosctrl.concurrency import HeldSetting
from sosctrl.problem.elementary import SMOOTH

_BITS, _SERIES_TERMS = 53, 10


def _set_precision(precision: tuple[int, int]) -> None:
    ctx.prec, ctx.cap = precision


#: Arb's precision belongs to the whole process. Balls are valid at any, but a proof must not depend on the caller's.
fixed_precision = HeldSetting(lambda: (ctx.prec, ctx.cap), _set_precision, lambda: (_BITS, _SERIES_TERMS))


def down(value: float) -> float:
    return math.nextafter(value, -math.inf)


def up(value: float) -> float:
    return math.nextafter(value, math.inf)


class Enclosure:
    """The real numbers between two doubles. An infinite end means that there is no bound on that side.

    It fails closed. Ends that hold no real number (reversed, NaN, or both at one infinity) become the whole line, so
    no operation ever meets or returns them. The result of an operation holds its value at every point of its operands
    where it is defined. Sums and products round outward in doubles, and every other function is evaluated by Arb.
    """

    __slots__ = ("lower", "upper")

    def __init__(self, lower: float = -math.inf, upper: float = math.inf) -> None:
        if lower <= upper and lower < math.inf and upper > -math.inf:
            self.lower, self.upper = lower, upper
        else:
            self.lower, self.upper = -math.inf, math.inf

    @classmethod
    def around(cls, ball: arb) -> "Enclosure":
        if not ball.is_finite():
            return cls()
        with fixed_precision:
            return cls(down(float(ball.lower())), up(float(ball.upper())))

    @property
    def ends(self) -> tuple[float, float]:
        return self.lower, self.upper

    def within(self, lower: float, upper: float) -> "Enclosure":
        """For a quantity that is also known to lie between these."""
        return Enclosure(max(self.lower, lower), min(self.upper, upper))

    def hull(self, other: "Enclosure") -> "Enclosure":
        return Enclosure(min(self.lower, other.lower), max(self.upper, other.upper))

    def __add__(self, other: "Enclosure") -> "Enclosure":
        """A sum with a term of zero, or that comes to zero, is exact."""
        lower, upper = self.lower + other.lower, self.upper + other.upper
        return Enclosure(
            down(lower) if lower and self.lower and other.lower else lower,
            up(upper) if upper and self.upper and other.upper else upper,
        )

    def __mul__(self, other: "Enclosure") -> "Enclosure":
        a, b, c, d = self.lower, self.upper, other.lower, other.upper
        if a == b and abs(math.frexp(a)[0]) == 0.5 and a * c / a == c and a * d / a == d:
            return Enclosure(*sorted((a * c, a * d)))  # a power of two, with no overflow and no underflow, is exact
        if a and b and c and d:
            corners = [a * c, a * d, b * c, b * d]
            return Enclosure(down(min(corners)), up(max(corners)))
        # A product with zero is exactly zero, also beside an infinite end, which is never attained.
        corners = [x * y for x in (a, b) for y in (c, d) if x and y]
        if not corners:
            return Enclosure(0.0, 0.0)
        return Enclosure(min(down(min(corners)), 0.0), max(up(max(corners)), 0.0))

    def __abs__(self) -> "Enclosure":
        return Enclosure(max(self.lower, -self.upper, 0.0), max(-self.lower, self.upper))

    def __pow__(self, exponent: int) -> "Enclosure":
        """For a whole exponent other than zero."""
        if exponent < 0:
            return (self**-exponent).reciprocal()
        base = self if exponent % 2 else abs(self)
        lower, upper = base.ends
        if math.isfinite(lower):
            lower = reduce(mul, [Enclosure(lower, lower)] * exponent).lower
        if math.isfinite(upper):
            upper = reduce(mul, [Enclosure(upper, upper)] * exponent).upper
        return Enclosure(max(lower, 0.0) if base.lower >= 0 else lower, upper)

    def reciprocal(self) -> "Enclosure":
        lower, upper = self.ends
        if lower < 0 < upper or lower == upper == 0:
            return Enclosure()
        if lower >= 0:
            return Enclosure(max(down(1 / upper), 0.0), up(1 / lower) if lower else math.inf)
        return Enclosure(down(1 / upper) if upper else -math.inf, min(up(1 / lower), 0.0))

    @fixed_precision
    def real_power(self, exponent: arb) -> "Enclosure":
        """Its domain is from zero up, and above zero for a negative exponent."""
        if self.upper < 0 or not (exponent > 0 or exponent < 0):
            return Enclosure()

        def at(end: float) -> Enclosure:
            if 0 < end < math.inf:
                return Enclosure.around(arb(end) ** exponent)
            vanishes = (end == 0) == (exponent > 0)
            return Enclosure(0.0, 0.0) if vanishes else Enclosure(down(math.inf), math.inf)

        return at(max(self.lower, 0.0)).hull(at(self.upper)).within(0.0, math.inf)

    @fixed_precision
    def through(self, name: str) -> "Enclosure":
        """The values of one of the smooth functions."""
        function = SMOOTH[name]
        if function.shape == "wave":
            return self._wave(name)
        lower, upper = (abs(self) if function.shape == "valley" else self).ends
        lower, upper = max(lower, function.domain[0]), min(upper, function.domain[1])
        if lower > upper:
            return Enclosure()
        first, last = _value_at(lower, name), _value_at(upper, name)
        least, greatest = (last, first) if function.shape == "falling" else (first, last)
        return Enclosure(least.lower, greatest.upper).within(min(function.limits), max(function.limits))

    def _wave(self, name: str) -> "Enclosure":
        if not self.upper - self.lower < 7:
            return Enclosure(-1.0, 1.0)
        lower, upper = _value_at(self.lower, name).hull(_value_at(self.upper, name)).ends
        # In half turns from a crest, crests are the even integers and troughs the odd ones.
        first, last = (Enclosure.around(arb(end) / arb.pi() - (0.5 if name == "sin" else 0)) for end in self.ends)
        for half_turns in range(math.ceil(first.lower), math.floor(last.upper) + 1)[:2]:
            lower, upper = (-1.0, upper) if half_turns % 2 else (lower, 1.0)
        return Enclosure(lower, upper).within(-1.0, 1.0)

    def sign(self) -> "Enclosure":
        """At zero the sign is free, so it is taken to be that of the rest of the interval."""
        if self.lower >= 0:
            return Enclosure(1.0, 1.0)
        return Enclosure(-1.0, -1.0 if self.upper <= 0 else 1.0)

    def max(self, other: "Enclosure") -> "Enclosure":
        return Enclosure(max(self.lower, other.lower), max(self.upper, other.upper))

    def min(self, other: "Enclosure") -> "Enclosure":
        return Enclosure(min(self.lower, other.lower), min(self.upper, other.upper))

    def __repr__(self) -> str:
        return f"Enclosure({self.lower!r}, {self.upper!r})"


def _value_at(point: float, name: str) -> Enclosure:
    return Enclosure.around(getattr(arb(point), name)()) if math.isfinite(point) else Enclosure()
