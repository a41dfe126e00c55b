"""The bound that a v for each node of a hybrid system proves. docs/certificates.rst gives the argument.

Within a stay, the cost adds up as ``claims.py`` says. Each jump adds ``its cost + v after - v before``, which is
claimed to be at least zero, or at least minus a toll that is paid for every transition that the cap allows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from flint import arb, fmpq

from sosctrl.certificate.claims import paid_for_integrals, stay_bound, worst_shortfall
from sosctrl.certificate.parts import HybridWitness, Passing, Stay, Step, Witness
from sosctrl.certificate.values import CellValue, cell_values
from sosctrl.errors import InputError, located
from sosctrl.model import cover
from sosctrl.model.atlas import Atlas
from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import Enclosed, rational
from sosctrl.model.flowpipe import Flowpipe, Unfolding, by_cell, grid_of
from sosctrl.model.graph import Passage
from sosctrl.model.narrowing import limits_in, narrowed
from sosctrl.problem.hybrid import HybridSystem, Link, Node, looping, threshold
from sosctrl.problem.intervals import Box, Interval, around, holds

Outcome = tuple[float, dict[str, float]]


class Endless(InputError):
    """A residual is paid on a cycle of transitions that can be taken any number of times."""


@dataclass(frozen=True)
class _Held:
    """A node that is entered, with its v for each of its cells on the grid.

    A second layer's places follow those of the whole grid.
    """

    flowpipe: Flowpipe
    atlas: Atlas
    cells: Mapping[int, CellValue]


def witnessed_bound(known: HybridSystem, step: Step, anywhere: bool) -> Outcome:
    """The bound and what each residual cost it. With ``anywhere``, v must hold from any time and state as well."""
    inner = known if step.kind == "shrink" else narrowed(known, step.limits)
    witness, grid = _by_nodes(inner, step)
    unfolding = Unfolding(known, inner, witness.counted)
    nodes, links = unfolding.unfolded
    if (len(witness.stays), len(witness.passings)) != (len(nodes), len(links)) or not (nodes and witness.stays[0]):
        raise InputError("there must be one stay for each node, that of the start first, and one passing for each link")
    stays = {node: stay for node, stay in zip(nodes, witness.stays) if stay}
    _confirm_grid(unfolding, step, grid)
    _confirm_starts(unfolding, stays, anywhere)
    multipliers = stays[nodes[0]].witness.multipliers
    bound, losses, held = paid_for_integrals(known.first, multipliers), dict[str, float](), dict[Node, _Held]()
    for node, stay in stays.items():
        with located(None if known.plain else node.label):
            if (stay.witness.costs, stay.witness.multipliers) != (witness.costs, multipliers):
                raise InputError("it must be about the same cost as all others, with the same multipliers")
            held[node] = _held(unfolding, node, stay, grid, step)
            gained, lost = stay_bound(held[node].atlas, list(held[node].cells.values()), stay.witness, step.floors)
        bound += gained
        losses |= {name if known.plain else f"{name} of {node.label}": loss for name, loss in lost.items()}
    shortfalls = []
    for link, passing in zip(links, witness.passings):
        with located(link.jump.label):
            boxes = _ways_to_take(unfolding, link, stays, held, grid)
            if step.kind == "shrink":
                boxes |= {place + len(grid): box for place, box in boxes.items()}
            shortfalls.append(_shortfall(known, link, passing, boxes, held, witness) if boxes else 0.0)
    paid = _paid_on_links(known.cap, witness.toll, links, shortfalls)
    proved = around(bound - sum(map(arb, paid.values()), arb(0)))[0]
    if not witness.costs:
        proved = math.inf if proved > 0 else -math.inf
    return proved, losses | paid


def _by_nodes(hybrid: HybridSystem, step: Step) -> tuple[HybridWitness, list[Interval]]:
    """The witness, and the spans of time that its cells have. That of a plain problem is just its one stay."""
    witness = step.witness
    if isinstance(witness, Witness) and hybrid.plain:
        grid = [cell.box[0] for cell in witness.graph.cells if cell.box]
        stays = (Stay((), step.tubes, witness),)
        whole = HybridWitness((), False, (), witness.costs, 0.0, stays, ())
        return whole, grid[: len(grid) // 2] if step.kind == "shrink" else grid
    if not isinstance(witness, HybridWitness):
        raise InputError("the witness is not one for modes")
    if hybrid.plain:
        raise InputError("the witness is one for modes, and the problem has none")
    return witness, grid_of(hybrid.first, witness.cuts)


def _confirm_grid(unfolding: Unfolding, step: Step, grid: Sequence[Interval]) -> None:
    if step.kind == "shrink":
        if unfolding.inner.first.infinite or any(before[1] != after[0] for before, after in pairwise(grid)):
            raise InputError("a shrinking needs an end and the same cells twice, which may not overlap")
        if any(times not in grid for times, _ in step.limits.corridor):
            raise InputError("each box of the corridor needs a cell with the same span of time")
    cover.confirm_grid(unfolding.inner.first, grid)


def _confirm_starts(unfolding: Unfolding, stays: Mapping[Node, Stay], anywhere: bool) -> None:
    nodes = unfolding.unfolded[0]
    if unfolding.outer.plain:
        if not (anywhere or cover.holds_the_starts(unfolding.outer.first, unfolding.inner.first)):
            raise InputError("the limits do not hold the start")
    elif not anywhere:
        _confirm_entry(unfolding, stays, nodes[0], unfolding.start)
    else:
        for node in nodes:
            if (
                node not in stays
                or stays[node].tubes.forward
                or not holds(stays[node].entry, unfolding.everywhere(node))
            ):
                raise InputError("a claim about v needs every node to be entered anywhere, and no tube")


def _confirm_entry(unfolding: Unfolding, stays: Mapping[Node, Stay], node: Node, arrival: Box) -> None:
    within = holds(unfolding.inner[node.mode].state_box, arrival[1:])
    if not (within and node in stays and len(stays[node].entry) == len(arrival) and holds(stays[node].entry, arrival)):
        raise InputError(f"the entry and the limits of {node.label} are not shown to hold every arrival")


def _held(unfolding: Unfolding, node: Node, stay: Stay, grid: Sequence[Interval], step: Step) -> _Held:
    """The cells hold every trajectory at the node, and the edges are all the ways to go on or to end there."""
    flowpipe = unfolding.flowpipe(node, stay.entry, stay.tubes)
    atlas, places = Atlas.of(flowpipe.outer, stay.witness.graph), flowpipe.cells(grid)
    cells, outer, inner = atlas.cells[: len(places)], flowpipe.outer_on(grid), flowpipe.inner
    if [cell.times for cell in cells] != [grid[k] for k in places] or not places:
        raise InputError("its cells are not those of the grid in which it can be")
    endings = step.kind != "fence" and unfolding.outer.may_end(node)
    if step.kind == "shrink":
        corridor = limits_in(unfolding.outer, node.mode, step.limits).corridor
        needs = cover.layered(inner, cells, cover.slabs(cells, corridor, not unfolding.outer.plain), endings)
        cells, places = cells * 2, [*places, *(place + len(grid) for place in places)]
    else:
        needs = cover.passages(outer, inner, flowpipe.boxes, cells, endings)
    if atlas.cells != cells:
        raise InputError("it needs the cells of the grid once, and in a shrinking the same cells twice")
    cover.confirm_boxes(inner, flowpipe.boxes, atlas)
    cover.confirm_edges(atlas, list(needs))
    # A backward tube holds only those trajectories that reach the target within the limits. Forward tubes alone
    # could show that all do, but that is a step of its own.
    if stay.tubes.backward and (not endings or (outer.state_box, outer.horizon) != (inner.state_box, inner.horizon)):
        raise InputError("a backward tube cannot be used where trajectories may leave")
    return _Held(flowpipe, atlas, dict(zip(places, cell_values(atlas, stay.witness.v))))


def _ways_to_take(
    unfolding: Unfolding, link: Link, stays: Mapping[Node, Stay], held: Mapping[Node, _Held], grid: Sequence[Interval]
) -> dict[int, Box]:
    """By the place on the grid, a box that holds them. Each must land in the next node's entry."""
    landings = list(unfolding.landings(link, held[link.source].flowpipe)) if link.source in held else []
    for landing in landings:
        _confirm_entry(unfolding, stays, link.target, landing.entry)
    return by_cell(link.jump, unfolding.outer[link.jump.target], landings, grid)


