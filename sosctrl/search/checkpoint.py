"""Saving a search as it goes, and going on from where an earlier one stopped."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sosctrl import clock, fields, limits
from sosctrl.errors import InputError, shorten
from sosctrl.failures import cause_of
from sosctrl.files import PathLike, check_format, prepare_folder, read_json, write_files
from sosctrl.findings.findings import Findings
from sosctrl.output.decoding import decode
from sosctrl.output.encoding import json_with, solution_text
from sosctrl.output.rechecking import checked
from sosctrl.problem.problem import definition_of
from sosctrl.search.scheduler import Search

FORMAT, VERSION = "sosctrl-search", 2
_LEAST_INTERVAL, _SHARE = 5.0, 0.05  # saves are so many seconds apart, and take at most this share of the time


class Checkpoint:
    """One file holds the best solution and the hierarchies, so that they always belong together."""

    def __init__(self, search: Search, folder: PathLike | None) -> None:
        self.search = search
        self.path = None if folder is None else prepare_folder(folder) / "search.json"
        self.notes: list[str] = []
        self._earlier: Findings | None = None
        self._due, self._may_write = _LEAST_INTERVAL, False

    def restore(self) -> None:
        """A file that is about another problem, or is damaged, is set aside."""
        if self.path and self.path.exists():
            try:
                with clock.stage("certify"):
                    self._restore(read_json(self.path))
            except (InputError, KeyError, TypeError, ValueError) as error:
                self._may_write = self._set_aside(self.path, shorten(error, 200))
                return
        self._may_write = True

    def _set_aside(self, path: Path, reason: str) -> bool:
        try:
            path.replace(aside := path.with_name(f"previous-{path.name}"))
        except OSError as error:
            self.notes.append(
                f"The search in the folder was not taken up: {reason}. It cannot be moved ({error.strerror}), "
                "so this one is not saved."
            )
            return False
        self.notes.append(f"The search in the folder was not taken up, and is now {aside.name}: {reason}.")
        return True

    def _restore(self, data: Any) -> None:
        check_format(data, FORMAT, VERSION)
        fields.table(data, ("format", "version", "solution", "chatters", "state"))
        search = self.search
        earlier = decode(data["solution"], definition_of(self.search.bracket.problem).symbols)
        if not definition_of(search.bracket.problem).is_stated_by(earlier.definition.document):
            raise InputError("it is about another problem, or about one with its names in another order")
        self._earlier = earlier = checked(earlier)
        if path := earlier.whole_trajectory:
            search.local.adopt(path, data["chatters"] is True)
        if certificate := earlier.certificate:
            search.bracket.offer_theorem(certificate.conditional)
        plain = replace(
            earlier,
            problem=search.bracket.problem,
            region=None,
            laws={},
            sheets=(),
            notes=(),
        )
        search.bracket.offer(plain)
        search.history = list(earlier.history)
        search.resume(fields.table(data["state"]))

    def with_earlier_region(self, solution: Findings) -> Findings:
        """Where there was no time for a region now, the one that an earlier call made is not lost."""
        earlier = self._earlier
        if not (earlier and earlier.sheets and earlier.certificate and solution.certificate):
            return solution
        if solution.modes and not (
            solution.trajectory and earlier.region and np.array_equal(solution.trajectory.time, earlier.region.time)
        ):
            return solution  # with modes, a region has the samples of the trajectory that it was laid around
        kept = (
            "region",
            "laws",
            "sheets",
            "controller_cost",
            "controller_miss",
            "controller_violation",
            "controller_breach",
        )
        certificate = replace(solution.certificate, values=earlier.certificate.values)
        return replace(solution, certificate=certificate, **{key: getattr(earlier, key) for key in kept})

    def save_now_and_then(self) -> None:
        if self.path and (began := clock.elapsed()) > self._due and clock.to_deadline() > 0:
            self.save(self.with_earlier_region(self.search.solution()))
            self._due = clock.elapsed() + max(_LEAST_INTERVAL, (clock.elapsed() - began) / _SHARE)

    def save(self, solution: Findings) -> None:
        """A full disk or a locked file stops the saving, and not the search."""
        search = self.search
        if not (self.path and self._may_write):
            return
        try:
            head = {"format": FORMAT, "version": VERSION, "chatters": search.local.chatters, "state": search.state()}
            text = json_with(head, "solution", solution_text(solution))
            if len(text) > limits.RESULT_BYTES:
                raise InputError("it is over the limit on the size of a file")
            write_files({self.path: text})
        except Exception as error:
            self.notes.append(f"The search could not be saved: {cause_of(error)}.")
            self._due = math.inf
