"""Faces, poles and invariants: honest certificates by hand, a forgery of each hypothesis, and what the search finds."""

import functools
import math

import numpy as np
import pytest
from forging import altered, breaks
from handmade import Draft
from scipy.integrate import solve_ivp

import sosctrl
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.invariants import by_invariants
from sosctrl.control.breaches import TOLERANCE, Run
from sosctrl.control.system import system_of
from sosctrl.model.invariants import Invariant
from sosctrl.problem.problem import definition_of

INF, FIRST, DYNAMICS = math.inf, ["theorem", "steps", 0], ["problem", "dynamics"]
OPEN = {"states": {"x": (-INF, INF)}, "initial": [1], "terminal_cost": "x"}
JUMPING = {
    "modes": {"only": {"initial": {"x": "1"}}},
    "transitions": [{"from": "only", "to": "only", "reset": {"x": "-1"}}],
}


def with_jump(data):
    return data | {"problem": {key: value for key, value in data["problem"].items() if key != "initial"} | JUMPING}


def total(invariant, limit, floors=(-INF, -INF), **changes):
    """Of the cost -x."""
    draft = Draft(**OPEN | {"terminal_cost": "-x"} | changes)
    draft.step("constraints", floors, invariant=Invariant(*invariant), states=((-INF, limit),))
    return draft.step("bound", (0, -limit)).data(-limit)


def paid():
    """x' = u and the cost is u, so within a cut-off of 2 it rises by no more than that."""
    draft = Draft(2, **OPEN | {"terminal_cost": 0, "running_cost": "u", "inputs": {"u": (0, INF)}})
    draft.step("constraints", (0, 0), invariant=Invariant("x", "0", "0", "1"), states=((-INF, 3.01),))
    return draft.step("bound", (0, 0)).data(0)


HONEST = {
    "faces": lambda: (
        Draft(**OPEN, dynamics={"x": "u*x"}).step("faces", states=((0.0, INF),)).step("bound", (0, 0)).data(0)
    ),
    "poles": lambda: (
        Draft(**OPEN, running_cost="1/x^2").step("poles", states=((0.0, INF),)).step("bound", (0, 0)).data(0)
    ),
    "steady": lambda: total(("x", "0", "1", "0"), 2.01),
    "decaying": lambda: total(("x", "-1", "3", "0"), 3.01, dynamics={"x": "2 + u - x"}),
    "growing": lambda: total(("x", "1", "1", "0"), 5.44, dynamics={"x": "x + u"}),
    "paid": paid,
    "late": lambda: (
        Draft(2, horizon=INF, free_time=True, terminal_cost="t")
        .step("constraints", (0, 0), horizon=2.01)
        .step("bound", (0, 0))
    ).data(0),
}

FORGERIES = [
    breaks("face-start", "faces", ["problem", "initial", "x"], "-1", "hold the start"),
    breaks("face-inward", "faces", [*DYNAMICS, "x"], "u*x - 1e-9", "point inward"),
    breaks("face-lipschitz", "faces", [*DYNAMICS, "x"], "-sqrt(abs(x))", "Lipschitz"),
    ("faces", ["problem", "inputs", "u"], ["-inf", "inf"], "Lipschitz"),
    breaks("face-resets", "faces", [], with_jump, "land within"),
    breaks("pole-there", "poles", ["problem", "cost", "running"], "1/(x + 1)^2", "no pole"),
    breaks("pole-real", "poles", ["problem", "cost", "running"], "sin(x)^2/x^2", "no pole"),
    ("poles", ["problem", "cost", "running"], "exp(-1/x^2)", "no pole"),
    ("poles", ["problem", "cost", "running"], "exp(-1/x^2)/x^2", "no pole"),
    breaks("pole-side", "poles", ["problem", "initial", "x"], ["-1", "1"], "no pole"),
    breaks("pole-resets", "poles", [], with_jump, "no pole"),
    breaks("invariant-rate", "steady", [*FIRST, "invariant", "supply"], "0.99", "no faster"),
    breaks("invariant-smooth", "steady", [*FIRST, "invariant", "of"], "abs(x)", "polynomial"),
    ("steady", [*FIRST, "invariant", "of"], "x + u", "unknown"),
    breaks("invariant-resets", "steady", [], with_jump, "unknown"),
    breaks("invariant-ceiling", "steady", [*FIRST, "limits", "states", 0, 1], 1.99, "does not follow"),
    ("decaying", [*FIRST, "limits", "states", 0, 1], 2.99, "does not follow"),
    ("growing", [*FIRST, "limits", "states", 0, 1], 5.43, "does not follow"),
    ("paid", [*FIRST, "limits", "states", 0, 1], 2.99, "does not follow"),
    ("steady", ["problem", "initial", "x"], ["0", "inf"], "no bound at the start"),
    ("steady", ["problem", "time"], {"horizon": "inf", "free": True}, "grow for ever"),
    breaks("invariant-price", "paid", ["theorem", "cutoff"], None, "needs a cut-off"),
    ("paid", [*FIRST, "invariant", "price"], "-1", "at least zero"),
    ("late", [*FIRST, "limits", "horizon"], 1.99, "cap on time"),
]


