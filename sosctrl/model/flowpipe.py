"""When and where a trajectory can be at each node of a hybrid system, and where it can jump from one to the next.

A node's entry is a box of time and states that holds every arrival there. A tube from it holds the stay, and the
images of the stay under each jump must lie in the next entry. By induction on the jumps, that holds every trajectory
until it first leaves the limits.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError
from sosctrl.model import reach
from sosctrl.model.narrowing import is_excluded
from sosctrl.model.reach import Flow, Tubes
from sosctrl.problem.extremes import extent
from sosctrl.problem.hybrid import HybridSystem, Jump, Link, Node
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, add, enclose, hull, is_empty, meet, multiply, span
from sosctrl.problem.statement import Statement

_NOWHERE = (math.inf, -math.inf)


@dataclass(frozen=True)
class Landing:
    """A box of time and the states just before a jump, and one of the states just after it."""

    before: Box
    after: Box

    @property
    def entry(self) -> Box:
        return (self.before[0], *self.after)

    @classmethod
    def around(cls, landings: Sequence["Landing"]) -> "Landing":
        return cls(hull([landing.before for landing in landings]), hull([landing.after for landing in landings]))


@dataclass(frozen=True)
class Flowpipe:
    """Trajectories keep to ``outer``. This holds them at one node, until they first leave ``inner``."""

    outer: Statement
    inner: Statement
    #: A box for each equal step of time.
    boxes: Sequence[Box]
    #: The evidence for those.
    tubes: Tubes = Tubes()
    entry: Box = ()
    window: Interval = (0.0, math.inf)

    @property
    def whole(self) -> Box:
        """One box for all times."""
        occupied = [box for box in self.boxes if not is_empty(box)]
        if self.entry:
            return hull([*occupied, self.entry[1:]])
        return hull(occupied or [self.inner.starts[0].box])

    def cells(self, grid: Sequence[Interval]) -> list[int]:
        """The places on the grid of the spans in which a trajectory can be here."""
        return [k for k, times in enumerate(grid) if is_booked(self.window, times)]

    def outer_on(self, grid: Sequence[Interval]) -> Statement:
        """A node that must be left before the last cell has no exit by a cap on time."""
        return self.outer if is_booked(self.window, grid[-1]) else replace(self.outer, horizon=self.inner.horizon)


def is_booked(times: Interval, cell: Interval) -> bool:
    """Whether one of the times counts for a cell. One that lies between two counts for the earlier."""
    return times[0] <= min(times[1], cell[1]) and (times[1] > cell[0] or cell[0] == 0)


def grid_of(statement: Statement, cuts: Sequence[float]) -> list[Interval]:
    """The spans between the cuts. They overlap around a waypoint whose time is no double."""
    if statement.infinite:
        return [(0.0, 0.0)]
    early, late = enclose(statement.horizon)
    if not (all(a < b for a, b in pairwise([0.0, *cuts, early])) and late < math.inf):
        raise InputError("the cuts do not divide a finite horizon")
    overlaps = dict(enclose(first) for (first, _), _ in statement.waypoints)
    return [(first, overlaps.get(last, last)) for first, last in pairwise([0.0, *cuts, late])]


def flow_from(inner: Statement, entry: Box, steps: int) -> Flow:
    return Flow(inner, entry[1:], steps, False, (), entry[0])


@lru_cache(maxsize=256)
def _followed(inner: Statement, entry: Box, tube: tuple[Box, ...]) -> tuple[Box, ...]:
    """The tube's steps count from the entry. These count from time zero."""
    if not tube:
        return (inner.state_box,)
    if any(len(box) != len(inner.states) for box in tube):
        raise InputError("every box of a tube needs one interval for each state")
    since = reach.followed(flow_from(inner, entry, len(tube)), tube)
    step = enclose(inner.horizon / len(tube))
    spans = [multiply((k, k + 1), step) for k in range(len(tube))]
    boxes = []
    for times in spans:
        first, last = add(times, (-entry[0][1], -entry[0][0]))
        held = [box for box, span in zip(since, spans) if span[0] <= last and first <= span[1]]
        boxes.append(hull(held) if held else (_NOWHERE,) * len(inner.states))
    return tuple(boxes)


@dataclass(frozen=True)
class Unfolding:
    """The nodes and links of a hybrid system, with the limits that a proof holds to."""

    outer: HybridSystem
    inner: HybridSystem
    counted: bool

    @cached_property
    def unfolded(self) -> tuple[list[Node], list[Link]]:
        return self.outer.unfolded(self.counted)

    @property
    def start(self) -> Box:
        first = self.outer.first
        return ((0.0, 0.0), *map(meet, first.starts[0].box, first.state_box))

    def everywhere(self, node: Node) -> Box:
        statement = self.inner[node.mode]
        return (meet(self.outer.window(node), (0.0, enclose(statement.horizon)[1])), *statement.state_box)

    def flowpipe(self, node: Node, entry: Box, tubes: Tubes) -> Flowpipe:
        """A plain problem needs no entry. Its tubes go from its starts, and back from its target."""
        outer, inner = self.outer[node.mode], self.inner[node.mode]
        if self.outer.plain:
            return Flowpipe(outer, inner, reach.confirmed(inner, tubes), tubes)
        if node != Node(self.outer.start):
            outer, inner = (replace(statement, starts=(), initial=()) for statement in (outer, inner))
        if len(entry) != 1 + len(inner.states) or is_empty(entry) or tubes.backward or tubes.proportional:
            raise InputError("an entry needs an interval for time and each state, and only a forward tube")
        if not 0 <= entry[0][0] <= entry[0][1] < math.inf:
            raise InputError("an entry needs a finite span of time")
        window = meet((entry[0][0], math.inf), self.everywhere(node)[0])
        return Flowpipe(outer, inner, _followed(inner, entry, tubes.forward), tubes, entry, window)

    def landings(self, link: Link, flowpipe: Flowpipe) -> Iterator[Landing]:
        """Between them they hold every way to take the link."""
        jump, source, target = link.jump, flowpipe.inner, self.outer[link.jump.target]
        kept = {x: side for x, value, side in zip(target.states, jump.reset, target.state_box) if value == x}
        symbols, step = source.symbols, enclose(source.horizon / len(flowpipe.boxes))
        allowed = [meet(jump.sides.get(x, EVERYTHING), kept.get(x, EVERYTHING)) for x in (symbols[0], *source.states)]
        for times in (flowpipe.window, span(*jump.times), self.outer.window(link.target)):
            allowed[0] = meet(allowed[0], times)
        for k, box in enumerate(flowpipe.boxes):
            before = tuple(map(meet, (multiply((k, k + 1), step), *box), allowed))
            if not (is_empty(before) or is_excluded(jump.guard, symbols, whole := (*before, *source.input_box))):
                after = tuple(map(meet, (extent(value, symbols, whole) for value in jump.reset), target.state_box))
                if not is_empty(after):
                    yield Landing(before, after)


def by_cell(jump: Jump, target: Statement, landings: Sequence[Landing], grid: Sequence[Interval]) -> dict[int, Box]:
    """For each cell in which the jump can be taken, a box of time, the states before it, and those that it sets."""
    boxes = {}
    for k, times in enumerate(grid):
        if booked := [landing for landing in landings if is_booked(landing.before[0], times)]:
            whole = Landing.around(booked)
            new = (side for x, value, side in zip(target.states, jump.reset, whole.after) if value != x)
            boxes[k] = (meet(whole.before[0], times), *whole.before[1:], *new)
    return boxes
