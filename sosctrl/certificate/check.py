"""The checker: from a theorem's steps to the bound that they prove. docs/certificates.rst gives the argument.

Each step takes the trajectories that no earlier one has dealt with, and either shows that all keep to narrower
limits, or bounds the cost of those that do not. A split makes two branches, and each branch ends with a bound on
the rest. What is proved is the least of all these bounds and the cut-off.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias
from weakref import WeakKeyDictionary

import sympy as sp
from flint import arb

from sosctrl.certificate.claims import witnessed_bound
from sosctrl.certificate.modes import network_bound
from sosctrl.certificate.parts import STEPS, NetworkWitness, Step, Theorem, ValueClaim
from sosctrl.errors import InputError
from sosctrl.model import reach
from sosctrl.model.atlas import Atlas
from sosctrl.model.cover import confirm_cover, confirm_layers, holds_the_starts
from sosctrl.model.narrowing import confirm_floors, confirm_implied, discounted, narrowed, opposite, rest_floor
from sosctrl.model.presence import narrowed_network
from sosctrl.problem.enclosure import fixed_precision
from sosctrl.problem.expressions import TIME
from sosctrl.problem.intervals import around, enclose, holds, is_empty
from sosctrl.problem.network import Network
from sosctrl.problem.statement import Statement

Outcome: TypeAlias = tuple[float, dict[str, float]]
Memo: TypeAlias = WeakKeyDictionary[Step, tuple[Statement, float, Outcome]]


@fixed_precision
def proved_bound(statement: Statement | Network, theorem: Theorem, memo: Memo | None = None) -> Outcome:
    """The bound, rounded down, and what each residual of the step that sets it cost.

    Raises InputError where the theorem does not fit its problem. A search, whose theorems share their first steps,
    may keep what those proved in a memo.
    """
    if isinstance(statement, Network):
        if len(theorem.steps) != 1:
            raise InputError("with modes there is one step")
        outcome = network_bound(_granted_network(statement, theorem), theorem.steps[0], theorem.cutoff)
        return min(outcome, (theorem.cutoff, {}), key=lambda own: own[0])
    # The least of two means can be above the mean of the least.
    if statement.distributed and (
        theorem.cutoff < math.inf or {"fence", "shrink", "split"} & {s.kind for s in theorem.steps}
    ):
        raise InputError("a cut-off, a fence or a split cannot be used with an initial distribution")
    return bound_by_steps(_granted(statement, theorem), theorem.steps, theorem.cutoff, memo)


def bound_by_steps(known: Statement, steps: Sequence[Step], cutoff: float, memo: Memo | None = None) -> Outcome:
    branches, outcomes, memo = [known], list[Outcome](), Memo() if memo is None else memo
    for step in steps:
        if not branches:
            raise InputError("a step follows the bound of the last branch")
        known = branches.pop()
        if step not in memo or memo[step][:2] != (known, cutoff):
            memo[step] = known, cutoff, step_bound(known, step, cutoff)
        outcomes.append(memo[step][2])
        if step.kind == "split":
            branches.append(narrowed(known, opposite(known, step.limits)))
        if step.kind != "bound":
            branches.append(narrowed(known, step.limits))
    if branches:
        raise InputError("the last step of each branch must bound the cost")
    return min([*outcomes[::-1], (cutoff, {})], key=lambda outcome: outcome[0])


@fixed_precision
def proved_margin(statement: Statement | Network, claim: ValueClaim) -> float:
    """By how much v can be above the cost to go. Nothing that the start implies may enter, so no forward tube."""
    step = claim.step
    if step.kind != "bound" or step.tubes.forward or not (step.witness and step.witness.costs):
        raise InputError("a claim about v needs a graph with costs, and no forward tube")
    if isinstance(statement, Network):
        _, losses = network_bound(_granted_network(statement, claim), step, math.inf, anywhere=True)
    else:
        _, losses = step_bound(_granted(statement, claim), step, math.inf, anywhere=True)
    return around(sum((arb(loss) for name, loss in losses.items() if not name.startswith("start")), arb(0)))[1]


def _granted(statement: Statement, claim: Theorem | ValueClaim) -> Statement:
    statement = discounted(statement, claim.discount)
    return narrowed(statement, claim.assumed) if claim.assumed else statement


def _granted_network(network: Network, claim: Theorem | ValueClaim) -> Network:
    if claim.discount:
        raise InputError("only a regulator may be given a discount")
    return narrowed_network(network, claim.assumed) if claim.assumed else network


@fixed_precision
def step_bound(known: Statement, step: Step, cutoff: float, anywhere: bool = False) -> Outcome:
    """What the trajectories that this step disposes of cost at least, unless they cost more than the cut-off.

    With ``anywhere`` only the losses are wanted, for a claim about v, and the start plays no part.
    """
    confirm_floors(known, step.floors)
    inner = narrowed(known, step.limits)
    if not step.limits.used(known) <= STEPS[step.kind]:
        raise InputError(f"a step of the kind '{step.kind}' may limit only: {', '.join(sorted(STEPS[step.kind]))}")
    if step.kind == "split":
        return math.inf, {}
    if step.kind == "constraints":
        confirm_implied(known, step.limits, step.floors, cutoff)
        return math.inf, {}
    if step.kind == "tubes":
        _confirm_tubes(known, inner, step)
        return math.inf, {}
    if step.witness is None:
        return _bound_by_floors(known, step), {}
    if isinstance(step.witness, NetworkWitness):
        raise InputError("the witness is one for modes, and the problem has none")
    atlas = Atlas.of(known, step.witness.graph)
    if step.kind == "shrink":
        confirm_layers(known, step.limits.corridor, step.tubes, atlas)
    elif not (anywhere or holds_the_starts(known, inner)):
        raise InputError("the limits do not hold the start")
    else:
        confirm_cover(known, inner, step.tubes, atlas, endings=step.kind == "bound")
    bound, losses = witnessed_bound(atlas, step.witness, step.floors)
    if not step.witness.costs:
        bound = math.inf if bound > 0 else -math.inf
    return bound, losses


def _bound_by_floors(known: Statement, step: Step) -> float:
    floor = rest_floor(known, step.floors)
    if floor is None:
        raise InputError("the cost has no floor")
    return enclose(floor.xreplace({TIME: sp.S.Zero}))[0]


def _confirm_tubes(known: Statement, inner: Statement, step: Step) -> None:
    boxes = reach.confirmed(known, step.tubes)
    spans = ((box, reach.during(known, boxes, times)) for times, box in step.limits.corridor)
    kept = all(reached is None or holds(box, reached) for box, reached in spans)
    if not (kept and all(holds(inner.state_box, box) or is_empty(box) for box in boxes)):
        raise InputError("the tubes do not keep to the limits of their step")
