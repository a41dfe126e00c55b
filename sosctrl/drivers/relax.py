"""Choosing and building one relaxation, for solving here or for handing to another tool."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from sosctrl.drivers import options
from sosctrl.drivers import solve_modes as modes
from sosctrl.errors import InputError, located
from sosctrl.files import PathLike, write_text
from sosctrl.findings.piecewise import ChartMap
from sosctrl.hints import Pieces
from sosctrl.problem.network import Network, overview_of
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.relaxation.modes import NetworkPlan, NetworkRelaxation
from sosctrl.search.local import LocalSearch
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.search.survey import HOPELESS, Survey, as_stated
from sosctrl.search.variables import Style
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.sdpa import sdpa_text

if TYPE_CHECKING:
    from SumOfSquares import SOSProblem

_GUESSES = 6  # tried before boxes are built around the best of their local optima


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
        if not survey.too_wide(survey.wide, HOPELESS):
            yield survey.wide
        yield survey.assuming()

    for scope in filter(None, scopes()):
        if styles := survey.styles(scope):
            return Planner(scope, styles[0])
    raise InputError(
        f"{Planner(scope, Style()).obstacle}, even on a box around the best trajectory found; "
        "add bounds or constraints that keep the states and the inputs away from where it is singular"
    )


def plan_for(planner: Planner, degree: int | None, form: str, pieces: Pieces) -> Plan:
    cuts = options.cuts_of(planner.scope.statement, pieces, planner.horizon)
    least = planner.whole.least_degree("compact" if planner.whole.obstacle_to_paper_form else form)
    return options.plan_of_degree(lambda own: planner.plan(own, cuts, form), degree, least)


class Program:
    """A relaxation that is not solved yet. Its optimal value is the ``dual_value`` of a solve."""

    def __init__(self, problem: Problem, plan: Plan | NetworkPlan) -> None:
        self._problem, self._plan = problem, plan

    def memory(self, solver: str = "structured") -> float:
        """The predicted peak memory of a solve, in bytes."""
        name = choice.solver_name(solver)
        return choice.memory(self._plan.size, "structured" if name == "auto" else name)

    def _built(self) -> tuple[Relaxation | NetworkRelaxation, ConicForm]:
        choice.require_room(self._plan.size, "structured")
        relaxation = Relaxation(self._plan) if isinstance(self._plan, Plan) else NetworkRelaxation(self._plan)
        return relaxation, ConicForm(relaxation.program)

    def to_sumofsquares(self) -> "SOSProblem":
        """The program as a ``SumOfSquares.SOSProblem``, to extend and solve with that package.

        Its attribute ``v`` is the value function: a SymPy expression in the problem's symbols and in
        unknown coefficients, ready for ``add_sos_constraint`` and ``subs_with_sol``. With modes it is a
        dictionary of those, by the name of each mode.
        """
        from sosctrl.solvers.through_sumofsquares import state

        relaxation, form = self._built()
        stated = state(form, relaxation.cost_scale)
        unknowns = dict(zip(form.program.independent.tolist(), stated.unknowns))
        symbols = [unknowns.get(column, 0) for column in range(form.program.width)]

        def written(own: Relaxation, mode: str | None = None) -> Any:
            v = [piece * relaxation.cost_scale for piece in own.v.values()]
            return ChartMap(self._problem, own.scaled, mode=mode).expression(v, symbols)

        stated.problem.v = (
            written(relaxation)
            if isinstance(relaxation, Relaxation)
            else {node.label: written(own, node.mode) for node, own in relaxation.nodes.items()}
        )
        return stated.problem

    def save_sdpa(self, path: PathLike) -> None:
        """Write the semidefinite program in the SDPA sparse format (``.dat-s``)."""
        relaxation, form = self._built()
        write_text(path, sdpa_text(form, relaxation.cost_scale))

    def __repr__(self) -> str:
        plan = self._plan
        form, pieces = (plan.form, len(plan.forms)) if isinstance(plan, Plan) else (plan.first.form, len(plan.cuts) + 1)
        return f"<Program in the {form} form, degree {plan.degree}, {pieces} piece(s): {plan.size}>"


def relax(problem: Problem, degree: int | None = None, *, form: str = "paper", pieces: Pieces = 1) -> Program:
    """The program that :func:`solve` would solve, to size up or to export."""
    model = definition_of(problem).model
    options.check_request(overview_of(model), degree, form, pieces)
    with located(definition_of(problem).source):
        local = LocalSearch(model)
        if isinstance(model, Network):
            return Program(
                problem, modes.plan_for(modes.first_scope(modes.survey_of(model, local)), degree, form.lower(), pieces)
            )
        return Program(problem, plan_for(first_planner(model, local)[0], degree, form.lower(), pieces))
