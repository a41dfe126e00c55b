"""The structured solver beside Clarabel, SDPA, QICS and the SumOfSquares package, on the same relaxations.

    python benchmarks/peers.py [--peers sdpa,qics] [PROBLEM:DEGREE[:PIECES] | refine:PROBLEM | guarantee:PROBLEM ...]

A case with pieces is in the compact form, and any other in the paper's. With the name of a job, it is the largest
program that the job solves for that file of benchmarks/public or benchmarks/guarantee.
Needs the 'benchmarks' extra. Only the solve is timed, after a small warm-up solve. The structured solver's
time includes choosing its points; a peer's leaves out putting the program in its form. Each general solver
runs with and without free unknowns until one form converges first; that form is kept for the cases after it.
A peer is stopped at 60 times the structured solver's time, and then counts as just that slow.
A run has converged if its two values agree to 2e-4, relatively, and lie that near to the bracket between the
structured solver's proved bound and the optimum; where none is known, the larger of that solver's two values.
"""

import argparse
import math
import signal
import statistics
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from unittest import mock

import measure
import peer_forms
import scaling

import sosctrl
from sosctrl.control.local import LocalSearch
from sosctrl.drivers.relax import first_builder, plan_for
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.problem import definition_of
from sosctrl.relaxation.build import Relaxation
from sosctrl.solvers import choice, through_sumofsquares
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.residuals import quality_of
from sosctrl.sos.result import Result, Settings

CASES = (
    "van_der_pol:8 lqr:8 min_time:8 dubins_taylor:6 rayleigh:8:4 fishing:8:8 pendulum:6:4 chain:4:8 "
    "refine:consume guarantee:reversed_van_der_pol"
)
JOBS = {"refine": ("public", partial(sosctrl.refine, region=0)), "guarantee": ("guarantee", sosctrl.guarantee)}
PEERS, PATIENCE = "sdpa,qics,clarabel,sumofsquares", 60
TOLERANCE = 1e-7  # at which the peers come nearest to the accuracy of the structured solver
GIGABYTES = 12


def problem_of(name: str) -> sosctrl.Problem:
    return scaling.chain(4, 1) if name == "chain" else sosctrl.example(name)


def largest_program(job_name: str, problem: str) -> ConicForm:
    folder, run = JOBS[job_name]
    with mock.patch.object(choice, "run", wraps=choice.run) as solves:
        run(sosctrl.load(Path(__file__).with_name(folder) / f"{problem}.toml"))
    programs = (call.args[1].program for call in solves.call_args_list)
    return ConicForm(max(programs, key=lambda program: sum(c.module.dimension**3 for c in program.constraints)))


def timed(form: ConicForm, solver: str, eliminate: bool, cap: float) -> tuple[float, Sequence[float], Result | None]:
    """The seconds, the values of the two sides, and the point if it is in our terms."""
    if solver not in ("structured", "sumofsquares"):
        program = peer_forms.best_form(form, eliminate)
        signal.setitimer(signal.ITIMER_REAL, 1.1 * cap + 2)  # with room for the wrapper around the solver
        seconds, *values = getattr(peer_forms, solver)(program, TOLERANCE)
        return seconds, values, None
    signal.setitimer(signal.ITIMER_REAL, cap)
    began = time.perf_counter()
    result = choice.run(solver, form, Settings()) if solver == "structured" else through_sumofsquares.solve(form)
    seconds, quality = time.perf_counter() - began, result and quality_of(form, result)
    return seconds, (quality.sos_value, quality.moment_value) if quality else (math.nan, math.nan), result


