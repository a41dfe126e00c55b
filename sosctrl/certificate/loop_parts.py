"""What the guarantee of a closed loop is made of. docs/guarantee-proof.rst says what each part means."""

import math
from dataclasses import dataclass, field

from sosctrl.certificate.parts import Passing, Series
from sosctrl.model.closed_loop import Frame, Schedule
from sosctrl.problem.intervals import Box, Interval

Regimes = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Section:
    """The funnel over one span of time: where the barrier and |y| are at most one. A regulator's has times (0, 0).

    The barrier and the ceiling are series in the scaled time and y.
    """

    times: Interval
    frame: Frame
    barrier: Series
    #: By input: how far it may be from the law's value before saturation, and how fast that value may change.
    errors: tuple[float, ...]
    rates: tuple[float, ...]
    regimes: Regimes
    #: By constraint: zero if it holds on all of the barrier's set. Otherwise no run crosses a layer so deep beyond it.
    depths: tuple[float, ...] = ()
    #: The ceiling has a series for each slab between these values of the first y.
    knots: tuple[float, ...] = ()
    ceiling: tuple[Series, ...] = ()


@dataclass(frozen=True, eq=False)
class Rest:
    """A ball in which a regulator's runs end up."""

    goal: tuple[str, ...]
    frame: Frame
    regimes: Regimes
    #: Outside the ball, the ceiling falls faster than the running cost by at least this.
    decay: float = 0.0
    #: The most that a run costs from within the ball, as it converges to the goal. If infinite, neither is claimed.
    tail: float = math.inf


@dataclass(frozen=True, eq=False)
class LoopTheorem:
    """What a law does on the plant."""

    law: Schedule
    period: float
    #: By state, the error of a measurement. By input, what is allowed for rounding in the law's value.
    noise: tuple[float, ...]
    rounding: tuple[float, ...]
    #: A box that the funnel holds at the time zero; or nothing.
    starts: Box = ()
    sections: tuple[Section, ...] = ()
    rest: Rest | None = None
    #: By how much each state may miss the target, and then by how much each terminal constraint may fail.
    miss: tuple[float, ...] = ()
    #: By how much each of the plant's constraints may fail.
    breaches: tuple[float, ...] = ()
    #: On the starts, the ceiling is above the optimum by at most the surplus, as the v of that number shows.
    sheet: int | None = None
    surplus: float = math.inf
    #: By the name of each claim, a graph of one cell and its proofs.
    evidence: dict[str, Passing] = field(default_factory=dict)
