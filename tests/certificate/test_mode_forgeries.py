"""Each change makes the claim false, or the proof incomplete."""

import functools
import json

import pytest
from forging import LAST, WITNESS, altered, breaks, scaled, stored
from networks import gears, language, out_and_back, sawtooth
from problems import ROOT

import sosctrl

STAYS, PASSING, JUMP = [*WITNESS, "stays"], [*WITNESS, "passings", 0], ["problem", "transitions", 0]
SLOWER = {"states": [[None, None]], "inputs": [[None, 0.9]], "target": [[None, None]], "horizon": None}
FAILS = "is proved"
SOLVED = {
    "gears": lambda: sosctrl.solve(gears(), 4, pieces=2, region=0.1),
    "capped": lambda: sosctrl.refine(gears(), region=0),
    "tolled": lambda: sosctrl.solve(sawtooth(2), 4, pieces=3),
    "priced": lambda: sosctrl.solve(sawtooth(None, 0.1), 4, pieces=2),
    "gates": lambda: sosctrl.solve(out_and_back(), 4, pieces=3),
    "waypoint": lambda: sosctrl.solve(
        out_and_back(
            horizon=1, free_time=False, running_cost="u^2", waypoints=[{"time": 0.3, "constraints": ["x == 0.2"]}]
        ),
        4,
    ),
    "finite": lambda: sosctrl.solve(
        out_and_back(horizon=1, free_time=False, running_cost="u^2", waypoints=[], inputs={"u": {"values": [-1, 1]}}), 4
    ),
    "design": lambda: sosctrl.solve(language("design"), 4),
    "tracking": lambda: sosctrl.solve(language("tracking"), 4, polish=False),
    "coupled": lambda: sosctrl.solve(language("coupled_ends"), 4),
}


def without(key):
    return lambda table: {name: value for name, value in table.items() if name != key}


def first_value(change):
    return lambda table: table | {next(iter(table)): change(next(iter(table.values())))}


FORGERIES = [
    ("gears", ["bound"], lambda bound: bound + 1e-6, FAILS),
    ("gears", [*JUMP, "cost"], "0.05", FAILS),
    ("gears", [*JUMP, "guard"], ["x >= 0.5"], "arrival"),
    ("gears", [*JUMP, "guard"], [], "arrival"),
    ("gears", [*JUMP, "reset", "z"], "x + 0.6", "arrival|is proved|every way"),
    ("gears", ["problem", "transitions"], lambda own: [*own, own[0] | {"guard": []}], "one passing for each link"),
    ("gears", ["problem", "modes", "slow", "target"], {"x": "0"}, "covers the ending"),
    ("gears", ["problem", "modes", "fast", "dynamics", "z"], "2.2*u", "tube"),
    ("gears", [*STAYS, 1], None, "arrival"),
    ("gears", [*STAYS, 0], None, "start first"),
    breaks("modes-arrivals", "gears", [*STAYS, 1, "entry", 0, 0], 1.2, "arrival"),
    ("gears", [*STAYS, 1, "entry", 1, 1], 1.6, "arrival|tube"),
    breaks("modes-start", "gears", [*STAYS, 0, "entry", 1], [0.5, 0.5], "arrival"),
    ("gears", [*STAYS, 1, "witness", "v", 0, "coefficients", 0], lambda constant: constant - 0.1, FAILS),
    breaks("modes-costs", "gears", [*STAYS, 1, "witness", "costs"], False, "same cost"),
    breaks("modes-implied", "version 2", [*WITNESS, "implied", 0], [SLOWER], "does not follow"),
    breaks(
        "modes-of-limits",
        "gears",
        [*LAST, "limits"],
        lambda own: own | SLOWER | {"mode": "slow", "inputs": [[None, None]]},
        "one mode",
    ),
    ("gears", PASSING, None, "one set for each cell"),
    breaks("modes-links", "gears", [*PASSING, "graph", "edges"], lambda edges: edges[:-1], "one set for each cell"),
    breaks("modes-links", "gears", [*PASSING, "graph", "edges", -1, 1, "box", 1, 1], 1.2, "every way to take it"),
    ("gears", [*PASSING, "proofs"], {}, FAILS),
    breaks("modes-grid", "gears", [*WITNESS, "cuts", 0], scaled(1.1), "those of the grid"),
    breaks("modes-toll", "gears", [*WITNESS, "toll"], 0.1, "needs a cap"),
    breaks("modes-counting", "gears", [*WITNESS, "counted"], True, "only up to a cap"),
    breaks("modes-floors", "gears", [*LAST, "floors", "terminal"], 0.5, "floor"),
    ("gears", [*LAST, "limits", "horizon"], 1.8, "grid|tube|exit|cuts"),
    ("gears", [*LAST, "limits", "states", 0], [None, 0.9], "exit"),
    breaks("modes-limits", "gears", [*LAST, "limits", "inputs", 0], [0, 0.5], "may limit only"),
    ("gears", [*LAST, "limits", "transitions"], 1, "may limit only"),
    ("capped", ["theorem", "cutoff"], 5.0, "cap on time"),
    breaks(
        "modes-anywhere", "gears", ["values", 0, "step", "witness", "stays", 1, "entry", 0, 0], 0.5, "entered anywhere"
    ),
    ("gears", ["values", 0, "margin"], -1e-3, "margin"),
    ("tolled", ["problem", "time", "transitions"], "3", FAILS),
    ("tolled", [*WITNESS, "toll"], scaled(2), FAILS),
    breaks("modes-toll", "tolled", [*WITNESS, "toll"], -0.01, "at least zero"),
    ("tolled", ["problem", "time"], without("transitions"), "needs a cap"),
    breaks("modes-cycles", "priced", [*JUMP, "cost"], "0.0999", "no loss"),
    ("gates", ["problem", "waypoints", 0, "constraints"], ["x >= 0.9"], "arrival"),
    ("gates", ["problem", "waypoints"], lambda own: own[:1], "one stay for each node"),
    ("waypoint", ["problem", "waypoints", 0, "constraints"], ["x == 0.1"], FAILS),
    ("waypoint", ["problem", "waypoints", 0, "time"], "0.5", "does not have there|one after another"),
    ("finite", ["problem", "inputs", "u", "values"], ["-1", "0", "1"], FAILS),
    ("finite", ["problem", "inputs", "u"], ["-1", "1"], "does not have"),
    ("design", ["problem", "decisions"], first_value(lambda _: ["-50", "50"]), "tube|every admissible value"),
    (
        "tracking",
        ["problem", "tables"],
        first_value(lambda own: own | {"values": ["0"] * len(own["time"])}),
        "is proved|envelope|range",
    ),
    ("coupled", ["problem", "constraints", "terminal"], [], "does not have|variable|one interval|unknown"),
]


@functools.cache
def certificate(name):
    sample = ROOT / "tests" / "formats" / "2" / "certificate-modes.json"
    data = json.loads(sample.read_text()) if name == "version 2" else stored(SOLVED[name]())
    assert sosctrl.verify(data)
    return data


@pytest.mark.parametrize(("name", "path", "change", "reason"), FORGERIES)
def test_a_forgery_is_rejected_for_its_reason(name, path, change, reason):
    verdict = sosctrl.verify(altered(certificate(name), path, change))
    assert not verdict and any(words in verdict.reason for words in reason.split("|")), verdict.reason
