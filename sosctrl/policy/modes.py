"""The policy of ``refine`` for a network: which tracks there are, which moves next, and when to stop."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from sosctrl import clock, limits, machine, meter
from sosctrl.attempts.attempt import Options
from sosctrl.attempts.bracket import Bracket, merit
from sosctrl.attempts.mode_attempt import NetworkAttempt
from sosctrl.attempts.mode_region import NetworkFeedback, NetworkRegional, best_feedback
from sosctrl.attempts.region import Request
from sosctrl.policy import ladder
from sosctrl.policy.advance import take_in
from sosctrl.policy.advice import limits_to_state
from sosctrl.policy.constants import (
    AIM,
    ASSUMPTIONS,
    GUESSES,
    HANDICAP,
    MOST_COUNTED,
    MOST_GROWTHS,
    QUICK,
    RESURVEY,
    TOLLED,
)
from sosctrl.policy.move import Evidence
from sosctrl.policy.search import CLOSED, BaseSearch, ending_if_too_large
from sosctrl.problem.network import Network
from sosctrl.search import records
from sosctrl.search.climb import Rung
from sosctrl.search.fences import LEAK, growth_for
from sosctrl.search.mode_scope import NetworkScope
from sosctrl.search.mode_survey import NetworkSurvey
from sosctrl.search.mode_track import NetworkTrack


class NetworkSearch(BaseSearch):
    """Its tracks differ in what they assume, and in whether they count transitions."""

    def __init__(self, bracket: Bracket, gap: float, progress: Callable[[str], None] | None, network: Network) -> None:
        super().__init__(bracket, gap, progress)
        self.network, self.tracks = network, list[NetworkTrack]()
        self._assumed, self._counted, self._growths = False, False, 0
        self._resumed: Rung | None = None

    def state(self) -> dict[str, Any]:
        """Only the best program's size is kept. Its boxes are quick to find again."""
        leader = max(self.tracks, key=lambda track: track.bound, default=None)
        rung = leader and replace(leader.rung, cuts=tuple(cut / leader.scope.horizon for cut in leader.rung.cuts))
        return {"rung": rung and records.encoded_rung(rung), "counted": bool(leader and leader.scope.counted)}

    def resume(self, state: dict[str, Any]) -> None:
        self._resumed = state["rung"] and records.rung(state["rung"])
        self._counted = state["counted"] is True

    def _open(self) -> None:
        self.bracket.offer_theorem(NetworkScope.whole(self.network).trivial())
        if not self.local.trajectory:
            self.local.sketch(GUESSES)
            self.local.improve()
        self._start_again()

    def _start_again(self) -> None:
        self._counted = self._counted and bool(self._resumed) and self.network.cap is not None
        self.survey = NetworkSurvey(self.network, self.local.path, counted=self._counted)
        self.tracks, self._assumed = [], False
        self._add(next(self.survey.scopes(), None), self._resumed)
        self._resumed = None

    def _add(self, scope: NetworkScope | None, shares: Rung | None = None) -> None:
        if scope:
            rung = shares and replace(shares, cuts=tuple(cut * scope.horizon for cut in shares.cuts))
            self.tracks.append(NetworkTrack(scope, self.survey.path, rung))

    def _next_track(self) -> NetworkTrack | None:
        alive = [track for track in self.tracks if not track.ended]
        late = not alive or meter.spent() > ASSUMPTIONS[1][0] * self.allowance
        if late and not self._assumed and self.tracks:
            self._assumed, scope = True, self.survey.capped_assuming()
            if scope and all(scope.assumed != track.scope.assumed for track in self.tracks):
                self._add(scope)
                return self._next_track()

        def claim(track: NetworkTrack) -> float:
            best = max(own.bound for own in alive if bool(own.scope.assumed) == bool(track.scope.assumed))
            return track.spent and (track.spent + track.predicted_work) * (HANDICAP if track.bound < best else 1)

        return min(alive, key=claim, default=None)

    def step(self) -> str | None:
        track = self._next_track()
        if track is None:
            return (
                self.tracks[0].ended if self.tracks else self.survey.assuming().obstacle or "no program could be built"
            )
        with ending_if_too_large(track):
            return self._move(track)
        return None

    def _move(self, track: NetworkTrack) -> str | None:
        began, name, earlier = meter.spent(), track.rung.move, track.bound
        options = Options("structured", bracket=self.bracket.aim(self.gap))
        attempt = NetworkAttempt(self.bracket.problem, track.scope, track.plan, options, self.local.path)
        self.bracket.offer(solution := attempt.run())
        try:
            if solution.status in ("infeasible", "limit"):
                return "done" if solution.status == "infeasible" else None
            spent, bound, width = meter.spent() - began, merit(solution), self.bracket.width
            self.improve_upper_bound(attempt.suggestions(), earlier, bound, spent > QUICK, track.idle)
            take_in(track, solution, spent, width)
            track.limit = ""
            if width(track.bound) <= self.gap:
                self._assumed = True
                for own in self.tracks:
                    own.ended = CLOSED if own.scope.assumed else own.ended
                return None if track.scope.assumed else "done"
            if not (clock.is_late() or self._rescoped(track, attempt) or track.ended):
                evidence = Evidence(attempt.gap_shares(self.local.trajectory))
                wanted = self.gap / width(track.bound)
                ladder.climb(track, evidence, AIM * wanted, meter.left(), machine.usable_memory())
        finally:
            self.record(name, solution.degree, solution.pieces, track.limit)
        return None

    def _rescoped(self, track: NetworkTrack, attempt: NetworkAttempt) -> bool:
        """Whether the track is dropped, for a reason that the last program showed."""
        cost, known = self.local.path.cost, self.survey.cost
        if cost is not None and (known is None or cost < known - RESURVEY * abs(known) or cost > track.scope.cutoff):
            narrowed = (own.scope.assumed or own.scope.limits.used(self.network.overview) for own in self.tracks)
            if known is None or cost > track.scope.cutoff or any(narrowed):
                self._start_again()
                return True
        if attempt.leaks.max() > LEAK and self._growths < MOST_GROWTHS:
            self._growths += 1
            self.survey.margins *= growth_for(attempt.leaks)
            if scope := self.survey.with_exits():
                self.tracks.remove(track)
                self._add(self.survey.capped(scope))
                return True
        size = abs(self.local.upper_bound or track.bound)
        tolled = attempt.tolls > TOLLED * min(self.bracket.width(track.bound), 0.1) * size
        few = len(self.network.unfolded(False)[0]) * (attempt.plan.cap or 0) <= MOST_COUNTED
        tried = any(own.scope.counted and own.scope.assumed == track.scope.assumed for own in self.tracks)
        if tolled and few and not tried:
            self._add(None if (scope := replace(track.scope, counted=True)).obstacle else scope)
        return False

    def feedback(self, request: Request) -> NetworkFeedback | None:
        if not (self.tracks and (path := self.local.trajectory)):
            return None
        track = max(self.tracks, key=lambda own: own.bound)
        regional = NetworkRegional(self.bracket.problem, self.network, path, request, track.scope.counted)
        solved = track.solved or track.first
        return best_feedback(regional, solved.rung, solved.work, self.progress)

    def remedies(self) -> Iterator[str]:
        if not self.tracks:
            return
        best = max(self.tracks, key=lambda own: (not own.scope.assumed, own.bound))
        whole = self.network.overview
        if assumed := best.scope.assumed:
            yield from limits_to_state(whole, assumed)
            if assumed.transitions <= limits.TRANSITIONS_TAKEN:
                yield "a cap such as transitions = 10 under [time], since some can follow one another without end"
        yield from self.remedies_for(best, bool(assumed))
