"""The policy of ``refine``: which hierarchies there are, which moves next, and when to stop."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from sosctrl import clock, fields, limits, machine, meter
from sosctrl.attempts.bracket import Bracket
from sosctrl.attempts.region import Feedback, Request
from sosctrl.bounds.barriers import LEAK, growth_for
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.layouts import first_layout
from sosctrl.bounds.partition import WHOLE_BOXES
from sosctrl.bounds.tightening import HOPELESS, Tightening
from sosctrl.bounds.variables import Style
from sosctrl.bounds.winding import with_winding_number
from sosctrl.concurrency import cached_property
from sosctrl.errors import TooLargeError
from sosctrl.failures import cause_of
from sosctrl.findings.findings import Findings
from sosctrl.output.summary import progress_line
from sosctrl.problem.intervals import Interval, is_finite
from sosctrl.problem.problem import definition_of
from sosctrl.search import advice, records
from sosctrl.search.advance import Advance, advance
from sosctrl.search.branches import advance_branches
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.search.region_programs import best_feedback
from sosctrl.search.settings import SearchSettings
from sosctrl.search.workers import Workers

CLOSED = "only a conditional bound is that close"


class Search:
    """``refine`` calls ``begin``, and then ``step`` until that gives a reason to stop.

    The hierarchies differ in their variables, in what they assume, and in whether they count transitions.
    """

    def __init__(
        self,
        bracket: Bracket,
        gap: float,
        progress: Callable[[str], None] | None,
        workers: Workers,
        settings: SearchSettings,
    ) -> None:
        self.settings = settings
        self.bracket, self.local, self.gap, self.progress = bracket, bracket.local, gap, progress
        self.workers, self.hierarchies = workers, list[Hierarchy]()
        #: The work of which the policy's shares are taken.
        self.allowance = min(meter.left(), self.settings.usual_work)
        self.history: list[dict[str, Any]] = []
        #: Why no program could be built without assumptions.
        self.obstacle: str | None = None
        #: Whether a barrier was tried, and how many of the assumptions have been taken up.
        self.narrowed, self.assumptions = False, 0
        self._earlier_seconds, self._insisted = 0.0, 0
        #: The bound as each box with exits was given up for a larger one.
        self._growths: list[float] = []
        self._base = Domain(bracket.hybrid, True, discount=self.local.discount)

    def state(self) -> dict[str, Any]:
        """As JSON, what a later call needs to go on from here."""
        hierarchies = list(map(records.encoded, self.hierarchies))
        return {"narrowed": self.narrowed, "assumptions": self.assumptions, "tracks": hierarchies}

    def resume(self, state: dict[str, Any]) -> None:
        if "tracks" not in state:  # with modes, version 1 kept only the size of the best program
            self._start_again()
            self.hierarchies = [records.resized(hierarchy, state) for hierarchy in self.hierarchies]
            return
        self.hierarchies = list(
            fields.each(
                state["tracks"], lambda record: records.decoded(record, self._base, self.settings), limits.STEPS
            )
        )
        self.narrowed, self.assumptions = state["narrowed"] is True, fields.whole(state["assumptions"])

    def begin(self) -> str | None:
        """Find a trajectory and the first hierarchies, unless they were restored. Says "done" if that was enough."""
        self._earlier_seconds = max((entry.get("seconds") or 0.0 for entry in self.history), default=0.0)
        self.bracket.offer_theorem(replace(self._base, discount=0.0).trivial())
        if not (self.hierarchies and self.local.trajectory):
            self.local.sketch(
                self.settings.guesses if self.bracket.hybrid.jumps else 0
            )  # each route needs a guess of its own
            self.local.improve()
        if not self.hierarchies:
            self._start_again()
        return "done" if self.history and (self.bracket.solution().gap or math.inf) <= self.gap else None

    def step(self) -> str | None:
        """Make one move and choose the next. Returns the reason to stop, if there is one."""
        hierarchy = self._next_hierarchy()
        if hierarchy is None and self._should_insist():
            self._insisted += 1
            self.local.insist(self.settings.guesses)
            return None
        if hierarchy is None:
            return self.hierarchies[0].ended if self.hierarchies else self.obstacle or "no program could be built"
        try:
            return self._move_branches(hierarchy) if hierarchy.children else self._move(hierarchy)
        except (TooLargeError, MemoryError) as error:  # the other hierarchies may still have programs that fit
            for moving in (other for other in self.hierarchies if other.first is hierarchy.first):
                self._put(moving, replace(moving, ended=f"the next program is too large ({cause_of(error)})"))
        return None

    def _should_insist(self) -> bool:
        """Whether there is work left for a trajectory, of which coarse meshes have shown some sign."""
        is_missing = self.local.optimum is not None and not self.local.trajectory
        return is_missing and self._insisted < self.settings.insistence and meter.left() > 0

    def solution(self) -> Findings:
        return replace(self.bracket.solution(), history=tuple(self.history))

    def feedback(self, request: Request) -> Feedback | None:
        """A v and controllers that are good over a region."""
        hierarchy = max(self.hierarchies, key=lambda hierarchy: hierarchy.bound, default=None)
        return best_feedback(self.bracket.problem, self.local, request, hierarchy, self.progress) if hierarchy else None

    def remedies(self) -> Iterator[str]:
        """What would help, if the gap was not reached."""
        if best := max(
            self.hierarchies, key=lambda hierarchy: (not hierarchy.assumptions, hierarchy.bound), default=None
        ):
            yield from advice.remedies(self.tightening, best, self.local.has_upper_bounds)

    @cached_property
    def tightening(self) -> Tightening:
        return self._new_tightening()

    def _new_tightening(self) -> Tightening:
        tightening = Tightening.of(self._base, self.local.path)
        return tightening.for_a_proof() if self.settings.allows("tails") else tightening

    def _hierarchy(self, builder: Builder) -> Hierarchy:
        return Hierarchy.of(builder, self.settings, path=self.tightening.path)

    def _put(self, hierarchy: Hierarchy, following: Hierarchy) -> Hierarchy:
        self.hierarchies = [following if other is hierarchy else other for other in self.hierarchies]
        return following

    def _start_again(self) -> None:
        """From the best trajectory, with the boxes that need no program if those will do."""
        self.tightening, self.hierarchies = self._new_tightening(), []
        self.narrowed, self.assumptions = False, 0
        self.bracket.offer_theorem(self.tightening.wide.trivial())
        if not self.tightening.too_wide(self.tightening.wide, HOPELESS):
            self._add(self.tightening.wide)
        if not self.hierarchies:
            self._narrow()
        if not self.hierarchies and self.settings.allows("no box") and (domain := self.tightening.without_boxes()):
            self._add(domain)

    def _add(self, domain: Domain, leader: Hierarchy | None = None) -> bool:
        """In the style of a leader, it begins where that one is. If it assumes more, the best so far is the leader."""
        assumptions = self.assumptions if domain.assumed else 0
        rivals = (other for other in self.hierarchies if other.solved and domain.assumed)
        leader, hierarchies, domain = (
            leader or max(rivals, key=lambda rival: rival.bound, default=None),
            [],
            domain.capped(),
        )
        for style in self.tightening.styles(domain):
            kept = leader.builder.style.kept_angles if leader else ()
            if not (leader and leader.builder.style == replace(style, kept_angles=kept)):
                is_dropped = self._has_lost(style) and self.settings.allows("dropping a style")
                hierarchies += [] if is_dropped else [self._hierarchy(Builder(domain, style))]
            elif not (builder := Builder(domain, leader.builder.style)).obstacle:
                hierarchies.append(leader.continued(builder))
        self.obstacle = (
            self.obstacle if hierarchies else Builder(domain, self.tightening.usual_style).obstacle or self.obstacle
        )
        self.hierarchies += [
            replace(hierarchy, assumptions=max(assumptions, 1) if domain.assumed else 0) for hierarchy in hierarchies
        ]
        return bool(hierarchies)

    def _has_lost(self, style: Style) -> bool:
        """Whether the other style has done far better for its work. Envelopes get a new chance in narrower boxes."""
        tried = [
            hierarchy
            for hierarchy in self.hierarchies
            if hierarchy.solved and (hierarchy.assumptions or not style.enveloped)
        ]
        return any(
            tried_one.builder.style == style
            and tried_one.spent >= other.spent / self.settings.handicap
            and self._lag(tried_one, other) > self.settings.handicap
            for tried_one in tried
            for other in tried
            if other.builder.style.enveloped != style.enveloped and other.assumptions == tried_one.assumptions
        )

    def _lag(self, hierarchy: Hierarchy, leader: Hierarchy) -> float:
        """How many times as wide as the leader's its gap is."""
        width, least = self.bracket.width(hierarchy.bound), max(self.bracket.width(leader.bound), 1e-9)
        return min(width / least, self.settings.handicap**2.5) if least < math.inf else 1.0

    def _narrow(self) -> None:
        """Boxes are built around a trajectory, so look harder for the best one first."""
        self.local.sketch(self.settings.guesses)
        self.local.improve()
        self.tightening, self.narrowed = self._new_tightening(), True
        wide, self.hierarchies = self.hierarchies, []
        if self.settings.allows("barrier") and (domain := self.tightening.behind_barrier()) and self._add(domain):
            return
        self.hierarchies = wide
        if self.settings.allows("exits") and (domain := self.tightening.with_exits()):
            self._add(domain)
        if not wide:  # a v that hardly depends on the wide states may still do
            self._add(self.tightening.wide)

    def _assume(self) -> None:
        corridor = self.settings.assumptions[self.assumptions][1]
        self.assumptions += 1
        if self.assumptions == 1:
            unbounded = not self.hierarchies and not all(map(is_finite, self.tightening.wide.known.overview.input_box))
            if not (unbounded and (domain := self.tightening.assuming(lightly=True)).assumed and self._add(domain)):
                self._assume()
        elif corridor is None:
            domain = self.tightening.assuming()
            if domain.assumed and self.tightening.is_narrower(
                domain, [hierarchy.builder.domain for hierarchy in self.hierarchies]
            ):
                self._add(domain)
        elif self.tightening.cost is not None and self.local.trajectory:
            self._add(self.tightening.assuming(corridor))

    def _next_hierarchy(self) -> Hierarchy | None:
        alive = [hierarchy for hierarchy in self.hierarchies if not hierarchy.ended]

        def claim(hierarchy: Hierarchy) -> float:
            rivals = (other for other in alive if bool(other.assumptions) == bool(hierarchy.assumptions))
            leader = max(rivals, key=lambda other: other.bound)
            if not hierarchy.spent:
                return hierarchy.predicted_work * (1.0 if leader.spent else 1e-9)
            handicap = (
                max(self.settings.handicap, self._lag(hierarchy, leader)) if hierarchy.bound < leader.bound else 1
            )
            return (hierarchy.spent + hierarchy.predicted_work) * handicap

        hierarchy = min(alive, key=claim, default=None)
        is_near = (
            hierarchy and self.bracket.theorem and self.bracket.width(self.bracket.theorem.bound) < self.settings.near
        )
        if self.assumptions < len(self.settings.assumptions) and not is_near:
            then = meter.spent() + hierarchy.predicted_work * bool(hierarchy.spent) / 2 if hierarchy else math.inf
            if then > (self.settings.assumptions[self.assumptions][0]) * self.allowance:
                self._assume()
                return self._next_hierarchy()
        return hierarchy

    def _move(self, hierarchy: Hierarchy) -> str | None:
        move = advance(
            self.bracket.problem, hierarchy, self.local.path, self.local.rest, bracket=self.bracket.aim(self.gap)
        )
        hierarchy, solution = self._put(hierarchy, move.hierarchy), move.solution
        self.bracket.offer(solution, move.attempt.with_closed_loops)
        try:
            if solution.status == "infeasible":
                return "done"
            if solution.status == "limit":  # a later call makes this move again
                return None
            self._improve_upper_bound(move)
            hierarchy = self._put(hierarchy, move.recorded(self.bracket.likely_width))
            is_closed = self._is_narrow(hierarchy, move.rise) and move.attempt.leaks.max() < LEAK
            if not hierarchy.builder.domain.gives_v and (is_closed or not self.bracket.shows_v):
                self._solve_for_v(hierarchy)
                self.bracket.conditional = None if is_closed else self.bracket.conditional
            if is_closed:
                return self._closed(hierarchy)
            if not ((not clock.is_late() and self._is_replaced(hierarchy, move)) or hierarchy.ended):
                shortfall = self.gap / self.bracket.width(hierarchy.bound)
                hierarchy = self._put(
                    hierarchy, move.with_next_move(hierarchy, self.local.optimum, shortfall, machine.usable_memory())
                )
        finally:
            self._record(move.hierarchy.level.move, solution.degree, solution.pieces, hierarchy.limit)
        return None

    def _solve_for_v(self, hierarchy: Hierarchy) -> None:
        """Beside a program that serves the proof alone, v and the laws come from the same level on assumed boxes."""
        builder = Builder(self.tightening.assuming(), hierarchy.builder.style)
        if hierarchy.solved and not builder.obstacle:
            layout = first_layout(builder)
            level = replace(hierarchy.solved.level, layout=layout, partition=WHOLE_BOXES)
            beside = replace(hierarchy, solved=replace(hierarchy.solved, level=level)).continued(builder)
            if not beside.ended:
                aim = self.bracket.aim(self.gap)
                move = advance(self.bracket.problem, beside, self.local.path, self.local.rest, bracket=aim)
                self.bracket.offer(move.solution, move.attempt.with_closed_loops)

    def _improve_upper_bound(self, move: Advance) -> None:
        """While a quick program still halves the gap, it is the lower bound that is behind, and little is tried."""
        bound, idle = max(move.hierarchy.bound, move.bound), move.hierarchy.idle
        before, width = self.bracket.width(move.hierarchy.bound), self.bracket.width(bound)
        thorough = move.spent > self.settings.quick or idle > 0 or not self.local.trajectory
        gaining = width < before / 2 if before < math.inf else width < self.settings.suspicious
        if width > self.gap and (thorough or not gaining or self.local.is_busy):
            trapped = len(self.history) in (1, 3) or (len(self.history) > 3 and idle > 0)
            guesses = self.settings.guesses if trapped and width > self.settings.suspicious else 0
            self.local.improve(move.attempt.suggestions(thorough), guesses)
        if (width := self.bracket.width(bound)) > self.gap:
            self.local.sharpen(0.0 if idle == 2 else width)  # where programs gain nothing, the mesh may be at fault

    def _move_branches(self, hierarchy: Hierarchy) -> str | None:
        level = hierarchy.lowest_leaf.level
        moved, guesses = advance_branches(hierarchy, self.bracket, self.gap, self.workers)
        hierarchy = self._put(hierarchy, moved)
        if self.bracket.width(hierarchy.bound) > self.gap:
            self.local.improve([guesses])
        if self.bracket.width(hierarchy.bound) > self.gap:
            self.local.sharpen(self.bracket.width(hierarchy.bound))
        reason = self._closed(hierarchy) if self._is_narrow(hierarchy, math.inf) else None
        self._record(level.move, level.degree, len(level.cuts) + 1, "" if reason else hierarchy.limit)
        if not reason and self._is_outdated():
            self._start_again()
        return reason

    def _record(self, move: str, degree: int, pieces: int, limit: str) -> None:
        best = self.bracket.solution()
        entry = {"move": move, "degree": degree, "pieces": pieces, "seconds": self._earlier_seconds + best.seconds}
        figures = {key: getattr(best, key) for key in ("lower_bound", "upper_bound", "gap", "conditional_bound")}
        self.history.append(entry | {"limit": limit} | figures)
        if self.progress:
            self.progress(progress_line(self.history[-1], definition_of(self.bracket.problem).surface))

    def _closed(self, hierarchy: Hierarchy) -> str | None:
        """A hierarchy that closes the gap ends the search; or, under assumptions, those that assume as much."""
        if not hierarchy.assumptions:
            return "done"
        self.assumptions = len(self.settings.assumptions)
        self.bracket.prefer(None if hierarchy.children else hierarchy.theorem)
        self.hierarchies = [
            replace(other, ended=CLOSED) if other.assumptions >= hierarchy.assumptions else other
            for other in self.hierarchies
        ]
        return None

    def _is_narrow(self, hierarchy: Hierarchy, rise: float) -> bool:
        proved = self.bracket.theorem.bound if self.bracket.theorem else -math.inf
        width = self.bracket.width(hierarchy.bound if hierarchy.assumptions else proved)
        if self.local.has_upper_bounds:
            return width <= self.gap
        if self.bracket.statement.regulator:  # next to a ridge of the cost to go, the bound creeps up without end
            return width <= self.gap / 2 or 0 < rise <= min(10 * self.gap, width / 3)
        return width <= self.gap / self.settings.mean_margin or (
            rise <= self.gap / self.settings.mean_margin and hierarchy.idle > 1
        )

    def _is_outdated(self) -> bool:
        return self.tightening.is_outdated_by(
            self.local.path, self.settings.retighten, [hierarchy.builder.domain for hierarchy in self.hierarchies]
        )

    def _is_replaced(self, hierarchy: Hierarchy, move: Advance) -> bool:
        """Whether the hierarchy is dropped, since its last program showed its boxes or variables to be at fault."""
        leaks, domain = move.attempt.leaks, hierarchy.builder.domain
        allows = self.settings.allows
        if self._is_outdated() and allows("new boxes"):
            self._start_again()
        elif leaks.max() > LEAK and self._should_grow(hierarchy) and allows("growth"):
            self._growths.append(hierarchy.bound)
            self.tightening = self.tightening.grown(growth_for(leaks))
            self.hierarchies = [other for other in self.hierarchies if other.builder.domain is not domain]
            self._add(self.tightening.with_exits() or self.tightening.wide, hierarchy)
        elif not self.narrowed and not domain.assumed and self.tightening.too_wide(domain):
            self._narrow()
        elif move.solution.has_mean and self.bracket.width(hierarchy.bound) > 10 * self.gap and allows("winding"):
            if builder := with_winding_number(hierarchy.builder, lambda: move.solution.moment_trajectory):
                self._put(
                    hierarchy,
                    replace(self._hierarchy(builder), assumptions=hierarchy.assumptions, spent=hierarchy.spent),
                )
        elif (units := self._units_left(hierarchy, move)) != domain.units and allows("input bounds"):
            if not (builder := replace(hierarchy.builder, domain=replace(domain, units=units))).obstacle:
                self._put(hierarchy, replace(hierarchy.continued(builder), assumptions=hierarchy.assumptions))
        elif self._should_count(hierarchy, move.attempt.tolls) and allows("counting"):
            builder = replace(hierarchy.builder, domain=replace(domain, counted=True))
            if not builder.obstacle:
                self.hierarchies.append(replace(self._hierarchy(builder), assumptions=hierarchy.assumptions))
        return hierarchy not in self.hierarchies

    def _should_grow(self, hierarchy: Hierarchy) -> bool:
        """Where the last growth gained nothing, it is a weak v that lets the mass out, and that is mended first."""
        earlier = self.bracket.width(self._growths[-1]) if self._growths else math.inf
        gained = earlier == math.inf or self.bracket.width(hierarchy.bound) < 0.9 * earlier
        return len(self._growths) < self.settings.growths and (
            gained or hierarchy.level.degree > hierarchy.first.level.degree
        )

    def _units_left(self, hierarchy: Hierarchy, move: Advance) -> Mapping[sp.Symbol, Interval]:
        """An input that is left free magnifies the residual. Where that limits the gap, it gets its bounds back."""
        domain, value = hierarchy.builder.domain, move.solution.dual_value
        if (
            value is None
            or domain.unconfined
            or self.bracket.width(max(value, move.bound)) > self.bracket.width(move.bound) / 2
        ):
            return domain.units
        known = domain.known.overview
        return {u: unit for u, unit in domain.units.items() if not is_finite(known.input_box[known.inputs.index(u)])}

    def _should_count(self, hierarchy: Hierarchy, tolls: float) -> bool:
        """Whether the cap on transitions binds, and is low enough for each count to have nodes of its own."""
        known, size = hierarchy.builder.domain.known, abs(self.local.upper_bound or hierarchy.bound)
        if not tolls > min(self.bracket.width(hierarchy.bound), 0.1) / 20 * size:
            return False
        tried = any(
            other.builder.domain.counted and other.assumptions == hierarchy.assumptions for other in self.hierarchies
        )
        return not tried and len(known.unfolded(False)[0]) * (known.cap or 0) <= self.settings.most_counted
