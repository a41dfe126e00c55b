"""Where a proof for a network looks, the programs that it can build there, and what they prove."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import sympy as sp

from sosctrl.certificate.check import proved_bound, proved_margin
from sosctrl.certificate.modes import Endless, outer_of, tour_of
from sosctrl.certificate.parts import NetworkWitness, Stay, Step, Theorem, ValueClaim
from sosctrl.concurrency import cached_property
from sosctrl.control.trajectory import Trajectory
from sosctrl.model.atlas import Atlas, Cell
from sosctrl.model.cover import holds_the_starts, passages
from sosctrl.model.expansion import Singular
from sosctrl.model.graph import Passage
from sosctrl.model.narrowing import Floors, Limits, rest_floor
from sosctrl.model.presence import by_cell, grid_of, jump_floor, narrowed_network, network_floors
from sosctrl.problem.intervals import Box, Interval, enclose, hull, is_empty
from sosctrl.problem.network import Link, Network, Node, looping, threshold
from sosctrl.relaxation.build import Plan
from sosctrl.relaxation.certify import witness_of
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.modes import NetworkPlan, NetworkRelaxation, PassingPlan, StayPlan
from sosctrl.relaxation.scaled import ScaledGraph
from sosctrl.search import implied
from sosctrl.search.planner import snapped
from sosctrl.search.proposal import Proposal, link_atlas
from sosctrl.search.scope import Scope, below, first_bounded, with_bound
from sosctrl.search.structure import followers, is_large
from sosctrl.search.touring import Touring, touring
from sosctrl.search.tubes import cell_box
from sosctrl.search.variables import Style
from sosctrl.sos.result import Result


@dataclass(frozen=True, eq=False)
class NetworkScope:
    """What is shown, assumed or held by exits for the trajectories of a network."""

    network: Network
    #: Beyond these a trajectory exits, unless it must cost more than the cut-off to get there.
    limits: Limits
    cutoff: float = math.inf
    assumed: Limits | None = None
    counted: bool = False
    #: Whether the proof must hold from any state, and not only from the start.
    anywhere: bool = False
    #: A typical range for each input that the proof does not confine to its bounds.
    units: Mapping[sp.Symbol, Interval] = field(default_factory=dict)

    @classmethod
    def whole(cls, network: Network) -> "NetworkScope":
        return cls(network, Limits.none(network.overview))

    @cached_property
    def granted(self) -> Network:
        return narrowed_network(self.network, self.assumed) if self.assumed else self.network

    @cached_property
    def _implied(self) -> dict[str, Scope]:
        bare = {name: replace(own, terminal=()) for name, own in self.granted.modes}
        return {name: implied.by_constraints(Scope(own, True)) for name, own in bare.items()}

    @property
    def implied(self) -> tuple[tuple[Limits, ...], ...]:
        return tuple(tuple(step.limits for step in own.steps) for own in self._implied.values())

    @cached_property
    def known(self) -> Network:
        known = {name: replace(own.known, terminal=self.network[name].terminal) for name, own in self._implied.items()}
        return self.granted.with_modes(known)

    @cached_property
    def floors(self) -> Floors:
        floors = network_floors(self.known)
        return Floors(below(floors.running), below(floors.terminal), ())

    @property
    def has_floor(self) -> bool:
        return rest_floor(self.known.first, self.floors) is not None

    @cached_property
    def touring(self) -> Touring:
        tour = tour_of(self.granted, self.implied, self.limits, self.floors, self.cutoff, self.counted)
        if not tour.inner.first.horizon.is_finite:
            raise Singular("the final time has no cap")
        return touring(tour, self.anywhere)

    @property
    def horizon(self) -> float:
        return float(self.touring.tour.inner.first.horizon)

    @cached_property
    def obstacle(self) -> str | None:
        """Why no program can be built."""
        try:
            tour = self.touring.tour
            if not (self.anywhere or holds_the_starts(tour.outer.first, tour.inner.first)):
                return "a start that the optimiser chooses has no bounds"
            if any(self.touring.overflows()):
                return "a reset leads out of every box that was tried"
            return None if self.least_degree else ""
        except Singular as error:
            return str(error)

    @property
    def may_chatter(self) -> bool:
        """Whether some cycle of transitions may take no time and cost nothing, so that its claims allow no margin."""
        pairs = {pair for pair in self.touring.instants() if jump_floor(self.known, pair[0].jump) <= 0}
        while ends := {pair for pair in pairs if not any(pair[1] == first for first, _ in pairs)}:
            pairs -= ends
        return bool(pairs)

    @cached_property
    def least_degree(self) -> int:
        stays, passings = self._atlases((), 2, 0)
        scaled = (ScaledGraph(atlas) for atlas in (*(own for own, _ in stays.values()), *passings.values()))
        return max(own.least_degree("compact") for own in scaled)

    @cached_property
    def first_layout(self) -> Layout:
        """A state enters v linearly if it is a follower wherever it is a state, and no jump has it."""
        modes, jumps = [own for _, own in self.known.modes], self.known.jumps
        barred = {x.name for own in modes for x in own.states if x.name not in followers(own)}
        barred |= {
            x.name
            for jump in jumps
            for own in (jump.cost, *(c.expression for c in jump.guard))
            for x in own.free_symbols
        }
        for jump in jumps:
            changed = [(x, value) for x, value in zip(self.known[jump.target].states, jump.reset) if x != value]
            barred |= {y.name for x, value in changed for y in (x, *value.free_symbols)}
        while more := {
            x.name
            for own in modes
            for y, rate in zip(own.states, own.dynamics)
            for x in own.states
            if rate.has(x) and y.name in barred and x.name not in barred
        }:
            barred |= more
        names = {x.name for x in self.known.overview.states} - barred
        return Layout(frozenset(names if any(map(is_large, modes)) else ()), lean=True)

    def snapped(self, cuts: Sequence[float]) -> tuple[float, ...]:
        """With a cut at each end of a waypoint's span."""
        marks = {enclose(time)[1] for times in self.network.waypoints for time in times}
        return snapped(self.known.first, self.horizon, cuts, sorted(marks - {0}))

    def first_cuts(self, path: Trajectory, pieces: int) -> tuple[float, ...]:
        """Equal pieces, with the cuts moved to the path's jumps where those are few."""
        jumps = sorted({float(path.time[sample]) for sample, _ in path.jumps} if path.cost is not None else ())
        marks = [t for t, before in zip(jumps, [0, *jumps]) if before + 0.02 * self.horizon < t < 0.98 * self.horizon]
        even = [self.horizon * k / pieces for k in range(1, pieces)]
        return self.snapped(snapped(self.known.first, self.horizon, even, marks if len(marks) < pieces else ()))

    def _atlases(
        self, cuts: Sequence[float], degree: int, extra: int
    ) -> tuple[dict[Node, tuple[Atlas, int]], dict[Link, Atlas]]:
        tour = self.touring.tour
        grid, stays = grid_of(tour.inner.first, cuts), {}
        style = Style(enveloped=True, kept_angles=tuple(x.name for x in self.network.overview.states))
        for node, visited in self.touring.nodes.items():
            presence = visited.presence
            whole = hull([box for box in presence.boxes if not is_empty(box)] + [visited.entry[1:]])
            places = presence.cells(grid)
            cells = [Cell(grid[k], cell_box(presence.inner, presence.boxes, whole, grid[k], True)) for k in places]
            edges = passages(outer_of(presence, grid), presence.inner, presence.boxes, cells, tour.outer.may_end(node))
            units = {u: unit for u, unit in self.units.items() if u in presence.inner.inputs}
            stays[node] = Proposal(presence.inner, cells, list(edges), units, style).atlas(degree, extra), places[0]
        passings = {}
        for link, landings in self.touring.landings.items():
            modes = tour.outer[link.source.mode], tour.outer[link.target.mode]
            instant, boxes = threshold(link.jump, *modes), by_cell(link.jump, modes[1], landings, grid)
            before, after = (stays[node][0].lifting for node in (link.source, link.target))
            given = [*before.meanings[: before.coordinates], *after.renamed(instant.after)[: after.coordinates]]
            edges_of: Iterator[tuple[Passage, Box]] = ((Passage("ending", k, None), box) for k, box in boxes.items())
            passings[link] = link_atlas(instant.statement, list(edges_of), given, style, degree)
        return stays, passings

    def plan(
        self, degree: int, cuts: Sequence[float], form: str = "compact", extra: int = 0, layout: Layout | None = None
    ) -> NetworkPlan:
        """The compact form stands in wherever the paper's does not apply to some mode."""
        cuts, layout, known = self.snapped(cuts), layout or Layout(), self.touring.tour.outer
        for lowered in range(degree, 0, -2):  # denominators may leave envelopes less room than was thought
            atlases, passings = self._atlases(cuts, lowered, extra)
            scaled = {node: ScaledGraph(atlas) for node, (atlas, _) in atlases.items()}
            form = "compact" if any(own.obstacle_to_paper_form for own in scaled.values()) else form
            least = max(own.least_degree(form) for own in (*scaled.values(), *map(ScaledGraph, passings.values())))
            if least <= degree:
                break
        degree, links = max(degree, least), self.touring.tour.unfolded[1]
        repeats = dict(zip(links, looping(links)))
        stays = {
            node: StayPlan(Plan(own, form, degree, self.floors, extra, layout), atlases[node][1])
            for node, own in scaled.items()
        }
        plans = {
            link: PassingPlan(
                link,
                threshold(link.jump, known[link.source.mode], known[link.target.mode]),
                atlas,
                repeats[link],
                degree,
                layout,
            )
            for link, atlas in passings.items()
        }
        transitions = [link for link in plans if link.jump.waypoint is None]
        binds = known.cap is not None and (any(repeats[link] for link in transitions) or len(transitions) > known.cap)
        return NetworkPlan(stays, plans, cuts, known.cap, binds and not self.counted)

    def _step(self, relaxation: NetworkRelaxation, result: Result, kept: float) -> Step:
        nodes, links = self.touring.tour.unfolded
        stays = (
            Stay(own.entry, own.tubes, witness_of(relaxation.nodes[node], result, kept))
            if (own := self.touring.nodes.get(node))
            else None
            for node in nodes
        )
        passings = (relaxation.passing(link, result, kept) for link in links)
        toll, cuts = relaxation.toll(result) * kept, relaxation.plan.cuts
        witness = NetworkWitness(
            self.implied, self.counted, cuts, relaxation.costs, toll, tuple(stays), tuple(passings)
        )
        return Step("bound", self.limits, self.floors, witness=witness)

    def theorem(self, relaxation: NetworkRelaxation, result: Result) -> Theorem | None:
        """Whatever the checker can prove from a solved program; None if that is nothing."""
        return first_bounded(lambda kept: self._proved(self._step(relaxation, result, kept), relaxation.cost_scale))

    def trivial(self) -> Theorem | None:
        floors = network_floors(self.granted)
        step = Step(
            "bound", Limits.none(self.network.overview), Floors(below(floors.running), below(floors.terminal), ())
        )
        return self._proved(step, 0.0) if rest_floor(self.granted.first, step.floors) is not None else None

    def _proved(self, step: Step, scale: float) -> Theorem | None:
        draft = Theorem(-math.inf, (step,), self.cutoff, self.assumed)
        with suppress(Endless):
            return with_bound(draft, proved_bound(self.network, draft)[0], scale)
        return None

    def value_claim(self, relaxation: NetworkRelaxation, result: Result) -> ValueClaim | None:
        def proved(kept: float) -> ValueClaim:
            draft = ValueClaim(0.0, self._step(relaxation, result, kept), self.assumed)
            return replace(draft, margin=proved_margin(self.network, draft) + 1e-15 * relaxation.cost_scale)

        with suppress(Endless):
            return first_bounded(proved)
        return None
