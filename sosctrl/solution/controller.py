"""A feedback law as users call and export it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import casadi
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from sosctrl.feedback.laws import Law
from sosctrl.feedback.switched import SwitchedLaw
from sosctrl.output.c_code import c_source, switched_c_source
from sosctrl.output.casadi_law import casadi_function, switched_casadi_function
from sosctrl.output.python_control import control_system, switched_system

if TYPE_CHECKING:
    from control import NonlinearIOSystem


class Controller:
    """A feedback law ``u = controller(t, x)``, always saturated to the input set.

    Where the time or a state is not finite, every input is NaN, so that no fault turns into an actuation.
    For an input with a limit on its rate, ``x`` ends with its present value, and the law gives its rate.
    """

    def __init__(self, law: Law) -> None:
        self._law = law

    def __call__(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """The inputs along the first axis. ``x`` has the states along its first; the rest broadcast with ``t``."""
        return self._law(t, x)

    @property
    def cutoff(self) -> float | None:
        """Of the moment controller: eigenvalues of the moment matrix below this share of the largest were left out."""
        return self._law.cutoff

    def as_expr(self, saturate: bool = False) -> sp.Matrix:
        """The law as a SymPy column, one row for each input. ``saturate`` keeps it to the inputs' bounds and values."""
        return self._law.as_expr(saturate)

    def to_control(self, name: str = "controller", *, inputs: Sequence[str] | None = None) -> "NonlinearIOSystem":
        """A static python-control system from the states to the inputs, with signals named as they are.

        ``inputs`` names the signals that carry the states, such as ``plant.output_labels``.
        """
        return control_system(self._law, name, inputs)

    def to_c(self, name: str = "controller") -> str:
        """C source for ``void name(double t, const double *x, double *u)``, which needs only ``math.h``."""
        return c_source(self._law, name)

    def to_casadi(self, name: str = "controller") -> casadi.Function:
        """A CasADi ``Function`` of (t, x)."""
        return casadi_function(self._law, name)

    def __repr__(self) -> str:
        if self.cutoff is None:
            return "<Controller that minimises h + L_F v>"
        return f"<Controller from the moments, cut-off {self.cutoff:g}>"


class SwitchedController:
    """The laws of all modes as one: ``u = controller(t, x, mode)``.

    ``x`` and ``u`` have a row for each state and input of any mode, as a trajectory has. A state that the mode lacks
    is not read, and an input that it lacks is NaN. ``mode`` is one of :attr:`modes`, or its place among them.
    """

    def __init__(self, law: SwitchedLaw) -> None:
        self._law = law

    @property
    def modes(self) -> tuple[str, ...]:
        """The name of each mode that has a law, with the waypoints passed and the transitions counted."""
        return self._law.labels

    def __call__(self, t: ArrayLike, x: ArrayLike, mode: str | int | None = None) -> np.ndarray:
        """The inputs along the first axis. ``x`` has the states along its first; the rest broadcast with ``t``."""
        return self._law(t, x, mode)

    def as_expr(self, saturate: bool = False) -> dict[str, sp.Matrix]:
        """By mode, its law as a SymPy column with a row for each of its own inputs."""
        return {label: law.as_expr(saturate) for label, law in zip(self.modes, self._law.laws)}

    def to_control(self, name: str = "controller", *, inputs: Sequence[str] | None = None) -> "NonlinearIOSystem":
        """A static python-control system. Its first signal is the place of the mode, and the states follow."""
        return switched_system(self._law, name, inputs)

    def to_c(self, name: str = "controller") -> str:
        """C source for ``void name(int mode, double t, const double *x, double *u)``, with a constant for each mode."""
        return switched_c_source(self._law, name)

    def to_casadi(self, name: str = "controller") -> casadi.Function:
        """A CasADi ``Function`` of (t, x, mode), which takes the place of the mode."""
        return switched_casadi_function(self._law, name)

    def __repr__(self) -> str:
        return f"<Controller for the modes {'; '.join(self.modes)}>"
