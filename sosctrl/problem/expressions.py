"""The grammar of formulas and relations. Text is parsed here and never evaluated as code."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, shorten, suggest
from sosctrl.problem.intervals import FUNCTIONS, ball

TIME = sp.Symbol("t")
RESERVED = {"t": TIME, "pi": sp.pi, "π": sp.pi}
NAME = r"[^\W\d]\w*"

_CALLS = {name: getattr(sp, name) for name in (*FUNCTIONS, "sqrt")} | {"ln": sp.log}
_SPELLINGS = str.maketrans(
    dict.fromkeys("−–‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "⁄": "/", "≤": "<=", "≥": ">="}
)
_TOKEN = re.compile(rf"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|{NAME}|`[^`]+`|\*\*|[<>=!]=|\S)")
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = ("<=", ">=", "==")


@dataclass(frozen=True)
class Relation:
    left: sp.Expr
    sign: str
    right: sp.Expr


def plain(text: str) -> str:
    """One spelling for what keyboards and word processors spell in several ways."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text)
    text = re.sub("[¼-¾⅐-⅞]", "\ufffd", text)  # normalising would turn "1½" into "11/2"
    return unicodedata.normalize("NFKC", text).translate(_SPELLINGS).strip()


def parse(text: str, names: Mapping[str, sp.Expr]) -> sp.Expr:
    parser = _Parser(text, names)
    value = parser.formula()
    parser.finish()
    return value


def parse_relations(text: str, names: Mapping[str, sp.Expr]) -> list[Relation]:
    """One relation for each sign of a chain such as ``0 <= x + y <= 1``."""
    parser = _Parser(text, names)
    left, relations = parser.formula(), []
    while parser.peek() in _SIGNS:
        sign, right = parser.take(), parser.formula()
        relations.append(Relation(left, sign, right))
        left = right
    parser.finish()
    if not relations:
        raise InputError(f"'{shorten(text)}' is not a relation; write it with <=, >= or ==")
    return relations


def check_size(expression: sp.Expr) -> None:
    """Refuse a formula that would be too large once multiplied out, without multiplying it out."""
    degree, terms = _size(expression)
    variables = len(expression.free_symbols) + 2 * len(expression.atoms(sp.Function))
    if degree > limits.EXPONENT:
        raise InputError(f"the formula has degree {degree}, over the limit of {limits.EXPONENT}")
    if min(terms, math.comb(variables + degree, degree)) > limits.EXPANDED_TERMS:
        raise InputError(f"multiplied out, the formula is over the limit of {limits.EXPANDED_TERMS} terms")


def _size(expression: sp.Expr) -> tuple[int, int]:
    """Upper bounds on the degree and on the number of terms."""
    if not expression.free_symbols:
        return 0, 1
    if expression.is_Symbol:
        return 1, 1
    degrees, counts = zip(*map(_size, expression.args))
    if expression.is_Add:
        return max(degrees), sum(counts)
    if expression.is_Mul:
        return sum(degrees), min(math.prod(counts), 10**18)
    if expression.is_Pow and expression.exp.is_Integer:
        exponent = abs(int(expression.exp))
        if exponent > limits.EXPONENT:
            return exponent, 1
        return degrees[0] * exponent, min(math.comb(counts[0] + exponent - 1, exponent), 10**18)
    return max(degrees), max(counts)


def _bounded(value: sp.Expr) -> sp.Expr:
    """Refuse huge or unreal numbers as they arise, before SymPy starts computing with them."""
    for number in value.atoms(sp.Rational):
        if max(abs(number.p), number.q).bit_length() > limits.NUMBER_DIGITS * math.log2(10):
            raise InputError(f"a number is over the limit of {limits.NUMBER_DIGITS} digits")
        if abs(number.p) > number.q * int(limits.MAGNITUDE):
            raise InputError(f"a number is over the limit of {limits.MAGNITUDE:g}")
    if value.has(sp.zoo, sp.nan, sp.I, sp.oo, -sp.oo) or not (value.free_symbols or ball(value).is_finite()):
        raise InputError("a value is not a finite real number; look for a zero divisor or a negative root")
    if not value.free_symbols and not abs(ball(value)) < 2 * limits.MAGNITUDE:
        raise InputError(f"a number is over the limit of {limits.MAGNITUDE:g}")
    return value


