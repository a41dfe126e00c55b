"""Claiming a little less than can be shown, since ball arithmetic may round differently where a proof is checked."""

import math

from sosctrl.problem.intervals import Interval, is_finite


def below(value: float) -> float:
    return value - 1e-14 * abs(value) if abs(value) < 1e299 else -math.inf


def padded(side: Interval) -> Interval:
    """Outward, to a short binary fraction: the checker's rounding must not matter, and its numbers stay small."""
    size = max((abs(end) for end in side if math.isfinite(end)), default=0)
    size = max(side[1] - side[0], 1e-3 * size) if is_finite(side) else max(size, 1e-6)
    unit = 2.0 ** math.floor(math.log2(size * 1e-6)) if size > 1e-200 else 1e-200
    lower, upper = (
        end if not end or math.isinf(end) else unit * (round(end / unit) + way) for end, way in zip(side, (-1, 1))
    )
    return lower, upper
