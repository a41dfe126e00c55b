"""How every job ends: with whatever it has found, and with no claim that its own figures contradict."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from sosctrl import clock
from sosctrl.attempts.bracket import Bracket
from sosctrl.attempts.notes import CUT_SHORT, UNDERCUT, about_gains
from sosctrl.findings.findings import Findings
from sosctrl.solution.solution import Solution

Progress = Callable[[str], None]


class Interrupted(KeyboardInterrupt):
    """A second Ctrl-C, which stops a job at once. It carries what had been found."""

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.solution = solution


class _CallbackFailed(BaseException):
    """Carries the user's own exception past the handlers that would turn it into a note."""

    def __init__(self, error: Exception) -> None:
        super().__init__()
        self.error = error


def passing_errors_on(progress: Progress | None) -> Progress | None:
    """A callback that raises means to stop the job, which is no failure to be survived."""
    if progress is None:
        return None

    def report(line: str) -> None:
        try:
            progress(line)
        except Exception as error:
            raise _CallbackFailed(error) from None

    return report


@contextmanager
def keeping(bracket: Bracket) -> Iterator[None]:
    """Around a whole job."""
    try:
        yield
    except _CallbackFailed as failed:
        raise failed.error from None
    except KeyboardInterrupt:
        if not bracket.has_results:
            raise
        found = replace(bracket.solution(), status="limit")
        raise Interrupted(finished(bracket, found, ["It was interrupted."])) from None


def finished(bracket: Bracket, found: Findings, notes: Sequence[str]) -> Solution:
    """With its notes and timings, and as a failure if a trajectory beats the proof."""
    if found.status == "infeasible":  # a trajectory is not shown with that, but must not exist either
        found = replace(found, upper_bound=bracket.local.upper_bound)
    if (found.gap or 0) < 0:
        notes = [*notes, UNDERCUT]
    if clock.was_cut_short():
        notes = [*notes, CUT_SHORT]
    if found.definition.model.maximises:
        notes = list(map(about_gains, notes))
    timings = clock.timings()
    found = replace(found, notes=tuple(notes), timings=timings, seconds=sum(timings.values()))
    return Solution(found.with_contradiction_reported())
