"""One semidefinite solve."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sosctrl.drivers.attempt import Attempt, Options
from sosctrl.drivers.options import deadline_after
from sosctrl.drivers.relax import plan_for
from sosctrl.drivers.setting import Setting
from sosctrl.errors import TooLargeError
from sosctrl.problem.problem import Problem
from sosctrl.solution.solution import Solution
from sosctrl.solvers.choice import solver_name
from sosctrl.threads import single_threaded_blas


def solve(
    problem: Problem,
    degree: int | None = None,
    *,
    form: str = "paper",
    pieces: Any = 1,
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
    :param solver: ``"auto"``, ``"structured"``, ``"clarabel"``, ``"sumofsquares"``, or another of cvxpy's.
    :param certify: whether to prove the lower bound.
    :param polish: whether to seek an admissible trajectory, for the upper bound.
    :param time_limit: seconds after which the solver stops with the best bound that it can prove.
    :param progress: called with a line of text at each iteration.
    """
    began = time.perf_counter()
    options = Options(solver_name(solver), certify, polish, progress)
    with single_threaded_blas():
        setting = Setting(problem, deadline=deadline_after(time_limit))
        plan = plan_for(setting, degree, form, pieces)
        attempt = Attempt(setting, plan, options)
        attempt.timings["build"] = time.perf_counter() - began
        solution = attempt.run()
        if needs_whole_turns(solution, setting, 1e-3):
            try:
                again = Attempt(setting, plan_for(setting, plan.degree, form, pieces), options).run()
                solution = max(solution, again, key=merit)
            except TooLargeError:
                note = "The bound ignores whole turns of an angle; counting them would not fit in memory."
                solution = replace(solution, notes=(*solution.notes, note))
    if plan.form != form.lower():
        note = f"The paper's form does not cover {plan.scaled.obstacle_to_paper_form}, so the compact form ran."
        solution = replace(solution, notes=(*solution.notes, note))
    return replace(solution, seconds=time.perf_counter() - began)


def needs_whole_turns(solution: Solution, setting: Setting, gap: float) -> bool:
    """Whether the setting now keeps an angle whose bounds or target the relaxation got round on its circle."""
    statement = setting.statement
    if solution.status not in ("optimal", "inaccurate") or statement.infinite or statement.distributed:
        return False
    return (solution.gap is None or solution.gap > gap) and setting.keep_wound_angles(solution.moment_trajectory)


def merit(solution: Solution) -> float:
    if solution.status == "infeasible":
        return math.inf
    value = solution.lower_bound
    if value is None and solution.status in ("optimal", "inaccurate"):
        value = solution.dual_value
    return -math.inf if value is None else value
