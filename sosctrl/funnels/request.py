"""What a guarantee is asked for, and the steps that a funnel and a region of attraction share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from sosctrl.certificate.loop_claims import Funnel, Place, Stretch
from sosctrl.certificate.loop_parts import LoopTheorem
from sosctrl.concurrency import cached_property
from sosctrl.control.system import Function, bounds, typical, vectorise
from sosctrl.control.trajectory import Trajectory
from sosctrl.feedback.scheduled import FrameMap
from sosctrl.funnels.prover import Prover
from sosctrl.funnels.samples import Loop
from sosctrl.model.closed_loop import Schedule, Vicinity
from sosctrl.problem.intervals import Box
from sosctrl.problem.plant import Plant

_ROUNDING = 1e-10  # of an input's size: what is allowed for a law that is evaluated in doubles
_MOST_STRETCH = 10
_DEPTH = 0.02  # of how much a constraint varies over a section


@dataclass(frozen=True, eq=False)
class Request:
    plant: Plant
    start: np.ndarray
    #: Empty for the largest region.
    starts: Box
    #: The user's own.
    law: Schedule | None
    period: float
    noise: tuple[float, ...]
    #: Each state's range.
    units: np.ndarray
    #: The best trajectory, and the moment controller.
    path: Trajectory | None
    controller: Callable[[float, np.ndarray], np.ndarray] | None
    #: For a box of starts: the number of a v and its formula, which is below the optimum there.
    floor_on: Callable[[Box], tuple[int, sp.Expr] | None]
    say: Callable[[str], None]

    @cached_property
    def shape(self) -> np.ndarray:
        """The units in which a funnel is kept round: the states' own, stretched towards the shape of the starts."""
        shares = np.diff(self.starts)[:, 0] / self.units if self.starts else 0 * self.units
        if not shares.any():
            return self.units
        stretches = np.clip(shares / np.median(shares[shares > 0]), 1 / _MOST_STRETCH, _MOST_STRETCH)
        return self.units * np.where(shares > 0, stretches, 1.0)

    def loop(self, law: Schedule) -> Loop:
        middle, half = typical(bounds(self.plant.statement.input_ranges[: self.plant.m]))
        sizes = np.abs(middle) + half
        if self.path:  # bounds may be far wider than what is used, or missing
            sizes = np.abs(self.path.inputs).max(axis=1) + np.minimum(sizes, 1.0)
        rounding = tuple((_ROUNDING * np.where(sizes > 0, sizes, 1.0)).tolist())
        return Loop(self.plant, LoopTheorem(law, self.period, self.noise, rounding, self.starts), self.shape)

    def prover(self) -> Prover:
        return Prover(() if self.period or any(self.noise) else sp.symbols(f"e:{self.plant.m}"))

    @property
    def place(self) -> Place:
        return Place("starts", Vicinity.of_box(self.plant, self.starts))

    @cached_property
    def constraints(self) -> Function:
        """Each is at least zero where it holds."""
        formulas = vectorise(self.plant.statement, [condition.expression for condition in self.plant.constraints])
        equalities = np.array([condition.equality for condition in self.plant.constraints], dtype=bool)[:, None]
        return lambda t, x, u: np.where(equalities, -np.abs(values := formulas(t, x, u)), values)

    def with_constraints(
        self, prover: Prover, funnel: Funnel, z: np.ndarray, layers: bool = True
    ) -> tuple[Funnel, list[float]]:
        """And by how much each is shown to fail at most, given points that fill the funnel."""
        section, count = funnel.section, len(self.plant.constraints)
        t, x = FrameMap(section.times, section.frame).points(z)
        spreads = np.ptp(self.constraints(t, x, np.zeros((len(self.plant.statement.inputs), 1))), axis=1)
        direct = funnel.with_section(replace(section, depths=(0.0,) * count))
        layered = funnel.with_section(replace(section, depths=tuple((_DEPTH * np.nan_to_num(spreads)).tolist())))
        depths, breaches = [0.0] * count, [0.0] * count
        for number, condition in enumerate(self.plant.constraints):
            breaches[number] = max(prover.shortfall(direct.constraint_claims(number, 0.0), section.knots), 0.0)
            if breaches[number] and not (condition.equality or condition.expression.has(*self.plant.statement.inputs)):
                claims = [*layered.constraint_claims(number, 0.0)]
                claims += layered.start_claims(self.place, number, 0.0) if self.starts and not funnel.number else ()
                if layers and layered.section.depths[number] and prover.holds(claims):
                    depths[number], breaches[number] = layered.section.depths[number], 0.0
        return funnel.with_section(replace(section, depths=tuple(depths))), breaches

    def misses(self, prover: Prover, last: Stretch, target: Sequence[tuple[sp.Expr, sp.Expr]]) -> tuple[float, ...]:
        numbers = range(self.plant.n + len(self.plant.statement.terminal))
        return tuple(max(prover.shortfall(last.miss_claims(k, 0.0, target), content=-math.inf), 0.0) for k in numbers)

    def with_surplus(self, prover: Prover, theorem: LoopTheorem, first: Funnel) -> LoopTheorem:
        if not (theorem.starts and (floor := self.floor_on(theorem.starts))):
            return theorem
        claims = first.surplus_claims(Place("starts", Vicinity.of_box(self.plant, theorem.starts)), floor[1], 0.0)
        return replace(theorem, sheet=floor[0], surplus=prover.shortfall(claims, content=-math.inf))
