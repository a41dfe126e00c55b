"""For each hypothesis in the manual: a valid certificate, and a change to it that breaks that hypothesis alone."""

import functools
import json
import math
import re
import subprocess
import sys
from dataclasses import replace

import pytest
import sympy as sp
from forging import GRAPH, LAST, WITNESS, altered, breaks
from handmade import Draft
from problems import ROOT

import sosctrl
from sosctrl.certificate.format import decode
from sosctrl.model.graph import Envelope, Fact, Scale
from sosctrl.model.reach import Tubes
from sosctrl.problem.intervals import enclose

INF, NONE, TINY = math.inf, (-math.inf, -math.inf), 1e-9
FIRST, CELL, PROBLEM = ["theorem", "steps", 0], [*GRAPH, "cells", 0], ["problem"]
LEFT = "x - 1 + t"  # the cost to go, where the cost is the last x
HALVES = [(0.0, 0.5), (0.5, 1.0)]
TUBE = Tubes(forward=(((-0.6, 0.6),), ((-1.1, 1.1),)))
NO_LIMITS = {"states": [[None, None]], "inputs": [[None, None]], "target": [[None, None]], "horizon": None}
FREE_INPUT = {"inputs": {"u": (-INF, INF)}, "dynamics": {"x": 0}}
UNCONFINED = {2: Scale((-1.0, 1.0), confined=False)}


def plain(**changes):
    return Draft(terminal_cost="x", **changes)


def with_claim_about_v(data):
    return data | {"values": [{"margin": TINY, "step": data["theorem"]["steps"][0], "assumed": None, "discount": 0}]}


def implied():
    draft = Draft(5, path_constraints=["x >= -0.5", "u >= -0.5"], terminal_constraints=["x >= 0.25"], terminal_cost="x")
    draft.step("constraints", states=((-0.51, INF),), inputs=((-0.51, INF),), target=((0.24, INF),))
    return draft.step("bound", (0, 0.24)).data(0.24)


def shrunk(spans=HALVES, **changes):
    """To be below -1.5 and end above -2 costs at least -2, which is all that is claimed."""
    corridor = tuple((span, ((-1.5, INF),)) for span in spans)
    draft = plain(**changes).graph("shrink", ["-2"] * 2 * len(spans), -2, spans=spans, limits={"corridor": corridor})
    return draft.step("bound", (0, -2)).data(-2 - TINY)


def split():
    draft = plain().step("split", target=((-INF, 0.0),)).step("bound", (0, -2))
    return draft.step("bound", (0, 0)).data(-2)


def enveloped():
    envelope = Scale((-0.001, 0.72), less=Envelope("u", (-1.0, 1.0), (1.0, 1.0)))
    draft = Draft(running_cost="exp(u) - u")
    return draft.graph("bound", ["0.99*(1 - t)"], 0.99, extra=[("value", "exp(u)")], scales={3: envelope}).data(0.98)


