"""One program from plan to solution: solve it, judge it, certify it, and recover the controller."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from sosctrl import clock, machine
from sosctrl.attempts.bracket import merit
from sosctrl.attempts.region import Feedback, RegionalProgram
from sosctrl.budget import TooSlow
from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import Theorem
from sosctrl.control.trajectory import Trajectory
from sosctrl.failures import cause_of
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import LARGEST_GAP_FLOOR
from sosctrl.findings.piecewise import ChartMap
from sosctrl.findings.recovery import Recovered, fitted_parts, recover
from sosctrl.findings.spreads import Spread, spreads_of
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.relaxation.modes import NetworkRelaxation
from sosctrl.search.fences import leaks_of
from sosctrl.search.mode_scope import NetworkScope
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.residuals import Quality, quality_of
from sosctrl.sos.result import BackEndFailure, Result, Settings
from sosctrl.sos.size import Size

Built = TypeVar("Built", Relaxation, NetworkRelaxation)

OPTIMAL, USABLE = 2e-4, 2e-2  # the largest errors that count as optimal and as inaccurate
GAP_FLOOR = 1e-5  # of the cost's size on the box
_BEYOND = 0.05  # of a bound that is enough: how far above it the program may go
_FALLBACK_BYTES = 2e9  # beyond this Clarabel would run for many minutes


@dataclass(frozen=True)
class Options:
    """What the caller asked of each program."""

    solver: str = "auto"
    certify: bool = True
    polish: bool = True
    progress: Callable[[str], None] | None = None
    #: In a search that has an upper bound: the lower bound that would close the gap, and that upper bound.
    bracket: tuple[float, float] | None = None


@dataclass(frozen=True)
class Outcome:
    """A back end's point, with the error that was recomputed for it."""

    solver: str
    result: Result | None = None
    quality: Quality | None = None
    error: float = math.inf


class BaseAttempt(ABC, Generic[Built]):
    """``solution`` is always the best that can be said so far, so the clock may end the work at any stage."""

    def __init__(
        self,
        problem: Problem,
        scope: Scope | NetworkScope,
        plan: Plan,
        size: Size,
        pieces: int,
        scale: float,
        options: Options,
    ) -> None:
        self.problem, self.options, self._scope, self._size = problem, options, scope, size
        self.settings = Settings(project=plan.scaled.regulator, progress=options.progress)
        #: The mass that left by each face, where the graph has exits.
        self.leaks = np.zeros(1)
        self.solution = Findings(
            problem=problem,
            status="limit",
            degree=plan.degree,
            form=plan.form,
            pieces=pieces,
            solver="structured" if options.solver == "auto" else options.solver,
            gap_floor=min(GAP_FLOOR * scale, LARGEST_GAP_FLOOR),
        )

    @abstractmethod
    def _relaxation(self, costs: bool = True, goal: float | None = None) -> Built: ...

    @abstractmethod
    def _theorem(self, relaxation: Built, result: Result) -> Theorem | None: ...

    @abstractmethod
    def _run(self) -> None: ...

    def run(self) -> Findings:
        """Everything but the upper bound."""
        choice.require_room(self._size, self.solution.solver)
        try:
            self._run()
        except Exception as error:
            if isinstance(error, clock.Expired) and not isinstance(error, TooSlow):
                return self.solution
            if self.solution.certificate is None:
                raise
            note = f"The bound is proved, but no controller came of its program: {cause_of(error)}."
            self._update(status="failed", notes=(*self.solution.notes, note))
        return self.solution

    def _update(self, **found: Any) -> None:
        self.solution = replace(self.solution, **found)

    def _solved(self, relaxation: Built, form: ConicForm, ceiling: float) -> tuple[Result, str] | None:
        """Solve and certify. Returns the point and the status that it earns, unless that is the end of it."""
        settings, scale = replace(self.settings, ceiling=ceiling), relaxation.cost_scale
        if bracket := self.options.bracket:
            settings = replace(settings, bracket=(bracket[0] / scale, bracket[1] / scale))
        outcome = self._solve(self.solution.solver, form, settings)
        too_high = outcome.quality is not None and outcome.quality.sos_value > ceiling / 2
        if (outcome.error > OPTIMAL * 10 or too_high) and self._refute(outcome.solver):
            return None
        if outcome.error > USABLE and not too_high and self.options.solver == "auto" and self._clarabel_fits():
            outcome = min(outcome, self._solve("clarabel", form, self.settings), key=lambda found: found.error)
        if (result := outcome.result) is None:
            self._update(status="limit" if clock.is_late() else "failed", solver=outcome.solver)
            return None
        self._update(
            solver=outcome.solver,
            dual_value=relaxation.value(result.z),
            primal_value=relaxation.moment_value(result.moments),
            error=outcome.error,
        )
        with clock.stage("certify"):
            self._adopt(self._theorem(relaxation, result) if self.options.certify else None)
        status = "optimal" if outcome.error <= OPTIMAL else "inaccurate" if outcome.error <= USABLE else "failed"
        return result, "limit" if result.cut_short and status != "optimal" else status

    def _adopt(self, theorem: Theorem | None) -> None:
        if theorem:
            theorems = (None, theorem) if theorem.assumed else (theorem, None)
            self._update(certificate=Certificate(definition_of(self.problem).document, *theorems))

    def _solve(self, solver: str, form: ConicForm, settings: Settings) -> Outcome:
        with clock.stage("solve"):
            try:
                result = choice.run(solver, form, settings)
            except BackEndFailure as failure:
                self._update(notes=(*self.solution.notes, str(failure)))
                return Outcome(solver)
        if result is None:
            return Outcome(solver)
        with clock.stage("certify"):
            quality = quality_of(form, result)
        return Outcome(solver, result, quality, quality.error(settings.unit))

    def _clarabel_fits(self) -> bool:
        room = min(_FALLBACK_BYTES, machine.usable_memory())
        return choice.memory(self._size, "clarabel") <= room and not clock.is_late()

    def _refute(self, solver: str) -> bool:
        """Seek a proof that there is no admissible trajectory. No solver's word is taken for that."""
        scope = self._scope
        if clock.is_late() or scope.assumed or scope.units or scope.cutoff < math.inf or self.solution.notes:
            return False
        relaxation = self._relaxation(costs=False, goal=1.0)
        result = self._solve(solver, ConicForm(relaxation.program), replace(self.settings, ceiling=0.5)).result
        with clock.stage("certify"):
            theorem = self._theorem(relaxation, result) if result else None
        if theorem:
            self._adopt(theorem)
            self._update(status="infeasible")
        return theorem is not None


