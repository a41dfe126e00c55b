"""What every search of ``refine`` does, with or without modes: keep a history, and improve the upper bound."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sosctrl import meter
from sosctrl.attempts.bracket import Bracket, Improvement
from sosctrl.attempts.region import Request
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import TooLargeError
from sosctrl.failures import cause_of
from sosctrl.findings.findings import Findings
from sosctrl.output.summary import progress_line
from sosctrl.policy import constants
from sosctrl.search.climb import OUT_OF_TIME, Climb

CLOSED = "only a conditional bound is that close"


class BaseSearch(ABC):
    """``refine`` calls ``begin``, and then ``step`` until that gives a reason to stop."""

    def __init__(self, bracket: Bracket, gap: float, progress: Callable[[str], None] | None) -> None:
        self.bracket, self.local, self.gap, self.progress = bracket, bracket.local, gap, progress
        #: The work of which the policy's shares are taken.
        self.allowance = min(meter.left(), constants.USUAL_WORK)
        self.history: list[dict[str, Any]] = []
        self._earlier_seconds = 0.0

    @abstractmethod
    def _open(self) -> None:
        """Find a trajectory and the first tracks, unless they were restored."""

    @abstractmethod
    def step(self) -> str | None:
        """Make one move and choose the next. Returns the reason to stop, if there is one."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """As JSON, what a later call needs to go on from here."""

    @abstractmethod
    def resume(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def feedback(self, request: Request) -> Improvement | None:
        """A v and controllers that are good over a region."""

    @abstractmethod
    def remedies(self) -> Iterator[str]:
        """What would help, if the gap was not reached."""

    def begin(self) -> str | None:
        """Returns the reason to stop, if what was restored is enough."""
        self._earlier_seconds = max((entry.get("seconds") or 0.0 for entry in self.history), default=0.0)
        self._open()
        return "done" if self.history and (self.bracket.solution().gap or math.inf) <= self.gap else None

    def solution(self) -> Findings:
        return replace(self.bracket.solution(), history=tuple(self.history))

    def improve_upper_bound(
        self, suggestions: Sequence[Iterable[Trajectory]], earlier: float, bound: float, thorough: bool, idle: int
    ) -> None:
        """While a quick program still halves the gap, it is the lower bound that is behind, and little is tried."""
        before, width = self.bracket.width(earlier), self.bracket.width(bound := max(earlier, bound))
        gaining = width < constants.GAINING * before if before < math.inf else width < constants.SUSPICIOUS
        if width > self.gap and (thorough or not gaining or self.local.is_busy):
            after = constants.SUSPICIOUS_AFTER
            trapped = len(self.history) in after or (len(self.history) > max(after) and idle > 0)
            self.local.improve(suggestions, constants.GUESSES if trapped and width > constants.SUSPICIOUS else 0)
        if (width := self.bracket.width(bound)) > self.gap:
            self.local.sharpen(0.0 if idle == constants.IDLE_BEFORE_SHARPENING else width)

    def record(self, move: str, degree: int, pieces: int, limit: str) -> None:
        best = self.bracket.solution()
        entry = {"move": move, "degree": degree, "pieces": pieces, "seconds": self._earlier_seconds + best.seconds}
        figures = {key: getattr(best, key) for key in ("lower_bound", "upper_bound", "gap", "conditional_bound")}
        self.history.append(entry | {"limit": limit} | figures)
        if self.progress:
            self.progress(progress_line(self.history[-1]))

    def remedies_for(self, track: Climb[Any], assumes: bool) -> Iterator[str]:
        if track.limit and track.ended in (None, OUT_OF_TIME):
            yield (
                f"more time, since the gap is limited by {track.limit} and the next move needs about "
                f"{max(track.predicted_work, 1):.0f} s (with --out or a folder, the same call goes on from here)"
            )
        elif track.limit and "memory" in (track.ended or ""):
            yield f"more memory, since the gap is limited by {track.limit}"
        elif self.local.has_upper_bounds and not assumes and track.solved:
            yield "a better trajectory, if you know one: assess judges it against this bound"


@contextmanager
def ending_if_too_large(track: Climb[Any]) -> Iterator[None]:
    """The other tracks may still have programs that fit."""
    try:
        yield
    except (TooLargeError, MemoryError) as error:
        track.ended = f"the next program is too large ({cause_of(error)})"
