"""Where a proof looks: what has been shown or assumed so far about the trajectories that matter."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import sympy as sp

from sosctrl.certificate.check import Memo, proved_bound, proved_margin, step_bound
from sosctrl.certificate.exact import Unbounded
from sosctrl.certificate.parts import Step, Theorem, ValueClaim, Witness
from sosctrl.concurrency import cached_property
from sosctrl.model.cover import passages
from sosctrl.model.narrowing import Floors, Limits, discounted, floors_of, narrowed, rest_floor
from sosctrl.model.reach import Tubes
from sosctrl.problem.intervals import Interval
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.certify import witness_of
from sosctrl.search.proposal import Proposal
from sosctrl.search.tubes import Flowpipe, flowpipe
from sosctrl.search.variables import Style
from sosctrl.sos.result import Result

Found = TypeVar("Found")

# If the residual in an input without bounds is over its margin, these shares of the solution are tried in turn.
_KEPT = (1.0, 1 - 1e-5, 1 - 1e-4, 1 - 1e-3, 0.99, 0.9, 0.5)


@dataclass(frozen=True, eq=False)
class Scope:
    """A problem with the steps that are proved so far, from which the next graph starts."""

    statement: Statement
    #: Whether each cell gets the smallest box that can be proved, and not the stated bounds.
    tight: bool
    cutoff: float = math.inf
    assumed: Limits | None = None
    steps: tuple[Step, ...] = ()
    #: A typical range for each input that the proof does not confine to its bounds.
    units: Mapping[sp.Symbol, Interval] = field(default_factory=dict)
    #: Limits that the next graph holds to, with an exit wherever a trajectory could leave them.
    fence: Limits | None = None
    fine_tubes: bool = False
    #: Whether the proof must hold from any state, and not only from the start.
    anywhere: bool = False
    discount: float = 0.0
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def known(self) -> Statement:
        known = discounted(self.statement, self.discount)
        for limits in filter(None, [self.assumed, *(step.limits for step in self.steps)]):
            known = narrowed(known, limits)
        return known

    @cached_property
    def inner(self) -> Statement:
        return narrowed(self.known, self.fence) if self.fence else self.known

    @cached_property
    def floors(self) -> Floors:
        """A little weaker than can be shown here, since ball arithmetic may round differently elsewhere."""
        floors = floors_of(self.known)
        integrands = tuple((below(lower), -below(-upper)) for lower, upper in floors.integrands)
        return Floors(below(floors.running), below(floors.terminal), integrands)

    @property
    def has_floor(self) -> bool:
        return rest_floor(self.known, self.floors) is not None

    @cached_property
    def flowpipe(self) -> Flowpipe:
        return flowpipe(
            self.inner, self.tight, backward=self.fence is None, fine=self.fine_tubes, forward=not self.anywhere
        )

    def branch(self, limits: Limits) -> "Scope":
        """On the problem as narrowed so far and by these limits. Its theorems have only the steps from there on."""
        return replace(self, statement=narrowed(self.known, limits), assumed=None, steps=())

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self) if own.name != "memo"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, memo=Memo())

    def then(self, step: Step) -> "Scope":
        return replace(self, steps=(*self.steps, step), fence=None)

    def proposal(self, cuts: Sequence[float], style: Style, endings: bool = True) -> Proposal:
        cells = self.flowpipe.cells(cuts, self.tight)
        edges = list(passages(self.known, self.inner, self.flowpipe.boxes, cells, endings))
        return Proposal(self.inner, cells, edges, self.units, style)

    def step(self, kind: str, witness: Witness | None) -> Step:
        tubes = self.flowpipe.tubes if witness else Tubes()
        return Step(kind, (witness and self.fence) or Limits.none(self.statement), self.floors, tubes, witness)

    def theorem(self, relaxation: Relaxation, result: Result) -> Theorem | None:
        """Whatever the checker can prove from a solved program; None if that is nothing."""
        return first_bounded(lambda kept: self._proved(witness_of(relaxation, result, kept), relaxation.cost_scale))

    def fenced(self, relaxation: Relaxation, result: Result) -> "Scope | None":
        """With the fence as one more step, if the program proves that to leave it costs more than the cut-off."""
        return first_bounded(lambda kept: self.if_proved(self.step("fence", witness_of(relaxation, result, kept))))

    def if_proved(self, step: Step) -> "Scope | None":
        """With one more step, if every trajectory that it disposes of costs more than the cut-off."""
        outcome = step_bound(self.known, step, self.cutoff)
        self.memo[step] = self.known, self.cutoff, outcome
        return self.then(step) if outcome[0] >= self.cutoff else None

    def value_claim(self, relaxation: Relaxation, result: Result) -> ValueClaim | None:
        def proved(kept: float) -> ValueClaim:
            witness = witness_of(relaxation, result, kept)
            draft = ValueClaim(0.0, self.step("bound", witness), self.assumed, self.discount)
            return replace(draft, margin=proved_margin(self.statement, draft) + 1e-15 * relaxation.cost_scale)

        return first_bounded(proved)

    def trivial(self) -> Theorem | None:
        """The bound that the floors of the costs give by themselves."""
        return self._proved(None, 0.0) if self.has_floor else None

    def _proved(self, witness: Witness | None, scale: float) -> Theorem | None:
        return self.concluded([self.step("bound", witness)], scale)

    def concluded(self, steps: Sequence[Step], scale: float = 0.0) -> Theorem | None:
        """What the checker proves if these steps follow. ``scale`` is the size of the cost."""
        draft = Theorem(-math.inf, (*self.steps, *steps), self.cutoff, self.assumed, self.discount)
        return with_bound(draft, proved_bound(self.statement, draft, self.memo)[0], scale)


def with_bound(draft: Theorem, bound: float, scale: float) -> Theorem | None:
    """A little less than was proved: ball arithmetic may round differently on the machine that checks it."""
    if bound == math.inf:
        return replace(draft, bound=bound)
    bound -= 1e-13 * max(abs(bound), 1e-3 * scale)
    return replace(draft, bound=bound) if abs(bound) < 1e299 else None


def first_bounded(check: Callable[[float], Found | None]) -> Found | None:
    """What the check gives for the largest share of a solution whose residuals are bounded below."""
    for kept in _KEPT:
        with suppress(Unbounded):
            return check(kept)
    return None


def below(value: float) -> float:
    return value - 1e-14 * abs(value) if abs(value) < 1e299 else -math.inf
