"""The checker: from a theorem's steps to the bound that they prove. docs/certificates.rst gives the argument.

Each step takes the trajectories that no earlier one has dealt with, and either shows that all keep to narrower
limits, or bounds the cost of those that do not. A split makes two branches, and each branch ends with a bound on
the rest. What is proved is the least of all these bounds and the cut-off.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import sympy as sp
from flint import arb

from sosctrl.certificate.parts import STEPS, HybridWitness, Step, Theorem, ValueClaim
from sosctrl.certificate.version2 import without_folded_steps
from sosctrl.certificate.witnesses import Outcome, witnessed_bound
from sosctrl.errors import InputError
from sosctrl.model import reach
from sosctrl.model.invariants import confirm_faces, confirm_poles, invariant_condition
from sosctrl.model.narrowing import (
    Limits,
    confirm_floors,
    confirm_implied,
    discounted,
    narrowed,
    opposite,
    rest_floor,
    subject_of,
)
from sosctrl.model.potential import with_potential
from sosctrl.problem.enclosure import fixed_precision
from sosctrl.problem.expressions import TIME
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import around, enclose, holds, is_empty


@fixed_precision
def step_bound(known: HybridSystem, step: Step, cutoff: float, anywhere: bool = False) -> Outcome:
    """What the trajectories that this step disposes of cost at least, unless they cost more than the cut-off.

    With ``anywhere`` only the losses are wanted, for a claim about v, and the start plays no part.
    """
    if isinstance(step.witness, HybridWitness) and step.witness.implied:
        known, step = without_folded_steps(known, step, cutoff)
    else:
        confirm_floors(known, step.floors)
    inner = narrowed(known, step.limits)
    _confirm_kind(known, step)
    if step.kind == "constraints":
        always = (invariant_condition(known, step.invariant, step.floors, cutoff),) if step.invariant else ()
        for mode, _ in known.modes:
            confirm_implied(known, mode, step.limits, step.floors, cutoff, always)
    elif step.kind in ("faces", "last faces"):
        confirm_faces(known, step.limits, backward=step.kind == "last faces")
    elif step.kind == "poles":
        confirm_poles(known, step.limits)
    elif step.kind == "tubes":
        _confirm_tubes(known, inner, step)
    elif step.kind != "split":
        return witnessed_bound(known, step, anywhere) if step.witness else (_bound_by_floors(known, step), {})
    return math.inf, {}


@fixed_precision
def proved_bound(
    hybrid: HybridSystem, theorem: Theorem, check: Callable[[HybridSystem, Step, float], Outcome] = step_bound
) -> Outcome:
    """The bound, rounded down, and what each residual of the step that sets it cost.

    Raises InputError where the theorem does not fit its problem. A search, whose theorems share their first steps,
    may give a ``check`` that remembers what :func:`step_bound` said of those.
    """
    kinds = {step.kind for step in theorem.steps}
    # The least of two means can be above the mean of the least.
    if hybrid.first.distributed and (theorem.cutoff < math.inf or kinds & {"fence", "shrink", "split"}):
        raise InputError("a cut-off, a fence or a split cannot be used with an initial distribution")
    branches, outcomes = [with_potential(_granted(hybrid, theorem), theorem.potential)], list[Outcome]()
    for step in theorem.steps:
        if not branches:
            raise InputError("a step follows the bound of the last branch")
        known = branches.pop()
        outcomes.append(check(known, step, theorem.cutoff))
        if step.kind == "split":
            branches.append(narrowed(known, opposite(known.overview, step.limits)))
        if step.kind != "bound":
            branches.append(narrowed(known, step.limits))
    if branches:
        raise InputError("the last step of each branch must bound the cost")
    return min([*outcomes[::-1], (theorem.cutoff, {})], key=lambda outcome: outcome[0])


@fixed_precision
def proved_margin(hybrid: HybridSystem, claim: ValueClaim) -> float:
    """By how much v can be above the cost to go. Nothing that the start implies may enter, so no forward tube."""
    step = claim.step
    if step.kind != "bound" or step.tubes.forward or not (step.witness and step.witness.costs):
        raise InputError("a claim about v needs a graph with costs, and no forward tube")
    _, losses = step_bound(_granted(hybrid, claim), step, math.inf, anywhere=True)
    return around(sum((arb(loss) for name, loss in losses.items() if not name.startswith("start")), arb(0)))[1]


def _granted(hybrid: HybridSystem, claim: Theorem | ValueClaim) -> HybridSystem:
    hybrid = discounted(hybrid, claim.discount)
    if claim.assumed and claim.assumed.mode is not None:
        raise InputError("an assumption must hold in every mode")
    return narrowed(hybrid, claim.assumed) if claim.assumed else hybrid


def _confirm_kind(known: HybridSystem, step: Step) -> None:
    """No exit is by an input, so a graph's limits on one must follow from the constraints and those on the states."""
    used, allowed = step.limits.used(subject_of(known, step.limits)), STEPS[step.kind]
    if not used <= (allowed := allowed | {"inputs"} if step.kind == "bound" and known.plain else allowed):
        raise InputError(f"a step of the kind '{step.kind}' may limit only: {', '.join(sorted(allowed))}")
    if step.limits.mode is not None and step.kind != "constraints":
        raise InputError("only what the constraints imply may be limited to one mode")
    if step.kind == "bound" and "inputs" in used:
        none = Limits.none(known.first)
        within = narrowed(known, replace(none, states=step.limits.states))
        confirm_implied(within, known.start, replace(none, inputs=step.limits.inputs), step.floors, math.inf)


def _bound_by_floors(known: HybridSystem, step: Step) -> float:
    floor = rest_floor(known.first, step.floors)
    if floor is None:
        raise InputError("the cost has no floor")
    return enclose(floor.xreplace({TIME: sp.S.Zero}))[0]


def _confirm_tubes(known: HybridSystem, inner: HybridSystem, step: Step) -> None:
    if not known.plain:
        raise InputError("with modes, tubes belong to the stays of a witness")
    boxes = reach.confirmed(known.first, step.tubes)
    spans = ((box, reach.during(known.first, boxes, times)) for times, box in step.limits.corridor)
    kept = all(reached is None or holds(box, reached) for box, reached in spans)
    if not (kept and all(holds(inner.first.state_box, box) or is_empty(box) for box in boxes)):
        raise InputError("the tubes do not keep to the limits of their step")
    if step.limits.earliest > reach.earliest_end(known.first, boxes):
        raise InputError("the tubes meet the target before the earliest end of their step")
