"""The measures of (P_k), known through the solver's dual multipliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

import numpy as np
import sympy as sp

from sosctrl.errors import InputError, shorten
from sosctrl.feedback.piecewise import ChartMap
from sosctrl.hints import Formula
from sosctrl.problem.expressions import parse
from sosctrl.problem.functions import exact_form
from sosctrl.problem.printing import to_text, unambiguous
from sosctrl.relaxation.build import NodeProgram
from sosctrl.relaxation.cases import Share
from sosctrl.relaxation.frame import FloatChart
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result

# A measure on one chart is its value on each basis polynomial, held as the terms of a Polynomial.
# By name: for each input (or just once), the measure on each piece, or None where it has no part there.
Measures: TypeAlias = dict[str, list[list[Polynomial | None]]]

SIGMAS = ("sigma_plus", "sigma_minus", "sigma_hat")


def measures_of(node: NodeProgram, result: Result) -> Measures:
    coordinates = node.scaled.atlas.lifting.coordinates
    by_piece = [_of_piece(node, result, piece) for piece in range(len(node.running))]
    measures: Measures = {
        name: [list(parts) for parts in zip(*(tables[name] for tables in by_piece))] for name in by_piece[0]
    }
    endings = (
        measure_of(node.program, result, node.claims[edge.name].groups, coordinates) if edge else None
        for edge in node.scaled.endings
    )
    return measures | {"mu_T": [list(endings)]}


def _table(program: SOSProgram, result: Result, constraint: int) -> Polynomial:
    return Polynomial.known(program.constraints[constraint].module.space, result.moments[constraint])


def _of_piece(node: NodeProgram, result: Result, piece: int) -> dict[str, list[Polynomial]]:
    running, form = node.running[piece], node.forms[piece]
    frame = form.frame
    inputs = [frame.chart.lifting.places[u] for u in frame.chart.lifting.statement.inputs]
    if running.measures:
        tables = {
            name: [_table(node.program, result, k) for k in indices] for name, indices in running.measures.items()
        }
        mu, gamma = tables["mu"][0], tables["gamma"][0]
        sigmas = {u: [tables[name][j] for name in SIGMAS] for j, u in enumerate(frame.inputs)}
    else:
        mu = measure_of(node.program, result, running.groups, frame.chart.lifting.coordinates)
        gamma, sigmas = mu.without(frame.inputs), {}
        for u in frame.inputs:  # sigma_plus and sigma_minus weigh mu by (1 + u)/2 and (1 - u)/2
            space = form.steering(u).space
            known = basis.locate(mu.exponents, space + frame.z(u).exponents) >= 0
            space = space[known] if known.any() else space  # an input that enters nothing has no moments
            mass, mean = mu.coefficients(space), mu.coefficients(space + frame.z(u).exponents)
            sigmas[u] = [Polynomial.known(space, (mass + sign * mean) / 2) for sign in (1, -1)] + [gamma * 0.0]
    pinned = [gamma * 0.0, gamma * 0.0, gamma]
    return {"mu": [mu], "gamma": [gamma]} | {
        n: [sigmas.get(u, pinned)[k] for u in inputs] for k, n in enumerate(SIGMAS)
    }


def measure_of(program: SOSProgram, result: Result, groups: Sequence[Sequence[Share]], coordinates: int) -> Polynomial:
    """One measure from that of each case. Each clique has its own, and they agree in the variables that they share."""
    parts = []
    for shares in groups:
        rows, values, corners = [], [], [i for i, _ in shares[0].sides]
        # Of a state that is checked only at its two ends, just the mean says anything.
        for share, powers in product(shares, product(*(range(2 if i < coordinates else 3) for i in corners))):
            if sum(powers) <= max(2, len(corners)):
                table = _table(program, result, share.constraint)
                rows.append(table.exponents.copy())
                rows[-1][:, corners] = powers
                values.append(table.values * math.prod(s**n for (_, s), n in zip(share.sides, powers)))
        first, row_of = basis.distinct(exponents := np.concatenate(rows))
        parts.append(Polynomial.known(exponents[first], np.bincount(row_of, np.concatenate(values))))
    first, _ = basis.distinct(exponents := np.concatenate([part.exponents for part in parts]))
    return Polynomial.known(exponents[first], np.concatenate([part.values for part in parts])[first])


def steered_moments(geometry: ChartMap, measures: Measures, piece: int) -> list[Polynomial]:
    """For each variable that the moment controller gives, gamma weighted by its mean."""
    mu = measures["mu"][0][piece]
    gamma = measures["gamma"][0][piece]
    frame = geometry.frames[piece]
    assert mu is not None and gamma is not None
    weighted = []
    for j, place in enumerate(geometry.steered):
        if place in geometry.inputs:
            plus, minus = (measures[name][j][piece] for name in SIGMAS[:2])
            assert plus is not None and minus is not None
            values = plus.coefficients(gamma.exponents) - minus.coefficients(gamma.exponents)
        else:
            values = mu.coefficients(gamma.exponents + frame.z(place).exponents)
        weighted.append(Polynomial.known(gamma.exponents, values))
    return weighted


@dataclass(frozen=True)
class Part:
    """A measure on one chart. The program's multiplier times ``density`` is the measure itself."""

    frame: FloatChart
    table: Polynomial
    density: Polynomial

    def apply(self, polynomial: Polynomial, count: int = 1) -> np.ndarray:
        """The table's value on each column of a polynomial; NaN where it lacks a moment."""
        terms = self.frame.rules.reduce(polynomial.without(self.frame.remainders))
        rows = basis.locate(self.table.exponents, terms.exponents)
        missing = np.bincount(terms.columns, np.abs(terms.values) * (rows < 0), count) > 1e-12 * terms.norm()
        values = np.bincount(terms.columns, terms.values * self.table.values[rows] * (rows >= 0), count)
        return np.where(missing, np.nan, values)


