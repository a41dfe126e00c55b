"""The one object that a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sosctrl.certificate.format import Certificate
from sosctrl.certificate.verdict import assumptions_of
from sosctrl.control.integrate import replay
from sosctrl.control.simulate import closed_loops, default_steps
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, SosctrlError, suggest
from sosctrl.files import PathLike
from sosctrl.problem.problem import Problem
from sosctrl.solution.controllers import Controller, MomentController, ValueController
from sosctrl.solution.laws import LAWS, LawQuality, best_law
from sosctrl.solution.mean import Mean, mean_of
from sosctrl.solution.moments import SIGMAS, Measures, Moments
from sosctrl.solution.piecewise import Function, Geometry, Sheets
from sosctrl.solution.predictive import PredictiveController
from sosctrl.solution.region import Region
from sosctrl.sos.polynomial import Polynomial

SUMMARY_KEYS = (
    "status",
    "dual_value",
    "primal_value",
    "lower_bound",
    "upper_bound",
    "gap",
    "controller_cost",
    "controller_miss",
    "final_time",
    "degree",
    "form",
    "pieces",
    "solver",
    "seconds",
    "error",
    "approximate",
    "notes",
    "history",
    "timings",
    "conditional_bound",
    "assumptions",
    "controller_violation",
    "value_margin",
    "best_law",
    "decisions",
)
STATUSES = ("optimal", "inaccurate", "infeasible", "limit", "failed")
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


def relative_gap(lower: float | None, upper: float | None, floor: float) -> float | None:
    if lower is None or upper is None:
        return None
    return (upper - lower) / max(abs(upper), abs(lower), floor)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """Bounds, value function, controllers and trajectory, in your own units and symbols."""

    problem: Problem
    #: ``optimal``, ``inaccurate``, ``infeasible``, ``limit`` or ``failed``.
    status: str
    degree: int
    form: str
    pieces: int
    #: The back end that gave this result.
    solver: str
    seconds: float = 0.0
    #: The solver's value of (D_k): floating point, no proof.
    dual_value: float | None = None
    #: The solver's value of (P_k): floating point, no proof.
    primal_value: float | None = None
    #: The worst of the recomputed duality gap and residuals, on which the status is judged.
    error: float | None = None
    #: The cost of the best admissible trajectory found.
    upper_bound: float | None = None
    #: That trajectory.
    trajectory: Trajectory | None = None
    #: The proof of the lower bound, or of infeasibility.
    certificate: Certificate | None = None
    #: The moment controller's cost in closed loop; for an initial distribution, its mean.
    controller_cost: float | None = None
    #: Its distance to the target at the end; for an initial distribution, the largest.
    controller_miss: float | None = None
    #: Its worst breach of any constraint, as a distance relative to the ranges that its run covers.
    controller_violation: float | None = None
    #: Warnings, and the reasons for anything that is missing.
    notes: tuple[str, ...] = ()
    #: For :func:`sosctrl.refine`, the bracket after each program.
    history: tuple[dict[str, Any], ...] = ()
    #: Seconds by stage. They add up to :attr:`seconds`.
    timings: Mapping[str, float] = field(default_factory=dict)
    #: Where v and the controllers were made good. Call it with a time for the box of states then.
    region: Region | None = None
    #: With a region, how good each of the laws ``moments``, ``value`` and ``predictive`` is there.
    laws: Mapping[str, LawQuality] = field(default_factory=dict)
    _gap_floor: float = LARGEST_GAP_FLOOR
    _controller_breach: str | None = None
    _parts: Parts | None = None  # of the bracket's program
    _regional_parts: tuple[Parts, ...] = ()  # the whole region's, and then those of its tiles, all on one graph
    _constants: tuple[float, ...] = ()  # the values of the hidden states

    @property
    def decisions(self) -> dict[str, float]:
        """The value of each decision, on the best trajectory. v and the controllers are those for these values."""
        return dict(zip(self.problem._document.get("decisions", ()), self._constants))

    def _pinned(self, constants: Sequence[float]) -> "Solution":
        """As users see it: with these values for the hidden states, which no array has any more."""
        if not constants:
            return self
        n, regional = len(self.problem.states), self._regional_parts
        shared = Geometry(self.problem, regional[0].geometry.scaled, constants) if regional else None
        return replace(
            self,
            _constants=tuple(constants),
            _parts=self._parts and self._parts.pinned(Geometry(self.problem, self._parts.geometry.scaled, constants)),
            _regional_parts=tuple(parts.pinned(shared) for parts in regional if shared),
            region=self.region and replace(self.region, lower=self.region.lower[:n], upper=self.region.upper[:n]),
            trajectory=self.trajectory and self.trajectory._first_states(n),
        )

    @property
    def _whole_trajectory(self) -> Trajectory | None:
        """With the hidden states."""
        own = self.problem._statements[0]
        return self.trajectory and self.trajectory._with_constants(own.states[own.visible :], self._constants)

    @property
    def lower_bound(self) -> float | None:
        """Proved in exact arithmetic and rounded down; None where there is no proof."""
        return self.certificate.bound if self.certificate else None

    @property
    def conditional_bound(self) -> float | None:
        """Proved only for trajectories that meet :attr:`assumptions`; None unless it is above the lower bound."""
        return self.certificate.conditional.bound if self.certificate and self.certificate.conditional else None

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The bounds and the cap on time under which the conditional bound holds."""
        limits = self.certificate.conditional.assumed if self.certificate and self.certificate.conditional else None
        return assumptions_of(self.problem._statement, limits) if limits else ()

    @property
    def value_margin(self) -> float | None:
        """With a region: v less this is proved to be at most the cost to go, from every state in v's boxes.

        Where that holds only for trajectories that keep to a box, a note says so.
        """
        return max((claim.margin for claim in self.certificate.values), default=None) if self.certificate else None

    @property
    def best_law(self) -> str | None:
        """Which of :attr:`laws` to use: the cheapest of those that keep the constraints best."""
        return best_law(self.laws)

    @property
    def gap(self) -> float | None:
        """``(upper - lower) / max(|upper|, |lower|, floor)``, with a floor near zero in the cost's own scale."""
        return relative_gap(self.lower_bound, self.upper_bound, self._gap_floor)

    @property
    def approximate(self) -> bool:
        """Whether every figure is about a Taylor model and not the problem as written."""
        return self.problem._statements[0].taylor is not None

    @property
    def final_time(self) -> float | None:
        """With a free final time, that of the best trajectory, or else the relaxation's mean."""
        statement = self.problem._statement
        if statement.infinite or not (self._parts or self.trajectory):
            return None
        if not statement.free_time:
            return self.problem.horizon
        return self.trajectory.final_time if self.trajectory else self._mean_final_time

    @cached_property
    def _mean_final_time(self) -> float:
        ending = self.moments["mu_T"]
        return float(
            np.clip(ending.integrate("t") / max(ending.mass, 1e-12), 0, self._measured.geometry.system.horizon)
        )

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
            raise SosctrlError(f"the status is '{self.status}', and there is no value function and no controller")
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
    def predictive_controller(self) -> PredictiveController:
        """A sampled law that looks ahead with v as the cost to go, and keeps the constraints."""
        parts, system = self._solved, self._solved.geometry.system
        if not system.m:
            raise InputError("the problem has no inputs, so there is nothing to predict")
        path, steps = self.trajectory, default_steps(system, parts.initial)
        if path and path.final_time > 0:
            usual = replay(system, path.states[:, 0], path.time, path.inputs)[0]
        else:
            usual = closed_loops(system, self.value_controller._law, parts.initial[:, None], steps)[0]
        return PredictiveController(parts.geometry, self._v, parts.multipliers, self.controller._law, usual)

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

    def simulate(self, initial: Any = None, *, law: str = "moments", steps: int | None = None) -> Trajectory:
        """Run a feedback law, ``"moments"``, ``"value"`` or ``"predictive"``, by fixed Runge-Kutta steps.

        It starts from the problem's initial state unless given another. With a free final time it stops at
        the target, or at its first near approach. The predictive law has its own period, and takes no ``steps``.
        """
        geometry = self._solved.geometry
        if isinstance(initial, Mapping):
            initial = self.problem.replace(initial=initial)._statement.starts[0].box
            initial = np.mean(initial, axis=1)[: geometry.system.n]
        start = self._solved.initial[:, None] if initial is None else geometry.points(0, initial)[1]
        if start.shape[1] != 1 or not np.isfinite(start).all():
            raise InputError("initial: expected one finite number for each state")
        if steps is not None and not (isinstance(steps, int | np.integer) and 1 <= steps <= 10**7):
            raise InputError("steps: expected a whole number from 1 to 10,000,000")
        if law == "predictive":
            if steps is not None:
                raise InputError("steps: the predictive law is sampled at its own period; leave it out")
            return self.predictive_controller._run(start[:, 0]).trajectory()
        steps = steps or default_steps(geometry.system, start[:, 0])
        return closed_loops(geometry.system, self._law(law)._law, start, steps)[0].trajectory()

    def _law(self, name: str) -> Controller:
        if name == "predictive":
            raise InputError("law: the predictive law solves a problem at each point, which is too slow to draw")
        if name not in LAWS:
            raise InputError(f"law: unknown name '{name}'; {suggest(str(name), LAWS)}")
        return self.controller if name == "moments" else self.value_controller

    @cached_property
    def _shown_trajectory(self) -> Trajectory:
        """The one that pictures and files show."""
        return self.trajectory or self.simulate()

    @cached_property
    def _mean(self) -> Mean:
        if self.problem._statement.infinite:
            raise InputError("with an infinite horizon the moments hold no time; use simulate() for a trajectory")
        end = self._mean_final_time if self.problem._statement.free_time else self.problem.horizon
        return mean_of(
            self._measured.geometry,
            self._measured.measures,
            self.degree,
            max(end, 1e-9 * self._measured.geometry.system.horizon),
        )

    @property
    def moment_trajectory(self) -> Trajectory:
        """The mean of the moments at each time. Where they are :attr:`mixed` it may be inadmissible."""
        return self._mean.trajectory

    @property
    def _has_mean(self) -> bool:
        """Whether the moments are good enough, and of one start, to describe a trajectory."""
        statement = self.problem._statement
        usable = self.status in ("optimal", "inaccurate") and self._parts is not None
        return usable and not (statement.infinite or statement.distributed)

    @property
    def mixed(self) -> bool:
        """Whether the moments blend several trajectories from one start. :attr:`trajectory` is then one of them."""
        statement = self.problem._statement
        return not (statement.infinite or statement.distributed or self._parts is None) and bool(self._mean.mixed)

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

        return plot_value(self, x, y, at, surface, ax, level=level, law=law)

    def plot_slack(self, x: Any = None, y: Any = None, *, at: Any = None, ax: Any = None) -> Any:
        """Draw the least ``h + L_F v`` over the inputs, in the manner of :meth:`plot_value`."""
        from sosctrl.output.maps import plot_slack

        return plot_slack(self, x, y, at, ax)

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

        return plot_law(self, self._law(law), input, x, y, at, ax)

    def to_dict(self) -> dict[str, Any]:
        """The figures that ``--json`` prints."""
        summary = {key: getattr(self, key) for key in SUMMARY_KEYS}
        return summary | {
            "modes": [visit._asdict() for visit in self.trajectory.modes] if self.trajectory else [],
            "notes": list(self.notes),
            "assumptions": list(self.assumptions),
            "laws": {name: law.to_dict() for name, law in self.laws.items()},
            "history": list(self.history),
            "timings": dict(self.timings),
        }

    def save(self, path: PathLike) -> None:
        """Write everything to one JSON file, which :func:`sosctrl.load_solution` reads."""
        from sosctrl.solution.storage import save_solution

        save_solution(self, path)

    def write(self, folder: PathLike) -> None:
        """Write the files of ``--out``: result, certificate, trajectory, solution and report."""
        from sosctrl.output.folder import write_folder

        write_folder(self, folder)

    def __reduce__(self) -> tuple[Any, ...]:
        from sosctrl.solution.storage import decode, encode

        return decode, (encode(self), self.problem._symbols)

    def __str__(self) -> str:
        from sosctrl.output.summary import summary_text

        return summary_text(self)

    def __repr__(self) -> str:
        return f"<Solution {self.status}: lower bound {self.lower_bound}, upper bound {self.upper_bound}>"

    def _repr_html_(self) -> str:
        from sosctrl.output.summary import summary_html

        return summary_html(self)
