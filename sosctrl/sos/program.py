"""An SOS program: maximise an affine function of unknown polynomials, subject to memberships of modules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from sosctrl import clock, meter
from sosctrl.budget import afford
from sosctrl.concurrency import cached_property
from sosctrl.sos import basis
from sosctrl.sos.cholesky import BlockMatrix
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial


@dataclass(frozen=True)
class Constraint:
    """``expression`` lies in ``module``; it is in normal form there."""

    name: str
    expression: Polynomial
    module: Module
    multipliers: list[tuple[int, Polynomial]]  # the multiples of equalities that were taken from it


@dataclass
class SOSProgram:
    """Unknowns are numbered from one: z[0] is the number one, so column 0 of a matrix is its constant."""

    constraints: list[Constraint] = field(default_factory=list)
    groups: list[range] = field(default_factory=list)
    objective: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @property
    def width(self) -> int:
        return self.groups[-1].stop if self.groups else 1

    def unknown(self, span: Polynomial) -> Polynomial:
        """Any combination of the polynomials in the columns of ``span``."""
        first = self.width
        self.groups.append(range(first, first + int(span.columns.max(initial=-1)) + 1))
        return Polynomial(span.exponents, span.columns + first, span.values)

    def require(self, name: str, expression: Polynomial, module: Module) -> int:
        """Returns the index of the new constraint."""
        clock.check()
        meter.charge("constraint")
        multipliers = []
        for label, equality in module.loose:
            degrees = [top - equality.degree(group) for top, (group, _) in zip(module.degrees, module.limited)]
            if min(degrees) >= 0:
                multipliers.append((label, self.unknown(Polynomial.generic(module.exponents(degrees)))))
                expression -= multipliers[-1][1] * equality
        expression, quotients = module.divide(expression)
        multipliers += quotients.items()
        inside = basis.locate(module.space, expression.exponents) >= 0
        # A term outside the space would alias at sample points, and the solver's value would mean nothing.
        if np.abs(expression.values[~inside]).max(initial=0) > 1e-7 * np.abs(expression.values).max(initial=0):
            raise ValueError(f"the constraint '{name}' has terms beyond the degree of its module")
        self.constraints.append(Constraint(name, expression.where(inside), module, multipliers))
        return len(self.constraints) - 1

    def maximise(self, number: Polynomial, first: int = 0) -> "Objective":
        """Add a number to the objective. It belongs with the constraints from ``first`` to the latest."""
        earlier = np.pad(self.objective, (0, self.width - len(self.objective)))
        self.objective = earlier + np.bincount(number.columns, number.values, self.width)
        return Objective(self, number, range(first, len(self.constraints)))

    @cached_property
    def matrices(self) -> list[tuple[np.ndarray, sparse.csc_array]]:
        """For each constraint, the unknowns that it holds and its coefficient matrix on just those."""
        result = []
        for constraint in self.constraints:
            clock.check()
            terms = constraint.expression
            used = np.union1d([0], terms.columns)
            compact = Polynomial(terms.exponents, np.searchsorted(used, terms.columns), terms.values)
            result.append((used, compact.matrix(constraint.module.space, len(used))))
        return result

    @cached_property
    def independent(self) -> np.ndarray:
        """A largest set of unknowns that no constraint can tell from zero in any combination.

        The others may be set to zero: solvers need a matrix of full rank.
        """
        squares = np.zeros(self.width)
        for used, matrix in self.matrices:
            squares[used] += np.bincount(
                np.repeat(np.arange(len(used)), np.diff(matrix.indptr)), matrix.data**2, len(used)
            )
        live = np.flatnonzero(squares[1:] > 1e-24) + 1
        supports, matrices = zip(*(self.free_part(index, live) for index in range(len(self.constraints))))
        lengths = (np.sqrt(squares[live[support]]) for support in supports)
        products = (_gram(matrix)[1:, 1:] / np.outer(length, length) for matrix, length in zip(matrices, lengths))
        return live[BlockMatrix(self.labels(live), supports).independent(products, 1e-11)]

    def free_part(self, index: int, unknowns: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """Among these unknowns, the whole groups that a constraint holds; and its matrix on the constant and them."""
        used, matrix = self.matrices[index]
        groups = (self.groups[label] for label in np.unique(self.labels(used[1:])))
        spans = [np.arange(*np.searchsorted(unknowns, [group.start, group.stop])) for group in groups]
        places = np.concatenate([np.zeros(0, dtype=int), *spans])
        _, old, new = np.intersect1d(used, np.r_[0, unknowns[places]], assume_unique=True, return_indices=True)
        counts, wanted = np.zeros(len(places) + 2, dtype=matrix.indptr.dtype), np.zeros(len(used), dtype=bool)
        counts[new + 1], wanted[old] = np.diff(matrix.indptr)[old], True
        kept = np.repeat(wanted, np.diff(matrix.indptr))
        columns = matrix.data[kept], matrix.indices[kept], np.cumsum(counts, dtype=counts.dtype)
        return places, sparse.csc_array(columns, shape=(matrix.shape[0], len(places) + 1))

    def labels(self, unknowns: np.ndarray) -> np.ndarray:
        """The group of each unknown."""
        return np.searchsorted([group.stop for group in self.groups], unknowns, side="right")


@dataclass(frozen=True)
class Objective:
    """One part of a program's objective, where several relaxations share a solve."""

    program: SOSProgram
    number: Polynomial
    constraints: range

    def value(self, z: np.ndarray) -> float:
        return float(self.number.at(z).values.sum())

    def moment_value(self, moments: Sequence[np.ndarray]) -> float:
        """Of its part of the dual objective."""
        constants = (moments[i] @ self.program.matrices[i][1][:, [0]] for i in self.constraints)
        return float(sum(constants, np.zeros(1))[0] + self.number.values[self.number.columns == 0].sum())


