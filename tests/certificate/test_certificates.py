import copy
import functools
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from forcing import flowpipe_of
from forging import GRAPH, LAST, WITNESS, altered, scaled, stored
from problems import OPTIMA, assert_brackets, regulator
from scipy.integrate import solve_ivp

import sosctrl
from sosctrl.certificate.parts import Proof, Square
from sosctrl.problem.problem import definition_of

RESIDUAL = "is proved"
FORGERIES = [
    ("min_time", ["bound"], lambda bound: bound + 1e-6, RESIDUAL),
    ("min_time", [*WITNESS, "v", 0, "coefficients"], scaled(1.01), RESIDUAL),
    ("min_time", [*WITNESS, "starts", 0, "coefficients"], scaled(0.9), RESIDUAL),
    ("min_time", [*WITNESS, "proofs", "running 0", "squares", 0, "factor"], scaled(1.1), "running 0"),
    ("min_time", [*WITNESS, "proofs", "running 0", "squares", 1, "weights"], [], "running 0"),
    ("min_time", [*WITNESS, "proofs", "running 0", "squares", 1, "weights"], ["g0"], "does not have"),
    ("min_time", [*WITNESS, "proofs", "running 0", "squares", 0, "basis", 1], [9, 0, 0, 0], "every row below"),
    ("min_time", ["problem", "dynamics", "x1"], "x2 - 0.001", "tube"),
    ("min_time", ["problem", "cost", "running"], "0.99", "floor"),
    ("min_time", ["problem", "cost", "terminal"], "-0.01", "floor"),
    ("min_time", ["problem", "initial", "x1"], "0.2", "tube"),
    ("min_time", ["problem", "inputs", "u"], ["-2", "2"], "tube"),
    ("min_time", ["problem", "time", "horizon"], "4", "horizon"),
    ("min_time", [*GRAPH, "cells", 0, "box", 1], [0, 1], "every admissible value of x1"),
    ("min_time", [*LAST, "tubes", "forward", 5, 1], [0.9, 1.1], "step 5 of the forward tube"),
    ("min_time", [*LAST, "tubes", "backward", 9, 1], [-0.1, 0.1], "step 9 of the backward tube"),
    ("min_time", [*LAST, "tubes"], {"forward": [], "backward": [], "proportional": []}, "every admissible value"),
    ("obstacle", ["problem", "constraints", "path"], ["x^2 + y^2 >= 0.2"], RESIDUAL),
    ("obstacle", ["problem", "constraints", "path"], [], "does not have"),
    ("obstacle", ["problem", "dynamics", "x"], "1.1*vx", "running"),
    ("obstacle", ["problem", "initial", "x"], "-0.9", "covers the start"),
    ("obstacle", ["problem", "target", "x"], "0.9", "covers the ending"),
    ("region", ["problem", "time"], {"horizon": "1", "free": True}, "covers the ending"),
    ("obstacle", ["problem", "states", "y"], ["-2", "2"], "every admissible value of y"),
    ("obstacle", [*GRAPH, "cells", 1, "box", 0], [1.5, 2], "cover the horizon"),
    ("obstacle", [*WITNESS, "v", 0, "coefficients", 0], lambda constant: constant + 0.1, "junction 1"),
    ("isoperimetric", ["problem", "constraints", "integral"], ["u^2 == 11"], RESIDUAL),
    ("isoperimetric", ["problem", "constraints", "integral"], ["u^2 >= 10"], "negative"),
    ("isoperimetric", [*WITNESS, "proofs", "running 0", "multiples"], [], "running 0"),
    ("region", ["problem", "initial", "x"], ["-1", "1"], "not uniformly distributed"),
    ("obstacle", [*GRAPH, "edges"], lambda edges: edges[1:], "no edge covers"),
    ("obstacle", [*GRAPH, "edges"], lambda edges: edges + edges[1:2], "two edges"),
    ("obstacle", [*GRAPH, "cells", 0, "scales", 1, "range"], [-1, 1], "keep to its range"),
    ("obstacle", [*GRAPH, "cells", 0, "scales", 1, "confined"], False, "does not have"),
    ("obstacle", [*GRAPH, "cells", 0, "box", 3], [-1, 1], "every admissible value of vx"),
    ("obstacle", [*GRAPH, "cells", 0, "facts", 0, "source"], "terminal", "does not have there"),
    ("obstacle", [*GRAPH, "variables", 1, "of"], "x/2", "not a polynomial"),
    ("obstacle", [*LAST, "limits", "inputs", 0], [-1, 1], "does not follow from the constraints"),
    ("min_time", [*LAST, "limits", "horizon"], 2.9, "tube"),
    ("min_time", [*LAST, "kind"], "fence", "belongs to no part"),
    ("min_time", ["theorem", "steps"], [], "last step"),
    ("discounted", ["problem", "time", "discount"], "2", "running 0"),
]


@pytest.mark.parametrize(("name", "path", "change", "reason"), FORGERIES)
def test_a_forgery_is_rejected_with_the_reason(solved, name, path, change, reason):
    options = {"pieces": 2, "form": "compact"} if name == "obstacle" else {}
    data = stored(solved(name, 4, polish=False, **options))
    assert sosctrl.verify(data)
    verdict = sosctrl.verify(altered(data, path, change))
    assert not verdict and verdict.lower_bound is None
    assert reason in verdict.reason


