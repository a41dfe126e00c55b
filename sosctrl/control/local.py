"""The search for trajectories: from each start, from guesses of its own and from the relaxation's."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import sympy as sp

from sosctrl import clock, meter
from sosctrl.control.meshes import MOST_INTERVALS
from sosctrl.control.mixtures import Mixing, may_chatter
from sosctrl.control.phases import phases_of
from sosctrl.control.polish import Polisher
from sosctrl.control.settling import settling_time
from sosctrl.control.trajectory import Trajectory
from sosctrl.model.narrowing import REGULATOR_DISCOUNT
from sosctrl.problem.hybrid import HybridSystem

_MOST_STARTS = 20
_SURROGATE_SPAN = 4  # time constants of the discount, over which an infinite horizon is sketched
_CLEARLY = 1e-4
_ERROR, _CHATTERING_ERROR = 20, 1000  # the most that a mesh may cost, relatively, times its intervals squared
_FIRST_GUESSES = 24  # at most, until one gives a local optimum
# The local search may take this share of the work so far, or this share of the allowance, but some at any rate.
_SHARE, _SHARE_OF_LIMIT, _LEAST_WORK, _MOST_FIRST_WORK = 0.4, 0.25, 1.0, 30.0
_TIRING, _LEAST_ZEAL = 0.7, 0.2  # each round that finds nothing better cuts both shares by the first, to the second


class LocalSearch:
    """Keeps the best trajectories, and its own share of the work."""

    def __init__(self, hybrid: HybridSystem, surrogate: HybridSystem) -> None:
        """Trajectories are sought for the ``surrogate``, which has a finite horizon where the problem has none."""
        self.hybrid, self.surrogate, self.statement = hybrid, surrogate, hybrid.overview
        statement = hybrid.first
        #: Only finitely many finite trajectories can be integrated and checked.
        self.has_upper_bounds = not (
            statement.infinite or statement.starts[0].uniform or len(statement.starts) > _MOST_STARTS
        )
        #: The discount that a regulator's proof gives it.
        self.discount = REGULATOR_DISCOUNT / float(surrogate.first.horizon) if statement.regulator else 0.0
        starts = range(len(statement.starts) if self.has_upper_bounds else 1)
        self.polishers = [Polisher(phases_of(surrogate, start)) for start in starts]
        #: For each start, one for controls that switch quickly, where the problem may need those.
        mixes = hybrid.plain and not statement.waypoints and may_chatter(statement)
        self.mixers = [Polisher(polisher.phases, Mixing) for polisher in self.polishers if mixes]
        self._least, self._fruitless, self._used = _LEAST_WORK, 0, 0.0
        self._chattering: Trajectory | None = None
        self._allowance = max(min(_SHARE_OF_LIMIT * meter.left(), _MOST_FIRST_WORK), _LEAST_WORK)

    @classmethod
    def of(cls, hybrid: HybridSystem) -> "LocalSearch":
        statement = hybrid.first
        if not statement.infinite:
            return cls(hybrid, hybrid)
        with clock.stage("polish"):
            end = sp.Rational(settling_time(statement)) if statement.regulator else _SURROGATE_SPAN / statement.discount
        return cls(hybrid, HybridSystem.of(replace(statement, horizon=end)))

    @contextmanager
    def _turn(self, share: float = 1.0) -> Iterator[None]:
        """However hard trajectories are to find, the lower bound keeps most of the work."""
        began, zeal = meter.spent(), max(_TIRING**self._fruitless, _LEAST_ZEAL)
        allowed = zeal * (self._allowance + _SHARE / (1 - _SHARE) * (began - self._used))
        least = min(self._least, _SHARE * meter.left())
        with clock.stage("polish"), clock.optional(share * max(allowed - self._used, least)):
            yield
        self._used += meter.spent() - began

    def sketch(self, more: int = 0) -> Trajectory:
        """The best trajectory known, checked or not, after some more guesses; failing all, a mere guess."""
        first = self.polishers[0]
        with self._turn(0.5):
            first.explore(_FIRST_GUESSES, until_found=True)
        with self._turn(0.2):
            first.explore(more)
        if self.mixers and not first.sketch:
            with self._turn(0.5):
                self.mixers[0].explore(more + 4)
        return self.path

    def adopt(self, path: Trajectory, chatters: bool) -> None:
        """Take up a trajectory from an earlier search, if it is admissible."""
        if self.has_upper_bounds and len(self.polishers) == 1:
            with clock.stage("polish"):
                self.polishers[0].adopt(path)
            self._chattering = self.polishers[0].best if chatters else None

    def _finders(self, start: int) -> list[Polisher]:
        return [self.polishers[start], *self.mixers[start : start + 1]]

    def _best(self, start: int) -> Trajectory | None:
        """A control that chatters must be clearly cheaper to be preferred."""
        plain, *mixed = (finder.best for finder in self._finders(start))
        if mixed and mixed[0] and plain and plain.cost is not None and mixed[0].cost is not None:
            return mixed[0] if mixed[0].cost < plain.cost - _CLEARLY * abs(plain.cost) else plain
        return plain or next(iter(mixed), None)

    @property
    def path(self) -> Trajectory:
        sketches = (finder.sketch for finder in self._finders(0) if finder.sketch)
        return self._best(0) or next(sketches, None) or self.polishers[0].first_guess()

    @property
    def optimum(self) -> Trajectory | None:
        """The best local optimum, checked or not, where its cost says something of the problem's."""
        return self.path if self.has_upper_bounds and self.path.cost is not None else None

    @property
    def rest(self) -> np.ndarray | None:
        """The state at which a regulator settles."""
        if not self.statement.regulator or not (path := self.sketch()).cost:
            return None
        rates = self.polishers[0].phases.system.rates(path.time, path.states, path.inputs)
        return path.states[:, np.argmin(rates[len(path.states)])]

    def improve(self, suggestions: Sequence[Iterable[Trajectory]] = (), more: int = 0) -> None:
        """Try each start's suggestions and some more guesses, and finish what promises most."""
        before = self.upper_bound
        for start in range(len(self.polishers) if self.has_upper_bounds else 0):
            tried = list(suggestions[start]) if suggestions else []
            self._improve(self.polishers[start], tried, more)
            if self.mixers and (more or not self.polishers[start].best or self.chatters):
                self._improve(self.mixers[start], [*tried, *filter(None, [self.polishers[start].best])], more // 2)
        after = self.upper_bound
        same = before is not None and after is not None and after > before - _CLEARLY * abs(before) and not self.is_busy
        self._fruitless = self._fruitless + 1 if same else 0

    def _improve(self, polisher: Polisher, guesses: list[Trajectory], more: int) -> None:
        with self._turn(0.4):
            polisher.consider(*() if polisher.is_busy else guesses)
            polisher.explore(0 if polisher.is_busy else more)
            polisher.explore(2, until_found=True)
        with self._turn():
            polisher.finish(guesses)
        self._least *= 2 if polisher.is_busy else 1  # it starts again when it is cut short, so it needs longer turns

    def insist(self, guesses: int) -> None:
        """With a fresh allowance, where nothing else is left to spend the work on."""
        self._used, self._fruitless = 0.0, 0
        self.sketch(guesses)
        self.improve()

    def sharpen(self, worth: float) -> None:
        """Refine each mesh whose error may be above ``worth``, relatively. It falls with the square of the step."""
        for start in range(len(self.polishers) if self.has_upper_bounds else 0):
            for finder in self._finders(start):
                error = (_CHATTERING_ERROR if finder in self.mixers or finder.mixes else _ERROR) / finder.intervals**2
                error = min(error, finder.mesh_error)
                if finder.best is self._best(start) and worth < error and 3 * finder.intervals <= MOST_INTERVALS:
                    self._fruitless = 0
                    with self._turn():
                        finder.sharpen()

    @property
    def is_busy(self) -> bool:
        """Whether a coarse optimum that promises more still waits to be finished."""
        return any(finder.is_busy for finder in (*self.polishers, *self.mixers))

    @property
    def trajectory(self) -> Trajectory | None:
        return self._best(0) if self.has_upper_bounds else None

    @property
    def chatters(self) -> bool:
        """Whether the best trajectory switches quickly between inputs, in place of a mixture of them."""
        mixed = [self._chattering, *(finder.best for finder in self._finders(0) if finder.mixes)]
        return self.trajectory is not None and self.trajectory in mixed

    @property
    def upper_bound(self) -> float | None:
        found = [self._best(start) for start in range(len(self.polishers))]
        if not (self.has_upper_bounds and all(found)):
            return None
        return sum(
            float(start.weight) * (path.cost or 0.0) for start, path in zip(self.statement.starts, found) if path
        )

    @property
    def cost_size(self) -> float:
        """Of the best trajectory: its cost, or its terminal cost anywhere along it if that is larger."""
        if (path := self.trajectory) is None:
            return 0.0
        with np.errstate(all="ignore"):
            endings = self.polishers[0].phases.system.terminal_cost(path.time, path.states, path.inputs)
        return float(np.abs(np.r_[self.upper_bound or 0.0, endings[np.isfinite(endings)]]).max())
