"""The functions that a formula may hold. Each is one entry of a table that every evaluator reads."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sympy as sp

from sosctrl.problem.signals import Signal


# SymPy's own Abs, Max and Min treat a plain symbol as complex, and rewrite their arguments in re and im.
class _Own(sp.Function):
    """A function that SymPy must not rewrite as it would its own."""

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return None if self.free_symbols else standard(self).evalf(prec * 3 // 10 + 3)


class Sign(_Own):
    """One for an argument above zero and minus one below. At zero it may be taken as either."""

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        return None if a.free_symbols else sp.nan if a == 0 else _decided(a, sp.S.One, sp.S.NegativeOne)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Abs(_Own):
    """The absolute value of a real number."""

    @classmethod
    def eval(cls, a: sp.Expr) -> sp.Expr | None:
        return _decided(a, a, -a)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(self.args[0])


class Max(_Own):
    """The greater of two terms."""

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return _decided(a - b, a, b)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return (1 + Sign(kink(self)) * (1 if argindex == 1 else -1)) / 2


class Min(_Own):
    """The lesser of two terms."""

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return _decided(a - b, b, a)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return (1 - Sign(kink(self)) * (1 if argindex == 1 else -1)) / 2


class Power(_Own):
    """A power whose exponent has so many digits that SymPy's search for exact roots would never end."""

    base = property(lambda self: self.args[0])
    exp = property(lambda self: self.args[1])

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.exp * Power(self.base, self.exp - 1) * self.base.diff(symbol)


KINKS = (Abs, Max, Min)


def _decided(a: sp.Expr, above: sp.Expr, below: sp.Expr) -> sp.Expr | None:
    """Only exact comparisons are made on sight. Any other constant is left to ball arithmetic."""
    return (above if a >= 0 else below) if a.is_Number and a.is_finite else None


def kink(term: sp.Expr) -> sp.Expr:
    """The expression at whose zeros an abs, max or min changes its branch."""
    return term.args[0] if isinstance(term, Abs) else term.args[0] - term.args[1]


def _by_corners(table: Signal) -> sp.Expr:
    ramps = (sp.Rational(change) * Max(table.args[0] - sp.Rational(time), 0) for time, change in table.corners())
    return sp.Add(sp.Rational(table.values[0]), *ramps)


def with_ramps(expression: sp.Expr) -> sp.Expr:
    """With each table written out as a sum of ramps, one for each corner."""
    return expression.xreplace({term: _by_corners(term) for term in expression.atoms(Signal)})


def standard(expression: sp.Expr) -> sp.Expr:
    """In SymPy's own functions, for its printers and for users."""
    expression = with_ramps(expression)
    for ours, theirs in ((Abs, sp.Abs), (Max, sp.Max), (Min, sp.Min), (Sign, sp.sign)):
        expression = expression.replace(ours, lambda *args, function=theirs: function(*args, evaluate=False))
    return expression.replace(Power, lambda base, exponent: base ** sp.Float(exponent, 17))


@dataclass(frozen=True)
class Smooth:
    """A function that is analytic inside its domain. SymPy, Arb and CasADi all know it by its name."""

    #: ``rising`` or ``falling`` over its domain, a ``valley`` at zero, or a ``wave``.
    shape: str
    #: The function of an Arb power series.
    series: Callable[[Any], Any]
    domain: tuple[float, float] = (-math.inf, math.inf)
    #: Its limits at the two ends of the domain.
    limits: tuple[float, float] = (-math.inf, math.inf)


SMOOTH = {
    "sin": Smooth("wave", lambda a: a.sin()),
    "cos": Smooth("wave", lambda a: a.cos()),
    "exp": Smooth("rising", lambda a: a.exp(), limits=(0.0, math.inf)),
    "log": Smooth("rising", lambda a: a.log(), (0.0, math.inf)),
    "asin": Smooth("rising", lambda a: a.asin(), (-1.0, 1.0), (-1.5707963267948968, 1.5707963267948968)),
    "acos": Smooth("falling", lambda a: a.acos(), (-1.0, 1.0), (3.1415926535897936, 0.0)),
    "atan": Smooth("rising", lambda a: a.atan(), limits=(-1.5707963267948968, 1.5707963267948968)),
    "sinh": Smooth("rising", lambda a: (a.exp() - (-a).exp()) / 2),
    "cosh": Smooth("valley", lambda a: (a.exp() + (-a).exp()) / 2, limits=(1.0, math.inf)),
    "tanh": Smooth("rising", lambda a: 1 - 2 * (1 + (2 * a).exp()).inv(), limits=(-1.0, 1.0)),
    "asinh": Smooth("rising", lambda a: (a + (a * a + 1).sqrt()).log()),
    "acosh": Smooth("rising", lambda a: (a + (a * a - 1).sqrt()).log(), (1.0, math.inf), (0.0, math.inf)),
    "atanh": Smooth("rising", lambda a: ((1 + a).log() - (1 - a).log()) / 2, (-1.0, 1.0)),
}

# Functions that are ratios of those above, and are written so before anything is proved.
RATIOS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    "tan": lambda a: sp.sin(a) / sp.cos(a),
    "cot": lambda a: sp.cos(a) / sp.sin(a),
    "sec": lambda a: 1 / sp.cos(a),
    "csc": lambda a: 1 / sp.sin(a),
    "coth": lambda a: 1 / sp.tanh(a),
    "sech": lambda a: 1 / sp.cosh(a),
    "csch": lambda a: 1 / sp.sinh(a),
}


def name_of_function(term: sp.Expr) -> str:
    return type(term).__name__


def is_real_power(term: sp.Expr) -> bool:
    """A power whose exponent is no whole number. Its domain is a base from zero up."""
    return isinstance(term, Power) or bool(term.is_Pow and not term.exp.is_Integer)
