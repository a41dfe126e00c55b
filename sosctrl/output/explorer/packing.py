"""Formulas and polynomials as data that ``evaluate.js`` can compute with."""

import base64
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
import sympy as sp

from sosctrl.control.symbolic import symbolic
from sosctrl.problem.statement import Statement

_OPERATIONS = {getattr(casadi, name): name[3:].lower() for name in dir(casadi) if name.startswith("OP_")}
_MOST_DOUBLES = 150_000  # with more coefficients than this, they have single precision, to keep the page small


def tape(arguments: Sequence[Any], results: Sequence[Any]) -> dict[str, Any]:
    """A function of CasADi symbols as a list of steps. Each has an operation, where it writes, and what it reads."""
    given, found = (casadi.vertcat(casadi.SX(0, 1), *parts) for parts in (arguments, results))
    function, steps = casadi.Function("tape", [given], [casadi.densify(found)], {"cse": True}), []
    for k in range(function.n_instructions()):
        operation = _OPERATIONS[function.instruction_id(k)]
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        sources = [function.instruction_constant(k)] if operation == "const" else reads[operation == "input" :]
        steps.append([operation, writes[-1], *sources])
    return {"steps": steps, "registers": function.sz_w(), "results": found.numel()}


class Symbols:
    """Time, the states and the inputs of a statement in CasADi."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.t = statement, casadi.SX.sym("t")
        self.x, self.u = casadi.SX.sym("x", len(statement.states)), casadi.SX.sym("u", len(statement.inputs))

    def values(self, formulas: Sequence[sp.Expr], u: Any = None) -> Any:
        point = casadi.vertsplit(casadi.vertcat(self.t, self.x, self.u if u is None else u))
        known = dict(zip(self.statement.symbols, point))
        return casadi.vertcat(casadi.SX(0, 1), *(symbolic(sp.sympify(formula), known, None) for formula in formulas))

    def of_states(self, formulas: Sequence[sp.Expr]) -> dict[str, Any]:
        """The tape of formulas in (t, x)."""
        return tape([self.t, self.x], [self.values(formulas, casadi.SX.zeros(self.u.shape))])

    def of_all(self, formulas: Sequence[sp.Expr]) -> dict[str, Any]:
        """The tape of formulas in (t, x, u)."""
        return tape([self.t, self.x, self.u], [self.values(formulas)])


class Pool:
    """The Chebyshev series of a scene. Those with the same exponents share them."""

    def __init__(self) -> None:
        self._shapes: dict[tuple[int, bytes], int] = {}
        self._coefficients, self._count = [np.zeros(0)], 0

    def series(self, exponents: np.ndarray, coefficients: np.ndarray) -> list[int]:
        """The number of its exponents, and the place of its first coefficient."""
        exponents = np.asarray(exponents, dtype=np.uint8)
        shape = self._shapes.setdefault((exponents.shape[1], exponents.tobytes()), len(self._shapes))
        self._coefficients.append(np.asarray(coefficients, dtype=float))
        self._count += len(exponents)
        return [shape, self._count - len(exponents)]

    def packed(self) -> dict[str, Any]:
        size = 8 if self._count <= _MOST_DOUBLES else 4
        return {
            "shapes": [[variables, _text(exponents)] for variables, exponents in self._shapes],
            "bytes": size,
            "coefficients": _text(np.concatenate(self._coefficients).astype(f"<f{size}").tobytes()),
        }


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()
