"""A guarantee that is written by hand for x' = u under u = -x, and a change against each of its hypotheses.

Each forgery gets the best evidence that can be found for it, so it is refused for what it claims.
"""

import json
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from forging import altered, breaks
from handmade import Draft

import sosctrl
from sosctrl.certificate.format import Certificate, decode, encode
from sosctrl.certificate.loop_check import claims_of, floor_on
from sosctrl.certificate.loop_parts import LoopTheorem, Rest, Section
from sosctrl.certificate.parts import Series, ValueClaim
from sosctrl.funnels.prover import Prover
from sosctrl.model.closed_loop import FREE, HIGH, LOW, Frame, Schedule
from sosctrl.problem.plant import plant_of

UNSATURATED, SMALL = ((FREE, FREE),), 1e-9
STEADY = {"horizon": math.inf}


def parabola(square, constant=0.0, slope=0.0):
    """``square y^2 + constant + slope s``, with s the scaled time."""
    rows = np.array([[0, 0], [0, 1], [0, 2], [1, 0]], dtype=np.int16)
    return Series(rows, np.array([constant + square / 2, 0, square / 2, slope]))


def frame(radius, centre=0.0):
    return Frame(((centre,),), ((radius,),))


def section(times, radius, constant, slope):
    """The funnel is abs(x) <= radius, and the cost of the law from x is at most x^2."""
    barrier, ceiling = parabola(radius**-2), (parabola(1, constant, slope),)
    return Section(times, frame(1.0), barrier, (SMALL,), (0.0,), UNSATURATED, (0.0, 0.0), (), ceiling)


FIRST, SECOND = section((0.0, 0.5), 0.8, 0.05, -0.01), section((0.5, 1.0), 0.801, 0.02, -0.01)
FUNNEL = LoopTheorem(
    Schedule((0.0,), (("-x",),)), 0.0, (0.0,), (0.0,), ((-0.5, 0.5),), (FIRST, SECOND), None, (0.0,), (0.0, 0.0)
)
REST = Rest(("0",), frame(0.1), UNSATURATED, decay=1e-4, tail=0.0101)
WHOLE = replace(section((0.0, 0.0), 0.8, 0, 0), ceiling=(parabola(1.1, 0.02),))
REGION = replace(FUNNEL, sections=(WHOLE,), rest=REST, miss=(0.09,))


def both(theorem=FUNNEL, **changes):
    return replace(theorem, sections=tuple(replace(each, **changes) for each in theorem.sections))


def first(theorem=FUNNEL, **changes):
    return replace(theorem, sections=(replace(theorem.sections[0], **changes), *theorem.sections[1:]))


def last(theorem=FUNNEL, **changes):
    return replace(theorem, sections=(theorem.sections[0], replace(theorem.sections[1], **changes)))


def resting(**changes):
    return replace(REGION, rest=replace(REST, **changes))


def under(formula, theorem=FUNNEL):
    return replace(theorem, law=Schedule((0.0,), ((formula,),)))


HELD = both(replace(FUNNEL, period=0.01), errors=(0.0091,), rates=(0.9,))
NOISY = both(replace(FUNNEL, noise=(0.009,)), errors=(0.0091,))
LAYERED = both(FUNNEL, depths=(0.0, 0.05))
SPARE = replace(FUNNEL, sheet=0, surplus=0.32)
LOW_BOUND = {"states": {"x": (-2, 0.6)}}
HONEST = {
    "funnel": (FUNNEL, {}),
    "held": (HELD, {}),
    "noisy": (NOISY, {}),
    "layered": (LAYERED, LOW_BOUND),
    "saturated": (both(regimes=((LOW, HIGH),)), {"inputs": {"u": (-0.7, 0.7)}, "running_cost": "-x*u"}),
    "surplus": (SPARE, {}),
    "region": (REGION, STEADY),
    "rest only": (replace(resting(tail=math.inf), noise=(SMALL / 2,)), STEADY),
}


