"""The files of ``--out``."""

import json
import math
import os
import time
from pathlib import Path
from typing import Any

from sosctrl import clock
from sosctrl.certificate.format import Certificate, encode
from sosctrl.control.trajectory import Trajectory, to_csv, with_constants
from sosctrl.failures import dispensable
from sosctrl.feedback.scheduled import ProvedLoop
from sosctrl.files import Locked, PathLike, prepare_folder, write_files
from sosctrl.findings.findings import Findings
from sosctrl.output.encoding import certificate_text, solution_text
from sosctrl.output.report import guarantee_html, report_html
from sosctrl.output.scheduled_exports import c_source
from sosctrl.problem.definition import Definition

_LEAST_SECONDS = 1.0


def write_folder(solution: Findings, path: PathLike, seconds: float = math.inf) -> list[str]:
    """Returns a note on each file that is missing or has another name. After so many seconds, no picture is begun."""
    deadline, folder = time.monotonic() + seconds, prepare_folder(path)
    notes: list[str] = []
    contents = dict.fromkeys(("trajectory.csv", "report.html"), "") | {
        "solution.json": solution_text(solution),
        "certificate.json": certificate_text(solution),
        "result.json": json.dumps(solution.to_dict(), indent=2, allow_nan=False) + "\n",
    }
    if solution.is_solved or solution.trajectory:
        contents["trajectory.csv"] = _table(solution, max(seconds, _LEAST_SECONDS), notes)
    with dispensable("There is no report.html", notes):
        contents["report.html"] = report_html(solution, deadline - time.monotonic())
    return notes + _replaced(folder, contents)


def write_guarantee(
    definition: Definition,
    certificate: Certificate | None,
    loop: ProvedLoop | None,
    figures: dict[str, Any],
    words: str,
    path: PathLike,
) -> list[str]:
    """Its files have names of their own, so that it may share a folder with a solution."""
    folder, notes = prepare_folder(path), list[str]()
    contents = {
        "guarantee.json": json.dumps(encode(certificate), allow_nan=False) if certificate else "",
        "guarantee-result.json": json.dumps(figures, indent=2, allow_nan=False) + "\n",
        "law.c": c_source(loop.law, "controller") if loop and loop.plant.m else "",
        "guarantee.html": "",
    }
    with dispensable("There is no guarantee.html", notes):
        contents["guarantee.html"] = guarantee_html(definition, loop, words)
    return notes + _replaced(folder, contents)


def _replaced(folder: Path, contents: dict[str, str]) -> list[str]:
    notes = _written({folder / name: text for name, text in contents.items() if text})
    # A certificate or trajectory from an earlier run must not pass for this one's, and must not be lost.
    for earlier in (folder / name for name, text in contents.items() if not text and (folder / name).is_file()):
        try:
            earlier.replace(earlier.with_name(f"previous-{earlier.name}"))
        except OSError as error:
            notes.append(f"{earlier} is that of an earlier run, and could not be set aside: {error.strerror}.")
    return notes


def _written(contents: dict[Path, str]) -> list[str]:
    """A file that is locked stays as it is, and the new one gets another name beside it."""
    places = {path: path for path in contents}
    while True:
        try:
            write_files({places[path]: text for path, text in contents.items()})
            break
        except Locked as locked:
            path = next(path for path, place in places.items() if Path(os.path.realpath(place)) == locked.path)
            if not places[path].exists():  # it is the folder that refuses
                raise
            places[path] = places[path].with_name(f"new-{places[path].name}")
    return [
        f"{path} is locked, and is still that of an earlier run. The new one is {place.name}."
        for path, place in places.items()
        if place != path
    ]


def _table(solution: Findings, seconds: float, notes: list[str]) -> str:
    """Without an admissible trajectory it takes a run of the closed loop, which may be long."""
    with dispensable("There is no trajectory.csv", notes):
        with clock.optional(seconds=seconds):
            return to_csv(_with_decisions(solution))
        notes.append("There is no trajectory.csv: no time was left to run the controller.")
    return ""


def _with_decisions(solution: Findings) -> Trajectory:
    """As columns, so that ``assess`` can read the table back."""
    return with_constants(
        solution.stated(solution.shown_trajectory), list(solution.decisions), list(solution.decisions.values())
    )
