"""Python and SymPy values as the text of a problem file."""

import json
import numbers
import re
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.problem.expressions import NAME, plain

_SIGNS = {sp.GreaterThan: ">=", sp.LessThan: "<=", sp.Equality: "=="}


def name_of(symbol: Any) -> str:
    if isinstance(symbol, sp.Symbol):
        return plain(symbol.name)
    if isinstance(symbol, str):
        return plain(symbol)
    raise InputError(f"{shorten(symbol)} is not a name; use a SymPy Symbol or a string")


def to_text(value: Any, depth: int = 0) -> Any:
    """The same structure in strings, lists and dictionaries. A float means the decimal that it prints as."""
    if depth > limits.NESTING:
        raise InputError(f"a value is nested over the limit of {limits.NESTING} levels")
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
    if isinstance(value, sp.Basic):
        return formula(value)
    if isinstance(value, numbers.Integral | Fraction):
        return formula(sp.Rational(value) if isinstance(value, Fraction) else sp.Integer(int(value)))
    if isinstance(value, numbers.Real | Decimal):
        return str(value)
    raise InputError(f"cannot use {shorten(value)}, of type {type(value).__name__}; give a number or a formula")


def formula(value: sp.Basic) -> str:
    """Text that the parser reads back as the same expression."""
    if type(value) in _SIGNS:
        return f"{formula(value.lhs)} {_SIGNS[type(value)]} {formula(value.rhs)}"
    if value.is_Relational:
        raise InputError(f"{shorten(value)} is not a closed relation; use <=, >= or sympy.Eq")
    if any(max(abs(n.p), n.q).bit_length() > 4 * limits.NUMBER_DIGITS for n in value.atoms(sp.Rational)):
        raise InputError(f"a number is over the limit of {limits.NUMBER_DIGITS} digits")
    if value.has(sp.I):
        raise InputError(f"{shorten(value)} is not real; the imaginary unit is not allowed")
    return _Printer().doprint(value).replace("**", "^")


class _Printer(sp.StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        name = name_of(symbol)
        return name if re.fullmatch(NAME, name) else f"`{name}`"

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Exp1(self, constant: sp.Expr) -> str:
        return "exp(1)"

    def _print_Infinity(self, constant: sp.Expr) -> str:
        return "inf"

    def _print_NegativeInfinity(self, constant: sp.Expr) -> str:
        return "-inf"


def to_toml(document: Mapping[str, Any]) -> str:
    lines = [_entry(key, value) for key, value in document.items() if not isinstance(value, dict)]
    for section, table in document.items():
        if isinstance(table, dict) and table:
            lines += ["", f"[{section}]", *(_entry(key, value) for key, value in table.items())]
    return "\n".join(lines) + "\n"


def _entry(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _quoted(key)} = {_value(value)}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_entry(key, item) for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    return value if re.fullmatch(r"-?((0|[1-9][0-9]{0,14})(\.[0-9]+)?|inf)", value) else _quoted(value)
