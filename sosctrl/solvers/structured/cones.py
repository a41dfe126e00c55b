"""The semidefinite blocks, held in Nesterov-Todd scaling.

A Gram matrix X and its moment matrix S are stored as a matrix G and a positive vector l, with

    X = G diag(l) G'    and    G' S G = diag(l).

Steps are taken in these scaled coordinates, where both are well conditioned however near to singular
X and S come. Each array stacks a family: (constraints, blocks, ...).
"""

from dataclasses import dataclass

import numpy as np

from sosctrl.solvers.structured.sampled import Family, Stack


@dataclass(frozen=True)
class Cone:
    stack: Stack
    family: Family
    G: np.ndarray
    spectrum: np.ndarray  # l
    Q: np.ndarray  # sqrt|g| P G: the scaled basis at the points, with the weight folded in
    signs: np.ndarray  # of g

    @classmethod
    def scaled(cls, stack: Stack, family: Family, G: np.ndarray, spectrum: np.ndarray) -> "Cone":
        Q = family.P @ G
        Q *= np.sqrt(np.abs(family.weights))[..., None]
        return cls(stack, family, G, spectrum, Q, np.where(family.weights < 0, -1.0, 1.0))

    @classmethod
    def initial(cls, stack: Stack, family: Family, x: float, s: float) -> "Cone":
        """X = x I and S = s I."""
        shape = (*family.weights.shape[:2], family.P.shape[1])
        G = np.eye(shape[-1]) * np.full((*shape, 1), (x / s) ** 0.25)
        return cls.scaled(stack, family, G, np.full(shape, (x * s) ** 0.5))

    def values(self, D: np.ndarray) -> np.ndarray:
        """At the points, the weighted squares with scaled Gram matrices D, summed for each constraint."""
        return (np.vecdot(self.Q @ D, self.Q) * self.signs).sum(axis=1)

    def current_values(self) -> np.ndarray:
        return (((self.Q * self.Q) @ self.spectrum[..., None])[..., 0] * self.signs).sum(axis=1)

    def localiser(self, y: np.ndarray) -> np.ndarray:
        """The scaled localising matrices of the quadrature rules y: the adjoint of ``values``."""
        return self.Q.mT @ (self.Q * (self.signs * self.stack.of(y)[:, None])[..., None])

    def diagonal(self, entries: np.ndarray) -> np.ndarray:
        return entries[..., None] * np.eye(entries.shape[-1])

    def relative_spectrum(self, D: np.ndarray) -> np.ndarray:
        """Eigenvalues e such that ``diag(l) + a D`` is semidefinite exactly while all ``1 + a e >= 0``."""
        root = self.spectrum**-0.5
        return np.linalg.eigvalsh(D * root[..., None] * root[..., None, :])

    def centring(self, target: float, dX: np.ndarray, dS: np.ndarray) -> np.ndarray:
        """The R in ``dX + dS = R`` that aims at ``X S = target I``, with Mehrotra's second-order term."""
        product = dX @ dS
        sums = self.spectrum[..., None] + self.spectrum[..., None, :]
        return self.diagonal(target / self.spectrum - self.spectrum) - (product + product.mT) / sums

    def moved(self, dX: np.ndarray, dS: np.ndarray) -> "Cone":
        here = self.diagonal(self.spectrum)
        L = np.linalg.cholesky(here + dX)
        squares, V = np.linalg.eigh(L.mT @ (here + dS) @ L)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        return self.scaled(self.stack, self.family, self.G @ (L @ (V * squares[..., None, :] ** -0.25)), squares**0.5)

    def factor(self) -> np.ndarray:
        """L with X = L L'."""
        return self.G * np.sqrt(self.spectrum)[..., None, :]
