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

_DENSE_OPERATIONS = 1e7  # up to which a dense product takes less time than making a sparse matrix


@dataclass(frozen=True)
class Constraint:
    """``expression`` lies in ``module``; it is in normal form there."""

    name: str
    expression: Polynomial
    module: Module
    multipliers: list[tuple[int, Polynomial]]  # the multiples of equalities that were taken from it

    @cached_property
    def rows(self) -> np.ndarray:
        """Of each term, its place in the module's space."""
        return basis.locate(self.module.space, self.expression.exponents)


@dataclass(frozen=True)
class FreePart:
    """A constraint's coefficients, entry by entry. Column 0 is its constant, and the others are its support's."""

    #: Places among some unknowns: the whole groups that it holds.
    support: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def gram(self) -> np.ndarray:
        """The inner products of the unknowns' columns."""
        side, in_each_row = len(self.support) + 1, np.bincount(self.rows).astype(float)
        afford(f"a constraint on {side:,} unknowns", memory=40 * side**2, operations=30 * in_each_row @ in_each_row)
        if len(in_each_row) * side**2 > _DENSE_OPERATIONS:
            matrix = sparse.csc_array((self.values, (self.rows, self.columns)), shape=(len(in_each_row), side))
            return (matrix.T @ matrix).toarray()[1:, 1:]
        dense = np.bincount(self.rows * side + self.columns, self.values, len(in_each_row) * side).reshape(-1, side)
        return (dense.T @ dense)[1:, 1:]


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
    def independent(self) -> np.ndarray:
        """A largest set of unknowns that no constraint can tell from zero in any combination.

        The others may be set to zero: solvers need a matrix of full rank.
        """
        squares = np.zeros(self.width)
        for constraint in self.constraints:
            np.add.at(squares, constraint.expression.columns, constraint.expression.values**2)
        live = np.flatnonzero(squares[1:] > 1e-24) + 1
        parts = self.free_parts(live)
        lengths = (np.sqrt(squares[live[part.support]]) for part in parts)
        products = (part.gram() / np.outer(length, length) for part, length in zip(parts, lengths))
        return live[BlockMatrix(self.labels(live), [part.support for part in parts]).independent(products, 1e-11)]

    def free_parts(self, unknowns: np.ndarray) -> list[FreePart]:
        """Of each constraint, with all but these unknowns at zero."""
        groups, places = self.labels(np.arange(self.width)), np.full(self.width, -1)
        places[unknowns] = np.arange(len(unknowns))
        starts, parts = np.searchsorted(unknowns, [1, *(group.stop for group in self.groups)]), []
        for constraint in self.constraints:
            clock.check()
            columns, values = constraint.expression.columns, constraint.expression.values
            held = np.flatnonzero(np.bincount(groups[columns[columns > 0]]))
            sizes = starts[held + 1] - starts[held]
            support, kept = (
                np.repeat(starts[held], sizes) + basis.counting(sizes),
                (places[columns] >= 0) | (columns == 0),
            )
            columns = np.searchsorted(support, places[columns[kept]], side="right")
            parts.append(FreePart(support, constraint.rows[kept], columns, values[kept]))
        return parts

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
        total = self.number.values[self.number.columns == 0].sum()
        for index in self.constraints:
            constraint = self.program.constraints[index]
            is_constant = constraint.expression.columns == 0
            total += moments[index][constraint.rows[is_constant]] @ constraint.expression.values[is_constant]
        return float(total)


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
