"""Which bounds a user could state, when ``refine`` gives up."""

import math
from collections.abc import Iterator

from sosctrl.problem.intervals import is_finite
from sosctrl.search.survey import Survey
from sosctrl.search.track import Track

_LOOSE = 4  # a box this many times as wide as the motion costs tightness
_NAMES = 6


def bounds_to_state(survey: Survey, best: Track) -> Iterator[str]:
    statement = survey.statement
    if best.assumptions:
        assumed = best.planner.scope.assumed
        sides = (
            zip(statement.symbols[1:], (*assumed.states, *assumed.inputs), statement.state_box + statement.input_box)
            if assumed
            else ()
        )
        needy = [x.name for x, limit, own in sides if any(map(math.isfinite, limit)) and not is_finite(own)]
        yield f"true bounds on {_listed(needy) or 'the states'}, without which nothing is proved unconditionally"
    elif loose := [statement.symbols[i].name for i in survey.too_wide(best.planner.scope, _LOOSE) if i]:
        yield f"tighter true bounds on {_listed(loose)}, whose boxes are over {_LOOSE} times as wide as the motion"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMES]) + f" and {len(names) - _NAMES} more" * (len(names) > _NAMES)
