"""Which move to make next: each is ranked by what it has been gaining for its work."""

import math
import pkgutil
from contextlib import suppress
from importlib import import_module
from typing import Any

from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.policy import constants, moves
from sosctrl.policy.move import Evidence, Move
from sosctrl.search.climb import OUT_OF_TIME, Climb, Rung, usual_gain
from sosctrl.search.planner import effort
from sosctrl.solvers import choice

MOVES: dict[str, Move] = {
    kind.name: kind()
    for module in pkgutil.iter_modules(moves.__path__)
    for kind in vars(import_module(f"{moves.__name__}.{module.name}")).values()
    if isinstance(kind, type) and issubclass(kind, Move) and kind is not Move
}
_PRIORS = {name: move.prior for name, move in MOVES.items() if move.prior is not None}


def learn(track: Climb[Any], before: float, after: float) -> None:
    """From the widths of the bracket before and after the move that the track has just made."""
    gains = track.gains = _PRIORS | track.gains
    if (move := MOVES.get(track.rung.move)) is None or move.prior is None:
        return
    if 0 < before < math.inf:
        # From a tenth of the optimum to a half is a great gain, though the gap falls by less than half.
        before, after = (width / (1 - min(width, constants.HOPELESS_GAP)) for width in (before, after))
        gains[move.name] = usual_gain(after / before)
    opened = move.opens and gains[move.name] < constants.OPENING
    move.revise(track.rung, gains, _PRIORS)
    for other in _PRIORS.keys() - {move.name, *move.leaves_closed} if opened else ():
        gains[other] = min(gains[other], math.sqrt(gains[other] * _PRIORS[other]))


def climb(track: Climb[Any], evidence: Evidence, wanted: float, work_left: float, memory: float) -> None:
    """Choose the next move. ``wanted`` is the factor by which the gap should still shrink."""
    track.gains, options = _PRIORS | track.gains, []
    for move in MOVES.values():
        for rung in move.rungs(track, evidence):
            with suppress(Singular, TooLargeError):
                plan = track.plan if move.once else track.plan_of(rung)
                options.append((_rank(track, move, rung, effort(plan) / track.effort, wanted), move, rung, plan))
    ranked = [option[1:] for option in sorted(options, key=lambda option: option[0])]
    track.limit = ranked[0][0].cause(track, ranked[0][1], evidence) if ranked else ""
    fitting = [own for own in ranked if choice.memory(own[2].size, "structured") * own[0].repeats ** 0.8 < memory]
    affordable = constants.OVERRUN * work_left / track.work_per_effort
    in_time = [own for own in fitting if effort(own[2]) * own[0].repeats < affordable]
    if not in_time:
        track.ended = OUT_OF_TIME if fitting else "no larger program fits in memory"
    if fitting:
        move, rung, plan = (in_time or fitting)[0]
        track.stand_on(rung, plan, move.repeats)
        move.chosen(track, evidence)


def _rank(track: Climb[Any], move: Move, rung: Rung, growth: float, wanted: float) -> tuple[int, float]:
    """Lower is better: the cheapest move that should finish, or else the steepest gain for its growth in work."""
    if move.prior is None:
        return 2, growth
    gain = track.gains[move.name]
    if gain <= wanted and growth < constants.FINISHING_GROWTH and not (move.once or move.is_tired(track, rung)):
        return 0, growth
    return 1, math.log(gain) / math.log(max(move.once or growth, constants.LEAST_GROWTH))
