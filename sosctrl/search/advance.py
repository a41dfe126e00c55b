"""One move of a hierarchy: make it, solve the program, and choose the next. A branch does this in any process."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from sosctrl import clock, machine, meter
from sosctrl.attempts.attempt import Attempt, Options
from sosctrl.attempts.bracket import merit
from sosctrl.bounds.domain import Domain
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.findings import Findings, relative_gap
from sosctrl.problem.intervals import is_finite
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.search import ranking
from sosctrl.search.branching import best_split
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.search.move import Evidence
from sosctrl.threads import single_threaded_blas

_BLUR = 3.0  # a constraint that gives way by a share of its size is taken to cost this many times that share


@dataclass(frozen=True)
class Advance:
    """A move that was made. The upper bound may be improved from it, before the hierarchy learns and goes on."""

    #: As it stood for the program.
    hierarchy: Hierarchy
    attempt: Attempt
    solution: Findings
    spent: float

    @property
    def bound(self) -> float:
        return merit(self.solution)

    @property
    def rise(self) -> float:
        """By what share the program raised the hierarchy's bound."""
        if (earlier := self.hierarchy.bound) == -math.inf:
            return 0.0 if self.bound == -math.inf else math.inf
        return relative_gap(earlier, max(self.bound, earlier), self.solution.gap_floor) or 0.0

    def recorded(self, width: Callable[[float], float]) -> Hierarchy:
        """The hierarchy afterwards. ``width`` gives the gap that a bound leaves."""
        before = width(self.hierarchy.bound)
        hierarchy = ranking.learned(self.hierarchy, before, width(self.bound))
        return replace(hierarchy.recorded(self.solution.theorem, self.spent, before, self.rise), limit="")

    def with_next_move(
        self, hierarchy: Hierarchy, path: Trajectory | None, shortfall: float, memory: float
    ) -> Hierarchy:
        """With its next move chosen. ``shortfall`` is the gap that was asked for over the hierarchy's own."""
        evidence = Evidence(np.zeros(len(hierarchy.level.cuts) + 1))
        if path and self.attempt.losses:
            losses, size = self.attempt.losses(path), max(abs(path.cost or 0.0), self.solution.gap_floor)
            weights = {name: change / size for name, change in losses.by_state.items()}
            split = best_split(hierarchy.builder.domain.known, self.attempt.spreads, path)
            blurs = ((term, blur.times(_BLUR * size)) for term, blur in losses.in_constraints.items())
            costliest = dict(sorted([*losses.by_term.items(), *blurs], key=lambda pair: pair[1].loss))
            remainders = {
                term: found for term, found in costliest.items() if _may_be_cut(hierarchy.builder.domain, term)
            }
            evidence = Evidence(
                losses.by_piece, weights, split, remainders, min((path.cost or 0.0) - hierarchy.bound, size)
            )
        return ranking.with_next_move(hierarchy, evidence, hierarchy.settings.aim * shortfall, meter.left(), memory)


def _may_be_cut(domain: Domain, term: sp.Expr) -> bool:
    """Whether it is a function of one state or input, and that has a finite range.

    A state itself has an envelope only as the exp of its logarithm. The degree mends that more cheaply.
    """
    sides, (symbol, *others) = domain.sides, term.free_symbols
    is_confined = symbol in sides and symbol not in domain.units and is_finite(sides[symbol])
    return is_confined and not (others or term.is_Symbol or domain.statement.distributed)


def advance(
    problem: Problem,
    hierarchy: Hierarchy,
    path: Trajectory,
    rest: np.ndarray | None = None,
    enough: float = math.inf,
    bracket: tuple[float, float] | None = None,
) -> Advance:
    began, hybrid = meter.spent(), definition_of(problem).model
    fitted = path if (bracket and not hybrid.first.distributed) or not hybrid.plain else None
    options = Options("structured", bracket=bracket)
    attempt = Attempt(problem, hierarchy.builder, hierarchy.plan, options, fitted, rest, enough=enough)
    return Advance(hierarchy, attempt, attempt.run(), meter.spent() - began)


@dataclass(frozen=True)
class Task:
    """All that a worker needs to advance a branch."""

    problem: Problem
    hierarchy: Hierarchy
    path: Trajectory
    gap: float
    gap_floor: float
    seconds: float
    work: float
    memory_share: float


def advance_branch(task: Task) -> tuple[Hierarchy, list[Trajectory]]:
    """The branch one move on, and where its relaxation says that good trajectories are."""
    hierarchy, upper = task.hierarchy, task.path.cost
    assert upper is not None

    def width(bound: float) -> float:
        return relative_gap(bound, upper, task.gap_floor) or 0.0 if math.isfinite(bound) else math.inf

    guesses: Iterator[Trajectory] = iter(())
    with clock.job_unless_running(task.seconds, task.work), single_threaded_blas():
        enough = upper - hierarchy.settings.pruning * task.gap * max(abs(upper), task.gap_floor)
        move = advance(task.problem, hierarchy, task.path, enough=enough, bracket=(enough, upper))
        if move.solution.status == "limit" and move.bound < enough:  # a later call makes this move again
            return move.hierarchy, []
        hierarchy = move.recorded(width)
        if width(hierarchy.bound) > task.gap and not hierarchy.ended:
            with suppress(clock.Expired):
                guesses = next(iter(move.attempt.suggestions()), guesses)
                hierarchy = move.with_next_move(
                    hierarchy, task.path, task.gap / width(hierarchy.bound), task.memory_share * machine.usable_memory()
                )
        return hierarchy, list(guesses)
