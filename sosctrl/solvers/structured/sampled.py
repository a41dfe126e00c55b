"""A program sampled at unisolvent points.

With P the values of an orthonormal Gram basis and g those of a weight, each constraint reads

    b + B z = sum over blocks of g * diag(P X P'),

and its multiplier y is a signed quadrature rule for the constraint's measure.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from sosctrl import clock, meter
from sosctrl.budget import afford
from sosctrl.native import dense
from sosctrl.native.storage import matrices
from sosctrl.native.tape import Tape
from sosctrl.native.team import Team
from sosctrl.sos import basis
from sosctrl.sos.cholesky import BlockMatrix
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.size import Shape

_CHUNK = 256  # points at a time, so that no table of all basis values at all points is ever held


@dataclass(frozen=True)
class SampledBlock:
    """One Gram matrix. Blocks with the same basis share their arrays."""

    rows: slice  # its constraint's
    P: np.ndarray  # (points, side), with P'P = points * I
    to_chebyshev: np.ndarray
    g: np.ndarray


@dataclass(frozen=True)
class Equation:
    """One constraint: its rows in y, its blocks, its places in the list of all columns, and its free part."""

    rows: slice
    blocks: slice
    places: slice
    B: np.ndarray


class Sampled:
    """The data b, B and c, and the bases at the points."""

    def __init__(self, program: SOSProgram, team: Team) -> None:
        self.program, self.team = program, team
        modules = [constraint.module for constraint in program.constraints]
        self.unknowns = program.independent
        self.c = program.objective[self.unknowns]
        self.order = sum(block.side for module in modules for block in module.blocks)
        supports, parts = zip(*(program.free_part(index, self.unknowns) for index in range(len(modules))))
        #: The layout of the Schur complement of the unknowns, whose order each equation's columns follow.
        self.free = BlockMatrix(program.labels(self.unknowns), supports)
        # A plan could only estimate the unknowns of each constraint. Now they are known.
        words = sum(Shape.of(module, len(support)).words for module, support in zip(modules, supports))
        afford("solving the program", memory=8 * (words + self.free.words))
        meter.charge("sampled number", words + self.free.words)
        self.columns = np.concatenate([support[order] for support, order in zip(supports, self.free.orders)])
        counts = ([module.dimension, len(module.blocks), len(support)] for module, support in zip(modules, supports))
        edges = np.cumsum([[0, 0, 0], *counts], axis=0)
        #: The first row of each equation.
        self.starts, self.b = edges[:-1, 0], np.empty(edges[-1, 0])
        transposes = matrices((len(support), module.dimension) for module, support in zip(modules, supports))
        spans = (map(slice, first, last) for first, last in pairwise(edges.tolist()))
        self.equations = [Equation(rows, blocks, places, B.T) for (rows, blocks, places), B in zip(spans, transposes)]
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for index, module in enumerate(modules):
            alike[module.signature].append(index)
        self._alike = [(members, modules[members[0]].points()) for members in alike.values()]
        blocks = {}
        for members, points in self._alike:
            self._sample(members, points, [parts[i][:, np.r_[0, self.free.orders[i] + 1]].T for i in members])
            blocks.update(self._blocks_of(members, points))
        self.blocks = [block for index in range(len(modules)) for block in blocks[index]]

        self._z, self._yB, self._y, self._Bz = (np.zeros(len(array)) for array in (*[self.columns] * 2, *[self.b] * 2))
        self._products = tape = Tape(team)
        for equation in self.equations:
            tape.task()
            dense.product(tape, self._Bz[equation.rows], equation.B, self._z[equation.places])
            dense.product(tape, self._yB[equation.places], equation.B.T, self._y[equation.rows])

    def _sample(self, members: list[int], points: np.ndarray, coefficients: list[sparse.csr_array]) -> None:
        """b and B of constraints that share their points."""
        stacked = sparse.vstack(coefficients, format="csr")
        needed, ends = np.unique(stacked.indices), np.cumsum([matrix.shape[0] for matrix in coefficients])
        stacked, exponents = stacked[:, needed], self.program.constraints[members[0]].module.space[needed]
        for chunk in _chunks(points):
            clock.check()
            for index, values in zip(members, np.split(stacked @ basis.evaluate(exponents, points[chunk]), ends)):
                self.b[self.equations[index].rows][chunk], self.equations[index].B[chunk] = values[0], values[1:].T

    def _blocks_of(self, members: list[int], points: np.ndarray) -> dict[int, list[SampledBlock]]:
        modules = {index: self.program.constraints[index].module for index in members}
        first = modules[members[0]]
        bases = {
            degrees: _orthonormal(first.exponents(degrees), points)
            for degrees in {block.degrees for block in first.blocks}
        }
        return {
            index: [
                SampledBlock(self.equations[index].rows, *bases[block.degrees], block.weight.polynomial(points))
                for block in module.blocks
            ]
            for index, module in modules.items()
        }

    def times(self, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B z and B' y, in one pass over B."""
        self._z[:], self._y[:] = z[self.columns], y
        self._products.run()
        return self._Bz.copy(), np.bincount(self.columns, self._yB, len(z))

    def moments(self, y: np.ndarray) -> list[np.ndarray]:
        """Each quadrature rule applied to the basis of its space."""
        moments: dict[int, np.ndarray] = {}
        for members, points in self._alike:
            rules = np.array([y[self.equations[index].rows] for index in members])
            space = self.program.constraints[members[0]].module.space
            values = sum(rules[:, chunk] @ basis.evaluate(space, points[chunk]).T for chunk in _chunks(points))
            moments |= dict(zip(members, np.asarray(values)))
        return [moments[index] for index in range(len(moments))]

    def factors(self, by_block: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """Gram factors by constraint and block, in the Chebyshev basis."""
        changed = [block.to_chebyshev @ factor for block, factor in zip(self.blocks, by_block)]
        return [changed[equation.blocks] for equation in self.equations]


def _orthonormal(exponents: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = basis.evaluate(exponents, points)
    inverse = linalg.inv(np.linalg.cholesky(values @ values.T / len(points))).T
    return (inverse.T @ values).T, inverse


def _chunks(points: np.ndarray) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK)]
