"""A graph's variables as formulas: which one stands for a term, and how fast each coordinate moves."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError, shorten
from sosctrl.model.graph import Variable
from sosctrl.problem.elementary import Sign, is_real_power
from sosctrl.problem.expressions import TIME, parse
from sosctrl.problem.functions import exact_form, frequencies
from sosctrl.problem.printing import bracketed, readable
from sosctrl.problem.statement import Statement

_OUTER = {"cos": sp.cos, "sin": sp.sin, "sign": Sign}


@dataclass(frozen=True)
class Circle:
    """Two variables that are the cos and sin of ``frequency * (symbol - origin)``."""

    symbol: sp.Symbol
    frequency: sp.Expr
    origin: sp.Expr
    cosine: int
    sine: int


class Lifting:
    """The variables in which a problem is polynomial, each with the formula that it stands for."""

    def __init__(self, statement: Statement, variables: Sequence[Variable], coordinates: int) -> None:
        self.statement, self.variables, self.coordinates = statement, tuple(variables), coordinates
        self.arguments = tuple(read(variable.of, statement.vocabulary) for variable in variables)
        self.meanings = self.renamed({})
        self.places = {meaning: i for i, meaning in enumerate(self.meanings)}
        if len(self.places) < len(variables) or not all(meaning.free_symbols for meaning in self.meanings):
            raise InputError("a variable is constant, or is listed twice")
        if not 1 <= coordinates <= len(variables):
            raise InputError("the number of coordinates is not that of some variables")
        if any(meaning.has(*statement.inputs) for meaning in self.meanings[:coordinates]):
            raise InputError("v depends on an input")

    def renamed(self, symbols: Mapping[sp.Symbol, sp.Symbol]) -> tuple[sp.Expr, ...]:
        """What each variable stands for, with other symbols in place of some."""
        arguments = (argument.xreplace(symbols) for argument in self.arguments)
        return tuple(
            argument if variable.function == "value" else _OUTER[variable.function](argument, evaluate=False)
            for variable, argument in zip(self.variables, arguments)
        )

    def coordinates_in(self, other: "Lifting", symbols: Mapping[sp.Symbol, sp.Symbol]) -> list[int]:
        """The number of each coordinate among the other's variables, in which the states have those symbols."""
        meanings = self.renamed({old: new for old, new in symbols.items() if old != new})[: self.coordinates]
        for meaning in (meaning for meaning in meanings if meaning not in other.places):
            raise InputError(f"it has no variable for the coordinate {shorten(meaning)}")
        return [other.places[meaning] for meaning in meanings]

    @cached_property
    def circles(self) -> tuple[Circle, ...]:
        circles = []
        for cosine, (meaning, phase) in enumerate(zip(self.meanings, self.arguments)):
            if isinstance(meaning, sp.cos) and self.variables[cosine].function == "cos":
                slopes, offset = frequencies(phase) or ({}, 0)
                sine = self.sine_beside(cosine)
                if sine is not None and len(slopes) == 1:
                    ((symbol, slope),) = slopes.items()
                    circles.append(Circle(symbol, slope, -offset / slope, cosine, sine))
        return tuple(circles)

    def sine_beside(self, cosine: int) -> int | None:
        meaning = self.meanings[cosine]
        return self.places.get(sp.sin(meaning.args[0], evaluate=False)) if isinstance(meaning, sp.cos) else None

    @cached_property
    def rates(self) -> tuple[sp.Expr, ...]:
        """Of each coordinate along a trajectory, by the chain rule. They hold where it is smooth."""
        return tuple(rate_of(meaning, self.statement) for meaning in self.meanings[: self.coordinates])


@lru_cache(maxsize=1024)
def read(text: str, symbols: tuple[sp.Symbol, ...]) -> sp.Expr:
    return exact_form(parse(text, {symbol.name: symbol for symbol in symbols}))


@lru_cache(maxsize=1024)
def written(expression: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> str:
    """Text that :func:`read` turns into exactly this expression, since terms are matched by their form."""
    names = {symbol.name for symbol in symbols}
    for printer in (readable, bracketed):
        text = re.sub(r"(\w+)\(", lambda call: call[0].upper() if call[1] in names else call[0], printer(expression))
        if read(text, symbols) == expression:
            return text
    raise InputError(f"the term {shorten(expression)} cannot be written out as a variable")


def rate_of(meaning: sp.Expr, statement: Statement) -> sp.Expr:
    rates = dict(zip((TIME, *statement.states), (sp.S.One, *statement.dynamics)))
    if isinstance(meaning, sp.log) and meaning.args[0] in statement.states:
        relative = divided(rates[meaning.args[0]], meaning.args[0])
        if relative is not None:
            return relative
    return sp.Add(*(_product(meaning.diff(symbol), rate) for symbol, rate in rates.items() if meaning.has(symbol)))


def _product(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """Factors may cancel, but must not merge into a term that has no variable, as x^0.3 x^0.4 would."""

    def hard(term: sp.Expr) -> set[sp.Expr]:
        return {
            part
            for part in term.atoms(sp.Function, sp.Pow)
            if part.free_symbols and (not part.is_Pow or is_real_power(part))
        }

    return a * b if hard(a * b) <= hard(a) | hard(b) else sp.Mul(a, b, evaluate=False)


def divided(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr | None:
    """The expression over a symbol that is visibly a factor of it; None if it is not."""
    base, exponent = expression.as_base_exp()
    if base == symbol and exponent.is_Integer and exponent > 0:
        return symbol ** (exponent - 1)
    parts = [divided(part, symbol) for part in expression.args] if expression.is_Add or expression.is_Mul else []
    if expression.is_Add and None not in parts:
        return sp.Add(*parts)
    for i, part in enumerate(parts if expression.is_Mul else ()):
        if part is not None:
            return sp.Mul(*expression.args[:i], part, *expression.args[i + 1 :])
    return None
