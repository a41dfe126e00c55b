"""Finding the cells: spans of time, each with a box that provably holds the state."""

import math
from collections.abc import Sequence

from sosctrl import clock, meter
from sosctrl.model import reach
from sosctrl.model.atlas import Cell
from sosctrl.model.flowpipe import Flowpipe
from sosctrl.model.lifting import divided
from sosctrl.model.reach import Flow, Tubes
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, hull, is_empty, is_finite, is_point, meet
from sosctrl.problem.statement import Statement

STEPS, _FINE_STEPS = 100, 1000


def cells_of(flowpipe: Flowpipe, grid: Sequence[Interval], tight: bool) -> list[Cell]:
    """Stated bounds are kept, so that v bounds the cost from anywhere within them, unless ``tight``."""
    statement, whole, cells = flowpipe.inner, flowpipe.whole, []
    for span in (grid[k] for k in flowpipe.cells(grid)):
        box = (reach.during(statement, flowpipe.boxes, span) if tight else None) or whole
        if span[0] == 0:
            box = hull([box, *(tuple(map(_clipped, start.box, box)) for start in statement.starts)])
        sides = (stated if is_finite(stated) and not tight else side for side, stated in zip(box, statement.state_box))
        cells.append(Cell(span, tuple(map(_widened, sides, whole, statement.state_box))))
    return cells


def tubes_from_the_starts(
    statement: Statement, tight: bool, backward: bool, fine: bool, forward: bool
) -> tuple[Sequence[Box], Tubes]:
    """Boxes by equal step of time, and their evidence. Only where a state lacks a bound, or tight boxes are wanted."""
    if not statement.horizon.is_finite or (all(map(is_finite, statement.state_box)) and not tight):
        return [statement.state_box], Tubes()
    steps = _FINE_STEPS if fine else STEPS
    rates = enumerate(zip(statement.dynamics, statement.states))
    proportional = tuple(i for i, pair in rates if divided(*pair) is not None)
    ahead, reached = tube_of(reach.forward_flow(statement, steps, proportional)) if forward else ((), ())
    aimed = backward and any(side != EVERYTHING for side in statement.target_box)
    behind, left = tube_of(reach.backward_flow(statement, steps, reached, proportional)) if aimed else ((), ())
    return reach.combine(statement, reached, left), Tubes(ahead, behind, proportional)


def tube_of(flow: Flow) -> tuple[tuple[Box, ...], tuple[Box, ...]]:
    """The claims for each step, found by inflating until one is confirmed, and the boxes that follow."""
    claims, boxes = [], []
    for _ in range(flow.steps):
        clock.check()
        meter.charge("tube side", len(flow.state))
        claim = swept = flow.sweep(flow.state)
        for attempt in range(7 + len(claim)):
            grown = [_inflated(side) for side in hull([swept, flow.state])]
            if attempt < 5:
                claim = tuple(grown)
            else:  # give up on the states that keep escaping, so that the others can go on
                claim = tuple(a if a[0] < b[0] and b[1] < a[1] else EVERYTHING for a, b in zip(claim, swept))
            swept = flow.sweep(claim)
            if flow.confirms(claim, swept):
                break
        else:
            return (), ()
        claims.append(claim)
        boxes.append(flow.advance(swept))
    return tuple(claims), tuple(boxes)


def _clipped(start: Interval, side: Interval) -> Interval:
    return start if is_empty([meet(start, side)]) and is_finite(start) else side


def _inflated(side: Interval) -> Interval:
    finite = [abs(end) for end in side if abs(end) < 1e100]
    size = max(finite, default=0)
    pad = 1e-200 + (1e-12 * size + 0.02 * (side[1] - side[0]) if len(finite) == 2 else 0.02 * size)
    return side[0] - pad if side[0] > -1e100 else -math.inf, side[1] + pad if side[1] < 1e100 else math.inf


def _widened(side: Interval, widest: Interval, stated: Interval) -> Interval:
    """A box needs some width to serve as a scale, even for a state that cannot move."""
    lower, upper = side
    size = max(abs(lower), abs(upper))
    if is_point(stated) or (is_finite(side) and widest[1] - widest[0] <= 1e-11 * size + 1e-150):
        pad = (stated[1] - stated[0]) / 8 if is_finite(stated) and not is_point(stated) else 0.0
        pad = pad or (size / 8 if size > 1e-150 else 1.0)
        return lower - pad, upper + pad
    if is_finite(widest) and upper - lower < (widest[1] - widest[0]) / 20:
        pad = (widest[1] - widest[0]) / 40
        inside = meet(meet((lower - pad, upper + pad), stated), widest)  # beyond the widest there may be a singularity
        return hull([(side,), (inside,)])[0]
    return side
