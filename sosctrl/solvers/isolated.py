"""Other people's solvers run in a process of their own.

They may ignore a time limit or Ctrl-C, print to standard output, or crash. None of that reaches the caller.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from sosctrl import clock
from sosctrl.errors import shorten
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import BackEndFailure, Result, Settings

_CHILD = "import sys; sys.path[:] = sys.argv[3:]; from sosctrl.solvers.isolated import serve; serve(*sys.argv[1:3])"
_POLL = 0.05
_TO_CERTIFY = 1.0  # seconds before the last deadline at which a solver that has not answered is killed


def solve(solver: str, program: SOSProgram, settings: Settings) -> Result | None:
    with tempfile.TemporaryDirectory() as folder:
        request, answer, log = (Path(folder, name) for name in ("request", "answer", "log"))
        request.write_bytes(
            pickle.dumps((solver, program, replace(settings, progress=None), time.time() + clock.to_deadline()))
        )
        command = [sys.executable, "-c", _CHILD, folder, str(os.getpid()), *sys.path]
        with (
            log.open("wb") as output,
            subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
            ) as child,
        ):
            try:
                while child.poll() is None and clock.left() > _TO_CERTIFY:
                    time.sleep(_POLL)
                late = child.poll() is None
            finally:
                child.kill()
        if late:
            return None
        last = log.read_text(errors="replace").strip().rpartition("\n")[2]
        outcome = (
            pickle.loads(answer.read_bytes())
            if answer.exists()
            else f"its process ended with {child.returncode}. {last}"
        )
    if isinstance(outcome, str):
        cause = shorten(outcome.strip(" ."), 300)
        raise BackEndFailure(f"The solver {solver} failed: {cause}. The structured solver needs no other library.")
    return outcome


def serve(folder: str, parent: str) -> None:
    threading.Thread(target=_end_with, args=(int(parent),), daemon=True).start()
    solver, program, settings, deadline = pickle.loads(Path(folder, "request").read_bytes())
    outcome: Result | str | None
    try:
        outcome = _back_end(solver, ConicForm(program), settings, deadline)
    except BaseException as error:  # a panic in Rust is no Exception
        outcome = f"{type(error).__name__}: {error}"
    Path(folder, "part").write_bytes(pickle.dumps(outcome))
    Path(folder, "part").rename(Path(folder, "answer"))
    os._exit(0)


def _end_with(parent: int) -> None:
    """It polls, since on Windows a thread that waits on standard input keeps Fortran's library from loading."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL)
    os._exit(1)


def _back_end(solver: str, form: ConicForm, settings: Settings, deadline: float) -> Result | None:
    if solver == "sumofsquares":
        from sosctrl.solvers import through_sumofsquares

        return through_sumofsquares.solve(form)
    from sosctrl.solvers import through_cvxpy

    return through_cvxpy.solve(form, settings, solver, deadline)
