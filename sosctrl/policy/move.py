"""What a move is, and what it is told."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.search.branching import Split
from sosctrl.search.climb import Climb, Rung


@dataclass(frozen=True)
class Evidence:
    """What the last program says about the gap."""

    shares: np.ndarray  # of each piece
    weights: Mapping[str, float] = field(default_factory=dict)  # of each state that enters v linearly
    split: Split | None = None


class Move(ABC):
    """One way to make a track's next program stronger."""

    name: ClassVar[str]
    #: By what factor it is expected to shrink the gap before it has been tried; None if it is only a last resort.
    prior: ClassVar[float | None]
    #: Whether a gain by it lets the others gain again, but for those that it names.
    opens: ClassVar[bool] = True
    leaves_closed: ClassVar[tuple[str, ...]] = ()
    #: If it leaves the next programs no larger: the growth that its one cost counts as.
    once: ClassVar[float | None] = None
    #: Its time, in programs of the size that it leads to.
    repeats: ClassVar[float] = 1.0

    @abstractmethod
    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        """The program that it would lead to, if it applies."""

    @abstractmethod
    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        """What limits the gap, if this is the best move."""

    def is_tired(self, track: Climb[Any], rung: Rung) -> bool:
        """Whether it should not be trusted to close the gap, whatever it has gained."""
        return False

    def chosen(self, track: Climb[Any], evidence: Evidence) -> None:  # noqa: B027
        """Anything to do once the track stands on its rung."""

    def prepare(self, track: Climb[Any], path: Trajectory) -> None:  # noqa: B027
        """Any work before its program is solved."""

    def revise(self, rung: Rung, gains: dict[str, float], priors: Mapping[str, float]) -> None:  # noqa: B027
        """What its gain, just noted, says about the gains to come."""
