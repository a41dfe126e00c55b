"""The iteration: when to stop, and which iterate to keep."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sosctrl.solvers.structured.kkt import KKT
from sosctrl.solvers.structured.newton import Iterate, step
from sosctrl.solvers.structured.sampled import Sampled
from sosctrl.sos.program import Program
from sosctrl.sos.result import Result, Settings
from sosctrl.threads import blas_threads

_PATIENCE = 8
_LARGE = 1200  # points in one constraint, from which a second thread pays


def solve(program: Program, settings: Settings) -> Result:
    large = max(constraint.module.dimension for constraint in program.constraints) >= _LARGE
    with blas_threads(large) as threads, ThreadPoolExecutor(threads) as pool, np.errstate(all="ignore"):
        sampled = Sampled(program)
        return _iterate(Iterate.initial(sampled), KKT(sampled, pool.map if threads > 1 else map), settings)


class _Best:
    """Residuals grow again near the end, so each side keeps its own best: by provable value, and by error."""

    def __init__(self, point: Iterate, settings: Settings) -> None:
        self.settings, self.value, self.error, self.gap, self.idle = settings, -math.inf, math.inf, math.inf, 0
        self.z, self.factors, self.y = point.z, [cone.factor() for cone in point.cones], point.y

    def offer(self, point: Iterate) -> None:
        scale = max(abs(point.sos_value), self.settings.unit)
        gap = max(point.complementarity, abs(point.moment_value - point.sos_value)) + point.loss
        error = max(gap / scale, np.abs(point.moment_residual).max(initial=0), point.unmet)
        value = point.sos_value - point.loss
        self.idle = 0 if value > self.value + 0.03 * gap or gap < 0.9 * self.gap else self.idle + 1
        self.gap = min(gap, self.gap)
        if value > self.value:
            self.value, self.z, self.factors = value, point.z, [cone.factor() for cone in point.cones]
        if error < self.error or self.error > 1:
            self.error, self.y = error, point.y

    def finished(self, point: Iterate) -> bool:
        rounding = point.loss > 0.02 * self.gap and self.error < 1e-3
        stalled = self.idle >= (2 if rounding else _PATIENCE)
        return self.error < self.settings.tolerance or self.value > self.settings.ceiling or stalled


def _iterate(point: Iterate, kkt: KKT, settings: Settings) -> Result:
    sampled, best, iteration = point.sampled, _Best(point, settings), 0
    best.offer(point)
    while not best.finished(point) and iteration < settings.iterations and settings.seconds_left > 0:
        try:
            point = step(point, kkt)
        except np.linalg.LinAlgError:
            break
        iteration += 1
        best.offer(point)
        if settings.progress:
            settings.progress(f"iteration {iteration}: error {best.error:.1e}")
    z = np.zeros(sampled.program.width)
    z[0], z[sampled.unknowns] = 1, best.z
    late = settings.seconds_left <= 0 and not best.finished(point)
    return Result(z, sampled.factors(best.factors), sampled.moments(best.y), late, iteration)
