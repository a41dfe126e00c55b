"""The normalised problem: every piece of data a polynomial on the unit box, with costs of order one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sosctrl.model.atlas import Atlas
from sosctrl.relaxation.frame import Frame
from sosctrl.sos.polynomial import Polynomial


@dataclass(frozen=True)
class Piece:
    """One cell. The running inequality is multiplied by ``duration`` and by the common denominator."""

    frame: Frame
    duration: float
    velocities: list[Polynomial]
    decay: Polynomial  # the discount rate
    denominator: Polynomial
    cost: Polynomial
    integrands: list[Polynomial]

    def L(self, v: Polynomial) -> Polynomial:
        """L_F v, less the discount times v."""
        return Polynomial.sum([-self.decay * v, *(self.velocities[i] * v.derivative(i) for i in self.frame.states)])

    @property
    def data(self) -> list[Polynomial]:
        return [*self.velocities, self.decay, self.cost, *self.integrands]


@dataclass(frozen=True)
class Ending:
    """The terminal cost as a ratio, on the target."""

    frame: Frame
    cost: Polynomial
    denominator: Polynomial


class Scaled:
    def __init__(self, atlas: Atlas) -> None:
        self.atlas, self.statement = atlas, atlas.statement
        self.pieces: list[Piece] = []
        self.endings: list[Ending | None] = []
        self.junctions = [Frame(chart) if chart else None for chart in atlas.junctions]
        self.starts = [Frame(chart) for chart in atlas.starts if chart]
        running, terminal = 0.0, 0.0
        for i, (cell, chart, last) in enumerate(zip(atlas.cells, atlas.running, atlas.endings)):
            frame, motion = Frame(chart), atlas.motion(i)
            discount = float(self.statement.discount)
            duration = 1 / discount if self.statement.infinite else cell.times[1] - cell.times[0]
            data = [motion.cost, *motion.velocities, *motion.integrands]
            cost, *rest = (frame.polynomial(part.middle) * duration for part in data)
            denominator = frame.polynomial(motion.denominator.middle)
            decay = Polynomial.sum([denominator * (discount * duration)])
            count = len(motion.velocities)
            self.pieces.append(Piece(frame, duration, rest[:count], decay, denominator, cost, rest[count:]))
            running += cost.norm() / float(motion.floor)
            ending = None
            if last:
                H, frame = last.ratios([self.statement.terminal_cost]), Frame(last)
                ending = Ending(frame, *(frame.polynomial(p.middle) for p in (H.numerators[0], H.denominator)))
                terminal = max(terminal, ending.cost.norm() / float(H.floor))
            self.endings.append(ending)
        self.ceiling = running + terminal  # no trajectory costs more

    @cached_property
    def cost_scale(self) -> float:
        """A power of four, so that a Gram factor is scaled back without rounding."""
        size = sum(piece.cost.norm() for piece in self.pieces)
        size += max((ending.cost.norm() for ending in self.endings if ending), default=0)
        return 4.0 ** math.floor(math.log(size, 4)) if size else 1.0

    @cached_property
    def integral_scales(self) -> np.ndarray:
        sizes = np.sum([[integrand.norm() for integrand in piece.integrands] for piece in self.pieces], axis=0)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def input_groups(self) -> list[tuple[int, ...]]:
        """The inputs, split as finely as no product and no constraint joins two groups."""
        inputs = self.pieces[0].frame.inputs
        groups = [{i} for i in inputs]
        for piece in self.pieces:
            links = [
                set(np.flatnonzero(row).tolist()) for p in piece.data for row in np.unique(p.exponents > 0, axis=0)
            ]
            for link in links + [g.variables for g in constraints(piece.frame)]:
                joined = [group for group in groups if group & link]
                if len(joined) > 1:
                    groups = [group for group in groups if not group & link] + [set().union(*joined)]
        return sorted(tuple(sorted(group)) for group in groups)

    def input_degree(self, inputs: tuple[int, ...]) -> int:
        return max(p.degree(inputs) for piece in self.pieces for p in piece.data + constraints(piece.frame))

    def constrained(self, inputs: tuple[int, ...]) -> bool:
        """Whether anything but their bounds restricts these inputs."""
        return any(g.degree(inputs) for piece in self.pieces for g in constraints(piece.frame))

    @cached_property
    def obstacle_to_paper_form(self) -> str | None:
        inputs = self.pieces[0].frame.inputs
        obstacles = {
            "an infinite horizon": self.statement.infinite,
            "a denominator": any(piece.denominator.degree() for piece in self.pieces),
            "a constraint on the inputs": self.constrained(inputs),
            "dynamics that are not affine in the inputs": any(
                velocity.degree(inputs) > 1 for piece in self.pieces for velocity in piece.velocities
            ),
        }
        return next((name for name, present in obstacles.items() if present), None)

    def least_degree(self, form: str) -> int:
        """The least at which all data fit, and v can be linear."""
        frames = [f for f in (*self.junctions, *self.starts, *(e and e.frame for e in self.endings)) if f]
        data = [p for frame in frames for p in constraints(frame)]
        data += [p for piece in self.pieces for p in piece.data + constraints(piece.frame)]
        counted = None if form == "paper" else range(self.atlas.lifting.first_input)
        degrees = [2, *(p.degree(counted) for p in data)]
        degrees += [piece.decay.degree(counted) + 1 for piece in self.pieces]
        degrees += [max(e.cost.degree(), e.denominator.degree() + 1) for e in self.endings if e]
        return max(degrees) + max(degrees) % 2


def constraints(frame: Frame) -> list[Polynomial]:
    return [weight.polynomial for weight in frame.inequalities] + [e for _, e in frame.equalities]
