"""What users see of v, the laws and the moments: of a whole problem, or of one mode."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sosctrl.concurrency import cached_property
from sosctrl.control.trajectory import Trajectory
from sosctrl.feedback.piecewise import Function
from sosctrl.feedback.predictive import PredictiveController
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import Functions
from sosctrl.findings.region import Region
from sosctrl.findings.stated import stated_figures
from sosctrl.hints import Name, Values
from sosctrl.solution.controller import Controller, SwitchedController

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Value = TypeVar("Value")


class Shown(Generic[Value]):
    """A read-only attribute of a view, which is that of the same name in its findings."""

    def __init__(self, doc: str, name: str = "") -> None:
        self.__doc__, self._name = doc, name

    def __set_name__(self, _: type, name: str) -> None:
        self._name = self._name or name

    def __get__(self, view: "View | None", _: type | None = None) -> Value:
        return self if view is None else getattr(view._functions, self._name)  # type: ignore[return-value]

    def __set__(self, view: "View", value: Value) -> None:
        raise AttributeError(f"{self._name} cannot be changed")


class Cost(Shown[float | None]):
    """One of the figures that change their sign, or their places, if the user maximises."""

    def __get__(self, view: "View | None", _: type | None = None) -> float | None:
        if view is None:
            return self  # type: ignore[return-value]
        figures = {name: getattr(view._functions, name) for name in {self._name, "lower_bound", "upper_bound"}}
        return stated_figures(figures, view._functions.definition.surface)[self._name]


class View:
    """Matplotlib loads slowly, so each plot imports it on first use."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions

    trajectory = Shown[Trajectory | None]("The best admissible trajectory found.", "stated_trajectory")
    value_function = Shown[Function](
        "v(t, x): up to the solver's accuracy, a lower bound on the cost to go. With integral constraints, on that "
        "less each multiplier times the rest of its integral. If you maximise, an upper bound on the gain.",
        "stated_v",
    )
    v = Shown[Function]("The same as :attr:`value_function`.", "stated_v")
    w = Shown[Function]("The paper's w; zero in the compact form.")
    p = Shown[tuple[Function, ...]]("The paper's p, one for each input as scaled to [-1, 1]; zero in the compact form.")
    q = Shown[Function]("The paper's q; zero in the compact form.")
    moments = Shown[Mapping[str, Any]](
        "``mu``, ``mu_T`` and ``gamma``; and ``sigma_plus``, ``sigma_minus``, ``sigma_hat``, each by input."
    )
    predictive_controller = Shown[PredictiveController](
        "A sampled law that looks ahead with v as the cost to go, and keeps the constraints."
    )
    region = Shown[Region | None]("Where v and the controllers were made good. Call it with a time for its box then.")
    value_margin = Shown[float | None](
        "With a region: v less this is proved to be at most the cost to go, from every state in v's boxes. "
        "Where that holds only for trajectories that keep to a box, a note says so."
    )

    @cached_property
    def controller(self) -> Any:
        """The feedback law from the dual multipliers: a ``Controller``, or for all modes a ``SwitchedController``."""
        return self._law("moments")

    @cached_property
    def value_controller(self) -> Any:
        """The feedback law that minimises ``h + L_F v``, in the same way."""
        return self._law("value")

    def _law(self, name: str) -> Controller | SwitchedController:
        functions = self._functions
        if isinstance(functions, Findings) and functions.modes:
            return SwitchedController(functions.switched_law(name))
        return Controller(functions.law(name))

    def slack(self, t: ArrayLike, x: ArrayLike, u: ArrayLike | None = None) -> np.ndarray:
        """``h + L_F v``, at ``u`` or else at its minimiser. It is zero where v is tight."""
        return self._functions.slack(t, x, u)

    def plot_value(
        self,
        x: Name | None = None,
        y: Name | None = None,
        *,
        at: Values | None = None,
        surface: bool = False,
        level: float | None = None,
        law: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw v over any two of time and the states, and return the Matplotlib axes.

        ``at`` maps the other variables to values. By default time is zero, and a state follows the trajectory.
        With a region, the picture is cut to it. ``level`` marks the states from which the rest must cost more than
        that, and ``law`` draws the runs on which that law was judged.
        """
        from sosctrl.output import maps

        return maps.plot_value(self._functions.drawn, x, y, at, surface, ax, level=level, law=law)

    def plot_slack(
        self, x: Name | None = None, y: Name | None = None, *, at: Values | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the least ``h + L_F v`` over the inputs, in the manner of :meth:`plot_value`."""
        from sosctrl.output import maps

        return maps.plot_slack(self._functions.drawn, x, y, at, ax)

    def plot_controller(
        self,
        x: Name | None = None,
        y: Name | None = None,
        *,
        input: Name | None = None,
        law: str = "moments",
        at: Values | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one input's feedback law, by default the first's, in the manner of :meth:`plot_value`."""
        from sosctrl.output import maps

        return maps.plot_law(self._functions.drawn, x, y, at, ax, input, law)


class Mode(View):
    """v, the controllers, the moments and their plots in one mode, over that mode's own states and inputs."""

    name = Shown[str]("The name of the mode, with the waypoints passed and the transitions counted.")

    def __repr__(self) -> str:
        return f"<Mode {self.name}: states {', '.join(self._functions.solved.geometry.system.names[0])}>"