HONEST = {
    "plain": lambda: plain().graph("bound", [LEFT] * 2, -1, spans=HALVES).data(-1 - TINY),
    "floors": lambda: Draft(running_cost="x", terminal_cost="x").step("bound", (-2, -2)).data(-4),
    "mean": lambda: plain(initial={"x": {"points": [0, 1]}}).step("bound", (0, -2)).data(-2),
    "regulator": lambda: (
        Draft(given_discount=0.5, horizon=INF, running_cost="x^2").graph("bound", ["0"], 0).data(-TINY)
    ),
    "endless": lambda: Draft(horizon=INF, discount=1, running_cost="2").graph("bound", ["2"], 2).data(2 - TINY),
    "implied": implied,
    "capped": lambda: (
        Draft(2, horizon=9, free_time=True, running_cost=1).step("constraints", (1, 0), horizon=2).step("bound", (1, 0))
    ).data(0),
    "energy": lambda: (
        Draft(1, running_cost="u^2").step("constraints", (0, 0), energies=((0, 1.0),)).step("bound", (0, 0))
    ).data(0),
    "tubes": lambda: (
        plain()
        .step("tubes", tubes=TUBE, states=((-1.01, 1.01),), corridor=(((0.0, 0.25), ((-0.51, 0.51),)),))
        .step("bound", (0, -1.01))
    ).data(-1.01),
    "not yet": lambda: (
        Draft(free_time=True, target=[0.9], terminal_cost="t")
        .step("tubes", tubes=TUBE, earliest=0.499)
        .step("bound", (0, 0.499))
    ).data(0.499),
    "exits": lambda: plain().graph("bound", ["-2"], -2, (0, -2), limits={"states": ((-0.5, INF),)}).data(-2 - TINY),
    "late": lambda: plain(free_time=True).graph("bound", ["-2"], -2, (0, -2), limits={"horizon": 0.5}).data(-2 - TINY),
    "fence": lambda: (
        plain()
        .graph("fence", ["x + 0.5 + t"], 0.5, (0, -2), limits={"states": ((-1.5, INF),)}, costs=False)
        .step("bound", (0, -1.5))
    ).data(-1.5),
    "integral": lambda: (
        plain(integral_constraints=["u >= -0.5"]).graph("bound", ["x"], 0, (0, -2, ((-1, 1),)), multipliers=[1.0])
    ).data(-0.5 - TINY),
    "shrunk": shrunk,
    "split": split,
    "free start": lambda: plain(initial=[(-0.5, 0.5)]).graph("bound", [LEFT], -1.5).data(-1.5 - TINY),
    "root": lambda: (
        Draft(running_cost="sqrt(x)").graph("bound", ["0"], 0, extra=[("value", "sqrt(x)")], facts=[Fact("root", 3)])
    ).data(-TINY),
    "sign": lambda: Draft(running_cost="abs(u)").graph("bound", ["t - 1"], -1, extra=[("sign", "u")]).data(-1 - TINY),
    "enveloped": enveloped,
    "unconfined": lambda: (
        Draft(running_cost="u^2", **FREE_INPUT).graph("bound", ["0"], 0, scales=UNCONFINED).data(-TINY)
    ),
    "ratio": lambda: Draft(running_cost="1/(x + 3)").graph("bound", ["0"], 0).data(-TINY),
    "facts": lambda: (
        plain(path_constraints=["x >= -1.5", "u == u^3"], terminal_constraints=["x >= -1"]).graph(
            "bound", [LEFT], -1, facts=[Fact("path", 0), Fact("path", 1)]
        )
    ).data(-1 - TINY),
    "waypoint": lambda: (
        plain(waypoints=[{"time": 0.5, "constraints": ["x >= 0"]}]).graph("bound", [LEFT] * 2, -1, spans=HALVES)
    ).data(-1 - TINY),
    "about v": lambda: with_claim_about_v(HONEST["plain"]()),
}


def without(kind):
    return lambda edges: [edge for edge in edges if edge[0]["kind"] != kind]


def on_edges(kind, change):
    return lambda edges: [[way, change(patch) if way["kind"] == kind else patch] for way, patch in edges]


def square_times(weight, size=3):
    return {
        "running 0": {"squares": [{"weights": [weight], "basis": [[0] * size], "factor": [[0.0]]}], "multiples": []}
    }


def multiple_of(fact):
    by = {"exponents": [[0, 0, 0]], "coefficients": [0.0]}
    return {"running 0": {"squares": [], "multiples": [{"equality": fact, "by": by}]}}


def overlapping_shrink(data):
    """The same two cells, around a waypoint whose time is no double."""
    lower, upper = enclose(sp.Rational(1, 3))
    return shrunk([(0.0, upper), (lower, 1.0)], waypoints=[{"time": "1/3", "constraints": ["x >= -2"]}])


