"""One program from plan to solution: solve it, judge it, certify it, and look for a trajectory."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.drivers.notes import notes_for
from sosctrl.drivers.setting import Setting
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.relaxation.certify import certify
from sosctrl.solution.recovery import recover
from sosctrl.solution.solution import Solution
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.residuals import Quality, assess
from sosctrl.sos.result import Result, Settings

OPTIMAL, USABLE = 2e-4, 2e-2  # the largest errors that count as optimal and as inaccurate
# The gap's floor is a share of the cost's size on the box, but capped, since a loose box inflates that size.
GAP_FLOOR, LARGEST_GAP_FLOOR = 1e-5, 1e-2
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
    result: Result | None
    quality: Quality | None
    error: float


class Attempt:
    def __init__(self, setting: Setting, plan: Plan, options: Options) -> None:
        self.setting, self.plan, self.options = setting, plan, options
        self.timings: dict[str, float] = {}
        self.runs: list[Trajectory] = []
        self.settings = Settings(deadline=setting.deadline, progress=options.progress)

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - began

    def run(self) -> Solution:
        return self.finish(self.bound())

    def bound(self) -> Solution:
        """Everything but the upper bound."""
        setting, scaled = self.setting, self.plan.scaled
        first = "structured" if self.options.solver == "auto" else self.options.solver
        choice.require_room(self.plan.size, first)
        with self._stage("build"):
            form = ConicForm((relaxation := Relaxation(self.plan)).program)
        ceiling = 2 * scaled.ceiling / relaxation.cost_scale + 1
        outcome = self._solve(first, form, replace(self.settings, ceiling=ceiling))
        too_high = outcome.quality is not None and outcome.quality.sos_value > ceiling / 2
        if (outcome.error > OPTIMAL * 10 or too_high) and (refuted := self._refute(outcome.solver)):
            return refuted
        if outcome.error > USABLE and self.options.solver == "auto" and self._clarabel_fits():
            outcome = min(outcome, self._solve("clarabel", form, self.settings), key=lambda found: found.error)
        result, quality = outcome.result, outcome.quality
        if result is None or quality is None:
            return self._solution("limit" if self.settings.seconds_left <= 0 else "failed", outcome.solver)
        with self._stage("certify"):
            certificate = self._certify(relaxation, result)
        with self._stage("controller"):
            recovered = recover(setting.problem, relaxation, form, result)
        self.runs = recovered.runs
        status = "optimal" if outcome.error <= OPTIMAL else "inaccurate" if outcome.error <= USABLE else "failed"
        return self._solution(
            "limit" if result.cut_short and status != "optimal" else status,
            outcome.solver,
            dual_value=quality.sos_value * relaxation.cost_scale,
            primal_value=quality.moment_value * relaxation.cost_scale,
            error=outcome.error,
            certificate=certificate,
            controller_cost=recovered.cost,
            controller_miss=recovered.miss,
            _parts=recovered.parts,
        )

    def finish(self, solution: Solution) -> Solution:
        """Add the upper bound and the notes."""
        setting = self.setting
        if self.options.polish and setting.has_upper_bounds and self.runs:
            with self._stage("polish"):
                guesses = [self._guesses(solution, start) for start in range(len(self.runs))]
                setting.polish(guesses, solution.controller_cost or solution.dual_value or 0.0)
        solution = replace(solution, upper_bound=setting.upper_bound, trajectory=setting.trajectory)
        return replace(solution, notes=notes_for(solution, setting, self.options.certify, self.options.polish))

    def _guesses(self, solution: Solution, start: int) -> Iterator[Trajectory]:
        from sosctrl.control.polish import plain_guess

        if self.runs[start].cost is not None:
            yield self.runs[start]
        if not self.setting.statement.distributed:
            yield from (solution.moment_trajectory, *solution._mean.branches)
        if self.runs[start].cost is None or solution.status in ("failed", "limit"):
            yield plain_guess(self.setting.system, start)

    def _solve(self, solver: str, form: ConicForm, settings: Settings) -> Outcome:
        with self._stage("solve"):
            try:
                result = choice.run(solver, form, settings)
            except np.linalg.LinAlgError:
                result = None
        if result is None or not _finite(result):
            return Outcome(solver, None, None, math.inf)
        with self._stage("certify"):
            quality = assess(form, result)
        return Outcome(solver, result, quality, quality.error(settings.unit))

    def _clarabel_fits(self) -> bool:
        room = min(_FALLBACK_BYTES, choice.available_memory())
        return self.settings.seconds_left > 0 and choice.memory(self.plan.size, "clarabel") <= room

    def _certify(self, relaxation: Relaxation, result: Result) -> Any:
        if self.setting.unproved or not (self.options.certify or not relaxation.costs):
            return None
        return certify(relaxation, result, self.setting.problem._document, self.setting.enclosure.tubes)

    def _refute(self, solver: str) -> Solution | None:
        """Seek a proof that there is no admissible trajectory. No solver's word is taken for that."""
        if self.settings.seconds_left <= 0 or self.setting.unproved:
            return None
        relaxation = Relaxation(self.plan, costs=False)
        result = self._solve(solver, ConicForm(relaxation.program), replace(self.settings, ceiling=0.5)).result
        certificate = result and self._certify(relaxation, result)
        return self._solution("infeasible", solver, certificate=certificate) if certificate else None

    def _solution(self, status: str, solver: str, **found: Any) -> Solution:
        plan = self.plan
        return Solution(
            problem=self.setting.problem,
            status=status,
            degree=plan.degree,
            form=plan.form,
            pieces=len(plan.forms),
            solver=solver,
            timings=self.timings,
            _gap_floor=min(GAP_FLOOR * self.setting.whole.cost_scale, LARGEST_GAP_FLOOR),
            **found,
        )


def _finite(result: Result) -> bool:
    arrays = [result.z, *result.moments, *(factor for own in result.factors for factor in own)]
    return all(np.all(np.abs(array) < 1e100) for array in arrays)
