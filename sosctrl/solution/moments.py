"""The measures of (P_k), known through the solver's dual multipliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from sosctrl.errors import InputError, shorten
from sosctrl.problem.expressions import parse
from sosctrl.problem.functions import exact_form
from sosctrl.problem.printing import to_text, unambiguous
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.cases import Share
from sosctrl.relaxation.forms import Running
from sosctrl.relaxation.frame import Frame
from sosctrl.solution.piecewise import Geometry
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.result import Result

# A measure on one chart is its value on each basis polynomial, held as the terms of a Polynomial.
# By name: for each input (or just once), the measure on each piece, or None where it has no part there.
Measures: TypeAlias = dict[str, list[list[Polynomial | None]]]

SIGMAS = ("sigma_plus", "sigma_minus", "sigma_hat")


def measures_of(relaxation: Relaxation, result: Result) -> Measures:
    constraints, pieces = relaxation.program.constraints, relaxation.scaled.pieces
    found = [Polynomial.known(c.module.space, values) for c, values in zip(constraints, result.moments)]
    by_piece = [
        _of_piece(running, found, piece.frame, form.Q.space)
        for running, piece, form in zip(relaxation.running, pieces, relaxation.plan.forms)
    ]
    measures: Measures = {
        name: [list(parts) for parts in zip(*(own[name] for own in by_piece))] for name in by_piece[0]
    }
    endings = (
        _joined([relaxation.claims[link.name].cases], found) if link else None for link in relaxation.scaled.endings
    )
    return measures | {"mu_T": [list(endings)]}


def _of_piece(
    running: Running, found: list[Polynomial], frame: Frame, space: np.ndarray
) -> dict[str, list[Polynomial]]:
    inputs = [frame.chart.lifting.places[u] for u in frame.chart.lifting.statement.inputs]
    if running.measures:
        own = {name: [found[index] for index in indices] for name, indices in running.measures.items()}
        mu, gamma = own["mu"][0], own["gamma"][0]
        sigmas = {u: [own[name][j] for name in SIGMAS] for j, u in enumerate(frame.inputs)}
    else:
        mu = _joined(running.groups, found)
        gamma = Polynomial.known(space, mu.coefficients(space))
        sigmas = {}
        for u in frame.inputs:  # sigma_plus and sigma_minus weigh mu by (1 + u)/2 and (1 - u)/2
            mean = mu.coefficients(space + frame.z(u).exponents)
            sigmas[u] = [Polynomial.known(space, (gamma.values + sign * mean) / 2) for sign in (1, -1)] + [gamma * 0.0]
    pinned = [gamma * 0.0, gamma * 0.0, gamma]
    return {"mu": [mu], "gamma": [gamma]} | {
        n: [sigmas.get(u, pinned)[k] for u in inputs] for k, n in enumerate(SIGMAS)
    }


def _joined(groups: Sequence[Sequence[Share]], found: list[Polynomial]) -> Polynomial:
    """One measure from that of each case. Each group of inputs has its own, all with the same marginal in (t, x)."""
    parts = []
    for shares in groups:
        rows, values, corners = [], [], [i for i, _ in shares[0].sides]
        for share, powers in product(shares, product(range(3), repeat=len(corners))):
            if sum(powers) <= max(2, len(corners)):
                rows.append(found[share.constraint].exponents.copy())
                rows[-1][:, corners] = powers
                values.append(
                    found[share.constraint].values * math.prod(s**n for (_, s), n in zip(share.sides, powers))
                )
        exponents, row_of = np.unique(np.concatenate(rows), axis=0, return_inverse=True)
        parts.append(Polynomial.known(exponents, np.bincount(row_of.ravel(), np.concatenate(values))))
    exponents, first = np.unique(np.concatenate([part.exponents for part in parts]), axis=0, return_index=True)
    return Polynomial.known(exponents, np.concatenate([part.values for part in parts])[first])


def steered_moments(geometry: Geometry, measures: Measures, piece: int) -> list[Polynomial]:
    """For each variable that the moment controller gives, gamma weighted by its mean."""
    mu, gamma, frame = measures["mu"][0][piece], measures["gamma"][0][piece], geometry.frames[piece]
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

    frame: Frame
    table: Polynomial
    density: Polynomial

    @cached_property
    def _module(self) -> Any:
        return self.frame.module(((self.frame.states, 1), (self.frame.inputs, 1)))

    def apply(self, polynomial: Polynomial, count: int = 1) -> np.ndarray:
        """The table's value on each column of a polynomial."""
        terms = self._module.reduce(polynomial.without(self.frame.remainders))
        rows = basis.locate(self.table.exponents, terms.exponents)
        if np.abs(terms.values[rows < 0]).sum() > 1e-12 * terms.norm():
            raise InputError("this measure has no such moment: the degree is too high, or a variable is not its own")
        return np.bincount(terms.columns, terms.values * self.table.values[rows] * (rows >= 0), count)


class Moments:
    """A measure, in your units. Its moments are those of the relaxation, exact only as the degree grows."""

    def __init__(self, geometry: Geometry, name: str, tables: Sequence[Polynomial | None]) -> None:
        self._geometry, self._name, scaled = geometry, name, geometry.scaled
        if name == "mu_T":
            charts = [(e.frame, e.denominator) if e else None for e in scaled.endings]
        else:
            charts = [(piece.frame, piece.denominator * piece.duration) for piece in scaled.pieces]
        self._parts = [Part(chart[0], table, chart[1]) for chart, table in zip(charts, tables) if chart and table]

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """Time and the states, and for mu the inputs too."""
        problem = self._geometry.problem
        return (problem.time, *problem.states, *(problem.inputs if self._name == "mu" else ()))

    @property
    def mass(self) -> float:
        """The integral of one."""
        return self.integrate(1)

    def integrate(self, polynomial: Any) -> float:
        """The integral of a polynomial in the variables, given in SymPy or as a string."""
        symbols = self._geometry.scaled.statement.symbols[: len(self.variables)]
        names = {symbol.name: symbol for symbol in symbols}
        expression = exact_form(parse(str(unambiguous(to_text(polynomial), names, "none")), names))
        total = 0.0
        for part in self._parts:
            ratio = part.frame.chart.ratios([expression])
            if not ratio.denominator.middle.is_one():
                raise InputError(f"{shorten(polynomial)} is not a polynomial")
            total += float(part.apply(part.frame.polynomial(ratio.numerators[0].middle) * part.density)[0])
        return total

    def __getitem__(self, powers: Sequence[int]) -> float:
        """The moment with these powers of the variables."""
        if np.shape(powers) != (len(self.variables),):
            raise InputError(f"expected one power for each of {self.variables}")
        return self.integrate(sp.Mul(*(variable**power for variable, power in zip(self.variables, powers))))

    def matrix(self, polynomials: Sequence[Any]) -> np.ndarray:
        """The moment matrix on a list of SymPy polynomials: the integrals of their products."""
        return np.array([[self.integrate(a * b) for b in polynomials] for a in polynomials])

    def __repr__(self) -> str:
        return f"<Moments of {self._name} in {self.variables}, mass {self.mass:.6g}>"
