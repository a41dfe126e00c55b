"""How good v and the laws of ``refine`` are away from the stated start, against a fresh bracket from each start.

    python benchmarks/feedback.py [--starts 20] [--references FOLDER] [PROBLEM ...]

Starts are drawn within 5 % of each state's range, and those without an admissible trajectory are passed over. Each
figure is the worst over the starts: v below the fresh upper bound, and a law's cost above the fresh lower bound. Then
the state is pushed by 5 % of each range at half time, and the rest of the run is set against a fresh bracket from
there, as a share of the whole cost. A folder keeps the fresh brackets for the next run.
"""

import argparse
import json
import time
from pathlib import Path

import measure
import numpy as np

import sosctrl
from sosctrl.bounds.surroundings import Surroundings
from sosctrl.feedback.predictive import predictive_loop
from sosctrl.problem.problem import definition_of

PROBLEMS = "van_der_pol rayleigh lqr dubins double_well fishing fuller obstacle bryson_denham min_time pendulum"


class Brackets:
    def __init__(self, problem: sosctrl.Problem, file: Path | None) -> None:
        self.problem, self.file = problem, file
        self.known = json.loads(file.read_text()) if file and file.exists() else {}

    def __call__(self, x: np.ndarray, t: float = 0.0, gap: float = 1e-3) -> tuple[float, float] | None:
        key = repr(np.round([t, *x], 9).tolist())
        if key not in self.known:
            try:
                moved = self.problem.replace(initial=x, horizon=self.problem.horizon - t)
                found = sosctrl.refine(moved, gap, region=0, time_limit=15)
                self.known[key] = None if found.gap is None else (found.lower_bound, found.upper_bound)
            except sosctrl.InputError:  # outside the state set
                self.known[key] = None
            if self.file:
                self.file.write_text(json.dumps(self.known))
        return self.known[key]


def pushed(solution: sosctrl.Solution, x: np.ndarray, push: np.ndarray, brackets: Brackets) -> float | None:
    law = solution.predictive_controller
    half = law.period * round(solution.final_time / 2 / law.period)
    first = predictive_loop(law, x, until=half)
    there = np.round(first.states[:, -1] + push, 3)
    bracket = brackets(there, half, 5e-3)
    if bracket is None:
        return None
    spent = first.values[len(x), -1]
    return (spent + predictive_loop(law, there, half).costs()[-1]) / (spent + bracket[0]) - 1


def job(name: str, count: int, folder: str | None) -> dict:
    problem, random = sosctrl.example(name), np.random.default_rng(0)
    solution = sosctrl.refine(problem)
    brackets = Brackets(problem, folder and Path(folder, f"{name}.json"))
    statement = definition_of(problem).statement
    motions = Surroundings.of(definition_of(problem).model, solution.trajectory, 0).lengths[1 : 1 + len(problem.states)]
    ranges = np.round(np.minimum(np.diff(statement.state_box)[:, 0], 2 * motions), 2)
    rows, after, seconds, samples = [], [], 0.0, 0
    for _ in range(count):
        x = solution.trajectory.states[:, 0] + 0.05 * ranges * random.uniform(-1, 1, len(ranges))
        push = 0.05 * ranges * random.choice([-1, 1], len(ranges))
        if bracket := brackets(x):
            began = time.perf_counter()
            run = solution.simulate(x, law="predictive")
            seconds += time.perf_counter() - began
            samples += run.final_time / solution.predictive_controller.period
            moments = (solution.simulate(x).cost or np.inf) / bracket[0] - 1
            unsound = solution.v(0, x) - solution.value_margin > bracket[1] * (1 + 1e-6)
            rows.append([1 - solution.v(0, x) / bracket[1], moments, run.cost / bracket[0] - 1, run.violation, unsound])
            after += [own for own in [pushed(solution, x, push, brackets)] if own is not None]
    worst = [*np.max(rows, axis=0).tolist(), max(after, default=np.nan)]
    return {"worst": worst, "counts": [len(rows), len(after)], "step": seconds / samples, "seconds": solution.seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=PROBLEMS.split())
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--references", metavar="FOLDER")
    arguments = parser.parse_args()
    heads = (
        "v %",
        "moment law %",
        "predictive law %",
        "its breach",
        "pushes",
        "after a push %",
        "ms a step",
        "refine s",
    )
    measure.row("problem", "starts", *heads)
    for name in arguments.problems:
        task = {
            "name": name,
            "count": arguments.starts,
            "folder": arguments.references,
        }
        r = measure.isolated(__file__, task, 3600)
        if "failure" in r or r["worst"][4]:
            raise SystemExit(f"{name}: {r.get('failure', 'v is above the cost of a trajectory')}")
        v, moments, predictive, breach, _, push = r["worst"]
        shares = (f"{100 * value:.2f}" for value in (v, moments, predictive))
        cost = f"{1000 * r['step']:.0f}", f"{r['seconds']:.0f}"
        measure.row(name, r["counts"][0], *shares, f"{breach:.0e}", r["counts"][1], f"{100 * push:.2f}", *cost)


if __name__ == "__main__":
    measure.serve(job)
    main()
