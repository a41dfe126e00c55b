"""What a back end is asked, and what it answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sosctrl.errors import SosctrlError

ROUGH = 1e-2  # the error of a solution that is good enough to decide by


class BackEndFailure(SosctrlError):
    """A library broke down. The message says which, and what it said."""


@dataclass(frozen=True)
class WarmStart:
    """An early iterate of the structured solver: far enough from the edge of the cones to serve a similar program."""

    sides: np.ndarray
    z: np.ndarray
    y: np.ndarray
    scaling: np.ndarray
    spectrum: np.ndarray
    unmet: float


@dataclass(frozen=True)
class Settings:
    """When a solve may stop."""

    tolerance: float = 2e-6  # on the gap and the residuals, relative to the objective
    unit: float = 1e-3  # an objective smaller than this counts as this large
    project: bool = False  # whether residuals cost so much that it pays to shrink them after the last iteration
    iterations: int = 100
    ceiling: float = math.inf  # an objective above this shows that the program is unbounded
    #: In a search: the objective that would close the gap, and the one that no solution can pass.
    bracket: tuple[float, float] | None = None
    #: Shown the first rough solution, it says whether the structured solver may stop there.
    is_enough: Callable[["Result"], bool] | None = None
    #: Taken up if the program has the same shape.
    start: WarmStart | None = None
    progress: Callable[[str], None] | None = None


@dataclass(frozen=True)
class Result:
    """A point of the SOS program and one of its dual, in the Chebyshev basis. Nothing here is vouched for."""

    z: np.ndarray
    factors: list[list[np.ndarray]]  # by constraint and block: the Gram matrix is L L'
    moments: list[np.ndarray]  # by constraint: the multiplier's value on each polynomial of the space
    cut_short: bool = False
    warm_start: WarmStart | None = None


def gram_factor(gram: np.ndarray) -> np.ndarray:
    """L with L L' the nearest positive semidefinite matrix."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0))
