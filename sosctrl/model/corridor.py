"""Bounds on the state that hold only for a span of time, or at one instant."""

from functools import lru_cache

from sosctrl.problem.intervals import Box, Interval, hull, is_empty, meet
from sosctrl.problem.statement import Statement


def at_instant(statement: Statement, time: float) -> Box:
    """Holds the last state that any trajectory has at that time. It is empty if there is none."""
    return _throughout(statement, (time, time))


def held(statement: Statement, times: Interval) -> Box:
    """Holds every trajectory all through a span, for as long as it runs."""
    if not statement.corridor or times[0] == times[1]:  # jumps can give one instant several states
        return statement.state_box
    inner = sorted({end for span, _ in statement.corridor for end in span if times[0] < end < times[1]})
    boxes = [_throughout(statement, span) for span in zip([times[0], *inner], [*inner, times[1]])]
    return hull([box for box in boxes if not is_empty(box)] or [statement.state_box])


def _throughout(statement: Statement, times: Interval) -> Box:
    boxes = (box for span, box in statement.corridor if span[0] <= times[0] and times[1] <= span[1])
    return _common((statement.state_box, *boxes))


@lru_cache(maxsize=4096)
def _common(boxes: tuple[Box, ...]) -> Box:
    first, *others = boxes
    for box in others:
        first = tuple(map(meet, first, box))
    return first
