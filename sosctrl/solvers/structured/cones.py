"""The semidefinite blocks, held in Nesterov-Todd scaling.

The Gram matrices X and their moment matrices S are stored as a matrix G and a positive vector l, with

    X = G diag(l) G'    and    G' S G = diag(l).

Steps are taken in these scaled coordinates, where both are well conditioned however near to singular X and S come.
"""

import numpy as np

from sosctrl.solvers.structured.blocks import Blocks

_FAR = 1.12
_SPREAD = 0.3  # products within this factor of their mean count as well centred


class Cone:
    """All blocks at one iterate. Making one gives the blocks its scaling, so steps start only from the latest."""

    def __init__(self, blocks: Blocks, G: np.ndarray, spectrum: np.ndarray) -> None:
        self.blocks, self.G, self.spectrum = blocks, G, spectrum
        self.here, self.squares = blocks.diagonal(spectrum), blocks.scale(G, spectrum)
        by_row, by_column = spectrum.take(blocks.row), spectrum.take(blocks.column)
        self._inverse_means, self._relative = 2 / (by_row + by_column), 1 / np.sqrt(by_row * by_column)
        #: L with X = L L'.
        self.factor = G * np.sqrt(by_column)

    @classmethod
    def initial(cls, blocks: Blocks, x: float, s: float) -> "Cone":
        """X = x I and S = s I."""
        ones = np.ones(blocks.sampled.order)
        return cls(blocks, blocks.diagonal(ones * (x / s) ** 0.25), ones * (x * s) ** 0.5)

    def reach(self, D: np.ndarray, most: float = _FAR) -> float:
        """The longest step along D that stays in the cone, up to a little over one."""
        return -1 / self.blocks.least_eigenvalue(D * self._relative, -1 / most)

    def corrector(self, target: float, unmet: float, dX: np.ndarray, dS: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the predictor: changes whose sum aims at ``X S = target I``, second-order term included."""
        blocks = self.blocks
        second_order = blocks.symmetric(blocks.product(dX, dS)) * self._inverse_means
        R = blocks.diagonal(target / self.spectrum - self.spectrum) - second_order
        dS = dS + unmet * blocks.symmetric(blocks.product(blocks.transposed(self.G), self.G))
        return R - dS, dS

    def recentred(self, dX: np.ndarray, dS: np.ndarray, a: float, mean: float) -> np.ndarray:
        """dX, plus what moves the outlying eigenvalues of ``X S`` after a step ``a`` towards their mean."""
        blocks = self.blocks
        products, V = blocks.eigen(blocks.symmetric(blocks.product(self.here + a * dX, self.here + a * dS)))
        moves = np.maximum(np.clip(products, mean * _SPREAD, mean / _SPREAD) - products, -mean / _SPREAD) / a
        change = blocks.product(V * moves.take(blocks.column), blocks.transposed(V))
        return dX + blocks.symmetric(change) * self._inverse_means

    def moved(self, dX: np.ndarray, dS: np.ndarray) -> "Cone":
        blocks = self.blocks
        L = blocks.cholesky(self.here + dX)
        squares, V = blocks.eigen(blocks.product(blocks.product(blocks.transposed(L), self.here + dS), L))
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        change = blocks.product(L, V * (squares**-0.25).take(blocks.column))
        return Cone(blocks, blocks.product(self.G, change), squares**0.5)
