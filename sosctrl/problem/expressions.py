"""The grammar of formulas and relations. Text is parsed here and never evaluated as code."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import groupby
from typing import Any, TypeAlias

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, shorten, suggest
from sosctrl.problem.elementary import RATIOS, SMOOTH, Abs, Max, Min, Power
from sosctrl.problem.enclosure import fixed_precision
from sosctrl.problem.intervals import ball
from sosctrl.problem.signals import Signal

TIME = sp.Symbol("t")
RESERVED = {"t": TIME, "pi": sp.pi, "π": sp.pi}
NAME = r"[^\W\d]\w*"

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

_ALIASES = {"ln": "log"} | {f"arc{name[1:]}": name for name in SMOOTH if name.startswith("a")}
_CALLS: dict[str, Callable[..., sp.Expr]] = {
    **{name: getattr(sp, name) for name in (*SMOOTH, *RATIOS, "sqrt")},
    "log10": lambda a: sp.log(a) / sp.log(10),
    "log2": lambda a: sp.log(a) / sp.log(2),
    "abs": Abs,
    "max": lambda *terms: reduce(Max, terms),
    "min": lambda *terms: reduce(Min, terms),
}
_DOMAINS = {name: entry.domain for name, entry in SMOOTH.items()} | dict.fromkeys(
    ("sqrt", "log10", "log2"), (0.0, math.inf)
)
_SPELLINGS = str.maketrans(
    dict.fromkeys("−–‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "⁄": "/", "≤": "<=", "≥": ">="}
)
_TOKEN = re.compile(rf"\s*({NUMBER}|{NAME}|`[^`]+`|\*\*|[<>=!]=|\S)")
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = ("<=", ">=", "==")


@dataclass(frozen=True)
class Formula:
    """A parsed text: its value, and what it says beyond that."""

    value: sp.Expr
    #: Whether the text names time, a state or an input, even if that cancels or is multiplied by zero.
    varies: bool
    #: What must be at least zero for every function in the text to be defined, each with that function's name.
    #: SymPy simplifies as it goes, so this cannot be found from the value.
    domain: tuple[tuple[sp.Expr, str], ...]


@dataclass(frozen=True)
class Defined:
    """A name that stands for a formula, which is parsed when it is first used."""

    formula: Callable[[], Formula]


@dataclass(frozen=True)
class Lookup:
    """A table that is called as a function. It has a value only between the first and last point of each argument."""

    ranges: tuple[tuple[sp.Expr, sp.Expr], ...]
    value: Callable[..., sp.Expr]


Names: TypeAlias = Mapping[str, Any]  # of expressions, definitions and lookups


@dataclass(frozen=True)
class Relation:
    """Two formulas and the sign between them."""

    left: Formula
    sign: str
    right: Formula


def start_name(state: str) -> str:
    return f"initial({state})"


def plain(text: str) -> str:
    """One spelling for what keyboards and word processors spell in several ways."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text)
    text = re.sub("[¼-¾⅐-⅞]", "\ufffd", text)  # normalising would turn "1½" into "11/2"
    return unicodedata.normalize("NFKC", text).translate(_SPELLINGS).strip()


def _raised(text: str, names: Collection[str]) -> str:
    """A whole run of superscripts is one exponent, unless it spells the end of a declared name."""
    if text.isascii():
        return text
    runs = groupby(text, lambda character: unicodedata.decomposition(character).startswith("<super>"))
    result = ""
    for raised, characters in runs:
        run = "".join(characters)
        if not raised:
            if result and run.lstrip().startswith(("^", "**")):
                raise InputError(f"a superscript is followed by ^ in '{shorten(text)}'; write brackets")
            result += run
            continue
        exponent, stem = unicodedata.normalize("NFKC", run), plain(re.split(r"\W", result[-200:])[-1])
        is_name = exponent.isalpha() and stem + exponent in names
        if is_name and stem in names and exponent in names:
            raise InputError(f"'{stem}{run}' has two readings; write {stem}{exponent} or {stem}^{exponent}")
        result += exponent if is_name else f"^({exponent})"
    return result


def rival_name(text: str, start: int, names: Collection[str]) -> str | None:
    """The declared name that the exponent of the number at ``start`` also spells, as e1 in 2e1 or e in 2e-1."""
    number = re.compile(r"(?:\d+\.?\d*|\.\d+)(?=[eE][-+]?\d)(\w+)").match(text, start)
    return number[1] if number and number[1] in names else None


