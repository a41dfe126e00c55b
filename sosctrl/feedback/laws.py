"""The two feedback laws: from the moments, and from the value function."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError
from sosctrl.feedback.piecewise import ChartMap, Sheets
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial

_FREE_REACH = 5  # of its units, within which an input without bounds is searched
_TABLE = 2_000_000  # values of the inputs' powers that are held at a time


class Law:
    """A feedback law, saturated to the input set, and NaN where the time or a state is not finite."""

    #: Eigenvalues of the moment matrix below this share of the largest were left out.
    cutoff: float | None = None
    #: Whether it is a formula, and needs no search.
    has_closed_form = True

    def __init__(self, sheets: Sheets) -> None:
        self.geometry, self.sheets = sheets.geometry, sheets

    def __call__(self, t: Any, x: Any) -> np.ndarray:
        time, states, _, shape = self.geometry.points(t, x)
        return self.at(time, states)[: self.count].reshape(self.count, *shape)

    @property
    def count(self) -> int:
        """Of the inputs that it sets. The rest are algebraic variables."""
        return len(self.geometry.system.statement.controls)

    @property
    def names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Of the states that it reads, and of the inputs that it sets."""
        return self.geometry.system.names[0], self.geometry.system.names[1][: self.count]

    def at(self, t: Any, x: np.ndarray) -> np.ndarray:
        """For states that are the columns of x, with no check of the arguments. Algebraic variables come too."""
        with np.errstate(all="ignore"):
            values = self.sheets(t, x)
            u = self.geometry.system.saturate(t, x, self._inputs(t, x, values))
        return np.where(np.isfinite(t) & np.isfinite(x).all(axis=0) & ~np.isnan(values).any(axis=0), u, np.nan)

    def _inputs(self, t: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.geometry.inputs_from(values)

    def _laws(self) -> list[sp.Expr]:
        geometry, z = self.geometry, self.sheets.expressions()
        scaled = [geometry.turn(j, z) if j in geometry.dials else z[j] for j in range(geometry.system.m)]
        return [middle + half * z for middle, half, z in zip(geometry.middle, geometry.half, scaled)]

    def as_expr(self, saturate: bool = False) -> sp.Matrix:
        geometry, laws = self.geometry, self._laws()
        if saturate:
            bounds = geometry.system.input_bounds.T
            laws = [sp.Max(a, sp.Min(b, law, evaluate=False), evaluate=False) for law, (a, b) in zip(laws, bounds)]
            for j, values in geometry.system.choices.items():
                steps = (
                    sp.Heaviside(laws[j] - (a + b) / 2, 0, evaluate=False) * (b - a)
                    for a, b in pairwise(values.tolist())
                )
                laws[j] = sp.Add(values[0], *steps)
        return sp.Matrix(self.count, 1, laws[: self.count])


class MomentLaw(Law):
    """The polynomial that solves ``M_k(gamma) c = sigma_plus - sigma_minus``."""

    def __init__(self, sheets: Sheets, cutoff: float) -> None:
        super().__init__(sheets)
        self.cutoff: float = cutoff


class ValueLaw(Law):
    """The input that minimises ``h + L_F v``. Its rows hold that function's coefficients in the inputs."""

    def __init__(
        self, geometry: ChartMap, slacks: Sequence[Sequence[Polynomial]], v: Sequence[Sequence[Polynomial]]
    ) -> None:
        scaled, places, size = geometry.scaled, geometry.inputs, geometry.frames[0].size
        of_inputs = np.array([meaning.has(*scaled.statement.inputs) for meaning in geometry.lifting.meanings])
        groups = [tuple(i for i in group if of_inputs[i]) for group in scaled.input_groups]
        self.has_closed_form = all(
            len(group) == 1 and group[0] in places and scaled.input_degree(group) <= 2 and not scaled.constrained(group)
            for group in filter(None, groups)
        )
        #: Which inputs the proof does not confine, so that the vertex of their parabola may lie anywhere.
        self.free = np.isin(places, geometry.frames[0].chart.unconfined)
        if self.has_closed_form:  # the coefficients of T_1 in each input, and then of T_2
            self._powers = np.vstack([n * np.eye(size, dtype=np.int16)[places] for n in (1, 2)])
        else:
            self._powers = np.unique(
                np.concatenate([p.exponents * of_inputs for sheet in slacks for p in sheet]), axis=0
            )

        def coefficients(slack: Polynomial) -> list[Polynomial]:
            terms = (slack.where((slack.exponents * of_inputs == row).all(axis=1)) for row in self._powers)
            return [Polynomial.known(p.exponents * ~of_inputs, p.values) for p in terms]

        super().__init__(Sheets(geometry, [list(map(coefficients, sheet)) for sheet in slacks], v))

    def _inputs(self, t: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not self.has_closed_form:
            return self._search_in_parts(t, x, values)
        b, c = values.reshape(2, len(values) // 2, values.shape[1])  # b z + c (2 z^2 - 1)
        inside = 4 * c > np.abs(b) * ~self.free[:, None]
        z = np.where(inside, -b / np.where(c > 0, 4 * c, 1), np.where((b == 0) & (c == 0), 0, -np.copysign(1, b)))
        return self.geometry.inputs_from(z)

    @cached_property
    def _grid(self) -> np.ndarray:
        m = self.geometry.system.m
        return np.array(list(product(np.linspace(-1, 1, max(3, int(100 ** (1 / m)) | 1)), repeat=m))).T

    def _search_in_parts(self, t: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A picture asks for many thousands of states, and each has a whole grid of inputs."""
        count, most = x.shape[1], max(_TABLE // (self._grid.shape[1] * len(self._powers)), 1)
        if count <= most:
            return self._search(t, x, values)
        times, found = np.broadcast_to(t, count), []
        for first in range(0, count, most):
            clock.check()
            part = slice(first, first + most)
            found.append(self._search(times[part], x[:, part], values[:, part]))
        return np.hstack(found)

    def _search(self, t: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The best point of a grid moved into the input set, and then of ever finer grids around it."""
        geometry, (m, size), count = self.geometry, self._grid.shape, x.shape[1]
        time, states = np.repeat(np.broadcast_to(t, count), size), np.repeat(x, size, axis=1)
        half = (geometry.half * np.where(self.free, _FREE_REACH, 1))[:, None, None]
        best, reach = np.repeat(geometry.middle[:, None], count, axis=1), 1.0
        while reach > 2e-3:
            u = geometry.system.saturate(
                time, states, (best[..., None] + reach * half * self._grid[:, None]).reshape(m, -1)
            )
            powers = basis.evaluate(self._powers, geometry.scaled_points(time, states, u))
            slack = np.einsum("kb,kbg->bg", values, powers.reshape(-1, count, size))
            slack[~(geometry.system.input_excess(time, states, u) <= 1e-7).reshape(count, size) | np.isnan(slack)] = (
                np.inf
            )
            best = u.reshape(m, count, size)[:, np.arange(count), slack.argmin(axis=1)]
            reach *= min(2 / (size ** (1 / m) - 1), 0.5)
        return best

    def require_closed_form(self) -> None:
        if not self.has_closed_form:
            raise InputError(
                "the minimiser of h + L_F v has no closed form here, since the inputs are coupled, constrained or "
                "of degree above two or inside a function; call it as a function, or use the moment controller"
            )

    def _laws(self) -> list[sp.Expr]:
        self.require_closed_form()
        geometry, terms, m = self.geometry, self.sheets.expressions(), self.geometry.system.m
        scaled = [
            sp.Piecewise(
                (-b / (4 * c), sp.Gt(4 * c, 0 if free else sp.Abs(b, evaluate=False), evaluate=False)),
                (-sp.sign(b, evaluate=False), True),
                evaluate=False,
            )
            if c != 0
            else -sp.sign(b, evaluate=False)
            for b, c, free in zip(terms[:m], terms[m:], self.free)
        ]
        return [middle + half * z for middle, half, z in zip(geometry.middle, geometry.half, scaled)]