def _shortfall(
    hybrid: HybridSystem,
    link: Link,
    passing: Passing | None,
    boxes: Mapping[int, Box],
    held: Mapping[Node, _Held],
    witness: HybridWitness,
) -> float:
    """The most by which the link's claim can fail, in any cell."""
    jump, (source, target) = link.jump, (held[link.source], held[link.target])
    instant = threshold(jump, hybrid[jump.source], hybrid[jump.target])
    if passing is None or [way for way, _ in passing.graph.edges] != [Passage("ending", k, None) for k in boxes]:
        raise InputError("it needs one set for each cell in which it can be taken")
    atlas, worst = Atlas.of(instant.statement, passing.graph), arb(0)
    places = [source.atlas.lifting.coordinates_in(atlas.lifting, {})]
    places.append(target.atlas.lifting.coordinates_in(atlas.lifting, instant.after))
    toll = rational(witness.toll) if jump.waypoint is None else fmpq(0)

    def claim_on(cell: int, part: Chart) -> tuple[Enclosed, fmpq]:
        before, after = (node.cells[cell].on(part, coordinates) for node, coordinates in zip((source, target), places))
        cost = part.ratios([jump.cost * int(witness.costs)])
        return cost.numerators[0] + cost.denominator * part.one.exactly(after - before + toll), cost.floor

    for name, (way, chart) in zip(passing.graph.edge_names, atlas.edges):
        if not holds(chart.box, boxes[way.source]):
            raise InputError(f"its set in cell {way.source} is not shown to hold every way to take it")
        worst = worst.max(arb(worst_shortfall(name, chart, partial(claim_on, way.source), passing.proofs)))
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
