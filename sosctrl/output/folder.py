"""The files of ``--out``."""

import json
import math
import time

from sosctrl.control.trajectory import Trajectory, to_csv, with_constants
from sosctrl.files import PathLike, prepare_folder, write_files
from sosctrl.findings.findings import Findings
from sosctrl.output.encoding import encode
from sosctrl.output.report import report_html


def write_folder(solution: Findings, path: PathLike, seconds: float = math.inf) -> None:
    """After so many seconds the report gets no more pictures. All else is written in any case."""
    deadline, folder, stored = time.monotonic() + seconds, prepare_folder(path), encode(solution)
    contents = {
        "solution.json": json.dumps(stored, allow_nan=False),
        "certificate.json": stored["certificate"] and json.dumps(stored["certificate"], allow_nan=False),
        "trajectory.csv": to_csv(_with_decisions(solution)) if solution.is_solved or solution.trajectory else None,
        "report.html": report_html(solution, deadline - time.monotonic()),
        "result.json": json.dumps(solution.to_dict(), indent=2, allow_nan=False) + "\n",
    }
    write_files({folder / name: text for name, text in contents.items() if text})
    # A certificate or trajectory from an earlier run must not pass for this one's, and must not be lost.
    for earlier in (folder / name for name, text in contents.items() if not text):
        if earlier.is_file():
            earlier.replace(earlier.with_name(f"previous-{earlier.name}"))


def _with_decisions(solution: Findings) -> Trajectory:
    """As columns, so that ``assess`` can read the table back."""
    return with_constants(solution.shown_trajectory, list(solution.decisions), list(solution.decisions.values()))
