"""Choosing and building one relaxation, for solving here or for handing to another tool."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.tightening import HOPELESS, Tightening, as_stated
from sosctrl.bounds.variables import Style
from sosctrl.control.local import LocalSearch
from sosctrl.drivers import options
from sosctrl.errors import InputError, located
from sosctrl.feedback.piecewise import ChartMap
from sosctrl.files import PathLike, write_text
from sosctrl.hints import Pieces
from sosctrl.problem.hybrid import WHOLE
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.plan import Plan
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.sdpa import sdpa_text

if TYPE_CHECKING:
    from SumOfSquares import SOSProblem

_GUESSES = 6  # tried before boxes are built around the best of their local optima


def first_builder(local: LocalSearch) -> tuple[Builder, Tightening | None]:
    """On the stated boxes if they will do, and else on boxes around a trajectory."""
    if domain := as_stated(local.hybrid, local.discount):
        return Builder(domain.capped(), Style.usual(local.hybrid)), None
    local.sketch(_GUESSES)
    return builder_of(tightening := tightening_of(local)), tightening


def tightening_of(local: LocalSearch) -> Tightening:
    return Tightening.of(Domain(local.hybrid, False, discount=local.discount), local.path)


def builder_of(tightening: Tightening) -> Builder:
    """The narrowest domain without assumptions, or else one with them."""

    def domains() -> Iterator[Domain | None]:
        if not tightening.too_wide(tightening.wide):
            yield tightening.wide
        yield (
            tightening.behind_barrier()
            if tightening.cost is not None and tightening.base.hybrid.plain
            else tightening.with_exits()
        )
        if not tightening.too_wide(tightening.wide, HOPELESS):
            yield tightening.wide
        yield tightening.assuming()

    for domain in map(Domain.capped, filter(None, domains())):
        if styles := tightening.styles(domain):
            return Builder(domain, styles[0])
    raise InputError(
        f"{Builder(domain, tightening.usual_style).obstacle}, even on a box around the best trajectory found; "
        "add bounds or constraints that keep the states and the inputs away from where it is singular"
    )


def plan_for(builder: Builder, degree: int | None, form: str, pieces: Pieces) -> Plan:
    cuts = options.cuts_of(builder.domain.statement, pieces, builder.horizon)
    least = builder.whole.least_degree("compact" if builder.whole.obstacle_to_paper_form else form)
    return options.plan_of_degree(lambda order: builder.plan(order, cuts, form), degree, least)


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
        relaxation = Relaxation.of(self._plan)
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

        written = {
            name.label: ChartMap(self._problem, node.scaled, mode=name.mode).expression(
                [piece * relaxation.cost_scale for piece in node.v], symbols
            )
            for name, node in relaxation.nodes.items()
        }
        stated.problem.v = written[WHOLE] if definition_of(self._problem).model.plain else written
        return stated.problem

    def save_sdpa(self, path: PathLike) -> None:
        """Write the semidefinite program in the SDPA sparse format (``.dat-s``)."""
        relaxation, form = self._built()
        write_text(path, sdpa_text(form, relaxation.cost_scale))

    def __repr__(self) -> str:
        plan = self._plan
        return f"<Program in the {plan.form} form, degree {plan.degree}, {plan.pieces} piece(s): {plan.size}>"


def relax(problem: Problem, degree: int | None = None, *, form: str = "paper", pieces: Pieces = 1) -> Program:
    """The program that :func:`solve` would solve, to size up or to export."""
    model = definition_of(problem).model
    options.check_request(model.overview, degree, form, pieces)
    with located(definition_of(problem).source):
        return Program(problem, plan_for(first_builder(LocalSearch.of(model))[0], degree, form.lower(), pieces))
