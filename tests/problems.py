"""Small problems for the tests, and their optima in closed form."""

import csv
import math
from pathlib import Path

import sosctrl

ROOT = Path(__file__).parent.parent
FAULTS = ROOT / "tests" / "faults"
with open(ROOT / "benchmarks" / "references.csv", encoding="utf-8") as file:
    OPTIMA = {row["problem"]: float(row["optimum"]) for row in csv.DictReader(file)}

REGULATOR_OPTIMUM = math.tanh(1)
REGULATOR_FILE = """\
name = "Regulator"

[states]
x = [-2, 2]

[inputs]
u = [-2.5, 2.5]

[dynamics]
x = "u"

[cost]
running = "x^2 + u^2"

[time]
horizon = 1

[initial]
x = 1
"""


def regulator(**changes):
    """x' = u with the cost x^2 + u^2, whose value function is tanh(1 - t) x^2."""
    arguments = {
        "dynamics": {"x": "u"},
        "states": {"x": (-2, 2)},
        "inputs": {"u": (-2, 2)},
        "initial": {"x": 1},
        "running_cost": "x^2 + u^2",
        "horizon": 1,
    }
    return sosctrl.Problem(**arguments | changes)


def assert_brackets(solution, optimum, gap, slack=1e-9):
    """The proved bound is below the optimum and near it, and so from above is the upper bound, if any."""
    scale = abs(optimum) or 1
    assert optimum - gap * scale <= solution.lower_bound <= optimum + slack * scale
    if solution.upper_bound is not None:
        assert optimum - max(slack, 1e-6) * scale <= solution.upper_bound <= optimum + gap * scale
    assert sosctrl.verify(solution.certificate)


def fault(name):
    """A problem on which release 0.2 went wrong."""
    return sosctrl.load(FAULTS / f"{name}.toml")
