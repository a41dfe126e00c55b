"""How good a result is, computed again from the program's coefficients whatever the solver reported."""

from dataclasses import dataclass

import numpy as np

from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result


@dataclass(frozen=True)
class Quality:
    """The values and the residuals of a point, recomputed."""

    sos_value: float
    moment_value: float
    sos_residual: float  # bounds the failure of the identities on the unit box, all together
    moment_residual: float  # the worst failure of a moment equation, or of a moment matrix to be semidefinite

    def error(self, unit: float) -> float:
        """One figure: the gap and the SOS residual relative to the value, or the moment residual."""
        scale = max(abs(self.sos_value), abs(self.moment_value), unit)
        errors = [
            abs(self.sos_value - self.moment_value) / scale,
            self.sos_residual / scale,
            self.moment_residual,
        ]
        return float(np.nan_to_num(np.max(errors), nan=np.inf))


def quality_of(form: ConicForm, result: Result) -> Quality:
    program = form.program
    equations = program.objective.copy()
    sos_residual = indefinite = 0.0
    for constraint, factors, moments in zip(program.constraints, result.factors, result.moments):
        maps, terms = form.maps(constraint.module), constraint.expression
        np.add.at(equations, terms.columns, moments[constraint.rows] * terms.values)
        stated = np.bincount(constraint.rows, terms.values * result.z[terms.columns], len(moments))
        squares = np.zeros(len(moments))
        for (change, gram_map), factor, localiser in zip(maps.blocks, factors, maps.localisers(moments)):
            L = change @ factor
            squares += gram_map @ (L @ L.T).ravel()
            indefinite = max(indefinite, -np.linalg.eigvalsh(localiser)[0])
        sos_residual += float(np.abs(stated - maps.to_chebyshev @ squares).sum())
    worst = max(np.abs(equations[1:]).max(initial=0), indefinite)
    return Quality(float(program.objective @ result.z), float(equations[0]), sos_residual, float(worst))
