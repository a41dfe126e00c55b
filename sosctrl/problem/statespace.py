"""The arguments of a problem on a python-control state-space system."""

import re
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.errors import InputError
from sosctrl.problem.printing import to_text


def linear_problem(system: Any, bounds: Any, Q: Any, R: Any, options: dict[str, Any]) -> dict[str, Any]:
    if not all(hasattr(system, name) for name in ("A", "B", "state_labels", "isctime")):
        raise InputError("expected a python-control StateSpace; convert with control.ss(system)")
    if not system.isctime():
        raise InputError("the system is in discrete time; sosctrl needs a continuous-time one")
    x, u = (
        sp.Matrix([sp.Symbol(re.sub(r"\[(\d+)\]", r"\1", label)) for label in labels])
        for labels in (system.state_labels, system.input_labels)
    )
    if not isinstance(bounds, dict):
        if np.shape(bounds) not in ((2,), (len(u), 2)):
            raise InputError(f"inputs: expected one pair of bounds for each of the {len(u)} inputs")
        bounds = dict(zip(u, np.broadcast_to(np.array(bounds, dtype=object), (len(u), 2))))
    costs = [options.get("running_cost", 0)]
    for name, weight, vector in (("Q", Q, x), ("R", R, u)):
        if weight is not None:
            if np.atleast_2d(weight).shape != (len(vector),) * 2:
                raise InputError(f"{name}: expected a {len(vector)} by {len(vector)} matrix")
            costs.append((vector.T * sp.Matrix(np.atleast_2d(weight)) * vector)[0])
    return options | {
        "dynamics": dict(zip(x, sp.Matrix(system.A) * x + sp.Matrix(system.B) * u)),
        "inputs": bounds,
        "running_cost": " + ".join(f"({to_text(cost)})" for cost in costs),
    }
