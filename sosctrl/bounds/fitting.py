"""Fitting a polynomial envelope to a function of one argument."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from sosctrl.errors import shorten
from sosctrl.model.envelopes import ARGUMENT, is_enveloped
from sosctrl.model.expansion import Singular
from sosctrl.problem.intervals import Interval, extension, is_finite
from sosctrl.problem.numeric import compiled

_NODES, _SAMPLES = 96, 1500
_LARGEST = 1e60


@lru_cache(maxsize=4096)
def fit(function: sp.Expr, over: Interval, order: int, accuracy: float) -> tuple[tuple[float, ...], Interval]:
    """A Chebyshev series of at most the order, no longer than the relative accuracy needs, and its proved error."""
    middle, half = (over[0] + over[1]) / 2, (over[1] - over[0]) / 2

    def values(w: Any) -> Any:
        with np.errstate(all="ignore"):
            return compiled((function,), (ARGUMENT,))(middle + half * w)[0] + 0 * w

    w = np.cos(np.linspace(0, np.pi, _SAMPLES))
    if not is_finite(over) or not (size := np.abs(values(w)).max()) < _LARGEST:
        raise Singular(f"the box leaves {shorten(function)} unbounded")
    series = chebyshev.chebinterpolate(values, _NODES)
    tails = np.cumsum(np.abs(series[::-1]))[::-1]
    series = series[: max(min(order + 1, int((tails > accuracy * size).sum())), 1)]
    errors = values(w) - chebyshev.chebval(w, series)
    # The check rounds the argument outward, so it also sees the function just beyond the ends, as past a corner.
    reach = 1e-14 * max(map(abs, over)) + 1e-17 * half
    values_on = extension(function, (ARGUMENT,))
    lower, upper = values_on([over])
    beyond = max(np.ptp(values_on([(end - reach, end + reach)])) for end in over)
    least = 0.05 * np.ptp(errors) + 1e-14 * size + 1e-300
    if not is_enveloped(function, over, tuple(series.tolist()), _around(errors, least)) and beyond < math.inf:
        least += beyond
    # The samples may have missed something narrow, so the last try is wide enough for any value at all.
    for pad in [*(least * 4.0**n for n in range(8)), 2 * (upper - lower + size) + least]:
        rest = _around(errors, pad)
        if is_finite(rest) and is_enveloped(function, over, tuple(series.tolist()), rest):
            return tuple(series.tolist()), rest
    raise Singular(f"no polynomial is shown to stay near {shorten(function)} on the box")


def _around(errors: np.ndarray, pad: float) -> Interval:
    return float(errors.min() - pad), float(errors.max() + pad)
