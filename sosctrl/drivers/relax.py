"""Choosing and building one relaxation, for solving here or for handing to another tool."""

from collections.abc import Iterator
from typing import Any

from sosctrl.drivers import options
from sosctrl.errors import InputError, located
from sosctrl.files import PathLike, write_text
from sosctrl.problem.problem import Problem
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.search.local import LocalSearch
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.search.survey import WIDE, Survey, as_stated
from sosctrl.search.variables import Style
from sosctrl.solution.piecewise import Geometry
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.sdpa import sdpa_text

_GUESSES = 6  # tried before boxes are built around the best of their local optima
_HOPELESS = 10 * WIDE  # boxes this many times as wide as the motion are worse than assumptions
_DEFAULT_DEGREE = 6
_DEFAULT_FLOPS = 1e11  # an iteration; a default degree that needs more is lowered


def first_planner(statement: Statement, local: LocalSearch) -> tuple[Planner, Survey | None]:
    """On the stated boxes if they will do, and else on boxes around a trajectory."""
    if scope := as_stated(statement, False, local.discount):
        return Planner(scope, Style()), None
    survey = Survey(statement, local.sketch(_GUESSES), False, local.discount)
    return planner_of(survey), survey


def planner_of(survey: Survey) -> Planner:
    """The narrowest scope without assumptions, or else one with them."""

    def scopes() -> Iterator[Scope | None]:
        if not survey.too_wide(survey.wide):
            yield survey.wide
        yield survey.narrow()
        if not survey.too_wide(survey.wide, _HOPELESS):
            yield survey.wide
        yield survey.assuming()

    for scope in filter(None, scopes()):
        if styles := survey.styles(scope):
            return Planner(scope, styles[0])
    raise InputError(
        f"{Planner(scope, Style()).obstacle}, even on a box around the best trajectory found; "
        "add bounds or constraints that keep the states and the inputs away from where it is singular"
    )


def plan_for(planner: Planner, degree: int | None, form: str, pieces: Any) -> Plan:
    cuts = options.cuts_of(planner.scope.statement, pieces, planner.horizon)
    least = planner.whole.least_degree("compact" if planner.whole.obstacle_to_paper_form else form)
    if degree is None:
        options.check_degree(least)
        plans = (planner.plan(degree, cuts, form) for degree in range(max(least, _DEFAULT_DEGREE), least - 1, -2))
        return next(plan for plan in plans if plan.degree == least or choice.flops(plan.size) <= _DEFAULT_FLOPS)
    if degree < least:
        raise InputError(f"degree: {degree} is too low for this problem's data; the least that works is {least}")
    if degree % 2:
        raise InputError(f"degree: {degree} is odd; it is the paper's 2k, so use {degree - 1} or {degree + 1}")
    return planner.plan(int(degree), cuts, form)


class Program:
    """A relaxation that is not solved yet. Its optimal value is the ``dual_value`` of a solve."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem, self._plan = problem, plan

    def memory(self, solver: str = "structured") -> float:
        """The predicted peak memory of a solve, in bytes."""
        name = choice.solver_name(solver)
        return choice.memory(self._plan.size, "structured" if name == "auto" else name)

    def _built(self) -> tuple[Relaxation, ConicForm]:
        choice.require_room(self._plan.size, "structured")
        relaxation = Relaxation(self._plan)
        return relaxation, ConicForm(relaxation.program)

    def to_sumofsquares(self) -> Any:
        """The program as a ``SumOfSquares.SOSProblem``, to extend and solve with that package.

        Its attribute ``v`` is the value function: a SymPy expression in the problem's symbols and in
        unknown coefficients, ready for ``add_sos_constraint`` and ``subs_with_sol``.
        """
        from sosctrl.solvers.through_sumofsquares import state

        relaxation, form = self._built()
        stated = state(form, relaxation.cost_scale)
        unknowns = dict(zip(form.program.independent.tolist(), stated.unknowns))
        symbols = [unknowns.get(column, 0) for column in range(form.program.width)]
        v = [piece * relaxation.cost_scale for piece in relaxation.v.values()]
        stated.problem.v = Geometry(self._problem, self._plan.scaled).expression(v, symbols)
        return stated.problem

    def save_sdpa(self, path: PathLike) -> None:
        """Write the semidefinite program in the SDPA sparse format (``.dat-s``)."""
        relaxation, form = self._built()
        write_text(path, sdpa_text(form, relaxation.cost_scale))

    def __repr__(self) -> str:
        plan = self._plan
        return f"<Program in the {plan.form} form, degree {plan.degree}, {len(plan.forms)} piece(s): {plan.size}>"


def relax(problem: Problem, degree: int | None = None, *, form: str = "paper", pieces: Any = 1) -> Program:
    """The program that :func:`solve` would solve, to size up or to export."""
    statement = options.statement_of(problem)
    options.check_request(statement, degree, form, pieces)
    with located(problem._source):
        return Program(
            problem, plan_for(first_planner(statement, LocalSearch(statement))[0], degree, form.lower(), pieces)
        )
