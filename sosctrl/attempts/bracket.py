"""The best of everything that a job has found, and the solution that it makes."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from sosctrl import clock
from sosctrl.attempts.region import Feedback
from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import Theorem
from sosctrl.control.local import LocalSearch
from sosctrl.findings.findings import Findings, relative_gap
from sosctrl.findings.functions import LARGEST_GAP_FLOOR
from sosctrl.problem.problem import Problem, definition_of


class Bracket:
    """The best theorem, the best trajectory, and the program that is shown with them."""

    def __init__(self, problem: Problem, local: LocalSearch) -> None:
        self.problem, self.local = problem, local
        self.hybrid, self.statement = local.hybrid, local.statement
        self.theorem: Theorem | None = None
        self.conditional: Theorem | None = None
        #: The program whose value function and controller are shown.
        self.shown: Findings | None = None
        self.feedback: Feedback | None = None
        self._finish: Callable[[], Findings] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Bracket":
        return cls(problem, LocalSearch.of(definition_of(problem).model))

    @property
    def has_results(self) -> bool:
        """Whether there is more than the floors of the costs: a trajectory, or a program that was solved."""
        return self.local.trajectory is not None or self.shown is not None

    @property
    def shows_v(self) -> bool:
        return self.shown is not None and self.shown.is_solved

    def offer_theorem(self, theorem: Theorem | None) -> None:
        if theorem and theorem.assumed:
            self.conditional = max(self.conditional or theorem, theorem, key=lambda candidate: candidate.bound)
        elif theorem:
            self.theorem = max(self.theorem or theorem, theorem, key=lambda candidate: candidate.bound)

    def prefer(self, conditional: Theorem | None) -> None:
        """A conditional bound that is close enough is better for assuming less, even if it is a little lower."""
        self.conditional = conditional or self.conditional

    def offer(self, solution: Findings, finish: Callable[[], Findings] | None = None) -> None:
        self.offer_theorem(solution.theorem)
        self.shown = max(self.shown or solution, solution, key=self._rank)
        self._finish = finish if self.shown is solution else self._finish

    def _rank(self, solution: Findings) -> tuple[bool, bool, float, float]:
        refuted = solution.conditional_bound is not None and self._is_undercut(solution.conditional_bound)
        is_accurate = solution.status in ("optimal", "inaccurate") and solution.dual_value is not None
        unproved = (solution.dual_value or 0.0) if is_accurate else -math.inf
        return solution.is_solved or solution.status == "infeasible", not refuted, merit(solution), unproved

    def _is_undercut(self, bound: float) -> bool:
        """A conditional bound says nothing of interest once a trajectory that breaks its assumptions costs less."""
        upper = self.local.upper_bound
        return upper is not None and bound > upper + 1e-5 * abs(upper)

    def width(self, bound: float) -> float:
        """The gap from a bound to the best upper one, or where there can be none, to an estimate of the optimum."""
        if self.shown is None or not math.isfinite(bound):
            return math.inf
        upper = self.local.upper_bound if self.local.has_upper_bounds else self.shown.controller_cost
        if self.statement.regulator and self.local.path.cost is not None:
            upper = self.local.path.cost  # of a local optimum, until it has settled
        gap = relative_gap(bound, upper, self.shown.gap_floor)
        return math.inf if gap is None else gap if self.local.has_upper_bounds else abs(gap)

    def likely_width(self, bound: float) -> float:
        """The same; but until a trajectory is confirmed, a local optimum stands in, so that moves can be compared."""
        if self.shown and math.isfinite(bound) and not self.local.trajectory and (optimum := self.local.optimum):
            return abs(relative_gap(bound, optimum.cost, self.shown.gap_floor) or 0.0)
        return self.width(bound)

    def aim(self, gap: float) -> tuple[float, float] | None:
        """The lower bound that would close the gap, and the upper bound."""
        upper = self.local.upper_bound
        return (
            None if upper is None else (upper - gap * max(abs(upper), self.shown.gap_floor if self.shown else 0), upper)
        )

    def finish(self) -> None:
        """Run the closed loops that were put off while the shown program might still be replaced."""
        if self._finish:
            with suppress(clock.Expired):
                self.shown, self._finish = self._finish(), None

    def solution(self, solver: str = "structured") -> Findings:
        """As of now, with the job's timings."""
        timings, conditional = clock.timings(), self.conditional
        if conditional and (
            self._is_undercut(conditional.bound) or self.theorem and self.theorem.bound >= conditional.bound
        ):
            conditional = None
        certificate = (
            Certificate(definition_of(self.problem).document, self.theorem, conditional)
            if self.theorem or conditional
            else None
        )
        shown = self.shown or Findings(
            problem=self.problem,
            status="limit",
            degree=0,
            form="compact",
            pieces=0,
            solver=solver,
            gap_floor=min(1e-5 * (self.local.cost_size or 1.0), LARGEST_GAP_FLOOR),
        )
        if shown.status != "infeasible":
            shown = replace(shown, upper_bound=self.local.upper_bound, trajectory=self.local.trajectory)
        parts, hidden = next(iter(shown.nodes.values()), None), self.statement.hidden
        if hidden and shown.trajectory:
            shown = shown.pinned(shown.trajectory.states[-hidden:, 0].tolist())
        elif hidden and parts:  # one from an earlier search has its constants already
            shown = shown.pinned(shown.constants or parts.initial[-hidden:].tolist())
        return replace(shown, certificate=certificate, timings=timings, seconds=sum(timings.values()))


def with_closed_loop(solution: Findings) -> Findings:
    """With modes, the moment controller can run only once the best trajectory has given it its jumps."""
    with clock.stage("controller"), suppress(clock.Expired):
        if solution.modes and not solution.sheets:
            return solution.with_controller_run()
    return solution


def merit(solution: Findings) -> float:
    """The bound that a program proves, conditional or not. A solver's value that was not proved counts for nothing."""
    return solution.theorem.bound if solution.theorem else -math.inf
