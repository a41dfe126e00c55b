"""Which bounds a user could state, when ``refine`` gives up."""

import math
from collections.abc import Iterator

from sosctrl.model.narrowing import Limits
from sosctrl.problem.intervals import is_finite
from sosctrl.problem.statement import Statement
from sosctrl.search.survey import Survey
from sosctrl.search.track import Track

_LOOSE = 4  # a box this many times as wide as the motion costs tightness
_NAMES = 6


def bounds_to_state(survey: Survey, best: Track) -> Iterator[str]:
    statement = survey.statement
    if assumed := best.planner.scope.assumed:
        yield from limits_to_state(statement, assumed)
    elif loose := [statement.symbols[i].name for i in survey.too_wide(best.planner.scope, _LOOSE) if i]:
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
