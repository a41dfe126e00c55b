"""Proving what a law does on the plant."""

import math
import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.attempts.notes import NO_REGION
from sosctrl.bounds.surroundings import Surroundings
from sosctrl.certificate.format import Certificate, decode, encode
from sosctrl.certificate.loop_check import floor_on
from sosctrl.certificate.verdict import verdict_on
from sosctrl.control.system import bounds
from sosctrl.control.trajectory import Trajectory
from sosctrl.drivers.options import seconds_of
from sosctrl.drivers.refine import refined
from sosctrl.errors import InputError, SosctrlError, located, shorten, suggest
from sosctrl.findings.findings import Findings
from sosctrl.funnels.attempts import outcome_of
from sosctrl.funnels.request import Request
from sosctrl.hints import Formula, Name
from sosctrl.model.closed_loop import Schedule
from sosctrl.model.lifting import written
from sosctrl.problem.expressions import TIME
from sosctrl.problem.functions import exact_form
from sosctrl.problem.intervals import Box, Interval, enclose
from sosctrl.problem.plant import Plant, plant_of
from sosctrl.problem.printing import name_of, to_text
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.problem.reading import Reader
from sosctrl.problem.signals import Signal
from sosctrl.search.settings import SearchSettings
from sosctrl.solution.guarantee import Guarantee
from sosctrl.solution.solution import Solution, findings_of
from sosctrl.threads import single_threaded_blas

_USUAL_SHARE = 0.05
# For the lower bound and v: the gap, and the share of the time limit. A regulator's law needs neither.
_FOR_A_FUNNEL, _FOR_A_REGION = (5e-4, 0.2), (1e-2, 0.05)


def guarantee(
    solution_or_problem: Solution | Problem,
    starts: float | str | Mapping[Name, Sequence[float]] | None = None,
    law: Mapping[Name, Formula] | Sequence[Formula] | Formula | None = None,
    period: float = 0,
    errors: Mapping[Name, float | Sequence[float]] | None = None,
    time_limit: float | None = 600,
    *,
    progress: Callable[[str], None] | None = None,
) -> Guarantee:
    """Prove from where a law keeps the constraints, how near the target it ends, and what it costs at worst.

    It covers every disturbance of the problem. A problem is refined first, and so is a solution without a region.

    :param starts: a share of each state's range on each side of the start, bounds by state, or for a regulator
        ``"largest"``. The default is 0.05, and for a regulator ``"largest"``.
    :param law: your own formula for each input, in t and the states. It is saturated to the inputs' bounds.
    :param period: the law is sampled, and held for at most this long.
    :param errors: by state, the most that a measurement is out by.
    """
    began, seconds = time.monotonic(), seconds_of(time_limit)
    given = findings_of(solution_or_problem) if isinstance(solution_or_problem, Solution) else None
    problem = solution_or_problem.problem if isinstance(solution_or_problem, Solution) else solution_or_problem
    definition = definition_of(problem)
    plant = plant_of(definition.document)
    asked = _checked_starts(plant, starts)
    schedule = None if law is None else _schedule(plant, Reader(definition.document), law)
    period, noise = _length("period", period), _noise(plant, errors)

    gap, share = _FOR_A_REGION if plant.statement.infinite else _FOR_A_FUNNEL
    has_had_a_region = given and (given.region or NO_REGION in given.notes)
    if not (given and has_had_a_region and (given.trajectory or plant.statement.infinite)):
        with suppress(InputError):  # a law may be proved where no lower bound is
            region = min(max(2 * asked, 0.1), 1) if isinstance(asked, float) else 0.15
            settings, limit = SearchSettings(judges_laws=False), min(share * seconds, 120)
            given = findings_of(refined(problem, settings, gap, region, limit, progress))

    def say(line: str) -> None:
        if progress:
            progress(f"{time.monotonic() - began:6.1f} s  {line}")

    with clock.job(0.9 * seconds - (time.monotonic() - began), 0.9 * (1 - share) * seconds), single_threaded_blas():
        start, units = _start_and_units(plant, given, asked)
        request = Request(
            plant=plant,
            start=start,
            starts=_box(plant, asked, start, units),
            law=schedule,
            period=period,
            noise=noise,
            units=units,
            path=_usual_run(given),
            controller=given.controller.at if given and given.is_solved else None,
            floor_on=cache(lambda box: _best_floor(given, box)),
            say=say,
        )
        outcome = outcome_of(request)
    if outcome.theorem is None:
        return Guarantee(problem, None, outcome.reason)
    base = (given and given.certificate) or Certificate(definition.document, None)
    sheet, theorem = outcome.theorem.sheet, outcome.theorem
    values, theorem = ((), theorem) if sheet is None else ((base.values[sheet],), replace(theorem, sheet=0))
    certificate = decode(encode(replace(base, conditional=None, values=values, guarantee=theorem)))
    if not (verdict := verdict_on(certificate)):
        return Guarantee(problem, None, f"the checker refused what was found: {verdict.reason}")
    return Guarantee(problem, certificate, outcome.reason)


