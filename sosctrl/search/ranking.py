"""Which move to make next: each is ranked by what it has been gaining for its work."""

import math
import pkgutil
from contextlib import suppress
from dataclasses import replace
from importlib import import_module

from sosctrl.bounds.builder import effort
from sosctrl.errors import TooLargeError
from sosctrl.model.expansion import Singular
from sosctrl.search import moves
from sosctrl.search.hierarchy import OUT_OF_TIME, Hierarchy, Level, usual_gain
from sosctrl.search.move import Evidence, Move
from sosctrl.solvers import choice

_LEAST_GROWTH = 1.6  # no program is taken to cost less than this many times the last

MOVES: dict[str, Move] = {
    kind.name: kind()
    for module in pkgutil.iter_modules(moves.__path__)
    for kind in vars(import_module(f"{moves.__name__}.{module.name}")).values()
    if isinstance(kind, type) and issubclass(kind, Move) and kind is not Move
}
_PRIORS = {name: move.prior for name, move in MOVES.items() if move.prior is not None}


def learned(hierarchy: Hierarchy, before: float, after: float) -> Hierarchy:
    """From the widths of the bracket before and after the move that the hierarchy has just made."""
    gains = {**_PRIORS, **hierarchy.gains}
    if (move := MOVES.get(hierarchy.level.move)) is None or move.prior is None:
        return replace(hierarchy, gains=gains)
    if 0 < before < math.inf:
        # From a tenth of the optimum to a half is a great gain, though the gap falls by less than half.
        before, after = (width / (1 - min(width, 0.95)) for width in (before, after))
        gains[move.name] = usual_gain(after / before)
    opened = move.opens and gains[move.name] < hierarchy.settings.stuck
    move.revise(hierarchy.level, gains, _PRIORS)
    for other in _PRIORS.keys() - {move.name, *move.leaves_closed} if opened else ():
        gains[other] = min(gains[other], math.sqrt(gains[other] * _PRIORS[other]))
    return replace(hierarchy, gains=gains)


def with_next_move(
    hierarchy: Hierarchy, evidence: Evidence, wanted: float, work_left: float, memory: float
) -> Hierarchy:
    """With its next move chosen. ``wanted`` is the factor by which the gap should still shrink."""
    hierarchy, options = replace(hierarchy, gains={**_PRIORS, **hierarchy.gains}), []
    for move in (move for move in MOVES.values() if move.name not in hierarchy.settings.without):
        for level in move.levels(hierarchy, evidence):
            with suppress(Singular, TooLargeError):
                plan = hierarchy.plan_of(level)
                rank = _rank(hierarchy, move, level, evidence, effort(plan) / hierarchy.effort, wanted)
                options.append((rank, move, level, plan))
    ranked = [option[1:] for option in sorted(options, key=lambda option: option[0])]
    hierarchy = replace(hierarchy, limit=ranked[0][0].cause(hierarchy, ranked[0][1], evidence) if ranked else "")
    fitting = [option for option in ranked if choice.memory(option[2].size, "structured") < memory]
    if not fitting:
        return replace(hierarchy, ended="no larger program fits in memory")
    affordable = hierarchy.settings.overrun * work_left / hierarchy.work_per_effort
    in_time = [option for option in fitting if effort(option[2]) < affordable]
    move, level, plan = (in_time or fitting)[0]
    hierarchy = replace(hierarchy, ended=hierarchy.ended if in_time else OUT_OF_TIME)
    return move.chosen(hierarchy.standing_on(level, plan), evidence)


def _rank(
    hierarchy: Hierarchy, move: Move, level: Level, evidence: Evidence, growth: float, wanted: float
) -> tuple[int, float]:
    """Lower is better: the cheapest move that should finish, or else the steepest gain for its growth in work."""
    if move.prior is None:
        return 2, growth
    gain = move.gain(hierarchy, level, evidence)
    if gain <= wanted and growth < hierarchy.settings.finishing_growth and not move.is_tired(hierarchy, level):
        return 0, growth
    return 1, math.log(gain) / math.log(max(growth, _LEAST_GROWTH))
