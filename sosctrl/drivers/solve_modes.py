"""One relaxation of a given degree, for a network."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sosctrl import clock
from sosctrl.attempts.attempt import Options
from sosctrl.attempts.bracket import Bracket
from sosctrl.attempts.mode_attempt import NetworkAttempt
from sosctrl.attempts.mode_region import NetworkRegional, NetworkRegionalProgram
from sosctrl.attempts.region import Request
from sosctrl.drivers.options import cuts_of, plan_of_degree
from sosctrl.errors import InputError
from sosctrl.problem.network import Network
from sosctrl.relaxation.modes import NetworkPlan
from sosctrl.search.fences import LEAK, growth_for
from sosctrl.search.local import LocalSearch
from sosctrl.search.mode_scope import NetworkScope
from sosctrl.search.mode_survey import NetworkSurvey
from sosctrl.solvers.choice import require_room

_MOST_PROGRAMS, _GUESSES = 4, 8


def survey_of(network: Network, local: LocalSearch) -> NetworkSurvey:
    return NetworkSurvey(network, local.sketch(_GUESSES))


def first_scope(survey: NetworkSurvey) -> NetworkScope:
    if scope := next(survey.scopes(), None):
        return scope
    raise InputError(
        f"{survey.assuming().obstacle}, even on a box around the best trajectory found; "
        "add bounds or constraints that keep the states and the inputs away from where it is singular"
    )


def plan_for(scope: NetworkScope, degree: int | None, form: str, pieces: int | Sequence[float]) -> NetworkPlan:
    cuts = cuts_of(scope.network.overview, pieces, scope.horizon)
    return plan_of_degree(partial(scope.plan, cuts=cuts, form=form), degree, scope.plan(2, (), form).first.degree)


def solve_network(
    bracket: Bracket,
    network: Network,
    degree: int | None,
    form: str,
    pieces: int | Sequence[float],
    request: Request | None,
    options: Options,
    notes: list[str],
) -> None:
    """The program is solved again only where its boxes turn out to be too small, or a region to be misplaced."""
    local = bracket.local
    if options.certify:
        bracket.offer_theorem(NetworkScope.whole(network).trivial())
    survey = survey_of(network, local)
    if request and options.polish:
        local.improve()
    for _ in range(_MOST_PROGRAMS):
        plan, beside = plan_for(scope := first_scope(survey), degree, form, pieces), None
        regional = (
            request and local.trajectory and NetworkRegional(bracket.problem, network, local.trajectory, request, False)
        )
        if regional and (wide := regional.scope()):
            second = plan_for(wide, max(plan.first.degree, wide.least_degree), plan.first.form, pieces)
            both = replace(plan.size, shapes=plan.size.shapes + second.size.shapes, chain=2 * plan.size.chain)
            require_room(both, "structured" if options.solver == "auto" else options.solver)
            beside = partial(NetworkRegionalProgram, regional, wide, second)
        attempt = NetworkAttempt(bracket.problem, scope, plan, options, local.path, beside)
        bracket.offer(attempt.run())
        if options.polish and attempt.solution.status != "infeasible":
            local.improve(attempt.suggestions())
        # A region goes with the trajectory that it was laid around.
        bracket.feedback = attempt.feedback if regional and regional.path is local.trajectory else None
        outdated = request and local.trajectory and not (regional and regional.path is local.trajectory)
        if not (attempt.leaks.max() > LEAK or outdated) or clock.is_late():
            break
        survey.margins *= growth_for(attempt.leaks)
    if plan.first.form != form:
        obstacles = (stay.plan.scaled.obstacle_to_paper_form for stay in plan.stays.values())
        notes.append(f"The paper's form does not cover {next(filter(None, obstacles))}, so the compact form ran.")
