"""Judging a control that came from another tool."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sosctrl import clock, limits
from sosctrl.control.breaches import TOLERANCE
from sosctrl.control.integrate import given_run
from sosctrl.control.system import System, system_of
from sosctrl.control.timetable import Control, Timetable
from sosctrl.control.trajectory import Trajectory, Visit, first_states
from sosctrl.drivers.options import positive, seconds_of
from sosctrl.drivers.refine import refine
from sosctrl.errors import InputError, SosctrlError, located, shorten, suggest
from sosctrl.files import PathLike
from sosctrl.findings.findings import CONTRADICTION, Findings, relative_gap
from sosctrl.findings.stated import stated_trajectory
from sosctrl.hints import Values
from sosctrl.output.summary import assessment_text
from sosctrl.problem.expressions import start_name
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.lowering import CLOCK, Surface, rate_name
from sosctrl.problem.printing import name_of
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.problem.spreadsheets import ControlTable, read_table
from sosctrl.problem.statement import Statement
from sosctrl.solution.solution import Solution, findings_of

_JUMP = 1e-4  # of a state's range: a smaller step at a repeated time is rounding
_BEATEN_WITHIN_TOLERANCE = "Your control beats the proof only by the breaches that your tolerance allows; lower that."


@dataclass(frozen=True)
class Assessment:
    """The outcome of :func:`sosctrl.assess`."""

    #: Your control as it was integrated, with its ``violation`` and ``worst`` constraint.
    trajectory: Trajectory
    #: The solution that the lower bound comes from.
    solution: Solution
    notes: tuple[str, ...]

    @property
    def admissible(self) -> bool:
        """Whether every constraint holds within the tolerance."""
        return bool(self.trajectory.admissible)

    @property
    def cost(self) -> float | None:
        """The cost of your control."""
        return self.trajectory.cost

    @property
    def lower_bound(self) -> float | None:
        """No admissible trajectory costs less. None if you maximise."""
        return None if self._sign < 0 else self.solution.lower_bound

    @property
    def upper_bound(self) -> float | None:
        """If you maximise: no admissible trajectory gains more."""
        return self.solution.upper_bound if self._sign < 0 else None

    @property
    def _sign(self) -> int:
        return findings_of(self.solution).definition.surface.sign

    @property
    def gap(self) -> float | None:
        """At most how far from optimal your control is, relatively; None if it is not admissible."""
        found = findings_of(self.solution)
        if (
            self.cost is None
            or not self.admissible
            or found.is_contradictory
            or found.is_beaten_by(self._sign * self.cost)
        ):
            return None
        return relative_gap(found.lower_bound, self._sign * self.cost, found.gap_floor)

    @property
    def conditional_bound(self) -> float | None:
        """The solution's, which holds only under its assumptions and never enters the gap."""
        return self.solution.conditional_bound

    def to_dict(self) -> dict[str, Any]:
        """The figures that ``--json`` prints."""
        figures = {
            key: getattr(self, key)
            for key in ("admissible", "cost", "lower_bound", "upper_bound", "gap", "conditional_bound")
        }
        run = {key: getattr(self.trajectory, key) for key in ("violation", "worst", "miss")}
        return figures | run | {"assumptions": list(self.solution.assumptions), "notes": list(self.notes)}

    def __str__(self) -> str:
        return assessment_text(self.trajectory, findings_of(self.solution), self.gap, self.notes)


