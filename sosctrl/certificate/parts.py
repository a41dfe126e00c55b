"""What a certificate is made of. docs/certificates.rst says what each part means."""

import math
from dataclasses import dataclass

import numpy as np

from sosctrl.model.graph import Graph
from sosctrl.model.invariants import Invariant
from sosctrl.model.narrowing import Floors, Limits
from sosctrl.model.reach import Tubes
from sosctrl.problem.intervals import Box

# Each kind of step, with the limits that it can set.
STEPS = {
    "constraints": {"states", "inputs", "target", "horizon", "energies"},
    "faces": {"states"},
    "last faces": {"states"},
    "poles": {"states"},
    "tubes": {"states", "corridor", "earliest"},
    "fence": {"states", "horizon"},
    "shrink": {"corridor"},
    "split": {"target", "horizon", "corridor"},
    "bound": {"states", "horizon"},
}


@dataclass(frozen=True, eq=False)
class Series:
    """A sum of products of Chebyshev polynomials. Each coefficient is exactly the double that it is."""

    exponents: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Square:
    """The product of the named nonnegative weights, times ``|factor' basis|^2``."""

    weights: tuple[str, ...]
    basis: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True, eq=False)
class Proof:
    """Why a polynomial is nonnegative on a set, up to a residual: squares, and multiples of equalities."""

    squares: tuple[Square, ...] = ()
    multiples: tuple[tuple[int, Series], ...] = ()


@dataclass(frozen=True, eq=False)
class Witness:
    """A graph with a v on each cell, and a proof of each claim.

    Without ``costs`` it bounds a cost of zero, so that a bound above zero leaves no trajectory.
    """

    graph: Graph
    costs: bool
    v: tuple[Series, ...]
    starts: tuple[Series, ...]  # a floor under v for each weighted start
    multipliers: tuple[float, ...]
    proofs: dict[str, Proof]


@dataclass(frozen=True, eq=False)
class Stay:
    """Of one node: a box of time and states that holds every arrival, a tube from there, and v on its cells."""

    entry: Box
    tubes: Tubes
    witness: Witness


@dataclass(frozen=True, eq=False)
class Passing:
    """Of one link: a graph of no cells, with an ending for each cell in which the link can be taken."""

    graph: Graph
    proofs: dict[str, Proof]


@dataclass(frozen=True, eq=False)
class HybridWitness:
    """For a problem with modes. A node that is never entered has no stay, and a link never taken no passing."""

    #: Only in version 2: for each mode, the limits that its constraints imply, one after another.
    implied: tuple[tuple[Limits, ...], ...]
    #: Whether each number of transitions has nodes of its own.
    counted: bool
    cuts: tuple[float, ...]
    costs: bool
    toll: float
    stays: tuple[Stay | None, ...]
    passings: tuple[Passing | None, ...]


NetworkWitness = HybridWitness  # its name in the pickles of release 0.2


@dataclass(frozen=True, eq=False)
class Step:
    """One of ``STEPS``. It disposes of the trajectories that leave its limits; a bound, of all the rest as well.

    A split puts them off instead, until the steps that follow it have come to a bound.
    """

    kind: str
    limits: Limits
    floors: Floors
    tubes: Tubes = Tubes()
    witness: Witness | HybridWitness | None = None
    #: For a step of constraints: one more, which holds at all times.
    invariant: Invariant | None = None


@dataclass(frozen=True, eq=False)
class Theorem:
    """Every admissible trajectory that keeps to any assumed limits costs at least the bound.

    An infinite bound says that there is none. Trajectories that cost more than the cut-off need no argument.
    """

    bound: float
    steps: tuple[Step, ...]
    cutoff: float = math.inf
    assumed: Limits | None = None
    discount: float = 0.0  # that a regulator is given
    #: A polynomial that is moved from the terminal cost into the running cost, before the first step.
    potential: str | None = None


@dataclass(frozen=True, eq=False)
class ValueClaim:
    """From every time and state within the step's cells and limits, the cost to go is at least v less the margin."""

    margin: float
    step: Step
    assumed: Limits | None = None
    discount: float = 0.0
