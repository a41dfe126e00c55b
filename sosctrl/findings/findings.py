"""All that a job found. :class:`sosctrl.Solution` shows it to users."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any
from warnings import warn

import numpy as np

from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import Theorem
from sosctrl.certificate.verdict import assumptions_of
from sosctrl.concurrency import cached_property
from sosctrl.control.breaches import TOLERANCE
from sosctrl.control.events import ENDLESS, schedule_of
from sosctrl.control.integrate import replay
from sosctrl.control.simulate import closed_loops, default_steps
from sosctrl.control.trajectory import Trajectory, first_states, with_constants
from sosctrl.errors import InputError, SosctrlError, shorten, suggest
from sosctrl.feedback.mean import Mean, mean_of
from sosctrl.feedback.predictive import PredictiveController, predictive_loop, prepared
from sosctrl.feedback.switched import SwitchedLaw
from sosctrl.findings.functions import Functions
from sosctrl.findings.modes import ModeFindings, closed_loop, is_counted, path_at, region_at
from sosctrl.findings.quality import LawQuality, best_law
from sosctrl.findings.stated import stated_figures
from sosctrl.problem.hybrid import Node
from sosctrl.problem.problem import definition_of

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
_EXPLAINED = 100 * TOLERANCE  # of the cost: what a run may gain by breaches within the tolerance
CONTRADICTION = (
    "This is a bug in sosctrl: an admissible trajectory costs less than the proof allows, so one of the two is wrong. "
    "Trust neither, and please report it with the problem and the certificate."
)
STATUSES = ("optimal", "inaccurate", "infeasible", "limit", "failed")


def relative_gap(lower: float | None, upper: float | None, floor: float) -> float | None:
    if lower is None or upper is None:
        return None
    return (upper - lower) / max(abs(upper), abs(lower), floor)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings(Functions):
    """The figures, and either the functions of the one mode or those of each node."""

    status: str
    degree: int
    form: str
    pieces: int
    solver: str
    seconds: float = 0.0
    dual_value: float | None = None
    primal_value: float | None = None
    error: float | None = None
    upper_bound: float | None = None
    certificate: Certificate | None = None
    controller_cost: float | None = None
    controller_miss: float | None = None
    controller_violation: float | None = None
    notes: tuple[str, ...] = ()
    history: tuple[dict[str, Any], ...] = ()
    timings: Mapping[str, float] = field(default_factory=dict)
    controller_breach: str | None = None
    constants: tuple[float, ...] = ()  # the values of the hidden states

    @property
    def node(self) -> Node | None:
        return Node(self.definition.model.start) if self.definition.model.plain else None

    @property
    def decisions(self) -> dict[str, float]:
        return dict(zip(self.definition.document.get("decisions", ()), self.constants))

    def pinned(self, constants: Sequence[float]) -> "Findings":
        """As users see it: with these values for the hidden states, which no array has any more."""
        if not constants:
            return self
        n = self.definition.overview.visible
        shared = {node: parts.geometry.pinned(constants) for sheet in self.sheets[:1] for node, parts in sheet.items()}
        return replace(
            self,
            constants=tuple(constants),
            nodes={node: parts.pinned(parts.geometry.pinned(constants)) for node, parts in self.nodes.items()},
            sheets=tuple({node: parts.pinned(shared[node]) for node, parts in sheet.items()} for sheet in self.sheets),
            region=self.region and replace(self.region, lower=self.region.lower[:n], upper=self.region.upper[:n]),
            trajectory=self.trajectory and first_states(self.trajectory, n),
        )

    @property
    def whole_trajectory(self) -> Trajectory | None:
        """With the hidden states."""
        whole = self.definition.overview
        return self.trajectory and with_constants(self.trajectory, whole.states[whole.visible :], self.constants)

    @property
    def is_solved(self) -> bool:
        """Whether some program gave a v."""
        return bool(self.nodes)

    @property
    def why_none(self) -> str:
        if self.nodes:
            first = f"{next(iter(self.nodes)).mode!r}" if "modes" in self.definition.document else "waypoints=0"
            return f"each mode, and each stretch between waypoints, has its own: ask solution.mode({first}) for it"
        return f"the status is '{self.status}', and there is no value function and no controller"

    @cached_property
    def modes(self) -> dict[Node, ModeFindings]:
        """Empty for a problem without modes."""
        hybrid, path, region = self.definition.model, self.trajectory, self.region
        nodes = self.sheets[0] if self.sheets else self.nodes
        counted = is_counted(nodes)
        return {
            node: ModeFindings(
                problem=self.problem,
                name=node.label,
                at=node,
                trajectory=path_at(hybrid, path, node, counted) if path else None,
                whole=self.whole_trajectory,
                region=region_at(hybrid, path, region, node, counted) if path and region else None,
                gap_floor=self.gap_floor,
                nodes=self.nodes,
                sheets=self.sheets,
                margin=self.value_margin,
            )
            for node in (() if hybrid.plain else nodes)
        }

    def mode(
        self, name: str | None = None, *, waypoints: int | None = None, transitions: int | None = None
    ) -> ModeFindings:
        if (hybrid := self.definition.model).plain:
            raise InputError("the problem has no modes; the solution itself has v and the controllers")
        if name not in (None, *dict(hybrid.modes)):
            raise InputError(f"unknown mode '{shorten(name)}'; {suggest(str(name), dict(hybrid.modes))}")
        if not self.nodes:
            raise SosctrlError(self.why_none)
        wanted = (name, waypoints, transitions if is_counted(self.modes) else None)
        for node, mode in self.modes.items():
            if all(asked in (None, actual) for asked, actual in zip(wanted, node)):
                return mode
        known = "; ".join(node.label for node in self.modes)
        raise InputError(f"no trajectory that matters gets there, so it has no v; there is one for: {known}")

    def switched_law(self, name: str) -> SwitchedLaw:
        whole = self.definition.overview
        names = tuple(x.name for x in whole.states[: whole.visible]), tuple(u.name for u in whole.controls)
        laws = [mode.law(name) for mode in self.modes.values()]
        return SwitchedLaw(tuple(node.label for node in self.modes), laws, names)

    @property
    def drawn(self) -> Functions:
        return self.mode() if self.modes else self

    @property
    def lower_bound(self) -> float | None:
        theorem = self.certificate.theorem if self.certificate else None
        return theorem.bound if theorem and theorem.bound < np.inf else None

    @property
    def conditional_bound(self) -> float | None:
        return self.certificate.conditional.bound if self.certificate and self.certificate.conditional else None

    @property
    def assumptions(self) -> tuple[str, ...]:
        limits = self.certificate.conditional.assumed if self.certificate and self.certificate.conditional else None
        return assumptions_of(self.definition.overview, limits) if limits else ()

    @property
    def value_margin(self) -> float | None:
        return max((claim.margin for claim in self.certificate.values), default=None) if self.certificate else None

    @property
    def best_law(self) -> str | None:
        return best_law(self.laws)

    @property
    def gap(self) -> float | None:
        return None if self.is_contradictory else relative_gap(self.lower_bound, self.upper_bound, self.gap_floor)

    @property
    def is_contradictory(self) -> bool:
        """Whether the proof or the trajectory must be wrong."""
        return self.upper_bound is not None and self.is_beaten_by(self.upper_bound)

    def with_contradiction_reported(self) -> "Findings":
        if not self.is_contradictory:
            return self
        return replace(self, status="failed", notes=tuple(dict.fromkeys((CONTRADICTION, *self.notes))))

    def is_beaten_by(self, cost: float) -> bool:
        """Whether an admissible trajectory of this cost is further below the proof than its tolerance can explain."""
        if self.certificate and self.certificate.claim == "infeasible":
            return True
        if self.lower_bound is None:
            return False
        return self.lower_bound - cost > _EXPLAINED * max(abs(cost), abs(self.lower_bound)) + self.gap_floor

    @property
    def approximate(self) -> bool:
        return self.definition.overview.taylor is not None

    @property
    def final_time(self) -> float | None:
        statement = self.definition.overview
        if statement.infinite or not (self.parts or self.trajectory):
            return None
        if not statement.free_time:
            return self.problem.horizon
        return self.trajectory.final_time if self.trajectory else self._mean_final_time

    @cached_property
    def _mean_final_time(self) -> float:
        ending = self.moments["mu_T"]
        return float(np.clip(ending.integrate("t") / max(ending.mass, 1e-12), 0, self.measured.geometry.system.horizon))

    @cached_property
    def predictive_controller(self) -> PredictiveController:
        parts, system = self.solved, self.solved.geometry.system
        if not system.m:
            raise InputError("the problem has no inputs, so there is nothing to predict")
        path, steps = self.trajectory, default_steps(system, parts.initial)
        if path and path.final_time > 0:
            usual = replay(system, path.states[:, 0], path.time, path.inputs)[0]
        else:
            usual = closed_loops(system, self.value_controller.at, parts.initial[:, None], steps)[0]
        return self._predictive(usual, float(usual.time[-1]))

    def simulate(self, initial: Any = None, *, law: str = "moments", steps: int | None = None) -> Trajectory:
        solved = self.drawn.solved
        geometry = solved.geometry
        if isinstance(initial, Mapping):
            initial = definition_of(self.problem.replace(initial=initial)).model.first.starts[0].box
            initial = np.mean(initial, axis=1)[: geometry.system.n]
        elif initial is not None and np.size(initial) == len(self.problem.states) < geometry.system.n:
            initial = np.r_[np.ravel(initial), solved.initial[np.size(initial) :]]  # the rest start as usual
        start = solved.initial[:, None] if initial is None else geometry.points(0, initial)[1]
        if start.shape[1] != 1 or not np.isfinite(start).all():
            raise InputError("initial: expected one finite number for each state")
        if steps is not None and not (isinstance(steps, int | np.integer) and 1 <= steps <= 10**7):
            raise InputError("steps: expected a whole number from 1 to 10,000,000")
        if law == "predictive" and steps is not None:
            raise InputError("steps: the predictive law is sampled at its own period; leave it out")
        run = self.closed_loop(start[:, 0], law, steps)
        if (run.worst or "").startswith(ENDLESS):
            warn(f"The run was stopped before {run.worst}.", stacklevel=3)
        return run

    def closed_loop(self, start: np.ndarray, law: str, steps: int | None = None) -> Trajectory:
        if self.modes:
            path, first = self.trajectory, np.r_[start, self.constants]
            schedule = schedule_of(path) if path else ()
            run = closed_loop(self.definition.model, self.modes, law, first, schedule, path, steps)
            return first_states(run, self.definition.overview.visible)
        if law == "predictive":
            return predictive_loop(self.predictive_controller, start).trajectory()
        return self.closed_loops(law, start[:, None], steps)[0]

    def prepare(self, law: str) -> None:
        """Build what a closed loop under this law needs, and would otherwise build when it first runs."""
        for functions in self.modes.values() or [self]:
            if law != "predictive":
                functions.law(law)
            elif functions.solved.geometry.system.m and (functions.trajectory or not self.modes):
                with suppress(InputError):  # which the run reports
                    prepared(functions.predictive_controller)

    @property
    def batched_laws(self) -> tuple[str, ...]:
        """Those that run from many starts at once."""
        return () if self.modes else ("moments", "value")

    def closed_loops(self, law: str, starts: np.ndarray, steps: int | None = None) -> list[Trajectory]:
        """From each column."""
        if self.modes or law == "predictive":
            return [self.closed_loop(start, law, steps) for start in starts.T]
        system = self.solved.geometry.system
        steps = steps or max(default_steps(system, start) for start in starts.T)
        return [run.trajectory() for run in closed_loops(system, self.law(law).at, starts, steps)]

    def with_controller_run(self, run: Trajectory | None = None) -> "Findings":
        """With the figures of the moment controller from the stated start, whose run may be at hand."""
        run = run or self.closed_loop(self.drawn.solved.initial, "moments")
        return replace(
            self,
            controller_cost=run.cost,
            controller_miss=run.miss,
            controller_violation=run.violation,
            controller_breach=run.worst,
        )

    @property
    def theorem(self) -> Theorem | None:
        """Of a single program, which has just one."""
        return self.certificate.theorem or self.certificate.conditional if self.certificate else None

    @cached_property
    def shown_trajectory(self) -> Trajectory:
        return self.trajectory or self.simulate()

    @cached_property
    def mean(self) -> Mean:
        if self.modes:
            raise InputError("with modes the moments describe no single curve; use the trajectory, or simulate()")
        if self.definition.overview.infinite:
            raise InputError("with an infinite horizon the moments hold no time; use simulate() for a trajectory")
        end = self._mean_final_time if self.definition.overview.free_time else self.problem.horizon
        return mean_of(
            self.measured.geometry,
            self.measured.measures,
            self.degree,
            max(end, 1e-9 * self.measured.geometry.system.horizon),
        )

    @property
    def moment_trajectory(self) -> Trajectory:
        return self.mean.trajectory

    @property
    def has_mean(self) -> bool:
        """Whether the moments are good enough, and of one start, to describe a trajectory."""
        statement = self.definition.overview
        usable = self.status in ("optimal", "inaccurate") and self.parts is not None
        return usable and not (statement.infinite or statement.distributed)

    @property
    def mixed(self) -> bool:
        statement = self.definition.overview
        return not (statement.infinite or statement.distributed or self.parts is None) and bool(self.mean.mixed)

    @property
    def stated_history(self) -> tuple[dict[str, Any], ...]:
        return tuple(stated_figures(entry, self.definition.surface) for entry in self.history)

    @property
    def stated_laws(self) -> dict[str, LawQuality]:
        return {name: replace(law, runs=tuple(map(self.stated, law.runs))) for name, law in self.laws.items()}

    @property
    def stated_mean(self) -> Trajectory:
        return self.stated(self.moment_trajectory)

    def to_dict(self) -> dict[str, Any]:
        summary = stated_figures({key: getattr(self, key) for key in SUMMARY_KEYS}, self.definition.surface)
        return summary | {
            "maximise": self.definition.model.maximises,
            "modes": [visit._asdict() for visit in self.trajectory.modes] if self.trajectory else [],
            "notes": list(self.notes),
            "assumptions": list(self.assumptions),
            "laws": {name: law.to_dict() for name, law in self.laws.items()},
            "history": list(self.stated_history),
            "timings": dict(self.timings),
        }
