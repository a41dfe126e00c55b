"""Potentials, tails, unconfined states and faces at the end: honest certificates, and a forgery of each hypothesis."""

import functools
import math

import pytest
from forging import GRAPH, LAST, WITNESS, altered, breaks, scaled, stored
from handmade import Draft

import sosctrl
from sosctrl.bounds.domain import Domain
from sosctrl.certificate.parts import Series
from sosctrl.certificate.values import cell_values
from sosctrl.model.atlas import Atlas
from sosctrl.model.chart import Chart
from sosctrl.model.expansion import Singular
from sosctrl.model.graph import Graph, Knots, Patch, Scale, Variable
from sosctrl.model.lifting import Lifting, read
from sosctrl.problem.problem import definition_of

INF, FIRST, POTENTIAL = math.inf, ["theorem", "steps", 0], ["theorem", "potential"]
FREE = (-INF, INF)


def added_up(**changes):
    """J adds up 1 + u^2 from 2, so the floor of that shows a cost of 3."""
    given = {"dynamics": {"J": "1 + u^2"}, "states": {"J": FREE}, "initial": [2], "terminal_cost": "J"}
    return altered(Draft(**given | changes).step("bound", (1, 2)).data(3), POTENTIAL, "J - 2")


def ended():
    """x only falls, and ends at 1 or above, so it was never below that."""
    given = {"dynamics": {"x": "-u^2"}, "states": {"x": FREE}, "initial": [2], "target": {"x": (1, 5)}}
    return Draft(**given, running_cost="x").step("last faces", states=((1.0, INF),)).step("bound", (1, 0)).data(1)


def pushed_inward():
    given = {"dynamics": {"x": "x - u*x"}, "states": {"x": FREE}, "inputs": {"u": (0, INF)}, "initial": [1]}
    return Draft(**given, running_cost="x").step("faces", states=((0.0, INF),)).step("bound", (0, 0)).data(0)


def refined(**given):
    return stored(sosctrl.refine(sosctrl.Problem(**given), 0.01, region=0))


HONEST = {
    "added up": added_up,
    "ended": ended,
    "pushed inward": pushed_inward,
    "tails": lambda: refined(
        dynamics={"x": "u"},
        states={"x": (0, 2)},
        inputs={"u": (0, INF)},
        initial=[0],
        target=[1],
        running_cost="sqrt(1 + u^2)",
        horizon=1,
    ),
    "tied": lambda: refined(
        dynamics={"x": "u + z"},
        inputs={"u": FREE},
        algebraic={"z": FREE},
        path_constraints=["z^3 + z == x"],
        initial=[1],
        running_cost="x^2 + u^2",
        horizon=1,
    ),
    "unconfined": lambda: refined(
        dynamics={"x": "u - x"}, inputs={"u": FREE}, initial=[0], running_cost="u^2", terminal_cost="-x", horizon=1
    ),
}
RESET = {
    "modes": {"only": {"initial": {"x": "2"}}},
    "transitions": [{"from": "only", "to": "only", "reset": {"x": "2"}}],
}


def with_problem(*dropped, **sections):
    return lambda data: data | {"problem": {k: v for k, v in data["problem"].items() if k not in dropped} | sections}


def without_squares_on_tails(proofs):
    tail = max(name for name in proofs if name.startswith("running 0/"))
    return {name: proof for name, proof in proofs.items() if name != tail}


ENDLESS = {"horizon": "inf", "discount": "1"}
FORGERIES = [
    ("added up", POTENTIAL, None, "floor"),
    breaks("potential-start", "added up", POTENTIAL, "J - 1", "zero at every start"),
    ("added up", ["problem", "initial", "J"], ["1", "2"], "zero at every start"),
    breaks("potential-smooth", "added up", POTENTIAL, "abs(J) - 2", "polynomial"),
    ("added up", POTENTIAL, "J - 2 + u*t", "unknown"),
    breaks(
        "potential-end", "added up", [], with_problem(time=ENDLESS, cost={"running": "J"}), "needs a problem with an"
    ),
    ("added up", ["problem", "time", "discount"], "1", "floor"),
    breaks("face-end", "ended", ["problem", "target", "x"], ["0.9", "5"], "every last value"),
    ("ended", [], with_problem("initial", **RESET), "a jump resets it"),
    ("ended", [], with_problem("target", time=ENDLESS), "with an end"),
    ("ended", ["problem", "dynamics", "x"], "1e-9 - u^2", "point inward"),
    ("ended", [*FIRST, "kind"], "faces", "point inward"),
    breaks("face-layer", "pushed inward", ["problem", "dynamics", "x"], "x + u*x", "point inward"),
    ("pushed inward", ["problem", "dynamics", "x"], "x - u*x - 1e-9*u", "point inward"),
    breaks("exit-inputs", "tied", [*LAST, "limits", "inputs", 1], scaled(0.9), "limit on z does not follow"),
    ("tied", [*LAST, "limits", "states", 0], [None, None], "limit on z does not follow"),
    breaks("no-loss", "tails", [*WITNESS, "proofs"], without_squares_on_tails, "with no loss"),
    ("tails", ["problem", "dynamics", "x"], "u + u^2/10^9", "with no loss"),
    ("tails", [*GRAPH, "cells", 0, "parts"], lambda parts: parts[:-1], "do not cover"),
    ("unconfined", ["problem", "dynamics", "x"], "u - x + x^2/10^12", "bounded below"),
]


