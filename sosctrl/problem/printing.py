"""Python and SymPy values as the text of a problem file."""

import json
import os
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.problem import elementary
from sosctrl.problem.expressions import NAME, parse_formula, plain, without_rivals
from sosctrl.problem.signals import Signal

_SIGNS = {sp.GreaterThan: ">=", sp.LessThan: "<=", sp.Equality: "=="}


class Literal(str):
    """Text that a program wrote from a number or an expression, and in which 2e1 can only be a number."""


def is_dynamic(term: Any) -> bool:
    """Whether it is a function of time such as ``dynamicsymbols`` makes, or a derivative of one."""
    function = term.expr if isinstance(term, sp.Derivative) else term
    is_function = isinstance(function, AppliedUndef) and function.func.__name__ != "initial"
    return is_function and [str(argument) for argument in function.args] == ["t"]


def dynamic_terms(value: sp.Basic) -> set[sp.Expr]:
    return set(filter(is_dynamic, value.atoms(AppliedUndef, sp.Derivative)))


def name_of(symbol: Any) -> str:
    if isinstance(symbol, sp.Symbol):
        return plain(symbol.name)
    if isinstance(symbol, str):
        return plain(symbol)
    if is_dynamic(symbol):
        order = symbol.derivative_count if isinstance(symbol, sp.Derivative) else 0
        return f"{name_of(symbol.expr)}_{'d' * order}ot" if order else plain(symbol.func.__name__)
    raise InputError(f"{shorten(symbol)} is not a name; use a SymPy Symbol or a string")


def to_text(value: Any, depth: int = 0) -> Any:
    """The same structure in strings, lists and dictionaries. A float means the decimal that it prints as."""
    if depth > limits.NESTING:
        raise InputError(f"a value is nested over the limit of {limits.NESTING} levels")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, np.bool_) or value is sp.true or value is sp.false:
        return bool(value)
    if isinstance(value, Mapping):
        table = {name_of(key): to_text(item, depth + 1) for key, item in value.items()}
        if len(table) < len(value):
            raise InputError(f"two of {shorten(list(value))} have the same name; rename one")
        return table
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return to_text(value[()], depth + 1)
    if isinstance(value, list | tuple | range | np.ndarray | sp.Tuple):
        return [to_text(item, depth + 1) for item in value]
    if isinstance(value, sp.MatrixBase) and value.shape == (1, 1):
        return to_text(value[0, 0], depth + 1)
    return _scalar_text(value)


def _scalar_text(value: Any) -> str:
    if isinstance(value, sp.Basic):
        return Literal(formula(value))
    if isinstance(value, Integral | Fraction):
        return formula(sp.Rational(value) if isinstance(value, Fraction) else sp.Integer(int(value)))
    if isinstance(value, Real | Decimal):
        return Literal(value)
    raise InputError(f"cannot use {shorten(value)}, of type {type(value).__name__}; give a number or a formula")


def unambiguous(value: Any, names: Collection[str], numbers: str) -> Any:
    """The same structure, with the numbers that a program wrote spelled so that no name can be read into them.

    ``numbers`` says which others are a program's too: ``none``, the ``signed`` such as 1e-08, or ``all``.
    """
    if isinstance(value, dict):
        return {key: unambiguous(item, names, numbers) for key, item in value.items()}
    if isinstance(value, list):
        return [unambiguous(item, names, numbers) for item in value]
    if isinstance(value, Literal):
        return without_rivals(str(value), names)
    return without_rivals(value, names, numbers == "signed") if numbers != "none" and isinstance(value, str) else value


def formula(value: sp.Basic) -> str:
    """Text that the parser reads back as the same function, on the same domain."""
    if type(value) in _SIGNS:
        return f"{formula(value.lhs)} {_SIGNS[type(value)]} {formula(value.rhs)}"
    if value.is_Relational:
        raise InputError(f"{shorten(value)} is not a closed relation; use <=, >= or sympy.Eq")
    if any(max(abs(n.p), n.q).bit_length() > 4 * limits.NUMBER_DIGITS for n in value.atoms(sp.Rational)):
        raise InputError(f"a number is over the limit of {limits.NUMBER_DIGITS} digits")
    if value.has(sp.I):
        raise InputError(f"{shorten(value)} is not real; the imaginary unit is not allowed")
    if terms := dynamic_terms(value):
        value = value.replace(
            lambda part: isinstance(part, sp.Derivative) and not is_dynamic(part), lambda part: part.doit()
        )
        terms = dynamic_terms(value)
        return formula(value.xreplace({term: sp.Symbol(name_of(term)) for term in terms}))
    if value.is_Atom:
        return readable(value)
    value = value.replace(lambda part: isinstance(part, sp.Derivative | sp.Sum | sp.Product), lambda part: part.doit())
    # SymPy's printer assumes an evaluated expression, and may drop the brackets that another needs.
    exact = bracketed(value)
    names = {name_of(symbol): sp.Symbol(name_of(symbol)) for symbol in value.free_symbols}
    try:
        meant = parse_formula(without_rivals(exact, names), names)
    except InputError:
        return exact  # the reader refuses it again, and says where it stands
    _check_values(value, meant.value)
    with suppress(InputError, TypeError, ValueError):
        read = parse_formula(without_rivals(text := readable(value), names), names)
        if (read.value, read.varies, set(read.domain)) == (meant.value, meant.varies, set(meant.domain)):
            return text
    return exact


