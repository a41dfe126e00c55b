"""Upper bounds through modes: the legs of a route are collocated together, and the times of the jumps are free."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import casadi
import numpy as np

from sosctrl.control.breaches import TOLERANCE
from sosctrl.control.choices import ChoosingPolisher
from sosctrl.control.collocation import Collocation, Mesh, solver_options
from sosctrl.control.nlp import Block, Kernel, Optimum, minimise, using_casadi
from sosctrl.control.polish import Polisher, adapted_mesh, breach_depths, is_new, unseen_stops, with_nodes
from sosctrl.control.routes import Leg, Route, judged, legs_of, replay_route
from sosctrl.control.symbolic import symbolic
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.problem.network import Network

_COARSE, _FINE, _LEAST = 48, 180, 8  # intervals over all the legs, and the fewest for one
_BRIEF = 2e-2  # of the whole time: a shorter leg takes its scales from the whole route
_ROOM = 5e-10  # in scaled units; less than the least duration of a leg, which so stays above zero
_INSTANT = 1e-8  # of the whole time
_ROUNDS = 7


@dataclass(frozen=True)
class Itinerary:
    """A route, and a trajectory for each leg. Those of an optimum are in the terms of each leg's model."""

    route: Route
    parts: Sequence[Trajectory]
    cost: float = math.inf


@lru_cache(maxsize=256)
def _helper(leg: Leg) -> Polisher:
    """It knows what the local solver is given for a leg, and how a solution of that becomes a control."""
    return (ChoosingPolisher if leg.system.choices else Polisher)(leg.system, 0)


@lru_cache(maxsize=256)
def _link(leg: Leg, following: Leg) -> tuple[Kernel, list[int]]:
    """The rows that tie the start of the next leg to the end of this one, where it is not fixed."""
    free = [i for i, (lower, upper) in enumerate(following.system.statement.starts[0].ranges) if lower != upper]
    with using_casadi():
        count = leg.system.n + len(free)
        z, centres, radii = (casadi.SX.sym("a", count) for _ in range(3))
        point = casadi.vertsplit(centres + radii * z)
        values = dict(zip(leg.system.statement.states, point))
        rows = [
            (after - symbolic(leg.reset[i], values, defaultdict(lambda: 1e-9))) / radii[k]
            for k, (i, after) in enumerate(zip(free, point[leg.system.n :]), leg.system.n)
        ]
        return Kernel(z, casadi.vertcat(centres, radii), casadi.vertcat(casadi.SX(0, 1), *rows)), free


class _Joint:
    """The collocations of all legs of a route as one program."""

    def __init__(self, legs: Sequence[Leg], meshes: Sequence[Mesh], guesses: Sequence[Trajectory]) -> None:
        self.legs = legs
        self._optimum: Optimum | None = None
        self.programs = [
            Collocation(_helper(leg).model, 0, mesh, guess) for leg, mesh, guess in zip(legs, meshes, guesses)
        ]
        self._unit = sum(program.total_units[0] for program in self.programs)
        for program in self.programs:
            program.total_units[0] = self._unit

    def solve(self, iterations: int, tolerance: float, near: bool = False) -> list[Trajectory] | None:
        blocks = []
        rows = [np.zeros((2, 0))]
        offsets = np.cumsum([0, *(len(own.point) for own in self.programs)])

        def height() -> int:
            return sum(own.shape[1] for own in rows)

        for program, offset in zip(self.programs, offsets):
            own, bounds = program.blocks()
            blocks += [
                replace(b, unknowns=b.unknowns + offset, rows=np.where(b.rows, b.rows + height(), 0)) for b in own
            ]
            rows.append(bounds)
        for k, (before, after) in enumerate(zip(self.programs, self.programs[1:])):
            kernel, free = _link(self.legs[k], self.legs[k + 1])
            if free:
                ends = np.hstack([before.states_at(-1, offsets[k]), after.states_at(0, offsets[k + 1])[:, free]])
                blocks.append(
                    Block(
                        kernel, ends[:1].astype(int), ends[1:].reshape(1, -1), 1 + height() + np.arange(len(free))[None]
                    )
                )
                rows.append(np.zeros((2, len(free))))
        point, bounds = (
            np.hstack(own) for own in zip(*((program.point, program.bounds()) for program in self.programs))
        )
        options = solver_options(iterations, tolerance, near)
        if len(self.programs) > 1:  # a guard may leave a leg no time at all, and IPOPT needs some room inside
            options["bound_relax_factor"] = _ROOM
        found = minimise(blocks, point, bounds, np.hstack(rows), options, self._optimum)
        if found is None:
            return None
        self._optimum = found
        parts = zip(self.programs, np.split(found.point, offsets[1:-1]))
        return [program.adopt(Optimum(own, found.rows[:1], {})) for program, own in parts]


