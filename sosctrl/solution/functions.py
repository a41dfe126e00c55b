"""The value function, the controllers and the moments of one mode, or of a problem without modes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, SosctrlError, suggest
from sosctrl.problem.problem import Problem
from sosctrl.solution.controllers import Controller, MomentController, ValueController
from sosctrl.solution.laws import LAWS, LawQuality
from sosctrl.solution.moments import SIGMAS, Measures, Moments
from sosctrl.solution.piecewise import Function, Geometry, Sheets
from sosctrl.solution.region import Region
from sosctrl.sos.polynomial import Polynomial

LARGEST_GAP_FLOOR = 1e-2  # a loose box inflates the cost's size, of which the floor is a share


@dataclass(frozen=True, eq=False)
class Parts:
    """What the semidefinite program gave, on the charts and in the user's unit of cost."""

    geometry: Geometry
    functions: dict[str, list[list[Polynomial]]]  # by name, by input (or just once), by piece
    multipliers: tuple[float, ...]
    measures: Measures
    controller: MomentController
    initial: np.ndarray

    def pinned(self, geometry: Geometry) -> "Parts":
        controller = MomentController(Sheets(geometry, self.controller._sheets.rows), self.controller.cutoff)
        return replace(self, geometry=geometry, controller=controller, initial=self.initial[: geometry.system.n])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Functions:
    problem: Problem
    #: The best admissible trajectory found.
    trajectory: Trajectory | None = None
    #: Where v and the controllers were made good. Call it with a time for the box of states then.
    region: Region | None = None
    #: With a region, how good each of the laws ``moments``, ``value`` and ``predictive`` is there.
    laws: Mapping[str, LawQuality] = field(default_factory=dict)
    _gap_floor: float = LARGEST_GAP_FLOOR
    _parts: Parts | None = None  # of the bracket's program
    _regional_parts: tuple[Parts, ...] = ()  # the whole region's, and then those of its tiles, all on one graph

    @property
    def value_margin(self) -> float | None:
        raise NotImplementedError

    @property
    def _shown_trajectory(self) -> Trajectory:
        """The one that pictures and files show."""
        raise NotImplementedError

    @property
    def _why_none(self) -> str:
        return "there is no value function and no controller"

    @property
    def _drawn(self) -> "Functions":
        """What the plots show."""
        return self

    @property
    def _solved(self) -> Parts:
        """Those that v and the controllers come from."""
        return self._sheets[0]

    @property
    def _sheets(self) -> tuple[Parts, ...]:
        return self._regional_parts or (self._measured,)

    @property
    def _v(self) -> list[list[Polynomial]]:
        return [parts.functions["v"][0] for parts in self._sheets]

    @property
    def _measured(self) -> Parts:
        """Those that the moments come from."""
        if self._parts is None:
            raise SosctrlError(self._why_none)
        return self._parts

    def _functions(self, name: str) -> list[Function]:
        return [Function(self._solved.geometry, pieces) for pieces in self._solved.functions[name]]

    @cached_property
    def value_function(self) -> Function:
        """v(t, x): up to the solver's accuracy, a lower bound on the cost to go."""
        return Function(self._solved.geometry, *self._v)

    @property
    def v(self) -> Function:
        """The same as :attr:`value_function`."""
        return self.value_function

    @cached_property
    def w(self) -> Function:
        """The paper's w; zero in the compact form."""
        return self._functions("w")[0]

    @cached_property
    def p(self) -> tuple[Function, ...]:
        """The paper's p, one for each input as scaled to [-1, 1]; zero in the compact form."""
        return tuple(self._functions("p"))

    @cached_property
    def q(self) -> Function:
        """The paper's q; zero in the compact form."""
        return self._functions("q")[0]

    @cached_property
    def moments(self) -> dict[str, Any]:
        """``mu``, ``mu_T`` and ``gamma``; and ``sigma_plus``, ``sigma_minus``, ``sigma_hat``, each by input."""
        parts = self._measured
        found = {name: tuple(Moments(parts.geometry, name, t) for t in own) for name, own in parts.measures.items()}
        return {name: own if name in SIGMAS else own[0] for name, own in found.items()}

    @cached_property
    def controller(self) -> MomentController:
        """The feedback law from the dual multipliers."""
        rows = [parts.controller._sheets.rows[0] for parts in self._sheets]
        return MomentController(Sheets(self._solved.geometry, rows, self._v), self._solved.controller.cutoff)

    @cached_property
    def value_controller(self) -> Controller:
        """The feedback law that minimises ``h + L_F v``."""
        return ValueController(self._solved.geometry, self._slacks, self._v)

    @cached_property
    def _slacks(self) -> list[list[Polynomial]]:
        return [
            [
                Polynomial.sum([piece.cost, piece.L(v), *(g * -m for g, m in zip(piece.integrands, parts.multipliers))])
                for piece, v in zip(parts.geometry.scaled.pieces, parts.functions["v"][0])
            ]
            for parts in self._sheets
        ]

    @cached_property
    def _slack_ratio(self) -> Sheets:
        geometry = self._solved.geometry
        denominators = [piece.denominator * piece.duration for piece in geometry.scaled.pieces]
        return Sheets(geometry, [list(zip(sheet, denominators)) for sheet in self._slacks], self._v)

    def slack(self, t: Any, x: Any, u: Any = None) -> Any:
        """``h + L_F v``, at ``u`` or else at its minimiser. It is zero where v is tight."""
        geometry = self._solved.geometry
        time, states, inputs, shape = geometry.points(t, x, u)
        inputs = self.value_controller._law(time, states) if inputs is None else inputs
        numerator, denominator = self._slack_ratio(time, states, inputs)
        return (numerator / denominator).reshape(shape)[()]

    def _law(self, name: str) -> Controller:
        if name == "predictive":
            raise InputError("law: the predictive law solves a problem at each point, which is too slow to draw")
        if name not in LAWS:
            raise InputError(f"law: unknown name '{name}'; {suggest(str(name), LAWS)}")
        return self.controller if name == "moments" else self.value_controller

    def plot_value(
        self,
        x: Any = None,
        y: Any = None,
        *,
        at: Any = None,
        surface: bool = False,
        level: float | None = None,
        law: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw v over any two of time and the states, and return the Matplotlib axes.

        ``at`` maps the other variables to values. By default time is zero, and a state follows the trajectory.
        With a region, the picture is cut to it. ``level`` marks the states from which the rest must cost more than
        that, and ``law`` draws the runs on which that law was judged.
        """
        from sosctrl.output.maps import plot_value

        return plot_value(self._drawn, x, y, at, surface, ax, level=level, law=law)

    def plot_slack(self, x: Any = None, y: Any = None, *, at: Any = None, ax: Any = None) -> Any:
        """Draw the least ``h + L_F v`` over the inputs, in the manner of :meth:`plot_value`."""
        from sosctrl.output.maps import plot_slack

        return plot_slack(self._drawn, x, y, at, ax)

    def plot_controller(
        self,
        x: Any = None,
        y: Any = None,
        *,
        input: Any = None,
        law: str = "moments",
        at: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw one input's feedback law, by default the first's, in the manner of :meth:`plot_value`."""
        from sosctrl.output.maps import plot_law

        return plot_law(self._drawn, self._drawn._law(law), input, x, y, at, ax)
