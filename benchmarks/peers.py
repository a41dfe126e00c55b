"""The structured solver beside Clarabel, SDPA, QICS and the SumOfSquares package, on the same relaxations.

    python benchmarks/peers.py [--seconds 120] [PROBLEM:DEGREE ...]

Needs the 'benchmarks' extra. Only the solve is timed, after a small warm-up solve. The structured solver's
time includes choosing its points; the peers' times leave out putting the program in their form. Each general
solver runs with and without free unknowns, and its better run counts. A run has converged if both its values
are within 2e-4, relatively, of the structured solver's proved bound, or between that and the optimum.
"""

import argparse
import statistics
import time

import measure
import peer_forms

import sosctrl
from sosctrl.drivers.relax import plan_for
from sosctrl.drivers.setting import Setting
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.certify import certify
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.residuals import assess
from sosctrl.sos.result import Settings

CASES = "min_time:8 min_time:12 lqr:8 lqr:12 van_der_pol:8 van_der_pol:10 dubins_taylor:6 dubins_taylor:8"
PEERS = ("sdpa", "qics", "clarabel", "sumofsquares")
TOLERANCE = 1e-7
GIGABYTES = 12


def timed(problem: str, degree: int, solver: str, eliminate: bool) -> dict:
    setting = Setting(sosctrl.example(problem))
    plan = plan_for(setting, degree, "paper", 1)
    if solver in ("clarabel", "sumofsquares") and choice.memory(plan.size, solver) > 2e9 * GIGABYTES:
        return {"failure": f"needs about {choice.memory(plan.size, solver) / 1e9:.0f} GB"}
    relaxation = Relaxation(plan)
    form, report = ConicForm(relaxation.program), {}
    if solver in ("structured", "sumofsquares"):
        began = time.perf_counter()
        result = choice.run(solver, form, Settings())
        report["seconds"] = time.perf_counter() - began
        if result is None:
            return {"failure": "no answer"}
        quality = assess(form, result)
        values = quality.sos_value, quality.moment_value
        report["proved"] = certify(relaxation, result, setting.problem._document, setting.enclosure.tubes).bound
    else:
        program = peer_forms.best_form(form, eliminate)
        began = time.perf_counter()
        values = getattr(peer_forms, solver)(program, TOLERANCE)
        report["seconds"] = time.perf_counter() - began
    return report | {"values": [float(value) * relaxation.cost_scale for value in values]}


def job(problem: str, degree: int, solver: str, eliminate: bool = False) -> dict:
    timed("region", 4, solver, eliminate)
    return timed(problem, degree, solver, eliminate)


def judged(report: dict, proved: float, optimum: float) -> dict:
    if "failure" not in report:
        report["error"] = max(max(proved - value, value - optimum, 0) for value in report["values"]) / optimum
        report["error"] = max(report["error"], abs(report["values"][0] - report["values"][1]) / optimum)
        if not report["error"] <= 2e-4:
            report["failure"] = "no convergence"
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES.split())
    parser.add_argument("--seconds", type=float, default=120, help="the cap on each peer's run")
    parser.add_argument("--peers", default=",".join(PEERS))
    arguments = parser.parse_args()
    ratios = []
    measure.row("case", "solver", "seconds", "GB", "value", "error", "against structured")
    for case in arguments.cases:
        problem, degree = case.split(":")
        task = {"problem": problem, "degree": int(degree)}
        own = measure.isolated(__file__, task | {"solver": "structured"}, 3600)
        reports = {"structured": judged(own, own["proved"], measure.OPTIMA[problem])}
        for peer in arguments.peers.split(","):
            runs, cap = [], arguments.seconds
            for eliminate in (False,) if peer == "sumofsquares" else (True, False):
                run = measure.isolated(__file__, task | {"solver": peer, "eliminate": eliminate}, cap, GIGABYTES)
                runs.append(judged(run, own["proved"], measure.OPTIMA[problem]))
                cap = cap if "failure" in run else min(cap, round(run["seconds"] + 15))  # only a faster run matters now
            reports[peer] = min(runs, key=lambda run: ("failure" in run, run.get("seconds", 1e9)))
        for solver, r in reports.items():
            numbers = (("seconds", ".3g"), ("gigabytes", ".2f"))
            value, error = measure.figure(r.get("values", [None])[0], ".7g"), measure.figure(r.get("error"), ".0e")
            verdict = r.get("failure") or f"{r['seconds'] / own['seconds']:.1f}"
            measure.row(case, solver, *(measure.figure(r.get(key), form) for key, form in numbers), value, error, verdict)
        converged = [r["seconds"] / own["seconds"] for peer, r in reports.items() if peer in PEERS and "failure" not in r]
        ratios += [min(converged)] if converged else []
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"Against the fastest peer that converged, on {len(ratios)} cases: mean {mean:.1f}, least {min(ratios):.1f}")


if __name__ == "__main__":
    measure.serve(job)
    main()
