"""The value function, the controllers and the moments of one mode, or of a problem without modes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.control.breaches import Run
from sosctrl.control.system import vectorise
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, SosctrlError, suggest
from sosctrl.feedback.laws import Law, MomentLaw, ValueLaw
from sosctrl.feedback.moments import SIGMAS, Measures, Moments
from sosctrl.feedback.piecewise import ChartMap, Function, Sheets, slopes_of, with_derivatives
from sosctrl.feedback.predictive import PredictiveController
from sosctrl.findings.quality import LAWS, LawQuality
from sosctrl.findings.region import Region
from sosctrl.findings.stated import stated_trajectory
from sosctrl.problem.definition import Definition
from sosctrl.problem.hybrid import Node
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.sos.polynomial import Polynomial

LARGEST_GAP_FLOOR = 1e-2  # a loose box inflates the cost's size, of which the floor is a share


@dataclass(frozen=True, eq=False)
class SolvedParts:
    """What the semidefinite program gave, on the charts and in the user's unit of cost."""

    geometry: ChartMap
    functions: dict[str, list[list[Polynomial]]]  # by name, by input (or just once), by piece
    multipliers: tuple[float, ...]
    measures: Measures
    controller: MomentLaw
    initial: np.ndarray

    def pinned(self, geometry: ChartMap) -> "SolvedParts":
        controller = MomentLaw(Sheets(geometry, self.controller.sheets.rows), self.controller.cutoff)
        return replace(self, geometry=geometry, controller=controller, initial=self.initial[: geometry.system.n])


Nodes: TypeAlias = Mapping[Node, SolvedParts]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Functions(ABC):
    """What a mode has as much as a whole problem without modes. :class:`sosctrl.Solution` explains each."""

    problem: Problem
    name: str | None = None  # of the mode
    trajectory: Trajectory | None = None
    region: Region | None = None
    laws: Mapping[str, LawQuality] = field(default_factory=dict)
    gap_floor: float = LARGEST_GAP_FLOOR
    nodes: Nodes = field(default_factory=dict)  # of the bracket's program
    sheets: tuple[Nodes, ...] = ()  # the whole region's, and then those of its tiles, all on one graph

    @property
    @abstractmethod
    def node(self) -> Node | None:
        """Whose functions these are."""

    @property
    def parts(self) -> SolvedParts | None:
        return self.nodes.get(self.node) if self.node else None

    @property
    def regional_parts(self) -> tuple[SolvedParts, ...]:
        return tuple(sheet[self.node] for sheet in self.sheets if self.node and self.node in sheet)

    @property
    @abstractmethod
    def value_margin(self) -> float | None: ...

    @property
    @abstractmethod
    def shown_trajectory(self) -> Trajectory:
        """The one that pictures and files show."""

    @property
    def definition(self) -> Definition:
        return definition_of(self.problem)

    @property
    def why_none(self) -> str:
        return "there is no value function and no controller"

    @property
    def drawn(self) -> "Functions":
        """What the plots show."""
        return self

    @property
    def solved(self) -> SolvedParts:
        """Those that v and the controllers come from."""
        return self._sheets[0]

    @property
    def _sheets(self) -> tuple[SolvedParts, ...]:
        return self.regional_parts or (self.measured,)

    @property
    def v_sheets(self) -> list[list[Polynomial]]:
        return [parts.functions["v"][0] for parts in self._sheets]

    @property
    def measured(self) -> SolvedParts:
        """Those that the moments come from."""
        if self.parts is None:
            raise SosctrlError(self.why_none)
        return self.parts

    def _functions(self, name: str) -> list[Function]:
        return [Function(self.solved.geometry, pieces) for pieces in self.solved.functions[name]]

    @cached_property
    def v(self) -> Function:
        return Function(self.solved.geometry, *self.v_sheets)

    @cached_property
    def stated_v(self) -> Function:
        """In the user's sign."""
        return Function(self.solved.geometry, *self.v_sheets, sign=self.definition.surface.sign)

    def stated(self, path: Trajectory) -> Trajectory:
        return stated_trajectory(path, self.definition.surface)

    @cached_property
    def stated_trajectory(self) -> Trajectory | None:
        return self.trajectory and self.stated(self.trajectory)

    @cached_property
    def w(self) -> Function:
        return self._functions("w")[0]

    @cached_property
    def p(self) -> tuple[Function, ...]:
        return tuple(self._functions("p"))

    @cached_property
    def q(self) -> Function:
        return self._functions("q")[0]

    @cached_property
    def moments(self) -> dict[str, Any]:
        parts = self.measured
        found = {
            name: tuple(Moments(parts.geometry, name, t) for t in tables) for name, tables in parts.measures.items()
        }
        return {name: measures if name in SIGMAS else measures[0] for name, measures in found.items()}

    @cached_property
    def controller(self) -> MomentLaw:
        rows = [parts.controller.sheets.rows[0] for parts in self._sheets]
        return MomentLaw(Sheets(self.solved.geometry, rows, self.v_sheets), self.solved.controller.cutoff)

    @cached_property
    def value_controller(self) -> Law:
        return ValueLaw(self.solved.geometry, self._slacks, self.v_sheets)

    @cached_property
    def _slacks(self) -> list[list[Polynomial]]:
        return [
            [
                piece.generator.h(1.0, parts.multipliers) + piece.L(v)
                for piece, v in zip(parts.geometry.scaled.pieces, parts.functions["v"][0])
            ]
            for parts in self._sheets
        ]

    @cached_property
    def slack_data(self) -> list[sp.Expr]:
        """The terms of h + L v: the running cost with the integrals priced in, then the factors of v and its slopes."""
        geometry = self.solved.geometry
        statement = geometry.system.statement
        credits = (price * c.expression for price, c in zip(self.solved.multipliers, statement.integral))
        discount = geometry.scaled.statement.discount
        return [statement.running_cost - sp.Add(*credits), -discount, sp.S.One, *statement.dynamics]

    @cached_property
    def _v_derivatives(self) -> Sheets:
        return with_derivatives(self.solved.geometry, self.v_sheets)

    def slack(self, t: Any, x: Any, u: Any = None) -> Any:
        """With the problem's own formulas, and not the envelopes that stood for them in the program."""
        geometry = self.solved.geometry
        time, states, inputs, shape = geometry.points(t, x, u)
        inputs = self.value_controller.at(time, states) if inputs is None else inputs
        with np.errstate(all="ignore"):
            data = vectorise(geometry.system.statement, self.slack_data)(time, states, inputs)
            total = data[0] + (data[1:] * slopes_of(self._v_derivatives, time, states)).sum(axis=0)
        return total.reshape(shape)[()]

    def _predictive(self, usual: Run, duration: float) -> PredictiveController:
        parts = self.solved
        return PredictiveController(
            parts.geometry, self.v_sheets, parts.multipliers, self.controller.at, usual, duration
        )

    def law(self, name: str) -> Law:
        if name == "predictive":
            raise InputError("law: the predictive law solves a problem at each point, which is too slow to draw")
        if name not in LAWS:
            raise InputError(f"law: unknown name '{name}'; {suggest(str(name), LAWS)}")
        return self.controller if name == "moments" else self.value_controller
