"""v over a whole box, against a grid solution of the Hamilton-Jacobi-Bellman equation that uses nothing of sosctrl.

    python benchmarks/hjb.py

The grid solution is dynamic programming: a step of the midpoint rule from each node for each of some inputs, and
bilinear interpolation where it lands. A state from which no run stays in the box costs infinity.
"""

import sys
import time
from functools import partial

import numpy as np
from scipy import sparse

_WALL = 1e2  # the cost of a step out of the box; a node that feels it counts as infinite


def transitions(rates, cost, axes, inputs, step, periodic):
    """For each input, the cost of a step from every node, and the matrix that interpolates where it ends."""
    nodes = np.array(np.meshgrid(*axes, indexing="ij")).reshape(2, -1)
    for u in inputs:
        halfway = nodes + step / 2 * np.array(rates(*nodes, u))
        landed = nodes + step * np.array(rates(*halfway, u))
        outside, sides = np.zeros(nodes.shape[1]), []
        for axis, x, wraps in zip(axes, landed, (periodic, False)):
            place = (x - axis[0]) / (axis[1] - axis[0])
            kept = place % (len(axis) - 1) if wraps else np.clip(place, 0, len(axis) - 1)
            outside += 0 if wraps else np.abs(place - kept) / len(axis)
            low = np.minimum(kept.astype(int), len(axis) - 2)
            sides.append([(low, 1 - (kept - low)), (low + 1, kept - low)])
        corners = [(i * len(axes[1]) + j, a * b) for i, a in sides[0] for j, b in sides[1]]
        columns, weights = (np.array(part).T.ravel() for part in zip(*corners))
        matrix = sparse.csr_array((weights, columns, np.arange(0, len(weights) + 1, 4)), shape=(nodes.shape[1],) * 2)
        yield step * cost(*halfway, u), _WALL * outside, matrix


def grid_value(rates, cost, axes, inputs, horizon, step, periodic=False):
    """The least cost over the horizon from each node; infinite where the best run leaves the box."""
    moves = list(transitions(rates, cost, axes, inputs, step, periodic))
    value, paid = np.zeros((2, len(axes[0]) * len(axes[1])))
    for _ in range(round(horizon / step)):
        options = np.array([own + wall + matrix @ value for own, wall, matrix in moves])
        best, value = options.argmin(axis=0), options.min(axis=0)
        following = np.zeros_like(paid)
        for k, (_, wall, matrix) in enumerate(moves):
            chosen = np.flatnonzero(best == k)
            following[chosen] = wall[chosen] + matrix[chosen] @ paid
        paid = following
    return np.where(paid < 0.01 * value + 1e-9, value - paid, np.inf).reshape(len(axes[0]), -1)


def van_der_pol(size=501):
    axes = np.linspace(-1, 1, size), np.linspace(-0.5, 1.5, size)
    rates, cost = (lambda a, b, u: ((1 - b**2) * a - b + u, a)), (lambda a, b, u: a**2 + b**2 + u**2)
    return axes, grid_value(rates, cost, axes, np.linspace(-0.3, 1, 27), 5, 0.04)


def balance(size=401):
    axes = np.linspace(0, 2 * np.pi, size), np.linspace(-3, 3, size)
    rates = lambda a, w, u: (w, u - np.sin(a) - 0.1 * w)  # noqa: E731
    cost = lambda a, w, u: 2 * (1 + np.cos(a)) + 0.5 * w**2 + u**2  # noqa: E731
    return axes, grid_value(rates, cost, axes, np.linspace(-2, 2, 41), 16, 0.08, periodic=True)


def main() -> None:
    import measure

    import sosctrl

    measure.row("problem", "finite nodes %", "mean on the grid", "mean of v", "mean distance %", "refine s")
    for name, solve in (("van_der_pol", van_der_pol), ("balance", balance)):
        axes, truth = solve()
        began = time.perf_counter()
        solution = sosctrl.refine(sosctrl.example(name), region="box", progress=partial(print, file=sys.stderr))
        seconds, finite = time.perf_counter() - began, np.isfinite(truth)
        v, truth = solution.v(0, np.meshgrid(*axes, indexing="ij"))[finite], truth[finite]
        distance = 100 * np.abs(v - truth).mean() / truth.mean()
        means = f"{truth.mean():.4f}", f"{v.mean():.4f}"
        measure.row(name, f"{100 * finite.mean():.0f}", *means, f"{distance:.2f}", f"{seconds:.0f}")
    starts = np.random.default_rng(0).uniform([-np.pi, -2], [np.pi, 2], (100, 2))
    ends = np.array([solution.simulate(start, law=solution.best_law).states[:, -1] for start in starts])
    reached = np.sum((np.cos(ends[:, 0]) < -np.cos(0.05)) & (np.abs(ends[:, 1]) < 0.05))
    print(f"The {solution.best_law} law of balance reaches the top from {reached} of 100 starts.")
    bound = sosctrl.refine(sosctrl.example("regulator")).lower_bound
    print(f"The bound of regulator is {bound:.6f}, {100 * (1 - bound / 3**0.5):.3f} % below sqrt(3).")


if __name__ == "__main__":
    main()
