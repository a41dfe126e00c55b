"""The section ``[tables]``: a signal of time, or a function of one or two arguments that is linear between points."""

import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.problem.document import fixed_keys
from sosctrl.problem.elementary import Max
from sosctrl.problem.expressions import TIME, Lookup
from sosctrl.problem.signals import signal

_ROUNDING = Fraction(1, 10**9)
_DECIMAL = re.compile(r"[-+]?\d{1,30}(\.\d{1,30})?([eE][-+]?\d\d?)?")


def _exact(number: Callable[[Any], sp.Expr], value: Any) -> Fraction:
    if isinstance(value, str) and _DECIMAL.fullmatch(value):
        return Fraction(value)
    if not (found := number(value)).is_Rational:
        raise InputError(f"'{shorten(value)}' is no plain number; give it in decimals")
    return Fraction(found.p, found.q)


def is_lookup(table: Any) -> bool:
    return "points" in fixed_keys(table, ("time", "points", "values"))


def lookup_of(table: Any, number: Callable[[Any], sp.Expr]) -> Lookup:
    """With two arguments, ``values`` has a row for each point of the first."""
    given = fixed_keys(table, ("points", "values"))
    points, values = given["points"], given.get("values")
    is_grid = isinstance(points, list) and len(points) == 2 and all(isinstance(axis, list) for axis in points)
    axes = [_axis(axis, number) for axis in (points if is_grid else [points])]

    def row(entries: Any, count: int, what: str) -> list[Any]:
        if not isinstance(entries, list) or len(entries) != count:
            raise InputError(f"values: expected {count} {what}")
        return entries

    rows = row(values, len(axes[0]), "rows, one for each point of the first argument") if is_grid else [values]
    heights = [
        [_exact(number, value) for value in row(entries, len(axes[-1]), "numbers in a list, one for each point")]
        for entries in rows
    ]

    def value(*arguments: sp.Expr) -> sp.Expr:
        along_last = [_ramps(axes[-1], along_row, arguments[-1]) for along_row in heights]
        if not is_grid:
            return along_last[0]
        hats = (
            _ramps(axes[0], [Fraction(j == i) for j in range(len(heights))], arguments[0]) for i in range(len(heights))
        )
        return sp.Add(*(hat * height for hat, height in zip(hats, along_last)))

    return Lookup(tuple((sp.Rational(axis[0]), sp.Rational(axis[-1])) for axis in axes), value)


def _axis(points: Any, number: Callable[[Any], sp.Expr]) -> list[Fraction]:
    if not isinstance(points, list) or not 2 <= len(points) <= limits.LOOKUP_POINTS:
        raise InputError(
            f"points: expected a list of 2 to the limit of {limits.LOOKUP_POINTS} numbers, or two such lists"
        )
    axis = [_exact(number, point) for point in points]
    for before, after in pairwise(axis):
        if after <= before:
            raise InputError(f"points: {float(after):g} comes after {float(before):g}; they must increase")
    return axis


def _ramps(points: Sequence[Fraction], values: Sequence[Fraction], argument: sp.Expr) -> sp.Expr:
    """The first line, and a ramp wherever the slope changes."""
    slopes = [(b - a) / (q - p) for (p, a), (q, b) in pairwise(zip(points, values))]
    line = sp.Rational(values[0]) + sp.Rational(slopes[0]) * (argument - sp.Rational(points[0]))
    bends = zip(points[1:], pairwise(slopes))
    return sp.Add(
        line, *(sp.Rational(after - before) * Max(argument - sp.Rational(at), 0) for at, (before, after) in bends)
    )


def table_of(name: str, table: Any, number: Callable[[Any], sp.Expr], horizon: sp.Expr) -> sp.Expr:
    exact, given = partial(_exact, number), fixed_keys(table, ("time", "values"))
    if not all(isinstance(given.get(key), list) for key in ("time", "values")):
        raise InputError('expected two lists, time and values; or file = "name.csv"')
    if not 2 <= len(given["time"]) == len(given["values"]) <= limits.TABLE_ROWS:
        counts = f"there are {len(given['time'])} times and {len(given['values'])} values"
        raise InputError(f"{counts}; give as many of each, from 2 to the limit of {limits.TABLE_ROWS}")
    times, values = (tuple(map(exact, given[key])) for key in ("time", "values"))
    for row, (before, after) in enumerate(zip(times, times[1:]), 2):
        if after <= before:
            raise InputError(f"time: row {row} has {float(after):g} after {float(before):g}; the times must increase")
    rounding = _ROUNDING * (times[-1] - times[0])  # beyond its rows a table keeps its value, which bridges this
    if times[0] > rounding or sp.Rational(times[-1] + rounding) < horizon:
        raise InputError(
            f"time: the rows run from {float(times[0]):.10g} to {float(times[-1]):.10g}, and do not cover the "
            f"horizon from 0 to {float(horizon):.10g}; add rows, or shorten the horizon"
        )
    return signal(name, times, values, TIME)
