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

    def __init__(self, blocks: Blocks, G: np.ndarray, by_column: np.ndarray, spectrum: np.ndarray) -> None:
        """G has yet to get its columns multiplied."""
        self.blocks, self.G, self.spectrum = blocks, G, spectrum
        self.squares = blocks.scale(G, by_column, spectrum)
        self._metric = blocks.square(G)  # the identity, as a change of S
        #: Of X.
        self.trace = float(blocks.diagonal(self._metric) @ spectrum)

    @classmethod
    def initial(cls, blocks: Blocks, x: float, s: float) -> "Cone":
        """X = x I and S = s I."""
        ones = np.ones(blocks.sampled.order)
        return cls(blocks, blocks.plus_diagonal(ones), ones * (x / s) ** 0.25, ones * (x * s) ** 0.5)

    def factors(self) -> list[np.ndarray]:
        """For each block, L with X = L L'."""
        roots = np.split(np.sqrt(self.spectrum), np.cumsum(self.blocks.sides))
        return [G * by_column for G, by_column in zip(self.blocks.split(self.G), roots)]

    def reach(self, D: np.ndarray, most: float = _FAR) -> float:
        """The longest step along D that stays in the cone, up to a little over one."""
        return -1 / self.blocks.least_eigenvalue(D, -1 / most)

    def complementarity_after(self, a: float, dX: np.ndarray, b: float, dS: np.ndarray) -> float:
        diagonals = a * self.blocks.diagonal(dX) + b * self.blocks.diagonal(dS)
        return float(self.spectrum @ (self.spectrum + diagonals) + a * b * (dX @ dS))

    def corrector(self, target: float, unmet: float, dX: np.ndarray, dS: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the predictor: changes whose sum aims at ``X S = target I``, second-order term included."""
        second_order, dS = self.blocks.second_order(dX, dS), dS + unmet * self._metric
        return self.blocks.plus_diagonal(target / self.spectrum - self.spectrum, -second_order - dS), dS

    def recentred(self, dX: np.ndarray, dS: np.ndarray, a: float, mean: float) -> np.ndarray:
        """dX, plus what moves the outlying eigenvalues of ``X S`` after a step ``a`` towards their mean."""
        products, V = self.blocks.products_after(a, dX, dS)
        moves = np.maximum(np.clip(products, mean * _SPREAD, mean / _SPREAD) - products, -mean / _SPREAD) / a
        return dX + self.blocks.moving_products(V, moves)

    def moved(self, a: float, dX: np.ndarray, dS: np.ndarray) -> "Cone":
        squares, G = self.blocks.rescaling(a, dX, dS, self.G)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        return Cone(self.blocks, G, squares**-0.25, squares**0.5)