class Moments:
    """A measure, in your units. Its moments are those of the relaxation, exact only as the degree grows."""

    def __init__(self, geometry: ChartMap, name: str, tables: Sequence[Polynomial | None]) -> None:
        self._geometry, self._name, scaled = geometry, name, geometry.scaled
        if name == "mu_T":
            charts = [(e.frame, e.denominator) if e else None for e in scaled.endings]
        else:
            charts = [(piece.frame, piece.denominator * piece.duration) for piece in scaled.pieces]
        self._parts = [Part(chart[0], table, chart[1]) for chart, table in zip(charts, tables) if chart and table]

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """Time and the states, and for mu the inputs too."""
        statement = self._geometry.system.statement
        symbols = statement.symbols if self._name == "mu" else statement.symbols[: 1 + len(statement.states)]
        return tuple(map(self._geometry.definition.own, symbols))

    @property
    def mass(self) -> float:
        """The integral of one."""
        return self.integrate(1)

    def integrate(self, polynomial: Formula) -> float:
        """The integral of a polynomial in the variables, given in SymPy or as a string."""
        statement = self._geometry.scaled.statement
        symbols = statement.symbols if self._name == "mu" else statement.symbols[: 1 + len(statement.states)]
        names = {symbol.name: symbol for symbol in symbols}
        expression = exact_form(parse(str(unambiguous(to_text(polynomial), names, "none")), names))
        total = 0.0
        for part in self._parts:
            ratio = part.frame.chart.ratios([expression])
            if not ratio.denominator.middle.is_one():
                raise InputError(f"{shorten(polynomial)} is not a polynomial")
            total += float(part.apply(part.frame.polynomial(ratio.numerators[0].middle) * part.density)[0])
        if math.isnan(total):
            raise InputError("this measure has no such moment: the degree is too high, or a variable is not its own")
        return total

    def __getitem__(self, powers: Sequence[int]) -> float:
        """The moment with these powers of the variables."""
        if np.shape(powers) != (len(self.variables),):
            raise InputError(f"expected one power for each of {self.variables}")
        return self.integrate(sp.Mul(*(variable**power for variable, power in zip(self.variables, powers))))

    def matrix(self, polynomials: Sequence[sp.Expr]) -> np.ndarray:
        """The moment matrix on a list of SymPy polynomials: the integrals of their products."""
        return np.array([[self.integrate(a * b) for b in polynomials] for a in polynomials])

    def __repr__(self) -> str:
        return f"<Moments of {self._name} in {self.variables}, mass {self.mass:.6g}>"