FORGERIES = [
    breaks("no-assumption", "plain", ["theorem", "assumed"], NO_LIMITS, "only the conditional one"),
    breaks("last-bound", "implied", ["theorem", "steps"], lambda steps: steps[:1], "last step of each branch"),
    breaks("limits-of-kind", "floors", [*LAST, "limits", "target", 0], [0, 1], "may limit only"),
    breaks("free-time-limits", "exits", [*LAST, "limits", "horizon"], 0.5, "only a free final time"),
    breaks("one-start", "mean", ["theorem", "cutoff"], 9.0, "initial distribution"),
    breaks("given-discount", "floors", ["theorem", "discount"], 0.5, "only a regulator"),
    breaks("claimed-bound", "floors", ["theorem", "cutoff"], -4.5, "only -4.5 is proved"),
    breaks("running-floor", "floors", [*LAST, "floors", "running"], -1.9, "above its floor"),
    breaks("terminal-floor", "floors", [*LAST, "floors", "terminal"], -1.9, "above its floor"),
    breaks("integrand-range", "integral", [*LAST, "floors", "integrands", 0], [-0.9, 1], "integrand"),
    breaks("rest-floor", "exits", [*LAST, "floors", "running"], None, "has no floor"),
    breaks("implied-state", "implied", [*FIRST, "limits", "states", 0, 0], -0.49, "limit on x does not follow"),
    breaks("implied-input", "implied", [*FIRST, "limits", "inputs", 0, 0], -0.49, "limit on u does not follow"),
    breaks("implied-target", "implied", [*FIRST, "limits", "target", 0, 0], 0.26, "limit on x does not follow"),
    breaks("implied-cap", "capped", [*FIRST, "limits", "horizon"], 1.99, "cap on time"),
    breaks("implied-energy", "energy", [*FIRST, "limits", "energies", 0, 1], 0.99, "energy of u"),
    breaks("tube-steps", "tubes", [*FIRST, "tubes", "backward"], [[[None, None]]], "equal numbers of steps"),
    breaks("tube-origin", "tubes", [*PROBLEM, "initial", "x"], "0.7", "step 0 of the forward tube"),
    breaks("tube-faces", "tubes", [*FIRST, "tubes", "forward", 1, 0], [-0.99, 1.1], "step 1 of the forward tube"),
    breaks("tube-growth", "tubes", [*FIRST, "tubes", "proportional"], [0], "not a multiple"),
    breaks("tube-limits", "tubes", [*FIRST, "limits", "states", 0], [-0.99, 1.01], "do not keep to the limits"),
    breaks("tube-corridor", "tubes", [*FIRST, "limits", "corridor", 0, 0], [0, 0.75], "do not keep to the limits"),
    breaks("start-inside", "exits", [*PROBLEM, "initial", "x"], ["-1", "0"], "do not hold the start"),
    breaks("exit-faces", "exits", [*GRAPH, "edges"], without("exit"), "no edge covers the exit"),
    breaks("exit-cap", "late", [*GRAPH, "edges"], without("exit"), "no edge covers the exit"),
    breaks("no-backward-tube", "exits", [*LAST, "tubes", "backward"], [[[None, None]]], "backward tube"),
    breaks("strict-margin", "fence", [*FIRST, "witness", "starts", 0, "coefficients"], [0.0], "only -inf is proved"),
    breaks("same-layers", "shrunk", [*FIRST, "witness", "graph", "cells", 3, "box", 1], [-1.5, 2], "same cells twice"),
    breaks("no-overlap", "shrunk", [], overlapping_shrink, "may not overlap"),
    breaks("corridor-spans", "shrunk", [*FIRST, "limits", "corridor", 0, 0], [0, 0.6], "same span of time"),
    breaks("crossings", "shrunk", [*FIRST, "limits", "corridor", 1, 1, 0], [-1.4, None], "covers the crossing"),
    breaks("one-cut", "split", [*FIRST, "limits", "target", 0], [-1.9, 0], "one finite end"),
    breaks(
        "what-is-cut", "split", [*FIRST, "limits"], NO_LIMITS | {"corridor": [[[0, 1], [[None, 0]]]]}, "one instant"
    ),
    breaks("both-sides", "split", ["theorem", "steps"], lambda steps: steps[:2], "last step of each branch"),
    breaks("cells-in-order", "plain", [*GRAPH, "cells", 1, "box", 0], [0.6, 1], "cover the horizon"),
    breaks("cell-states", "plain", [*CELL, "box", 1], [-0.1, 2], "every admissible value of x"),
    breaks("cell-inputs", "plain", [*CELL, "box", 2], [-0.9, 1], "every admissible value of u"),
    breaks("start-edge", "plain", [*GRAPH, "edges"], without("start"), "no edge covers the start"),
    breaks("junction-edge", "plain", [*GRAPH, "edges"], without("junction"), "no edge covers the junction"),
    breaks("ending-edge", "plain", [*PROBLEM, "time", "free"], True, "no edge covers the ending 0"),
    breaks("edges-once", "plain", [*GRAPH, "edges"], lambda edges: edges + edges[-1:], "two edges"),
    breaks("discounted-graph", "regulator", ["theorem", "discount"], 0, "needs a discount"),
    breaks("multiplier-sign", "integral", [*WITNESS, "multipliers"], [-TINY], "is negative"),
    breaks(
        "floor-not-chosen",
        "free start",
        [*WITNESS, "starts", 0],
        {"exponents": [[0, 0, 0], [0, 1, 0]], "coefficients": [-1.0, 0.5]},
        "not uniformly distributed",
    ),
    breaks(
        "v-in-coordinates",
        "plain",
        [*WITNESS, "v", 0],
        lambda v: {"exponents": [*v["exponents"], [0, 0, 1]], "coefficients": [*v["coefficients"], 1e-30]},
        "no coordinate",
    ),
    breaks("range", "plain", [*CELL, "scales", 1, "range"], [-1.9, 2], "keep to its range"),
    breaks("defined", "root", [*PROBLEM, "cost", "running"], "0", "not shown to be defined"),
    breaks("no-input-in-v", "plain", [*GRAPH, "coordinates"], 3, "v depends on an input"),
    breaks("timeless", "endless", [*CELL, "scales", 0, "range"], [-TINY, TINY], "nothing may depend on t"),
    breaks("unconfined", "plain", [*CELL, "scales", 0, "confined"], False, "keep to its range"),
    breaks("sign-range", "sign", [*CELL, "scales", 3, "range"], [1, 1], "keep to its range"),
    breaks("envelope-argument", "enveloped", [*CELL, "scales", 3, "less", "argument"], "x/4", "not a function of"),
    breaks("envelope-interval", "enveloped", [*CELL, "scales", 3, "less", "over"], [-0.999, 0.999], "envelope"),
    breaks("envelope-remainder", "enveloped", [*CELL, "scales", 3, "range"], [0.001, 0.72], "envelope"),
    breaks("fact-holds", "facts", [*CELL, "facts", 0, "source"], "terminal", "does not have there"),
    breaks("denominator", "ratio", [*PROBLEM, "cost", "running"], "1/(x + 2)", "keeps its sign"),
    breaks("weights", "facts", [*WITNESS, "proofs"], square_times("g1"), "does not have"),
    breaks("weights", "unconfined", [*WITNESS, "proofs"], square_times("1+z2"), "does not have"),
    breaks("multiples", "facts", [*WITNESS, "proofs"], multiple_of(0), "does not have"),
    breaks("residual-bounded", "unconfined", [*PROBLEM, "cost", "running"], "u^2 + u^3/10^9", "bounded below"),
    breaks("tube-earliest", "not yet", [*FIRST, "limits", "earliest"], 0.51, "before the earliest end"),
    breaks("v-anywhere", "about v", ["values", 0, "step", "tubes", "forward"], [[[-2, 2]]], "no forward tube"),
    breaks("v-with-costs", "about v", ["values", 0, "step", "witness", "costs"], False, "a graph with costs"),
    breaks("v-margin", "about v", ["values", 0, "step", "witness", "v", 1, "coefficients", 0], 0.1, "margin"),
]


