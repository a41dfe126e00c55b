"""A program sampled at unisolvent points.

With P the values of an orthonormal Gram basis and g those of a weight, each constraint reads

    b + B z = sum over blocks of g * diag(P X P'),

and its multiplier y is a signed quadrature rule for the constraint's measure. Constraints with the same
points and bases are stacked, so that one NumPy call serves them all.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sosctrl.sos import basis
from sosctrl.sos.program import Program

_CHUNK = 256  # points at a time, so that no table of all basis values at all points is ever held


@dataclass(frozen=True)
class Family:
    """The blocks of a stack that share a basis."""

    positions: list[int]  # among the blocks of each constraint
    P: np.ndarray  # (points, side), with P'P = points * I
    to_chebyshev: np.ndarray
    weights: np.ndarray  # (constraints, blocks, points)


@dataclass(frozen=True)
class Stack:
    """Constraints that share their points. Their multipliers are consecutive in y."""

    members: list[int]
    space: np.ndarray
    points: np.ndarray
    rows: slice
    families: list[Family]

    def of(self, vector: np.ndarray) -> np.ndarray:
        """This stack's part of a vector like y, a row for each constraint."""
        return vector[self.rows].reshape(len(self.members), -1)


@dataclass(frozen=True)
class Equation:
    """The free part of one constraint."""

    rows: slice
    columns: np.ndarray
    B: np.ndarray


class Sampled:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.unknowns = program.independent
        self.c = program.objective[self.unknowns]
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for index, constraint in enumerate(program.constraints):
            alike[constraint.module.signature].append(index)
        self.b = np.empty(sum(constraint.module.dimension for constraint in program.constraints))
        self.stacks: list[Stack] = []
        self.equations: list[Equation] = []
        for members in alike.values():
            self._add_stack(members)
        self.order = sum(block.side for constraint in program.constraints for block in constraint.module.blocks)

    def _add_stack(self, members: list[int]) -> None:
        modules = [self.program.constraints[index].module for index in members]
        points, space = modules[0].points(), modules[0].space
        first = self.stacks[-1].rows.stop if self.stacks else 0
        families = []
        for degrees in dict.fromkeys(block.degrees for block in modules[0].blocks):
            positions = [i for i, block in enumerate(modules[0].blocks) if block.degrees == degrees]
            values = basis.evaluate(modules[0].exponents(degrees), points)
            inverse = linalg.inv(np.linalg.cholesky(values @ values.T / len(points))).T
            weights = np.array([[module.blocks[i].weight.polynomial(points) for i in positions] for module in modules])
            families.append(Family(positions, values.T @ inverse, inverse, weights))
        self.stacks.append(Stack(members, space, points, slice(first, first + len(members) * len(points)), families))

        coefficients = []
        for k, index in enumerate(members):
            used, matrix = self.program.matrices[index]
            free = np.isin(used, self.unknowns)
            rows = slice(first + k * len(points), first + (k + 1) * len(points))
            B = np.empty((len(points), free.sum()), order="F")
            self.equations.append(Equation(rows, np.searchsorted(self.unknowns, used[free]), B))
            coefficients.append(matrix[:, free | (used == 0)].T)
        needed = np.unique(np.concatenate([matrix.indices for matrix in coefficients]))
        coefficients = [matrix[:, needed] for matrix in coefficients]
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            values = basis.evaluate(space[needed], points[chunk])
            for equation, matrix in zip(self.equations[-len(members) :], coefficients):
                sampled = matrix @ values
                self.b[equation.rows][chunk], equation.B[chunk] = sampled[0], sampled[1:].T

    def B_times(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([equation.B @ z[equation.columns] for equation in self.equations])

    def times_B(self, y: np.ndarray) -> np.ndarray:
        product = np.zeros(len(self.c))
        for equation in self.equations:
            product[equation.columns] += y[equation.rows] @ equation.B
        return product

    def moments(self, y: np.ndarray) -> list[np.ndarray]:
        """Each quadrature rule applied to the basis of its space."""
        moments = {}
        for stack in self.stacks:
            chunks = (slice(start, start + _CHUNK) for start in range(0, len(stack.points), _CHUNK))
            values = sum(stack.of(y)[:, c] @ basis.evaluate(stack.space, stack.points[c]).T for c in chunks)
            moments |= dict(zip(stack.members, np.asarray(values)))
        return [moments[index] for index in range(len(moments))]

    def factors(self, stacked: list[np.ndarray]) -> list[list[np.ndarray]]:
        """Gram factors by constraint and block in the Chebyshev basis, from those by family."""
        found: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
        pairs = ((stack, family) for stack in self.stacks for family in stack.families)
        for (stack, family), factors in zip(pairs, stacked):
            for index, own in zip(stack.members, family.to_chebyshev @ factors):
                found[index] |= dict(zip(family.positions, own))
        return [[found[index][i] for i in range(len(found[index]))] for index in range(len(found))]
