"""From a solver's point back to the user's terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosctrl.certificate.parts import HybridWitness, Witness
from sosctrl.control.trajectory import Trajectory
from sosctrl.feedback.extraction import Starts, extract, fitted_controller, starts_of
from sosctrl.feedback.moments import measures_of
from sosctrl.feedback.piecewise import ChartMap
from sosctrl.findings.functions import Nodes, SolvedParts
from sosctrl.findings.modes import is_counted, path_at
from sosctrl.problem.problem import Problem, definition_of
from sosctrl.relaxation.build import NodeProgram, Relaxation
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.result import Result


@dataclass(frozen=True)
class Recovered:
    """What a solved program gives, once its closed loops have run."""

    nodes: Nodes
    figures: dict[str, Any]  # fields of the solution
    #: Of the moment controller, from each probe, or each point that stands for the initial condition.
    runs: list[Trajectory]


def fitted_parts(problem: Problem, relaxation: Relaxation, form: ConicForm, result: Result, path: Trajectory) -> Nodes:
    """With no closed loop run: each moment controller has the cut-off with which it follows the path best."""
    found, z = {}, result.z * relaxation.cost_scale
    multipliers = tuple(relaxation.number_at(multiplier, result.z) for multiplier in relaxation.multipliers)
    for name, node in relaxation.nodes.items():
        geometry, measures = ChartMap(problem, node.scaled, mode=name.mode), measures_of(node, result)
        stays = path_at(definition_of(problem).model, path, name, is_counted(relaxation.nodes))
        controller = fitted_controller(geometry, node, form, measures, stays)
        initial = stays.states[:, 0] if stays else np.mean(node.scaled.atlas.cells[0].box, axis=1)
        found[name] = SolvedParts(geometry, _functions(node, z), multipliers, measures, controller, initial)
    return found


def recover(
    problem: Problem, relaxation: Relaxation, form: ConicForm, result: Result, probes: Starts | None = None
) -> Recovered:
    """With the cut-off that does best in closed loop, which only a problem without jumps can run for all at once.

    Probes are starts to choose the controller on, and the first is the stated one.
    """
    ((name, node),) = relaxation.nodes.items()
    geometry, measures = ChartMap(problem, node.scaled), measures_of(node, result)
    starts = probes or starts_of(geometry, node, result)
    extraction = extract(geometry, node, form, measures, starts, relaxation.cost_scale)
    runs = extraction.runs
    if probes:
        extraction = replace(extraction, runs=runs[:1])
        starts = Starts(probes.states[:, :1], np.ones(1))
    central = np.abs(starts.states - (starts.states @ starts.weights)[:, None]).sum(axis=0).argsort()
    parts = SolvedParts(
        geometry,
        _functions(node, result.z * relaxation.cost_scale),
        tuple(relaxation.number_at(multiplier, result.z) for multiplier in relaxation.multipliers),
        measures,
        extraction.controller,
        starts.states[:, central[len(central) // 2]],  # a typical start: the central one often needs no control
    )
    figures = {
        "controller_cost": extraction.expected_cost(starts),
        "controller_miss": extraction.worst_miss,
        "controller_violation": extraction.worst_run.violation,
        "controller_breach": extraction.worst_run.worst,
    }
    return Recovered({name: parts}, figures, runs)


def witnesses_in(witness: Witness | HybridWitness | None) -> list[Witness]:
    """One for each node that can be entered."""
    if isinstance(witness, HybridWitness):
        return [stay.witness for stay in witness.stays if stay]
    return [witness] if witness else []


def as_proved(nodes: Nodes, witness: Witness | HybridWitness | None) -> Nodes:
    """With the very v that a witness has, and without the moments."""
    found = {node: replace(parts, measures={}) for node, parts in nodes.items()}
    for (node, parts), proved in zip(found.items(), witnesses_in(witness)):
        v = [Polynomial.known(piece.exponents, piece.coefficients) for piece in proved.v]
        found[node] = replace(parts, functions=parts.functions | {"v": [v]})
    return found


def _functions(node: NodeProgram, z: np.ndarray) -> dict[str, list[list[Polynomial]]]:
    """p and q are rates: the program holds them multiplied by the piece's duration."""
    pieces = node.scaled.pieces
    zero = Polynomial.constant(pieces[0].frame.size, 0.0)
    inputs = [node.scaled.atlas.lifting.places[u] for u in node.scaled.statement.inputs]

    def of(name: str, index: int | None, rate: bool) -> list[Polynomial]:
        return [
            cell.functions[name][index].at(z / (piece.duration if rate else 1))
            if cell.functions and index is not None
            else zero
            for cell, piece in zip(node.running, pieces)
        ]

    free = pieces[0].frame.inputs
    return {
        "v": [[v.at(z) for v in node.v]],
        "w": [of("w", 0, False)],
        "q": [of("q", 0, True)],
        "p": [of("p", free.index(u) if u in free else None, True) for u in inputs],
    }
