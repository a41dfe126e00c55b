"""The section ``[tables]``: rows of times and values, as a function of time."""

import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.problem.document import fixed_keys
from sosctrl.problem.expressions import TIME
from sosctrl.problem.signals import signal

_ROUNDING = Fraction(1, 10**9)
_DECIMAL = re.compile(r"[-+]?\d{1,30}(\.\d{1,30})?([eE][-+]?\d\d?)?")


def table_of(name: str, table: Any, number: Callable[[Any], sp.Expr], horizon: sp.Expr) -> sp.Expr:
    def exact(value: Any) -> Fraction:
        if isinstance(value, str) and _DECIMAL.fullmatch(value):
            return Fraction(value)
        if not (found := number(value)).is_Rational:
            raise InputError(f"'{shorten(value)}' is no plain number; give it in decimals")
        return Fraction(found.p, found.q)

    given = fixed_keys(table, ("time", "values"))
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
