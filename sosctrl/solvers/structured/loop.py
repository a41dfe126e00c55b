"""The iteration: when to stop, and which iterate to keep."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sosctrl import clock, meter
from sosctrl.native.team import Team
from sosctrl.solvers.structured.blocks import Blocks, scratch_for
from sosctrl.solvers.structured.iterate import Iterate
from sosctrl.solvers.structured.kkt import KKT
from sosctrl.solvers.structured.newton import step
from sosctrl.solvers.structured.projection import MOST_ROWS, projected
from sosctrl.solvers.structured.sampled import Sampled
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import ROUGH, Result, Settings
from sosctrl.threads import single_threaded_blas

_PATIENCE = 8
# In a search, a solve ends once its own gap is this share of the bracket's: before and after that has closed.
_STEERING, _CLOSING, _ROUGHEST = 0.1, 0.03, 1.5e-3
_SHARE, _RETURNS = 2e5, 0.4  # an iteration of _SHARE operations pays for one helper, and more for fewer each


def solve(program: SOSProgram, settings: Settings) -> Result:
    shapes = [
        (constraint.module.dimension, block.side)
        for constraint in program.constraints
        for block in constraint.module.blocks
    ]
    work = sum(rows**2 * side for rows, side in shapes)
    room = scratch_for(max(side for _, side in shapes))
    with (
        single_threaded_blas() as threads,
        Team(min(threads, 1 + int((work / _SHARE) ** _RETURNS)), room) as team,
        np.errstate(all="ignore"),
    ):
        blocks = Blocks(Sampled(program, team))
        if settings.start and (warm := Iterate.warm(blocks, settings.start)):
            result, error = _iterate(warm, KKT(blocks), settings)
            if error < ROUGH or result.cut_short:
                return result
        return _iterate(Iterate.initial(blocks), KKT(blocks), settings)[0]


class _Best:
    """Residuals grow again near the end, so each side keeps its own best: by provable value, and by error."""

    def __init__(self, point: Iterate, settings: Settings) -> None:
        self.settings = settings
        self.value = -math.inf
        self.error = math.inf
        self.gap = math.inf
        self.idle = 0
        self.z, self.cone, self.y = point.z, point.cone, point.y

    def offer(self, point: Iterate) -> None:
        scale = max(abs(point.sos_value), self.settings.unit)
        gap = max(point.complementarity, abs(point.moment_value - point.sos_value)) + point.loss
        error = max(gap / scale, np.abs(point.moment_residual).max(initial=0), point.unmet)
        value = point.sos_value - point.loss
        self.idle = 0 if value > self.value + 0.03 * gap or gap < 0.9 * self.gap else self.idle + 1
        self.gap = min(gap, self.gap)
        if value > self.value:
            self.value, self.z, self.cone = value, point.z, point.cone
        if error < self.error or self.error > 1:
            self.error, self.y = error, point.y

    def finished(self, point: Iterate) -> bool:
        rounding = point.loss > 0.02 * self.gap and self.error < 1e-3
        stalled = self.idle >= (2 if rounding else _PATIENCE)
        return (
            self.error < self.settings.tolerance or self.value > self.settings.ceiling or stalled or self._is_enough()
        )

    def _is_enough(self) -> bool:
        if self.settings.bracket is None or self.error > _ROUGHEST:
            return False
        (wanted, upper), uncertainty = self.settings.bracket, self.error * max(abs(self.value), self.settings.unit)
        undecided = self.value < wanted < self.value + 2 * uncertainty
        return not undecided and uncertainty < (_CLOSING if self.value >= wanted else _STEERING) * (upper - self.value)


def _iterate(point: Iterate, kkt: KKT, settings: Settings) -> tuple[Result, float]:
    """With the least error that it reached."""
    sampled, best, iteration, early = point.sampled, _Best(point, settings), 0, point
    entries = sum(block.P.shape[1] ** 2 for block in sampled.blocks)
    best.offer(point)
    with clock.optional(), suppress(np.linalg.LinAlgError):
        while not best.finished(point) and iteration < settings.iterations:
            clock.check()
            point = step(point, kkt)
            meter.charge("solver iteration")
            meter.charge("solver eigen entry", entries)
            iteration, early = iteration + 1, point if point.is_early else early
            best.offer(point)
            if best.settings.is_enough and best.error < ROUGH:
                stops = best.settings.is_enough(_result(sampled, best.z, [], best.y))
                best.settings = replace(settings, tolerance=ROUGH if stops else settings.tolerance, is_enough=None)
            if settings.progress:
                settings.progress(f"iteration {iteration}: error {best.error:.1e}")
    factors = best.cone.factors()
    with clock.optional():
        if settings.project and len(sampled.b) <= MOST_ROWS:
            best.z, factors = projected(sampled, best.z, factors)
    late = not best.finished(point) and (meter.left_in_block() < 0 or clock.is_late())
    result = _result(sampled, best.z, sampled.factors(factors), best.y)
    return replace(result, cut_short=late, warm_start=early.as_start()), best.error


def _result(sampled: Sampled, free: np.ndarray, factors: list[list[np.ndarray]], y: np.ndarray) -> Result:
    z = np.zeros(sampled.program.width)
    z[0], z[sampled.unknowns] = 1, free
    return Result(z, factors, sampled.moments(y))
