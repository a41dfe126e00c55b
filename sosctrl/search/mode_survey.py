"""From a network and a trajectory of it to a scope in which a program can be built, and is well scaled."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import sympy as sp

from sosctrl import limits as caps
from sosctrl.concurrency import cached_property
from sosctrl.control.trajectory import Trajectory
from sosctrl.model.expansion import Singular
from sosctrl.model.narrowing import Limits, narrowed, rest_floor, running_box
from sosctrl.model.presence import narrowed_network
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, hull, is_empty, is_finite
from sosctrl.problem.network import Network
from sosctrl.problem.statement import Statement
from sosctrl.search.implied import cap_on_time, energy_of, padded
from sosctrl.search.mode_scope import NetworkScope
from sosctrl.search.surroundings import Surroundings
from sosctrl.search.survey import CUTOFF_MARGIN, HOPELESS, WIDE, free_inputs

_EXIT_MARGIN, _ASSUMED_MARGIN = 1.0, 0.3  # of the motion, on each side
_ROUNDS = 8  # in which limits grow to hold the resets


class NetworkSurvey:
    """A trajectory with a cost gives a cut-off. It need not be admissible: no proof rests on it.

    With ``anywhere``, the scopes are for a claim about v, which can use neither the start nor a cut-off.
    """

    def __init__(self, network: Network, path: Trajectory, anywhere: bool = False, counted: bool = False) -> None:
        self.network, self.path, self.anywhere, self.counted = network, path, anywhere, counted
        self.cost = None if anywhere else path.cost
        #: By time and the states of all modes: the margins of a box with exits, on the lower and the upper side.
        self.margins = np.full((2, 1 + len(network.overview.states)), _EXIT_MARGIN)

    def surroundings(self, mode: str) -> Surroundings:
        """Of a mode's states and inputs, wherever on the path they have a value; else of their values nearest zero."""
        own, path = self.network[mode], self.path

        def extremes(symbols: tuple[sp.Symbol, ...], names: tuple[str, ...], rows: np.ndarray) -> np.ndarray:
            found = (rows[names.index(symbol.name)] for symbol in symbols)
            known = [row[np.isfinite(row)] for row in found]
            return np.array([(row.min(), row.max()) if len(row) else (0, 0) for row in known]).reshape(-1, 2)

        states = extremes(own.states, path.state_names, path.states)
        inputs = extremes(own.inputs, path.input_names, path.inputs)
        outline = replace(path, time=np.array([0, path.final_time]), states=states, inputs=inputs)
        return Surroundings.of(own if mode == self.network.start else replace(own, starts=()), outline, 1.0)

    def _plain(self, assumed: Limits | None) -> NetworkScope:
        """With the cut-off, the cap on time that it implies, and the inputs that need no bounds."""
        scope = replace(NetworkScope.whole(self.network), assumed=assumed, counted=self.counted, anywhere=self.anywhere)
        units: dict[sp.Symbol, Interval] = {}
        for u in self.network.overview.inputs:
            found = [
                dict(free_inputs(own, self.surroundings(name))).get(u)
                for name, own in scope.known.modes
                if u in own.inputs
            ]
            units |= {u: hull([(side,) for side in found if side])[0]} if all(found) else {}
        if self.cost is None:
            return replace(scope, units=units)
        rest = rest_floor(scope.known.first, scope.floors)
        room = abs(self.cost) if rest is None else self.cost - float(rest.subs(scope.known.first.symbols[0], 0))
        cutoff = self.cost + CUTOFF_MARGIN * max(min(room, abs(self.cost) or room), 0) + 1e-9 * abs(self.cost)
        limits = replace(scope.limits, horizon=cap_on_time(scope.known.first, scope.floors, cutoff))
        capped, energies = narrowed_network(scope.known, limits), []
        for j, u in enumerate(capped.overview.inputs):
            most = [energy_of(own, u, scope.floors, cutoff) or math.inf for _, own in capped.modes if u in own.inputs]
            energies += [(j, max(most))] * (max(most) < math.inf)
        return replace(scope, limits=replace(limits, energies=tuple(energies)), cutoff=cutoff, units=units)

    @cached_property
    def wide(self) -> NetworkScope:
        """Narrowed only by what needs no program."""
        return self._plain(None)

    def too_wide(self, scope: NetworkScope, factor: float = WIDE) -> set[str]:
        """The names, among time and the states, whose boxes would serve as no scale."""
        try:
            nodes, horizon = scope.touring.nodes, scope.horizon
            boxes = [
                (n.mode, hull([b for b in v.presence.boxes if not is_empty(b)] + [v.entry[1:]]))
                for n, v in nodes.items()
            ]
        except Singular:
            boxes, horizon = [(name, own.state_box) for name, own in scope.known.modes], math.inf
        names = set()
        for mode, box in boxes:
            own = scope.known[mode]
            ratios = self.surroundings(mode).ratios(((0.0, horizon), *box, *own.input_box))
            names |= {x.name for x, ratio in zip(own.states, ratios[1:]) if ratio > factor}
            names |= {"t"} if own.free_time and ratios[0] > factor / 4 else set()
        return names

    def _limits(self, known: Network, names: set[str], margins: np.ndarray) -> Limits:
        """These names are held near the path in every mode, and so is what else a singularity calls for."""
        whole, boxes, horizons = known.overview, list[tuple[Statement, Statement]](), []
        for mode, own in known.modes:
            near, columns = self.surroundings(mode), [0, *(1 + whole.states.index(x) for x in own.states)]
            near = replace(near, margins=np.hstack([margins[:, columns], np.full((2, len(own.inputs)), margins.max())]))
            held = near.limits(own, [i for i, symbol in enumerate(own.symbols) if symbol.name in names])
            boxes.append((own, narrowed(own, held)))
            horizons.append(held.horizon)

        sides: dict[sp.Symbol, list[tuple[Interval, Interval]]] = defaultdict(list)
        for own, narrow in boxes:
            for symbol, pair in zip(own.symbols[1:], zip(running_box(own)[1:], running_box(narrow)[1:])):
                sides[symbol].append(pair)
        states, inputs = (tuple(_widest_limit(sides[x]) for x in own) for own in (whole.states, whole.inputs))
        return replace(Limits.none(whole), states=states, inputs=inputs, horizon=max(horizons))

    def with_exits(self) -> NetworkScope | None:
        """Boxes near the trajectory with no assumption; None if leaving them has no floor, or an input needs bounds."""
        scope = self.wide
        limits = self._limits(scope.known, self.too_wide(scope), self.margins)
        if not scope.has_floor or limits.inputs != scope.limits.inputs:
            return None
        scope = replace(
            scope, limits=replace(scope.limits, states=limits.states, horizon=min(limits.horizon, scope.limits.horizon))
        )
        for _ in range(_ROUNDS if scope.obstacle else 0):
            try:
                overflows = list(scope.touring.overflows())
            except Singular:
                return None
            if not overflows:
                break
            scope = replace(scope, limits=replace(scope.limits, states=self._holding(scope.limits.states, overflows)))
        return None if scope.obstacle else scope

    def _holding(self, box: Box, overflows: list[tuple[str, Box]]) -> Box:
        sides = dict(zip(self.network.overview.states, box))
        for mode, after in overflows:
            for x, side in zip(self.network[mode].states, after):
                lower, upper = padded(side)
                sides[x] = (
                    lower if side[0] < sides[x][0] else sides[x][0],
                    upper if side[1] > sides[x][1] else sides[x][1],
                )
        return tuple(sides.values())

    def assuming(self) -> NetworkScope:
        """Boxes near the trajectory as assumptions. An input keeps its own bounds where the proof can use them."""
        known = self.wide.known
        inputs = {u.name for _, own in known.modes for u, side in zip(own.inputs, own.input_box) if not is_finite(side)}
        names = {"t", *(x.name for x in known.overview.states)} | inputs - {u.name for u in self.wide.units}
        margin = _ASSUMED_MARGIN if self.path.cost is not None else 2 * _EXIT_MARGIN
        return self._plain(self._limits(known, names, np.full(self.margins.shape, margin)))

    def scopes(self) -> Iterator[NetworkScope]:
        """Those that can be built, the least assuming first."""
        unassuming = self._unassuming()
        usable = (own for own in unassuming if own and not own.obstacle and not self.too_wide(own, HOPELESS))
        yield from map(self.capped, islice(usable, 1))
        yield from filter(None, [self.capped_assuming()])

    def _unassuming(self) -> Iterator[NetworkScope | None]:
        if not self.too_wide(self.wide):
            yield self.wide
        yield self.with_exits()
        yield self.wide

    def capped_assuming(self) -> NetworkScope | None:
        scope = self.assuming()
        return None if scope.assumed == Limits.none(self.network.overview) or scope.obstacle else self.capped(scope)

    def capped(self, scope: NetworkScope) -> NetworkScope:
        """A cycle that may take no time and cost nothing needs a cap on transitions. If none is stated, assume one."""
        if scope.granted.cap is not None or not scope.may_chatter:
            return scope
        return replace(
            scope,
            assumed=replace(scope.assumed or Limits.none(self.network.overview), transitions=caps.TRANSITIONS_TAKEN),
        )


def _widest_limit(pairs: Sequence[tuple[Interval, Interval]]) -> Interval:
    """From each mode's bounds and narrowed side: the side that holds them all, and open where none is narrowed."""
    ends = hull([(narrow,) for _, narrow in pairs])[0]
    lower, upper = (ends[k] if any(own[k] != narrow[k] for own, narrow in pairs) else EVERYTHING[k] for k in (0, 1))
    return lower, upper
