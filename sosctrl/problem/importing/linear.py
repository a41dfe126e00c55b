"""Linear systems in a model, such as that of a mass matrix: solved if that stays short, and else left implicit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from sosctrl.errors import InputError

_LARGEST_INVERTED, _SWELLING = 4, 12  # in rows, and in times the operations of the system itself


@dataclass
class Implicit:
    """The algebraic variables of the systems that were not solved, and for each an expression that must be zero."""

    variables: list[sp.Symbol] = field(default_factory=list)
    equations: list[sp.Expr] = field(default_factory=list)

    def solved(self, matrix: sp.Matrix, right: sp.Matrix, names: Sequence[str] = ()) -> list[sp.Expr]:
        """The column that the matrix takes to the right side. Blocks that are not coupled are solved apart."""
        found: dict[int, sp.Expr] = {}
        for rows in matrix.connected_components():
            block, side = matrix.extract(rows, rows), right.extract(rows, [0])
            if (values := _explicit(block, side)) is None:
                values = [
                    sp.Symbol(names[i] if names else f"solved{len(self.variables) + k + 1}") for k, i in enumerate(rows)
                ]
                self.variables += values
                self.equations += list(block * sp.Matrix(values) - side)
            found |= dict(zip(rows, values))
        return [found[i] for i in range(matrix.rows)]

    def added_to(self, parts: dict[str, Any]) -> dict[str, Any]:
        if not self.variables:
            return parts
        given = parts.get("path_constraints", [])
        equalities = [sp.Eq(equation, 0, evaluate=False) for equation in self.equations]
        return parts | {
            "algebraic": dict(parts.get("algebraic") or {}) | dict.fromkeys(self.variables, (-sp.oo, sp.oo)),
            "path_constraints": [*(given if isinstance(given, list | tuple) else [given]), *equalities],
        }


def _explicit(matrix: sp.Matrix, right: sp.Matrix) -> list[sp.Expr] | None:
    is_constant = not matrix.free_symbols
    if matrix.rows > _LARGEST_INVERTED and not is_constant:
        return None
    if (determinant := matrix.det(method="berkowitz")) == 0:
        raise InputError("a matrix that the model inverts is singular")
    values = list(matrix.LUsolve(right) if is_constant else matrix.adjugate(method="berkowitz") * right / determinant)
    is_short = (
        sp.count_ops(values) <= _SWELLING * (sp.count_ops(list(matrix)) + sp.count_ops(list(right))) / matrix.rows + 60
    )
    return values if is_constant or matrix.rows <= 2 or is_short else None
