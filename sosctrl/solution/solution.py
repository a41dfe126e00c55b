"""The one object that a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from warnings import warn

import numpy as np

from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import Theorem
from sosctrl.certificate.verdict import assumptions_of
from sosctrl.control.events import ENDLESS, schedule_of
from sosctrl.control.integrate import replay
from sosctrl.control.simulate import closed_loops, default_steps
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, SosctrlError, shorten, suggest
from sosctrl.files import PathLike
from sosctrl.problem.network import Network, Node
from sosctrl.solution.functions import Functions, Parts
from sosctrl.solution.laws import best_law
from sosctrl.solution.mean import Mean, mean_of
from sosctrl.solution.modes import NO_PREDICTION, Mode, closed_loop, is_counted, part_at
from sosctrl.solution.predictive import PredictiveController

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


def relative_gap(lower: float | None, upper: float | None, floor: float) -> float | None:
    if lower is None or upper is None:
        return None
    return (upper - lower) / max(abs(upper), abs(lower), floor)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Functions):
    """Bounds, value function, controllers and trajectory, in your own units and symbols."""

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
    _controller_breach: str | None = None
    _nodes: Mapping[Node, Parts] = field(default_factory=dict)  # with modes, in place of the parts
    _regional_nodes: Mapping[Node, Parts] = field(default_factory=dict)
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
        shared = regional[0].geometry.pinned(constants) if regional else None
        return replace(
            self,
            _constants=tuple(constants),
            _parts=self._parts and self._parts.pinned(self._parts.geometry.pinned(constants)),
            _nodes={node: own.pinned(own.geometry.pinned(constants)) for node, own in self._nodes.items()},
            _regional_nodes={
                node: own.pinned(own.geometry.pinned(constants)) for node, own in self._regional_nodes.items()
            },
            _regional_parts=tuple(parts.pinned(shared) for parts in regional if shared),
            region=self.region and replace(self.region, lower=self.region.lower[:n], upper=self.region.upper[:n]),
            trajectory=self.trajectory and self.trajectory._first_states(n),
        )

    @property
    def _whole_trajectory(self) -> Trajectory | None:
        """With the hidden states."""
        own = self.problem._overview
        return self.trajectory and self.trajectory._with_constants(own.states[own.visible :], self._constants)

    @property
    def _is_solved(self) -> bool:
        """Whether some program gave a v."""
        return bool(self._parts or self._nodes)

    @property
    def _why_none(self) -> str:
        if self._nodes:
            first = f"{next(iter(self._nodes)).mode!r}" if "modes" in self.problem._document else "waypoints=0"
            return f"each mode, and each stretch between waypoints, has its own: ask solution.mode({first}) for it"
        return f"the status is '{self.status}', and there is no value function and no controller"

    @cached_property
    def _modes(self) -> dict[Node, Mode]:
        network, modes = self.problem._model, {}
        for node, parts in (self._regional_nodes or self._nodes).items():
            assert isinstance(network, Network)
            counted = is_counted(self._regional_nodes or self._nodes)
            path, region = part_at(network, self.trajectory, self.region, node, counted, parts.geometry)
            modes[node] = Mode(
                problem=self.problem,
                name=node.label,
                trajectory=path,
                region=region,
                _gap_floor=self._gap_floor,
                _parts=self._nodes.get(node),
                _regional_parts=(parts,) * bool(self._regional_nodes),
                _margin=self.value_margin,
            )
        return modes

    def mode(self, name: str | None = None, *, waypoints: int | None = None, transitions: int | None = None) -> Mode:
        """The value function, the controllers, the moments and the plots of one mode; by default, of the first.

        Each stretch between waypoints has its own, and where the proof counts transitions, so has each count. Give the
        number of ``waypoints`` passed or of ``transitions`` taken, or else get the earliest.
        """
        if not isinstance(network := self.problem._model, Network):
            raise InputError("the problem has no modes; the solution itself has v and the controllers")
        if name not in (None, *dict(network.modes)):
            raise InputError(f"unknown mode '{shorten(name)}'; {suggest(str(name), dict(network.modes))}")
        if not self._nodes:
            raise SosctrlError(self._why_none)
        wanted = (name, waypoints, transitions if is_counted(self._modes) else None)
        for node, mode in self._modes.items():
            if all(asked in (None, own) for asked, own in zip(wanted, node)):
                return mode
        known = "; ".join(mode.name for mode in self._modes.values())
        raise InputError(f"no trajectory that matters gets there, so it has no v; there is one for: {known}")

    @property
    def _drawn(self) -> Functions:
        return self.mode() if self._nodes else self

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
        return assumptions_of(self.problem._overview, limits) if limits else ()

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
        return self.problem._overview.taylor is not None

    @property
    def final_time(self) -> float | None:
        """With a free final time, that of the best trajectory, or else the relaxation's mean."""
        statement = self.problem._overview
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

    @cached_property
    def predictive_controller(self) -> PredictiveController:
        """A sampled law that looks ahead with v as the cost to go, and keeps the constraints."""
        if isinstance(self.problem._model, Network):
            raise InputError(NO_PREDICTION)
        parts, system = self._solved, self._solved.geometry.system
        if not system.m:
            raise InputError("the problem has no inputs, so there is nothing to predict")
        path, steps = self.trajectory, default_steps(system, parts.initial)
        if path and path.final_time > 0:
            usual = replay(system, path.states[:, 0], path.time, path.inputs)[0]
        else:
            usual = closed_loops(system, self.value_controller._law, parts.initial[:, None], steps)[0]
        return PredictiveController(parts.geometry, self._v, parts.multipliers, self.controller._law, usual)

    def simulate(self, initial: Any = None, *, law: str = "moments", steps: int | None = None) -> Trajectory:
        """Run a feedback law, ``"moments"``, ``"value"`` or ``"predictive"``, by fixed Runge-Kutta steps.

        It starts from the problem's initial state unless given another. With a free final time it stops at
        the target, or at its first near approach. The predictive law has its own period, and takes no ``steps``.
        With modes it takes the jumps of the best trajectory, and any that a mode's bounds force.
        """
        solved = self._drawn._solved
        geometry = solved.geometry
        if isinstance(initial, Mapping):
            initial = self.problem.replace(initial=initial)._statement_in(geometry.mode).starts[0].box
            initial = np.mean(initial, axis=1)[: geometry.system.n]
        start = solved.initial[:, None] if initial is None else geometry.points(0, initial)[1]
        if start.shape[1] != 1 or not np.isfinite(start).all():
            raise InputError("initial: expected one finite number for each state")
        if steps is not None and not (isinstance(steps, int | np.integer) and 1 <= steps <= 10**7):
            raise InputError("steps: expected a whole number from 1 to 10,000,000")
        if self._nodes:
            run = self._run(law, start[:, 0], steps)
            if (run.worst or "").startswith(ENDLESS):
                warn(f"The run was stopped before {run.worst}.", stacklevel=2)
            return run
        if law == "predictive":
            if steps is not None:
                raise InputError("steps: the predictive law is sampled at its own period; leave it out")
            return self.predictive_controller._run(start[:, 0]).trajectory()
        steps = steps or default_steps(geometry.system, start[:, 0])
        return closed_loops(geometry.system, self._law(law)._law, start, steps)[0].trajectory()

    def _with_controller_run(self, run: Trajectory) -> "Solution":
        return replace(
            self,
            controller_cost=run.cost,
            controller_miss=run.miss,
            controller_violation=run.violation,
            _controller_breach=run.worst,
        )

    @property
    def _theorem(self) -> Theorem | None:
        """Of a single program, which has just one."""
        return self.certificate.theorem or self.certificate.conditional if self.certificate else None

    def _run(self, law: str, start: np.ndarray | None = None, steps: int | None = None) -> Trajectory:
        """Through the modes."""
        network, path = self.problem._model, self.trajectory
        assert isinstance(network, Network)
        first = np.r_[self.mode()._solved.initial if start is None else start, self._constants]
        run = closed_loop(network, self._modes, law, first, schedule_of(path) if path else (), path, steps)
        return run._first_states(len(self.problem.states))

    @cached_property
    def _shown_trajectory(self) -> Trajectory:
        return self.trajectory or self.simulate()

    @cached_property
    def _mean(self) -> Mean:
        if self._nodes:
            raise InputError("with modes the moments describe no single curve; use the trajectory, or simulate()")
        if self.problem._overview.infinite:
            raise InputError("with an infinite horizon the moments hold no time; use simulate() for a trajectory")
        end = self._mean_final_time if self.problem._overview.free_time else self.problem.horizon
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
        statement = self.problem._overview
        usable = self.status in ("optimal", "inaccurate") and self._parts is not None
        return usable and not (statement.infinite or statement.distributed)

    @property
    def mixed(self) -> bool:
        """Whether the moments blend several trajectories from one start. :attr:`trajectory` is then one of them."""
        statement = self.problem._overview
        return not (statement.infinite or statement.distributed or self._parts is None) and bool(self._mean.mixed)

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
