"""Runs of a guarantee's compiled C law against bang-bang disturbances and errors, with no code of sosctrl's.

The plant is read from its saved file by SymPy, and integrated by a Runge-Kutta method of its own.
"""

import ctypes
import math
import re
import subprocess
import tomllib

import numpy as np
import sympy as sp

BATCH = """
void batch(int count, int n, int m, double t, const double *x, double *u)
{
    for (int k = 0; k < count; k++)
        controller(t, x + k * n, u + k * m);
}
"""
SLACK = 1e-6  # for the integrator's error


class Plant:
    def __init__(self, path):
        self.file = file = tomllib.loads(path.read_text("utf-8"))
        self.states, self.inputs = list(file.get("states") or file["dynamics"]), list(file.get("inputs", {}))
        self.disturbances = file.get("disturbances", {})
        self.names = {name: sp.Symbol(name) for name in ("t", *self.states, *self.inputs, *self.disturbances)}
        self.symbols = list(self.names.values())
        for name, text in (file.get("parameters", {}) | file.get("definitions", {})).items():
            self.names[name] = self.read(text)
        self.sign = -1 if file["cost"].get("maximise") else 1
        weight = self.sign * sp.exp(-self.read(file["time"].get("discount", 0)) * self.names["t"])
        running, terminal = (weight * self.read(file["cost"].get(key, 0)) for key in ("running", "terminal"))
        self.rates = self.function([*(self.read(file["dynamics"][x]) for x in self.states), running])
        self.terminal = self.function([terminal])
        self.room = self.function([1, *map(self.slack_of, file.get("constraints", {}).get("path", []))])

    def read(self, text):
        return sp.sympify(str(text).replace("^", "**"), self.names | {"inf": sp.oo, "min": sp.Min, "max": sp.Max})

    def slack_of(self, relation):
        left, sign, right = re.split("(<=|>=)", relation)
        return (self.read(left) - self.read(right)) * (1 if sign == ">=" else -1)

    def function(self, formulas):
        compiled = sp.lambdify(self.symbols, formulas, cse=True)
        return lambda t, x, u, w: np.array([value + 0 * x[0] for value in compiled(t, *x, *u, *w)])

    def sides(self, section, names):
        """The lower and the upper ends, each as a column."""
        given = (self.file.get(section, {}).get(name, [-math.inf, math.inf]) for name in names)
        ends = [[float(self.read(end)) for end in (side if isinstance(side, list) else [side] * 2)] for side in given]
        return np.reshape(ends, (-1, 2)).T[:, :, None]


