"""``refine`` beside SCIP, a global solver, on a transcription of the same problem.

    python benchmarks/scip.py [--steps 60] [--time-limit 60] [PROBLEM ...]

Needs the 'benchmarks' extra. Both stop at a gap of 1e-3 or at the time limit. SCIP's bounds are those of the grid
problem only: they say nothing of the trajectories between its points, and are not checked exactly.

SCIP is given the trapezoid rule; a variable for each rate, each node's cost and each nonlinear base of a power; the
boxes that our tubes prove for each node; and our best control as a partial solution. With those bases multiplied out it
left double_well wide open, and with variables for linear bases too it did worse on the others. The problems must be
polynomial, with a fixed final time.
"""

import argparse
import math
import time

import measure
import numpy as np
import sympy as sp

import sosctrl
from sosctrl.bounds.tubes import tubes_from_the_starts
from sosctrl.control.trajectory import resample
from sosctrl.model import reach
from sosctrl.problem.problem import definition_of

PROBLEMS = "lqr van_der_pol rayleigh fishing double_well obstacle"
_ROOM = 0.05  # of a box's width: a grid trajectory is not quite a true one


def transcription(problem: sosctrl.Problem, best: sosctrl.Trajectory, steps: int):  # noqa: C901, for its inner functions
    from pyscipopt import Model, quicksum

    statement, model = definition_of(problem).statement, Model()
    times, step = np.linspace(0, problem.horizon, steps + 1, retstep=True)
    boxes, rows = tubes_from_the_starts(statement, tight=True, backward=True, fine=False, forward=True)[0], []

    def variables(box):
        return [model.addVar(lb=a if a > -math.inf else None, ub=b if b < math.inf else None) for a, b in box]

    def at(formula, point):
        if formula.is_Symbol or formula.is_number:
            return point[statement.symbols.index(formula)] if formula.is_Symbol else float(formula)
        if not formula.is_Pow:
            return (sum if formula.is_Add else math.prod)(at(part, point) for part in formula.args)
        base = at(formula.base, point)
        if sp.total_degree(formula.base) > 1:  # multiplied out, its square would no longer be seen to be positive
            model.addCons((named := model.addVar(lb=None)) == base)
            base = named
        return base ** int(formula.exp)

    def require(conditions, point):
        for condition in conditions:
            value = at(condition.expression, point)
            model.addCons(value == 0 if condition.equality else value >= 0)

    for k, t in enumerate(times.tolist()):
        box = np.array(reach.during(statement, boxes, (t, t)))
        box = np.clip(box + _ROOM * np.diff(box) * [-1, 1], *np.array(statement.state_box).T[..., None])
        ends = statement.starts[0].box if k == 0 else statement.target_box if k == steps else box
        box = np.clip(ends, box[:, :1], box[:, 1:])
        x, u = variables(box.tolist()), variables(statement.input_box)
        *rates, cost = variables([(-math.inf, math.inf)] * (len(x) + 1))
        for rate, formula in zip(rates, statement.dynamics):
            model.addCons(rate == at(formula, [t, *x, *u]))
        model.addCons(cost >= at(statement.running_cost, [t, *x, *u]))
        require(statement.path + statement.terminal * (k == steps), [t, *x, *u])
        rows.append((x, u, rates, cost))
    for (x, _, f, _), (y, _, g, _) in zip(rows, rows[1:]):
        for before, after, first, second in zip(x, y, f, g):
            model.addCons(after == before + step / 2 * (first + second))
    last = model.addVar(lb=None)
    model.addCons(last >= at(statement.terminal_cost, [problem.horizon, *rows[-1][0], *rows[-1][1]]))
    model.setObjective(last + quicksum(step / 2 * (a[3] + b[3]) for a, b in zip(rows, rows[1:])))
    guess = model.createPartialSol()
    for row, values in zip(rows, resample(best.time, best.inputs, times).T):
        for variable, value in zip(row[1], values):
            model.setSolVal(guess, variable, value)
    model.addSol(guess)
    model.setParam("heuristics/completesol/maxunknownrate", 1.0)
    return model


def job(name: str, steps: int, time_limit: float) -> dict:
    problem = sosctrl.example(name)
    sosctrl.refine(sosctrl.example("non_affine"), 0.5, region=0)
    solution = sosctrl.refine(problem, region=0, time_limit=time_limit)
    model = transcription(problem, solution.trajectory, steps)
    model.hideOutput()
    model.setParams({"limits/time": time_limit, "limits/gap": 1e-3})
    began = time.perf_counter()
    model.optimize()
    theirs = [model.getDualbound(), model.getPrimalbound(), time.perf_counter() - began]
    return {"ours": [solution.lower_bound, solution.upper_bound, solution.seconds], "theirs": theirs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=PROBLEMS.split())
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--time-limit", type=float, default=60)
    arguments = parser.parse_args()
    measure.row("problem", "solver", "lower bound", "upper bound", "gap", "seconds")
    for name in arguments.problems:
        task = {"name": name, "steps": arguments.steps, "time_limit": arguments.time_limit}
        report = measure.isolated(__file__, task, 3 * arguments.time_limit + 60)
        if "failure" in report:
            raise SystemExit(f"{name}: {report['failure']}")
        for solver, key in (("sosctrl", "ours"), ("SCIP", "theirs")):
            lower, upper, seconds = (value if abs(value) < 1e19 else None for value in report[key])
            gap = None if None in (lower, upper) else (upper - lower) / abs(upper)
            figures = zip((lower, upper, gap, seconds), (".6g", ".6g", ".1e", ".1f"))
            measure.row(name, solver, *(measure.figure(*pair) for pair in figures))


if __name__ == "__main__":
    measure.serve(job)
    main()
