"""Whether the whole command keeps to its limits on time and memory, on every public problem.

    python benchmarks/limits.py [--time-limit 60] [--gigabytes 4] [PROBLEM ...]

Each runs as ``sosctrl refine FILE --out DIR``, with its address space capped. It fails if one ends over a tenth late,
ends with neither a closed gap nor a reason, has a certificate that does not verify, or has a bound beyond the best
known cost.
"""

import argparse
import csv
import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import measure

import sosctrl

FOLDER = Path(__file__).with_name("public")


def refined(problem: str, out: Path, time_limit: float, gigabytes: float) -> tuple[dict, float, float]:
    """What the command prints, its seconds, and its peak memory in GB."""

    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 1e9),) * 2)

    command = [sys.executable, "-m", "sosctrl", "refine", FOLDER / f"{problem}.toml", "--json", "--out", out]
    command += ["--time-limit", str(time_limit)]
    began = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, preexec_fn=cap) as child:
        watchdog = threading.Timer(2 * time_limit, child.kill)
        watchdog.start()
        printed = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
        watchdog.cancel()
    return json.loads(printed or '{"status": "killed"}'), time.monotonic() - began, usage.ru_maxrss * 1024 / 1e9


def faults_of(figures: dict, out: Path, reference: dict) -> list[str]:
    if "notes" not in figures:
        return [figures.get("message", "nothing was printed")]
    faults = []
    if figures["status"] != "optimal" and not any("was not reached: " in note for note in figures["notes"]):
        faults.append("no reason")
    faults += [note for note in figures["notes"] if "failed with" in note or "a bug in" in note]
    if (out / "certificate.json").exists() and not sosctrl.verify(out / "certificate.json"):
        faults.append("not verified")
    if measure.is_beyond(figures, reference):
        faults.append("beyond the best known cost")
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--gigabytes", type=float, default=4)
    arguments = parser.parse_args()
    with open(FOLDER / "references.csv", encoding="utf-8") as file:
        references = {row["problem"]: row for row in csv.DictReader(file)}
    measure.row("problem", "best known", "lower bound", "upper bound", "seconds", "GB")
    wrong = []
    for problem in arguments.problems or references:
        with tempfile.TemporaryDirectory() as out:
            figures, seconds, peak = refined(problem, Path(out), arguments.time_limit, arguments.gigabytes)
            faults = faults_of(figures, Path(out), references[problem])
        if seconds > 1.1 * arguments.time_limit:
            faults.append("late")
        bounds = (measure.figure(figures.get(key), ".7g") for key in ("lower_bound", "upper_bound"))
        measure.row(problem, references[problem]["best"] or None, *bounds, f"{seconds:.1f}", f"{peak:.1f}")
        print(problem, *faults, *figures.get("notes", ())[:1], sep=": ", file=sys.stderr, flush=True)
        wrong += [problem] if faults else []
    if wrong:
        sys.exit(f"Beyond a limit, or wrong: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
