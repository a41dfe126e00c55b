"""What each command does. Each returns the exit status."""

import ctypes
import json
import math
import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import sosctrl
from sosctrl import clock
from sosctrl.errors import InputError, suggest
from sosctrl.files import prepare_folder, write_text

_PICTURE_SECONDS = 1.5  # what a picture that was just begun may still take, with the loading of Matplotlib
_MOST_FOR_LOADING, _FOR_WRITING = 0.1, 0.05  # of the time limit
_QUIET_SECONDS = 2.0


def _problem(name: str) -> "sosctrl.Problem":
    if os.path.isfile(name) or name not in sosctrl.examples():
        if not os.path.exists(name) and not set(name) & {".", "/", os.sep}:
            raise InputError(f"{name}: no such file or built-in problem; {suggest(name, sosctrl.examples())}")
        return sosctrl.load(name)
    return sosctrl.example(name)


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that every default lives in the library alone."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def _say(line: str) -> None:
    with suppress(OSError):  # a closed terminal must not cost the result
        print(line, file=sys.stderr, flush=True)


def _now_and_then() -> Callable[[str], None]:
    began = last = time.monotonic()

    def report(line: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _QUIET_SECONDS:
            last = time.monotonic()
            _say(f"{last - began:6.1f} s  {line}")

    return report


@contextmanager
def _quiet() -> Iterator[None]:
    """Whatever a library prints goes to standard error, so that standard output holds the result alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(OSError, TypeError, AttributeError):
            ctypes.CDLL(None).fflush(None)  # C keeps a buffer of its own
        os.dup2(saved, 1)
        os.close(saved)


def _show(arguments: Namespace, text: object, figures: dict[str, Any]) -> None:
    print(json.dumps(figures, allow_nan=False) if arguments.json else text, flush=True)


def _run(arguments: Namespace, job: Callable[..., "sosctrl.Solution"], **options: Any) -> "sosctrl.Solution":
    from sosctrl.drivers.finishing import Interrupted
    from sosctrl.output.pictures import report_to_follow

    problem = _problem(arguments.problem)
    folder = None if arguments.out is None else prepare_folder(arguments.out)
    for_writing = 0.0
    if 0 < (limit := options.get("time_limit", 0)) < math.inf:  # it is on the whole command, and not only on the job
        for_loading = min(time.monotonic() - arguments.began, _MOST_FOR_LOADING * limit)
        for_writing = _FOR_WRITING * limit if folder else 0.0
        options["time_limit"] = limit - for_loading - for_writing
    with report_to_follow() if folder else nullcontext():
        try:
            with _quiet():
                solution = job(problem, **options)
            seconds = clock.left_of_last_job(for_writing) - _PICTURE_SECONDS
        except Interrupted as interrupted:
            solution, seconds = interrupted.solution, 0.0
        if folder:
            _write(solution, folder, seconds)
    _show(arguments, solution, solution.to_dict())
    return solution


def _write(solution: "sosctrl.Solution", folder: Path, seconds: float) -> None:
    from sosctrl.output.folder import write_folder
    from sosctrl.solution.solution import findings_of

    try:
        with clock.job(math.inf):  # so that a first Ctrl-C only ends the pictures
            notes = write_folder(findings_of(solution), folder, seconds)
    except BaseException:
        _say(str(solution))  # a full disk must not cost the figures too
        raise
    _say("\n".join([f"Wrote {folder / 'report.html'} and the files beside it.", *notes]))


def _succeeded(solution: "sosctrl.Solution | None", gap: float | None = None) -> bool:
    if solution is None or gap is None:
        return solution is not None and solution.status in ("optimal", "inaccurate")
    return solution.gap is not None and solution.gap <= gap


def solve(arguments: Namespace) -> int:
    options = _given(arguments, "degree", "form", "pieces", "region", "solver", "time_limit")
    options |= {"certify": not arguments.no_certify, "polish": not arguments.no_polish}
    return int(not _succeeded(_run(arguments, sosctrl.solve, progress=_now_and_then(), **options)))


def refine(arguments: Namespace) -> int:
    with ExitStack() as stack:
        options = _given(arguments, "gap", "region", "time_limit") | {"folder": arguments.out}
        if arguments.dask:
            with _quiet():
                options["executor"] = stack.enter_context(_dask_client(arguments.dask))
        solution = _run(arguments, sosctrl.refine, progress=_say, **options)
    return int(not _succeeded(solution, arguments.gap))


def guarantee(arguments: Namespace) -> int:
    options = _given(arguments, "starts", "period", "errors", "time_limit")
    if arguments.law:
        options["law"] = dict(arguments.law)
        if len(options["law"]) < len(arguments.law):
            raise InputError("law: an input is given twice")
    is_solved = arguments.problem.lower().endswith(".json")
    subject = sosctrl.load_solution(arguments.problem) if is_solved else _problem(arguments.problem)
    folder = None if arguments.out is None else prepare_folder(arguments.out)
    with _quiet():
        found = sosctrl.guarantee(subject, progress=_say, **options)
    _show(arguments, found, found.to_dict())
    if folder:
        found.write(folder)
        _say(f"Wrote {folder / 'guarantee.html'} and the files beside it.")
    return int(found.status != "proved")


def verify(arguments: Namespace) -> int:
    verdict = sosctrl.verify(arguments.certificate)
    _show(arguments, verdict, vars(verdict))
    return int(not verdict)


def assess(arguments: Namespace) -> int:
    options = _given(arguments, "hold", "tolerance", "gap", "time_limit")
    with _quiet():
        assessment = sosctrl.assess(_problem(arguments.problem), arguments.trajectory, progress=_say, **options)
    _show(arguments, assessment, assessment.to_dict())
    return int(assessment.gap is None)


def sweep(arguments: Namespace) -> int:
    from sosctrl.output.summary import case_line

    options = _given(arguments, "degrees", "gap", "workers", "form", "pieces", "region", "solver", "time_limit")
    for key, axes in (("parameters", arguments.parameter), ("initial", arguments.initial)):
        options[key] = dict(axes)
        if len(options[key]) < len(axes):
            raise InputError(f"{key}: a name is given twice; list all its values at once")
    problem = _problem(arguments.problem)
    with _quiet(), ExitStack() as stack:
        if arguments.dask:
            options["executor"] = stack.enter_context(_dask_client(arguments.dask))
        cases = sosctrl.sweep(problem, folder=arguments.out, progress=lambda case: _say(case_line(case)), **options)
    figures = {"cases": [case.to_dict() for case in cases]}
    _show(arguments, "\n".join(map(case_line, cases)), figures)
    if arguments.out:
        write_text(os.path.join(arguments.out, "sweep.json"), json.dumps(figures, indent=2, allow_nan=False) + "\n")
    return int(not all(_succeeded(case.solution, arguments.gap) for case in cases))


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address)
    except ImportError:
        raise InputError("--dask needs Dask; install sosctrl with its 'dask' extra") from None
    except (OSError, ValueError) as error:
        raise InputError(f"--dask: no scheduler answers at {address}: {error}") from None


def examples(arguments: Namespace) -> int:
    from sosctrl.problem.loading import example_text

    if arguments.name:
        print(example_text(arguments.name), end="")
    else:
        print("\n".join(f"{name:<18}{sosctrl.example(name).name}" for name in sosctrl.examples()))
    return 0