def certificate_of(theorem, changes):
    draft, values, v = Draft(**{"running_cost": "x^2 + u^2"} | changes), (), None
    if theorem.sheet is not None:  # the cost is never below zero, so a constant will do
        step = Draft().graph("bound", ["-0.005"], -0.005).steps[0]
        values = (ValueClaim(SMALL, step, None, 0.0),)
        with suppress(sosctrl.InputError):
            v = floor_on(draft.definition.model, values[0], theorem.starts)
    prover = Prover(())
    with suppress(sosctrl.InputError, IndexError):
        for claim in claims_of(plant_of(draft.definition.document), theorem, v):
            if prover.evidence:  # where not even a program can be stated, the last claim's evidence stands in
                prover.evidence[claim.name] = list(prover.evidence.values())[-1]
            prover.least(claim)
    guarantee = replace(theorem, evidence=prover.evidence)
    return json.loads(json.dumps(encode(Certificate(draft.definition.document, None, None, values, guarantee))))


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_guarantee_is_accepted(name):
    verdict = sosctrl.verify(certificate_of(*HONEST[name]))
    assert verdict and verdict.claim == "guarantee" and "u = -x" in verdict.statement, verdict.reason


BLENDED = Schedule((0.0, 0.7, 1.0), (("-x",),) * 3)
PUSHED = {"dynamics": {"x": "u + w"}, "disturbances": {"w": (-0.01, 0.01)}}
FORGERIES = [
    breaks("loop-plant", FUNNEL, {"integral_constraints": ["u^2 <= 0.001"]}, "integral constraints"),
    breaks("loop-figures", replace(HELD, period=-0.01), {}, "at least zero"),
    breaks("loop-complete", replace(FUNNEL, breaches=(0.0,)), LOW_BOUND, "a figure for each"),
    breaks("loop-times", last(times=(0.6, 1.0)), {}, "follow one another"),
    breaks("loop-horizon", FUNNEL, {"horizon": 2}, "end at the horizon"),
    (FUNNEL, {"horizon": 0.9, "free_time": True}, "end at the horizon"),
    breaks("loop-law", replace(FUNNEL, law=BLENDED), {}, "between two neighbouring times"),
    breaks("loop-axes", first(frame=frame(0.0)), {}, "not independent"),
    breaks("loop-defined", under("-x + log(x + 0.5)/10^12"), {}, "not shown to be defined"),
    (FUNNEL, {"dynamics": {"x": "u + 1/(x + 0.95)/10^12"}, "states": {"x": (-0.9, 2)}}, "not shown to be defined"),
    breaks("loop-frame", last(barrier=parabola(0.9)), {}, "section 1: in its frame"),
    breaks("loop-regimes", FUNNEL, {"inputs": {"u": (-0.7, 1)}}, "section 0: u above"),
    breaks("loop-edge", FUNNEL, {"dynamics": {"x": "u + 0.81"}}, "section 0: edge"),
    (FUNNEL, PUSHED | {"disturbances": {"w": (-0.81, 0.81)}}, "section 0: edge"),
    breaks("loop-starts", replace(FUNNEL, starts=((-0.5, 0.81),)), {}, "section 0: entry to its funnel"),
    breaks("loop-handover", last(barrier=parabola(1 / 0.63)), {}, "section 1: entry to its funnel"),
    breaks("loop-rates", both(HELD, rates=(0.79,)), {}, "section 0: rate"),
    breaks("loop-hold", replace(HELD, period=0.0102), {}, "errors of section 0"),
    (first(HELD, rates=(2.0,), errors=(0.021,)), {}, "errors of section 1"),
    breaks("loop-noise", replace(NOISY, noise=(0.0092,)), {}, "errors of section 0"),
    (under("-x + log(x + 1.005)/10^12", NOISY), {}, "errors of section 0"),
    breaks("loop-constraint", FUNNEL, LOW_BOUND, "section 0: constraint 1"),
    (replace(FUNNEL, breaches=(0.0, 0.19)), LOW_BOUND, "section 0: constraint 1"),
    breaks("loop-layer", LAYERED, LOW_BOUND | {"dynamics": {"x": "u + 0.65"}}, "section 0: constraint 1"),
    breaks("loop-layer-start", replace(LAYERED, starts=((-0.5, 0.7),)), LOW_BOUND, "starts: constraint 1"),
    breaks(
        "loop-layer-kind",
        both(replace(FUNNEL, breaches=(0.0,) * 3, starts=()), depths=(0.0, 0.0, 0.05)),
        {"path_constraints": ["x^3 == 0"]},
        "only an inequality in the states",
    ),
    breaks("loop-cost", FUNNEL, {"running_cost": "x^2 + u^2 + 0.041"}, "section 0: cost"),
    breaks("loop-junction", last(ceiling=(parabola(1, 0.031, -0.01),)), {}, "section 0: junction"),
    breaks("loop-ending", FUNNEL, {"terminal_cost": "x^2 + 0.011"}, "section 1: ending"),
    breaks("loop-miss", replace(FUNNEL, miss=(0.79,)), {"target": {"x": 0}}, "section 1: miss 0"),
    (replace(FUNNEL, miss=(0.0, 0.69)), {"terminal_constraints": ["x >= -0.1"]}, "section 1: miss 1"),
    breaks("loop-surplus", replace(SPARE, surplus=0.31), {}, "surplus 0"),
    breaks("loop-v", replace(SPARE, starts=((-0.5, 2.5),)), {}, "does not hold on all the starts"),
    breaks("settle-steady", under("-x + t/10^12", REGION), STEADY, "may not depend on t"),
    breaks("settle-decay", resting(decay=0.0), STEADY, "a decay above zero"),
    breaks("settle-edge", resting(frame=frame(0.1, 0.1), tail=math.inf), STEADY, "rest: edge"),
    breaks("settle-cost", resting(decay=0.002), STEADY, "section 0: cost"),
    breaks(
        "settle-floor",
        first(resting(tail=math.inf), depths=(0.0, 0.05)),
        STEADY | LOW_BOUND | {"running_cost": "x^2*(0.7 - x)"},
        "section 0: floor",
    ),
    breaks("settle-ending", resting(tail=0.021), STEADY, "section 0: ending"),
    breaks("settle-miss", replace(REGION, miss=(0.088,)), STEADY, "rest: miss 0"),
    breaks("settle-exact", replace(REGION, noise=(SMALL / 2,)), STEADY, "not shown to converge"),
    breaks("settle-goal", REGION, STEADY | PUSHED, "not shown to converge"),
    (resting(goal=("1/1000",)), STEADY, "not shown to converge"),
    breaks("settle-contracts", under("-x^3", REGION), STEADY, "not shown to converge"),
    breaks("settle-tail", resting(tail=0.0099), STEADY, "not shown to converge"),
]


