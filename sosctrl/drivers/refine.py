"""As many semidefinite solves as a gap takes."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sosctrl import clock
from sosctrl.drivers.attempt import Attempt, Options
from sosctrl.drivers.bracket import Bracket, merit
from sosctrl.drivers.feedback import best_feedback
from sosctrl.drivers.notes import NO_REGION, notes_for
from sosctrl.drivers.options import positive, seconds_of
from sosctrl.drivers.region import DEFAULT_SHARE, Request, request_of
from sosctrl.drivers.shares import gap_shares
from sosctrl.errors import located
from sosctrl.output.summary import gap_text, progress_line
from sosctrl.problem.problem import Problem
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.search.survey import WIDE, Survey
from sosctrl.search.track import Track
from sosctrl.search.turns import counting_turns
from sosctrl.solution.solution import Solution, relative_gap
from sosctrl.threads import single_threaded_blas

_GUESSES = 8  # tried at a time, where a local minimum may be what keeps the gap open
_SUSPICIOUS = 0.01  # the gap above which that is so
_HOPELESS = 10 * WIDE  # boxes this many times as wide as the motion are not even tried
_RESURVEY = 0.03  # a trajectory that is this much cheaper is worth new boxes
_HANDICAP = 4  # a track that is behind gets this many times less time than the leader
_LEAK, _GROWTH, _MOST_GROWTHS = 1e-2, 2.5, 8  # a face with exits grows while this much mass leaves by it
_CREEPING = 10  # gaps: a regulator's search ends if a program gains less, and would need several more
_FALLBACK_SHARE = 0.5  # of the time limit, after which a conditional bound is sought too


def refine(
    problem: Problem,
    gap: float = 1e-3,
    *,
    region: float | str | Mapping[Any, Sequence[float]] | None = DEFAULT_SHARE,
    time_limit: float | None = 600,
    progress: Callable[[str], None] | None = None,
) -> Solution:
    """Narrow the bracket until its relative width is at most ``gap``. There is no degree, box or guess to choose.

    On the time limit or on Ctrl-C it returns the best so far, with the status ``limit``.
    Then v and the controllers are made good over the ``region``: a share of each state's range around the best
    trajectory, ``"box"``, or bounds by state; 0 leaves that out.
    ``progress`` is called with the bracket after each program.
    """
    with clock.job(seconds_of(time_limit)) as job, single_threaded_blas():
        search = _Search(Bracket(problem), positive("gap", gap), progress)
        request, reason = request_of(search.bracket.statement, region), None
        with suppress(clock.Expired), located(problem._source):
            search.begin()
            while not (reason := search.step()) and clock.to_deadline() > 0:
                pass
        reason = reason or ("it was interrupted" if job.interrupted else "the time limit was reached")
        return search.conclusion(reason, request)


class _Search:
    def __init__(self, bracket: Bracket, gap: float, progress: Callable[[str], None] | None) -> None:
        self.bracket, self.local, self.gap, self.progress = bracket, bracket.local, gap, progress
        self.tracks: list[Track] = []
        self.history: list[dict[str, Any]] = []
        self.obstacle = "no program could be built"
        self._narrowed = self._assuming = False
        self._growths, self._fallback_at = 0, (1 - _FALLBACK_SHARE) * clock.to_deadline()

    def begin(self) -> None:
        self.bracket.offer_theorem(Scope(self.bracket.statement, True).trivial())
        self.local.sketch()
        self.local.improve()
        self._survey()

    def _survey(self) -> None:
        """Start again from the best trajectory, with the boxes that need no program if those will do."""
        self.survey = Survey(self.bracket.statement, self.local.path, True, self.local.discount)
        self.tracks, self._narrowed, self._assuming = [], False, False
        self.bracket.offer_theorem(self.survey.wide.trivial())
        if not self.survey.too_wide(self.survey.wide, _HOPELESS):
            self._add(self.survey.wide)
        if not self.tracks:
            self._narrow()

    def _add(self, scope: Scope) -> bool:
        tracks = [Track(Planner(scope, style)) for style in self.survey.styles(scope)]
        self.obstacle = self.obstacle if tracks else Planner(scope, self.survey.plain_style).obstacle or self.obstacle
        self.tracks += tracks
        return bool(tracks)

    def _narrow(self) -> None:
        """Boxes are built around a trajectory, so look harder for the best one first."""
        self.local.sketch(_GUESSES)
        self.local.improve()
        self.survey, self._narrowed = Survey(self.bracket.statement, self.local.path, True, self.local.discount), True
        wide, self.tracks = self.tracks, []
        if not ((scope := self.survey.narrow()) and self._add(scope)):
            self.tracks = wide
            if not wide and self.survey.cost is None:
                self._add(self.survey.wide)
            self._assume()

    def _assume(self) -> None:
        self._assuming, scope = True, self.survey.assuming()
        if scope.assumed and self.survey.is_narrower(scope, [track.planner.scope for track in self.tracks]):
            self._add(scope)

    def _next_track(self) -> Track | None:
        alive = [track for track in self.tracks if not track.ended]
        if not self._assuming and (not alive or clock.to_deadline() < self._fallback_at):
            self._assume()
            return self._next_track()

        def claim(track: Track) -> float:
            rivals = [
                other.bound for other in alive if bool(other.planner.scope.assumed) == bool(track.planner.scope.assumed)
            ]
            behind = track.bound < max(rivals) and track.spent > 0
            return (track.spent + track.predicted_seconds * (track.spent > 0)) * (_HANDICAP if behind else 1)

        return min(alive, key=claim, default=None)

    def step(self) -> str | None:
        """Solve one program and choose the next. Returns the reason to stop, if there is one."""
        track = self._next_track()
        if track is None:
            return self.tracks[0].ended if self.tracks else self.obstacle
        began, earlier = sum(clock.timings().values()), track.bound
        attempt = Attempt(self.bracket.problem, track.planner, track.plan, Options("structured"), self.local.rest)
        solution = attempt.run()
        seconds, bound = sum(clock.timings().values()) - began, merit(solution)
        self.bracket.offer(solution)
        if solution.status != "infeasible":
            self._improve_upper_bound(attempt, track, max(bound, earlier))
        self._record(solution)
        rise = relative_gap(earlier, max(bound, earlier), solution._gap_floor) if earlier > -math.inf else math.inf
        rise = 0.0 if bound == -math.inf else rise or 0.0
        track.record(bound, seconds, self.bracket.width(earlier), self.bracket.width(bound), rise)
        if solution.status == "infeasible":
            return "done"
        if self._is_narrow(track, rise) and attempt.leaks.max() < _LEAK:
            if not track.planner.scope.assumed:
                return "done"
            for own in self.tracks:
                own.ended = own.ended or (
                    "only a conditional bound is that close" if own.planner.scope.assumed else None
                )
        if clock.to_deadline() > 0 and not self._rescoped(attempt, track) and not track.ended:
            wanted = 0.7 * self.gap / self.bracket.width(track.bound)
            track.climb(gap_shares(solution, track.rung.cuts, self.local.trajectory), wanted)
        return None

    def _improve_upper_bound(self, attempt: Attempt, track: Track, bound: float) -> None:
        if self.bracket.width(bound) > self.gap / 3:
            trapped = len(self.history) in (1, 3) or (len(self.history) > 3 and track.idle > 0)
            more = _GUESSES if trapped and self.bracket.width(bound) > _SUSPICIOUS else 0
            self.local.improve(attempt.suggestions(), more)
        if (width := self.bracket.width(bound)) > self.gap:
            self.local.sharpen(0.0 if track.idle == 2 else width)

    def _is_narrow(self, track: Track, rise: float) -> bool:
        proved = self.bracket.conditional if track.planner.scope.assumed else self.bracket.theorem
        width = self.bracket.width(proved.bound if proved else -math.inf)
        if self.local.has_upper_bounds:
            return width <= self.gap
        if self.bracket.statement.regulator:  # next to a ridge of the cost to go, the bound creeps up without end
            return width <= self.gap / 2 or 0 < rise <= min(_CREEPING * self.gap, width / 3)
        # A mean that is right to the gap can hide larger errors in v, so go well below it.
        return width <= self.gap / 30 or (rise <= self.gap / 30 and track.idle > 1)

    def _rescoped(self, attempt: Attempt, track: Track) -> bool:
        """Whether the boxes or the variables changed, for a reason that the last program showed."""
        solution, cost, survey, scope = attempt.solution, self.local.path.cost, self.survey, track.planner.scope
        if cost is not None and survey.is_outdated_by(
            self.local.path, _RESURVEY, [own.planner.scope for own in self.tracks]
        ):
            self._survey()
        elif attempt.leaks.max() > _LEAK and self._growths < _MOST_GROWTHS:
            self._growths += 1
            survey.grow(np.where(attempt.leaks > _LEAK, _GROWTH, 1.0))
            self.tracks = [own for own in self.tracks if own.planner.scope is not scope]
            self._add(survey.narrow() or survey.wide)
        elif not self._narrowed and not scope.assumed and survey.too_wide(scope):
            self._narrow()
            return track not in self.tracks
        elif solution._has_mean and self.bracket.width(track.bound) > 10 * self.gap:
            if planner := counting_turns(track.planner, solution.moment_trajectory):
                self.tracks[self.tracks.index(track)] = Track(planner)
            return planner is not None
        else:
            return False
        return True

    def _record(self, solution: Solution) -> None:
        best = self.bracket.solution()
        entry = {"degree": solution.degree, "pieces": solution.pieces, "seconds": best.seconds}
        self.history.append(
            entry | {key: getattr(best, key) for key in ("lower_bound", "upper_bound", "gap", "conditional_bound")}
        )
        if self.progress:
            self.progress(progress_line(self.history[-1]))

    def conclusion(self, reason: str, request: Request | None) -> Solution:
        best = self.bracket.solution()
        if request and best._parts and self.tracks:
            track = max(self.tracks, key=lambda track: track.bound)
            feedback = best_feedback(self.bracket.problem, self.local, request, track, self.progress)
            best = feedback.added_to(best) if feedback else best
        reached = best.gap is not None and best.gap <= self.gap
        best = replace(best, status="optimal" if reached else best.status, history=tuple(self.history))
        notes = notes_for(best, self.local, Options(), refined=True)
        notes += (NO_REGION,) * bool(request and best._parts and not best.region)
        if reason != "done" and not reached:
            near = relative_gap(best.conditional_bound, best.upper_bound, best._gap_floor)
            aside = f" Under the assumptions the gap is {gap_text(near)}." * (near is not None)
            best, notes = (
                replace(best, status="limit"),
                (f"The gap of {self.gap:g} was not reached: {reason}.{aside}", *notes),
            )
        timings = clock.timings()
        return replace(best, notes=notes, timings=timings, seconds=sum(timings.values()))
