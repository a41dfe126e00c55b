"""Which move to make next: each is ranked by what it has been gaining for its work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sosctrl import limits
from sosctrl.relaxation.layout import Layout

# By what factor each move is expected to shrink the gap, before it has been tried at this degree.
_PRIORS = {
    "degree": 0.15,
    "trade": 0.55,
    "pieces": 0.3,
    "inputs": 0.6,
    "states": 0.2,
    "groups": 0.3,
    "shrink": 0.55,
    "branch": 0.7,
}
# These leave the next programs no larger. What they cost once counts as this much growth.
_ONCE = {"shrink": 2.5, "branch": 2.0}
_OPENING = (
    "degree",
    "trade",
    "states",
    "groups",
    "shrink",
    "branch",
)  # a gain by one of these lets the others gain again
_TIRED, _MANY = 0.45, 16  # with this many pieces, and more gaining less than this, a new degree needs only half of them
_USELESS, _HOPELESS = 0.96, 0.95
_STUCK = 0.7
_NEXT_DEGREE = 0.35  # however much a degree gained, the next is not expected to shrink the gap by more than this
_MOST_EXTRA = 4
_STEEP = 3  # a piece at an end with this many times the slack of its neighbour is cut finer towards that end


@dataclass(frozen=True)
class Rung:
    move: str
    degree: int
    cuts: tuple[float, ...]
    extra: int = 0  # degree in the inputs, above the least
    layout: Layout = Layout()


@dataclass
class Ladder:
    """Learns what each move gains, and ranks moves by gain for predicted work."""

    horizon: float
    shrink: dict[str, float] = field(default_factory=lambda: dict(_PRIORS))

    def learn(self, move: str, before: float, after: float) -> None:
        if move in self.shrink and 0 < before < math.inf:
            # From a tenth of the optimum to a half is a great gain, though the gap falls by less than half.
            before, after = (width / (1 - min(width, _HOPELESS)) for width in (before, after))
            self.shrink[move] = float(np.clip(after / before, 0.05, 0.97))
        opens = move in _OPENING and self.shrink[move] < 0.75
        if move == "degree":
            self.shrink[move] = max(self.shrink[move], _NEXT_DEGREE)
        if move == "pieces" and self.shrink[move] > _USELESS and self.shrink["inputs"] == _PRIORS["inputs"]:
            self.shrink["inputs"] = _PRIORS["degree"]  # time is not what limits, so this is as likely as the degree
        if move == "degree" and self.shrink["pieces"] < _USELESS:  # pieces gain more at a higher degree
            self.shrink["pieces"] = math.sqrt(self.shrink["pieces"] * _PRIORS["pieces"])
        if move == "trade":  # a degree was given up for more of it in some states, and is worth taking back
            self.shrink["degree"] = _PRIORS["degree"]
        if opens:
            for other in set(_PRIORS) - {move, *(("pieces", "inputs") if move == "degree" else ())}:
                self.shrink[other] = min(self.shrink[other], math.sqrt(self.shrink[other] * _PRIORS[other]))

    @property
    def is_stuck(self) -> bool:
        """Whether more pieces have gained next to nothing."""
        return self.shrink["pieces"] > _STUCK

    def rungs(self, current: Rung, shares: np.ndarray, inputs: bool) -> list[Rung]:
        """The move ``fewer`` is a cheaper way up in degree, for when the first does not fit."""
        rungs, cuts = [], current.cuts
        if math.isfinite(self.horizon) and 2 * len(shares) <= limits.PIECES:
            rungs.append(replace(current, move="pieces", cuts=subdivide([0, *cuts, self.horizon], shares)))
        if inputs and current.extra < _MOST_EXTRA:
            rungs.append(replace(current, move="inputs", extra=current.extra + 1))
        if current.degree < limits.DEGREE:
            cuts = cuts[1::2] if len(shares) >= _MANY and self.shrink["pieces"] > _TIRED else cuts
            rungs.append(replace(current, move="degree", degree=current.degree + 2, cuts=cuts))
            if len(cuts) > 2:
                rungs.append(replace(rungs[-1], move="fewer", cuts=cuts[1::2]))
        return rungs

    def rank(self, rung: Rung, growth: float, wanted: float) -> tuple[int, float]:
        """Lower is better: the cheapest move that should finish, or else the steepest gain for its growth in work."""
        if rung.move not in self.shrink:
            return 2, growth
        growth = _ONCE.get(rung.move, growth)
        # Once many pieces gain little, more gain less still: the degree has set a floor.
        tired = rung.move == "pieces" and len(rung.cuts) > 2 * _MANY and self.shrink["pieces"] > _TIRED
        if self.shrink[rung.move] <= wanted and growth < 8 and not tired and rung.move not in _ONCE:
            return 0, growth
        return 1, math.log(self.shrink[rung.move]) / math.log(max(growth, 1.6))


def subdivide(times: Sequence[float], shares: np.ndarray) -> tuple[float, ...]:
    """Twice as many pieces. One cut in k equal parts is taken to keep 1/k^2 of its share of the gap."""
    lengths = np.diff(times)
    slack = shares / lengths
    steep = [len(slack) > 2 and slack[end] > _STEEP * slack[beside] for end, beside in ((0, 1), (-1, -2))]
    shares = shares / max(shares.sum(), 1e-300) + 0.2 * lengths**3 / (lengths**3).sum()
    shares[lengths < 1e-4 * times[-1]] = 0
    counts = np.ones(len(shares), dtype=int)
    for _ in shares:
        counts[np.argmax(shares / counts**2 - shares / (counts + 1) ** 2)] += 1
    parts = [np.arange(n) / n for n in counts]
    parts[0], parts[-1] = parts[0] ** (1 + steep[0]), 1 - (1 - parts[-1]) ** (1 + steep[1])
    return tuple(float(a + length * k) for a, length, own in zip(times, lengths, parts) for k in own)[1:]