@functools.cache
def honest(name):
    data = json.loads(json.dumps(HONEST[name]()))
    verdict = sosctrl.verify(data)
    assert verdict, verdict.reason
    return data


@pytest.mark.parametrize(("name", "path", "change", "reason"), FORGERIES)
def test_a_broken_hypothesis_is_refused(name, path, change, reason):
    verdict = sosctrl.verify(altered(honest(name), path, change) if path else change(honest(name)))
    assert not verdict and reason in verdict.reason, verdict.reason


@pytest.mark.parametrize("formula", [breaks("smooth", "abs(x)"), "sqrt(x + 2)", "max(x, t)"])
def test_a_coordinate_must_be_smooth_where_another_variable_need_not(formula):
    data = plain(inputs={}, dynamics={"x": 0}).graph("bound", ["x"], 0, extra=[("value", formula)]).data(-TINY)
    assert sosctrl.verify(data)
    assert "smooth" in sosctrl.verify(altered(data, [*GRAPH, "coordinates"], 3)).reason


@pytest.mark.parametrize("time", [breaks("waypoint-time", "0.6")])
def test_a_waypoint_is_a_fact_only_at_its_own_time(time):
    fact = {"source": "waypoint", "index": 0, "shift": 0}
    data = altered(honest("waypoint"), [*GRAPH, "edges"], on_edges("junction", lambda patch: patch | {"facts": [fact]}))
    assert sosctrl.verify(data)
    assert "does not have there" in sosctrl.verify(altered(data, [*PROBLEM, "waypoints", 0, "time"], time)).reason