class _Parser:
    """Recursive descent: sum -> product -> signed -> power -> atom."""

    def __init__(self, text: str, names: Mapping[str, sp.Expr]) -> None:
        self.text, self.names = shorten(text), {**RESERVED, **names}
        self.tokens = _TOKEN.findall(plain(text))[::-1]
        self.depth = 0
        if len(self.tokens) > limits.EXPRESSION_TOKENS:
            raise InputError(f"the formula is over the limit of {limits.EXPRESSION_TOKENS} tokens")

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        return self.tokens.pop() if self.tokens else ""

    def finish(self) -> None:
        if self.tokens:
            raise self.unexpected(self.peek())

    def unexpected(self, token: str) -> InputError:
        if not token:
            return InputError(f"'{self.text}' ends too early; a term or a ')' is missing")
        if token in ("<", ">", "=", "!="):
            fix = "relations are written with <=, >= or =="
        elif token == ",":
            fix = "write decimals with a point, and no thousands separator"
        elif token[0].isalnum() or token[0] in "(`":
            fix = "write * between factors"
        else:
            fix = "formulas use numbers, names, + - * / ^ and round brackets"
        return InputError(f"unexpected '{shorten(token)}' in '{self.text}'; {fix}")

    def formula(self) -> sp.Expr:
        value = self.sum()
        check_size(value)
        return value

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while self.peek() in ("+", "-"):
            terms.append(self.product())
        return self.fold(sp.Add, terms)

    def product(self) -> sp.Expr:
        factors = [self.signed(implicit=True)]
        while self.peek() in ("*", "/"):
            divide = self.take() == "/"
            factor = self.signed(implicit=not divide)
            factors.append(_bounded(1 / factor) if divide else factor)
        return self.fold(sp.Mul, factors)

    def fold(self, operation: type, parts: list[sp.Expr]) -> sp.Expr:
        while len(parts) > 1:  # in small batches, so that a number is refused before it is huge
            parts = [_bounded(operation(*parts[i : i + 32])) for i in range(0, len(parts), 32)]
        return parts[0]

    def signed(self, implicit: bool) -> sp.Expr:
        """``2x`` is a product, except after / or ^, where people disagree on what it means."""
        self.depth += 1
        if self.depth > limits.NESTING:
            raise InputError(f"the formula is nested over the limit of {limits.NESTING} levels")
        if self.peek() in ("+", "-"):
            value = -self.signed(implicit) if self.take() == "-" else self.signed(implicit)
        elif implicit and self.is_coefficient():
            value = _bounded(self.atom() * self.power())
        else:
            value = self.power()
        self.depth -= 1
        return value

    def is_coefficient(self) -> bool:
        following = self.tokens[-2] if len(self.tokens) > 1 else ""
        return bool(re.match(r"\.?\d", self.peek()) and re.match(r"[^\W\d_]|\(", following))

    def power(self) -> sp.Expr:
        base = self.atom()
        if self.peek() not in ("^", "**"):
            return base
        self.take()
        exponent = self.signed(implicit=False)
        constant = exponent.as_coeff_Add()[0] if exponent.free_symbols else exponent
        if not abs(ball(constant)) <= (limits.EXPONENT if base.free_symbols else limits.NUMBER_DIGITS):
            raise InputError(f"an exponent in '{self.text}' is over the limit of {limits.EXPONENT}")
        if exponent.is_Rational and exponent.q > 10_000:
            raise InputError(f"an exponent in '{self.text}' has too many digits; write it as exp(b*log(a))")
        return _bounded(base**exponent)

    def atom(self) -> sp.Expr:
        token = self.take()
        if token == "(":
            value = self.sum()
            if (closing := self.take()) != ")":
                raise self.unexpected(closing)
            return value
        if re.match(r"\.?\d", token):
            return self.number(token)
        if not re.fullmatch(rf"{NAME}|`[^`]+`", token):
            raise self.unexpected(token)
        name = token.strip("`")
        if self.peek() == "(" and name.lower() in _CALLS and name not in self.names:
            return self.call(name.lower(), self.atom())
        if name in self.names:
            return self.names[name]
        if name.lower() in ("nan", "inf", "infinity"):
            raise InputError(f"'{name}' is not a finite number; give a finite value")
        if self.peek() == "(":
            raise InputError(f"unknown function '{shorten(name)}'; {suggest(name, _CALLS)}")
        raise InputError(f"unknown name '{shorten(name)}' in '{self.text}'; {suggest(name, self.names)}")

    def call(self, name: str, argument: sp.Expr) -> sp.Expr:
        # SymPy rewrites exp(n*log(a)) as a**n on sight, which would get round the limit on exponents.
        powers = name == "exp" and argument.has(sp.log)
        if powers and any(abs(n) > limits.NUMBER_DIGITS for n in argument.atoms(sp.Rational)):
            raise InputError(f"an exponent in '{self.text}' is over the limit of {limits.EXPONENT}")
        return _bounded(_CALLS[name](argument))

    def number(self, token: str) -> sp.Expr:
        if len(token) > limits.NUMBER_DIGITS or abs(int(token.lower().partition("e")[2] or 0)) > 999:
            raise InputError(f"the number {shorten(token)} is over the limit of {limits.NUMBER_DIGITS} digits")
        return _bounded(sp.Rational(*Fraction(token).as_integer_ratio()))
