"""The checker: from a theorem's steps to the bound that they prove. docs/certificates.rst gives the argument.

Each step takes the trajectories that no earlier one has dealt with, and either shows that all keep to narrower
limits, or bounds the cost of those that do not. The last bounds the rest. What is proved is the least of these
bounds and the cut-off.
"""

import math
from typing import TypeAlias

import sympy as sp
from flint import arb

from sosctrl.certificate.claims import witnessed_bound
from sosctrl.certificate.parts import Step, Theorem, ValueClaim
from sosctrl.errors import InputError
from sosctrl.model import reach
from sosctrl.model.atlas import Atlas
from sosctrl.model.cover import confirm_cover
from sosctrl.model.narrowing import confirm_floors, confirm_implied, discounted, narrowed, rest_floor
from sosctrl.problem.expressions import TIME
from sosctrl.problem.intervals import around, enclose, holds, is_empty
from sosctrl.problem.statement import Statement

Outcome: TypeAlias = tuple[float, dict[str, float]]
Memo: TypeAlias = dict[tuple[Step, float], Outcome]


def proved_bound(statement: Statement, theorem: Theorem, memo: Memo | None = None) -> Outcome:
    """The bound, rounded down, and what each residual of the step that sets it cost.

    Raises InputError where the theorem does not fit its problem. A search, whose theorems share their first steps,
    may keep what those proved in a memo.
    """
    kinds = [step.kind for step in theorem.steps]
    if kinds[-1:] != ["bound"] or "bound" in kinds[:-1]:
        raise InputError("the last step, and no other, must bound the cost")
    # The least of two means can be above the mean of the least.
    if statement.distributed and (theorem.cutoff < math.inf or "fence" in kinds):
        raise InputError("a cut-off or a fence cannot be used with an initial distribution")
    known = _granted(statement, theorem)
    outcomes, memo = list[Outcome](), {} if memo is None else memo
    for step in theorem.steps:
        outcomes.append(memo.get((step, theorem.cutoff)) or step_bound(known, step, theorem.cutoff))
        if step.kind != "bound":
            memo[step, theorem.cutoff] = outcomes[-1]
        known = narrowed(known, step.limits)
    return min([*outcomes[::-1], (theorem.cutoff, {})], key=lambda outcome: outcome[0])


def proved_margin(statement: Statement, claim: ValueClaim) -> float:
    """By how much v can be above the cost to go. Nothing that the start implies may enter, so no forward tube."""
    step = claim.step
    if step.kind != "bound" or step.tubes.forward or not (step.witness and step.witness.costs):
        raise InputError("a claim about v needs a graph with costs, and no forward tube")
    _, losses = step_bound(_granted(statement, claim), step, math.inf)
    return around(sum((arb(loss) for name, loss in losses.items() if not name.startswith("start")), arb(0)))[1]


def _granted(statement: Statement, claim: Theorem | ValueClaim) -> Statement:
    statement = discounted(statement, claim.discount)
    return narrowed(statement, claim.assumed) if claim.assumed else statement


def step_bound(known: Statement, step: Step, cutoff: float) -> Outcome:
    """What the trajectories that this step disposes of cost at least, unless they cost more than the cut-off."""
    confirm_floors(known, step.floors)
    inner = narrowed(known, step.limits)
    if step.kind == "constraints":
        confirm_implied(known, step.limits, step.floors, cutoff)
        return math.inf, {}
    if step.kind == "tubes":
        _confirm_tubes(known, inner, step.tubes)
        return math.inf, {}
    if step.witness is None:
        floor = rest_floor(known, step.floors)
        if floor is None:
            raise InputError("the cost has no floor")
        return enclose(floor.xreplace({TIME: sp.S.Zero}))[0], {}
    atlas = Atlas.of(known, step.witness.graph)
    confirm_cover(known, inner, step.tubes, atlas, endings=step.kind == "bound")
    bound, losses = witnessed_bound(atlas, step.witness, step.floors)
    if not step.witness.costs:
        bound = math.inf if bound > 0 else -math.inf
    return bound, losses


def _confirm_tubes(known: Statement, inner: Statement, tubes: reach.Tubes) -> None:
    same = (known.input_ranges, known.target, known.horizon) == (inner.input_ranges, inner.target, inner.horizon)
    if not same or not all(holds(inner.state_box, box) or is_empty(box) for box in reach.confirmed(known, tubes)):
        raise InputError("the tubes do not keep to the limits of their step")