@pytest.mark.parametrize("formula", ["x + t", "exp(-t)", "x*sin(t)"])
def test_no_variable_holds_the_time_on_an_infinite_horizon(formula):
    draft = Draft(horizon=INF, discount=1, running_cost="2").graph("bound", ["2"], 2, extra=[("value", formula)])
    assert "nothing may depend on t" in sosctrl.verify(draft.data(1)).reason


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        breaks("denominator", "forged_fact", "only -10.0"),
        ("forged_time", "nothing may depend on t"),
        ("false_floor", "not shown to stay above its floor"),
    ],
)
def test_the_false_certificates_that_release_0_2_accepted_are_refused(name, reason):
    verdict = sosctrl.verify(ROOT / "tests" / "faults" / f"{name}.json")
    assert not verdict and reason in verdict.reason


def test_each_hypothesis_of_the_manual_has_a_forgery_and_each_forgery_a_hypothesis():
    stated = re.findall(r"^``([a-z-]+)`` +\S", (ROOT / "docs" / "hypotheses.rst").read_text("utf-8"), re.M)
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "tests" / "certificate").glob("*.py"))
    assert len(stated) == len(set(stated))
    assert set(stated) == set(re.findall(r'breaks\(\s*"([a-z-]+)"', sources))


@pytest.mark.parametrize("part", ["cutoff", "floor", "limit"])
def test_a_nan_in_a_certificate_in_memory_is_refused(part):
    certificate = decode(honest("implied"))
    theorem, (first, last) = certificate.theorem, certificate.theorem.steps
    changes = {
        "cutoff": {"cutoff": math.nan},
        "floor": {"steps": (replace(first, floors=replace(first.floors, running=math.nan)), last)},
        "limit": {"steps": (replace(first, limits=replace(first.limits, inputs=((math.nan, 1.0),))), last)},
    }
    assert sosctrl.verify(certificate)
    assert "finite" in sosctrl.verify(replace(certificate, theorem=replace(theorem, **changes[part]))).reason


def test_a_number_that_overflows_is_a_refusal_and_no_crash():
    data = altered(honest("capped"), [*FIRST, "floors", "running"], 5e-324)
    assert "cap on time" in sosctrl.verify(data).reason


@pytest.mark.parametrize(("setting", "value"), [("prec", 30), ("prec", 2), ("prec", 300), ("cap", 5)])
def test_the_verdict_does_not_depend_on_the_callers_precision(setting, value):
    """In a new process, where no enclosure is remembered from another test."""
    code = (
        f"import sys, flint, sosctrl; flint.ctx.{setting} = {value}; "
        f"assert all(map(sosctrl.verify, sys.argv[1:])); assert flint.ctx.{setting} == {value}"
    )
    paths = [
        ROOT / "tests" / "formats" / "2" / f"certificate-{name}.json" for name in ("functions", "energy", "language")
    ]
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
