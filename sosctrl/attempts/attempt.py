"""One program from plan to solution: solve it, judge it, certify it, and recover the controller."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sosctrl import clock, machine
from sosctrl.attempts.bracket import merit
from sosctrl.attempts.losses import Losses, losses_along
from sosctrl.attempts.region import Feedback, RegionalProgram
from sosctrl.bounds.barriers import leaks_of
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.budget import TooSlow
from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import Theorem
from sosctrl.control.itineraries import lines
from sosctrl.control.routes import is_complete, route_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.failures import cause_of
from sosctrl.feedback.likely_route import Use, likeliest_route, uses_of
from sosctrl.feedback.piecewise import ChartMap
from sosctrl.feedback.spreads import Spread, spreads_of
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import LARGEST_GAP_FLOOR
from sosctrl.findings.modes import closed_loop
from sosctrl.findings.recovery import Recovered, fitted_parts, recover
from sosctrl.problem.hybrid import Link
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.plan import Plan
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.residuals import Quality, quality_of
from sosctrl.sos.result import BackEndFailure, Result, Settings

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


@dataclass(eq=False)
class Attempt:
    """``solution`` is always the best that can be said so far, so the clock may end the work at any stage."""

    problem: Problem
    builder: Builder
    plan: Plan
    options: Options
    #: The best trajectory so far. If it is given, the controller is fitted to it, and closed loops wait until needed.
    path: Trajectory | None = None
    #: The state at which a regulator settles.
    rest: np.ndarray | None = None
    #: Adds a region's relaxation to the program.
    beside: Callable[[SOSProgram], RegionalProgram] | None = None
    #: The solver stops at this bound.
    enough: float = math.inf

    solution: Findings = field(init=False)
    feedback: Feedback | None = field(init=False, default=None)
    #: The mass that left by each face, where the graph has exits.
    leaks: np.ndarray = field(init=False, default_factory=lambda: np.zeros(1))
    #: How widely the moments are spread on each edge.
    spreads: list[Spread] = field(init=False, default_factory=list)
    #: What the toll on the transitions that the cap allows took off the bound.
    tolls: float = field(init=False, default=0.0)
    #: Where along a trajectory the gap sits.
    losses: Callable[[Trajectory], Losses] | None = field(init=False, default=None)
    _uses: dict[Link, list[Use]] = field(init=False, default_factory=dict)
    _runs: list[Trajectory] = field(init=False, default_factory=list)
    _recover: Callable[[], Recovered] | None = field(init=False, default=None)

    @property
    def domain(self) -> Domain:
        return self.builder.domain

    @property
    def settings(self) -> Settings:
        return Settings(project=self.plan.scaled.first.regulator, progress=self.options.progress)

    def run(self) -> Findings:
        """Everything but the upper bound."""
        self.solution = Findings(
            problem=self.problem,
            status="limit",
            degree=self.plan.degree,
            form=self.plan.form,
            pieces=self.plan.pieces,
            solver="structured" if self.options.solver == "auto" else self.options.solver,
            gap_floor=min(GAP_FLOOR * self.builder.cost_size, LARGEST_GAP_FLOOR),
        )
        choice.require_room(self.plan.size, self.solution.solver)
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

    def _solved(self, relaxation: Relaxation, form: ConicForm, ceiling: float) -> tuple[Result, str] | None:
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
            self._adopt(self.domain.theorem(relaxation, result) if self.options.certify else None)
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
        return choice.memory(self.plan.size, "clarabel") <= room and not clock.is_late()

    def _refute(self, solver: str) -> bool:
        """Seek a proof that there is no admissible trajectory. No solver's word is taken for that."""
        domain = self.domain
        if (
            clock.is_late()
            or domain.assumed
            or domain.has_free_inputs
            or domain.cutoff < math.inf
            or self.solution.notes
        ):
            return False
        relaxation = Relaxation.of(self.plan, costs=False, goal=1.0)
        result = self._solve(solver, ConicForm(relaxation.program), replace(self.settings, ceiling=0.5)).result
        with clock.stage("certify"):
            theorem = self.domain.theorem(relaxation, result) if result else None
        if theorem:
            self._adopt(theorem)
            self._update(status="infeasible")
        return theorem is not None

    def _goal(self, highest: float) -> float | None:
        """Where the tubes reach no end, nothing else would hold the bound down."""
        if self.enough < math.inf:
            return self.enough + _BEYOND * abs(self.enough)
        ends = any(edge.way.target is None for graph in self.plan.scaled.nodes.values() for edge in graph.edges)
        endless = not (ends or self.domain.statement.infinite)
        return 4 * (highest + self.plan.scaled.cost_scale) if endless and highest < math.inf else None

    def _run(self) -> None:
        hybrid, scaled = self.domain.hybrid, self.plan.scaled
        # A cut-off may be below the optimum, which leaves no trajectory; then a bound above it is enough.
        highest = min(scaled.ceiling, abs(self.domain.cutoff))
        rest = None if self.rest is None else ChartMap(self.problem, scaled.first).point(self.rest)
        relaxation = Relaxation.of(self.plan, goal=self._goal(highest), rest=rest)
        form, ceiling = ConicForm(relaxation.program), 2 * highest / scaled.cost_scale + 1
        if regional := self.beside and self.beside(form.program):
            ceiling += 2 * regional.relaxation.plan.scaled.ceiling / regional.relaxation.cost_scale
        if not (solved := self._solved(relaxation, form, min(ceiling, self.enough / scaled.cost_scale))):
            return
        result, status = solved
        self.leaks = leaks_of(hybrid, relaxation, result)
        self.tolls = relaxation.number_at(relaxation.toll, result.z) * (scaled.cap or 0)
        if merit(self.solution) >= self.enough:
            return
        self.spreads, self._uses = spreads_of(hybrid, relaxation, result), uses_of(hybrid, relaxation, result)
        self.losses = partial(losses_along, hybrid, relaxation, result.z)
        if scaled.is_in_parts or not self.domain.gives_v:  # it serves the proof alone, and v comes from other programs
            self._update(status=status)
            return
        self._recover = partial(recover, self.problem, relaxation, form, result) if hybrid.plain else None
        with clock.stage("controller"):
            if self.path:
                self._update(nodes=fitted_parts(self.problem, relaxation, form, result, self.path))
            else:
                self.with_closed_loops()
        self._update(status=status)
        if regional and (sheet := regional.sheet(form, result, self.options.certify)):
            self.feedback = Feedback(regional.regional, [sheet])

    def with_closed_loops(self) -> Findings:
        if self._recover:
            with clock.stage("controller"):
                recovered = self._recover()
            self._runs, self._recover = recovered.runs, None
            self._update(nodes=recovered.nodes, **recovered.figures)
        return self.solution

    def suggestions(self, thorough: bool = True) -> list[Iterator[Trajectory]]:
        """For each start, where the relaxation says that good trajectories are."""

        def from_start(start: int) -> Iterator[Trajectory]:
            if thorough:
                self.with_closed_loops()
            yield from (run for run in self._runs[start : start + 1] if run.cost is not None)
            if not self.domain.statement.distributed:
                yield from (self.solution.moment_trajectory, *self.solution.mean.branches)

        if self.solution.modes:
            return [self._along_the_likeliest_route()]
        return [from_start(start) for start in range(len(self._runs) or self.solution.is_solved)]

    def _along_the_likeliest_route(self) -> Iterator[Trajectory]:
        """A run under the value law, and lines through the means of the links' measures."""
        hybrid = self.domain.hybrid
        if (likeliest := likeliest_route(hybrid, self._uses)) is None:
            return
        (route, uses), first = likeliest, self.solution.drawn.solved.initial
        times = np.maximum.accumulate([0, *(use.time for use in uses)])[1:].tolist()
        run = closed_loop(hybrid, self.solution.modes, "value", first, list(zip(route, times)), self.path, 200)
        if run.cost is not None and is_complete(hybrid, route_of(run)):
            yield run
        yield lines(hybrid, route, [*times, self.domain.horizon], [use.state for use in uses])
