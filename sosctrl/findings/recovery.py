"""From a solver's point back to the user's terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosctrl.certificate.parts import Witness
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.extraction import Starts, extract, fitted_controller, starts_of
from sosctrl.findings.functions import SolvedParts
from sosctrl.findings.moments import measures_of
from sosctrl.findings.piecewise import ChartMap
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.build import Relaxation
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.result import Result


@dataclass(frozen=True)
class Recovered:
    """What a solved program gives, once its closed loops have run."""

    figures: dict[str, Any]  # fields of the solution
    runs: list[Trajectory]  # of the moment controller, from each point that stands for the initial condition


def recover(
    problem: Problem,
    relaxation: Relaxation,
    form: ConicForm,
    result: Result,
    probes: Starts | None = None,
    witness: Witness | None = None,
) -> Recovered:
    """Probes are starts to choose the controller on, and the first is the stated one. A witness has the proved v."""
    geometry = ChartMap(problem, relaxation.scaled)
    z = result.z * relaxation.cost_scale
    measures = measures_of(relaxation, result)
    starts = probes or starts_of(geometry, relaxation, result)
    extraction = extract(geometry, relaxation, form, measures, starts)
    if probes:
        extraction = replace(extraction, runs=extraction.runs[:1])
        starts = Starts(probes.states[:, :1], np.ones(1))
    proved = {"v": [[Polynomial.known(own.exponents, own.coefficients) for own in witness.v]]} if witness else {}
    central = np.abs(starts.states - (starts.states @ starts.weights)[:, None]).sum(axis=0).argsort()
    parts = SolvedParts(
        geometry,
        functions_of(relaxation, z) | proved,
        _multipliers(relaxation, z),
        measures,
        extraction.controller,
        starts.states[:, central[len(central) // 2]],  # a typical start: the central one often needs no control
    )
    figures = {
        "controller_cost": extraction.expected_cost(starts),
        "controller_miss": extraction.worst_miss,
        "controller_violation": extraction.worst_run.violation,
        "controller_breach": extraction.worst_run.worst,
        "parts": parts,
    }
    return Recovered(figures, extraction.runs)


def fitted_parts(
    problem: Problem, relaxation: Relaxation, form: ConicForm, result: Result, path: Trajectory
) -> SolvedParts:
    """With no closed loop run: the controller is the one that follows the path."""
    geometry, z = ChartMap(problem, relaxation.scaled), result.z * relaxation.cost_scale
    measures, multipliers = measures_of(relaxation, result), _multipliers(relaxation, z)
    controller = fitted_controller(geometry, relaxation, form, measures, path)
    return SolvedParts(geometry, functions_of(relaxation, z), multipliers, measures, controller, path.states[:, 0])


def _multipliers(relaxation: Relaxation, z: np.ndarray) -> tuple[float, ...]:
    return tuple(float(multiplier.at(z).values.sum()) for multiplier in relaxation.multipliers)


def functions_of(relaxation: Relaxation, z: np.ndarray) -> dict[str, list[list[Polynomial]]]:
    """p and q are rates: the program holds them multiplied by the piece's duration."""
    pieces, zero = relaxation.scaled.pieces, Polynomial.constant(relaxation.size, 0.0)
    inputs = [relaxation.scaled.atlas.lifting.places[u] for u in relaxation.scaled.statement.inputs]

    def of(name: str, index: int | None, rate: bool) -> list[Polynomial]:
        return [
            own.functions[name][index].at(z / (piece.duration if rate else 1))
            if own.functions and index is not None
            else zero
            for own, piece in zip(relaxation.running, pieces)
        ]

    free = pieces[0].frame.inputs
    return {
        "v": [[v.at(z) for v in relaxation.v.values()]],
        "w": [of("w", 0, False)],
        "q": [of("q", 0, True)],
        "p": [of("p", free.index(u) if u in free else None, True) for u in inputs],
    }
