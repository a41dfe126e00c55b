"""With modes, a certificate of version 2 had one step, into which it folded what are now steps of their own."""

import math
from dataclasses import replace

from sosctrl.certificate.parts import HybridWitness, Step
from sosctrl.errors import InputError
from sosctrl.model.narrowing import Limits, confirm_floors, confirm_implied, latest_end, narrowed
from sosctrl.problem.hybrid import HybridSystem


def without_folded_steps(known: HybridSystem, step: Step, cutoff: float) -> tuple[HybridSystem, Step]:
    """Confirms and applies each mode's implied limits, the floors, a cap on time that is no exit, and the energies."""
    assert isinstance(step.witness, HybridWitness)
    if step.kind != "bound" or len(step.witness.implied) != len(known.modes):
        raise InputError("only a bound can have implied limits, and it needs a list of them for each mode")
    for (mode, statement), implied in zip(known.modes, step.witness.implied):
        for limits in (replace(limits, mode=mode) for limits in implied):
            if not limits.used(statement) <= {"states", "inputs"}:
                raise InputError("a mode's constraints may limit only its states and its inputs")
            confirm_implied(known, mode, limits, step.floors, math.inf)
            known = narrowed(known, limits)
    confirm_floors(known, step.floors)
    none = Limits.none(known.overview)
    if step.limits.horizon >= latest_end(known.first, step.floors, cutoff):
        known = narrowed(known, replace(none, horizon=step.limits.horizon))
    energies = replace(none, energies=step.limits.energies)
    for mode, _ in known.modes:
        confirm_implied(known, mode, energies, step.floors, cutoff)
    return narrowed(known, energies), replace(step, limits=replace(step.limits, energies=()))
