"""Solving a small program again after a small change, by Newton's method on the constraints that are active.

A call of IPOPT costs a few milliseconds however good its guess is. From the last plan of a predictive law, two or three
steps with a dense factor do the same in a quarter of that. There is no line search: what does not converge at once to a
point that meets the conditions of first and second order is left to IPOPT.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from sosctrl import meter

MOST_SIZE = 700  # unknowns and rows together, beyond which a sparse factor is the cheaper
_STEPS = 7
_FARTHEST = 2.5  # a longer step, in scaled units, shows that the guess was not near
_SHIFT = 1e-10  # of the diagonal, for directions that change nothing and for rows that repeat others
_CONVERGING = 1e-3  # from this error on, the last factor will do


@dataclass(frozen=True)
class LocalOptimum:
    """The multipliers are those of the unknowns and then of the rows, negative at a lower bound as CasADi has them."""

    cost: float
    point: np.ndarray
    rows: np.ndarray
    multipliers: np.ndarray


class _Evaluation:
    """One of CasADi's functions on fixed arrays, which spares it all conversions."""

    def __init__(self, function: Any, *arguments: np.ndarray) -> None:
        self._buffer, self.run = function.buffer()
        self.results = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for setter, arrays in ((self._buffer.set_arg, arguments), (self._buffer.set_res, self.results)):
            for k, array in enumerate(arrays):
                setter(k, array.data)
        #: The rows and the columns of the last result's entries.
        self.pattern = np.array(function.sparsity_out(function.n_out() - 1).get_triplet(), dtype=int)


class ActiveSet:
    """For the program of an IPOPT solver, with its derivatives. Each row is at least zero, or ``equal`` to it."""

    def __init__(self, ipopt: Any, equal: np.ndarray, tolerance: float) -> None:
        self._equal, self._tolerance = equal, tolerance
        self._point, self._parameters = np.zeros(ipopt.nnz_in("x0")), np.zeros(ipopt.nnz_in("p"))
        self._prices, self._one = np.zeros(len(equal)), np.ones(1)
        given = self._point, self._parameters
        self._cost, self._rows = (_Evaluation(ipopt.get_function(name), *given) for name in ("nlp_grad_f", "nlp_jac_g"))
        self._curvature = _Evaluation(ipopt.get_function("nlp_hess_l"), *given, self._one, self._prices)
        self._instructions = ipopt.get_function("nlp_jac_g").n_instructions()

    def solve(
        self, guess: np.ndarray, multipliers: np.ndarray, parameters: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> LocalOptimum | None:
        x, prices, equal, fixed = self._point, self._prices, self._equal, lower == upper
        x[:], self._parameters[:], prices[:] = np.clip(guess, lower, upper), parameters, multipliers[len(x) :]
        slope, factor, earlier = -multipliers[: len(x)], None, np.zeros(0, dtype=bool)
        for count in range(_STEPS + 1):
            rows, gradient = self._evaluated()
            slope = gradient if count else slope  # at first, the old multipliers say better which bounds hold
            low, high = fixed | (x - lower < slope), upper - x < -slope
            binding = equal | (rows < -prices)
            misses = x - np.clip(x - gradient, lower, upper), np.where(binding, rows, prices)
            if (error := np.abs(np.concatenate(misses)).max()) < self._tolerance and factor:
                of_bounds = np.where(low | high, -gradient, 0)
                cost = float(self._cost.results[0][0])
                return LocalOptimum(cost, x.copy(), rows.copy(), np.concatenate([of_bounds, prices]))
            if count == _STEPS or not np.isfinite(error):
                break
            unknown = np.concatenate([~(low | high), binding])
            if error > _CONVERGING or not np.array_equal(unknown, earlier):
                factor, earlier = self._factored(unknown), unknown
            if factor is None:
                break
            # Each unknown at a bound goes onto it, and each row that does not bind loses its price.
            step = np.concatenate([np.where(low, lower, np.where(high, upper, x)) - x, np.where(binding, 0, -prices)])
            right = np.concatenate([gradient, rows]) + self._times(step)
            step[unknown] = -lapack.dsytrs(*factor, right[unknown], lower=True)[0]
            if not np.abs(step[: len(x)]).max() < _FARTHEST:
                break
            x[:] = np.clip(x + step[: len(x)], lower, upper)
            prices += step[len(x) :]
        return None

    def _evaluated(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows, and the gradient of the Lagrangian without the bounds."""
        meter.charge("Newton step")
        meter.charge("IPOPT instruction", self._instructions)
        self._cost.run()
        self._rows.run()
        (rows, slopes), (row, column) = self._rows.results, self._rows.pattern
        return rows, self._cost.results[1] + np.bincount(column, slopes * self._prices[row], len(self._point))

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the lower triangle of Newton's matrix: their rows, their columns and their values."""
        (left, right), (row, column) = self._curvature.pattern, self._rows.pattern
        values = np.concatenate([self._curvature.results[0], self._rows.results[1]])
        return np.concatenate([right, row + len(self._point)]), np.concatenate([left, column]), values

    def _times(self, step: np.ndarray) -> np.ndarray:
        rows, columns, values = self._entries()
        below = np.bincount(rows, values * step[columns], len(step))
        return below + np.bincount(columns, values * step[rows] * (rows != columns), len(step))

    def _factored(self, unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Of Newton's matrix on these unknowns and rows; None unless the cost curves up along the constraints."""
        meter.charge("Newton step")
        meter.charge("IPOPT instruction", 2 * self._instructions)
        self._curvature.run()
        (rows, columns, values), places = self._entries(), np.cumsum(unknown) - 1
        kept, size, free = unknown[rows] & unknown[columns], places[-1] + 1, places[len(self._point) - 1] + 1
        matrix = np.zeros((size, size), order="F")
        matrix[places[rows[kept]], places[columns[kept]]] = values[kept]
        np.einsum("ii->i", matrix)[:] += np.where(np.arange(size) < free, _SHIFT, -_SHIFT)
        factor, pivots, failure = lapack.dsytrf(matrix, lower=True, lwork=64 * size, overwrite_a=True)
        negative = np.count_nonzero((pivots > 0) & (factor.diagonal() < 0)) + np.count_nonzero(pivots < 0) // 2
        return None if failure or negative != size - free else (factor, pivots)