def _length(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name}: expected a finite number from zero up, not {shorten(value)}")
    return float(value)


def _by_state(plant: Plant, what: str, given: Mapping[Any, Any]) -> dict[int, Any]:
    names = [x.name for x in plant.statement.states]
    for name in (name for name in map(name_of, given) if name not in names):
        raise InputError(f"{what}: '{shorten(name)}' is not a state; {suggest(name, names)}")
    return {names.index(name_of(name)): value for name, value in given.items()}


def _side(what: str, value: Any) -> Interval:
    try:
        lower, upper = map(float, (value, value) if isinstance(value, numbers.Real) else value)
    except (TypeError, ValueError):
        raise InputError(f"{what}: expected a number, or two bounds [lo, hi], not {shorten(value)}") from None
    if not 0 <= upper - lower < math.inf:
        raise InputError(f"{what}: the bounds must be finite, with the lower one first")
    return lower, upper


def _checked_starts(plant: Plant, starts: Any) -> float | dict[int, Interval] | None:
    """None stands for the largest region."""
    if isinstance(starts, Mapping):
        states, sides = plant.statement.states, _by_state(plant, "starts", starts)
        sides = {i: _side(f"starts: {states[i]}", side) for i, side in sides.items()}
        for i, (lower, upper) in sides.items():
            if lower < plant.statement.state_box[i][0] or upper > plant.statement.state_box[i][1]:
                raise InputError(f"starts: those of {states[i]} reach beyond its bounds under [states]")
        return sides
    if starts is None or (isinstance(starts, str) and starts.strip().lower() == "largest"):
        if starts and not plant.statement.infinite:
            raise InputError("starts: 'largest' is for a regulator; on a finite horizon give a share or bounds")
        return None if plant.statement.infinite else _USUAL_SHARE
    if isinstance(starts, bool) or not isinstance(starts, numbers.Real) or not 0 <= float(starts) <= 1:
        raise InputError(f"starts: expected a share from 0 to 1, bounds by state, or 'largest', not {shorten(starts)}")
    return float(starts)


def _noise(plant: Plant, errors: Any) -> tuple[float, ...]:
    if errors is not None and not isinstance(errors, Mapping):
        raise InputError(f"errors: expected a dictionary by state, not {shorten(errors)}")
    noise = [0.0] * plant.n
    for i, error in _by_state(plant, "errors", errors or {}).items():
        what = f"errors: {plant.statement.states[i]}"
        noise[i] = _length(what, error) if isinstance(error, numbers.Real) else max(map(abs, _side(what, error)))
    return tuple(noise)


