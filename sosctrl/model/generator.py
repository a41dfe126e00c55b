"""The generator L of a cell, in whatever kind of polynomial: exact for the checker, floating point for the program."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Function = TypeVar("Function", bound=Any)


@dataclass(frozen=True)
class Generator(Generic[Function]):
    """The data of the Hamilton-Jacobi-Bellman inequality ``h + L v >= 0``, each multiplied by one positive factor."""

    #: The rate of each coordinate.
    velocities: Sequence[Function]
    #: The discount rate.
    decay: Function
    cost: Function
    integrands: Sequence[Function]
    #: Adds up terms.
    total: Callable[[Iterable[Function]], Function]

    def L(self, v: Function, slopes: Mapping[int, Function]) -> Function:
        """The rate of v along a trajectory, less the discount times v. ``slopes`` has v's derivative by coordinate."""
        return self.total([-self.decay * v, *(self.velocities[i] * slope for i, slope in slopes.items())])

    def h(self, weight: Any, multipliers: Sequence[Any]) -> Function:
        """The running cost times a weight, less each constrained integrand times its multiplier."""
        credits = (-integrand * multiplier for integrand, multiplier in zip(self.integrands, multipliers))
        return self.total([self.cost * weight, *credits])
