"""A program sampled at unisolvent points.

With P the values of an orthonormal Gram basis and g those of a weight, each constraint reads

    b + B z = sum over blocks of g * diag(P X P'),

and its multiplier y is a signed quadrature rule for the constraint's measure.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter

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
from sosctrl.sos.program import FreePart, SOSProgram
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

    constraint: int  # its place in the program
    rows: slice
    blocks: slice
    places: slice
    B: np.ndarray


class Sampled:
    """The data b, B and c, and the bases at the points. Equations of one shape are neighbours."""

    def __init__(self, program: SOSProgram, team: Team) -> None:
        self.program, self.team = program, team
        self.unknowns = program.independent
        self.c = program.objective[self.unknowns]
        free_parts = program.free_parts(self.unknowns)
        kinds: dict[Hashable, int] = {}
        shapes = [
            (kinds.setdefault(constraint.module.signature, len(kinds)), len(part.support))
            for constraint, part in zip(program.constraints, free_parts)
        ]
        order = sorted(range(len(shapes)), key=shapes.__getitem__)
        #: The equations that have the same points and bases, and those that also hold as many unknowns.
        self.same_blocks, self.same_shapes = (_runs([shapes[index][:count] for index in order]) for count in (1, 2))
        self._modules = modules = [program.constraints[index].module for index in order]
        parts = [free_parts[index] for index in order]
        supports = [part.support for part in parts]
        self.order = sum(block.side for module in modules for block in module.blocks)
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
        self.equations = [
            Equation(index, rows, blocks, places, B.T)
            for index, (rows, blocks, places), B in zip(order, spans, transposes)
        ]
        self._points = [modules[members[0]].points() for members in self.same_blocks]
        self.blocks: list[SampledBlock] = []
        for members, points in zip(self.same_blocks, self._points):
            self._sample(members, points, parts[members.start : members.stop])
            self.blocks += self._blocks_of(members, points)

        self._z, self._yB, self._y, self._Bz = (np.zeros(len(array)) for array in (*[self.columns] * 2, *[self.b] * 2))
        self._products = Tape(team)
        for members in self.same_shapes:
            self._products.for_each(members, self._record_products)

    def _record_products(self, index: int) -> None:
        tape, equation = self._products, self.equations[index]
        tape.task()
        dense.product(tape, self._Bz[equation.rows], equation.B, self._z[equation.places])
        dense.product(tape, self._yB[equation.places], equation.B.T, self._y[equation.rows])

    def _sample(self, members: range, points: np.ndarray, parts: Sequence[FreePart]) -> None:
        """b and B of constraints that share their points."""
        ends = np.cumsum([1 + len(part.support) for part in parts])
        columns = [
            first + np.r_[0, 1 + np.argsort(self.free.orders[index])][part.columns]
            for index, part, first in zip(members, parts, [0, *ends])
        ]
        needed, rows = np.unique(np.concatenate([part.rows for part in parts]), return_inverse=True)
        entries = np.concatenate([part.values for part in parts]), (np.concatenate(columns), rows)
        stacked, exponents = sparse.csr_array(entries, (ends[-1], len(needed))), self._modules[members[0]].space[needed]
        for chunk in _chunks(points):
            clock.check()
            for index, values in zip(members, np.split(stacked @ basis.evaluate(exponents, points[chunk]), ends)):
                self.b[self.equations[index].rows][chunk], self.equations[index].B[chunk] = values[0], values[1:].T

    def _blocks_of(self, members: range, points: np.ndarray) -> list[SampledBlock]:
        first = self._modules[members[0]]
        bases = {
            degrees: _orthonormal(first.exponents(degrees), points)
            for degrees in {block.degrees for block in first.blocks}
        }
        return [
            SampledBlock(self.equations[index].rows, *bases[block.degrees], block.weight.polynomial(points))
            for index in members
            for block in self._modules[index].blocks
        ]

    def times(self, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B z and B' y, in one pass over B."""
        self._z[:], self._y[:] = z[self.columns], y
        self._products.run()
        return self._Bz.copy(), np.bincount(self.columns, self._yB, len(z))

    def moments(self, y: np.ndarray) -> list[np.ndarray]:
        """Each quadrature rule applied to the basis of its space."""
        moments: dict[int, np.ndarray] = {}
        for members, points in zip(self.same_blocks, self._points):
            rules = np.array([y[self.equations[index].rows] for index in members])
            space = self._modules[members[0]].space
            values = sum(rules[:, chunk] @ basis.evaluate(space, points[chunk]).T for chunk in _chunks(points))
            moments |= {self.equations[index].constraint: row for index, row in zip(members, np.asarray(values))}
        return [moments[index] for index in range(len(moments))]

    def factors(self, by_block: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """Gram factors by constraint and block, in the Chebyshev basis."""
        changed = [block.to_chebyshev @ factor for block, factor in zip(self.blocks, by_block)]
        return [changed[equation.blocks] for equation in sorted(self.equations, key=attrgetter("constraint"))]


def _runs(keys: Sequence[Hashable]) -> list[range]:
    """The stretches of equal neighbours."""
    starts = [k for k, key in enumerate(keys) if not k or key != keys[k - 1]]
    return [range(*ends) for ends in pairwise([*starts, len(keys)])]


def _orthonormal(exponents: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = basis.evaluate(exponents, points)
    inverse = linalg.inv(np.linalg.cholesky(values @ values.T / len(points))).T
    return (inverse.T @ values).T, inverse


def _chunks(points: np.ndarray) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK)]
