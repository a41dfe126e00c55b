"""Twice as many pieces of time, cut where the gap sits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sosctrl import limits
from sosctrl.search.hierarchy import Hierarchy, Level
from sosctrl.search.move import Evidence, Move

TIRED, MANY = 0.45, 16  # with this many pieces, and more gaining less than this, the degree has set a floor
USELESS = 0.96
_STEEP = 3  # a piece at an end with this many times the slack of its neighbour is cut finer towards that end


class Pieces(Move):
    """Its work grows only in proportion."""

    name, prior, opens = "pieces", 0.3, False

    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        if hierarchy.idle and hierarchy.gains[self.name] > USELESS:  # on a plateau, cheap moves only use up patience
            return
        if math.isfinite(hierarchy.builder.horizon) and 2 * len(evidence.shares) <= limits.PIECES:
            cuts = subdivide([0, *hierarchy.level.cuts, hierarchy.builder.horizon], evidence.shares)
            yield replace(hierarchy.level, move=self.name, cuts=cuts)

    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        return "the number of pieces"

    def is_tired(self, hierarchy: Hierarchy, level: Level) -> bool:
        return len(level.cuts) > 2 * MANY and hierarchy.gains[self.name] > TIRED

    def revise(self, level: Level, gains: dict[str, float], priors: Mapping[str, float]) -> None:
        if gains[self.name] > USELESS and gains["inputs"] == priors["inputs"]:
            gains["inputs"] = priors["degree"]  # time is not what limits, so this is as likely as the degree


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
    return tuple(float(a + length * k) for a, length, fractions in zip(times, lengths, parts) for k in fractions)[1:]
