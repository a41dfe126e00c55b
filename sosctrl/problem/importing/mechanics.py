"""The equations of motion that SymPy's mechanics has formed."""

from typing import Any

import sympy as sp

from sosctrl.errors import InputError, shorten
from sosctrl.problem.importing.linear import Implicit
from sosctrl.problem.printing import name_of


def problem_parts(method: Any, parts: dict[str, Any]) -> dict[str, Any]:
    if "dynamics" in parts:
        raise InputError("dynamics: they come from the method; leave this out")
    if not hasattr(type(method), "mass_matrix_full"):
        raise InputError(f"expected a KanesMethod or a LagrangesMethod, not {shorten(method)}")
    try:
        coordinates, speeds = list(method.q), list(method.u)
        matrix, forcing = sp.Matrix(method.mass_matrix_full), sp.Matrix(method.forcing_full)
    except (ValueError, AttributeError, TypeError):
        raise InputError("the method has no equations yet; call kanes_equations or form_lagranges_equations") from None
    count, implicit = len(coordinates), Implicit()
    if hasattr(method, "kindiffdict"):  # Kane's speeds need not be the rates of the coordinates
        rates = method.kindiffdict()
        velocities, matrix, forcing = (
            [rates[q.diff()] for q in coordinates],
            matrix.xreplace(rates),
            forcing.xreplace(rates),
        )
    else:
        velocities = speeds
    names = [name_of(speed.diff()) for speed in speeds]
    names += [f"multiplier{k}" for k in range(1, matrix.rows - count - len(speeds) + 1)]
    accelerations = implicit.solved(matrix[count:, count:], forcing[count:, :], names)
    return implicit.added_to(parts | {"dynamics": dict(zip([*coordinates, *speeds], [*velocities, *accelerations]))})
