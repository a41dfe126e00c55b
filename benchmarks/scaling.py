"""How large a problem is in reach: ``refine`` to 1 % within ten minutes, on nonlinear chains.

    python benchmarks/scaling.py [--gap 1e-2] [--time-limit 600] [STATES:INPUTS ...]

The chain is x_i' = x_{i+1} - x_{i-1} - x_i / 5 + (x_{i-1}^2 - x_i x_{i+1}) / 2, with zero beyond its ends: waves
that pass energy along by a quadratic coupling. Inputs, weak enough to saturate, push on the last states. The
estimate of memory is that of the largest program solved.
"""

import argparse

import measure
import sympy as sp

import sosctrl
from sosctrl.solvers import choice


def chain(states: int, inputs: int) -> sosctrl.Problem:
    x, u = sp.symbols(f"x1:{states + 1}"), sp.symbols(f"u1:{inputs + 1}")
    rates = [c - a - b / 5 + (a * a - b * c) / 2 for a, b, c in zip((0, *x), x, (*x[1:], 0))]
    for j, push in enumerate(u):
        rates[-1 - j % states] += push
    return sosctrl.Problem(
        dynamics=dict(zip(x, rates)),
        states=dict.fromkeys(x, (-2, 2)),
        inputs=dict.fromkeys(u, (-0.5, 0.5)),
        initial=[0.6 * (-1) ** i for i in range(states)],
        running_cost=sum(v**2 for v in x) + sum(v**2 for v in u) / 10,
        horizon=6,
    )


def job(states: int, inputs: int, gap: float, time_limit: float) -> dict:
    estimates, require_room = [], choice.require_room
    choice.require_room = lambda size, solver: (
        estimates.append(choice.memory(size, solver)) or require_room(size, solver)
    )
    solution = sosctrl.refine(chain(states, inputs), gap, region=0, time_limit=time_limit)
    return solution.to_dict() | {"estimate": max(estimates) / 1e9} | measure.verified(solution)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=[f"{n}:{m}" for m in (1, 3) for n in (4, 10, 20, 30, 40)])
    parser.add_argument("--gap", type=float, default=1e-2)
    parser.add_argument("--time-limit", type=float, default=600)
    arguments = parser.parse_args()
    measure.row("states", "inputs", "gap", "degree", "pieces", "seconds", "GB", "estimated GB", "verify s", "MB")
    for case in arguments.cases:
        states, inputs = map(int, case.split(":"))
        task = {"states": states, "inputs": inputs, "gap": arguments.gap, "time_limit": arguments.time_limit}
        r = measure.isolated(__file__, task, 2 * arguments.time_limit, 22)
        keys = (
            ("gap", ".1e"),
            ("degree", "d"),
            ("pieces", "d"),
            ("seconds", ".0f"),
            ("gigabytes", ".2f"),
            ("estimate", ".2f"),
            ("verify", ".1f"),
            ("megabytes", ".1f"),
        )
        measure.row(
            states,
            inputs,
            *([r["failure"]] if "failure" in r else (measure.figure(r[key], form) for key, form in keys)),
        )


if __name__ == "__main__":
    measure.serve(job)
    main()
