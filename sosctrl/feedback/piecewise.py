"""Piecewise polynomials on the charts, evaluated in the user's units."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import casadi
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from sosctrl import clock, meter
from sosctrl.concurrency import cached_property
from sosctrl.control.nlp import using_casadi
from sosctrl.control.symbolic import chebyshev_terms, symbolic
from sosctrl.control.system import system_of, vectorise
from sosctrl.errors import InputError
from sosctrl.model.narrowing import REGULATOR_DISCOUNT
from sosctrl.problem.elementary import standard
from sosctrl.problem.expressions import TIME
from sosctrl.problem.intervals import enclose
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.relaxation.scaled import ScaledGraph
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial

_CHUNK = 2048
_SETTLINGS = 1.5  # a regulator is run for this many times as long as it needs from its start


@dataclass(frozen=True)
class Table:
    """Several polynomials on common exponents, a row of coefficients each."""

    exponents: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, polynomials: Sequence[Polynomial], size: int) -> "Table":
        rows = np.concatenate([np.zeros((1, size), dtype=np.int16), *(p.exponents for p in polynomials)])
        exponents = rows[basis.distinct(rows)[0]]
        return cls(exponents, np.array([p.coefficients(exponents) for p in polynomials]).reshape(-1, len(exponents)))

    @cached_property
    def basis_at(self) -> basis.Evaluator:
        return basis.Evaluator(self.exponents)

    def polynomials(self) -> list[Polynomial]:
        return [Polynomial.known(self.exponents, row) for row in self.coefficients]


class ChartMap:
    """The way between the user's (t, x, u) and each piece's z, in one mode if there are several.

    With ``constants``, the hidden states have those values.
    """

    def __init__(
        self, problem: Problem, scaled: ScaledGraph, constants: Sequence[float] | None = None, mode: str | None = None
    ) -> None:
        self.problem, self.definition = problem, definition_of(problem)
        self.mode = mode or self.definition.model.start
        self.scaled, self.lifting = scaled, scaled.atlas.lifting
        statement, end = self.definition.model[self.mode], scaled.atlas.cells[-1].times[1]
        values = dict(zip(statement.states[statement.visible :], map(sp.Rational, constants or ())))
        statement = statement.pinned(constants) if constants else statement
        capped = statement.free_time and end < enclose(statement.horizon)[0]  # nothing is known beyond the proof's cap
        span = _SETTLINGS * REGULATOR_DISCOUNT / float(scaled.statement.discount) if statement.regulator else None
        self.system = system_of(replace(statement, horizon=sp.Rational(end)) if capped else statement, span)
        self.frames = [piece.frame for piece in scaled.pieces]
        self.cuts = [cell.times[0] for cell in scaled.atlas.cells[1:]]
        # The remainders of envelopes are taken as zero, so a function stands for its polynomial.
        moving = [np.isin(np.arange(frame.size), frame.states + frame.inputs) for frame in self.frames]
        self.slopes = [np.divide(1, f.radii, out=0 * f.radii, where=moves) for f, moves in zip(self.frames, moving)]
        self.meanings = [
            m.xreplace(values) if used else sp.S.Zero for m, used in zip(self.lifting.meanings, np.any(moving, axis=0))
        ]
        self.lift = vectorise(statement, self.meanings)
        #: The variable of each input.
        self.inputs = [self.lifting.places[u] for u in statement.inputs]
        #: By the input's number, the circle of each input that is only a direction.
        self.dials = {
            statement.inputs.index(circle.symbol): circle
            for circle in self.lifting.circles
            if circle.symbol in statement.inputs and circle.cosine in scaled.inputs
        }
        self.middle, self.half = self.frames[0].centres[self.inputs], self.frames[0].radii[self.inputs]
        for j, place in enumerate(self.inputs):
            if self.frames[0].chart.scales[place] is None:
                self.middle[j], self.half[j] = self.system.input_middle[j], 0.0
        for j, circle in self.dials.items():  # one turn of it, within its bounds
            self.half[j] = min(np.pi / float(circle.frequency), np.diff(self.system.input_bounds[:, j])[0] / 2)
            self.middle[j] = np.clip(
                float(circle.origin), *(self.system.input_bounds[:, j] + [self.half[j], -self.half[j]])
            )

    def pinned(self, constants: Sequence[float]) -> "ChartMap":
        return ChartMap(self.problem, self.scaled, constants, self.mode)

    @cached_property
    def steered(self) -> list[int]:
        """The variables that a moment controller gives: each input, or a direction's cos; then each direction's sin."""
        first = [self.dials[j].cosine if j in self.dials else place for j, place in enumerate(self.inputs)]
        return first + [circle.sine for circle in self.dials.values()]

    def inputs_from(self, z: np.ndarray) -> np.ndarray:
        """The inputs, from a row for each of the steered variables."""
        if self.dials:
            z = np.array([self.turn(j, z) if j in self.dials else z[j] for j in range(self.system.m)])
        return self.middle[:, None] + self.half[:, None] * z

    def turn(self, j: int, z: Any, atan2: Callable[[Any, Any], Any] = np.arctan2) -> Any:
        """A direction as a share of its half range, from the steered variables in any kind of number."""
        circle, frame = self.dials[j], self.frames[0]
        c, s = (frame.centres[i] + frame.radii[i] * z[self.steered.index(i)] for i in (circle.cosine, circle.sine))
        offset = float(circle.frequency) * (self.middle[j] - float(circle.origin))
        along = c * np.cos(offset) + s * np.sin(offset)
        across = s * np.cos(offset) - c * np.sin(offset)
        angle = sp.atan2(across, along, evaluate=False) if isinstance(along, sp.Basic) else atan2(across, along)
        return angle / (float(circle.frequency) * self.half[j])

    def scaled_points(self, t: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Every variable's z, a row for each point."""
        pieces = np.searchsorted(self.cuts, np.broadcast_to(t, x.shape[1]), side="right")
        return (self.lift(t, x, u).T - np.array([f.centres for f in self.frames])[pieces]) * np.array(self.slopes)[
            pieces
        ]

    def point(self, x: np.ndarray) -> np.ndarray:
        """The z of one state at the start, as a row."""
        return self.scaled_points(0.0, x[:, None], self.middle)

    @cached_property
    def lift_slopes(self) -> Callable[..., np.ndarray]:
        """Of (t, x, u): for each coordinate of v, its derivatives in time and in each state."""
        statement = self.system.statement
        coordinates, symbols = self.meanings[: self.lifting.coordinates], statement.symbols[: 1 + self.system.n]
        return vectorise(statement, [meaning.diff(symbol) for meaning in coordinates for symbol in symbols])

    def table(self, polynomials: Sequence[Polynomial]) -> Table:
        return Table.of(polynomials, self.frames[0].size)

    def evaluate(self, tables: Sequence[Table], t: Any, x: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        """At points that are the columns of x, each by the table of the piece that its time is in."""
        with np.errstate(all="ignore"):
            lifted = self.lift(t, x, self.middle if u is None else u).T
        if isinstance(t, float) and len(lifted) <= _CHUNK:
            return self._on(tables, bisect_right(self.cuts, t), lifted)
        pieces = np.searchsorted(self.cuts, np.broadcast_to(t, len(lifted)), side="right")
        values = np.empty((len(tables[0].coefficients), len(lifted)))
        for piece in np.unique(pieces):
            members = np.flatnonzero(pieces == piece)
            for part in np.split(members, range(_CHUNK, len(members), _CHUNK)):
                if len(members) > _CHUNK:
                    clock.check()
                values[:, part] = self._on(tables, piece, lifted[part])
        return values

    def _on(self, tables: Sequence[Table], piece: int, lifted: np.ndarray) -> np.ndarray:
        meter.charge("table call")
        meter.charge("table entry", tables[piece].coefficients.size * len(lifted))
        z = (lifted - self.frames[piece].centres) * self.slopes[piece]
        return tables[piece].coefficients @ tables[piece].basis_at(z)

    def points(self, t: Any, x: Any, u: Any = None) -> tuple[Any, np.ndarray, np.ndarray | None, tuple[int, ...]]:
        return points_of(self.system.names, t, x, u)

    def expression(self, polynomials: Sequence[Polynomial], unknowns: Sequence[Any] = (1,)) -> sp.Expr:
        """In powers of the scaled variables: multiplied out, it would lose its digits to any offset."""
        branches = []
        for polynomial, frame, slopes, end in zip(polynomials, self.frames, self.slopes, [*self.cuts, None]):
            z = [
                sp.Mul(
                    sp.Float(slope, 17),
                    standard(meaning) - (sp.Float(centre, 17) if centre else 0),
                    evaluate=False,
                )
                for meaning, centre, slope in zip(self.meanings, frame.centres, slopes)
            ]
            z = [self.definition.own(variable) for variable in z]
            terms = polynomial.to_monomials()
            total = sp.Add(
                *(
                    sp.Mul(sp.Float(value, 17), unknowns[column], *(z[i] ** n for i, n in enumerate(row) if n))
                    for row, column, value in zip(terms.exponents.tolist(), terms.columns, terms.values)
                )
            )
            branches.append((total, True if end is None else self.definition.own(TIME) < end))
        return sp.Piecewise(*branches) if self.cuts else branches[0][0]


def points_of(
    names: Sequence[Sequence[str]], t: Any, x: Any, u: Any = None
) -> tuple[Any, np.ndarray, np.ndarray | None, tuple[int, ...]]:
    """A caller's arguments, broadcast together and flattened, and their common shape."""
    try:
        time = np.asarray(t, dtype=float)
        rows = [_rows(x, names[0], "x"), [] if u is None else _rows(u, names[1], "u")]
        time, *columns = np.broadcast_arrays(time, *rows[0], *rows[1])
    except (TypeError, ValueError) as error:
        raise InputError(f"t and x must be numbers or arrays that broadcast together: {error}") from None
    flat = np.array(columns).reshape(len(columns), time.size)
    return time.ravel(), flat[: len(names[0])], None if u is None else flat[len(names[0]) :], time.shape


def _rows(values: Any, names: Sequence[str], name: str) -> list[np.ndarray]:
    count = len(names)
    if count == 1 and not (isinstance(values, list | tuple | np.ndarray) and np.shape(values)[:1] == (1,)):
        return [np.asarray(values, dtype=float)]
    if len(values) != count:
        raise ValueError(f"{name} needs {count} entries along its first axis, not {len(values)}: {', '.join(names)}")
    return [np.asarray(row, dtype=float) for row in values]


class Sheets:
    """Rows of polynomials that go with several v. At each point, those of the largest v hold.

    ``rows[k][i]`` and ``v[k][i]`` belong to sheet k and piece i. The table of a piece has the rows of every sheet, and
    then, if there are several, each v.
    """

    def __init__(
        self, geometry: ChartMap, rows: Sequence[Sequence[Sequence[Polynomial]]], v: Sequence[Sequence[Polynomial]] = ()
    ) -> None:
        self.geometry, self.rows, self.v = geometry, rows, v if len(rows) > 1 else ()
        self.width = len(rows[0][0])

    @cached_property
    def tables(self) -> list[Table]:
        pieces = range(len(self.geometry.frames))
        return [
            self.geometry.table([*(p for sheet in self.rows for p in sheet[i]), *(v[i] for v in self.v)])
            for i in pieces
        ]

    def __call__(self, t: Any, x: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        values = self.geometry.evaluate(self.tables, t, x, u)
        if not self.v:
            return values
        largest = values[-len(self.v) :].argmax(axis=0)
        return values[largest * self.width + np.arange(self.width)[:, None], np.arange(len(largest))]

    def expressions(self) -> list[sp.Expr]:
        written = [[self.geometry.expression(pieces) for pieces in zip(*sheet)] for sheet in self.rows]
        if not self.v:
            return written[0]
        v = [self.geometry.expression(sheet) for sheet in self.v]
        rows = written[-1]
        for k in reversed(
            range(len(v) - 1)
        ):  # by steps, since SymPy would take ages over such conditions in a Piecewise
            wins = sp.Heaviside(v[k] - sp.Max(*v[k + 1 :], evaluate=False), 1, evaluate=False)
            rows = [wins * entry + (1 - wins) * later for entry, later in zip(written[k], rows)]
        return rows


class Function:
    """A function of time and the states: on each piece of time a polynomial, or the largest of several."""

    def __init__(self, geometry: ChartMap, *sheets: Sequence[Polynomial], sign: int = 1) -> None:
        self._geometry, self._sheets, self._sign = geometry, sheets, sign

    @cached_property
    def _tables(self) -> list[Table]:
        return [self._geometry.table(pieces) for pieces in zip(*self._sheets)]

    def __call__(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """The values, with the states along the first axis of ``x`` and the rest broadcast with ``t``."""
        time, states, _, shape = self._geometry.points(t, x)
        return (self._sign * self._geometry.evaluate(self._tables, time, states).max(axis=0)).reshape(shape)[()]

    def gradient(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """The derivative in each state, along the first axis. That of v is the costate, where v is tight."""
        time, states, _, shape = self._geometry.points(t, x)
        return (self._sign * slopes_of(self._derivatives, time, states)[2:]).reshape(len(states), *shape)

    @cached_property
    def _derivatives(self) -> Sheets:
        return with_derivatives(self._geometry, self._sheets)

    def as_expr(self) -> sp.Expr:
        """The function as a SymPy expression in the problem's symbols."""
        first, *others = (self._geometry.expression(sheet) for sheet in self._sheets)
        largest = sp.Max(first, *others, evaluate=False) if others else first
        return largest if self._sign > 0 else sp.Mul(-1, largest, evaluate=False)

    def to_casadi(self, name: str = "v") -> casadi.Function:
        """The function as a CasADi ``Function`` of (t, x), such as for the terminal cost of your own MPC."""
        with using_casadi():
            t, x, values = in_casadi(self._geometry, self._tables)
            return casadi.Function(checked_name(name), [t, x], [self._sign * casadi.mmax(values)], ["t", "x"], ["v"])

    def __repr__(self) -> str:
        degree = max(polynomial.degree() for sheet in self._sheets for polynomial in sheet)
        return f"<Function of (t, x): degree {degree} on {len(self._sheets[0])} piece(s)>"


def with_derivatives(geometry: ChartMap, sheets: Sequence[Sequence[Polynomial]]) -> Sheets:
    """The rows are a function, and its derivative in each coordinate."""
    coordinates = range(geometry.lifting.coordinates)
    rows = [
        [[v, *(v.derivative(i) * slopes[i] for i in coordinates)] for v, slopes in zip(sheet, geometry.slopes)]
        for sheet in sheets
    ]
    return Sheets(geometry, rows, sheets)


def slopes_of(derivatives: Sheets, t: Any, x: np.ndarray) -> np.ndarray:
    """The rows are the function, and its derivatives in time and in each state."""
    geometry, values = derivatives.geometry, derivatives(t, x)
    with np.errstate(all="ignore"):
        chain = geometry.lift_slopes(t, x, geometry.middle).reshape(len(values) - 1, 1 + len(x), -1)
        return np.vstack([values[:1], np.einsum("cp,csp->sp", values[1:], chain)])


def in_casadi(geometry: ChartMap, tables: Sequence[Table]) -> tuple[Any, Any, Any]:
    """Symbols for the time and the states, and the rows of the table of the piece that the time is in."""
    t, x, statement = casadi.SX.sym("t"), casadi.SX.sym("x", geometry.system.n), geometry.system.statement
    known = dict(zip(statement.symbols, [t, *casadi.vertsplit(x), *map(casadi.SX, geometry.middle.tolist())]))
    lifted = casadi.vertcat(*(symbolic(meaning, known, None) for meaning in geometry.meanings))
    merged = geometry.table([polynomial for table in tables for polynomial in table.polynomials()])
    # The numbers of the piece are chosen first, so that the series is summed only once.
    within = [(t >= first) * (t < last) for first, last in pairwise([-np.inf, *geometry.cuts, np.inf])]

    def chosen(arrays: Iterable[np.ndarray]) -> Any:
        return sum(inside * casadi.DM(array) for inside, array in zip(within, arrays))

    z = (lifted - chosen(frame.centres for frame in geometry.frames)) * chosen(geometry.slopes)
    return t, x, chosen(np.split(merged.coefficients, len(tables))) @ chebyshev_terms(z, merged.exponents)


def checked_name(name: str) -> str:
    if not (isinstance(name, str) and casadi.Function.check_name(name)):
        raise InputError(f"CasADi refuses the name {name!r}; use letters, digits and single underscores")
    return name
