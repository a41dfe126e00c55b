"""Missing and far too wide bounds: barriers, exits, cut-offs, unconfined inputs and conditional bounds."""

import functools
import math
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from flint import fmpq, fmpq_mpoly_ctx
from forcing import flowpipe_of
from forging import GRAPH, LAST, WITNESS, altered, scaled, stored
from problems import REGULATOR_OPTIMUM, assert_brackets, regulator

import sosctrl
from sosctrl.certificate.exact import least_value
from sosctrl.control.polish import Polisher
from sosctrl.model.enclosed import Enclosed
from sosctrl.model.narrowing import Limits, narrowed
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.problem import definition_of

OPEN = {"states": {}, "inputs": {"u": (-math.inf, math.inf)}}
FREE = {"horizon": math.inf, "free_time": True, "target": [0]}
CASES = {
    "no bounds": (OPEN, REGULATOR_OPTIMUM),
    "bounds far too wide": ({"states": {"x": (-300, 300)}, "inputs": {"u": (-200, 200)}}, REGULATOR_OPTIMUM),
    "one side": (OPEN | {"inputs": {"u": (-0.1, math.inf)}, "running_cost": "u^2", "terminal_cost": "x^2"}, 0.82),
    "no cap": (FREE | {"running_cost": 1}, 0.5),
    "a cap far too long": (FREE | {"running_cost": 1, "horizon": 1000}, 0.5),
    "nothing at all": (OPEN | FREE | {"running_cost": "1 + u^2"}, 2),
    "a budget bounds the input": (
        OPEN | {"running_cost": 0, "terminal_cost": "x^2", "integral_constraints": ["u^2 <= 0.25"]},
        0.25,
    ),
    "a constraint bounds the input": (OPEN | FREE | {"running_cost": 1, "path_constraints": ["u^2 <= 4"]}, 0.5),
    "growth that tubes cannot hold": (
        {"states": {}, "dynamics": {"x": "(1 + x^2)*u"}, "running_cost": "u^2", "target": [0]},
        (math.pi / 4) ** 2,
    ),
    "a distribution": (OPEN | {"initial": {"x": {"uniform": (-1, 1)}}}, math.tanh(1) / 3),
    "a discount": (OPEN | {"horizon": math.inf, "discount": 1}, (math.sqrt(5) - 1) / 2),
}


@functools.cache
def refined(case):
    return sosctrl.refine(regulator(**CASES[case][0]), time_limit=100, region=0)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_the_bound_is_unconditional_and_tight(case):
    assert_brackets(refined(case), CASES[case][1], 1e-3)


@pytest.mark.parametrize("case", ["no bounds", "no cap", "a cap far too long", "nothing at all"])
def test_solve_finds_boxes_too(case):
    assert_brackets(sosctrl.solve(regulator(**CASES[case][0])), CASES[case][1], 1e-2)


def test_a_cost_without_a_floor_gets_a_conditional_bound_only(cli, tmp_path):
    regulator(**OPEN, running_cost="u^2", terminal_cost="-x - max(x - 9, 0)^3").save(tmp_path / "p.toml")
    status, figures, _ = cli("refine", tmp_path / "p.toml", "--json", "--out", tmp_path)
    assert (status, figures["lower_bound"], figures["gap"]) == (1, None, None)
    assert -1.2501 < figures["conditional_bound"] <= -1.25 and "<= x <=" in figures["assumptions"][0]
    status, text, _ = cli("verify", tmp_path / "certificate.json")
    assert status == 0 and "No lower bound is proved" in text and figures["assumptions"][0] in text
    loaded = sosctrl.load_solution(tmp_path / "solution.json")
    assert loaded.to_dict() == figures and "proved only if" in str(loaded)
    assert any("margin of v is conditional" in note for note in loaded.notes)
    data = stored(loaded)
    theorem = data["conditional"]
    promoted = data | {"claim": "lower_bound", "bound": theorem.pop("bound"), "theorem": theorem, "conditional": None}
    assert "only the conditional one" in sosctrl.verify(promoted).reason
    assert not sosctrl.verify(altered(promoted, ["theorem", "assumed"], None))