def without_rivals(text: str, names: Collection[str], signed_only: bool = False) -> str:
    """The text with each number that could be read as a product spelled so that it cannot."""

    def spelled(token: re.Match[str]) -> str:
        rival = rival_name(text, token.start(1), names)
        if not rival or (signed_only and rival not in "eE"):
            return token[0]
        mantissa, _, exponent = token[1].lower().partition("e")
        following = text[token.end() :].lstrip()[:1]
        product = "*" if re.match(r"[^\W\d_]|\(", following) else ""
        return f"{token[0][: -len(token[1])]}({mantissa}*10^{int(exponent[:9])}){product}"

    return _TOKEN.sub(spelled, text) if any(name[:1] in "eE" for name in names) else text


def parse(text: str, names: Names) -> sp.Expr:
    return parse_formula(text, names).value


@fixed_precision
def parse_formula(text: str, names: Names) -> Formula:
    parser = _Parser(text, names)
    formula = parser.formula()
    parser.finish()
    return formula


def parse_relations(text: str, names: Names) -> list[Relation]:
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
    if expression.is_Pow and expression.exp.is_Rational and abs(expression.exp) >= 1:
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

    def __init__(self, text: str, names: Names) -> None:
        self.text, self.names = shorten(text), {**RESERVED, **names}
        text = plain(_raised(text, self.names))
        self.matches = list(_TOKEN.finditer(text))
        self.tokens = [match[1] for match in reversed(self.matches)]
        self.depth, self.varies = 0, False
        self.domain: list[tuple[sp.Expr, str]] = []
        if len(self.tokens) > limits.EXPRESSION_TOKENS:
            raise InputError(f"the formula is over the limit of {limits.EXPRESSION_TOKENS} tokens")
        for match in self.matches:
            if rival := rival_name(text, match.start(1), self.names):
                mantissa, _, exponent = match[1].lower().partition("e")
                raise InputError(
                    f"'{shorten(match[1])}' in '{self.text}' has two readings, since {rival} is a name; "
                    f"write {mantissa}*{rival} for the product, or {mantissa}*10^{exponent[:9]} for the number"
                )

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

    def formula(self) -> Formula:
        self.varies, self.domain = False, []
        value = self.sum()
        check_size(value)
        return Formula(value, self.varies, tuple(dict.fromkeys(self.domain)))

    def require(self, argument: sp.Expr, name: str, domain: tuple[float, float]) -> None:
        """Note what a function needs of its argument."""
        for sign, end in zip((1, -1), domain):
            if argument.free_symbols and math.isfinite(end):
                check_size(argument)
                self.domain.append((sign * (argument - int(end)), name))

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
        if not exponent.is_Integer:
            self.require(base, "a power", (0.0, math.inf))
        if exponent.free_symbols and not base.free_symbols and not ball(base) > 0:
            raise InputError(f"a power in '{self.text}' has a varying exponent, so its base must be above zero")
        if exponent.is_Rational and exponent.q > 10_000:
            return _bounded(Power(base, exponent))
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
        return self.named(token.strip("`"))

    def named(self, name: str) -> sp.Expr:
        function = _ALIASES.get(name.lower(), name.lower())
        if self.peek() == "(" and function in _CALLS and name not in self.names:
            return self.call(function, self.arguments(function, several=function in ("min", "max")))
        if self.peek() == "(" and function == "initial" and name not in self.names:
            name = self.start_of()
        if name in self.names:
            return self.declared(name, self.names[name])
        if name.lower() in ("nan", "inf", "infinity"):
            raise InputError(f"'{name}' is not a finite number; give a finite value")
        if self.peek() == "(":
            raise InputError(f"unknown function '{shorten(name)}'; {suggest(name, _CALLS)}")
        fix = "for the exponential, write exp(...)" if name == "e" else suggest(name, self.names)
        raise InputError(f"unknown name '{shorten(name)}' in '{self.text}'; {fix}")

    def declared(self, name: str, entry: Any) -> sp.Expr:
        if isinstance(entry, Lookup):
            return self.looked_up(name, entry)
        if isinstance(entry, Defined):
            return self.defined(name, entry.formula())
        if self.tokens[-3:] == [")", "t", "("] and isinstance(entry, Signal):
            del self.tokens[-3:]  # r(t) is r
        if self.peek() == "(":
            self.refuse_call(name)
        self.varies |= bool(entry.free_symbols)
        return entry

    def defined(self, name: str, formula: Formula) -> sp.Expr:
        if self.peek() == "(":
            raise InputError(
                f"'{name}' in '{self.text}' is a definition, and takes no argument; for a product, write *"
            )
        self.varies, self.domain = self.varies or formula.varies, self.domain + list(formula.domain)
        return formula.value

    def looked_up(self, name: str, table: Lookup) -> sp.Expr:
        count = len(table.ranges)
        arguments = self.arguments(name, several=True) if self.peek() == "(" else []
        if len(arguments) != count:
            raise InputError(
                f"the table {name} in '{self.text}' takes {count} argument(s), as in {name}({', '.join('xy'[:count])})"
            )
        for argument, (first, last) in zip(arguments, table.ranges):
            if not argument.free_symbols and (ball(argument - first) < 0 or ball(last - argument) < 0):
                raise InputError(f"{shorten(argument)} in '{self.text}' lies outside the points of the table {name}")
            if argument.free_symbols:
                self.domain += [(argument - first, f"the table {name}"), (last - argument, f"the table {name}")]
        return _bounded(table.value(*arguments))

    def refuse_call(self, name: str) -> None:
        """x(t) or x(t - 1) is no product, and to write it as one would change the problem."""
        depth, inside = 0, []
        for token in reversed(self.tokens):
            depth += {"(": 1, ")": -1}.get(token, 0)
            inside.append(token)
            if not depth:
                break
        call, value = shorten(name + "".join(inside)), self.names[name]
        if inside == ["(", "t", ")"] and value.free_symbols:
            raise InputError(f"'{call}' in '{self.text}': write just {name}, which means its value at the time t")
        if isinstance(value, Signal):
            raise InputError(
                f"'{call}' in '{self.text}': a table is read only at the time t, so shift its rows instead; "
                "for a product, write * between factors"
            )
        if value.free_symbols and value != TIME and ("t" in inside or len(inside) == 3):
            raise InputError(
                f"'{call}' in '{self.text}' reads as {name} at another time, and delays are not supported; "
                f"the start is initial({name}), in a terminal cost or constraint. Only if a product is meant, "
                f"write {name}*(...)"
            )

    def start_of(self) -> str:
        """The name that stands for the start of a state."""
        _, state, closing = self.take(), self.take().strip("`"), self.take()
        if closing != ")" or start_name(state) not in self.names:
            raise InputError(
                f"initial(...) in '{self.text}' takes one state that the problem starts with, and only in a terminal "
                "constraint or the terminal cost"
            )
        return start_name(state)

    def arguments(self, function: str, several: bool) -> list[sp.Expr]:
        self.take()
        arguments, glued, separator = list[sp.Expr](), False, ","
        while separator == "," and (several or not arguments):
            arguments.append(self.sum())
            glued |= self.is_comma_between_digits()
            separator = self.take()
        if separator != ")":
            raise self.unexpected(separator)
        if glued and len(arguments) > 2:  # as in max(x, 0,5)
            raise InputError(
                f"a comma between digits in '{self.text}' has two readings; "
                "write decimals with a point, and put a space after a comma that separates terms"
            )
        if function in ("min", "max") and not 2 <= len(arguments) <= limits.NESTING:
            raise InputError(f"{function} in '{self.text}' takes from two terms up to the limit of {limits.NESTING}")
        return arguments

    def is_comma_between_digits(self) -> bool:
        if self.peek() != ",":
            return False
        comma = self.matches[-len(self.tokens)]
        return bool(re.fullmatch(r"\d,\d", comma.string[comma.start(1) - 1 : comma.end() + 1]))

    def call(self, name: str, arguments: list[sp.Expr]) -> sp.Expr:
        # SymPy rewrites exp(n*log(a)) as a**n on sight, which would get round the limit on exponents.
        powers = name == "exp" and arguments[0].has(sp.log)
        if powers and any(abs(n) > limits.NUMBER_DIGITS for n in arguments[0].atoms(sp.Rational)):
            raise InputError(f"an exponent in '{self.text}' is over the limit of {limits.EXPONENT}")
        if name in _DOMAINS:
            self.require(arguments[0], name, _DOMAINS[name])
        return _bounded(_CALLS[name](*arguments))

    def number(self, token: str) -> sp.Expr:
        if len(token) > limits.NUMBER_DIGITS or abs(int(token.lower().partition("e")[2] or 0)) > 999:
            raise InputError(f"the number {shorten(token)} is over the limit of {limits.NUMBER_DIGITS} digits")
        return _bounded(sp.Rational(*Fraction(token).as_integer_ratio()))