def measured(case: str, solver: str, eliminate: bool, cap: float) -> dict:
    name, setting, pieces = [*case.split(":"), 0][:3]
    if name in JOBS:  # such a program is scaled to data of about one
        seconds, values, _ = timed(largest_program(name, setting), solver, eliminate, cap)
        bracket = {"proved": min(values), "optimum": max(values), "size": max(abs(values[0]), 1.0)}
        return {"seconds": seconds, "values": list(map(float, values))} | bracket
    builder, _ = first_builder(LocalSearch.of(HybridSystem.of(definition_of(problem_of(name)).statement)))
    plan = plan_for(builder, int(setting), "compact" if pieces else "paper", int(pieces) or 1)
    if solver in ("clarabel", "sumofsquares") and choice.memory(plan.size, solver) > 1e9 * GIGABYTES:
        return {"failure": f"needs about {choice.memory(plan.size, solver) / 1e9:.0f} GB"}
    relaxation = Relaxation.of(plan)
    seconds, values, result = timed(ConicForm(relaxation.program), solver, eliminate, cap)
    report = {"seconds": seconds, "values": [float(value) * relaxation.cost_scale for value in values]}
    if solver == "structured":
        optimum = measure.OPTIMA.get(name) or max(report["values"])
        report |= {"proved": builder.domain.theorem(relaxation, result).bound, "optimum": optimum, "size": optimum}
    return report


def job(case: str, solver: str, eliminate: bool = False, cap: float = 3600) -> dict:
    if solver != "sdpa":  # it has nothing to warm up, and a second solve in one process goes wrong
        measured("region:4", solver, eliminate, 600)
        signal.setitimer(signal.ITIMER_REAL, 0)
    return measured(case, solver, eliminate, cap)


def judged(report: dict, own: dict) -> dict:
    if "failure" not in report:
        outside = max(max(own["proved"] - value, value - own["optimum"], 0) for value in report["values"])
        report["error"] = max(abs(report["values"][0] - report["values"][1]), outside) / own["size"]
        if not report["error"] <= 2e-4:
            report["failure"] = "no convergence"
    return report


def best_run(task: dict, own: dict, forms: list[bool]) -> dict:
    runs, cap = [], PATIENCE * own["seconds"]
    for eliminate in forms:
        run = measure.isolated(__file__, task | {"eliminate": eliminate, "cap": cap}, 2 * cap + 900, GIGABYTES)
        runs.append(judged(run, own) | {"eliminate": eliminate})
        cap = cap if "failure" in run else min(cap, run["seconds"])  # only a faster run matters now
    return min(runs, key=lambda run: ("failure" in run, run.get("failure") != "alarm", run.get("seconds", 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES.split())
    parser.add_argument("--peers", default=PEERS)
    arguments = parser.parse_args()
    least, forms = [], {}
    measure.row("case", "solver", "seconds", "GB", "value", "error", "times as slow")
    for case in arguments.cases:
        task, ratios = {"case": case}, []
        own = measure.isolated(__file__, task | {"solver": "structured"}, 3600)
        show(case, "structured", judged(own, own), own.get("failure", "1"))
        for peer in arguments.peers.split(","):
            tried = forms.get(peer, [False] if peer == "sumofsquares" else [False, True])
            run = best_run(task | {"solver": peer}, own, tried)
            if run.get("failure") == "alarm":
                ratios.append(PATIENCE)
                run["failure"] = f"over {PATIENCE}"
            elif "failure" not in run:
                ratios.append(run["seconds"] / own["seconds"])
                forms[peer] = [run["eliminate"]]
            show(case, peer, run, run.get("failure") or f"{ratios[-1]:.1f}")
        least += [min(ratios)] if ratios else []
    if least:
        mean = statistics.geometric_mean(least)
        print(f"Against the fastest peer, on {len(least)} cases: mean {mean:.1f}, least {min(least):.1f}")


def show(case: str, solver: str, run: dict, verdict: str) -> None:
    numbers = run.get("seconds"), run.get("gigabytes"), run.get("values", [None])[0], run.get("error")
    measure.row(case, solver, *map(measure.figure, numbers, (".3g", ".2f", ".7g", ".0e")), verdict)


if __name__ == "__main__":
    measure.serve(job)
    main()
