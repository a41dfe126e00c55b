"""From a request to a theorem: the one that was asked for, or else a smaller one, with the reason."""

from dataclasses import dataclass, replace

import numpy as np

from sosctrl import clock
from sosctrl.certificate.loop_check import claims_of
from sosctrl.certificate.loop_parts import LoopTheorem
from sosctrl.certificate.loop_words import breaches_in_words
from sosctrl.errors import InputError
from sosctrl.funnels import finite, regulator
from sosctrl.funnels.request import Request
from sosctrl.funnels.samples import Unproved

_SHARES = (1, 1 / 2, 1 / 8)  # of the starts' width, which are tried in turn


@dataclass(frozen=True)
class Outcome:
    theorem: LoopTheorem | None
    #: Why it is not what was asked for.
    reason: str | None = None


def outcome_of(request: Request) -> Outcome:
    try:
        found = _of_a_regulator(request) if request.plant.statement.infinite else _on_a_finite_horizon(request)
    except (Unproved, InputError) as error:
        return Outcome(None, str(error))
    except clock.Expired:
        return Outcome(None, "the time limit was reached, or it was interrupted")
    return replace(found, theorem=found.theorem and _with_only_its_evidence(request, found.theorem))


def _of_a_regulator(request: Request) -> Outcome:
    theorem = regulator.proved(request)
    missed = request.starts and not theorem.starts
    return Outcome(theorem, "the largest region that is proved does not hold all the starts" if missed else None)


def _on_a_finite_horizon(request: Request) -> Outcome:
    """Failing all, what is proved of the starts that were asked for is by how much they may break a constraint."""
    reason, breaking = None, None
    for share in _SHARES:
        sides = request.start[:, None] + share * (np.array(request.starts) - request.start[:, None])
        smaller = replace(request, starts=tuple(map(tuple, sides.tolist()))) if share < 1 else request
        if share < 1 and smaller.starts == request.starts:
            break
        if share < 1:
            request.say(f"trying starts that are {share:g} times as wide")
        try:
            sketch = finite.sketched(smaller)
            if sketch.breaches.any():
                breaking = breaking or (smaller, sketch)
                broken = (c.text for c, breach in zip(request.plant.constraints, sketch.breaches) if breach)
                raise Unproved(f"the funnel breaks {'; '.join(broken)}")
            theorem = finite.proved(smaller, sketch)
            return Outcome(theorem, reason or _breaches(request, theorem))
        except (Unproved, InputError) as error:
            reason = reason or str(error)
    if not breaking:
        return Outcome(None, reason)
    theorem = finite.proved(*breaking)
    return Outcome(theorem, _breaches(request, theorem) if theorem.starts == request.starts else reason)


def _breaches(request: Request, theorem: LoopTheorem) -> str | None:
    broken = breaches_in_words(request.plant, theorem)
    return f"the closed loop may break {'; '.join(broken)}" if broken else None


def _with_only_its_evidence(request: Request, theorem: LoopTheorem) -> LoopTheorem:
    """What was tried and given up is left out."""
    floor = request.floor_on(theorem.starts) if theorem.sheet is not None else None
    names = (claim.name for claim in claims_of(request.plant, theorem, floor[1] if floor else None))
    return replace(theorem, evidence={name: theorem.evidence[name] for name in names})