@functools.cache
def honest(name):
    verdict = sosctrl.verify(data := HONEST[name]())
    assert verdict and verdict.lower_bound is not None, verdict.reason
    return data


@pytest.mark.parametrize(("name", "path", "change", "reason"), FORGERIES)
def test_a_broken_hypothesis_is_refused(name, path, change, reason):
    verdict = sosctrl.verify(altered(honest(name), path, change) if path else change(honest(name)))
    assert not verdict and reason in verdict.reason, verdict.reason


def test_a_discount_takes_its_share_of_a_potential():
    hybrid = definition_of(sosctrl.Problem(dynamics={"J": 1}, initial=[0], terminal_cost="J", horizon=1, discount=2))
    known = Domain(hybrid.model, True, potential="J").known.first
    assert (known.running_cost, known.terminal_cost) == (1 - 2 * known.states[0], 0)


def chart_on(cost, variables, ranges):
    """With u from 0 to 1, and these variables beside t and x."""
    statement = Draft(inputs={"u": (0, 1)}, running_cost=cost).known
    lifting = Lifting(statement, [Variable("value", text) for text in ("t", "x", *variables)], 2)
    box = ((0.0, 1.0), (-2.0, 2.0), (0.0, 1.0))
    return Chart(lifting, Patch(box, tuple(map(Scale, (*box[:2], *ranges)))), "running"), statement


@pytest.mark.parametrize("cost", [breaks("never-zero", "sqrt(u)")])
def test_a_denominator_may_come_near_zero_only_where_it_cannot_be_zero(cost):
    """sqrt(u) is u^(3/2)/u, but not at zero, where a trajectory may be."""
    chart, statement = chart_on(cost, ["u", "u^(3/2)"], [(0.0, 1.0), (0.0, 1.001)])
    with pytest.raises(Singular, match="keeps its sign"):
        chart.ratios([statement.running_cost])
    chart, statement = chart_on("1/u", ["u"], [(0.0, 1.0)])
    assert chart.ratios([read("1/u", statement.symbols)]).floor == 0


@pytest.mark.parametrize("knots", [breaks("knots-confined", Knots(1, (0.0,)))])
def test_the_unit_of_an_unconfined_state_does_not_keep_it_between_knots(knots):
    draft = Draft().graph("bound", ["0"], 0)
    graph, zero = draft.steps[0].witness.graph, draft.steps[0].witness.v[0]
    atlas = Atlas.of(draft.known, Graph(graph.variables, graph.coordinates, graph.cells, graph.edges, knots))
    (value,), cell = cell_values(atlas, [zero, Series(zero.exponents, zero.coefficients + 1)]), graph.cells[0]
    scales = (cell.scales[0], Scale((0.5, 1.0), confined=False), cell.scales[2])
    with pytest.raises(sosctrl.InputError, match="across a knot"):
        value.on(Chart(atlas.lifting, Patch(cell.box, scales), "running"))


@pytest.mark.parametrize("scale", [breaks("unconfined-end", Scale((-2.0, 2.0), confined=False))])
def test_a_state_is_unconfined_only_in_a_problem_with_an_end(scale):
    assert sosctrl.verify(Draft().graph("bound", ["0"], 0, scales={1: scale}).data(-1e-12))
    endless = Draft(horizon=INF, discount=1).graph("bound", ["0"], 0, scales={1: scale}).data(0)
    assert "keep to its range" in sosctrl.verify(endless).reason
