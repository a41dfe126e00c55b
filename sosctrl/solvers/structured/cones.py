"""The semidefinite blocks, held in Nesterov-Todd scaling.

A Gram matrix X and its moment matrix S are stored as a matrix G and a positive vector l, with

    X = G diag(l) G'    and    G' S G = diag(l).

Steps are taken in these scaled coordinates, where both are well conditioned however near to singular
X and S come. Each array stacks a family: (constraints, blocks, ...).
"""

import numpy as np

from sosctrl.solvers.structured.sampled import Family, Stack

_FAR = 1.12
_SPREAD = 0.3  # products within this factor of their mean count as well centred


class Cone:
    """The blocks of one family at one iterate."""

    def __init__(self, stack: Stack, family: Family, G: np.ndarray, spectrum: np.ndarray) -> None:
        self.stack, self.family, self.G, self.spectrum, self.signs = stack, family, G, spectrum, family.signs
        self.Q = family.P @ G  # the scaled basis at the points, with the size of the weight folded in
        self.Q *= family.roots[..., None]
        self.here = _diagonal(spectrum)
        self.squares = (np.einsum("cbul,cbul,cbl->cbu", self.Q, self.Q, spectrum) * self.signs).sum(axis=1)
        self._sums = spectrum[..., None] + spectrum[..., None, :]
        self._relative = (spectrum[..., None] * spectrum[..., None, :]) ** -0.5

    @classmethod
    def initial(cls, stack: Stack, family: Family, x: float, s: float) -> "Cone":
        """X = x I and S = s I."""
        ones = np.ones((*family.signs.shape[:2], family.P.shape[1]))
        return cls(stack, family, _diagonal(ones * (x / s) ** 0.25), ones * (x * s) ** 0.5)

    def values(self, D: np.ndarray) -> np.ndarray:
        """At the points, the weighted squares with scaled Gram matrices D, summed for each constraint."""
        return (np.einsum("cbul,cbul->cbu", self.Q @ D, self.Q) * self.signs).sum(axis=1)

    def localiser(self, y: np.ndarray) -> np.ndarray:
        """The scaled localising matrices of the quadrature rules y: the adjoint of ``values``."""
        return _symmetric(self.Q.mT @ (self.Q * (self.signs * self.stack.of(y)[:, None])[..., None]))

    def relative_spectrum(self, D: np.ndarray) -> np.ndarray:
        """Eigenvalues e such that ``diag(l) + a D`` is semidefinite exactly while all ``1 + a e >= 0``."""
        return np.linalg.eigvalsh(D * self._relative)

    def reach(self, dX: np.ndarray, dS: np.ndarray) -> float:
        """The longest step that stays in the cone, up to a little over one. Cholesky is the cheap first test."""
        reach = _FAR
        for D in (dX, dS):
            try:
                np.linalg.cholesky(self.here + reach * D)
            except np.linalg.LinAlgError:
                reach = min(reach, 1 / max(-float(self.relative_spectrum(D).min()), 1e-9))
        return reach

    def corrector(self, target: float, unmet: float, dX: np.ndarray, dS: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the predictor: changes whose sum aims at ``X S = target I``, second-order term included."""
        R = _diagonal(target / self.spectrum - self.spectrum) - 2 * _symmetric(dX @ dS) / self._sums
        dS = dS + unmet * _symmetric(self.G.mT @ self.G)
        return R - dS, dS

    def recentred(self, dX: np.ndarray, dS: np.ndarray, a: float, mean: float) -> np.ndarray:
        """dX, plus what moves the outlying eigenvalues of ``X S`` after a step ``a`` towards their mean."""
        products, V = np.linalg.eigh(_symmetric((self.here + a * dX) @ (self.here + a * dS)))
        moves = np.maximum(np.clip(products, mean * _SPREAD, mean / _SPREAD) - products, -mean / _SPREAD)
        return dX + 2 / a * _symmetric((V * moves[..., None, :]) @ V.mT) / self._sums

    def moved(self, dX: np.ndarray, dS: np.ndarray) -> "Cone":
        L = np.linalg.cholesky(self.here + dX)
        squares, V = np.linalg.eigh(L.mT @ (self.here + dS) @ L)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        return Cone(self.stack, self.family, self.G @ (L @ (V * squares[..., None, :] ** -0.25)), squares**0.5)

    def factor(self) -> np.ndarray:
        """L with X = L L'."""
        return self.G * np.sqrt(self.spectrum)[..., None, :]


def _diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[..., None] * np.eye(entries.shape[-1])


def _symmetric(D: np.ndarray) -> np.ndarray:
    """Exactly so: a step reads one triangle only, and G would magnify any difference from the other."""
    return (D + D.mT) / 2
