"""What would help, when ``refine`` gives up."""

import math
from collections.abc import Iterator

from sosctrl.drivers.policy import Search
from sosctrl.problem.intervals import is_finite
from sosctrl.search.track import OUT_OF_TIME

_LOOSE = 4  # a box this many times as wide as the motion costs tightness
_NAMES = 6


def advice(search: Search) -> tuple[str, ...]:
    found = list(_remedies(search)) if search.tracks else []
    return (f"What would help: {'; '.join(found)}.",) if found else ()


def _remedies(search: Search) -> Iterator[str]:
    statement, survey = search.bracket.statement, search.survey
    best = max(search.tracks, key=lambda track: (not track.assumptions, track.bound))
    track = min(best.leaves(), key=lambda leaf: leaf.bound)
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
    if track.limit and track.ended in (None, OUT_OF_TIME):
        yield (
            f"more time, since the gap is limited by {track.limit} and the next move needs about "
            f"{track.predicted_seconds:.0f} s (with --out or a folder, the same call goes on from here)"
        )
    elif track.limit and "memory" in (track.ended or ""):
        yield f"more memory, since the gap is limited by {track.limit}"
    elif search.local.has_upper_bounds and not best.assumptions:
        yield "a better trajectory, if you know one: assess judges it against this bound"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMES]) + f" and {len(names) - _NAMES} more" * (len(names) > _NAMES)
