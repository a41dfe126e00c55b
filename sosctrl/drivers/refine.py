"""As many semidefinite solves as a gap takes."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from sosctrl import clock
from sosctrl.attempts.attempt import Options
from sosctrl.attempts.bracket import Bracket, with_closed_loop
from sosctrl.attempts.notes import NO_REGION, notes_for
from sosctrl.attempts.region import DEFAULT_SHARE, Request, request_of
from sosctrl.drivers.finishing import finished, keeping, passing_errors_on
from sosctrl.drivers.options import positive, seconds_of
from sosctrl.errors import located
from sosctrl.failures import cause_of, dispensable
from sosctrl.files import PathLike
from sosctrl.findings.findings import Findings, relative_gap
from sosctrl.hints import RegionLike
from sosctrl.native.compiled import compiling_ahead
from sosctrl.output.pictures import draw_ahead
from sosctrl.output.summary import gap_text
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.search.checkpoint import Checkpoint
from sosctrl.search.scheduler import CLOSED, Search
from sosctrl.search.settings import SearchSettings
from sosctrl.search.workers import Workers
from sosctrl.solution.solution import Solution
from sosctrl.threads import single_threaded_blas

_OUT_OF_TIME = "the time limit was reached"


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
    return refined(problem, SearchSettings(), gap, region, time_limit, progress, executor, folder)


def refined(
    problem: Problem,
    settings: SearchSettings,
    gap: float,
    region: RegionLike | None,
    time_limit: float | None,
    progress: Callable[[str], None] | None = None,
    executor: Executor | None = None,
    folder: PathLike | None = None,
) -> Solution:
    with (
        clock.job(seconds_of(time_limit)) as job,
        single_threaded_blas() as cores,
        compiling_ahead(),
        Workers(executor, cores) as workers,
        keeping(bracket := Bracket.of(problem)),
    ):
        search = Search(bracket, positive("gap", gap), passing_errors_on(progress), workers, settings)
        request = request_of(bracket.statement, region)
        checkpoint = Checkpoint(search, folder)
        reason = _searched(search, checkpoint) or ("it was interrupted" if job.interrupted else _OUT_OF_TIME)
        notes: list[str] = []
        if request and search.history and not clock.is_late():  # the bracket is known, and the region may take a while
            draw_ahead(search.solution())
            checkpoint.save(checkpoint.with_earlier_region(search.solution()))
        found = _with_feedback(search, request, checkpoint, notes)
        found = _with_verdict(found, search, reason)
        checkpoint.save(found)
        return finished(bracket, found, [*found.notes, *notes, *checkpoint.notes])


def _searched(search: Search, checkpoint: Checkpoint) -> str | None:
    """Returns the reason for stopping; None if that was the clock. A failure is raised only if that loses nothing."""
    try:
        with located(definition_of(search.bracket.problem).source):
            checkpoint.restore()
            reason = search.begin()
            while not (reason or clock.is_late()):
                reason = search.step()
                if search.solution().is_contradictory:
                    return "done"
                checkpoint.save_now_and_then()
        return reason
    except clock.Expired:
        return None
    except Exception as error:
        if not search.bracket.has_results:
            raise
        return cause_of(error)


def _with_feedback(search: Search, request: Request | None, checkpoint: Checkpoint, notes: list[str]) -> Findings:
    """The best of the search, with v and the laws made good on the region as far as that succeeds."""
    feedback = None
    with dispensable("The region was left out", notes):
        feedback = search.feedback(request) if request and search.solution().is_solved else None
    if not feedback:
        with dispensable("The controller was not run", notes):
            search.bracket.finish()
    found = search.solution()
    if feedback:
        with dispensable("The region was left out", notes):
            found = feedback.added_to(found, search.settings.judges_laws)
    elif request:
        found = checkpoint.with_earlier_region(found)
    with dispensable("The controller was not run", notes):
        found = with_closed_loop(found)
    if request and found.is_solved and not found.region and not notes:
        notes.append(NO_REGION)
    return found


def _with_verdict(found: Findings, search: Search, reason: str) -> Findings:
    """With the status that its gap earns, and notes that say why it fell short."""
    reached = found.gap is not None and found.gap <= search.gap
    found = replace(found, status="optimal" if reached else found.status)
    notes = notes_for(found, search.local, Options(), refined=True)
    if reason == "done" or reached or found.is_contradictory:
        return replace(found, notes=notes)
    near = relative_gap(found.conditional_bound, found.upper_bound, found.gap_floor)
    if reason == CLOSED and near is None:
        reason = "each bound under assumptions was undercut by a cheaper trajectory that breaks them"
    missed = [f"The gap of {search.gap:g} was not reached: {reason}."]
    if near is not None:
        missed[0] += f" Under the assumptions the gap is {gap_text(near)}."
    with dispensable("There is no advice", missed):
        if remedies := "; ".join(search.remedies()):
            missed.append(f"What would help: {remedies}.")
    return replace(found, status="limit", notes=(*missed, *notes))
