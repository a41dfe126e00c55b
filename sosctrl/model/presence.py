"""When and where a trajectory can be at each node of a network, and where it can jump from one to the next.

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
from sosctrl.model.narrowing import Floors, Limits, ending_box, is_excluded, narrowed, running_box
from sosctrl.model.reach import Flow, Tubes
from sosctrl.problem.extremes import extent, least
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, add, enclose, hull, is_empty, meet, multiply, span
from sosctrl.problem.network import Jump, Link, Network, Node
from sosctrl.problem.statement import Statement

_NOWHERE = (math.inf, -math.inf)


def limits_in(network: Network, mode: str, limits: Limits) -> Limits:
    """A network's limits are by name, and hold in every mode that has the state or the input."""
    whole, own = network.overview, network[mode]
    if limits.used(whole) - {"states", "inputs", "horizon", "transitions", "energies"}:
        raise InputError("with modes, there can be no target, no corridor and no earliest end among the limits")
    if (len(limits.states), len(limits.inputs)) != (len(whole.states), len(whole.inputs)):
        raise InputError("limits need one interval for each state and each input")
    if any(j >= len(whole.inputs) for j, _ in limits.energies):
        raise InputError("an energy needs the number of an input")
    energies = ((whole.inputs[j], most) for j, most in limits.energies)
    states, inputs = dict(zip(whole.states, limits.states)), dict(zip(whole.inputs, limits.inputs))
    return replace(
        Limits.none(own),
        states=tuple(states[x] for x in own.states),
        inputs=tuple(inputs[u] for u in own.inputs),
        horizon=limits.horizon,
        energies=tuple((own.inputs.index(u), most) for u, most in energies if u in own.inputs),
    )


def narrowed_network(network: Network, limits: Limits) -> Network:
    modes = {name: narrowed(own, limits_in(network, name, limits)) for name, own in network.modes}
    cap = min(limits.transitions, math.inf if network.cap is None else network.cap)
    return replace(network.with_modes(modes), cap=None if cap == math.inf else int(cap))


def network_floors(network: Network) -> Floors:
    """Over all modes. The floor of the terminal cost also allows for all that transitions can earn."""
    running = min(least(own.running_cost, own.symbols, running_box(own)) for _, own in network.modes)
    ends = [network[mode] for mode in network.ends]
    terminal = min(least(own.terminal_cost, own.symbols, ending_box(own)) for own in ends)
    cheapest = min((jump_floor(network, jump) for jump in network.jumps), default=0.0)
    if cheapest < 0:
        count = math.inf if network.cap is None else max(network.cap, 1)
        terminal = add((terminal, math.inf), multiply((cheapest, 0.0), (0.0, count)))[0]
    return Floors(running, terminal, ())


def jump_floor(network: Network, jump: Jump) -> float:
    own = network[jump.source]
    return least(jump.cost, own.symbols, running_box(own))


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
        return cls(hull([own.before for own in landings]), hull([own.after for own in landings]))


@dataclass(frozen=True)
class Presence:
    """Trajectories keep to ``outer``. This holds them at one node, until they first leave ``inner``."""

    outer: Statement
    inner: Statement
    window: Interval
    #: A box for each equal step of time.
    boxes: tuple[Box, ...]

    def cells(self, grid: Sequence[Interval]) -> list[int]:
        return [k for k, times in enumerate(grid) if is_booked(self.window, times)]


def is_booked(times: Interval, cell: Interval) -> bool:
    """Whether one of the times counts for a cell. One that lies between two counts for the earlier."""
    return times[0] <= min(times[1], cell[1]) and (times[1] > cell[0] or cell[0] == 0)


def grid_of(statement: Statement, cuts: Sequence[float]) -> list[Interval]:
    early, late = enclose(statement.horizon)
    if not (all(a < b for a, b in pairwise([0.0, *cuts, early])) and late < math.inf):
        raise InputError("the cuts do not divide a finite horizon")
    return list(pairwise([0.0, *cuts, late]))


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
        held = [box for box, own in zip(since, spans) if own[0] <= last and first <= own[1]]
        boxes.append(hull(held) if held else (_NOWHERE,) * len(inner.states))
    return tuple(boxes)


@dataclass(frozen=True)
class Tour:
    """The nodes and links of a network, with the limits that a proof holds to."""

    outer: Network
    inner: Network
    counted: bool

    @cached_property
    def unfolded(self) -> tuple[list[Node], list[Link]]:
        return self.outer.unfolded(self.counted)

    @property
    def start(self) -> Box:
        first = self.outer.first
        return ((0.0, 0.0), *map(meet, first.starts[0].box, first.state_box))

    def everywhere(self, node: Node) -> Box:
        own = self.inner[node.mode]
        return (meet(self.outer.window(node), (0.0, enclose(own.horizon)[1])), *own.state_box)

    def presence(self, node: Node, entry: Box, tubes: Tubes) -> Presence:
        outer, inner = (network[node.mode] for network in (self.outer, self.inner))
        if node != Node(self.outer.start):
            outer, inner = (replace(own, starts=(), initial=()) for own in (outer, inner))
        if len(entry) != 1 + len(inner.states) or is_empty(entry) or tubes.backward or tubes.proportional:
            raise InputError("an entry needs an interval for time and each state, and only a forward tube")
        if not 0 <= entry[0][0] <= entry[0][1] < math.inf:
            raise InputError("an entry needs a finite span of time")
        window = meet((entry[0][0], math.inf), self.everywhere(node)[0])
        return Presence(outer, inner, window, _followed(inner, entry, tubes.forward))

    def landings(self, link: Link, presence: Presence) -> Iterator[Landing]:
        """Between them they hold every way to take the link."""
        jump, source, target = link.jump, presence.inner, self.outer[link.jump.target]
        kept = {x: side for x, value, side in zip(target.states, jump.reset, target.state_box) if value == x}
        symbols, step = source.symbols, enclose(source.horizon / len(presence.boxes))
        allowed = [meet(jump.sides.get(x, EVERYTHING), kept.get(x, EVERYTHING)) for x in (symbols[0], *source.states)]
        for times in (presence.window, span(*jump.times), self.outer.window(link.target)):
            allowed[0] = meet(allowed[0], times)
        for k, box in enumerate(presence.boxes):
            before = tuple(map(meet, (multiply((k, k + 1), step), *box), allowed))
            if not (is_empty(before) or is_excluded(jump.guard, symbols, whole := (*before, *source.input_box))):
                after = tuple(map(meet, (extent(value, symbols, whole) for value in jump.reset), target.state_box))
                yield from [Landing(before, after)] * (not is_empty(after))


def by_cell(jump: Jump, target: Statement, landings: Sequence[Landing], grid: Sequence[Interval]) -> dict[int, Box]:
    """For each cell in which the jump can be taken, a box of time, the states before it, and those that it sets."""
    boxes = {}
    for k, times in enumerate(grid):
        if own := [landing for landing in landings if is_booked(landing.before[0], times)]:
            whole = Landing.around(own)
            new = (side for x, value, side in zip(target.states, jump.reset, whole.after) if value != x)
            boxes[k] = (meet(whole.before[0], times), *whole.before[1:], *new)
    return boxes
