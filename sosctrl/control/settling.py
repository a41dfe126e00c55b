"""How long a regulator takes to settle."""

from dataclasses import replace

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.control.phases import phases_of
from sosctrl.control.polish import Polisher
from sosctrl.control.system import system_of
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.statement import Statement

_DOUBLINGS, _GUESSES, _WORK = 14, 3, 10
_SETTLED = 3e-4  # the share of the cost that may fall in the second half of the time


def settling_time(statement: Statement) -> float:
    """The shortest of some doubling horizons in whose second half a local optimum costs next to nothing."""
    system = system_of(statement)
    with np.errstate(all="ignore"):
        A = system.jacobian(np.float64(0), np.clip(0, *system.start_bounds[0]), system.input_middle)
    speed = np.abs(np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0).reshape(system.n, system.n))).max()
    horizon = 2.0 ** round(-np.log2(speed)) if speed > 1e-9 else 1.0
    with clock.optional(_WORK):
        for _ in range(_DOUBLINGS):
            polisher = Polisher(phases_of(HybridSystem.of(replace(statement, horizon=sp.Rational(horizon)))))
            polisher.explore(_GUESSES)
            if path := polisher.sketch:
                rates = system.rates(path.time, path.states, path.inputs)[system.n]
                if rates[len(rates) // 2 :].sum() <= _SETTLED * rates.sum():
                    break
            horizon *= 2
    return float(horizon)
