"""Where a proof looks: what has been shown or assumed so far about the trajectories that matter."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import sympy as sp

from sosctrl import limits as caps
from sosctrl.bounds.reachability import Reachability, reachability
from sosctrl.bounds.rounding import below, padded
from sosctrl.bounds.tails import Tails
from sosctrl.bounds.tubes import tubes_from_the_starts
from sosctrl.certificate.check import proved_bound, proved_margin, step_bound
from sosctrl.certificate.exact import Unbounded
from sosctrl.certificate.parts import HybridWitness, Stay, Step, Theorem, ValueClaim
from sosctrl.certificate.witnesses import Endless, Outcome
from sosctrl.concurrency import cached_property
from sosctrl.model.angles import pure_angles
from sosctrl.model.expansion import Singular
from sosctrl.model.flowpipe import Flowpipe, Unfolding
from sosctrl.model.lifting import read
from sosctrl.model.narrowing import Floors, Limits, discounted, floors_of, jump_floor, narrowed, rest_floor
from sosctrl.model.potential import with_potential
from sosctrl.problem.hybrid import HybridSystem, Node
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, hull, is_finite
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.certify import passings_of, witnesses_of
from sosctrl.sos.result import Result

Found = TypeVar("Found")

# If the residual in an input without bounds is over its margin, these shares of the solution are tried in turn.
_KEPT = (1.0, 1 - 1e-5, 1 - 1e-4, 1 - 1e-3, 0.99, 0.9, 0.5)
_ROUNDS = 8  # in which a box with exits grows to hold the resets


class Memo:
    """What the checker has said of each step. A search's theorems share their first steps."""

    def __init__(self) -> None:
        self._outcomes: WeakKeyDictionary[Step, tuple[HybridSystem, float, Outcome]] = WeakKeyDictionary()

    def __call__(self, known: HybridSystem, step: Step, cutoff: float) -> Outcome:
        if step not in self._outcomes or self._outcomes[step][:2] != (known, cutoff):
            self._outcomes[step] = known, cutoff, step_bound(known, step, cutoff)
        return self._outcomes[step][2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()


@dataclass(frozen=True, eq=False)
class Domain:
    """A problem with the steps that are proved so far, from which the next graph starts."""

    hybrid: HybridSystem
    #: Whether each cell gets the smallest box that can be proved, and not the stated bounds. With modes it always does.
    tight: bool
    cutoff: float = math.inf
    assumed: Limits | None = None
    steps: tuple[Step, ...] = ()
    #: A typical range for each input and state that the proof does not confine to a box.
    units: Mapping[sp.Symbol, Interval] = field(default_factory=dict)
    #: Of an input that is unbounded or singular, and cannot be left free.
    tails: Tails | None = None
    #: What is moved from the terminal cost into the running cost.
    potential: str | None = None
    #: Limits that the next graph holds to, with an exit wherever a trajectory could leave them.
    barrier: Limits | None = None
    fine_tubes: bool = False
    #: Whether the proof must hold from any state, and not only from the start.
    anywhere: bool = False
    discount: float = 0.0
    #: Whether each number of transitions has nodes of its own.
    counted: bool = False
    memo: Memo = field(default_factory=Memo)

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @property
    def statement(self) -> Statement:
        """The overview of the problem as it is stated."""
        return self.hybrid.overview

    @cached_property
    def known(self) -> HybridSystem:
        known = discounted(self.hybrid, self.discount)
        known = with_potential(narrowed(known, self.assumed) if self.assumed else known, self.potential)
        for step in self.steps:
            known = narrowed(known, step.limits)
        return known

    @cached_property
    def inner(self) -> HybridSystem:
        return narrowed(self.known, self.barrier) if self.barrier else self.known

    @property
    def horizon(self) -> float:
        return float(self.inner.first.horizon)

    @cached_property
    def floors(self) -> Floors:
        floors = floors_of(self.known)
        integrands = tuple((below(lower), -below(-upper)) for lower, upper in floors.integrands)
        return Floors(below(floors.running), below(floors.terminal), integrands)

    @cached_property
    def least_cost(self) -> float | None:
        """What the floors show of the whole cost."""
        rest = rest_floor(self.known.first, self.floors)
        return None if rest is None else float(rest.subs(self.statement.symbols[0], 0))

    @cached_property
    def reachability(self) -> Reachability:
        unfolding, known, inner = Unfolding(self.known, self.inner, self.counted), self.known.first, self.inner.first
        if self.hybrid.plain:
            found = tubes_from_the_starts(inner, self.tight, self.barrier is None, self.fine_tubes, not self.anywhere)
            return Reachability(unfolding, {Node(self.hybrid.start): Flowpipe(known, inner, *found)}, {})
        if not inner.horizon.is_finite:
            raise Singular("the final time has no cap")
        return reachability(unfolding, self.anywhere)

    @cached_property
    def reach(self) -> Box:
        """By the overview's states, a box that holds each wherever it has a value. One that never has is a point."""
        try:
            boxes = [(node.mode, flowpipe.whole) for node, flowpipe in self.reachability.nodes.items()]
        except Singular:
            boxes = [(name, mode.state_box) for name, mode in self.inner.modes]
        sides = [dict(zip(self.hybrid[mode].states, box)) for mode, box in boxes]
        return tuple(
            hull([(by_name[x],) for by_name in sides if x in by_name] or [((0.0, 0.0),)])[0]
            for x in self.statement.states
        )

    @property
    def has_free_inputs(self) -> bool:
        """Whether the proof reaches out to infinity in some input, which magnifies its residuals."""
        return bool(self.units or self.tails)

    @property
    def sides(self) -> dict[sp.Symbol, Interval]:
        """The range of each state and input, without any tails."""
        sides = dict(zip(self.statement.symbols[1:], (*self.reach, *self.known.overview.input_box)))
        return sides | ({self.tails.symbol: self.tails.core} if self.tails else {})

    @property
    def left_out(self) -> frozenset[sp.Symbol]:
        """The states that only added up cost, and that the potential has replaced."""
        return frozenset(read(self.potential, self.statement.symbols).free_symbols if self.potential else ())

    @property
    def boxless(self) -> frozenset[sp.Symbol]:
        """Those, the unconfined states, and the states and inputs for which a circle stands, if there are no modes."""
        return self.left_out.union(self.unconfined, pure_angles(self.statement) if self.hybrid.plain else ())

    @property
    def unconfined(self) -> frozenset[sp.Symbol]:
        """The states in which the proof holds on the whole line."""
        return frozenset(self.units.keys() & self.statement.states)

    @property
    def gives_v(self) -> bool:
        """Otherwise its programs serve the proof alone."""
        return not (self.potential or self.tails or self.unconfined)

    @property
    def is_boxed(self) -> bool:
        """Whether each state that needs a box has one."""
        return all(is_finite(side) or x in self.boxless for x, side in zip(self.statement.states, self.reach))

    def branch(self, limits: Limits) -> "Domain":
        """On the problem as narrowed so far and by these limits. Its theorems have only the steps from there on."""
        return replace(self, hybrid=narrowed(self.known, limits), assumed=None, potential=None, steps=())

    def then(self, step: Step) -> "Domain":
        return replace(self, steps=(*self.steps, step), barrier=None)

    def with_exits(self, limits: Limits) -> "Domain":
        """A jump cannot leave by a face, so the limits grow until they hold every reset."""
        domain, states = replace(self, barrier=limits), self.statement.states
        with suppress(Singular):
            for _ in range(_ROUNDS if self.hybrid.jumps else 0):
                if not (overflows := list(domain.reachability.overflows())):
                    break
                sides = dict(zip(states, limits.states))
                for mode, after in overflows:
                    for x, side in zip(self.hybrid[mode].states, after):
                        sides[x] = sides[x] if sides[x] == EVERYTHING else hull([(sides[x],), (padded(side),)])[0]
                domain = replace(self, barrier=(limits := replace(limits, states=tuple(sides.values()))))
        return domain

    def capped(self) -> "Domain":
        """A cycle that may take no time and cost nothing needs a cap on transitions. If none is stated, assume one."""
        try:
            instants = set(self.reachability.instants() if self.hybrid.jumps and self.known.cap is None else ())
        except Singular:
            return self
        free = {pair for pair in instants if jump_floor(self.known, pair[0].jump) <= 0}
        while dead_ends := {pair for pair in free if not any(pair[1] == first for first, _ in free)}:
            free -= dead_ends
        assumed = replace(self.assumed or Limits.none(self.statement), transitions=caps.TRANSITIONS_TAKEN)
        return replace(self, assumed=assumed) if free else self

    def step(self, kind: str, relaxation: Relaxation, result: Result, kept: float) -> Step:
        """With the witness that a solved program gives, of which it keeps this share."""
        witnesses, limits = witnesses_of(relaxation, result, kept), self.barrier or Limits.none(self.statement)
        flowpipes = self.reachability.nodes
        if self.hybrid.plain:
            ((node, witness),) = witnesses.items()
            return Step(kind, limits, self.floors, flowpipes[node].tubes, witness)
        (nodes, links), passings = self.reachability.unfolding.unfolded, passings_of(relaxation, result, kept)
        stays = {
            node: Stay(flowpipes[node].entry, flowpipes[node].tubes, witness) for node, witness in witnesses.items()
        }
        whole = HybridWitness(
            implied=(),
            counted=self.counted,
            cuts=relaxation.plan.scaled.cuts,
            costs=relaxation.costs,
            toll=max(relaxation.number_at(relaxation.toll, result.z), 0.0) * kept,
            stays=tuple(map(stays.get, nodes)),
            passings=tuple(map(passings.get, links)),
        )
        return Step(kind, limits, self.floors, witness=whole)

    def theorem(self, relaxation: Relaxation, result: Result) -> Theorem | None:
        """Whatever the checker can prove from a solved program; None if that is nothing."""
        scale = relaxation.cost_scale
        return first_bounded(lambda kept: self.concluded([self.step("bound", relaxation, result, kept)], scale))

    def behind_barrier(self, relaxation: Relaxation, result: Result) -> "Domain | None":
        """With the barrier as one more step, if the program proves that to leave it costs more than the cut-off."""
        return first_bounded(lambda kept: self.if_proved(self.step("fence", relaxation, result, kept)))

    def if_proved(self, step: Step) -> "Domain | None":
        """With one more step, if every trajectory that it disposes of costs more than the cut-off."""
        return self.then(step) if self.memo(self.known, step, self.cutoff)[0] >= self.cutoff else None

    def value_claim(self, relaxation: Relaxation, result: Result) -> ValueClaim | None:
        def proved(kept: float) -> ValueClaim:
            draft = ValueClaim(0.0, self.step("bound", relaxation, result, kept), self.assumed, self.discount)
            return replace(draft, margin=proved_margin(self.hybrid, draft) + 1e-15 * relaxation.cost_scale)

        return first_bounded(proved)

    def trivial(self) -> Theorem | None:
        """The bound that the floors of the costs give by themselves."""
        step = Step("bound", Limits.none(self.statement), self.floors)
        return None if self.least_cost is None else self.concluded([step])

    def concluded(self, steps: Sequence[Step], scale: float = 0.0) -> Theorem | None:
        """What the checker proves if these steps follow. ``scale`` is the size of the cost."""
        draft = Theorem(math.inf, (*self.steps, *steps), self.cutoff, self.assumed, self.discount, self.potential)
        if (bound := proved_bound(self.hybrid, draft, self.memo)[0]) == math.inf:
            return draft
        bound -= 1e-13 * max(abs(bound), 1e-3 * scale)  # ball arithmetic may round differently where it is checked
        return replace(draft, bound=bound) if abs(bound) < 1e299 else None


def first_bounded(check: Callable[[float], Found | None]) -> Found | None:
    """What the check gives for the largest share of a solution whose residuals are bounded below."""
    with suppress(Endless):
        for kept in _KEPT:
            with suppress(Unbounded):
                return check(kept)
    return None
