"""Clarabel, and any other SDP solver that cvxpy has."""

import math
import time
import warnings
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result, Settings


def sdp_solvers() -> list[str]:
    installed = (name for name in cp.installed_solvers() if name in SOLVER_MAP_CONIC)
    cones = {name: [kind.__name__ for kind in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS] for name in installed}
    return [name.lower() for name, kinds in cones.items() if any("PSD" in kind for kind in kinds)]


def solve(form: ConicForm, settings: Settings, solver: str, deadline: float) -> Result | None:
    z = cp.Variable(len(form.c))
    grams, identities = [], []
    for index, constraint in enumerate(form.program.constraints):
        b, B, maps = form.equations(index)
        grams.append([cp.Variable((block.side, block.side), PSD=True) for block in constraint.module.blocks])
        # Written this way round, cvxpy's multipliers are the moments and not their negatives.
        identities.append(sum(A @ cp.vec(X, order="C") for A, X in zip(maps, grams[-1])) - B @ z == b)
    problem = cp.Problem(cp.Maximize(form.c @ z), identities)
    with warnings.catch_warnings(action="ignore"):  # accuracy is judged afterwards, on residuals
        problem.get_problem_data(solver.upper())  # cvxpy keeps this, so the solver's limit is what is left after it
        problem.solve(solver=solver.upper(), **_options(solver, settings, max(deadline - time.time(), 1e-3)))
    if z.value is None or any(identity.dual_value is None for identity in identities):
        return None
    matrices = [[np.asarray(X.value) for X in of_constraint] for of_constraint in grams]
    moments = [np.ravel(identity.dual_value) for identity in identities]
    return form.result(z.value, matrices, moments, time.time() >= deadline)


def _options(solver: str, settings: Settings, seconds: float) -> dict[str, Any]:
    if solver == "clarabel":
        # Its residuals are on monomial coefficients, so its own tight default is kept unless ours is tighter.
        gap = min(settings.tolerance, clarabel.DefaultSettings().tol_gap_rel)
        return {"time_limit": seconds, "tol_gap_rel": gap, "accept_unknown": True}
    if solver == "scs":
        return {"eps": settings.tolerance, "time_limit_secs": 0 if math.isinf(seconds) else seconds}
    if solver == "mosek" and math.isfinite(seconds):
        return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}, "accept_unknown": True}
    return {"kktsolver": "ldl"} if solver == "cvxopt" else {}  # its default needs equations of full rank