@functools.cache
def honest(name):
    verdict = sosctrl.verify(data := HONEST[name]())
    assert verdict, verdict.reason
    return data


@pytest.mark.parametrize(("name", "path", "change", "reason"), FORGERIES)
def test_a_broken_hypothesis_is_refused(name, path, change, reason):
    verdict = sosctrl.verify(altered(honest(name), path, change) if path else change(honest(name)))
    assert not verdict and reason in verdict.reason, verdict.reason


def test_a_run_across_a_pole_is_not_admissible():
    problem = sosctrl.Problem(dynamics={"x": -1, "y": "u/x"}, inputs={"u": (0, 1)}, initial=[0.37, 0], horizon=1)
    run = sosctrl.assess(problem, [0, 1], [[0, 0]], time_limit=2).trajectory
    assert not run.admissible and "a pole in x" in run.worst


def run_through_zero(rate):
    """x falls from 0.37 to -0.63. A pole in the rate of y must be seen, however small its factor."""
    dynamics = {"x": -1, "y": f"1e-12*({rate})"}
    problem = sosctrl.Problem(dynamics=dynamics, inputs={"u": (0, 1)}, initial=[0.37, 0], horizon=1)
    time = np.linspace(0, 1, 30)
    values = np.array([0.37 - time, 0 * time, 0 * time])
    return Run(system_of(definition_of(problem).model.first), time, values, np.ones((1, 30))).trajectory(0, TOLERANCE)


@pytest.mark.parametrize(
    "rate", ["x*(u/x - 1)^2", "1/(x^3 + x)", "1/abs(x)", "1/(x + t/9)^2", "tan(x + 1.5)", "1/(1 - cos(x))"]
)
def test_nor_however_the_pole_is_written(rate):
    run = run_through_zero(rate)
    assert not run.admissible and "a pole" in run.worst


@pytest.mark.parametrize("rate", ["sin(x)/x", "(exp(x) - 1 - x)/x^2", "x/abs(x)", "1/(x^2 + 0.001)", "1/(x + 0.631)"])
def test_a_denominator_that_only_comes_near_zero_or_cancels_is_no_pole(rate):
    assert run_through_zero(rate).admissible


def random_compartments(seed):
    """Matter flows in, out and between three tanks, at rates that are products of the amounts and the input."""
    rng, names = np.random.default_rng(seed), ["a", "b", "c"]
    rates = dict.fromkeys(names, "0")
    for _ in range(5):
        source, target = rng.choice(names, 2, replace=False)
        flow = f"{rng.integers(1, 30) / 10}*{source}*{rng.choice(['1', 'u', *names])}"
        rates[source] += f" - {flow}"
        rates[target] += f" + {flow}" if rng.uniform() < 0.8 else ""
    rates["a"] += f" + {rng.integers(3)}*u"
    return sosctrl.Problem(dynamics=rates, inputs={"u": (0, 1)}, initial=rng.integers(1, 9, 3).tolist(), horizon=4)


@pytest.mark.parametrize("seed", range(6))
def test_a_model_with_no_stated_bounds_gets_boxes_that_hold_its_runs(seed):
    hybrid = definition_of(problem := random_compartments(seed)).model
    domain = by_invariants(Domain(hybrid, True))
    lower, upper = np.array(domain.known.first.state_box).T
    start, system = np.mean(hybrid.first.starts[0].box, axis=1), system_of(hybrid.first)
    assert (lower >= 0).all() and (upper <= 1.001 * (start.sum() + 8)).all() and domain.trivial().bound <= 0
    for switch, sign in np.ndindex(5, 2):
        rates = functools.partial(
            lambda t, x, at, up: system.rates(t, x, np.array([float((t > at) == up)]))[:3], at=switch, up=sign
        )
        states = solve_ivp(rates, (0, problem.horizon), start, rtol=1e-9, atol=1e-11).y.T
        assert (states >= lower - 1e-8).all() and (states <= upper + 1e-6).all()


def test_a_least_time_is_the_same_as_a_terminal_cost_with_no_cap():
    given = {"dynamics": {"x": "v", "v": "u"}, "inputs": {"u": (-1, 1)}, "initial": [1, 0], "target": [0, 0]}
    solution = sosctrl.refine(sosctrl.Problem(**given, terminal_cost="t", horizon=INF, free_time=True), region=0)
    assert 2 * (1 - 1e-3) <= solution.lower_bound <= 2 and sosctrl.verify(solution.certificate)


def test_no_face_is_tried_that_leaves_nothing_of_a_later_mode():
    modes = {
        "sand": {"states": {"x": (-1, 0)}, "dynamics": {"x": "2*u", "y": "x"}, "initial": {"x": -1, "y": 0}},
        "water": {"states": {"x": (0, 1)}, "dynamics": {"x": "u", "y": "x^2"}, "target": {"x": 1}},
    }
    problem = sosctrl.Problem(
        modes=modes,
        transitions=[{"from": "sand", "to": "water", "guard": ["x == 0"]}],
        inputs={"u": (-1, 1)},
        running_cost=1,
        horizon=10,
        free_time=True,
    )
    assert by_invariants(Domain(definition_of(problem).model, False)).known["water"].state_box[0] == (0, 1)
