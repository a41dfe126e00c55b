"""The one object that a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sosctrl.certificate.format import Certificate
from sosctrl.certificate.verdict import assumptions_of
from sosctrl.control.simulate import closed_loops, default_steps
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, SosctrlError, suggest
from sosctrl.files import PathLike
from sosctrl.problem.problem import Problem
from sosctrl.solution.controllers import Controller, MomentController, ValueController
from sosctrl.solution.mean import Mean, mean_of
from sosctrl.solution.moments import SIGMAS, Measures, Moments
from sosctrl.solution.piecewise import Function, Geometry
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
    _gap_floor: float = LARGEST_GAP_FLOOR
    _controller_breach: str | None = None
    _parts: Parts | None = None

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
    def gap(self) -> float | None:
        """``(upper - lower) / max(|upper|, |lower|, floor)``, with a floor near zero in the cost's own scale."""
        return relative_gap(self.lower_bound, self.upper_bound, self._gap_floor)

    @property
    def approximate(self) -> bool:
        """Whether every figure is about a Taylor model and not the problem as written."""
        return self.problem._statement.taylor is not None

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
        return float(np.clip(ending.integrate("t") / max(ending.mass, 1e-12), 0, self._solved.geometry.system.horizon))

    @property
    def _solved(self) -> Parts:
        if self._parts is None:
            raise SosctrlError(f"the status is '{self.status}', and there is no value function and no controller")
        return self._parts

    def _functions(self, name: str) -> list[Function]:
        return [Function(self._solved.geometry, pieces) for pieces in self._solved.functions[name]]

    @cached_property
    def value_function(self) -> Function:
        """v(t, x): up to the solver's accuracy, a lower bound on the cost to go."""
        return self._functions("v")[0]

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
        parts = self._solved
        found = {name: tuple(Moments(parts.geometry, name, t) for t in own) for name, own in parts.measures.items()}
        return {name: own if name in SIGMAS else own[0] for name, own in found.items()}

    @property
    def controller(self) -> MomentController:
        """The feedback law from the dual multipliers."""
        return self._solved.controller

    @cached_property
    def value_controller(self) -> Controller:
        """The feedback law that minimises ``h + L_F v``."""
        return ValueController(self._solved.geometry, self._slacks)

    @cached_property
    def _slacks(self) -> list[Polynomial]:
        parts = self._solved
        return [
            Polynomial.sum([piece.cost, piece.L(v), *(g * -m for g, m in zip(piece.integrands, parts.multipliers))])
            for piece, v in zip(parts.geometry.scaled.pieces, parts.functions["v"][0])
        ]

    @cached_property
    def _slack_tables(self) -> list[Any]:
        geometry = self._solved.geometry
        pairs = zip(self._slacks, geometry.scaled.pieces)
        return [geometry.table([slack, piece.denominator * piece.duration]) for slack, piece in pairs]

    def slack(self, t: Any, x: Any, u: Any = None) -> Any:
        """``h + L_F v``, at ``u`` or else at its minimiser. It is zero where v is tight."""
        geometry = self._solved.geometry
        time, states, inputs, shape = geometry.points(t, x, u)
        inputs = self.value_controller._law(time, states) if inputs is None else inputs
        numerator, denominator = geometry.evaluate(self._slack_tables, time, states, inputs)
        return (numerator / denominator).reshape(shape)[()]

    def simulate(self, initial: Any = None, *, law: str = "moments", steps: int | None = None) -> Trajectory:
        """Run a feedback law, ``"moments"`` or ``"value"``, in closed loop by fixed Runge-Kutta steps.

        It starts from the problem's initial state unless given another. With a free final time it stops at
        the target, or at its first near approach.
        """
        geometry = self._solved.geometry
        if isinstance(initial, Mapping):
            initial = self.problem.replace(initial=initial)._statement.starts[0].box
            initial = np.mean(initial, axis=1)
        start = self._solved.initial[:, None] if initial is None else geometry.points(0, initial)[1]
        if start.shape[1] != 1 or not np.isfinite(start).all():
            raise InputError("initial: expected one finite number for each state")
        if steps is not None and not (isinstance(steps, int | np.integer) and 1 <= steps <= 10**7):
            raise InputError("steps: expected a whole number from 1 to 10,000,000")
        steps = steps or default_steps(geometry.system, start[:, 0])
        return closed_loops(geometry.system, self._law(law)._law, start, steps)[0].trajectory()

    def _law(self, name: str) -> Controller:
        if name not in ("moments", "value"):
            raise InputError(f"law: unknown name '{name}'; {suggest(str(name), ('moments', 'value'))}")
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
            self._solved.geometry,
            self._solved.measures,
            self.degree,
            max(end, 1e-9 * self._solved.geometry.system.horizon),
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

    def plot_value(self, x: Any = None, y: Any = None, *, at: Any = None, surface: bool = False, ax: Any = None) -> Any:
        """Draw v over any two of time and the states, and return the Matplotlib axes.

        ``at`` maps the other variables to values. By default time is zero, and a state follows the trajectory.
        """
        from sosctrl.output.maps import plot_value

        return plot_value(self, x, y, at, surface, ax)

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
            "notes": list(self.notes),
            "assumptions": list(self.assumptions),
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
