"""One relaxation of a given degree."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sosctrl import clock
from sosctrl.attempts.attempt import Attempt, Options
from sosctrl.attempts.bracket import Bracket, with_closed_loop
from sosctrl.attempts.notes import NO_REGION, notes_for
from sosctrl.attempts.region import RegionalProgram, Request, request_of
from sosctrl.attempts.regional import Regional
from sosctrl.bounds.barriers import LEAK, growth_for
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.tightening import Tightening
from sosctrl.bounds.winding import with_winding_number
from sosctrl.drivers.finishing import finished, keeping, passing_errors_on
from sosctrl.drivers.options import check_request, seconds_of
from sosctrl.drivers.relax import builder_of, first_builder, plan_for, tightening_of
from sosctrl.errors import located
from sosctrl.failures import cause_of, dispensable
from sosctrl.hints import Pieces, RegionLike
from sosctrl.native.compiled import compiling_ahead
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.relaxation.plan import Plan
from sosctrl.solution.solution import Solution
from sosctrl.solvers.choice import require_room, solver_name
from sosctrl.sos.program import SOSProgram
from sosctrl.threads import single_threaded_blas

_MOST_PROGRAMS = 6
_GUESSES = 8  # tried before a region is laid around the best of their local optima
_POOR, _FAR_TOO_WIDE = 1e-2, 30  # stated boxes are given up only for such a gap, and if this many times the motion


def solve(
    problem: Problem,
    degree: int | None = None,
    *,
    form: str = "paper",
    pieces: Pieces = 1,
    region: RegionLike | None = None,
    solver: str = "auto",
    certify: bool = True,
    polish: bool = True,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Solution:
    """Solve the SOS dual (D_k), and return both bounds, the value function and the controller.

    :param degree: the paper's 2k. The default is 6, or as the problem's data and size require.
    :param form: ``"paper"``, or the cheaper ``"compact"``, which also stands in where the first does not apply.
    :param pieces: the number of equal pieces of time, or a list of times to cut at.
    :param region: where v and the controllers are to be good: a share of each state's range around the best
        trajectory, ``"box"``, or bounds by state. The program then holds a second v, and is about twice as large.
    :param solver: ``"auto"``, ``"structured"``, ``"clarabel"``, ``"sumofsquares"``, or another of cvxpy's.
    :param certify: whether to prove the lower bound.
    :param polish: whether to seek an admissible trajectory, for the upper bound.
    :param time_limit: seconds after which it returns the best result so far, as it does on Ctrl-C.
    :param progress: called with a line of text at each iteration.
    """
    with (
        clock.job(seconds_of(time_limit)) as job,
        single_threaded_blas(),
        compiling_ahead(),
        keeping(bracket := Bracket.of(problem)),
    ):
        options = Options(solver_name(solver), certify, polish, passing_errors_on(progress))
        check_request(bracket.statement, degree, form, pieces)
        request, notes = request_of(bracket.statement, region), list[str]()
        try:
            with suppress(clock.Expired), located(definition_of(problem).source):
                _solve(bracket, degree, form.lower(), pieces, request, options, notes)
        except Exception as error:
            if bracket.shown is None:
                raise
            notes.append(f"The work after the first program was cut short: {cause_of(error)}.")
        found = bracket.solution(options.solver)
        with dispensable("The region was left out", notes):
            found = bracket.feedback.added_to(found) if bracket.feedback else found
        with dispensable("The controller was not run", notes):
            found = with_closed_loop(found)
        if request and not bracket.feedback and found.is_solved:
            notes.append(NO_REGION)
        if job.interrupted:
            notes.append("It was interrupted.")
        return finished(bracket, found, [*notes_for(found, bracket.local, options), *notes])


def _solve(
    bracket: Bracket,
    degree: int | None,
    form: str,
    pieces: Pieces,
    request: Request | None,
    options: Options,
    notes: list[str],
) -> None:
    """The program is solved again only where its boxes or its variables turn out to be at fault."""
    if options.certify:
        bracket.offer_theorem(Domain(bracket.hybrid, False).trivial())
    builder, tightening = first_builder(bracket.local)
    plan = plan_for(builder, degree, form, pieces)
    if plan.form != form:
        notes.append(f"The paper's form does not cover {plan.scaled.obstacle_to_paper_form}, so the compact form ran.")
    if not bracket.hybrid.plain:  # the controllers are fitted to a trajectory, and a region is laid along its route
        bracket.local.sketch(_GUESSES)
        if request and options.polish:
            bracket.local.improve()
    for _ in range(_MOST_PROGRAMS):
        beside = _beside(bracket, request, builder, plan, pieces, options) if request else None
        path = None if bracket.hybrid.plain else bracket.local.path
        attempt = Attempt(bracket.problem, builder, plan, options, path, bracket.local.rest, beside)
        bracket.offer(attempt.run())
        bracket.feedback = attempt.feedback or bracket.feedback
        if options.polish and attempt.solution.status != "infeasible":
            bracket.local.improve(attempt.suggestions())
        following, tightening = (None, None) if clock.is_late() else _repair(bracket, attempt, tightening)
        if request and path and bracket.local.trajectory and bracket.local.trajectory is not path:
            # With modes, a region goes with the trajectory that it was laid around.
            bracket.feedback, following = None, following or (None if clock.is_late() else builder)
        if following is None:
            return
        builder = following
        plan = plan_for(builder, max(plan.degree, builder.whole.least_degree(plan.form)), form, pieces)


def _beside(
    bracket: Bracket, request: Request, builder: Builder, plan: Plan, pieces: Pieces, options: Options
) -> Callable[[SOSProgram], RegionalProgram] | None:
    """What adds the region's relaxation to a program. The two must have the same variables."""
    if bracket.hybrid.plain:
        bracket.local.sketch(_GUESSES)
    elif not bracket.local.trajectory:
        return None
    regional = Regional.of(bracket.local, request.share, request.box, False)
    regional_builder = regional.builder(builder.style)
    if regional_builder is None or len(regional_builder.whole.first.atlas.graph.variables) != len(
        plan.scaled.first.atlas.graph.variables
    ):
        return None
    second = plan_for(
        regional_builder, max(plan.degree, regional_builder.whole.least_degree(plan.form)), plan.form, pieces
    )
    both = replace(plan.size, shapes=plan.size.shapes + second.size.shapes, chain=plan.size.chain + second.size.chain)
    require_room(both, "structured" if options.solver == "auto" else options.solver)
    return partial(RegionalProgram, bracket.problem, regional, regional_builder, second)


def _repair(
    bracket: Bracket, attempt: Attempt, tightening: Tightening | None
) -> tuple[Builder | None, Tightening | None]:
    solution, now = attempt.solution, bracket.solution()
    if solution.status == "infeasible":
        return None, tightening
    if tightening and tightening.is_outdated_by(bracket.local.path, np.inf, [attempt.domain]):
        tightening = tightening_of(bracket.local)
        return builder_of(tightening), tightening
    if tightening and attempt.leaks.max() > LEAK:
        tightening = tightening.grown(growth_for(attempt.leaks))
        return builder_of(tightening), tightening
    proves_nothing = solution.status == "failed" or now.lower_bound != solution.lower_bound
    if tightening is None and (proves_nothing if now.gap is None else now.gap > _POOR):
        bracket.local.sketch()
        tightening = tightening_of(bracket.local)
        if tightening.too_wide(attempt.domain, _FAR_TOO_WIDE) or tightening.wide.units:
            return builder_of(tightening), tightening
    if solution.has_mean and (now.gap is None or now.gap > 1e-3):
        return with_winding_number(attempt.builder, lambda: solution.moment_trajectory), tightening
    return None, tightening
