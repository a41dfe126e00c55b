"""Which relaxation to try next: a higher degree, or more pieces where the gap sits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sosctrl import limits

# By what factor each move is expected to shrink the gap, before it has been tried at this degree.
_PRIORS = {"degree": 0.15, "pieces": 0.35, "inputs": 0.6}
_TIRED, _MANY = 0.45, 16  # with this many pieces, and more gaining less than this, a new degree needs only half of them
_USELESS = 0.96
_MOST_EXTRA = 4


@dataclass(frozen=True)
class Rung:
    move: str
    degree: int
    cuts: tuple[float, ...]
    extra: int = 0  # degree in the inputs, above the least


@dataclass
class Ladder:
    """Learns what each move gains, and ranks moves by gain for predicted work."""

    horizon: float
    shrink: dict[str, float] = field(default_factory=lambda: dict(_PRIORS))

    def learn(self, move: str, before: float, after: float) -> None:
        if move in self.shrink and 0 < before < math.inf:
            self.shrink[move] = float(np.clip(after / before, 0.05, 0.97))
        if move == "pieces" and self.shrink[move] > _USELESS and self.shrink["inputs"] == _PRIORS["inputs"]:
            self.shrink["inputs"] = _PRIORS["degree"]  # time is not what limits, so this is as likely as the degree
        if move == "degree" and self.shrink["pieces"] < _USELESS:  # pieces gain more at a higher degree
            self.shrink["pieces"] = math.sqrt(self.shrink["pieces"] * _PRIORS["pieces"])

    def rungs(self, current: Rung, shares: np.ndarray, inputs: bool) -> list[Rung]:
        """The move ``fewer`` is a cheaper way up in degree, for when the first does not fit."""
        rungs, cuts = [], current.cuts
        if math.isfinite(self.horizon) and 2 * len(shares) <= limits.PIECES:
            rungs.append(replace(current, move="pieces", cuts=subdivide([0, *cuts, self.horizon], shares)))
        if inputs and current.extra < _MOST_EXTRA:
            rungs.append(replace(current, move="inputs", extra=current.extra + 1))
        if current.degree < limits.DEGREE:
            cuts = cuts[1::2] if len(shares) >= _MANY and self.shrink["pieces"] > _TIRED else cuts
            rungs.append(Rung("degree", current.degree + 2, cuts, current.extra))
            if len(cuts) > 2:
                rungs.append(Rung("fewer", current.degree + 2, cuts[1::2], current.extra))
        return rungs

    def rank(self, rung: Rung, growth: float, wanted: float) -> tuple[int, float]:
        """Lower is better: the cheapest move that should finish, or else the steepest gain for its growth in work."""
        if rung.move not in self.shrink:
            return 2, growth
        # Once many pieces gain little, more gain less still: the degree has set a floor.
        tired = rung.move == "pieces" and len(rung.cuts) > 2 * _MANY and self.shrink["pieces"] > _TIRED
        if self.shrink[rung.move] <= wanted and growth < 8 and not tired:
            return 0, growth
        return 1, math.log(self.shrink[rung.move]) / math.log(max(growth, 1.6))


def subdivide(times: Sequence[float], shares: np.ndarray) -> tuple[float, ...]:
    """Twice as many pieces. One cut in k equal parts is taken to keep 1/k^2 of its share of the gap."""
    lengths = np.diff(times)
    shares = shares / max(shares.sum(), 1e-300) + 0.2 * lengths**3 / (lengths**3).sum()
    shares[lengths < 1e-4 * times[-1]] = 0
    counts = np.ones(len(shares), dtype=int)
    for _ in shares:
        counts[np.argmax(shares / counts**2 - shares / (counts + 1) ** 2)] += 1
    return tuple(float(a + length * k / n) for a, length, n in zip(times, lengths, counts) for k in range(n))[1:]
