"""The laws of all modes as one function of time, the states and the mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sosctrl.errors import InputError, shorten
from sosctrl.feedback.laws import Law


@dataclass(frozen=True)
class SwitchedLaw:
    """``names`` are those of the states and of the inputs of any mode."""

    labels: tuple[str, ...]
    laws: Sequence[Law]
    names: tuple[tuple[str, ...], tuple[str, ...]]

    def rows(self, law: Law) -> tuple[list[int], list[int]]:
        """The places of one mode's states and of its inputs."""
        states, inputs = law.names
        return list(map(self.names[0].index, states)), list(map(self.names[1].index, inputs))

    def __call__(self, t: Any, x: Any, mode: Any) -> np.ndarray:
        if mode not in (*self.labels, *range(len(self.labels))):
            raise InputError(f"mode: expected one of {'; '.join(self.labels)}; or its place, not {shorten(mode)}")
        if np.ndim(x) == 0 or len(x) != len(self.names[0]):
            raise InputError(f"x needs an entry for each of {', '.join(self.names[0])}, along its first axis")
        law = self.laws[self.labels.index(mode) if isinstance(mode, str) else int(mode)]
        states, inputs = self.rows(law)
        values = law(t, [x[row] for row in states])
        u = np.full((len(self.names[1]), *values.shape[1:]), np.nan)
        u[inputs] = values
        return u
