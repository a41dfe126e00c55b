"""The one object that a solve returns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any
from warnings import warn

import sympy as sp
from numpy.typing import ArrayLike

from sosctrl.certificate.format import Certificate
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError
from sosctrl.files import PathLike, write_text
from sosctrl.findings.findings import Findings
from sosctrl.findings.quality import LawQuality
from sosctrl.hints import Name, Values
from sosctrl.output.decoding import decode
from sosctrl.output.encoding import encode, solution_text
from sosctrl.output.summary import summary_html, summary_text
from sosctrl.problem.problem import Problem
from sosctrl.solution.guarantee import Guarantee, loop_of
from sosctrl.solution.page import Page
from sosctrl.solution.view import Cost, Mode, Shown, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Solution(View):
    """Bounds, value function, controllers and trajectory, in your own units and symbols.

    If you maximise, the upper bound is the proof and the lower bound the trajectory's gain.
    With modes, v and the moments belong to each :meth:`mode`, and the plots here show the first.
    """

    def __init__(self, findings: Findings) -> None:
        super().__init__(findings)
        self._findings = findings

    problem = Shown[Problem]("What was solved.")
    status = Shown[str]("``optimal``, ``inaccurate``, ``infeasible``, ``limit`` or ``failed``.")
    lower_bound = Cost("Proved in exact arithmetic and rounded down; None where there is no proof.")
    upper_bound = Cost("The cost of the best admissible trajectory found.")
    gap = Shown[float | None](
        "``(upper - lower) / max(|upper|, |lower|, floor)``, with a floor near zero in the cost's own scale."
    )
    conditional_bound = Cost(
        "Proved only for trajectories that meet :attr:`assumptions`; None unless it is above the lower bound."
    )
    assumptions = Shown[tuple[str, ...]]("The bounds and the caps under which the conditional bound holds.")
    certificate = Shown[Certificate | None]("The proof of the lower bound, or of infeasibility.")
    final_time = Shown[float | None](
        "With a free final time, that of the best trajectory, or else the relaxation's mean."
    )
    decisions = Shown[dict[str, float]](
        "The value of each decision, on the best trajectory. v and the controllers are those for these values."
    )
    approximate = Shown[bool]("Whether every figure is about a Taylor model and not the problem as written.")
    notes = Shown[tuple[str, ...]]("Warnings, and the reasons for anything that is missing.")

    degree = Shown[int]("Of the program that v comes from: the paper's 2k.")
    form = Shown[str]("``paper`` or ``compact``.")
    pieces = Shown[int]("The number of its pieces of time.")
    solver = Shown[str]("The back end that gave this result.")
    dual_value = Cost("The solver's value of (D_k): floating point, no proof.")
    primal_value = Cost("The solver's value of (P_k): floating point, no proof.")
    error = Shown[float | None]("The worst of the recomputed duality gap and residuals, on which the status is judged.")
    history = Shown[tuple[dict[str, Any], ...]](
        "For :func:`sosctrl.refine`, the bracket after each program.", "stated_history"
    )
    seconds = Shown[float]("How long the job took.")
    timings = Shown[Mapping[str, float]]("Seconds by stage. They add up to :attr:`seconds`.")

    controller_cost = Cost("The moment controller's cost in closed loop; for an initial distribution, its mean.")
    controller_miss = Shown[float | None](
        "Its distance to the target at the end; for an initial distribution, the largest."
    )
    controller_violation = Shown[float | None](
        "Its worst breach of any constraint, as a distance relative to the ranges that its run covers."
    )
    laws = Shown[Mapping[str, LawQuality]](
        "With a region, how good each of the laws ``moments``, ``value`` and ``predictive`` is there.", "stated_laws"
    )
    best_law = Shown[str | None]("Which of :attr:`laws` to use: the cheapest of those that keep the constraints best.")
    moment_trajectory = Shown[Trajectory](
        "The mean of the moments at each time. Where they are :attr:`mixed` it may be inadmissible.", "stated_mean"
    )
    mixed = Shown[bool](
        "Whether the moments blend several trajectories from one start. :attr:`trajectory` is then one of them."
    )

    def mode(self, name: str | None = None, *, waypoints: int | None = None, transitions: int | None = None) -> Mode:
        """The value function, the controllers, the moments and the plots of one mode; by default, of the first.

        Each stretch between waypoints has its own, and where the proof counts transitions, so has each count. Give the
        number of ``waypoints`` passed or of ``transitions`` taken, or else get the earliest.
        """
        return Mode(self._findings.mode(name, waypoints=waypoints, transitions=transitions))

    def simulate(
        self, initial: ArrayLike | Values | None = None, *, law: str = "moments", steps: int | None = None
    ) -> Trajectory:
        """Run a feedback law, ``"moments"``, ``"value"`` or ``"predictive"``, by fixed Runge-Kutta steps.

        It starts from the problem's initial state unless given another. With a free final time it stops at
        the target, or at its first near approach. The predictive law has its own period, and takes no ``steps``.
        With modes it takes the jumps of the best trajectory, and any that a mode's bounds force.
        """
        return self._findings.stated(self._findings.simulate(initial, law=law, steps=steps))

    def explore(
        self,
        x: Name | None = None,
        y: Name | None = None,
        *,
        at: Values | None = None,
        mode: str | None = None,
        guarantee: Guarantee | None = None,
    ) -> Page:
        """One HTML page on which to move through v, the laws and the residual, and to run the closed loop by a click.

        It opens on the slice that ``x``, ``y`` and ``at`` give :meth:`plot_value`, and in that ``mode``.
        A ``guarantee`` for the same plant adds its funnel, its ceiling and its law.
        """
        from sosctrl.output.explorer.page import explorer_html, whole_page

        findings, loop = self._findings, None if guarantee is None else loop_of(guarantee)
        states = findings.drawn.solved.geometry.system.names[0]
        if loop and (findings.modes or loop.names != findings.controller.names):
            raise InputError(f"guarantee: it is for another plant than this one, whose states are {', '.join(states)}")
        place = 0 if mode is None else list(findings.modes.values()).index(findings.mode(mode))
        explorer = explorer_html(findings, loop, findings.definition.surface.sign, x, y, at, place)
        return Page(whole_page(self.problem.name, explorer))

    def plot_costate(self, ax: "Axes | Sequence[Axes] | None" = None) -> "Axes | Sequence[Axes]":
        """Draw ``v.gradient`` along the best trajectory, over the multipliers that the local solver has for it.

        Where v is tight and smooth the two agree. Give one set of axes, or one for each state.
        """
        from sosctrl.output.costate_plot import plot_costate

        return plot_costate(self._findings, ax)

    def to_dict(self) -> dict[str, Any]:
        """The figures that ``--json`` prints."""
        return self._findings.to_dict()

    def save(self, path: PathLike) -> None:
        """Write everything to one JSON file, which :func:`sosctrl.load_solution` reads."""
        write_text(path, solution_text(self._findings))

    def write(self, folder: PathLike) -> None:
        """Write the files of ``--out``: result, certificate, trajectory, solution and report.

        If one is open in another program, the new one is written beside it, with a warning.
        """
        from sosctrl.output.folder import write_folder  # with Matplotlib, which loads slowly

        for note in write_folder(self._findings, folder):
            warn(note, stacklevel=2)

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickled, (encode(self._findings), self._findings.definition.symbols)

    def __str__(self) -> str:
        return summary_text(self._findings)

    def __repr__(self) -> str:
        return f"<Solution {self.status}: lower bound {self.lower_bound}, upper bound {self.upper_bound}>"

    def _repr_html_(self) -> str:
        return summary_html(self._findings)


def findings_of(solution: Solution) -> Findings:
    return solution._findings


def unpickled(data: Any, symbols: Mapping[str, sp.Symbol] | None = None) -> Solution:
    return Solution(decode(data, symbols).with_contradiction_reported())
