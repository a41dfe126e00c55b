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

_PATIENCE = 5
_LARGE = 1200  # points in one constraint, from which a second thread pays


def solve(program: Program, settings: Settings) -> Result:
    large = max(constraint.module.dimension for constraint in program.constraints) >= _LARGE
    with blas_threads(large) as threads, ThreadPoolExecutor(threads) as pool, np.errstate(all="ignore"):
        sampled = Sampled(program)
        return _iterate(Iterate.initial(sampled), KKT(sampled, pool.map if threads > 1 else map), settings)


def _iterate(point: Iterate, kkt: KKT, settings: Settings) -> Result:
    """Residuals grow again near the end, so each side keeps its own best: by provable value, and by error."""
    sampled = point.sampled
    best_value, best_error, improved = -math.inf, math.inf, 0
    z, factors, y = point.z, [cone.factor() for cone in point.cones], point.y
    for iteration in range(settings.iterations + 1):
        scale = max(abs(point.sos_value), settings.unit)
        gap = max(point.complementarity, abs(point.moment_value - point.sos_value))
        error = max((gap + point.loss) / scale, np.abs(point.moment_residual).max(initial=0), point.unmet)
        if point.sos_value - point.loss > best_value:
            if point.sos_value - point.loss > best_value + max(0.02 * gap, settings.tolerance * scale):
                improved = iteration
            best_value, z, factors = point.sos_value - point.loss, point.z, [cone.factor() for cone in point.cones]
        if error < best_error:
            improved = iteration if error < 0.8 * best_error else improved
            best_error, y = error, point.y
        if settings.progress:
            settings.progress(f"iteration {iteration}: error {error:.1e}  {point.sos_value:.9f} {point.moment_value:.9f} comp {point.complementarity:.1e} loss {point.loss:.1e} unmet {point.unmet:.1e} z {np.abs(point.z).max():.1e}")
        late = settings.seconds_left <= 0
        stalled = iteration - improved >= (_PATIENCE if best_error > 1e-4 else 2) and iteration > 10
        if error < settings.tolerance or best_value > settings.ceiling or late or stalled:
            break
        try:
            point = step(point, kkt)
        except np.linalg.LinAlgError:
            break
    everything = np.zeros(sampled.program.width)
    everything[0], everything[sampled.unknowns] = 1, z
    return Result(everything, sampled.factors(factors), sampled.moments(y), late, iteration)