@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        (OPEN | {"running_cost": "u^2/100", "terminal_cost": "min(x^2, (x - 9)^2 - 2)"}, 64 / 101 - 2),
        (
            {
                "inputs": {"u": (-1, 1)},
                "states": {},
                "running_cost": "0.01",
                "terminal_cost": "min(x^2, (x - 30)^2 - 2)",
                "horizon": math.inf,
                "free_time": True,
            },
            -1.710025,
        ),
    ],
    ids=["outside the first box", "beyond the first cap"],
)
def test_an_optimum_that_the_local_solver_misses_is_never_cut_off(monkeypatch, changes, optimum):
    explore = Polisher.explore
    monkeypatch.setattr(Polisher, "explore", lambda self, count, until_found=False: explore(self, min(count, 1), True))
    solution = sosctrl.solve(regulator(**changes), 6, pieces=2, polish=False)
    assert solution.lower_bound <= optimum and sosctrl.verify(solution.certificate)


def test_no_bound_is_worse_than_the_trivial_one():
    problem = regulator(
        dynamics={"x": "x^3 + u"}, states={"x": (-50, 50)}, running_cost="1", horizon=40, free_time=True, target=[0]
    )
    assert sosctrl.solve(problem, 4, time_limit=1e-9).lower_bound >= 0


BARRIER = ["theorem", "steps", 0]
FORGERIES = [
    (
        "no bounds",
        ["theorem", "steps"],
        lambda steps: [steps[-1] | {"floors": steps[0]["floors"]}],
        "every admissible value of x",
    ),
    ("fenced", [*BARRIER, "witness", "graph", "edges"], lambda edges: edges[:-1], "no edge covers the exit"),
    ("fenced", [*BARRIER, "limits", "states", 0], lambda side: [side[0], 0.9], "do not hold the start"),
    ("fenced", [*BARRIER, "floors", "terminal"], 5.0, "floor"),
    ("fenced", [*BARRIER, "floors", "running"], -1.0, "is proved"),
    ("fenced", [*BARRIER, "floors", "running"], None, "has no floor"),
    ("fenced", [*BARRIER, "kind"], "constraints", "does not follow"),
    ("fenced", [*BARRIER, "kind"], "tubes", "do not keep to the limits"),
    ("fenced", [*BARRIER, "witness", "costs"], False, "bounded below"),
    ("fenced", [*BARRIER, "witness"], None, "is proved"),
    ("no bounds", [*WITNESS, "proofs", "running 0", "squares", 0, "factor"], scaled(1.01), "bounded below"),
    ("no bounds", [*WITNESS, "proofs", "running 0", "squares", 0, "weights"], ["1-z2"], "does not have"),
    ("no bounds", [*GRAPH, "cells", 0, "scales", 2, "confined"], True, "keep to its range"),
    ("no bounds", ["problem", "initial", "x"], {"points": ["1", "1"]}, "distribution"),
    ("no bounds", [*BARRIER, "limits", "energies", 0, 1], scaled(0.9), "energy of u does not follow"),
    ("no bounds", [*BARRIER, "limits", "energies", 0, 1], scaled(2), "tube"),
    ("no bounds", [*BARRIER, "limits", "energies", 0, 0], 1, "number of an input"),
    ("no bounds", ["theorem", "cutoff"], scaled(1.5), "energy of u does not follow"),
    ("no bounds", ["problem", "cost", "running"], "x^2 + 0.9*u^2", "energy of u does not follow"),
    ("no bounds", [*LAST, "limits", "energies"], [[0, 0.1]], "may limit only"),
    ("no cap", ["theorem", "cutoff"], None, "does not follow from the cut-off"),
    ("no cap", ["theorem", "cutoff"], 0.4, "is proved"),
    ("no cap", ["theorem", "cutoff"], 0.9, "does not follow from the cut-off"),
    ("no cap", ["problem", "time", "discount"], "3", "does not follow from the cut-off"),
    ("no cap", ["problem", "cost", "terminal"], "-t/2", "floor"),
    ("a constraint bounds the input", [*BARRIER, "limits", "inputs", 0], [-1.9, 1.9], "limit on u does not follow"),
    ("a budget bounds the input", [*BARRIER, "floors", "integrands", 0], [-1, 0], "integrand"),
    ("a discount", [*GRAPH, "edges"], lambda edges: edges[:-1], "no edge covers the exit"),
    ("a discount", [*LAST, "floors", "running"], 0.5, "floor"),
]


