"""Many solves of one problem, on any executor."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from sosctrl import machine
from sosctrl.drivers.options import whole_number
from sosctrl.drivers.refine import refine
from sosctrl.drivers.solve import solve
from sosctrl.errors import InputError, SosctrlError, suggest
from sosctrl.files import PathLike, prepare_folder
from sosctrl.hints import ByState, Entry, Formula, Name
from sosctrl.problem.printing import name_of, to_text
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.search.workers import executor_of, local_pool
from sosctrl.solution.solution import Solution
from sosctrl.solution.storage import load_solution

_SOLVE_OPTIONS = ("degree", "form", "pieces", "region", "solver", "certify", "polish", "time_limit")


@dataclass(frozen=True)
class Case:
    """One point of a sweep: what was varied, and either its solution or its error."""

    degree: int | None
    parameters: dict[str, Any]
    initial: dict[str, Any]
    solution: Solution | None = None
    error: str | None = None
    #: Whether the solution was read back from the folder.
    resumed: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The figures that ``--json`` prints."""
        settings = {key: getattr(self, key) for key in ("degree", "parameters", "initial", "error", "resumed")}
        return settings | {"result": self.solution.to_dict() if self.solution else None}


def sweep(
    problem: Problem,
    *,
    degrees: Sequence[int] | None = None,
    parameters: Mapping[Name, Sequence[Formula]] | None = None,
    initial: Mapping[Name, Sequence[Entry]] | Sequence[ByState] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    folder: PathLike | None = None,
    progress: Callable[[Case], None] | None = None,
    **options: Any,
) -> list[Case]:
    """Solve every combination of degrees, parameter values and initial states. A failed case loses no other.

    :param parameters: the values to try for each parameter.
    :param initial: the values to try for each state, or a list of whole initial states.
    :param executor: any ``concurrent.futures`` executor, or a Dask client; by default, local processes.
    :param workers: how many local processes.
    :param folder: where each solution is saved as it arrives, and from where a stopped sweep resumes.
    :param progress: called with each finished case.
    :param options: those of :func:`solve`; or ``gap``, ``region`` and ``time_limit``, to :func:`refine` each
        case instead.
    """
    allowed = ("gap", "region", "time_limit") if "gap" in options else _SOLVE_OPTIONS
    for name in options.keys() - set(allowed):
        raise InputError(f"the option '{name}' does not apply to this sweep; {suggest(name, allowed)}")
    if degrees is not None and options.keys() & {"gap", "degree"}:
        raise InputError("degrees: cannot be swept together with a gap or a fixed degree; drop one")
    if workers is not None and (executor is not None or not whole_number(workers) or workers < 1):
        raise InputError("workers: expected a whole number from 1 up, and no executor of your own")
    cases = _cases(problem, degrees, parameters, initial)
    run = _Run(problem, cases, options, None if folder is None else prepare_folder(folder), progress)
    if given := executor_of(executor):
        run.on(given, run.pending())
    elif run.pending():
        run.locally(run.pending(), min(workers or machine.cores(), len(run.pending())))
        for index in sorted(run.broken):  # a worker that dies takes its pool along, so find out whose it was
            run.locally([index], 1)
    return run.cases


def _cases(problem: Problem, degrees: Any, parameters: Any, initial: Any) -> list[Case]:
    known = list(definition_of(problem).document["parameters"])
    states = list(map(name_of, problem.states))
    if initial is None or isinstance(initial, Mapping):
        starts = list(_grid("initial", initial, states))
    else:
        starts = [_start(point, states) for point in _values("initial", initial)]
    values = _grid("parameters", parameters, known)
    return [
        Case(degree, assignment, start)
        for assignment, start, degree in product(
            values, starts, [None] if degrees is None else _values("degrees", degrees)
        )
    ]


def _values(name: str, values: Any) -> list[Any]:
    if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
        raise InputError(f"{name}: expected a list of at least one value")
    return [value.tolist() if isinstance(value, np.ndarray | np.generic) else value for value in values]


def _grid(kind: str, axes: Any, known: list[str]) -> Iterator[dict[str, Any]]:
    if not isinstance(axes, Mapping | None):
        raise InputError(f"{kind}: expected a dictionary from names to lists of values")
    lists = {name_of(key): _values(f"{kind}: {key}", values) for key, values in (axes or {}).items()}
    for name in lists.keys() - set(known):
        raise InputError(f"{kind}: unknown name '{name}'; {suggest(name, known)}")
    return (dict(zip(lists, point)) for point in product(*lists.values()))


def _start(point: Any, states: list[str]) -> dict[str, Any]:
    if isinstance(point, Mapping):
        return {name_of(key): value for key, value in point.items()}
    if np.size(point) != len(states):
        raise InputError(f"initial: each state needs {len(states)} numbers")
    return dict(zip(states, np.ravel(point).tolist()))


def _solve_case(problem: Problem, case: Case, options: dict[str, Any]) -> Solution:
    varied = problem.replace(parameters=case.parameters, initial=case.initial)
    if "gap" in options:
        return refine(varied, **options)
    return solve(varied, **(options if case.degree is None else options | {"degree": case.degree}))


class _Run:
    """The cases of a sweep as they are solved, saved and read back."""

    def __init__(
        self,
        problem: Problem,
        cases: list[Case],
        options: dict[str, Any],
        folder: Path | None,
        progress: Callable[[Case], None] | None,
    ) -> None:
        self.problem = problem
        self.cases = cases
        self.options = options
        self.folder = folder
        self.progress = progress
        self.broken: set[int] = set()
        for index in range(len(cases)):
            if (path := self._path(index)) and path.exists():
                with suppress(InputError):  # a damaged file is solved again
                    self._finish(index, solution=load_solution(path), resumed=True)

    def pending(self) -> list[int]:
        return [index for index, case in enumerate(self.cases) if case.solution is None]

    def _path(self, index: int) -> Path | None:
        """Named by all that decides the result, so that a changed problem or option is never taken as done."""
        case = self.cases[index]
        facts = [definition_of(self.problem).document, to_text([case.degree, case.parameters, case.initial])]
        key = json.dumps([*facts, sorted(to_text(self.options).items())])
        return self.folder and self.folder / f"case-{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"

    def _finish(self, index: int, **outcome: Any) -> None:
        case = self.cases[index]
        self.cases[index] = Case(case.degree, case.parameters, case.initial, **outcome)
        if self.progress:
            self.progress(self.cases[index])

    def on(self, executor: Executor, indices: list[int]) -> None:
        futures = {executor.submit(_solve_case, self.problem, self.cases[i], self.options): i for i in indices}
        try:
            for future in as_completed(futures):
                index, solution, error = futures[future], None, None
                try:
                    solution = future.result()
                    if path := self._path(index):
                        solution.save(path)
                except Exception as failure:
                    self.broken |= {index} if isinstance(failure, BrokenExecutor) else set()
                    error = (
                        str(failure) if isinstance(failure, SosctrlError) else f"{type(failure).__name__}: {failure}"
                    )
                self._finish(index, solution=solution, error=error)
        finally:
            for future in futures:
                future.cancel()

    def locally(self, indices: list[int], workers: int) -> None:
        pool = local_pool(workers)
        try:
            self.on(pool, indices)
        finally:
            pool.shutdown(kill_workers=True)