def _schedule(plant: Plant, reader: Reader, law: Any) -> Schedule:
    names, symbols = [u.name for u in plant.controls], (TIME, *plant.statement.states)
    if callable(law) and not isinstance(law, sp.Basic):
        raise InputError("law: expected formulas by input, as text or in SymPy, and not a function")
    with located("law"):
        texts = to_text(list(law) if isinstance(law, sp.MatrixBase) else law)
    if not isinstance(texts, dict):
        texts = texts if isinstance(texts, list) else [texts]
        texts = dict(zip(names, texts)) if len(texts) == len(names) else {}
    for name in texts.keys() - set(names):
        raise InputError(f"law: '{shorten(name)}' is not an input; {suggest(name, names)}")
    if len(texts) < len(names) or not names:
        raise InputError(f"law: expected one formula for each input: {', '.join(names) or 'there are none'}")
    row, known = [], {name: value for name, value in reader.names.items() if name not in map(str, plant.disturbances)}
    for name in names:
        with located(f"law: {name}"):
            formula = exact_form(reader.parsed(texts[name], known).value)
            if formula.has(Signal) or not formula.free_symbols <= set(symbols[plant.statement.infinite :]):
                raise InputError(f"may hold only the states{'' if plant.statement.infinite else ', t'} and constants")
            row.append(written(formula, symbols))
    return Schedule((0.0,), (tuple(row),))


def _start_and_units(plant: Plant, given: Findings | None, asked: Any) -> tuple[np.ndarray, np.ndarray]:
    """A state without bounds has the range of twice its motion; in a regulator, twice the most that any state moves."""
    statement = plant.statement
    stated = bounds(statement.starts[0].ranges)
    start = np.clip(0, *stated)
    motions = np.maximum(np.abs(start), np.abs(start).max() or 1.0)
    if given and given.trajectory:
        start = np.clip(given.trajectory.states[:, 0], *stated)
        motions = Surroundings.of(given.definition.model, given.trajectory, 0).lengths[1 : 1 + plant.n]
    for i, (lower, upper) in asked.items() if isinstance(asked, dict) else ():
        start[i] = start[i] if lower <= start[i] <= upper else (lower + upper) / 2
        motions[i] = max(motions[i], upper - lower)
    widths = np.diff(statement.state_box)[:, 0]
    return start, np.where(np.isfinite(widths) & (widths > 0), widths, 2 * motions)


def _box(plant: Plant, asked: Any, start: np.ndarray, units: np.ndarray) -> Box:
    """Within the states' bounds. A state that is not named has just its stated start."""
    if asked is None:
        return ()
    reach = units * (asked if isinstance(asked, float) else 0)
    sides = {
        i: (float(f"{x - r:.14g}"), float(f"{x + r:.14g}")) if r else (x, x)  # so that 0.7 - 0.055 reads as 0.645
        for i, (x, r) in enumerate(zip(start.tolist(), reach.tolist()))
    }
    inner = [(enclose(lower)[1], enclose(upper)[0]) for lower, upper in plant.statement.state_ranges]
    sides |= asked if isinstance(asked, dict) else {}
    return tuple((min(max(low, a), b), max(min(high, b), a)) for (low, high), (a, b) in zip(sides.values(), inner))


def _usual_run(given: Findings | None) -> Trajectory | None:
    """A regulator has no best trajectory, but its controller shows where it settles."""
    if given and given.is_solved and given.definition.statement.infinite:
        run = given.simulate()
        return run if np.isfinite(run.states).all() and np.isfinite(run.inputs).all() else None
    return given.trajectory if given else None


def _best_floor(given: Findings | None, starts: Box) -> tuple[int, sp.Expr] | None:
    """The v that is highest in the middle of the starts, among those that hold on all of them."""
    floors = []
    for number, claim in enumerate(given.certificate.values if given and given.certificate else ()):
        assert given is not None
        with suppress(SosctrlError):
            v = floor_on(given.definition.model, claim, starts)
            middle = dict(zip(given.definition.statement.states, np.mean(starts, axis=1).tolist()))
            floors.append((float(sp.sympify(v.xreplace(middle))), -number, v))
    return (-max(floors)[1], max(floors)[2]) if floors else None
