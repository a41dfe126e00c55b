"""A table as a function of time: linear between its rows, and constant beyond them."""

import math
from bisect import bisect_left, bisect_right
from fractions import Fraction
from functools import cache
from typing import Any, ClassVar

import numpy as np
import sympy as sp

from sosctrl.concurrency import ForkSafeLock

Numbers = tuple[Fraction, ...]
_LOCK = ForkSafeLock()


class Signal(sp.Function):
    """Each table is a class of its own, so that a formula holds the table whole and no rewriting looks inside."""

    name: ClassVar[str]
    times: ClassVar[Numbers]
    values: ClassVar[Numbers]
    rows: ClassVar[np.ndarray]  # the times and the values as doubles

    @classmethod
    def eval(cls, time: sp.Expr) -> sp.Expr | None:
        return sp.Rational(cls.at(Fraction(time.p, time.q))) if time.is_Rational else None

    @classmethod
    def at(cls, time: Fraction) -> Fraction:
        k = min(max(bisect_right(cls.times, time), 1), len(cls.times) - 1)
        (first, last), (before, after) = cls.times[k - 1 : k + 1], cls.values[k - 1 : k + 1]
        return before + (after - before) * (min(max(time, first), last) - first) / (last - first)

    @classmethod
    def between(cls, lower: float, upper: float) -> slice:
        """The rows strictly between two times."""
        return slice(bisect_right(cls.times, lower), bisect_left(cls.times, upper))

    @classmethod
    def extremes(cls, lower: float, upper: float) -> tuple[Fraction, Fraction]:
        ends = (cls.at(Fraction(end)) if math.isfinite(end) else cls.values[-(end > 0)] for end in (lower, upper))
        values = [*ends, *cls.values[cls.between(lower, upper)]]
        return min(values), max(values)

    @classmethod
    def corners(cls) -> list[tuple[Fraction, Fraction]]:
        """Each time at which the slope changes, and by how much."""
        slopes = [Fraction(0), *(np.diff(np.array(cls.values)) / np.diff(np.array(cls.times))), Fraction(0)]
        return [(time, b - a) for time, a, b in zip(cls.times, slopes, slopes[1:]) if a != b]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Smoothed over the rows, for local solvers. No proof can name it, and none moves along a table."""
        return signal(f"{self.name}'", self.times, tuple(map(Fraction, np.gradient(*self.rows[::-1]))), self.args[0])

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return signal, (self.name, self.times, self.values, self.args[0])


def signal(name: str, times: Numbers, values: Numbers, time: sp.Expr) -> sp.Expr:
    with _LOCK:  # two classes for one table would make equal formulas differ
        table = _class_of(name, times, values)
    return table(time)


@cache
def _class_of(name: str, times: Numbers, values: Numbers) -> Any:
    data = {"name": name, "times": times, "values": values, "rows": np.array([times, values], dtype=float)}
    return type(f"Signal {name}", (Signal,), data)
