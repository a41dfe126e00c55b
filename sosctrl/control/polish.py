"""Upper bounds: local solves from guesses, of which only what the adaptive integrator confirms is kept."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from sosctrl import clock
from sosctrl.control import meshes
from sosctrl.control.breaches import TOLERANCE, Run
from sosctrl.control.choices import Choosing
from sosctrl.control.collocation import Collocation, Mesh
from sosctrl.control.multiphase import Multiphase
from sosctrl.control.phases import Itinerary, Phases
from sosctrl.control.routes import Route
from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.control.transcription import Transcription
from sosctrl.forks import side_by_side

_ROUNDS = 6  # of corrections and margins on one mesh
_MESHES = 3  # each twice as fine as the last, before a candidate is given up
_REMESHINGS, _UNSETTLED = 4, 5e-3
_SAME = 1e-4  # coarse optima this close in cost are taken to be one
_GLANCE = 0.3  # the work that a mere guess is worth, while an optimum waits
_INSTANT = 1e-8  # of the whole time


class Polisher:
    """Keeps the best admissible trajectory from one start. A coarse mesh ranks guesses, a fine one finishes.

    Every method may be cut short by the clock, and then keeps what it had found. Its itineraries are in the terms of
    each phase's transcription, which is the usual one unless another is given.
    """

    def __init__(self, phases: Phases, transcription: Callable[[System], Transcription] | None = None) -> None:
        self.phases, self._transcription = phases, transcription
        self.best: Trajectory | None = None
        #: The cheapest coarse optimum. It is not checked, and bounds nothing.
        self.sketch: Trajectory | None = None
        self.intervals = meshes.INTERVALS
        self._guesses = phases.guesses()
        self._drawn: list[Trajectory] = []  # guesses that are not tried yet
        self._transcribed: dict[System, Transcription] = {}
        self._waiting: list[Itinerary] = []  # coarse optima that are not finished yet
        self._seen: list[float] = []
        self._best_coarse = math.inf
        self._solved: Itinerary | None = None  # the best
        self._holds_inputs = False
        self._failures, self._needs_finer = 0, False
        self._has_last_resort = transcription is None

    @property
    def is_busy(self) -> bool:
        """Whether a coarse optimum that promises more than the best still waits to be finished."""
        return bool(self._waiting) and _cost(self._waiting[0]) < self._best_coarse

    @property
    def mesh_error(self) -> float:
        """Ten times what the step from the coarse mesh suggests that the present one still costs, relatively."""
        if self.best is None or self.mixes or self._best_coarse in (math.inf, _cost(self.best)):
            return math.inf
        step = abs(self._best_coarse / (_cost(self.best) or 1e-300) - 1)
        return 10 * step * (meshes.COARSE_INTERVALS / self.intervals) ** 2

    @property
    def mixes(self) -> bool:
        """Whether the best control switches quickly between inputs."""
        solved = self._solved
        return solved is not None and any(way.mixes(part) for way, part in zip(self._ways(solved.route), solved.parts))

    def first_guess(self) -> Trajectory:
        return next(self.phases.guesses())

    def explore(self, count: int, until_found: bool = False) -> None:
        """Solve coarsely from some more guesses of our own. To stop at once, where that is allowed, is no find."""
        if until_found:
            for guess in islice(self._guesses, count):
                if self.sketch and self.sketch.final_time > _INSTANT * guess.final_time:
                    return
                self.consider(guess)
        else:
            self._drawn.extend(islice(self._guesses, max(count - len(self._drawn), 0)))
            for _ in self._considering(self._drawn[:count]):
                del self._drawn[0]

    def consider(self, *paths: Trajectory) -> None:
        """Solve coarsely from each."""
        deque(self._considering(paths), maxlen=0)

    def _considering(self, paths: Sequence[Trajectory]) -> Iterator[None]:
        """Yields as it takes up each. Once one optimum is known, no solve depends on those before it."""
        with closing(side_by_side(self._coarse_optimum, paths, pays=self.sketch is not None)) as optima:
            for _ in paths:
                yield
                self._note(next(optima))

    @property
    def _is_finer(self) -> bool:
        """Where nothing at all is found, the mesh may be at fault, so every third guess gets a finer one."""
        return self._needs_finer or (self.sketch is None and self._failures % 3 == 2)

    def _coarse_optimum(self, path: Trajectory) -> Itinerary | None:
        guess = self._modelled(replace(path, cost=None))
        guess = replace(guess, parts=meshes.lasting(guess.parts, 1e-2))
        held = self._held(guess.route)
        coarse = [meshes.coarse_mesh(guess.parts, k, held[k], self._is_finer) for k in range(len(held))]
        parts = self._program(guess, coarse).solve_from_afar(250, 1e-7)
        return replace(guess, parts=parts) if parts else None

    def _note(self, found: Itinerary | None) -> None:
        if found is None:
            self._failures += 1
            return
        self._needs_finer, cost = self._is_finer, _cost(found)
        if not any(abs(cost - other) <= _SAME * abs(other) for other in self._seen):
            self._seen.append(cost)
            self._waiting = sorted([*self._waiting, found], key=_cost)
            if self.sketch is None or cost <= _cost(self.sketch):
                self.sketch = self.phases.joined(self._realised(found))

    def adopt(self, path: Trajectory) -> None:
        if self._keep(self.phases.judged(path)):
            self.sketch, self._solved, self._best_coarse = path, self._modelled(path), _cost(path)

    def finish(self, fallbacks: Iterable[Trajectory] = ()) -> None:
        """Finish the coarse optima that promise more than the best so far. Failing all, try the guesses."""
        if self.best is None and self._has_last_resort:  # what follows may be cut short
            with clock.optional(_GLANCE):
                self._keep(self.phases.judged(self.first_guess()))
        while self.is_busy:
            if self._finish(self._waiting[0]):
                self._best_coarse = _cost(self._waiting[0])
            del self._waiting[0]
        for guess in [*fallbacks, self.first_guess()]:
            if self._solved is None and self._has_last_resort:  # the coarse mesh may be too coarse; it is worth a try
                self._has_last_resort = False
                self._finish(self._modelled(replace(guess, cost=None)))
            if self._solved is None:
                self._keep(self.phases.judged(guess))
            if self.phases.system.statement.free_time:  # stopping at once is a trajectory too
                first = (self.best or guess).states[:, :1]
                at_once = replace(guess, time=np.zeros(1), states=first, inputs=guess.inputs[:, :1], jumps=())
                self._keep(self.phases.judged(at_once))

    def sharpen(self) -> None:
        """Solve again on a mesh three times as fine."""
        self.intervals *= 3
        if self._solved:
            self._finish(self._solved)

    def costates(self, path: Trajectory) -> Trajectory | None:
        """Of the local optimum at this trajectory, in place of its states; None if IPOPT does not find that again."""
        guess = self._modelled(path)
        if not (solved := self._on_a_fine_mesh(guess, self.intervals, [np.zeros(0)] * len(guess.parts))):
            return None
        systems, parts = (leg.system for leg in self.phases.legs(guess.route)), solved[2].costates()
        parts = [replace(part, inputs=np.zeros((system.m, len(part.time)))) for system, part in zip(systems, parts)]
        return self.phases.joined(replace(guess, parts=parts))

    def _ways(self, route: Route) -> list[Transcription]:
        systems = [leg.system for leg in self.phases.legs(route)]
        for system in systems:
            if system not in self._transcribed:
                usual = Choosing if system.choices else Transcription
                self._transcribed[system] = (self._transcription or usual)(system)
        return [self._transcribed[system] for system in systems]

    def _held(self, route: Route) -> list[bool]:
        return [way.held or self._holds_inputs for way in self._ways(route)]

    def _modelled(self, path: Trajectory) -> Itinerary:
        guess = self.phases.parted(path)
        return replace(guess, parts=[way.modelled(part) for way, part in zip(self._ways(guess.route), guess.parts)])

    def _realised(self, solved: Itinerary) -> Itinerary:
        """A leg that IPOPT has made as short as it may takes no time at all, which a guard may demand exactly."""
        shortest = _INSTANT * sum(part.final_time for part in solved.parts)
        parts = [way.realised(part) for way, part in zip(self._ways(solved.route), solved.parts)]
        parts = [replace(part, time=0 * part.time) if part.final_time < shortest else part for part in parts]
        return replace(solved, parts=parts)

    def _program(self, guess: Itinerary, grids: Sequence[Mesh]) -> Multiphase:
        given = zip(self._ways(guess.route), grids, guess.parts)
        phases = [Collocation(way.model, self.phases.start, mesh, part) for way, mesh, part in given]
        return Multiphase(self.phases.legs(guess.route), phases)

    def _finish(self, guess: Itinerary) -> bool:
        """Whether an admissible trajectory was found near the guess."""
        intervals, nodes, found = self.intervals, [np.zeros(0)] * len(guess.parts), False
        for _ in range(_MESHES):
            held = self._held(guess.route)
            if not (solved := self._on_a_fine_mesh(guess, intervals, nodes)):
                return found
            guess, grids, program = solved
            guess, checked, runs = self._settle(program, guess)
            if checked.admissible and any(phase.kernels.kinks for phase in program.phases):
                # A rounded kink costs in proportion to its width.
                sharper = self._program(guess, [replace(mesh, rounding=mesh.rounding / 15) for mesh in grids])
                if closer := sharper.solve(150, 1e-9, near=True):
                    self._settle(sharper, replace(guess, parts=closer))
            unseen = [] if any(map(len, nodes)) else _unseen_stops(guess, runs)
            if any(map(len, unseen)):
                nodes, found = unseen, found or bool(checked.admissible)
                guess = _as_replayed(guess, runs)  # for the scales
            elif checked.admissible:
                return True
            elif held == self._held(guess.route):  # a breach between nodes falls with the square of the step
                factor = np.clip(1.3 * math.sqrt((checked.violation or 0) / TOLERANCE), 2, 6)
                intervals = min(int(intervals * factor), meshes.MOST_INTERVALS)
        return found

    def _on_a_fine_mesh(
        self, guess: Itinerary, intervals: int, nodes: Sequence[np.ndarray]
    ) -> tuple[Itinerary, list[Mesh], Multiphase] | None:
        """The nodes move to where the last optimum bends, for as long as that changes the cost much.

        That can take long, so each optimum on the way is kept: to go on from, and as a first upper bound.
        """
        found, held, is_waiting = None, self._held(guess.route), bool(self._waiting) and guess is self._waiting[0]
        for _ in range(_REMESHINGS):
            guess = replace(guess, parts=meshes.lasting(guess.parts, 1e-4))
            grids = [meshes.fine_mesh(guess.parts, k, held[k], intervals, nodes[k]) for k in range(len(held))]
            program, before = self._program(guess, grids), _cost(guess)
            parts = None
            if before < math.inf:
                parts = program.solve(120, 1e-9, near=True) or program.solve(250, 1e-9, near=True, wary=True)
            if not (parts := parts or program.solve_from_afar(400, 1e-9)):
                break
            found = (guess := replace(guess, parts=parts)), grids, program
            if abs(_cost(guess) - before) < _UNSETTLED * abs(_cost(guess)):
                break
            if is_waiting and self.best is None:
                self._waiting[0] = guess
                self._keep(self.phases.replayed(self._realised(guess))[0])
        return found

    def _settle(self, program: Multiphase, solved: Itinerary) -> tuple[Itinerary, Trajectory, list[Run]]:
        """Corrections and margins grow until the accurate run keeps every constraint.

        Returns the last optimum, the verdict on its control, and the runs that this rests on.
        """
        ways = self._ways(solved.route)
        for left in reversed(range(_ROUNDS)):
            checked, runs = self.phases.replayed(self._realised(solved))
            self._solved = solved if self._keep(checked) else self._solved
            drift = np.max([_drift(*leg) for leg in zip(program.phases, solved.parts, runs)])
            if (checked.admissible and drift < 1e-4) or not left:
                break
            if _leaves_the_input_set(checked, ways) and not all(self._held(solved.route)):
                self._holds_inputs = True
                break
            is_mendable = not drift < 1e-8 and program.correct([way.steps for way in ways]) < 0.1
            for phase, way, run in zip(program.phases, ways, runs) if drift < (1e-5 if is_mendable else 1e-2) else ():
                depths = meshes.breach_depths(phase, run, way.modelled_inputs(run))
                phase.margins += 1.5 ** (_ROUNDS - left) * depths  # bolder each time, as the breaches get smaller
                is_mendable = is_mendable or bool(depths.any())
            if not (is_mendable and (parts := program.solve(100, 1e-10, anchored=True) or program.solve(300, 1e-9))):
                break
            solved = replace(solved, parts=parts)
        return solved, checked, runs

    def _keep(self, checked: Trajectory) -> bool:
        """Whether it is the new best."""
        if checked.admissible and (self.best is None or _cost(checked) < _cost(self.best)):
            self.best = checked
        return self.best is checked


def _cost(path: Trajectory | Itinerary) -> float:
    cost = (path.parts[0] if isinstance(path, Itinerary) else path).cost
    return math.inf if cost is None else cost


def _drift(phase: Collocation, solved: Trajectory, run: Run) -> float:
    """How far the accurate run is from the optimum, as a share of the motion."""
    apart = np.abs(resample(run.time, run.states, solved.time) - solved.states).max(axis=1)
    return float(np.max(apart / np.maximum(run.scales[:, 0], phase.mesh.least_radii)))


def _unseen_stops(solved: Itinerary, runs: Sequence[Run]) -> list[np.ndarray]:
    """One of several phases has no cost of its own to compare."""
    parts = solved.parts if len(runs) == 1 else [replace(part, cost=None) for part in solved.parts]
    return list(map(meshes.unseen_stops, runs, parts))


def _as_replayed(solved: Itinerary, runs: Sequence[Run]) -> Itinerary:
    parts = [replace(part, states=resample(run.time, run.states, part.time)) for part, run in zip(solved.parts, runs)]
    return replace(solved, parts=parts)


def _leaves_the_input_set(checked: Trajectory, ways: Sequence[Transcription]) -> bool:
    """Between nodes, by more than a margin could mend: the set is not convex."""
    texts = [c.text for way in ways for c in way.system.statement.input_path if not c.equality]
    return (checked.violation or 0) > 1e-3 and any(text in (checked.worst or "") for text in texts)