@pytest.mark.parametrize(("theorem", "changes", "reason"), FORGERIES)
def test_a_broken_hypothesis_is_refused(theorem, changes, reason):
    verdict = sosctrl.verify(certificate_of(theorem, changes))
    assert not verdict and reason in verdict.reason


@pytest.mark.parametrize("side", [breaks("loop-sets", [-0.5, 0.5]), [0, 1]])
def test_a_claim_that_is_proved_on_a_smaller_set_is_refused(side):
    path = ["guarantee", "evidence", "section 0: edge 0", "graph", "cells", 0, "box", 1]
    assert "just the box of the claim" in sosctrl.verify(altered(certificate_of(FUNNEL, {}), path, side)).reason


def test_evidence_may_be_neither_missing_nor_left_over():
    data = certificate_of(FUNNEL, {})
    evidence = data["guarantee"]["evidence"]
    for name in list(evidence)[::4]:
        others = {key: entry for key, entry in evidence.items() if key != name}
        assert name in sosctrl.verify(altered(data, ["guarantee", "evidence"], others)).reason
    more = evidence | {"spare": evidence["section 0: junction"]}
    assert "belongs to no claim" in sosctrl.verify(altered(data, ["guarantee", "evidence"], more)).reason


@pytest.mark.parametrize("figure", ["period", "noise", "rounding", "miss", "breaches"])
def test_a_nan_in_a_guarantee_in_memory_is_refused(figure):
    certificate = decode(certificate_of(HELD, {}))
    value = getattr(certificate.guarantee, figure)
    spoiled = replace(certificate.guarantee, **{figure: (math.nan,) * len(value) if figure != "period" else math.nan})
    assert sosctrl.verify(certificate) and not sosctrl.verify(replace(certificate, guarantee=spoiled))
