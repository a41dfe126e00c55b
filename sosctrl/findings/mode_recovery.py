"""From a solver's point back to each node's functions, and to the route that the links' measures describe."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sosctrl.certificate.parts import NetworkWitness
from sosctrl.control.routes import Route, is_complete
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.extraction import fitted_controller, starts_of
from sosctrl.findings.functions import SolvedParts
from sosctrl.findings.modes import is_counted, part_at
from sosctrl.findings.moments import measure_of, measures_of
from sosctrl.findings.piecewise import ChartMap
from sosctrl.findings.recovery import functions_of
from sosctrl.problem.network import Link, Network, Node
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.modes import NetworkRelaxation
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.result import Result

_LONGEST = 200


def node_parts(
    problem: Problem,
    network: Network,
    relaxation: NetworkRelaxation,
    form: ConicForm,
    result: Result,
    path: Trajectory,
    witness: NetworkWitness | None = None,
) -> dict[Node, SolvedParts]:
    """Each moment controller has the cut-off with which it follows the path best. A witness has the proved v."""
    found, counted, z = {}, is_counted(relaxation.nodes), result.z * relaxation.cost_scale
    proved = [stay.witness.v for stay in witness.stays if stay] if witness else []
    for k, (node, own) in enumerate(relaxation.nodes.items()):
        geometry, measures = ChartMap(problem, own.scaled, mode=node.mode), measures_of(own, result)
        first = np.mean(own.scaled.atlas.cells[0].box, axis=1) if k else starts_of(geometry, own, result).states[:, 0]
        functions = functions_of(own, z)
        functions |= {"v": [[Polynomial.known(v.exponents, v.coefficients) for v in proved[k]]]} if proved else {}
        stays = part_at(network, path, None, node, counted, geometry)[0]
        controller = fitted_controller(geometry, own, form, measures, stays)
        found[node] = SolvedParts(geometry, functions, (), {} if witness else measures, controller, first)
    return found


@dataclass(frozen=True)
class Use:
    """The mass that takes a link in one cell, with its mean time and its mean state just before."""

    mass: float
    time: float
    state: np.ndarray


def uses_of(network: Network, relaxation: NetworkRelaxation, result: Result) -> dict[Link, list[Use]]:
    def of(link: Link) -> Iterator[Use]:
        source, lifting = network[link.source.mode], relaxation.plan.passings[link].atlas.lifting
        for claim in relaxation.claims[link].values():
            frame, mass = claim.frame, max(claim.mass(result.moments), 1e-12)
            measure = measure_of(relaxation.program, result, claim.groups, lifting.coordinates)
            means = frame.centres + frame.radii * np.clip(
                measure.coefficients(np.eye(frame.size, dtype=np.int16)) / mass, -1, 1
            )
            values = means[[lifting.places[symbol] for symbol in source.symbols[: 1 + len(source.states)]]]
            yield Use(mass, float(values[0]), values[1:])

    return {link: list(of(link)) for link in relaxation.claims}


def likeliest_route(network: Network, uses: dict[Link, list[Use]]) -> tuple[Route, list[Use]] | None:
    """Each link is taken when the mass that has taken it passes a half; failing that, the one with most mass left."""
    node, route, taken, spent = Node(network.start), Route(), list[Use](), dict.fromkeys(uses, 0.0)
    for _ in range(_LONGEST):
        left = {link: sum(use.mass for use in own) - spent[link] for link, own in uses.items() if link.source == node}
        if not left or (network.may_end(node) and sum(max(mass, 0) for mass in left.values()) < 0.5):
            break

        def next_use(link: Link, left: dict[Link, float] = left) -> Use:
            passed = np.cumsum([use.mass for use in uses[link]]) >= spent[link] + min(left[link], 1) / 2
            return uses[link][int(passed.argmax()) if passed.any() else -1]

        likely = [link for link, mass in left.items() if mass >= 0.5]
        link = min(likely, key=lambda own: next_use(own).time) if likely else max(left, key=left.__getitem__)
        taken.append(next_use(link))
        spent[link] += 1
        node = link.target
        route = (*route, network.jumps.index(link.jump))
    while route and not is_complete(network, route):
        route = route[:-1]
    return (route, taken[: len(route)]) if is_complete(network, route) else None
