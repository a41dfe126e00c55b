"""The search for trajectories: from each start, from guesses of its own and from the relaxation's."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from sosctrl import clock
from sosctrl.control.guesses import guesses
from sosctrl.control.polish import MOST_INTERVALS, Polisher
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.problem.statement import Statement

_MOST_STARTS = 20
_SURROGATE_SPAN = 4  # time constants of the discount, over which an infinite horizon is sketched
_FIRST_GUESSES = 24  # at most, until one gives a local optimum
# The local search may take this share of the time so far, or this share of the limit, but these seconds at any rate.
_SHARE, _SHARE_OF_LIMIT, _LEAST_SECONDS, _MOST_FIRST_SECONDS = 0.4, 0.25, 1.0, 30.0


class LocalSearch:
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        #: Only finitely many finite trajectories can be integrated and checked.
        self.has_upper_bounds = not (
            statement.infinite or statement.starts[0].uniform or len(statement.starts) > _MOST_STARTS
        )
        surrogate = (
            replace(statement, horizon=_SURROGATE_SPAN / statement.discount) if statement.infinite else statement
        )
        starts = range(len(statement.starts) if self.has_upper_bounds else 1)
        self.polishers = [Polisher(system_of(surrogate), start) for start in starts]
        self._allowance = max(min(_SHARE_OF_LIMIT * clock.to_deadline(), _MOST_FIRST_SECONDS), _LEAST_SECONDS)

    @contextmanager
    def _turn(self, share: float = 1.0) -> Iterator[None]:
        """However hard trajectories are to find, the lower bound keeps most of the time."""
        timings = clock.timings()
        used = timings.get("polish", 0.0)
        allowed = self._allowance + _SHARE / (1 - _SHARE) * (sum(timings.values()) - used)
        with clock.stage("polish"), clock.optional(share * max(allowed - used, _LEAST_SECONDS)):
            yield

    def sketch(self, more: int = 0) -> Trajectory:
        """The best trajectory known, checked or not, after some more guesses; failing all, a mere guess."""
        first = self.polishers[0]
        with self._turn(0.6):
            first.explore(_FIRST_GUESSES, until_found=True)
        with self._turn(0.3):
            first.explore(more)
        return self.path

    @property
    def path(self) -> Trajectory:
        first = self.polishers[0]
        return first.best or first.sketch or next(guesses(first.system, 0))

    def improve(self, suggestions: Sequence[Iterable[Trajectory]] = (), more: int = 0) -> None:
        """Try each start's suggestions and some more guesses, and finish what promises most."""
        for polisher, own in (
            zip(self.polishers, suggestions or [()] * len(self.polishers)) if self.has_upper_bounds else ()
        ):
            tried: list[Trajectory] = []
            with self._turn(0.4):
                for guess in own:
                    tried.append(guess)
                    polisher.consider(guess)
                polisher.explore(more)
                polisher.explore(2, until_found=True)
            with self._turn():
                polisher.finish(tried)

    def sharpen(self, worth: float) -> None:
        """Refine each mesh whose error may be above ``worth``, relatively. It falls with the square of the step."""
        for polisher in self.polishers:
            if worth < 10 / polisher.intervals**2 and 3 * polisher.intervals <= MOST_INTERVALS:
                with self._turn():
                    polisher.sharpen()

    @property
    def trajectory(self) -> Trajectory | None:
        return self.polishers[0].best if self.has_upper_bounds else None

    @property
    def upper_bound(self) -> float | None:
        costs = [polisher.best.cost for polisher in self.polishers if polisher.best]
        if not self.has_upper_bounds or len(costs) < len(self.statement.starts):
            return None
        return sum(float(start.weight) * (cost or 0.0) for start, cost in zip(self.statement.starts, costs))
