"""A program as sparse equations between monomial coefficients: the form that general solvers take."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sosctrl import clock
from sosctrl.sos import basis
from sosctrl.sos.module import Block, Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result, gram_factor


@dataclass(frozen=True)
class Maps:
    """Between the Chebyshev and monomial coefficients of a module.

    Each block has the matrix from Chebyshev to monomial coefficients of its basis, and the map from its
    flattened monomial Gram matrix to the monomial coefficients of its term.
    """

    to_monomials: sparse.csc_array
    to_chebyshev: sparse.csc_array
    blocks: list[tuple[np.ndarray, sparse.csc_array]]

    def localisers(self, moments: np.ndarray) -> Iterator[np.ndarray]:
        """Each block's localising matrix, from and in the Chebyshev basis. The first is the moment matrix."""
        of_monomials = moments @ self.to_chebyshev
        for change, gram_map in self.blocks:
            yield change.T @ (of_monomials @ gram_map).reshape(change.shape) @ change


class ConicForm:
    """Maximise ``c'z`` subject to ``b + B z = sum of A vec(X)``, X semidefinite, for each constraint."""

    def __init__(self, program: SOSProgram) -> None:
        self.program = program
        self._changes: dict[Hashable, list[sparse.csc_array]] = {}
        self._blocks: dict[Hashable, tuple[np.ndarray, sparse.csc_array]] = {}

    def maps(self, module: Module) -> Maps:
        """Pieces share most of these."""
        if module.signature not in self._changes:
            generic = Polynomial.generic(module.space)
            images = generic.to_monomials(), generic.from_monomials()
            self._changes[module.signature] = [image.matrix(module.space, module.dimension) for image in images]
        blocks = []
        for block in module.blocks:
            weight = block.weight.polynomial
            if (key := (module.signature, weight.exponents.tobytes(), weight.values.tobytes())) not in self._blocks:
                self._blocks[key] = _block_maps(module, block)
            blocks.append(self._blocks[key])
        to_monomials, to_chebyshev = self._changes[module.signature]
        return Maps(to_monomials, to_chebyshev, blocks)

    @property
    def c(self) -> np.ndarray:
        return self.program.objective[self.program.independent]

    def equations(self, index: int) -> tuple[np.ndarray, sparse.csc_array, list[sparse.csc_array]]:
        """b, B and each block's A, for one constraint."""
        constraint = self.program.constraints[index]
        maps = self.maps(constraint.module)
        matrix = maps.to_monomials @ constraint.expression.matrix(constraint.module.space, self.program.width)
        return (
            matrix[:, [0]].toarray()[:, 0],
            matrix[:, self.program.independent],
            [A for _, A in maps.blocks],
        )

    def result(
        self,
        free: np.ndarray,
        grams: Sequence[Sequence[np.ndarray]],
        moments: Sequence[np.ndarray],
        late: bool,
    ) -> Result:
        """Back from a solver's monomial Gram matrices and moments."""
        z = np.zeros(self.program.width)
        z[0], z[self.program.independent] = 1, free
        maps = [self.maps(constraint.module) for constraint in self.program.constraints]
        factors = [
            [np.linalg.solve(change, gram_factor(gram)) for (change, _), gram in zip(mapping.blocks, matrices)]
            for mapping, matrices in zip(maps, grams)
        ]
        return Result(z, factors, [mapping.to_monomials.T @ y for mapping, y in zip(maps, moments)], late)


def _block_maps(module: Module, block: Block) -> tuple[np.ndarray, sparse.csc_array]:
    clock.check()
    exponents = module.exponents(block.degrees)
    change = Polynomial.generic(exponents).to_monomials().matrix(exponents, block.side).toarray()
    doubled = module.exponents([2 * k for k in block.degrees], reduced=False)
    weight = block.weight.polynomial.to_monomials()
    terms = Polynomial(
        basis.tensor([doubled, weight.exponents]),
        np.repeat(np.arange(len(doubled)), len(weight.values)),
        np.tile(weight.values, len(doubled)),
    )
    if module.rules:
        terms = module.reduce(terms.from_monomials()).to_monomials()
    entry_to_monomial = basis.locate(doubled, basis.tensor([exponents, exponents]))
    return change, terms.matrix(module.space, len(doubled))[:, entry_to_monomial]
