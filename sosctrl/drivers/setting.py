"""What stays the same from one program to the next on a problem: its boxes, and its best trajectories."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.drivers.options import statement_of
from sosctrl.errors import located
from sosctrl.model.atlas import Atlas
from sosctrl.model.lifting import pure_angles
from sosctrl.model.reach import Tubes
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.boxes import Enclosure, enclosure
from sosctrl.relaxation.scaled import Scaled

if TYPE_CHECKING:
    from sosctrl.control.polish import Polisher

_MOST_POLISHED_STARTS = 20


class Setting:
    """With ``tight``, each piece gets the smallest box that can be proved, not the stated bounds."""

    def __init__(self, problem: Problem, tight: bool = False, deadline: float = math.inf) -> None:
        self.problem, self.statement = problem, statement_of(problem)
        self.system, self.tight, self.deadline = system_of(self.statement), tight, deadline
        self.keep: tuple[str, ...] = ()
        self.enclosure = enclosure(self.statement, tight)
        self.unproved = [self.statement.states[i].name for i in self.enclosure.unbounded()]
        if self.unproved:
            self.enclosure = self._guessed(self.enclosure)
        self.polishers: list[Polisher] = []

    def _guessed(self, partial: Enclosure) -> Enclosure:
        """A box around the ends and a local optimum, good enough to scale by. Nothing is certified on it."""
        from sosctrl.control.polish import Polisher, plain_guess
        from sosctrl.control.transcription import Scaling

        statement = self.statement
        system = system_of(replace(statement, horizon=4 / statement.discount)) if statement.infinite else self.system
        ends = np.concatenate([*system.start_bounds, system.target])
        points = [np.where(np.isfinite(ends), ends, np.clip(0, *system.start_bounds[0])).T]
        sizes = np.abs(points[0]).max(axis=1)
        polisher = Polisher(system, 0, Scaling(points[0][:, 0], np.where(sizes > 0, sizes, 1.0), 1.0))
        points += [local.states for local in filter(None, [polisher.rough(plain_guess(system, 0))])]
        cloud = np.ma.masked_invalid(np.hstack(points))
        lower, upper = cloud.min(axis=1).data, cloud.max(axis=1).data
        pad = np.maximum(upper - lower, np.maximum(abs(lower), abs(upper)) / 2) / 2
        pad[pad == 0] = 1
        box = list(partial.whole)
        for i in partial.unbounded():
            box[i] = (max(float(lower[i] - pad[i]), box[i][0]), min(float(upper[i] + pad[i]), box[i][1]))
        return replace(partial, tubes=Tubes(), boxes=[tuple(box)])

    def scaled(self, cuts: Sequence[float]) -> Scaled:
        with located(self.problem._source):
            return Scaled(Atlas(self.statement, self.enclosure.cells(cuts, self.tight), self.keep))

    @cached_property
    def whole(self) -> Scaled:
        return self.scaled([])

    def keep_wound_angles(self, mean: Trajectory) -> bool:
        """A circle forgets whole turns. Where the relaxation used that, keep the angle itself from now on."""
        wound = []
        for i, state in enumerate(self.statement.states):
            if state in pure_angles(self.statement) and state.name not in self.keep:
                (lower, upper), angle = self.system.state_bounds[:, i], mean.states[i]
                turn = min(
                    2 * math.pi / float(c.frequency) for c in self.whole.atlas.lifting.circles if c.symbol == state
                )
                strays = max(lower - angle.min(), angle.max() - upper) > turn / 50
                misses = abs(angle[-1] - np.clip(angle[-1], *self.system.target[:, i])) > turn / 2
                if (strays or misses) and i not in self.enclosure.unbounded([state.name]):
                    wound.append(state.name)
        self.keep += tuple(wound)
        return bool(wound)

    @property
    def has_upper_bounds(self) -> bool:
        """Only finitely many finite trajectories can be integrated and checked."""
        starts = self.statement.starts
        return not (self.statement.infinite or starts[0].uniform or len(starts) > _MOST_POLISHED_STARTS)

    def polish(self, guesses: Sequence[Iterable[Trajectory]], size: float) -> None:
        """Improve the best trajectory from each start. ``size`` is about that of the cost."""
        from sosctrl.control.polish import Polisher
        from sosctrl.control.transcription import Scaling

        if not self.polishers:
            box = np.array(self.whole.atlas.cells[0].box)
            box = np.where(np.isfinite(box).all(axis=1)[:, None], box, [-math.pi, math.pi])
            scaling = Scaling(box.mean(axis=1), np.diff(box)[:, 0] / 2, max(abs(size), 1e-4 * self.whole.cost_scale))
            self.polishers = [Polisher(self.system, k, scaling, self.deadline) for k in range(len(guesses))]
        for polisher, own in zip(self.polishers, guesses):
            polisher.improve(own)

    @property
    def trajectory(self) -> Trajectory | None:
        return self.polishers[0].best if self.polishers else None

    @property
    def upper_bound(self) -> float | None:
        costs = [polisher.best.cost for polisher in self.polishers if polisher.best]
        if len(costs) < len(self.statement.starts):
            return None
        return sum(float(start.weight) * (cost or 0.0) for start, cost in zip(self.statement.starts, costs))
