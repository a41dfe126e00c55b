"""What a graph must cover: the cells that hold a trajectory, and every edge by which it can go on or end."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from sosctrl.errors import InputError
from sosctrl.model import reach
from sosctrl.model.atlas import Atlas, Cell
from sosctrl.model.corridor import at_instant
from sosctrl.model.graph import Passage
from sosctrl.problem.intervals import Box, Interval, enclose, holds, is_empty, meet
from sosctrl.problem.statement import Statement

Corridor: TypeAlias = Sequence[tuple[Interval, Box]]


def passages(
    outer: Statement, inner: Statement, boxes: Sequence[Box], cells: Sequence[Cell], endings: bool
) -> Iterator[tuple[Passage, Box]]:
    """Each edge that is needed, with its box of time and states.

    Trajectories keep to the limits of ``outer``. The cells hold them until they first leave those of ``inner``,
    and so do ``boxes``, by equal steps of time.
    """
    for i, cell in enumerate(cells):
        found = []
        # With a free time, an end that cannot come before the next cell begins counts for that one.
        may_end = i == len(cells) - 1 or (inner.free_time and inner.earliest < cells[i + 1].times[0])
        if endings and not inner.infinite and may_end:
            times = meet(cell.times, (inner.earliest, math.inf) if inner.free_time else enclose(inner.horizon))
            found.append((Passage("ending", i, None), (times, *map(meet, cell.box, inner.target_box))))
        if i > 0:
            instant = (cell.times[0], cells[i - 1].times[1])  # more than a point only at a waypoint between doubles
            known = at_instant(inner, instant[0]) if instant[0] == instant[1] else inner.state_box
            shared = map(meet, map(meet, cells[i - 1].box, cell.box), known)
            found.append((Passage("junction", i - 1, i), (instant, *shared)))
        yield from ((way, box) for way, box in found if not is_empty(box))
    for k, start in enumerate(inner.starts):
        yield Passage("start", k, 0), ((0.0, 0.0), *map(meet, cells[0].box, start.box))
    for i, cell in enumerate(cells):
        yield from ((Passage("exit", i, None), box) for box in _exits(outer, inner, boxes, cell, i == len(cells) - 1))


class Slab(NamedTuple):
    """The part of a cell that lies beyond one side of one box of a corridor."""

    span: int  # the number of that box
    state: int
    side: int  # 0 below, 1 above
    cell: int
    box: Box  # of time and the states


def slabs(cells: Sequence[Cell], corridor: Corridor, jumps: bool) -> Iterator[Slab]:
    """With jumps, a stay may end just as a span begins, and so count only for the cell before it."""
    for span, (times, sides) in enumerate(corridor):
        for i, cell in enumerate(cells):
            if cell.times != times and not (jumps and cell.times[1] == times[0]):
                continue
            during = meet(cell.times, times)
            for k, ((lower, upper), within) in enumerate(zip(sides, cell.box)):
                for side, slab in enumerate([(within[0], min(lower, within[1])), (max(upper, within[0]), within[1])]):
                    if slab[0] < slab[1] or (slab[0] == slab[1] and not lower <= slab[0] <= upper):
                        yield Slab(span, k, side, i, (during, *cell.box[:k], slab, *cell.box[k + 1 :]))


def layered(
    statement: Statement, cells: Sequence[Cell], crossings: Iterable[Slab], endings: bool
) -> Iterator[tuple[Passage, Box]]:
    """The edges of two layers of these cells. A trajectory crosses to the second when it is in a slab."""
    count = len(cells)
    for way, box in passages(statement, statement, [statement.state_box], cells, endings):
        if way.kind != "ending":
            yield way, box
        if way.kind != "start":
            yield Passage(way.kind, way.source + count, way.target and way.target + count), box
    for slab in crossings:
        yield Passage("crossing", slab.cell, slab.cell + count), slab.box


def _exits(outer: Statement, inner: Statement, boxes: Sequence[Box], cell: Cell, last: bool) -> Iterator[Box]:
    behind_barrier = (outer.state_box, outer.horizon) != (inner.state_box, inner.horizon)
    if not behind_barrier or (reached := reach.during(inner, boxes, cell.times)) is None:
        return
    for i, (wide, narrow) in enumerate(zip(outer.state_box, inner.state_box)):
        for side in (0, 1):
            if wide[side] != narrow[side] and reached[i][0] <= narrow[side] <= reached[i][1]:
                yield (cell.times, *reached[:i], (narrow[side], narrow[side]), *reached[i + 1 :])
    if last and inner.horizon != outer.horizon:
        yield (enclose(inner.horizon), *reached)


def holds_the_starts(outer: Statement, inner: Statement) -> bool:
    return all(holds(inner.state_box, tuple(map(meet, start.box, outer.state_box))) for start in outer.starts)


def confirm_grid(statement: Statement, grid: Sequence[Interval]) -> None:
    if statement.regulator:
        raise InputError("a graph for a regulator needs a discount")
    if not grid or not _follow_one_another(statement, grid):
        raise InputError("the cells do not cover the horizon, one after another")


def confirm_boxes(statement: Statement, boxes: Sequence[Box], atlas: Atlas) -> None:
    for i, (cell, chart) in enumerate(zip(atlas.cells, atlas.running)):
        needed = (*(reach.during(statement, boxes, cell.times) or cell.box), *statement.input_box)
        for symbol, side, values in zip(statement.symbols[1:], chart.box[1:], needed):
            if not holds([side], [values]):
                raise InputError(f"the box of cell {i} is not shown to hold every admissible value of {symbol}")


def confirm_edges(atlas: Atlas, needs: Sequence[tuple[Passage, Box]]) -> None:
    given: dict[Passage, list[Box]] = {}
    for way, chart in atlas.edges:
        given.setdefault(way, []).append(chart.box[: 1 + len(atlas.statement.states)])
    for way, box in needs:
        if is_empty(box):
            raise InputError("the box of cell 0 does not hold the start")
        if not any(
            holds(covering, box) and (way.kind != "junction" or covering[0] == box[0])
            for covering in given.get(way, ())
        ):
            raise InputError(f"no edge covers the {way.kind} {way.source}")
    needed = {way for way, _ in needs}
    last_ending = max((way.source for way in needed if way.kind == "ending"), default=0)
    spare = {Passage("ending", i, None) for i in range(last_ending)}  # one that is not needed can only add a loss
    if given.keys() - needed - spare:
        raise InputError("an edge belongs to no part of this problem")


def _follow_one_another(statement: Statement, grid: Sequence[Interval]) -> bool:
    starts, ends = zip(*grid)
    if statement.infinite:
        return (starts, ends) == ((0,), (0,))
    early, late = enclose(statement.horizon)
    return _are_in_order(statement, grid) and starts[0] == 0 and starts[-1] < early and late <= ends[-1] < math.inf


def _are_in_order(statement: Statement, grid: Sequence[Interval]) -> bool:
    """Each begins where the last ends. Around a waypoint's time, they overlap by just its enclosure."""
    joints = [(after[0], before[1]) for before, after in pairwise(grid)]
    waypoints = {enclose(first) for (first, last), _ in statement.waypoints if first == last}
    spans = [(grid[0][0],) * 2, *joints, (grid[-1][1],) * 2]
    apart = all(before[1] < after[0] for before, after in pairwise(spans))
    return apart and all(joint[0] == joint[1] or joint in waypoints for joint in joints)