def assess(
    problem: Problem | Solution,
    time: ArrayLike | PathLike,
    inputs: ArrayLike | None = None,
    *,
    initial: ArrayLike | None = None,
    decisions: Values | None = None,
    modes: Sequence[tuple[str, float] | Visit] | None = None,
    hold: str = "linear",
    tolerance: float = TOLERANCE,
    gap: float = 1e-3,
    time_limit: float | None = 600,
    progress: Callable[[str], None] | None = None,
) -> Assessment:
    """Integrate your control accurately, and say whether it is admissible and at most how far from optimal.

    :param problem: a problem, which is refined to ``gap``, or a solution whose lower bound to use.
    :param time: times of shape (N,); or the name of a CSV file with times and inputs.
    :param inputs: inputs of shape (m, N).
    :param initial: the initial state, where the problem leaves it to the optimiser.
    :param decisions: the value of each decision; a CSV file may have a column for it instead.
    :param modes: each mode in turn with the time at which it begins, as in ``trajectory.modes``; a CSV file may have
        a column ``mode`` instead. Without either, only the transitions that the modes' bounds force are taken.
    :param hold: ``"linear"`` between times, or ``"previous"`` for piecewise-constant inputs.
    :param tolerance: the breach that is allowed, relative to each quantity's range along the trajectory.
    """
    known, problem = (problem, problem.problem) if isinstance(problem, Solution) else (None, problem)
    model, surface = definition_of(problem).model, definition_of(problem).surface
    statement, hybrid = model.overview, None if model.plain else model
    _check_request(statement, modes is not None and not hybrid, hold)
    first = system_of(model.first)
    system, tolerance, notes = system_of(statement), positive("tolerance", tolerance), []
    source = os.fspath(time) if isinstance(time, str | os.PathLike) else None
    arrivals: list[np.ndarray] = []
    began, seconds = monotonic(), seconds_of(time_limit)
    with located(source):
        if source:
            if inputs is not None:
                raise InputError("give either a file or arrays of times and inputs, not both")
            states = [f"state {name}" if name in surface.rated else name for name in system.names[0]]
            table = read_table(source, list(surface.inputs), states, hold == "previous", bool(hybrid))
            time, inputs, notes = table.time, table.inputs, table.notes
            if initial is None:
                initial = table.states[list(map(system.names[0].index, first.names[0])), 0]
            if hybrid and not modes:
                modes, arrivals = _modes_of_rows(hybrid, table)
        control, present = _modelled(system, surface, *_control(len(surface.inputs), time, inputs, hold, bool(hybrid)))
        start = _start(first, initial, decisions, present)
        timetable = _timetable(hybrid, modes, control[0][-1]) if hybrid and modes else None
    try:
        with clock.job(seconds) as job:
            if hybrid:
                given = Control(hybrid, *control)
                trajectory = given.judged(start, timetable or given.forced_timetable(start), tolerance, arrivals)
            else:
                run, nodes = given_run(system, start, *control)
                trajectory = run.trajectory(0, tolerance, nodes)
    except clock.Expired:
        if job.interrupted:
            raise KeyboardInterrupt from None
        raise SosctrlError("the time limit was reached before the control was integrated; raise it") from None
    left = 1e-9 if job.interrupted else max(seconds - (monotonic() - began), 1e-9)
    solution = known or refine(problem, gap, region=0, time_limit=left, progress=progress)
    if _beats_the_proof(trajectory, findings_of(solution)):
        strays = (trajectory.violation or 0) > TOLERANCE
        notes.insert(0, _BEATEN_WITHIN_TOLERANCE if strays else CONTRADICTION)
    return Assessment(
        stated_trajectory(first_states(trajectory, statement.visible), surface), solution, (*notes, *solution.notes)
    )


def _check_request(statement: Statement, stray_modes: bool, hold: str) -> None:
    if stray_modes:
        raise InputError("modes: the problem has none")
    if statement.infinite or statement.distributed:
        raise InputError("one trajectory cannot be assessed against an infinite horizon or an initial distribution")
    if hold not in ("linear", "previous"):
        raise InputError(f"hold: expected 'linear' or 'previous', not {hold!r}")


def _beats_the_proof(run: Trajectory, found: Findings) -> bool:
    return bool(run.admissible) and run.cost is not None and found.is_beaten_by(run.cost)


def _modes_of_rows(hybrid: HybridSystem, table: ControlTable) -> tuple[Timetable | None, list[np.ndarray]]:
    """The timetable, unless it has no transition; and the states as each later stay begins.

    A blank cell keeps the mode above it. A mode is entered again where its states jump at a repeated time.
    """
    names = table.modes or [hybrid.start] * len(table.time)
    looping = {jump.source for jump in hybrid.jumps if jump.source == jump.target and jump.waypoint is None}
    ranges = np.ptp(np.nan_to_num(table.states), axis=1, keepdims=True)
    jumped = (np.diff(table.time) == 0) & (np.abs(np.diff(table.states)) > _JUMP * ranges).any(axis=0)
    timetable: list[tuple[str, float]] = []
    arrivals = []
    for row, name in enumerate(names):
        mode = timetable[-1][0] if timetable else None
        if (name and name != mode) or (row and jumped[row - 1] and mode in looping):
            timetable.append((name or str(mode), float(table.time[row])))
            arrivals.append(table.states[:, row])
    return (timetable, arrivals[1:]) if len(timetable) > 1 else (None, [])


