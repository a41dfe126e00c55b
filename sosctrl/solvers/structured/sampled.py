"""A program sampled at unisolvent points.

With P the values of an orthonormal Gram basis and g those of a weight, each constraint reads

    b + B z = sum over blocks of g * diag(P X P'),

and its multiplier y is a signed quadrature rule for the constraint's measure. Constraints with the same
points and bases are stacked, so that one NumPy call serves them all.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from sosctrl.sos import basis
from sosctrl.sos.cholesky import BlockMatrix
from sosctrl.sos.module import Module
from sosctrl.sos.program import SOSProgram
from sosctrl.threads import Team

_CHUNK = 256  # points at a time, so that no table of all basis values at all points is ever held
_TASKS = 5  # stacks are cut into about this many shares of work for the threads, whatever their number
_LEAST_TASK = 2e6


@dataclass(frozen=True)
class Family:
    """The blocks of a stack that share a basis."""

    positions: list[int]  # among the blocks of each constraint
    P: np.ndarray  # (points, side), with P'P = points * I
    to_chebyshev: np.ndarray
    roots: np.ndarray  # of the size of each weight: (constraints, blocks, points)
    signs: np.ndarray


@dataclass(frozen=True)
class Stack:
    """Constraints that share their points. Their multipliers are consecutive in y."""

    members: list[int]
    first: int  # the place of the first among the equations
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
    """The data b, B and c, and the bases at the points."""

    def __init__(self, program: SOSProgram, team: Team) -> None:
        self.program, self.team = program, team
        modules = [constraint.module for constraint in program.constraints]
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for index in sorted(range(len(modules)), key=lambda index: -modules[index].dimension):
            alike[modules[index].signature].append(index)
        self.unknowns = program.independent
        self.c = program.objective[self.unknowns]
        self.b = np.empty(sum(module.dimension for module in modules))
        self.order = sum(block.side for module in modules for block in module.blocks)
        self._free_parts = [program.free_part(index, self.unknowns) for index in range(len(modules))]
        #: The Schur complement of the unknowns, with a term for each constraint. Equations follow its order.
        self.free = BlockMatrix(program.labels(self.unknowns), [columns for columns, _ in self._free_parts])
        self.stacks: list[Stack] = []
        self.equations: list[Equation] = []
        task = max(sum(map(_work, modules)) / _TASKS, _LEAST_TASK)
        for members in alike.values():
            module = modules[members[0]]
            points = module.points()
            bases = {block.degrees: None for block in module.blocks}
            orthonormal = {degrees: _orthonormal(module.exponents(degrees), points) for degrees in bases}
            for part in _split(members, len(members) * _work(module) / task):
                self._add_stack(part, points, orthonormal, task)
            self._add_equations(members, points)

    def _add_stack(self, members: list[int], points: np.ndarray, orthonormal: dict[Any, Any], task: float) -> None:
        modules = [self.program.constraints[index].module for index in members]
        families = []
        for degrees, (P, to_chebyshev) in orthonormal.items():
            positions = [i for i, block in enumerate(modules[0].blocks) if block.degrees == degrees]
            for part in _split(positions, len(members) * len(positions) * P.size * P.shape[1] / task):
                g = np.array([[module.blocks[i].weight.polynomial(points) for i in part] for module in modules])
                families.append(Family(part, P, to_chebyshev, np.sqrt(np.abs(g)), np.where(g < 0, -1.0, 1.0)))
        first = sum(len(stack.members) for stack in self.stacks)
        start = self.stacks[-1].rows.stop if self.stacks else 0
        rows = slice(start, start + len(members) * len(points))
        self.stacks.append(Stack(members, first, modules[0].space, points, rows, families))

    def _add_equations(self, members: list[int], points: np.ndarray) -> None:
        coefficients = []
        for index in members:
            (columns, matrix), order = self._free_parts[index], self.free.orders[index]
            start = self.equations[-1].rows.stop if self.equations else 0
            self.equations.append(
                Equation(slice(start, start + len(points)), columns[order], np.empty((len(points), len(columns))))
            )
            coefficients.append(matrix[:, np.r_[0, order + 1]].T)
        needed = np.unique(np.concatenate([matrix.indices for matrix in coefficients]))
        coefficients = [matrix[:, needed] for matrix in coefficients]
        exponents = self.program.constraints[members[0]].module.space[needed]

        def sample(chunk: slice) -> None:
            values = basis.evaluate(exponents, points[chunk])
            for equation, matrix in zip(self.equations[-len(members) :], coefficients):
                sampled = matrix @ values
                self.b[equation.rows][chunk], equation.B[chunk] = sampled[0], sampled[1:].T

        self.team.map(sample, _chunks(points))

    def B_times(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([equation.B @ z[equation.columns] for equation in self.equations])

    def times_B(self, y: np.ndarray) -> np.ndarray:
        product = np.zeros(len(self.c))
        for equation in self.equations:
            product[equation.columns] += y[equation.rows] @ equation.B
        return product

    def moments(self, y: np.ndarray) -> list[np.ndarray]:
        """Each quadrature rule applied to the basis of its space."""
        moments: dict[int, np.ndarray] = {}
        for stack in self.stacks:
            values = sum(
                stack.of(y)[:, c] @ basis.evaluate(stack.space, stack.points[c]).T for c in _chunks(stack.points)
            )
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


def _orthonormal(exponents: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = basis.evaluate(exponents, points)
    inverse = linalg.inv(np.linalg.cholesky(values @ values.T / len(points))).T
    return values.T @ inverse, inverse


def _work(module: Module) -> int:
    return module.dimension * sum(block.side**2 for block in module.blocks)


def _split(items: list[int], parts: float) -> list[list[int]]:
    return [part.tolist() for part in np.array_split(items, min(max(round(parts), 1), len(items)))]


def _chunks(points: np.ndarray) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK)]