def readable(value: sp.Basic) -> str:
    """An evaluated expression, as one would write it."""
    return _Printer().doprint(value).replace("**", "^")


def bracketed(value: sp.Basic) -> str:
    """With every operand in brackets, so that no rule of precedence is relied on."""
    if value.is_Atom or isinstance(value, Signal):
        return readable(value)
    parts = [bracketed(part) for part in value.args]
    operands = [part if re.fullmatch(rf"{NAME}|\d+", part) else f"({part})" for part in parts]
    if isinstance(value, sp.UnevaluatedExpr):
        return parts[0]
    if value.is_Add or value.is_Mul or value.is_Pow or isinstance(value, elementary.Power):
        return (" + " if value.is_Add else "*" if value.is_Mul else "^").join(operands)
    if isinstance(value, sp.log) and len(parts) == 2:
        return f"log({parts[0]})/log({parts[1]})"
    # The start of a state, or a table. One that only has the name of a known function must not pass for that.
    if isinstance(value, AppliedUndef):
        if value.func.__name__.lower() in elementary.SMOOTH:
            raise InputError(f"{shorten(value)} is an undefined function; use SymPy's own, or give it another name")
        return f"{readable(sp.Symbol(value.func.__name__))}({', '.join(parts)})"
    if isinstance(value, sp.Function | sp.Max | sp.Min) and not isinstance(value, sp.Piecewise):
        return f"{type(value).__name__.lower()}({', '.join(parts)})"
    raise InputError(
        f"{shorten(value)} is not an elementary formula in plain symbols; rewrite its {type(value).__name__}"
    )


def _check_values(given: sp.Expr, read: sp.Expr) -> None:
    """The last guard against a misreading: both must have the same value wherever both are real."""
    symbols = sorted(given.free_symbols, key=str)
    given = given.replace(sp.UnevaluatedExpr, lambda inner: inner)
    given = given.xreplace({number: sp.Rational(repr(float(number))) for number in given.atoms(sp.Float)})
    for sign in (1, -1):
        point = [sp.Float(sign**i * (0.3 + 0.4 / (i + 1.7)), 60) for i in range(1, len(symbols) + 1)]
        first = elementary.standard(given).xreplace(dict(zip(symbols, point))).evalf(40)
        second = elementary.standard(read).xreplace({sp.Symbol(name_of(s)): x for s, x in zip(symbols, point)})
        second = second.evalf(40)
        if first.is_Float and second.is_Float and abs(first - second) > 1e-12 * (abs(first) + abs(second)) + 1e-30:
            raise InputError(f"{shorten(given)} does not read back as the same formula; pass it as a string")


class _Printer(sp.StrPrinter):
    """SymPy expressions in the syntax of a problem file."""

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = name_of(symbol)
        return name if re.fullmatch(NAME, name) else f"`{name}`"

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Function(self, term: sp.Expr) -> str:
        if isinstance(term, Signal):
            return self._print(sp.Symbol(term.name))
        if isinstance(term, elementary.Power):
            return f"(({self._print(term.base)})^({term.exp}))"
        return f"{type(term).__name__.lower()}({self.stringify(term.args, ', ')})"

    def _print_Exp1(self, constant: sp.Expr) -> str:
        return "exp(1)"

    def _print_Infinity(self, constant: sp.Expr) -> str:
        return "inf"

    def _print_NegativeInfinity(self, constant: sp.Expr) -> str:
        return "-inf"


def to_toml(document: Mapping[str, Any]) -> str:
    lines = [_entry(key, value) for key, value in document.items() if not isinstance(value, dict | list)]
    for section, value in document.items():
        if section in ("modes", "tables"):
            tables = [(f"[{section}.{_key(name)}]", table) for name, table in value.items()]
        else:
            tables = (
                [(f"[[{section}]]", table) for table in value] if isinstance(value, list) else [(f"[{section}]", value)]
            )
        for head, table in tables:
            if isinstance(table, dict) and (table or section == "modes"):
                lines += ["", head, *(_entry(key, item) for key, item in table.items())]
    return "\n".join(lines) + "\n"


def _is_given(key: str, value: Any) -> bool:
    """None for a part of a distribution means that it was left out."""
    return value is not None or key.strip().lower() not in ("uniform", "points", "weights")


def _key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_]+", key) else _quoted(key)


def _entry(key: str, value: Any) -> str:
    return f"{_key(key)} = {_value(value)}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _value(value: Any) -> str:
    if value is None:  # only a range can be None, and then has no bounds
        return "[-inf, inf]"
    if isinstance(value, dict):
        return "{ " + ", ".join(_entry(key, item) for key, item in value.items() if _is_given(key, item)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    return value if re.fullmatch(r"-?((0|[1-9][0-9]{0,14})(\.[0-9]+)?|inf)", value) else _quoted(value)
