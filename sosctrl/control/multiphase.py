"""Multiphase collocation: the phases of a route as one nonlinear program, in which the times of the jumps are free."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import casadi
import numpy as np

from sosctrl.control.collocation import Collocation
from sosctrl.control.nlp import Block, Kernel, Optimum, minimise, using_casadi
from sosctrl.control.routes import Leg
from sosctrl.control.symbolic import symbolic
from sosctrl.control.trajectory import Trajectory

_ROOM = 5e-10  # in scaled units; less than the least duration of a leg, which so stays above zero
_BLUNT = 0.1  # of a kink's argument
_ANCHOR, _NEARLY = 10.0, 1e-2  # in scaled units: the price of a distance, and a breach that it can remove
_NEAR = {"mu_strategy": "monotone", "mu_init": 1e-7, "bound_push": 1e-5, "bound_frac": 1e-5}
# Far from a solution the matrix is nearly singular, and MUMPS would put off pivots until its factors are dense.
_AFAR = {"perturb_always_cd": "yes", "mumps_pivtol": 1e-10, "mumps_pivtolmax": 1e-10}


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


@lru_cache(maxsize=1)
def _squared_distance() -> Kernel:
    with using_casadi():
        z, centre, weight = (casadi.SX.sym("a") for _ in range(3))
        return Kernel(z, casadi.vertcat(centre, weight), weight * (z - centre) ** 2)


def _anchored(point: np.ndarray, price: float) -> Block:
    """Adds the mean square of the distance from a point to the cost."""
    places = np.arange(len(point))[:, None]
    return Block(_squared_distance(), places, np.c_[point, np.full(len(point), price / len(point))], 0 * places)


class Multiphase:
    """Its first rows are the cost and the integrals, to which every phase adds."""

    def __init__(self, legs: Sequence[Leg], phases: Sequence[Collocation]) -> None:
        self.legs, self.phases = legs, phases
        units = np.array([phase.total_units for phase in phases])
        self._units = np.r_[units[:, 0].sum(), units[:, 1:].max(axis=0)]
        for phase in phases:
            phase.total_units = self._units
        self._offsets = np.cumsum([0, *(len(phase.point) for phase in phases)])
        #: By how much the collocation falls short of each integral.
        self._shifts = np.zeros(len(self._units) - 1)
        self._optimum: Optimum | None = None

    def solve(
        self, iterations: int, tolerance: float, near: bool = False, wary: bool = False, anchored: bool = False
    ) -> list[Trajectory] | None:
        """A local optimum, each of whose phases has the cost of the whole.

        It starts from the last one, if there is one; ``near`` says that the guess is as good. ``wary`` lowers
        the barrier only by steps, which is slower and strays less. ``anchored`` puts a price on leaving the present
        point: where the cost is nearly flat IPOPT would wander for long, and this makes it settle in a few steps.
        A solve that runs out of iterations close to a feasible point is ended in that way.
        """
        options = {"max_iter": iterations, "tol": tolerance, "constr_viol_tol": tolerance} | (
            _NEAR if near or anchored else _AFAR
        )
        options |= {"mu_strategy": "monotone", "mu_init": 1e-4 if near else 0.1} if wary else {}
        if len(self.phases) > 1:  # a guard may leave a leg no time at all, and IPOPT needs some room inside
            options["bound_relax_factor"] = _ROOM
        blocks, row_bounds = self._blocks()
        point = np.hstack([phase.point for phase in self.phases])
        bounds = np.hstack([phase.bounds() for phase in self.phases])

        def solved(start: np.ndarray, earlier: Optimum | None, anchor: float) -> Optimum | None:
            held = [_anchored(start, anchor)] if anchor else []
            chosen = options | (_NEAR if anchor else {})
            if found := minimise([*blocks, *held], start, bounds, row_bounds, chosen, earlier):
                found.rows[0] -= anchor * np.mean((found.point - start) ** 2)
            return found

        found = solved(point, self._optimum, _ANCHOR * anchored)
        if found and found.broke_down and near and not wary:  # to settle there would give up what the guess had
            return None
        if found and not found.is_feasible and found.breach < _NEARLY and not anchored:
            found = solved(found.point, found, _ANCHOR)
        if not (found and found.is_feasible):
            return None
        self._optimum = found
        for phase, part in zip(self.phases, np.split(found.point, self._offsets[1:-1])):
            phase.point = part
        cost = float(found.rows[0] * self._units[0]) - sum(phase.roughness for phase in self.phases)
        return [phase.trajectory(cost) for phase in self.phases]

    def solve_from_afar(self, iterations: int, tolerance: float) -> list[Trajectory] | None:
        """Where the quick way fails, it tries a wary one.

        Newton steps bounce across a sharp kink, so kinks then start blunt, and are sharpened while that works.
        """
        if found := self.solve(iterations, tolerance):
            return found
        if not any(phase.kernels.kinks for phase in self.phases):
            return self.solve(iterations // 2, tolerance, wary=True)
        sharpest = min(phase.mesh.rounding for phase in self.phases)
        for rounding in np.geomspace(_BLUNT, sharpest, 1 + math.ceil(math.log(_BLUNT / sharpest, 3))):
            before = [phase.rounding for phase in self.phases]
            for phase in self.phases:
                phase.rounding = rounding
            if not (sharper := self.solve(iterations // 2, tolerance, near=found is not None)):
                for phase, rounding in zip(self.phases, before):
                    phase.rounding = rounding
                break
            found = sharper
        return found

    def _blocks(self) -> tuple[list[Block], np.ndarray]:
        """The kernels in place, and the bounds on all rows but the cost."""
        integrals, totals = self.legs[0].system.statement.integral, len(self._units)
        floors = (np.array([float(c.level) for c in integrals]) - self._shifts) / self._units[1:]
        blocks, bounds = [], np.array([floors, np.where([c.equality for c in integrals], floors, np.inf)])
        for phase, offset in zip(self.phases, self._offsets):
            phase_blocks, phase_bounds = phase.blocks()
            for block in phase_blocks:
                rows = np.where(block.rows < totals, block.rows, block.rows + 1 + bounds.shape[1] - totals)
                blocks.append(replace(block, unknowns=block.unknowns + offset, rows=rows))
            bounds = np.hstack([bounds, phase_bounds])
        for k, (before, after) in enumerate(zip(self.phases, self.phases[1:])):
            kernel, free = _link(self.legs[k], self.legs[k + 1])
            if free:
                last, first = before.states_at(-1, self._offsets[k]), after.states_at(0, self._offsets[k + 1])
                ends, rows = np.hstack([last, first[:, free]]), 1 + bounds.shape[1] + np.arange(len(free))
                blocks.append(Block(kernel, ends[:1].astype(int), ends[1:].reshape(1, -1), rows[None]))
                bounds = np.hstack([bounds, np.zeros((2, len(free)))])
        return blocks, bounds

    def costates(self) -> list[Trajectory]:
        """Of each phase at the last optimum, as valued at the time zero."""
        assert self._optimum is not None
        sizes = [len(self._units) - 1, *(phase.blocks()[1].shape[1] for phase in self.phases)]
        parts = np.split(self._optimum.multipliers["lam_g0"][:, 0], np.cumsum(sizes))[1:]
        return [phase.costates(part) for phase, part in zip(self.phases, parts)]

    def correct(self, integrators: Sequence[Callable[..., np.ndarray | None]]) -> float:
        """Make the next solve agree with each phase's accurate integrator. Returns the most that a step was out by."""
        assert self._optimum is not None
        found = [
            correction for phase, integrate in zip(self.phases, integrators) if (correction := phase.correct(integrate))
        ]
        if len(found) < len(self.phases):
            return math.inf
        errors, integrals = zip(*found)
        self._shifts = np.sum(integrals, axis=0) - (self._optimum.rows[: len(self._units)] * self._units)[1:]
        return max(errors)