def test_v_may_not_depend_on_an_input(solved):
    data = stored(solved("region", 4, polish=False))
    v = data["theorem"]["steps"][-1]["witness"]["v"][0]
    v["exponents"].append([0, 0, 1])
    v["coefficients"].append(1e-30)
    assert "input" in sosctrl.verify(altered(data, [*GRAPH, "coordinates"], 3)).reason
    assert "input" in sosctrl.verify(data).reason


def test_the_checker_loads_no_solver_and_no_relaxation(solved, tmp_path):
    solved("min_time", 4, polish=False).certificate.save(tmp_path / "c.json")
    code = "import sys, sosctrl; print(sosctrl.verify(sys.argv[1])); print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "c.json"], capture_output=True, text=True, check=True
    ).stdout
    assert "Every admissible trajectory costs at least" in output and "x2' = u" in output
    for banned in ("sosctrl.relaxation", "sosctrl.sos", "sosctrl.solvers", "cvxpy", "clarabel", "casadi"):
        assert banned not in output.splitlines()[-1].split()


@pytest.mark.parametrize("solver", ["structured", "clarabel"])
def test_an_unreachable_target_is_proved_so(solver):
    solution = sosctrl.solve(sosctrl.example("min_time").replace(horizon=2), 4, solver=solver)
    assert (solution.status, solution.lower_bound, solution.upper_bound) == ("infeasible", None, None)
    verdict = sosctrl.verify(solution.certificate)
    assert verdict and verdict.claim == "infeasible"
    assert not sosctrl.verify(altered(stored(solution), ["problem", "initial", "x2"], "0"))
    with pytest.raises(sosctrl.SosctrlError, match="infeasible"):
        solution.simulate()


def test_a_bound_cannot_be_passed_off_as_infeasibility(solved):
    data = stored(solved("min_time", 4, polish=False)) | {"claim": "infeasible", "bound": None}
    assert "infeasibility" in sosctrl.verify(altered(data, [*WITNESS, "costs"], False)).reason
    assert "infeasibility" in sosctrl.verify(data).reason


def test_the_box_is_tight_from_both_ends():
    (x1_low, x1_high), (x2_low, x2_high) = flowpipe_of(
        definition_of(sosctrl.example("min_time")).statement, False
    ).whole
    assert -0.5 < x1_low <= 0 and 0.8 <= x1_high < 2.3
    assert -1.1 < x2_low <= -np.sqrt(0.8) and 1 <= x2_high < 2.1


@pytest.mark.parametrize(
    ("dynamics", "widest"),
    [(("y", "-x + u"), 16), (("-5*x + u", "x^2 - y^3"), 2), (("y", "-sin(x) - y + u*cos(t)"), 30)],
)
def test_boxes_hold_extreme_trajectories_at_every_time(dynamics, widest):
    problem = sosctrl.Problem(dynamics=dict(zip("xy", dynamics)), inputs={"u": (-1, 1)}, initial=[1, 0], horizon=8)
    found = flowpipe_of(definition_of(problem).statement, False)
    boxes, rng = np.array(found.boxes), np.random.default_rng(0)
    assert np.ptp(found.whole, axis=1).max() < widest
    rates = sp.lambdify(definition_of(problem).statement.symbols, definition_of(problem).statement.dynamics)
    times = (np.arange(len(boxes)) + 0.5) * 8 / len(boxes)
    for rate, phase in [(1, 0), (1, np.pi), (0, 1), (0, -1), *rng.uniform(0, 3, (4, 2))]:
        control = functools.partial(lambda r, p, s: np.sign(np.sin(r * s + p)), rate, phase)
        run = solve_ivp(
            lambda s, y, u=control: rates(s, *y, u(s)), (0, 8), [1, 0], t_eval=times, rtol=1e-9, atol=1e-11
        ).y.T
        assert np.all((boxes[..., 0] <= run) & (run <= boxes[..., 1]))


def test_exponents_beyond_a_byte_are_refused_in_memory_too(solved):
    certificate = copy.deepcopy(solved("region", 4, polish=False).certificate)
    basis = np.outer(np.arange(130), [0, 1, 0]).astype(np.int16)
    certificate.theorem.steps[-1].witness.proofs["ending 0"] = Proof((Square((), basis, np.eye(130)[:, -1:]),))
    assert "within the limit" in sosctrl.verify(certificate).reason


def test_irrational_constants_are_enclosed():
    problem = regulator(
        dynamics={"x": "sqrt(2)*u"},
        initial={"x": "pi/4"},
        target={"x": "-exp(-1)"},
        running_cost="u^2",
        horizon="log(3)",
    )
    assert_brackets(
        sosctrl.solve(problem, 2, form="compact"),
        (np.pi / 4 + np.exp(-1)) ** 2 / 2 / np.log(3),
        1e-5,
        slack=0,
    )


def test_certification_can_be_turned_off():
    solution = sosctrl.solve(sosctrl.example("region"), 4, certify=False)
    assert solution.lower_bound is None
    assert solution.dual_value == pytest.approx(OPTIMA["region"], rel=0.05)
