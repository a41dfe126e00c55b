"""What a move is, and what it is told."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import sympy as sp

from sosctrl.attempts.losses import Remainder
from sosctrl.concurrency import cached_property
from sosctrl.search.branching import Split
from sosctrl.search.hierarchy import Hierarchy, Level


@dataclass(frozen=True)
class Evidence:
    """What the last program says about the gap."""

    shares: np.ndarray  # of each piece
    weights: Mapping[str, float] = field(default_factory=dict)  # of each state that enters v linearly
    split: Split | None = None
    #: Of the terms in one state or input, whose range could be cut.
    remainders: Mapping[sp.Expr, Remainder] = field(default_factory=dict)
    gap: float = math.inf  # in the unit of cost, and no more than the cost's size

    @cached_property
    def steepest(self) -> tuple[sp.Symbol | None, float]:
        """The symbol whose envelopes cost most, and the share of the gap that they account for.

        An envelope's error also distorts v, so that is taken to be twice its own cost.
        """
        losses = defaultdict[sp.Symbol, float](float)
        for term, remainder in self.remainders.items():
            losses[next(iter(term.free_symbols))] += remainder.loss
        symbol = max(losses, key=losses.__getitem__, default=None)
        return symbol, min(2 * losses[symbol] / self.gap, 0.9) if symbol is not None and self.gap > 0 else 0.0


class Move(ABC):
    """One way to make a hierarchy's next program stronger."""

    name: ClassVar[str]
    #: By what factor it is expected to shrink the gap before it has been tried; None if it is only a last resort.
    prior: ClassVar[float | None]
    #: Whether a gain by it lets the others gain again, but for those that it names.
    opens: ClassVar[bool] = True
    leaves_closed: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def levels(self, hierarchy: Hierarchy, evidence: Evidence) -> Iterator[Level]:
        """The program that it would lead to, if it applies."""

    @abstractmethod
    def cause(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> str:
        """What limits the gap, if this is the best move."""

    def gain(self, hierarchy: Hierarchy, level: Level, evidence: Evidence) -> float:
        """By what factor it is expected to shrink the gap. That is what it did last, but for steep functions."""
        return max(hierarchy.gains[self.name], evidence.steepest[1])

    def is_tired(self, hierarchy: Hierarchy, level: Level) -> bool:
        """Whether it should not be trusted to close the gap, whatever it has gained."""
        return False

    def chosen(self, hierarchy: Hierarchy, evidence: Evidence) -> Hierarchy:
        """Anything to do once the hierarchy stands on its level."""
        return hierarchy

    def revise(self, level: Level, gains: dict[str, float], priors: Mapping[str, float]) -> None:  # noqa: B027
        """What its gain, just noted, says about the gains to come."""
