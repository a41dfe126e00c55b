"""One program from plan to solution: solve it, judge it, certify it, and recover the controller."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosctrl import clock
from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import Theorem
from sosctrl.control.trajectory import Trajectory
from sosctrl.drivers.bracket import merit
from sosctrl.drivers.region import Feedback, RegionalProgram
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.search.branching import Spread
from sosctrl.search.fences import leaks_of
from sosctrl.search.planner import Planner
from sosctrl.solution.piecewise import Geometry
from sosctrl.solution.recovery import recover
from sosctrl.solution.solution import LARGEST_GAP_FLOOR, Solution
from sosctrl.solution.spreads import spreads_of
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.program import Program
from sosctrl.sos.residuals import Quality, assess
from sosctrl.sos.result import BackEndFailure, Result, Settings

OPTIMAL, USABLE = 2e-4, 2e-2  # the largest errors that count as optimal and as inaccurate
GAP_FLOOR = 1e-5  # of the cost's size on the box
_BEYOND = 0.05  # of a bound that is enough: how far above it the program may go
_FALLBACK_BYTES = 2e9  # beyond this Clarabel would run for many minutes


@dataclass(frozen=True)
class Options:
    solver: str = "auto"
    certify: bool = True
    polish: bool = True
    progress: Callable[[str], None] | None = None


@dataclass(frozen=True)
class Outcome:
    solver: str
    result: Result | None = None
    quality: Quality | None = None
    error: float = math.inf


class Attempt:
    """``solution`` is always the best that can be said so far, so the clock may end the work at any stage.

    ``rest`` is the state at which a regulator settles, and ``beside`` adds a region's relaxation to the program.
    The solver stops at a bound that is ``enough``.
    """

    def __init__(
        self,
        problem: Problem,
        planner: Planner,
        plan: Plan,
        options: Options,
        rest: np.ndarray | None = None,
        beside: Callable[[Program], RegionalProgram] | None = None,
        enough: float = math.inf,
    ) -> None:
        self.problem, self.planner, self.scope, self.plan, self.options = problem, planner, planner.scope, plan, options
        self.rest, self.beside, self.enough = rest, beside, enough
        self.feedback: Feedback | None = None
        self.settings = Settings(project=plan.scaled.regulator, progress=options.progress)
        self.runs: list[Trajectory] = []
        #: The mass that left by each face, where the graph has exits.
        self.leaks = np.zeros(1)
        #: How widely the moments are spread on each edge.
        self.spreads: list[Spread] = []
        self.solution = Solution(
            problem=problem,
            status="limit",
            degree=plan.degree,
            form=plan.form,
            pieces=len(plan.forms),
            solver="structured" if options.solver == "auto" else options.solver,
            _gap_floor=min(GAP_FLOOR * planner.whole.cost_scale, LARGEST_GAP_FLOOR),
        )

    def run(self) -> Solution:
        """Everything but the upper bound."""
        choice.require_room(self.plan.size, self.solution.solver)
        with suppress(clock.Expired):
            self._run()
        return self.solution

    def _update(self, **found: Any) -> None:
        self.solution = replace(self.solution, **found)

    def _run(self) -> None:
        rest = None if self.rest is None else Geometry(self.problem, self.plan.scaled).point(self.rest)
        goal = self.enough + _BEYOND * abs(self.enough) if self.enough < math.inf else None
        form = ConicForm((relaxation := Relaxation(self.plan, goal=goal, rest=rest)).program)
        regional = self.beside and self.beside(form.program)
        # A cut-off may be below the optimum, which leaves no trajectory; then a bound above it is enough.
        ceiling = 2 * min(self.plan.scaled.ceiling, abs(self.scope.cutoff)) / relaxation.cost_scale + 1
        ceiling += 2 * regional.relaxation.scaled.ceiling / regional.relaxation.cost_scale if regional else 0
        ceiling = min(ceiling, self.enough / relaxation.cost_scale)
        outcome = self._solve(self.solution.solver, form, replace(self.settings, ceiling=ceiling))
        too_high = outcome.quality is not None and outcome.quality.sos_value > ceiling / 2
        if (outcome.error > OPTIMAL * 10 or too_high) and self._refute(outcome.solver):
            return
        if outcome.error > USABLE and not too_high and self.options.solver == "auto" and self._clarabel_fits():
            outcome = min(outcome, self._solve("clarabel", form, self.settings), key=lambda found: found.error)
        result, quality = outcome.result, outcome.quality
        if result is None or quality is None:
            self._update(status="limit" if clock.to_deadline() <= 0 else "failed", solver=outcome.solver)
            return
        status = "optimal" if outcome.error <= OPTIMAL else "inaccurate" if outcome.error <= USABLE else "failed"
        self._update(
            solver=outcome.solver,
            dual_value=relaxation.value(result.z),
            primal_value=relaxation.moment_value(result.moments),
            error=outcome.error,
        )
        self.leaks = leaks_of(self.scope, relaxation, result)
        with clock.stage("certify"):
            self._adopt(self.scope.theorem(relaxation, result) if self.options.certify else None)
        if merit(self.solution) >= self.enough:
            return
        self.spreads = spreads_of(relaxation, result)
        with clock.stage("controller"):
            recovered = recover(self.problem, relaxation, form, result)
        self.runs = recovered.runs
        self._update(status="limit" if result.cut_short and status != "optimal" else status, **recovered.figures)
        if regional and (sheet := regional.sheet(form, result, self.options.certify)):
            self.feedback = Feedback(regional.regional, [sheet])

    def _adopt(self, theorem: Theorem | None) -> None:
        if theorem:
            theorems = (None, theorem) if theorem.assumed else (theorem, None)
            self._update(certificate=Certificate(self.problem._document, *theorems))

    def suggestions(self) -> list[Iterator[Trajectory]]:
        """For each start, where the relaxation says that good trajectories are."""

        def own(run: Trajectory) -> Iterator[Trajectory]:
            if run.cost is not None:
                yield run
            if not self.scope.statement.distributed:
                yield from (self.solution.moment_trajectory, *self.solution._mean.branches)

        return [own(run) for run in self.runs]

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
            quality = assess(form, result)
        return Outcome(solver, result, quality, quality.error(settings.unit))

    def _clarabel_fits(self) -> bool:
        room = min(_FALLBACK_BYTES, choice.available_memory())
        return clock.to_deadline() > 0 and choice.memory(self.plan.size, "clarabel") <= room

    def _refute(self, solver: str) -> bool:
        """Seek a proof that there is no admissible trajectory. No solver's word is taken for that."""
        scope = self.scope
        if clock.to_deadline() <= 0 or scope.assumed or scope.units or scope.cutoff < math.inf or self.solution.notes:
            return False
        relaxation = Relaxation(self.plan, costs=False, goal=1.0)
        result = self._solve(solver, ConicForm(relaxation.program), replace(self.settings, ceiling=0.5)).result
        with clock.stage("certify"):
            theorem = scope.theorem(relaxation, result) if result else None
        if theorem:
            self._adopt(theorem)
            self._update(status="infeasible")
        return theorem is not None
