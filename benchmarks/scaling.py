"""How large a problem is in reach: ``refine`` to 0.1 % within ten minutes, on nonlinear chains.

    python benchmarks/scaling.py [--time-limit 600] [STATES:INPUTS ...]

In the chain x_i' = x_{i+1} - x_i / 2 + 3 x_i x_{i+1} / 10, with x_{n+1} = 0, the inputs are added to the last
states, and the cost is the integral of |x|^2 + |u|^2. The estimate is that of the largest program solved.
"""

import argparse

import measure
import sympy as sp

import sosctrl


def chain(states: int, inputs: int) -> sosctrl.Problem:
    x, u = sp.symbols(f"x1:{states + 1}"), sp.symbols(f"u1:{inputs + 1}")
    rates = [b - a / 2 + 3 * a * b / 10 for a, b in zip(x, (*x[1:], 0))]
    for j, push in enumerate(u):
        rates[-1 - j % states] += push
    return sosctrl.Problem(
        dynamics=dict(zip(x, rates)),
        states=dict.fromkeys(x, (-1.5, 1.5)),
        inputs=dict.fromkeys(u, (-1, 1)),
        initial=[0.5] * states,
        running_cost=sum(v**2 for v in x + u),
        horizon=2,
    )


def job(states: int, inputs: int, time_limit: float) -> dict:
    problem = chain(states, inputs)
    solution = sosctrl.refine(problem, time_limit=time_limit)
    programs = (sosctrl.relax(problem, step["degree"], form="compact", pieces=step["pieces"]) for step in solution.history)
    return solution.to_dict() | {"estimate": max(program.memory() for program in programs) / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=[f"{n}:{m}" for m in (1, 3) for n in range(2, 9)])
    parser.add_argument("--time-limit", type=float, default=600)
    arguments = parser.parse_args()
    measure.row("states", "inputs", "gap", "degree", "pieces", "seconds", "GB", "estimated GB")
    for case in arguments.cases:
        states, inputs = map(int, case.split(":"))
        task = {"states": states, "inputs": inputs, "time_limit": arguments.time_limit}
        r = measure.isolated(__file__, task, 2 * arguments.time_limit, 22)
        keys = (("gap", ".1e"), ("degree", "d"), ("pieces", "d"), ("seconds", ".0f"), ("gigabytes", ".2f"), ("estimate", ".2f"))
        measure.row(states, inputs, *([r["failure"]] if "failure" in r else (measure.figure(r[key], form) for key, form in keys)))


if __name__ == "__main__":
    measure.serve(job)
    main()
