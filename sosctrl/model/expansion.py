"""Formulas as ratios of polynomials in a chart's z."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import add, or_
from typing import TypeAlias

import sympy as sp
from flint import fmpq

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.model.enclosed import Enclosed, norm, rational
from sosctrl.model.envelopes import in_powers
from sosctrl.model.graph import Envelope
from sosctrl.model.lifting import Lifting, read
from sosctrl.problem.elementary import KINKS, Abs, Max, Sign, is_real_power, kink
from sosctrl.problem.functions import frequencies

# A numerator, and the powers of the positive factors that divide it.
Fraction: TypeAlias = tuple[Enclosed, Counter[str]]


class Singular(InputError):
    """A denominator may vanish, or a term has no finite range, on the set."""


@dataclass(frozen=True)
class Ratios:
    """Formulas over one denominator, which is above zero and at least ``floor`` wherever a trajectory can be.

    The floor is zero only where an input, or a function of one, comes arbitrarily near to infinity.
    """

    numerators: list[Enclosed]
    denominator: Enclosed
    floor: fmpq


class Expansion:
    """``linear[i]`` is variable i less its envelope, in z; None where the chart does not use it.

    ``signed_floor`` gives a number between zero and every value that a function takes on the set, or None.
    ``is_defined`` says whether a formula has a value wherever a trajectory can be in the set.
    """

    def __init__(
        self,
        lifting: Lifting,
        linear: Sequence[Enclosed | None],
        envelopes: Sequence[Envelope | None],
        one: Enclosed,
        signed_floor: Callable[[Enclosed], fmpq | None],
        is_defined: Callable[[sp.Expr], bool],
    ) -> None:
        self.lifting, self.linear, self.envelopes, self.one = lifting, linear, envelopes, one
        self._signed_floor, self._is_defined = signed_floor, is_defined
        self._factors: dict[str, tuple[Enclosed, fmpq]] = {}
        self._known: dict[sp.Expr, Fraction | None] = {}
        #: The variables in an input that have a plain scale here, by their reciprocals.
        self._reciprocals = {
            1 / meaning: meaning
            for meaning, variable, envelope in zip(lifting.meanings, linear, envelopes)
            if variable and not envelope and meaning.is_Pow and meaning.has(*lifting.statement.inputs)
        }

    def ratios(self, expressions: Sequence[sp.Expr]) -> Ratios:
        numerators, powers = self._common([self._expand(expression) for expression in expressions])
        floor = math.prod((self._factors[key][1] ** n for key, n in powers.items()), start=fmpq(1))
        return Ratios(numerators, self._product(powers), floor)

    def _expand(self, expression: sp.Expr) -> Fraction:
        if expression not in self._known:
            self._known[expression] = None
            try:
                self._known[expression] = self._expand_anew(expression)
            finally:
                if self._known[expression] is None:
                    del self._known[expression]
        if (found := self._known[expression]) is None:
            raise InputError(f"the envelope of {shorten(expression)} is in terms of itself")
        return found

    def _expand_anew(self, expression: sp.Expr) -> Fraction:
        if not expression.free_symbols:
            return self.one.constant(expression), Counter()
        if self._has(expression):
            return self._variable(self.lifting.places[expression])
        if self._reciprocals and (far := self._by_a_reciprocal(expression)):
            return far
        if expression.is_Add or expression.is_Mul:
            groups = ([whole] if self._has(whole) else operands for whole, operands in by_symbol(expression))
            parts = [self._expand(operand) for group in groups for operand in group]
            return self._sum(parts) if expression.is_Add else _multiplied(parts)
        if expression.is_Pow and expression.exp.is_Integer:
            return self._power(expression.base, int(expression.exp))
        if isinstance(expression, KINKS):
            return self._branches(expression)
        if isinstance(expression, sp.cos | sp.sin) and frequencies(expression.args[0]):
            return self._wave(expression.args[0])[isinstance(expression, sp.sin)], Counter()
        for variable in sorted(self.lifting.meanings, key=self._has, reverse=True):
            if (powers := as_power_of(expression, variable)) and (
                self._has(variable) or self._by_a_reciprocal(variable)
            ):
                return _multiplied([self._power(base, count) for base, count in powers])
        raise InputError(f"{shorten(expression)} is not a polynomial in the lifted variables")

    def _by_a_reciprocal(self, term: sp.Expr) -> Fraction | None:
        """A variable that has no scale here, as y u^n where y and 1/u have one, or as 1/y + a."""
        if term not in self.lifting.places:
            return None
        for u in (u for u in self.lifting.statement.inputs if u in self._reciprocals and u != term):
            for count in range(1, limits.GROWTH + 1):
                if self._has(ratio := term / u**count):
                    return _multiplied([self._expand(ratio), self._power(u, count)])
        for reciprocal, variable in self._reciprocals.items():
            if not (offset := term - reciprocal).free_symbols:
                return self._sum([self._invert(variable), self._expand(offset)])
        return None

    def _has(self, meaning: sp.Expr) -> bool:
        return meaning in self.lifting.places and self.linear[self.lifting.places[meaning]] is not None

    def _variable(self, index: int) -> Fraction:
        linear, envelope = self.linear[index], self.envelopes[index]
        if linear is None:
            raise InputError(f"{shorten(self.lifting.meanings[index])} has no scale here")
        if envelope is None:
            return linear, Counter()
        lower, upper = map(rational, envelope.over)
        argument = self._expand(read(envelope.argument, self.lifting.statement.vocabulary))
        numerator, powers = self._sum([argument, self._number(-(lower + upper) / 2)])
        unit, total = (numerator.scaled(2 / (upper - lower)), powers), self._number(fmpq(0))
        for coefficient in reversed(in_powers(envelope.coefficients).coeffs()):
            total = self._sum([_multiplied([total, unit]), self._number(coefficient)])
        return self._sum([total, (linear, Counter())])

    def _number(self, value: fmpq) -> Fraction:
        return self.one.exactly(value), Counter()

    def _branches(self, term: sp.Expr) -> Fraction:
        """With s the sign of the kink a: abs is s a, and max and min are the mean, plus or minus s a / 2."""
        sign = Sign(kink(term), evaluate=False)
        if not self._has(sign):
            raise InputError(f"{shorten(term)} needs the sign of {shorten(kink(term))} as a variable")
        parts = [self._expand(argument) for argument in term.args]
        if isinstance(term, Abs):
            return _multiplied([self._expand(sign), parts[0]])
        s = self._expand(sign)[0].scaled(fmpq(1 if isinstance(term, Max) else -1))
        shares = ((self.one + s).scaled(fmpq(1, 2)), (self.one - s).scaled(fmpq(1, 2)))
        return self._sum([_multiplied([(share, Counter()), part]) for share, part in zip(shares, parts)])

    def _power(self, base: sp.Expr, count: int) -> Fraction:
        if not 0 < abs(count) <= limits.EXPONENT:
            raise InputError(f"an exponent is over the limit of {limits.EXPONENT}")
        if count > 0:
            return _multiplied([self._expand(base)] * count)
        return _multiplied([self._expand(1 / base) if self._has(1 / base) else self._invert(base)] * -count)

    def _sum(self, parts: list[Fraction]) -> Fraction:
        numerators, powers = self._common(parts)
        return reduce(add, numerators), powers

    def _product(self, powers: Counter[str]) -> Enclosed:
        return reduce(_times, (self._factors[key][0] for key in powers.elements()), self.one)

    def _common(self, parts: list[Fraction]) -> tuple[list[Enclosed], Counter[str]]:
        common = reduce(or_, (powers for _, powers in parts), Counter[str]())
        return [_times(top, self._product(common - below)) if common - below else top for top, below in parts], common

    def _invert(self, expression: sp.Expr) -> Fraction:
        """Each factor of a denominator is made positive, and scaled so that its coefficients' sizes sum to one."""
        content, primitive = _content(expression)
        value, powers = self._expand(primitive)
        floor = self._signed_floor(value) if not value.middle.is_zero() else None
        sign = self._sign_beside_zero(primitive, value) if floor is None else 1 if floor > 0 else -1
        if not sign:
            raise Singular(f"cannot prove that the denominator {shorten(expression)} keeps its sign")
        scale = sign / norm(value.middle)
        factor = value.scaled(scale)
        key = str(factor.middle) if factor.error.is_zero() else sp.srepr(primitive)  # equal keys, equal functions
        self._factors.setdefault(key, (factor, (floor or 0) * scale))
        return self._product(powers).scaled(scale / fmpq(content.p, content.q)), Counter([key])

    def _sign_beside_zero(self, term: sp.Expr, value: Enclosed) -> int:
        """Of a variable in an input, whose range ends at zero and which is never zero itself. Otherwise 0."""
        if not (self._has(term) and term.has(*self.lifting.statement.inputs) and self._is_defined(1 / term)):
            return 0
        centre = value.middle[(0,) * len(self.linear)]
        is_plain = value.is_bounded and not self.envelopes[self.lifting.places[term]]
        return (1 if centre > 0 else -1) if is_plain and 0 < 2 * abs(centre) == norm(value.middle) else 0

    def _wave(self, argument: sp.Expr) -> tuple[Enclosed, Enclosed]:
        """The cos and sin of an affine argument, by the addition formulas."""
        slopes, offset = frequencies(argument) or ({}, 0)
        c, s = self.one, self.one - self.one
        for symbol, slope in slopes.items():
            options = [(slope / k.frequency, k) for k in self.lifting.circles if k.symbol == symbol]
            options = [(turns, k) for turns, k in options if turns.is_Integer and abs(turns) <= limits.EXPONENT]
            if not options:
                raise InputError(f"the problem has no sin or cos of {shorten(slope * symbol)}")
            turns, circle = min(options, key=lambda option: abs(option[0]))
            offset += slope * circle.origin
            (cosine, first), (sine, second) = self._variable(circle.cosine), self._variable(circle.sine)
            if first or second:
                raise InputError("the envelope of a circle has a denominator")
            sine = sine.scaled(fmpq(1 if turns > 0 else -1))
            for _ in range(abs(int(turns))):
                c, s = _times(c, cosine) - _times(s, sine), _times(s, cosine) + _times(c, sine)
        cosine, sine = (self.one.constant(wave(offset)) for wave in (sp.cos, sp.sin))
        return c * cosine - s * sine, s * cosine + c * sine