class Attempt(BaseAttempt[Relaxation]):
    """``rest`` is the state at which a regulator settles, and ``beside`` adds a region's relaxation to the program.

    The solver stops at a bound that is ``enough``. Given a ``path``, the controller is fitted to that, and its closed
    loops are left until they are asked for.
    """

    def __init__(
        self,
        problem: Problem,
        planner: Planner,
        plan: Plan,
        options: Options,
        rest: np.ndarray | None = None,
        beside: Callable[[SOSProgram], RegionalProgram] | None = None,
        enough: float = math.inf,
        path: Trajectory | None = None,
    ) -> None:
        super().__init__(problem, planner.scope, plan, plan.size, len(plan.forms), planner.cost_size, options)
        self.planner, self.scope, self.plan = planner, planner.scope, plan
        self.rest, self.beside, self.enough, self.path = rest, beside, enough, path
        self.feedback: Feedback | None = None
        self.runs: list[Trajectory] = []
        self._recover: Callable[[], Recovered] | None = None
        #: How widely the moments are spread on each edge.
        self.spreads: list[Spread] = []

    def _relaxation(self, costs: bool = True, goal: float | None = None) -> Relaxation:
        rest = None if self.rest is None or not costs else ChartMap(self.problem, self.plan.scaled).point(self.rest)
        return Relaxation(self.plan, costs, goal, rest=rest)

    def _theorem(self, relaxation: Relaxation, result: Result) -> Theorem | None:
        return self.scope.theorem(relaxation, result)

    def _run(self) -> None:
        relaxation = self._relaxation(goal=self.enough + _BEYOND * abs(self.enough) if self.enough < math.inf else None)
        form = ConicForm(relaxation.program)
        regional = self.beside and self.beside(form.program)
        # A cut-off may be below the optimum, which leaves no trajectory; then a bound above it is enough.
        ceiling = 2 * min(self.plan.scaled.ceiling, abs(self.scope.cutoff)) / relaxation.cost_scale + 1
        ceiling += 2 * regional.relaxation.scaled.ceiling / regional.relaxation.cost_scale if regional else 0
        if not (solved := self._solved(relaxation, form, min(ceiling, self.enough / relaxation.cost_scale))):
            return
        result, status = solved
        self.leaks = leaks_of(relaxation, result)
        if merit(self.solution) >= self.enough:
            return
        self.spreads = spreads_of(relaxation, result)
        self._recover = partial(recover, self.problem, relaxation, form, result)
        with clock.stage("controller"):
            if self.path:
                self._update(parts=fitted_parts(self.problem, relaxation, form, result, self.path))
            else:
                self.with_closed_loops()
        self._update(status=status)
        if regional and (sheet := regional.sheet(form, result, self.options.certify)):
            self.feedback = Feedback(regional.regional, [sheet])

    def with_closed_loops(self) -> Findings:
        if self._recover:
            with clock.stage("controller"):
                recovered = self._recover()
            self.runs, self._recover = recovered.runs, None
            self._update(**recovered.figures)
        return self.solution

    def suggestions(self, thorough: bool = True) -> list[Iterator[Trajectory]]:
        """For each start, where the relaxation says that good trajectories are."""

        def own(start: int) -> Iterator[Trajectory]:
            if thorough:
                self.with_closed_loops()
            yield from (run for run in self.runs[start : start + 1] if run.cost is not None)
            if not self.scope.statement.distributed:
                yield from (self.solution.moment_trajectory, *self.solution.mean.branches)

        return [own(start) for start in range(len(self.runs) or bool(self.solution.parts))]