def compiled_law(guarantee, plant, folder):
    if not plant.inputs:
        return lambda t, x: np.zeros((0, x.shape[1]))
    (folder / "law.c").write_text(guarantee.law.to_c() + BATCH)
    flags = ["-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    library = folder / f"law{len(list(folder.glob('*.so')))}.so"  # a path is loaded only once
    subprocess.run(["cc", *flags, "law.c", "-o", library, "-lm"], cwd=folder, check=True)
    batch = ctypes.CDLL(str(library)).batch

    def law(t, x):
        rows, u = np.ascontiguousarray(x.T), np.zeros((x.shape[1], len(plant.inputs)))
        batch(*rows.shape, u.shape[1], ctypes.c_double(t), rows.ctypes, u.ctypes)
        return u.T

    return law


def starts_of(guarantee, count, rng):
    """A third each: corners of the starts, points within them, and points just inside the edge of what is covered."""
    lower, upper = np.array(list(guarantee.starts.values())).T[:, :, None]
    shape, middle = (len(lower), count // 3), (lower + upper) / 2
    rays = rng.normal(size=(len(lower), count - 2 * shape[1])) * np.where(upper > lower, upper - lower, 1)
    inside, outside = np.zeros(rays.shape[1]), np.full(rays.shape[1], 100.0)
    for _ in range(24):
        covered = guarantee.covers(0, middle + rays * (between := (inside + outside) / 2))
        inside, outside = np.where(covered, between, inside), np.where(covered, outside, between)
    corners = np.where(rng.random(shape) < 0.5, lower, upper)
    return np.hstack([corners, rng.uniform(lower, upper, shape), middle + rays * inside * 0.9999])


class BangBang:
    """Signals at their bounds. Each run has a pace of its own at which they flip, from never to very often."""

    def __init__(self, sides, count, rng):
        self.sides, self.rng, self.chances = sides, rng, rng.choice([0, 0.002, 0.02, 0.3], count)
        self.high = rng.random((sides.shape[1], count)) < 0.5

    def next(self):
        self.high ^= self.rng.random(self.high.shape) < self.chances
        return np.where(self.high, self.sides[1], self.sides[0])


def runs(plant, law, x, times, hold, noise, rng):
    """At each time: the states, the costs so far, and the inputs and disturbances that follow.

    A sample is held for that many steps. With none, the law is continuous.
    """
    state, count = np.vstack([x, np.zeros(x.shape[1])]), x.shape[1]
    disturbances = BangBang(plant.sides("disturbances", plant.disturbances), count, rng)
    errors = BangBang(np.array([-noise, noise])[:, :, None], count, rng)
    for k, (t, step) in enumerate(zip(times, [*np.diff(times), 0])):
        w, error = disturbances.next(), errors.next()
        if not hold or k % hold == 0:
            u = law(t, state[:-1] + error)
        yield t, state[:-1], state[-1], u, w
        slopes = [0]
        for share in (0, 0.5, 0.5, 1):
            time, x = t + share * step, (state + share * step * slopes[-1])[:-1]
            slopes.append(plant.rates(time, x, u if hold else law(time, x + error), w))
        state = state + step * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6


def contradictions(guarantee, folder, count=1000, period=0, errors=None, goal=0, duration=30, steps=1500, seed=0):
    """The names of the claims that some run breaks. ``goal`` and ``duration`` are for a regulator."""
    guarantee.problem.save(folder / "plant.toml")
    plant, rng, found = Plant(folder / "plant.toml"), np.random.default_rng(seed), set()
    starts, end = starts_of(guarantee, count, rng), guarantee.final_time or duration
    hold = math.ceil(period / (end / steps))
    times = np.append(np.arange(0, end * (1 - 1e-9), period / hold if hold else end / steps), end)
    noise = np.array([(errors or {}).get(name, 0.0) for name in plant.states])
    lower, upper = plant.sides("target", plant.states) if guarantee.final_time else [np.reshape(goal, (-1, 1))] * 2
    miss = np.array([[guarantee.miss[name]] for name in plant.states])
    ceiling, paying = plant.sign * guarantee.cost(0, starts), np.ones(count, dtype=bool)
    ceiling += SLACK * (1 + np.abs(ceiling))
    bounds = np.hstack([plant.sides("states", plant.states), plant.sides("inputs", plant.inputs)])
    for k, (t, x, cost, u, w) in enumerate(
        runs(plant, compiled_law(guarantee, plant, folder), starts, times, hold, noise, rng)
    ):
        is_near = (np.abs(x - np.clip(x, lower, upper)) <= miss + SLACK).all(axis=0)
        values = np.vstack([x, u])
        checks = {
            "bounds": np.abs(values - np.clip(values, *bounds)) <= SLACK,
            "constraints": plant.room(t, x, u, w) >= -SLACK,
            "funnel": k % 10 or guarantee.covers(t, x),
        }
        if not guarantee.final_time:  # a run may enter its rest as soon as it is near
            paying &= ~is_near | ~miss.any()
            checks["cost"] = (cost <= ceiling) | ~paying
        found |= {name for name, holds in checks.items() if not np.all(holds)}
    if guarantee.final_time:
        found |= set() if np.all(cost + plant.terminal(t, x, u, w)[0] <= ceiling) else {"cost"}
    elif not miss.any():
        is_near = np.abs(x - lower).max(axis=0) < 1e-3 * np.abs(starts - lower).max()
    return found | (set() if is_near.all() else {"miss"})
