"""The two feedback laws: from the moments, and from the value function."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.errors import InputError
from sosctrl.solution.piecewise import Geometry, Table
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial


class Controller:
    """A feedback law ``u = controller(t, x)``, always saturated to the input set."""

    def __init__(self, geometry: Geometry, tables: Sequence[Table]) -> None:
        self._geometry, self._tables = geometry, list(tables)

    def __call__(self, t: Any, x: Any) -> np.ndarray:
        """The inputs along the first axis. ``x`` has the states along its first; the rest broadcast with ``t``."""
        time, states, _, shape = self._geometry.points(t, x)
        return self._law(time, states).reshape(self._geometry.system.m, *shape)

    def _law(self, t: Any, x: np.ndarray) -> np.ndarray:
        return self._saturated(t, x, self._scaled_inputs(t, x, self._geometry.evaluate(self._tables, t, x)))

    def _scaled_inputs(self, t: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values

    def _saturated(self, t: Any, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        geometry = self._geometry
        return geometry.system.saturate(t, x, geometry.middle[:, None] + geometry.half[:, None] * z)

    def _expressions(self) -> list[sp.Expr]:
        return [self._geometry.expression(own) for own in zip(*(table.polynomials() for table in self._tables))]

    def _scaled_expressions(self) -> list[sp.Expr]:
        return self._expressions()

    def as_expr(self, saturate: bool = False) -> sp.Matrix:
        """The law as a SymPy column, one row for each input. ``saturate`` clips it to the input bounds."""
        geometry = self._geometry
        laws = [c + r * z for c, r, z in zip(geometry.middle, geometry.half, self._scaled_expressions())]
        if saturate:
            bounds = geometry.system.input_bounds.T
            laws = [sp.Max(a, sp.Min(b, law, evaluate=False), evaluate=False) for law, (a, b) in zip(laws, bounds)]
        return sp.Matrix(len(laws), 1, laws)

    def to_control(self, name: str = "controller") -> Any:
        """A static python-control system from the states to the inputs, with signals named as they are."""
        from sosctrl.output.python_control import control_system

        return control_system(self, name)

    def to_c(self, name: str = "controller") -> str:
        """C source for ``void name(double t, const double *x, double *u)``, which needs only ``math.h``."""
        from sosctrl.output.c_code import c_source

        return c_source(self, name)


class MomentController(Controller):
    """The polynomial that solves ``M_k(gamma) c = sigma_plus - sigma_minus``."""

    def __init__(self, geometry: Geometry, tables: Sequence[Table], cutoff: float) -> None:
        super().__init__(geometry, tables)
        #: Eigenvalues of the moment matrix below this share of the largest were left out.
        self.cutoff = cutoff

    def __repr__(self) -> str:
        return f"<Controller from the moments, cut-off {self.cutoff:g}>"


class ValueController(Controller):
    """The input that minimises ``h + L_F v``. Its tables hold that function's coefficients in the inputs."""

    def __init__(self, geometry: Geometry, slacks: Sequence[Polynomial]) -> None:
        first, m, scaled = geometry.lifting.first_input, geometry.system.m, geometry.scaled
        denominators = [piece.denominator for piece in scaled.pieces]
        self._closed = all(
            len(group) == 1 and scaled.input_degree(group) <= 2 and not scaled.constrained(group)
            for group in scaled.input_groups
        )
        if self._closed:  # the coefficients of T_1 in each input, and then of T_2
            self._powers = np.vstack([np.eye(m, dtype=np.int16), 2 * np.eye(m, dtype=np.int16)])
        else:
            self._powers = np.unique(np.concatenate([p.exponents[:, first:] for p in (*slacks, *denominators)]), axis=0)
        in_states = np.arange(geometry.frames[0].size) < first
        tables = []
        for slack in slacks:
            terms = (slack.where((slack.exponents[:, first:] == row).all(axis=1)) for row in self._powers)
            tables.append(geometry.table([Polynomial.known(p.exponents * in_states, p.values) for p in terms]))
        super().__init__(geometry, tables)

    def _scaled_inputs(self, t: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not self._closed:
            return self._search(t, x, values)
        b, c = np.split(values, 2)  # b z + c (2 z^2 - 1)
        return np.where(
            4 * c > np.abs(b),
            -b / np.where(c > 0, 4 * c, 1),
            np.where((b == 0) & (c == 0), 0, -np.copysign(1, b)),
        )

    @cached_property
    def _grid(self) -> np.ndarray:
        m = self._geometry.system.m
        return np.array(list(product(np.linspace(-1, 1, max(3, int(100 ** (1 / m)) | 1)), repeat=m))).T

    def _search(self, t: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The best point of a grid moved into the input set, and then of ever finer grids around it."""
        geometry, (m, size), count = self._geometry, self._grid.shape, x.shape[1]
        time, states = np.repeat(np.broadcast_to(t, count), size), np.repeat(x, size, axis=1)
        best, reach = np.zeros((m, count)), 1.0
        while reach > 2e-3:
            u = self._saturated(time, states, (best[..., None] + reach * self._grid[:, None]).reshape(m, -1))
            z = (u - geometry.middle[:, None]) / np.where(geometry.half, geometry.half, 1)[:, None]
            slack = np.einsum("kb,kbg->bg", values, basis.evaluate(self._powers, z.T).reshape(-1, count, size))
            slack[geometry.system.input_excess(time, states, u).reshape(count, size) > 1e-7] = np.inf
            best = z.reshape(m, count, size)[:, np.arange(count), slack.argmin(axis=1)]
            reach *= min(2 / (size ** (1 / m) - 1), 0.5)
        return best

    def _require_closed_form(self) -> None:
        if not self._closed:
            raise InputError(
                "the minimiser of h + L_F v has no closed form here, since the inputs are coupled, constrained or "
                "of degree above two; call it as a function, or use the moment controller"
            )

    def _scaled_expressions(self) -> list[sp.Expr]:
        self._require_closed_form()
        terms, m = self._expressions(), self._geometry.system.m
        return [
            sp.Piecewise(
                (-b / (4 * c), sp.Gt(4 * c, sp.Abs(b, evaluate=False), evaluate=False)),
                (-sp.sign(b, evaluate=False), True),
                evaluate=False,
            )
            if c != 0
            else -sp.sign(b, evaluate=False)
            for b, c in zip(terms[:m], terms[m:])
        ]

    def __repr__(self) -> str:
        return "<Controller that minimises h + L_F v>"
