"""Typed values out of JSON that nobody has vouched for."""

import math
from collections.abc import Callable, Collection
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from sosctrl import limits
from sosctrl.errors import InputError, shorten

Item = TypeVar("Item")


def table(value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"expected an object, not a {type(value).__name__}")
    if keys is not None and value.keys() != set(keys):
        raise InputError(f"missing or unknown keys: {shorten(', '.join(sorted(value.keys() ^ set(keys))))}")
    return value


def each(value: Any, read: Callable[[Any], Item], limit: int) -> tuple[Item, ...]:
    if not isinstance(value, list) or len(value) > limit:
        raise InputError(f"expected a list with no more items than the limit of {limit}")
    return tuple(map(read, value))


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected text, not a {type(value).__name__}")
    return value


def whole(value: Any) -> int:
    if type(value) is not int or not 0 <= value < 2**31:
        raise InputError("expected a whole number from zero up")
    return value


def number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e300 or float(value) != value:
        raise InputError("expected a finite double-precision number")
    return float(value)


def interval(value: Any) -> tuple[float, float]:
    """Two ends, with null for an infinite one."""
    if not isinstance(value, list) or len(value) != 2:
        raise InputError("expected an interval [lo, hi]")
    lower, upper = (far if end is None else number(end) for end, far in zip(value, (-math.inf, math.inf)))
    if lower > upper:
        raise InputError(f"the interval [{lower}, {upper}] is reversed")
    return lower, upper


def array(value: Any, dimensions: int) -> np.ndarray:
    rows = [value] if dimensions == 1 else value
    if (
        not isinstance(rows, list)
        or set(map(type, rows)) - {list}
        or len(set(map(len, rows))) > 1
        or set(map(type, chain.from_iterable(rows))) - {int, float}
    ):
        raise InputError(f"expected a {'list' if dimensions == 1 else 'rectangular table'} of numbers")
    try:
        values = np.array(value, dtype=float)
    except OverflowError:
        values = np.array([math.inf])
    if not np.all(np.abs(values) < 1e300):
        raise InputError("expected finite double-precision numbers")
    return values if values.ndim == dimensions else values.reshape(0, 0)


def exponents(value: Any) -> np.ndarray:
    values = array(value, 2)
    if np.any(values < 0) or np.any(values != np.round(values)) or np.any(values.sum(axis=1) > limits.EXPONENT):
        raise InputError(f"exponents must be whole numbers from zero up, within the limit of {limits.EXPONENT}")
    if len(values) > limits.CERTIFICATE_TERMS:
        raise InputError(f"a polynomial is over the limit of {limits.CERTIFICATE_TERMS} terms")
    return values.astype(np.int16)