@lru_cache(maxsize=4096)
def as_power_of(term: sp.Expr, variable: sp.Expr) -> tuple[tuple[sp.Expr, int], ...]:
    """An exponential or a real power as a product of whole powers of a variable and of its base; or nothing."""
    if isinstance(term, sp.exp) and isinstance(variable, sp.exp):
        (a, first), (b, second) = (part.args[0].as_content_primitive() for part in (term, variable))
        return ((variable, int(a / b)),) if first == second and (a / b).is_Integer else ()
    if not (is_real_power(term) and is_real_power(variable) and term.base == variable.base):
        return ()
    extra, multiple = term.exp - variable.exp, term.exp / variable.exp
    if multiple.is_Integer and not (extra.is_Integer and extra > 0):
        return ((variable, int(multiple)),)
    return ((variable, 1), (term.base, int(extra))) if extra.is_Integer else ()


@lru_cache(maxsize=4096)
def by_symbol(term: sp.Expr) -> tuple[tuple[sp.Expr, Sequence[sp.Expr]], ...]:
    """The operands of a sum or a product in groups, each with its own. Those in the same one symbol are together."""
    groups: dict[object, list[sp.Expr]] = {}
    for k, factor in enumerate(term.args):
        groups.setdefault(next(iter(factor.free_symbols)) if len(factor.free_symbols) == 1 else k, []).append(factor)
    return tuple((term.func(*factors), factors) for factors in groups.values())


def _content(expression: sp.Expr) -> tuple[sp.Rational, sp.Expr]:
    """A rational factor and the rest. Terms in functions keep their form, by which their variables are found."""
    plain = not expression.atoms(sp.Function) - expression.atoms(sp.sin, sp.cos)
    plain = plain and not any(map(is_real_power, (p for p in expression.atoms(sp.Pow) if p.free_symbols)))
    plain = plain and all(frequencies(wave.args[0]) for wave in expression.atoms(sp.sin, sp.cos))
    return expression.as_content_primitive() if plain else (sp.S.One, expression)


def _multiplied(parts: Sequence[Fraction]) -> Fraction:
    return reduce(_times, (top for top, _ in parts)), reduce(add, (powers for _, powers in parts))


def _times(a: Enclosed, b: Enclosed) -> Enclosed:
    small = len(a.middle) * len(b.middle) <= 100 * limits.EXPANDED_TERMS
    if small and a.middle.total_degree() + b.middle.total_degree() <= 2 * limits.EXPONENT:
        product = a * b
        if len(product.middle) <= limits.EXPANDED_TERMS:
            return product
    raise InputError(f"multiplied out, a formula is over the limit of {limits.EXPANDED_TERMS} terms or in degree")