def _timetable(hybrid: HybridSystem, modes: Any, end: float) -> Timetable:
    try:
        timetable = [(str(row[0]), float(row[1])) for row in modes]
    except (TypeError, ValueError, LookupError):
        raise InputError("modes: expected a list of pairs, each a mode and the time at which it begins") from None
    for name in (name for name, _ in timetable if name not in dict(hybrid.modes)):
        raise InputError(f"modes: unknown mode '{shorten(name)}'; {suggest(name, dict(hybrid.modes))}")
    if timetable[0] != (hybrid.start, 0) or not np.all(np.diff([*(time for _, time in timetable), end]) >= 0):
        raise InputError(f"modes: must begin with {hybrid.start} at time 0, and go on in order up to the last time")
    if len(timetable) > limits.TABLE_ROWS:
        raise InputError(f"modes: there are more than the limit of {limits.TABLE_ROWS}")
    return timetable


def _start(system: System, initial: Any, decisions: Any, present: Mapping[str, float]) -> np.ndarray:
    (lower, upper), names, visible = system.start_bounds[0], system.names[0], system.statement.visible
    start = np.full(visible, np.nan) if initial is None else _floats("initial", initial).ravel()
    if len(start) not in (stated := len(set(names[:visible]) - present.keys()), visible, system.n):
        raise InputError(f"initial: expected {stated} numbers")
    values = dict(zip(names, np.r_[start, np.full(system.n - len(start), np.nan)]))
    values |= {name: value for name, value in present.items() if name in values}
    if not isinstance(decisions, Mapping | None):
        raise InputError("decisions: expected a dictionary from each decision to its value")
    for name, value in (decisions or {}).items():
        if name_of(name) not in names[visible:]:
            raise InputError(f"decisions: unknown name '{name}'; {suggest(name_of(name), names[visible:])}")
        values[name_of(name)] = _floats("decisions", value)
    values |= {start_name(name): values[name] for name in names if start_name(name) in values}
    start = np.array(list(values.values()), dtype=float)
    start = np.where(np.isnan(start) & (lower == upper), lower, start)
    if not np.isfinite(start).all():
        place = int(np.isfinite(start).argmin())
        what, key = (f"the start of {names[place]}", "initial") if place < visible else (names[place], "decisions")
        raise InputError(f"the problem leaves {what} free; give it as a column, or with {key}=")
    return start


def _floats(name: str, values: Any) -> np.ndarray:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected an array of numbers") from None


def _control(count: int, time: Any, inputs: Any, hold: str, blanks: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times and inputs that are linear in between, with a jump as a repeated time."""
    time = _floats("time", time)
    if time.ndim != 1 or len(time) < 2 or not np.isfinite(time).all():
        raise InputError("time: expected at least two finite times in a flat array")
    if time[0] != 0 or np.any(np.diff(time) < 0) or time[-1] == 0:
        raise InputError("time: must start at 0 and never decrease; sort the rows by time")
    inputs = np.zeros((0, len(time))) if inputs is None else np.atleast_2d(_floats("inputs", inputs))
    lengths = (len(time), len(time) - 1) if hold == "previous" else (len(time),)
    if inputs.shape not in [(count, length) for length in lengths]:
        raise InputError(
            f"inputs: expected the shape ({count}, {len(time)}), a row for each input, not {inputs.shape}; "
            "for one value an interval, pass hold='previous'"
        )
    if hold == "previous":
        time, inputs = np.repeat(time, 2)[1:-1], np.repeat(inputs[:, : len(time) - 1], 2, axis=1)
    if not (np.isfinite(inputs) | (blanks & np.isnan(inputs))).all():
        raise InputError("inputs: every value must be a finite number")
    return time, inputs


def _modelled(
    system: System, surface: Surface, time: np.ndarray, inputs: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], dict[str, float]]:
    """The control in the model's inputs, and the start of each helper state. A jump in an input has a huge rate."""
    rows = dict(zip(surface.inputs, inputs))
    present = {name: float(rows[name][0]) for name in surface.rated} | (
        {CLOCK: 0.0} if CLOCK in surface.helpers else {}
    )
    if surface.rated:
        lengths = np.maximum(np.diff(time), 1e-15 * time[-1])
        rates = {rate_name(name): np.repeat(np.diff(rows[name]) / lengths, 2) for name in surface.rated}
        rows, time = {name: np.repeat(row, 2)[1:-1] for name, row in rows.items()} | rates, np.repeat(time, 2)[1:-1]
    guesses = (np.full(len(time), middle) for middle in system.input_middle)  # for the algebraic variables
    found = [rows.get(name, guess) for name, guess in zip(system.names[1], guesses)]
    return (time, np.array(found).reshape(system.m, len(time))), present
