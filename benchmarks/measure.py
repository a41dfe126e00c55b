"""What the benchmarks share: a job in its own process with caps on time and memory, and a table."""

import csv
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parent.parent

with open(Path(__file__).with_name("references.csv"), encoding="utf-8") as file:
    OPTIMA = {row["problem"]: float(row["optimum"]) for row in csv.DictReader(file)}


def isolated(script: str, job: dict, seconds: float, gigabytes: float = 16) -> dict:
    """Run ``script --job JOB`` and return what it reports, or the reason why it did not."""
    command = [sys.executable, script, "--job", json.dumps(job)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        began, watched = time.monotonic(), psutil.Process(child.pid)
        while True:
            try:
                output = child.communicate(timeout=0.5)[0]
                break
            except subprocess.TimeoutExpired:
                late = time.monotonic() - began > seconds
                if late or watched.memory_info().rss > gigabytes * 1e9:
                    child.kill()
                    return {"failure": f"over {seconds:g} s" if late else f"over {gigabytes:g} GB"}
    reports = [line for line in output.splitlines() if line.startswith("REPORT ")]
    failure = "alarm" if child.returncode == -signal.SIGALRM else f"crashed ({child.returncode})"
    return json.loads(reports[-1][7:]) if reports else {"failure": failure}


def command(source: Path, *words: object, threads: int | None = None) -> dict:
    """What the command line of the package in that folder prints, and the seconds of its ``whole`` process."""
    settings = {"PYTHONPATH": str(source)} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    with tempfile.TemporaryDirectory() as elsewhere:
        line, began = [sys.executable, "-m", "sosctrl", *map(str, words), "--json"], time.perf_counter()
        run = subprocess.run(line, cwd=elsewhere, env=os.environ | settings, capture_output=True)
        seconds = time.perf_counter() - began
    return json.loads(run.stdout or "{}") | {"whole": seconds, "succeeded": run.returncode == 0}


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def serve(job_function) -> None:
    """In a process that ``isolated`` started, do the job, report and exit. Otherwise return."""
    if sys.argv[1:2] == ["--job"]:
        report = job_function(**json.loads(sys.argv[2]))
        report.setdefault("gigabytes", peak_gigabytes())
        print("\nREPORT", json.dumps(report), flush=True)
        sys.exit()


def row(*cells) -> None:
    """One line of a reStructuredText csv-table."""
    print(", ".join("-" if cell is None else str(cell) for cell in cells), flush=True)


def figure(value: float | None, form: str) -> str | None:
    return None if value is None else format(value, form)


def verified(solution) -> dict:
    """Whether the certificate holds when it is read from its text, how long that takes, and its size."""
    from sosctrl import verify
    from sosctrl.certificate.format import encode

    text = json.dumps(encode(solution.certificate)) if solution.certificate else None
    began = time.perf_counter()
    valid = text is None or bool(verify(json.loads(text)))
    return {"verified": valid, "verify": time.perf_counter() - began, "megabytes": len(text or "") / 1e6}


def proof_and_trajectory(figures: dict) -> tuple[float | None, float | None]:
    """The two sides of a bracket. Where the problem maximises, the proof is the upper one."""
    sides = figures["lower_bound"], figures["upper_bound"]
    return sides[::-1] if figures["maximise"] else sides


def is_beyond(figures: dict, reference: dict) -> bool:
    """Whether the proof contradicts the best known value."""
    proof, sign = proof_and_trajectory(figures)[0], -1 if figures["maximise"] else 1
    if proof is None or not reference["best"]:
        return False
    best = float(reference["best"])
    return sign * (proof - best) > float(reference["accuracy"] or 0) * abs(best)
