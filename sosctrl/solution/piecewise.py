"""Piecewise polynomials on the charts, evaluated in the user's units."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.control.system import system_of, vectorise
from sosctrl.errors import InputError
from sosctrl.problem.expressions import TIME
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.scaled import Scaled
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial

_CHUNK = 2048


@dataclass(frozen=True)
class Table:
    """Several polynomials on common exponents, a row of coefficients each."""

    exponents: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, polynomials: Sequence[Polynomial], size: int) -> "Table":
        rows = np.concatenate([np.zeros((1, size), dtype=np.int16), *(p.exponents for p in polynomials)])
        exponents = np.unique(rows, axis=0)
        return cls(exponents, np.array([p.coefficients(exponents) for p in polynomials]).reshape(-1, len(exponents)))

    def polynomials(self) -> list[Polynomial]:
        return [Polynomial.known(self.exponents, row) for row in self.coefficients]


class Geometry:
    """The way between the user's (t, x, u) and each piece's z."""

    def __init__(self, problem: Problem, scaled: Scaled) -> None:
        self.problem, self.scaled, self.system = problem, scaled, system_of(scaled.statement)
        self.lifting = scaled.atlas.lifting
        self.frames = [piece.frame for piece in scaled.pieces]
        self.cuts = [cell.times[0] for cell in scaled.atlas.cells[1:]]
        self.slopes = [np.divide(1, f.radii, out=0 * f.radii, where=f.radii > 0) for f in self.frames]
        self.lift = vectorise(scaled.statement, self.lifting.meanings)
        self.middle, self.half = self.system.input_middle, self.system.input_half

    def table(self, polynomials: Sequence[Polynomial]) -> Table:
        return Table.of(polynomials, self.frames[0].size)

    def evaluate(self, tables: Sequence[Table], t: Any, x: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """At points that are the columns of x, each by the table of the piece that its time is in."""
        lifted = self.lift(t, x, self.middle if u is None else u).T
        if isinstance(t, float) and len(lifted) <= _CHUNK:
            return self._on(tables, bisect_right(self.cuts, t), lifted)
        pieces = np.searchsorted(self.cuts, np.broadcast_to(t, len(lifted)), side="right")
        values = np.empty((len(tables[0].coefficients), len(lifted)))
        for piece in np.unique(pieces):
            members = np.flatnonzero(pieces == piece)
            for part in np.split(members, range(_CHUNK, len(members), _CHUNK)):
                values[:, part] = self._on(tables, piece, lifted[part])
        return values

    def _on(self, tables: Sequence[Table], piece: int, lifted: np.ndarray) -> np.ndarray:
        z = (lifted - self.frames[piece].centres) * self.slopes[piece]
        return tables[piece].coefficients @ basis.evaluate(tables[piece].exponents, z)

    def points(self, t: Any, x: Any, u: Any = None) -> tuple[Any, np.ndarray, np.ndarray | None, tuple[int, ...]]:
        """A caller's arguments, broadcast together and flattened, and their common shape."""
        try:
            time = np.asarray(t, dtype=float)
            rows = [_rows(x, self.system.n, "x"), [] if u is None else _rows(u, self.system.m, "u")]
            time, *columns = np.broadcast_arrays(time, *rows[0], *rows[1])
        except (TypeError, ValueError) as error:
            raise InputError(f"t and x must be numbers or arrays that broadcast together: {error}") from None
        flat = np.array(columns).reshape(len(columns), time.size)
        return time.ravel(), flat[: self.system.n], None if u is None else flat[self.system.n :], time.shape

    def expression(self, polynomials: Sequence[Polynomial], unknowns: Sequence[Any] = (1,)) -> sp.Expr:
        """In powers of the scaled variables: multiplied out, it would lose its digits to any offset."""
        branches = []
        for polynomial, frame, slopes, end in zip(polynomials, self.frames, self.slopes, [*self.cuts, None]):
            z = [
                sp.Mul(
                    sp.Float(slope, 17),
                    meaning.doit() - (sp.Float(centre, 17) if centre else 0),
                    evaluate=False,
                )
                for meaning, centre, slope in zip(self.lifting.meanings, frame.centres, slopes)
            ]
            z = [self.problem._own(variable) for variable in z]
            terms = polynomial.to_monomials()
            total = sp.Add(
                *(
                    sp.Mul(sp.Float(value, 17), unknowns[column], *(z[i] ** n for i, n in enumerate(row) if n))
                    for row, column, value in zip(terms.exponents.tolist(), terms.columns, terms.values)
                )
            )
            branches.append((total, True if end is None else self.problem._own(TIME) < end))
        return sp.Piecewise(*branches) if self.cuts else branches[0][0]


def _rows(values: Any, count: int, name: str) -> list[np.ndarray]:
    if count == 1 and not (isinstance(values, list | tuple | np.ndarray) and np.shape(values)[:1] == (1,)):
        return [np.asarray(values, dtype=float)]
    if len(values) != count:
        raise ValueError(f"{name} needs {count} entries along its first axis, not {len(values)}")
    return [np.asarray(row, dtype=float) for row in values]


class Function:
    """A function of time and the states, polynomial on each piece of time."""

    def __init__(self, geometry: Geometry, polynomials: Sequence[Polynomial]) -> None:
        self._geometry, self._polynomials = geometry, list(polynomials)

    @cached_property
    def _tables(self) -> list[Table]:
        return [self._geometry.table([polynomial]) for polynomial in self._polynomials]

    def __call__(self, t: Any, x: Any) -> Any:
        """The values, with the states along the first axis of ``x`` and the rest broadcast with ``t``."""
        time, states, _, shape = self._geometry.points(t, x)
        return self._geometry.evaluate(self._tables, time, states)[0].reshape(shape)[()]

    def as_expr(self) -> sp.Expr:
        """The function as a SymPy expression in the problem's symbols."""
        return self._geometry.expression(self._polynomials)

    def __repr__(self) -> str:
        degree = max(polynomial.degree() for polynomial in self._polynomials)
        return f"<Function of (t, x): degree {degree} on {len(self._polynomials)} piece(s)>"
