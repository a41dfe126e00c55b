import ast
import functools
import math
import sys
from pathlib import Path

import pytest
import second_checker
from forging import GRAPH, WITNESS, altered, scaled, stored
from problems import regulator
from second_checker import Rejected, check

import sosctrl

PLANE = {"dynamics": {"x": "y", "y": "u - x^3/3"}, "states": {"x": (-2, 2), "y": (-2, 2)}, "initial": [1, (0, 0.5)]}
SOLVES = {
    "the paper's form": (regulator(), {"degree": 4}),
    "pieces": (regulator(**PLANE, target={"x": 0.3}, horizon=1.3), {"degree": 4, "form": "compact", "pieces": 2}),
    "constraints": (
        regulator(
            **PLANE,
            path_constraints=["-0.6 <= y <= 1 - x/4", "u^2 + y^2 <= 2"],
            initial_constraints=["y >= 0.1"],
            terminal_constraints=["x + y == c"],
            parameters={"c": "1/3"},
            terminal_cost="t*x",
        ),
        {"degree": 4},
    ),
    "a free time": (
        regulator(running_cost="1 + u^2", target=[0], free_time=True, horizon=3),
        {"degree": 4, "pieces": 3},
    ),
    "infeasible": (regulator(target=[-1.5]), {"degree": 2}),
}


@functools.cache
def certificate(name):
    problem, options = SOLVES[name]
    return stored(sosctrl.solve(problem, polish=False, **options))


@pytest.mark.parametrize("name", SOLVES)
def test_it_accepts_what_verify_accepts(name):
    verdict = sosctrl.verify(certificate(name))
    assert verdict and check(certificate(name)) == (math.inf if name == "infeasible" else verdict.lower_bound)


FORGERIES = [
    ("pieces", ["bound"], lambda bound: bound + 1e-6),
    ("pieces", [*WITNESS, "v", 0, "coefficients"], scaled(1.01)),
    ("pieces", [*WITNESS, "starts", 0, "coefficients"], scaled(0.99)),
    ("pieces", [*WITNESS, "proofs", "running 1", "squares", 0, "factor"], scaled(1.1)),
    ("pieces", [*WITNESS, "proofs", "running 0", "squares", 1, "weights"], []),
    ("pieces", [*WITNESS, "proofs", "running 0", "squares", 1, "weights"], ["g0"]),
    ("pieces", [*WITNESS, "costs"], False),
    ("pieces", [*GRAPH, "edges"], lambda edges: edges[1:]),
    ("pieces", [*GRAPH, "cells", 1, "box", 0, 0], 0.7),
    ("pieces", [*GRAPH, "cells", 0, "scales", 1, "range"], [-1, 1]),
    ("pieces", ["problem", "dynamics", "x"], "1.1*y"),
    ("pieces", ["problem", "cost", "running"], "x^2 + u^2/2"),
    ("pieces", ["problem", "states", "y"], ["-3", "3"]),
    ("pieces", ["problem", "inputs", "u"], ["-3", "2"]),
    ("pieces", ["problem", "initial", "x"], "0.9"),
    ("pieces", ["problem", "target", "x"], ["0.3", "1"]),
    ("pieces", ["problem", "time", "horizon"], "1.2"),
    ("pieces", ["problem", "time", "free"], True),
    ("constraints", ["problem", "constraints", "path", 0], "-2 <= y <= 1 - x/4"),
    ("constraints", ["problem", "constraints", "initial"], []),
    ("constraints", ["problem", "constraints", "terminal"], ["x + y >= c"]),
    ("constraints", ["problem", "parameters", "c"], "2/3"),
    ("constraints", [*GRAPH, "cells", 0, "facts", 0, "source"], "terminal"),
    ("a free time", ["problem", "cost", "terminal"], "-t/10"),
    ("infeasible", ["problem", "target", "x"], "-0.5"),
]


@pytest.mark.parametrize(("name", "path", "change"), FORGERIES)
def test_both_reject_a_forgery(name, path, change):
    forged = altered(certificate(name), path, change)
    assert not sosctrl.verify(forged)
    with pytest.raises(Rejected):
        check(forged)


def test_it_is_short_and_stands_alone():
    source = Path(second_checker.__file__).read_text(encoding="utf-8")
    imports = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", None) or node.names[0].name for node in imports}
    assert len(source.splitlines()) < 400 and modules <= sys.stdlib_module_names
