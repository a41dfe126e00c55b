"""Confirming that a function of one argument stays near a polynomial, by Taylor forms in ball arithmetic."""

import math
from functools import lru_cache

import sympy as sp
from flint import arb, arb_poly, arb_series, fmpq, fmpq_poly, fmpz_poly

from sosctrl.errors import InputError, shorten
from sosctrl.model.enclosed import rational
from sosctrl.problem.elementary import SMOOTH, Abs, Max, Min, is_real_power, kink, name_of_function
from sosctrl.problem.enclosure import fixed_precision
from sosctrl.problem.intervals import Interval, around, ball, extension
from sosctrl.problem.signals import Signal

ARGUMENT = sp.Dummy("a")
_ORDER = 8  # of the Taylor forms
_PARTS = 2000


@lru_cache(maxsize=1024)
def as_function_of(term: sp.Expr, argument: sp.Expr) -> sp.Expr:
    """The term in ``ARGUMENT``, which stands for the argument."""
    function = term.xreplace({argument: ARGUMENT})
    if isinstance(argument, sp.log) and argument.args[0].is_Symbol:
        function = function.xreplace({argument.args[0]: sp.exp(ARGUMENT)})
    if function.free_symbols != {ARGUMENT}:
        raise InputError(f"{shorten(term)} is not a function of {shorten(argument)} alone")
    return function


def in_powers(coefficients: tuple[float, ...]) -> fmpq_poly:
    """A Chebyshev series as a polynomial."""
    return sum((fmpq_poly(fmpz_poly.chebyshev_t(n)) * rational(c) for n, c in enumerate(coefficients)), fmpq_poly())


@lru_cache(maxsize=4096)
@fixed_precision
def is_enveloped(function: sp.Expr, over: Interval, coefficients: tuple[float, ...], rest: Interval) -> bool:
    """Whether the function less the series stays in ``rest``, wherever it is defined in ``over``."""
    lower, upper = map(rational, over)
    centre, radius, series = (lower + upper) / 2, (upper - lower) / 2, in_powers(coefficients)
    pending = [(fmpq(0), fmpq(1))]  # parts of [-1, 1], by their middles and half widths
    for _ in range(_PARTS):
        if not pending:
            return True
        middle, half = pending.pop()
        difference = _difference(function, centre + radius * middle, radius * half, series(fmpq_poly([middle, half])))
        if not (difference > rest[0] and difference < rest[1]):
            if half < fmpq(1, 2**60):
                return False
            pending += [(middle - half / 2, half / 2), (middle + half / 2, half / 2)]
    return False


def _difference(function: sp.Expr, centre: fmpq, radius: fmpq, polynomial: fmpq_poly) -> arb:
    """Holds ``function(centre + radius w) - polynomial(w)`` for every w in [-1, 1]."""
    whole, local_series = arb(centre - radius).union(arb(centre + radius)), arb_poly(polynomial)
    try:
        taylor, everywhere = (
            _series(function, arb_series([at, arb(radius)], prec=_ORDER + 1)) for at in (centre, whole)
        )
        if min(taylor.prec, everywhere.prec) > _ORDER:
            # Lagrange's remainder is the next Taylor coefficient, taken somewhere in the interval.
            value = _on_unit(arb_poly(taylor.coeffs()[:_ORDER]) - local_series) + everywhere[_ORDER] * arb(0, 1)
            if value.is_finite() and everywhere[0].is_finite():
                return value
    except (ValueError, ZeroDivisionError):
        pass  # the function is not analytic all over this part
    lower, upper = extension(function, (ARGUMENT,))([around(whole)])
    return arb(lower).union(arb(upper)) - _on_unit(local_series)


def _on_unit(polynomial: arb_poly) -> arb:
    first, *others = polynomial.coeffs() or [arb(0)]
    return first + sum((abs(value) for value in others), arb(0)) * arb(0, 1)


def _along_one_row(table: Signal, time: arb_series) -> arb_series:
    lower, upper = around(time[0])
    rows = table.between(lower, upper)
    if not (rows.start == rows.stop and 0 < rows.start < len(table.times)):
        raise ValueError("a kink")
    (first, last), (before, after) = (column[rows.start - 1 : rows.start + 1] for column in (table.times, table.values))
    origin, offset, slope = (ball(sp.Rational(number)) for number in (first, before, (after - before) / (last - first)))
    return (time - origin) * slope + offset


def _series(term: sp.Expr, argument: arb_series) -> arb_series:
    if term == ARGUMENT:
        return argument
    if not term.free_symbols:
        return arb_series([ball(term)], prec=_ORDER + 1)
    if isinstance(term, Abs | Max | Min):
        side = _series(kink(term), argument)[0]
        if not (side > 0 or side < 0):
            raise ValueError("a kink")
        if isinstance(term, Abs):
            return _series(term.args[0], argument) * (1 if side > 0 else -1)
        return _series(term.args[(side > 0) == isinstance(term, Min)], argument)
    if term.is_Add or term.is_Mul:
        first, *others = (_series(part, argument) for part in term.args)
        return sum(others, first) if term.is_Add else math.prod(others, start=first)
    inner = _series(term.args[0], argument)
    if isinstance(term, Signal):
        return _along_one_row(term, inner)
    if is_real_power(term):
        return (inner.log() * ball(term.exp)).exp()
    if term.is_Pow:
        factor = inner if term.exp > 0 else inner.inv()
        return math.prod([factor] * (abs(int(term.exp)) - 1), start=factor)
    return SMOOTH[name_of_function(term)].series(inner)
