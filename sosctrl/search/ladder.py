"""Which relaxation to try next: a higher degree, or more pieces where the gap sits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sosctrl import limits

# By what factor each move is expected to shrink the gap, before it has been tried at this degree.
_PRIORS = {"degree": 0.15, "pieces": 0.35}


@dataclass(frozen=True)
class Rung:
    move: str
    degree: int
    cuts: tuple[float, ...]


@dataclass
class Ladder:
    """Learns what each move gains, and ranks moves by gain for predicted work."""

    horizon: float
    shrink: dict[str, float] = field(default_factory=lambda: dict(_PRIORS))

    def learn(self, move: str, before: float, after: float) -> None:
        if move in self.shrink and 0 < before < math.inf:
            self.shrink[move] = float(np.clip(after / before, 0.05, 0.97))
        if move == "degree":  # pieces gain more at a higher degree
            self.shrink["pieces"] = math.sqrt(self.shrink["pieces"] * _PRIORS["pieces"])

    def rungs(self, current: Rung, shares: np.ndarray) -> list[Rung]:
        """The last is a cheaper way up in degree, for when the first does not fit."""
        rungs = []
        if math.isfinite(self.horizon) and 2 * len(shares) <= limits.PIECES:
            rungs.append(Rung("pieces", current.degree, subdivide([0, *current.cuts, self.horizon], shares)))
        if current.degree < limits.DEGREE:
            rungs.append(Rung("degree", current.degree + 2, current.cuts))
            if len(current.cuts) > 2:
                rungs.append(Rung("fewer", current.degree + 2, current.cuts[1::2]))
        return rungs

    def rank(self, rung: Rung, growth: float, wanted: float) -> tuple[int, float]:
        """Lower is better: the cheapest move that should finish, or else the steepest gain for its growth in work."""
        if rung.move not in self.shrink:
            return 2, growth
        if self.shrink[rung.move] <= wanted and growth < 8:
            return 0, growth
        return 1, math.log(self.shrink[rung.move]) / math.log(max(growth, 1.2))


def subdivide(times: Sequence[float], shares: np.ndarray) -> tuple[float, ...]:
    """Twice as many pieces. One cut in k equal parts is taken to keep 1/k^2 of its share of the gap."""
    lengths = np.diff(times)
    shares = shares / max(shares.sum(), 1e-300) + 0.2 * lengths**3 / (lengths**3).sum()
    shares[lengths < 1e-4 * times[-1]] = 0
    counts = np.ones(len(shares), dtype=int)
    for _ in shares:
        counts[np.argmax(shares / counts**2 - shares / (counts + 1) ** 2)] += 1
    return tuple(float(a + length * k / n) for a, length, n in zip(times, lengths, counts) for k in range(n))[1:]