@functools.cache
def behind_barrier():
    """The same as without bounds, but with a barrier in place of the input's energy and of invariants."""
    with (
        mock.patch("sosctrl.bounds.implied.by_energies", lambda domain: domain),
        mock.patch("sosctrl.bounds.tightening.by_invariants", lambda domain: domain),
    ):
        return refined.__wrapped__("no bounds")


@pytest.mark.parametrize(("case", "path", "change", "reason"), FORGERIES)
def test_a_forgery_is_rejected_with_the_reason(case, path, change, reason):
    data = stored(behind_barrier() if case == "fenced" else refined(case))
    assert sosctrl.verify(data)
    assert reason in sosctrl.verify(altered(data, path, change)).reason


def test_the_floor_of_a_residual_holds_however_large_the_inputs():
    rng, ring, bounded = np.random.default_rng(0), fmpq_mpoly_ctx.get(("z", 4), "lex"), 0
    points = np.hstack([rng.uniform(-1, 1, (4000, 1)), rng.choice([-1, 1], (4000, 1)), rng.standard_cauchy((4000, 2))])
    for _ in range(300):
        terms = {tuple(map(int, rng.integers(0, 3, 4))): fmpq(int(rng.integers(-9, 10)), 20) for _ in range(3)}
        terms |= {(0, 0, 2 * int(rng.integers(1, 3)), 0): fmpq(1), (0, 0, 0, 2 * int(rng.integers(1, 3))): fmpq(1)}
        floor = least_value(Enclosed(ring.from_dict(terms), ring.constant(0), (2, 3)), signs=[1])
        if floor is not None:
            bounded += 1
            assert sum(float(c) * (points**row).prod(axis=1) for row, c in terms.items()).min() >= float(floor) - 1e-9
    assert 50 < bounded < 290


def test_an_irrational_coefficient_does_not_hide_growth():
    ring = fmpq_mpoly_ctx.get(("z", 1), "lex")
    assert least_value(Enclosed(ring.constant(0), ring.gen(0) ** 2 / 10**20, (0,)), []) is None


def test_a_mixed_equality_gets_a_trajectory():
    problem = regulator(inputs={"u": (-3, 3), "w": (-3, 3)}, running_cost="w + u^2", path_constraints=["w == x^2"])
    solution = sosctrl.refine(problem, region=0)
    assert solution.upper_bound is not None
    assert_brackets(solution, REGULATOR_OPTIMUM, 1e-3)


def test_the_tube_of_a_bounded_energy_holds_the_worst_input_and_little_more():
    """For x'' = u the furthest x at the end comes from u in proportion to the time left."""
    problem = regulator(dynamics={"x": "v", "v": "u"}, initial=[0, 0], states={}, inputs=OPEN["inputs"], horizon=2)
    statement = definition_of(problem).statement
    limited = narrowed(HybridSystem.of(statement), replace(Limits.none(statement), energies=((0, 3.0),))).first
    furthest = np.sqrt([3 * 2**3 / 3, 3 * 2])
    reached = np.array(flowpipe_of(limited, True).boxes[-1])
    assert np.all(furthest <= reached[:, 1]) and np.all(reached[:, 1] < 1.02 * furthest)
    assert reached[:, 0] == pytest.approx(-reached[:, 1])