class Relay:
    """Keeps the best admissible trajectory of a network, as a polisher does for one mode."""

    def __init__(self, network: Network) -> None:
        self.network, self.intervals = network, _FINE
        self.best: Trajectory | None = None
        #: The cheapest coarse optimum. It is not checked, and bounds nothing.
        self.sketch: Itinerary | None = None
        self._waiting: list[Itinerary] = []
        self._seen: list[float] = []
        self._best_coarse = math.inf
        self._solved: Itinerary | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting) and self._waiting[0].cost < self._best_coarse

    def realised(self, solved: Itinerary) -> list[Trajectory]:
        """A leg that IPOPT has made as short as it may takes no time at all, which a guard may demand exactly."""
        shortest = _INSTANT * sum(part.final_time for part in solved.parts)
        parts = [_helper(leg).realised(part) for leg, part in zip(legs_of(self.network, solved.route), solved.parts)]
        return [replace(part, time=0 * part.time) if part.final_time < shortest else part for part in parts]

    def _joint(self, guess: Itinerary, intervals: int, fine: bool, nodes: Sequence[np.ndarray] = ()) -> _Joint:
        """``nodes`` has, for each leg, shares of its time that a fine mesh must hold."""
        legs, meshes = legs_of(self.network, guess.route), []
        total = sum(part.final_time for part in guess.parts) or 1.0
        for leg, part, wanted in zip(legs, guess.parts, nodes or [np.zeros(0)] * len(legs)):
            count = max(_LEAST, round(intervals * (part.final_time / total + 1 / len(legs)) / 2))
            steered = _helper(leg).held
            if fine:
                shares = with_nodes(adapted_mesh(part, count), wanted)
                mesh = Mesh(shares, 3, steered, rounding=0.01 / count, roughness=1e-4 / intervals)
            else:
                mesh = Mesh(np.linspace(0, 1, count + 1), 2, steered, rounding=1e-2, roughness=1e-3)
            if part.final_time < _BRIEF * total:
                mesh = replace(mesh, least_radii=_BRIEF * _ranges_along(guess.parts, part.state_names))
            meshes.append(mesh)
        return _Joint(legs, meshes, guess.parts)

    def consider(self, guess: Itinerary) -> None:
        legs = legs_of(self.network, guess.route)
        total = sum(part.final_time for part in guess.parts) or 1.0
        parts = [
            replace(_helper(leg).modelled(_lasting(part, 1e-2 * total)), cost=None)
            for leg, part in zip(legs, guess.parts)
        ]
        found = self._joint(replace(guess, parts=parts), _COARSE, False).solve(200, 1e-7)
        cost = min(part.cost or 0.0 for part in found) if found else math.inf
        if found and is_new(cost, self._seen):
            self._seen.append(cost)
            self._waiting = sorted([*self._waiting, Itinerary(guess.route, found, cost)], key=lambda own: own.cost)
            self.sketch = min(self._waiting[0], self.sketch or self._waiting[0], key=lambda own: own.cost)

    def finish(self) -> None:
        while self.is_busy:
            if self._finish(self._waiting[0], self.intervals) or self._finish(self._waiting[0], 3 * self.intervals):
                self._best_coarse = self._waiting[0].cost
            del self._waiting[0]

    def sharpen(self) -> None:
        self.intervals *= 3
        if self._solved:
            self._finish(self._solved, self.intervals)

    def _finish(self, guess: Itinerary, intervals: int, nodes: Sequence[np.ndarray] = ()) -> bool:
        """Corrections and margins grow until the accurate run keeps every constraint."""
        total = sum(part.final_time for part in guess.parts) or 1.0
        joint = self._joint(
            replace(guess, parts=[_lasting(part, 1e-4 * total) for part in guess.parts]), intervals, True, nodes
        )
        solved = joint.solve(150, 1e-9, near=True) or joint.solve(400, 1e-9)
        for _ in range(_ROUNDS):
            if solved is None:
                break
            first = np.clip(solved[0].states[:, 0], *joint.legs[0].system.start_bounds[0])
            runs = replay_route(joint.legs, first, self.realised(found := Itinerary(guess.route, solved)))
            if self.offer(checked := judged(self.network, guess.route, runs, TOLERANCE)):
                self._solved = found
            if checked.admissible or checked.cost is None:
                return bool(checked.admissible)
            unseen = [unseen_stops(run, replace(part, cost=None)) for part, (run, _) in zip(solved, runs)]
            if not nodes and any(map(len, unseen)):
                return self._finish(found, intervals, unseen)
            for leg, program, part, (run, _) in zip(joint.legs, joint.programs, solved, runs):
                drift = np.abs(resample(run.time, run.states, part.time) - part.states) / run.scales
                program.correct(_helper(leg).steps)
                program.margins += (
                    1.5 * breach_depths(program, run, _helper(leg).modelled_inputs(run)) * (drift.max() < 1e-5)
                )
            solved = joint.solve(100, 1e-10, near=True)
        return False

    def offer(self, checked: Trajectory) -> bool:
        """Whether it is the new best."""
        cheaper = self.best is None or (checked.cost or 0.0) < (self.best.cost or 0.0)
        self.best = checked if checked.admissible and cheaper else self.best
        return self.best is checked


def _ranges_along(parts: Sequence[Trajectory], names: Sequence[str]) -> np.ndarray:
    """Of some states, over all the legs that have them."""
    rows = ([part.states[part.state_names.index(name)] for part in parts if name in part.state_names] for name in names)
    return np.array([np.ptp(np.concatenate(row)) for row in rows])


def _lasting(part: Trajectory, least: float) -> Trajectory:
    """A leg of no length gives no scale."""
    if part.final_time >= least:
        return part
    return replace(part, time=np.array([0, least]), states=part.states[:, [0, -1]], inputs=part.inputs[:, [0, -1]])
