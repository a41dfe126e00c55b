"""As many semidefinite solves as a gap takes."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace

from sosctrl import clock
from sosctrl.attempts.attempt import Options
from sosctrl.attempts.bracket import Bracket
from sosctrl.attempts.mode_attempt import with_closed_loop
from sosctrl.attempts.notes import NO_REGION, notes_for
from sosctrl.attempts.region import DEFAULT_SHARE, Request, request_of
from sosctrl.drivers.options import positive, seconds_of
from sosctrl.errors import located
from sosctrl.files import PathLike
from sosctrl.findings.findings import Findings, relative_gap
from sosctrl.hints import RegionLike
from sosctrl.output.summary import gap_text
from sosctrl.policy.checkpoint import Checkpoint
from sosctrl.policy.modes import NetworkSearch
from sosctrl.policy.one_mode import Search
from sosctrl.policy.search import BaseSearch
from sosctrl.policy.workers import Workers
from sosctrl.problem.network import Network
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.solution.solution import Solution
from sosctrl.threads import single_threaded_blas


def refine(
    problem: Problem,
    gap: float = 1e-3,
    *,
    region: RegionLike | None = DEFAULT_SHARE,
    time_limit: float | None = 600,
    progress: Callable[[str], None] | None = None,
    executor: Executor | None = None,
    folder: PathLike | None = None,
) -> Solution:
    """Narrow the bracket until its relative width is at most ``gap``. There is no degree, box or guess to choose.

    On the time limit or on Ctrl-C it returns the best so far, with the status ``limit``.
    Then v and the controllers are made good over the ``region``: a share of each state's range around the best
    trajectory, ``"box"``, or bounds by state; 0 leaves that out.
    ``progress`` is called with the move, the bracket and what limits it, after each program.

    :param executor: any ``concurrent.futures`` executor, or a Dask client, for the branches; by default, local
        processes.
    :param folder: where the search is saved as it goes, and from where a later call on the same problem goes on.
    """
    with (
        clock.job(seconds_of(time_limit)) as job,
        single_threaded_blas() as cores,
        Workers(executor, cores) as workers,
    ):
        given, model = (Bracket(problem), positive("gap", gap), progress), definition_of(problem).model
        search = NetworkSearch(*given, model) if isinstance(model, Network) else Search(*given, workers)
        request = request_of(search.bracket.statement, region)
        reason = None
        checkpoint = Checkpoint(search, folder)
        with suppress(clock.Expired), located(definition_of(problem).source):
            checkpoint.restore()
            reason = search.begin()
            while not reason and clock.to_deadline() > 0:
                reason = search.step()
                checkpoint.save_now_and_then()
        reason = reason or ("it was interrupted" if job.interrupted else "the time limit was reached")
        solution = _conclusion(search, reason, request, checkpoint)
        checkpoint.save(solution)
        timings = clock.timings()
        notes = (*solution.notes, *checkpoint.notes)
        return Solution(replace(solution, notes=notes, timings=timings, seconds=sum(timings.values())))


def _conclusion(search: BaseSearch, reason: str, request: Request | None, checkpoint: Checkpoint) -> Findings:
    feedback = search.feedback(request) if request and search.solution().is_solved else None
    if not feedback:
        search.bracket.finish()
    best = search.solution()
    best = feedback.added_to(best) if feedback else checkpoint.with_earlier_region(best) if request else best
    best = with_closed_loop(best)
    reached = best.gap is not None and best.gap <= search.gap
    best = replace(best, status="optimal" if reached else best.status)
    notes = notes_for(best, search.local, Options(), refined=True)
    notes += (NO_REGION,) * bool(request and best.is_solved and not best.region)
    if reason != "done" and not reached:
        near = relative_gap(best.conditional_bound, best.upper_bound, best.gap_floor)
        aside = f" Under the assumptions the gap is {gap_text(near)}." * (near is not None)
        missed = f"The gap of {search.gap:g} was not reached: {reason}.{aside}"
        advice = [f"What would help: {remedies}."] if (remedies := "; ".join(search.remedies())) else []
        best, notes = replace(best, status="limit"), (missed, *advice, *notes)
    return replace(best, notes=notes)
