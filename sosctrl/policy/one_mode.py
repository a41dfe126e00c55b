"""The policy of ``refine`` without modes: which tracks there are, which moves next, and when to stop."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from sosctrl import clock, fields, limits, machine, meter
from sosctrl.attempts.bracket import Bracket
from sosctrl.attempts.region import Feedback, Request
from sosctrl.concurrency import cached_property
from sosctrl.policy.advance import Advance
from sosctrl.policy.advice import bounds_to_state
from sosctrl.policy.branches import advance_branches
from sosctrl.policy.constants import (
    ASSUMPTIONS,
    CREEPING,
    GUESSES,
    HANDICAP,
    MEAN_MARGIN,
    MOST_GROWTHS,
    MOST_LAG,
    NEAR,
    QUICK,
    RESPITE,
    RESURVEY,
    TURNS,
)
from sosctrl.policy.feedback import best_feedback
from sosctrl.policy.search import CLOSED, BaseSearch, ending_if_too_large
from sosctrl.policy.workers import Workers
from sosctrl.problem.intervals import is_finite
from sosctrl.search import records
from sosctrl.search.fences import LEAK, growth_for
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.search.survey import HOPELESS, Survey
from sosctrl.search.track import Track
from sosctrl.search.turns import counting_turns
from sosctrl.search.variables import Style


class Search(BaseSearch):
    """Its tracks differ in their variables, and in what they assume."""

    def __init__(self, bracket: Bracket, gap: float, progress: Callable[[str], None] | None, workers: Workers) -> None:
        super().__init__(bracket, gap, progress)
        self.workers, self.tracks = workers, list[Track]()
        #: Why no program could be built without assumptions.
        self.obstacle: str | None = None
        #: Whether a fence was tried, and how many of the assumptions have been taken up.
        self.narrowed, self.assumptions = False, 0
        self._growths = 0

    def state(self) -> dict[str, Any]:
        tracks = list(map(records.encoded, self.tracks))
        return {"narrowed": self.narrowed, "assumptions": self.assumptions, "tracks": tracks}

    def resume(self, state: dict[str, Any]) -> None:
        base = Scope(self.bracket.statement, True)
        self.tracks = list(fields.each(state["tracks"], lambda own: records.decoded(own, base), limits.STEPS))
        self.narrowed, self.assumptions = state["narrowed"] is True, fields.whole(state["assumptions"])

    def feedback(self, request: Request) -> Feedback | None:
        track = max(self.tracks, key=lambda track: track.bound, default=None)
        return best_feedback(self.bracket.problem, self.local, request, track, self.progress) if track else None

    def remedies(self) -> Iterator[str]:
        if best := max(self.tracks, key=lambda track: (not track.assumptions, track.bound), default=None):
            yield from bounds_to_state(self.survey, best)
            yield from self.remedies_for(min(best.leaves(), key=lambda leaf: leaf.bound), bool(best.assumptions))

    @cached_property
    def survey(self) -> Survey:
        return self._surveyed()

    def _surveyed(self) -> Survey:
        return Survey(self.bracket.statement, self.local.path, True, self.local.discount)

    def _open(self) -> None:
        self.bracket.offer_theorem(Scope(self.bracket.statement, True).trivial())
        if not (self.tracks and self.local.trajectory):
            self.local.sketch()
            self.local.improve()
        if not self.tracks:
            self._start_again()

    def _start_again(self) -> None:
        """From the best trajectory, with the boxes that need no program if those will do."""
        self.survey, self.tracks, self.narrowed, self.assumptions = self._surveyed(), [], False, 0
        self.bracket.offer_theorem(self.survey.wide.trivial())
        if not self.survey.too_wide(self.survey.wide, HOPELESS):
            self._add(self.survey.wide)
        if not self.tracks:
            self._narrow()

    def _add(self, scope: Scope) -> bool:
        """A track that assumes more than the best so far begins where that one is."""
        rivals = (own for own in self.tracks if own.solved and scope.assumed)
        leader, tracks = max(rivals, key=lambda own: own.bound, default=None), []
        for style in self.survey.styles(scope):
            kept = leader.planner.style.kept_angles if leader else ()
            if not (leader and leader.planner.style == replace(style, kept_angles=kept)):
                tracks += [] if self._has_lost(style) else [Track(Planner(scope, style))]
            elif not (planner := Planner(scope, leader.planner.style)).obstacle:
                tracks.append(leader.continued(planner))
        for track in tracks:
            track.assumptions = self.assumptions if scope.assumed else 0
        self.obstacle = self.obstacle if tracks else Planner(scope, self.survey.plain_style).obstacle or self.obstacle
        self.tracks += tracks
        return bool(tracks)

    def _has_lost(self, style: Style) -> bool:
        """Whether the other style has done far better for its work. Envelopes get a new chance in narrower boxes."""
        tried = [track for track in self.tracks if track.solved and (track.assumptions or not style.enveloped)]
        return any(
            own.planner.style == style and own.spent >= other.spent / HANDICAP and self._lag(own, other) > HANDICAP
            for own in tried
            for other in tried
            if other.planner.style.enveloped != style.enveloped and other.assumptions == own.assumptions
        )

    def _lag(self, track: Track, leader: Track) -> float:
        """How many times as wide as the leader's its gap is."""
        own, least = self.bracket.width(track.bound), max(self.bracket.width(leader.bound), 1e-9)
        return min(own / least, MOST_LAG) if least < math.inf else 1.0

    def _narrow(self) -> None:
        """Boxes are built around a trajectory, so look harder for the best one first."""
        self.local.sketch(GUESSES)
        self.local.improve()
        self.survey, self.narrowed = self._surveyed(), True
        wide, self.tracks = self.tracks, []
        if not ((scope := self.survey.narrow()) and self._add(scope)):
            self.tracks = wide
            if not wide and self.survey.cost is None:
                self._add(self.survey.wide)
            if not self.assumptions:
                self._assume()

    def _assume(self) -> None:
        corridor = ASSUMPTIONS[self.assumptions][1]
        self.assumptions += 1
        if self.assumptions == 1:
            unbounded = not self.tracks and not all(map(is_finite, self.survey.wide.known.input_box))
            if not (unbounded and (scope := self.survey.assuming(lightly=True)).assumed and self._add(scope)):
                self._assume()
        elif corridor is None:
            scope = self.survey.assuming()
            if scope.assumed and self.survey.is_narrower(scope, [track.planner.scope for track in self.tracks]):
                self._add(scope)
        elif self.survey.cost is not None and self.local.trajectory:
            self._add(self.survey.assuming(corridor))

    def _next_track(self) -> Track | None:
        alive = [track for track in self.tracks if not track.ended]

        def claim(track: Track) -> float:
            rivals = (other for other in alive if bool(other.assumptions) == bool(track.assumptions))
            leader = max(rivals, key=lambda other: other.bound)
            handicap = max(HANDICAP, self._lag(track, leader)) if track.bound < leader.bound else 1
            return (
                (track.spent + track.predicted_work) * handicap
                if track.spent
                else track.predicted_work * (leader.spent > 0)
            )

        track = min(alive, key=claim, default=None)
        if self.assumptions < len(ASSUMPTIONS):
            then = meter.spent() + track.predicted_work * bool(track.spent) / 2 if track else math.inf
            near = any(self.bracket.width(own.bound) < NEAR * self.gap for own in alive)
            if then > (ASSUMPTIONS[self.assumptions][0] + RESPITE * near) * self.allowance:
                self._assume()
                return self._next_track()
        return track

    def step(self) -> str | None:
        track = self._next_track()
        if track is None:
            return self.tracks[0].ended if self.tracks else self.obstacle or "no program could be built"
        with ending_if_too_large(track):
            return self._move_branches(track) if track.children else self._move(track)
        return None

    def _move(self, track: Track) -> str | None:
        move = Advance(
            self.bracket.problem, track, self.local.path, self.local.rest, bracket=self.bracket.aim(self.gap)
        )
        solution, done = move.solution, False
        self.bracket.offer(solution, move.attempt.with_closed_loops)
        try:
            if solution.status == "infeasible":
                return "done"
            if solution.status == "limit":  # a later call makes this move again
                return None
            thorough = move.spent > QUICK or track.idle > 0 or not self.local.trajectory
            self.improve_upper_bound(move.attempt.suggestions(thorough), move.earlier, move.bound, thorough, track.idle)
            move.record(self.bracket.width)
            track.limit = ""
            done = self._is_narrow(track, move.rise) and move.attempt.leaks.max() < LEAK and self._closed(track)
            if not (done or track.ended == CLOSED or (not clock.is_late() and self._rescoped(move)) or track.ended):
                shortfall = self.gap / self.bracket.width(track.bound)
                move.climb(self.local.trajectory, shortfall, machine.usable_memory())
        finally:
            self.record(move.name, solution.degree, solution.pieces, track.limit)
        return "done" if done else None

    def _move_branches(self, track: Track) -> str | None:
        rung = advance_branches(track, self.bracket, self.gap, self.workers).rung
        if self.bracket.width(track.bound) > self.gap:
            self.local.sharpen(self.bracket.width(track.bound))
        done = self._is_narrow(track, math.inf) and self._closed(track)
        self.record(rung.move, rung.degree, len(rung.cuts) + 1, "" if done else track.limit)
        if not done and self._is_outdated():
            self._start_again()
        return "done" if done else None

    def _closed(self, track: Track) -> bool:
        """Whether that ends the search. Under assumptions, it only ends the tracks that assume as much."""
        if track.assumptions:
            self.assumptions = len(ASSUMPTIONS)
            self.bracket.prefer(None if track.children else track.theorem)
            for own in self.tracks:
                own.ended = CLOSED if own.assumptions >= track.assumptions else own.ended
        return not track.assumptions

    def _is_narrow(self, track: Track, rise: float) -> bool:
        proved = self.bracket.theorem.bound if self.bracket.theorem else -math.inf
        width = self.bracket.width(track.bound if track.assumptions else proved)
        if self.local.has_upper_bounds:
            return width <= self.gap
        if self.bracket.statement.regulator:  # next to a ridge of the cost to go, the bound creeps up without end
            return width <= self.gap / 2 or 0 < rise <= min(CREEPING * self.gap, width / 3)
        return width <= self.gap / MEAN_MARGIN or (rise <= self.gap / MEAN_MARGIN and track.idle > 1)

    def _is_outdated(self) -> bool:
        return self.survey.is_outdated_by(self.local.path, RESURVEY, [own.planner.scope for own in self.tracks])

    def _rescoped(self, move: Advance) -> bool:
        """Whether the boxes or the variables changed, for a reason that the last program showed."""
        track, leaks, survey, scope = move.track, move.attempt.leaks, self.survey, move.track.planner.scope
        if self._is_outdated():
            self._start_again()
        elif leaks.max() > LEAK and self._growths < MOST_GROWTHS:
            self._growths += 1
            survey.grow(growth_for(leaks))
            self.tracks = [own for own in self.tracks if own.planner.scope is not scope]
            self._add(survey.narrow() or survey.wide)
        elif not self.narrowed and not scope.assumed and survey.too_wide(scope):
            self._narrow()
            return track not in self.tracks
        elif move.solution.has_mean and self.bracket.width(track.bound) > TURNS * self.gap:
            if planner := counting_turns(track.planner, lambda: move.solution.moment_trajectory):
                self.tracks[self.tracks.index(track)] = counting = Track(planner)
                counting.assumptions, counting.spent = track.assumptions, track.spent
            return planner is not None
        else:
            return False
        return True