def _gram(matrix: sparse.csc_array) -> np.ndarray:
    side, in_each_row = matrix.shape[1], np.bincount(matrix.indices).astype(float)
    afford(f"a constraint on {side:,} unknowns", memory=40 * side**2, operations=30 * in_each_row @ in_each_row)
    return (matrix.T @ matrix).toarray()


def kernel(exponents: np.ndarray, operator: Callable[[Polynomial], Polynomial]) -> Polynomial:
    """A span of the polynomials on the exponents that a linear operator sends to zero."""
    image = operator(Polynomial.generic(exponents))
    image = image.where(np.abs(image.values) > 1e-13 * np.abs(image.values).max(initial=0))
    _, rows = np.unique(basis.keys(image.exponents), return_inverse=True)
    matrix = sparse.csc_array((image.values, (rows, image.columns)), (rows.max(initial=0) + 1, len(exponents)))
    touched = np.diff(matrix.indptr) > 0
    parts = [Polynomial.generic(exponents[~touched])]
    width = len(parts[0].values)
    for members in _entangled(matrix, touched):
        side = len(members)
        afford(f"choosing among {side:,} terms of v", memory=100 * side**2, operations=10 * side**3)
        null = linalg.null_space(_triangle(matrix[:, members]), rcond=1e-11)
        term, column = np.nonzero(np.abs(null) > 1e-15)
        parts.append(Polynomial(exponents[members[term]], column + width, null[term, column]))
        width += null.shape[1]
    return Polynomial.sum(parts)


def _entangled(matrix: sparse.csc_array, columns: np.ndarray) -> list[np.ndarray]:
    """Among these columns, the groups that share rows and so may cancel.

    A column that is alone in some row cannot cancel, and without it others are alone in turn. That leaves few.
    """
    pattern, columns = sparse.csc_array(matrix != 0, dtype=float), columns.copy()
    while (alone := columns & (pattern.T @ (pattern @ columns == 1) > 0)).any():
        clock.check()
        columns &= ~alone
    places = np.flatnonzero(columns)
    if not len(places):
        return []
    left = pattern[:, places]
    _, labels = connected_components(sparse.block_array([[None, left.T], [left, None]]), directed=False)
    return [places[labels[: len(places)] == label] for label in np.unique(labels[: len(places)])]


def _triangle(matrix: sparse.csc_array) -> np.ndarray:
    """A matrix with the same kernel and no more rows than columns. Rows are taken in by turns, as the clock allows."""
    rows, (_, width) = sparse.csr_array(matrix)[np.unique(matrix.indices)], matrix.shape
    triangle, step = np.zeros((0, width)), max(2 * width, 500)
    for first in range(0, rows.shape[0], step):
        clock.check()
        dense = rows[first : first + step].toarray()
        stacked = np.vstack([triangle, dense / np.abs(dense).max(axis=1, keepdims=True)])
        triangle = linalg.qr(stacked, mode="r", check_finite=False)[0][:width]
    return triangle
