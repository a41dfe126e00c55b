"""The bound that a v for each node of a network proves. docs/certificates.rst gives the argument.

Within a stay, the cost adds up as in one mode. Each jump adds ``its cost + v after - v before``, which is claimed to be
at least zero, or at least minus a toll that is paid for every transition that the cap allows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp
from flint import arb, fmpq, fmpq_mpoly

from sosctrl.certificate.claims import least_of, polynomial_on, witnessed_bound
from sosctrl.certificate.parts import NetworkWitness, Passing, Proof, Stay, Step
from sosctrl.errors import InputError, located
from sosctrl.model.atlas import Atlas
from sosctrl.model.chart import Chart
from sosctrl.model.cover import confirm_stay
from sosctrl.model.enclosed import rational
from sosctrl.model.graph import Passage
from sosctrl.model.narrowing import Floors, Limits, confirm_energies, confirm_implied, latest_end, narrowed, rest_floor
from sosctrl.model.presence import Presence, Tour, by_cell, grid_of, limits_in, narrowed_network, network_floors
from sosctrl.problem.expressions import TIME
from sosctrl.problem.intervals import Box, Interval, around, enclose, holds
from sosctrl.problem.network import Link, Network, Node, looping, threshold
from sosctrl.problem.statement import Statement


class Endless(InputError):
    """A residual is paid on a cycle of transitions that can be taken any number of times."""


@dataclass(frozen=True)
class _Held:
    """A node that is entered, with its chart and its v for each of its cells on the grid."""

    presence: Presence
    atlas: Atlas
    cells: Mapping[int, tuple[Chart, fmpq_mpoly]]


def network_bound(
    network: Network, step: Step, cutoff: float, anywhere: bool = False
) -> tuple[float, dict[str, float]]:
    """The bound and what each residual cost it. With ``anywhere``, v must hold from any time and state as well."""
    witness = step.witness
    if step.kind != "bound" or not step.limits.used(network.overview) <= {"states", "horizon", "energies"}:
        raise InputError("with modes there is one step, a bound, which may limit only states, time and energies")
    if not isinstance(witness, NetworkWitness):
        _confirm_floors(network, step.floors)
        if witness or (floor := rest_floor(network.first, step.floors)) is None:
            raise InputError("the cost has no floor, or the witness is not one for modes")
        return enclose(floor.xreplace({TIME: sp.S.Zero}))[0], {}
    tour = tour_of(network, witness.implied, step.limits, step.floors, cutoff, witness.counted)
    (nodes, links), grid = tour.unfolded, grid_of(tour.inner.first, witness.cuts)
    if (len(witness.stays), len(witness.passings)) != (len(nodes), len(links)) or not (nodes and witness.stays[0]):
        raise InputError("there must be one stay for each node, that of the start first, and one passing for each link")
    stays = {node: stay for node, stay in zip(nodes, witness.stays) if stay}
    _confirm_starts(tour, stays, anywhere)
    bound, losses, held = arb(0), dict[str, float](), dict[Node, _Held]()
    for node, stay in stays.items():
        with located(label := node.label):
            held[node] = _held(tour, node, stay, grid, witness.costs)
            own, lost = witnessed_bound(held[node].atlas, stay.witness, step.floors)
        bound = bound + own
        losses = losses | {f"{name} of {label}": loss for name, loss in lost.items()}
    shortfalls = []
    for link, passing in zip(links, witness.passings):
        with located(link.jump.label):
            landings = list(tour.landings(link, held[link.source].presence)) if link.source in held else []
            for landing in landings:
                _confirm_entry(tour, stays, link.target, landing.entry)
            boxes = by_cell(link.jump, network[link.jump.target], landings, grid)
            shortfalls.append(_shortfall(tour.outer, link, passing, boxes, held, witness) if boxes else 0.0)
    paid = _paid_on_links(tour.outer.cap, witness.toll, links, shortfalls)
    proved = around(bound - sum(map(arb, paid.values()), arb(0)))[0]
    return proved if witness.costs else math.inf if proved > 0 else -math.inf, losses | paid


def tour_of(
    network: Network, implied: Sequence[Sequence[Limits]], limits: Limits, floors: Floors, cutoff: float, counted: bool
) -> Tour:
    """Each mode is narrowed by what its constraints imply. A cap on time is no exit if the cut-off implies it."""
    if len(implied) != len(network.modes):
        raise InputError("there must be a list of implied limits for each mode")
    modes = dict(network.modes)
    for name, own in zip(modes, implied):
        for step in own:
            if not step.used(modes[name]) <= {"states", "inputs"}:
                raise InputError("a mode's constraints may limit only its states and its inputs")
            confirm_implied(modes[name], step, floors, math.inf)
            modes[name] = narrowed(modes[name], step)
    _confirm_floors(known := network.with_modes(modes), floors)
    if limits.horizon >= latest_end(known.first, floors, cutoff):
        known = narrowed_network(known, replace(Limits.none(known.overview), horizon=limits.horizon))
    inner = narrowed_network(known, limits)
    for name, mode in known.modes:
        confirm_energies(mode, limits_in(known, name, limits), floors, cutoff)
    return Tour(known, inner, counted)


def _confirm_floors(network: Network, floors: Floors) -> None:
    proved = network_floors(network)
    if floors.running > proved.running or floors.terminal > proved.terminal or floors.integrands:
        raise InputError("a cost is not shown to stay above its floor")


def _confirm_starts(tour: Tour, stays: Mapping[Node, Stay], anywhere: bool) -> None:
    nodes = tour.unfolded[0]
    if not anywhere:
        _confirm_entry(tour, stays, nodes[0], tour.start)
    for node in nodes if anywhere else ():
        if node not in stays or stays[node].tubes.forward or not holds(stays[node].entry, tour.everywhere(node)):
            raise InputError("a claim about v needs every node to be entered anywhere, and no tube")


def _confirm_entry(tour: Tour, stays: Mapping[Node, Stay], node: Node, arrival: Box) -> None:
    within = holds(tour.inner[node.mode].state_box, arrival[1:])
    if not (within and node in stays and len(stays[node].entry) == len(arrival) and holds(stays[node].entry, arrival)):
        raise InputError(f"the entry and the limits of {node.label} are not shown to hold every arrival")


def _held(tour: Tour, node: Node, stay: Stay, grid: Sequence[Interval], costs: bool) -> _Held:
    presence = tour.presence(node, stay.entry, stay.tubes)
    atlas, places = Atlas.of(presence.outer, stay.witness.graph), presence.cells(grid)
    if [cell.times for cell in atlas.cells] != [grid[k] for k in places] or not places:
        raise InputError("its cells are not those of the grid in which it can be")
    if stay.witness.costs != costs or len(stay.witness.v) != len(places):
        raise InputError("it needs one v for each cell, about the same cost as all others")
    confirm_stay(outer_of(presence, grid), presence.inner, presence.boxes, atlas, tour.outer.may_end(node))
    v = map(polynomial_on, stay.witness.v, atlas.running)
    return _Held(presence, atlas, dict(zip(places, zip(atlas.running, v))))


def outer_of(presence: Presence, grid: Sequence[Interval]) -> Statement:
    """A node that must be left before the last cell has no exit by a cap on time."""
    lasts = len(grid) - 1 in presence.cells(grid)
    return presence.outer if lasts else replace(presence.outer, horizon=presence.inner.horizon)


def _shortfall(
    network: Network,
    link: Link,
    passing: Passing | None,
    boxes: Mapping[int, Box],
    held: Mapping[Node, _Held],
    witness: NetworkWitness,
) -> float:
    """The most by which the link's claim can fail, in any cell."""
    jump, (source, target) = link.jump, (held[link.source], held[link.target])
    instant = threshold(jump, network[jump.source], network[jump.target])
    if passing is None or [way for way, _ in passing.graph.edges] != [Passage("ending", k, None) for k in boxes]:
        raise InputError("it needs one set for each cell in which it can be taken")
    atlas, worst = Atlas.of(instant.statement, passing.graph), arb(0)
    places = [source.atlas.lifting.coordinates_in(atlas.lifting, {})]
    places.append(target.atlas.lifting.coordinates_in(atlas.lifting, instant.after))
    toll = rational(witness.toll) if jump.waypoint is None else fmpq(0)
    for name, (way, chart) in zip(passing.graph.edge_names, atlas.edges):
        if not holds(chart.box, boxes[way.source]):
            raise InputError(f"its set in cell {way.source} is not shown to hold every way to take it")
        cells = (own.cells[way.source] for own in (source, target))
        before, after = (v.compose(*cell.seen_from(chart, own)) for (cell, v), own in zip(cells, places))
        cost = chart.ratios([jump.cost * int(witness.costs)])
        claim = cost.numerators[0] + cost.denominator * chart.one.exactly(after - before + toll)
        lowest = least_of(claim, chart, passing.proofs.get(name, Proof()), name)
        worst = worst.max(arb(-lowest) / cost.floor) if lowest < 0 else worst
    return 0.0 if worst.is_zero() else around(worst)[1]


def _paid_on_links(
    cap: int | None, toll: float, links: Sequence[Link], shortfalls: Sequence[float]
) -> dict[str, float]:
    """A link on no cycle is taken once at most. The others are transitions, which only the cap counts."""
    again = looping(links)
    paid = {f"link {k}, {links[k].jump.label}": loss for k, loss in enumerate(shortfalls) if not again[k]}
    repeated = max((loss for loss, repeats in zip(shortfalls, again) if repeats), default=0.0)
    if toll < 0 or (cap is None and toll):
        raise InputError("a toll must be at least zero, and needs a cap on transitions")
    if cap is None and repeated:
        raise Endless("without a cap on transitions, the claims of those on a cycle must hold with no loss")
    return paid | ({"the transitions": around((arb(toll) + repeated) * cap)[1]} if cap else {})
