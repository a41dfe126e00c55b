"""Small problems with modes, each with an optimum in closed form."""

import functools
import math
from pathlib import Path

import sosctrl

LANGUAGE = Path(__file__).parents[1] / "benchmarks" / "language"


def language(name):
    return sosctrl.load(LANGUAGE / f"{name}.toml")


@functools.cache
def refined(name, region=0):
    return sosctrl.refine(language(name), region=region, time_limit=100)


def gears(price=0.1, **changes):
    """From 0 to 3: slow up to x = 1 at least, then a jump ahead by 0.5, and twice as fast. It takes 1.75."""
    options = {
        "horizon": 4,
        "free_time": True,
        "running_cost": 1,
        "inputs": {"u": (-1, 1)},
        "modes": {
            "slow": {"states": {"x": (-1, 4)}, "dynamics": {"x": "u"}, "initial": {"x": 0}},
            "fast": {"states": {"z": (0, 4)}, "dynamics": {"z": "2*u"}, "target": {"z": 3}},
        },
        "transitions": [{"from": "slow", "to": "fast", "guard": ["x >= 1"], "reset": {"z": "x + 0.5"}, "cost": price}],
    }
    return sosctrl.Problem(**options | changes)


def sawtooth(cap, price=0):
    """x rises at unit speed for one unit of time, and may be put back to zero. With n resets it costs 1/(2n + 2)."""
    return sosctrl.Problem(
        horizon=1,
        running_cost="x",
        modes={"up": {"states": {"x": (0, 1)}, "dynamics": {"x": 1}, "initial": {"x": 0}}},
        transitions=[{"from": "up", "to": "up", "reset": {"x": 0}, "cost": price}],
        max_transitions=cap,
    )


def ball(horizon, **changes):
    """Dropped from a height of one, it has bounced for ever by t = 3 sqrt(2)."""
    return sosctrl.Problem(
        horizon=horizon,
        running_cost="h",
        modes={
            "air": {"states": {"h": (0, 5), "v": (-4, 4)}, "dynamics": {"h": "v", "v": -1}, "initial": {"h": 1, "v": 0}}
        },
        transitions=[{"from": "air", "to": "air", "guard": ["h == 0", "v <= 0"], "reset": {"v": "-v/2"}}],
        **changes,
    )


def out_and_back(**changes):
    """At unit speed to x >= 1, then to x <= -0.5, and home: 3 units of time."""
    gates = [{"time": (0, 5), "constraints": ["x >= 1"]}, {"time": (0, math.inf), "constraints": ["x == -0.5"]}]
    options = {"dynamics": {"x": "u"}, "inputs": {"u": (-1, 1)}, "initial": [0], "target": [0], "running_cost": 1}
    return sosctrl.Problem(**options | {"horizon": math.inf, "free_time": True, "waypoints": gates} | changes)
