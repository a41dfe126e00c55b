"""What a user could do, when ``refine`` gives up."""

import math
from collections.abc import Iterator

from sosctrl.bounds.tightening import Tightening
from sosctrl.model.narrowing import Limits
from sosctrl.problem.intervals import is_finite
from sosctrl.problem.statement import Statement
from sosctrl.search.hierarchy import OUT_OF_TIME, Hierarchy

_LOOSE = 4  # a box this many times as wide as the motion costs tightness
_NAMES = 6


def remedies(tightening: Tightening, best: Hierarchy, has_upper_bounds: bool) -> Iterator[str]:
    yield from _bounds_to_state(tightening, best)
    hierarchy = best.lowest_leaf
    if hierarchy.limit and hierarchy.ended in (None, OUT_OF_TIME):
        yield (
            f"more time, since the gap is limited by {hierarchy.limit} and the next move needs about "
            f"{max(hierarchy.predicted_work, 1):.0f} s (with --out or a folder, the same call goes on from here)"
        )
    elif hierarchy.limit and "memory" in (hierarchy.ended or ""):
        yield f"more memory, since the gap is limited by {hierarchy.limit}"
    elif has_upper_bounds and not best.assumptions and hierarchy.solved:
        yield "a better trajectory, if you know one: assess judges it against this bound"


def _bounds_to_state(tightening: Tightening, best: Hierarchy) -> Iterator[str]:
    statement = tightening.statement
    if assumed := best.builder.domain.assumed:
        yield from limits_to_state(statement, assumed)
        if assumed.transitions < math.inf:
            yield "a cap such as transitions = 10 under [time], since some can follow one another without end"
    elif loose := [statement.symbols[i].name for i in tightening.too_wide(best.builder.domain, _LOOSE) if i]:
        yield f"tighter true bounds on {_listed(loose)}, whose boxes are over {_LOOSE} times as wide as the motion"


def limits_to_state(statement: Statement, assumed: Limits) -> Iterator[str]:
    """What a conditional bound assumes, and the problem lacks altogether; or else what it has only more widely."""
    sides = zip(statement.symbols[1:], assumed.states + assumed.inputs, statement.state_box + statement.input_box)
    narrowed = [(x.name, stated) for x, limit, stated in sides if any(map(math.isfinite, limit))]
    lacking = []
    if unbounded := [name for name, stated in narrowed if not is_finite(stated)]:
        lacking.append(f"true bounds on {_listed(unbounded)}")
    if assumed.horizon < math.inf and not statement.horizon.is_finite:
        lacking.append("a cap on the final time, as the horizon under [time]")
    if lacking:
        yield f"{' and '.join(lacking)}, without which nothing is proved unconditionally"
    elif narrowed:
        yield f"tighter true bounds on {_listed([name for name, _ in narrowed])}, such as the search had to assume"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMES]) + f" and {len(names) - _NAMES} more" * (len(names) > _NAMES)
