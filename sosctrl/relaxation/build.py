"""The whole SOS program: one v for each piece, joined at the junctions, the endings and the start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import arb

from sosctrl.model.atlas import expectation
from sosctrl.problem.statement import Start
from sosctrl.relaxation.forms import FORMS, Running, Share
from sosctrl.relaxation.frame import Frame
from sosctrl.relaxation.scaled import Scaled
from sosctrl.sos import basis
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import Program
from sosctrl.sos.size import Size


@dataclass(frozen=True)
class Claim:
    """One inequality of the certificate, ``scale`` times which the program requires."""

    frame: Frame
    shares: list[Share]
    scale: float = 1.0


class Plan:
    """The modules of a relaxation, and so its size, with nothing assembled."""

    def __init__(self, scaled: Scaled, form: str, degree: int) -> None:
        self.scaled, self.form, self.degree = scaled, form, degree
        self.forms = [FORMS[form](scaled, index, degree) for index in range(len(scaled.pieces))]
        self.junctions = [frame.state_module(degree) if frame else None for frame in scaled.junctions]

    @cached_property
    def size(self) -> Size:
        each = self.forms[0].Q.dimension
        constraints = [(module, count * each) for form in self.forms for module, count in form.modules()]
        constraints += [(module, 2 * each) for module in self.junctions if module]
        constraints += [(form.Q_T, each) for form in self.forms if form.Q_T]
        return Size.of(constraints, len(self.forms), max(columns for _, columns in constraints))


class Relaxation:
    """With ``costs`` off, the program seeks a proof of infeasibility: a positive bound on a cost of zero."""

    def __init__(self, plan: Plan, costs: bool = True) -> None:
        self.plan, self.scaled, self.costs = plan, plan.scaled, costs
        self.cost_scale = self.scaled.cost_scale if costs else 1.0
        self.program = Program(self.scaled.pieces[0].frame.size)
        self.claims: dict[str, Claim] = {}
        self.v: list[Polynomial] = []
        self.running: list[Running] = []
        self.floors: list[Polynomial] = []
        self._numbers = Module(self.program.size, (), [], [])
        self.multipliers, bound = self._integral_multipliers()
        for index in range(len(plan.forms)):
            self._add_piece(index)
        for start, frame in zip(self.scaled.statement.starts, self.scaled.starts):
            bound += self._add_start(start, frame) * float(start.weight)
        if not costs:
            self.program.require("cap", Polynomial.constant(self.program.size, 1.0) - bound, self._numbers)
        self.program.maximise(bound)

    def _integral_multipliers(self) -> tuple[list[Polynomial], Polynomial]:
        multipliers, bound = [], Polynomial.constant(self.program.size, 0.0)
        for condition, scale in zip(self.scaled.statement.integral, self.scaled.integral_scales):
            multiplier = self.program.unknown(Polynomial.generic(self._numbers.space))
            if not condition.equality:
                self.program.require("multiplier", multiplier, self._numbers)
            multipliers.append(multiplier * (1 / scale))
            bound += multipliers[-1] * float(condition.level)
        return multipliers, bound

    def _add_piece(self, i: int) -> None:
        piece, ending, weight = self.scaled.pieces[i], self.scaled.endings[i], self.costs / self.cost_scale
        h = Polynomial.sum([piece.cost * weight, *(-g * m for g, m in zip(piece.integrands, self.multipliers))])
        H = ending.cost * weight if ending else Polynomial.constant(self.program.size, 0.0)
        running = self.plan.forms[i].require(self.program, h, H)
        self.running.append(running)
        self.v.append(running.v)
        self.claims[f"running {i}"] = Claim(piece.frame, running.shares, piece.duration)
        if ending and running.ending is not None:
            self.claims[f"ending {i}"] = Claim(ending.frame, [Share(running.ending)])
        if i > 0 and (frame := self.scaled.junctions[i - 1]) and (module := self.plan.junctions[i - 1]):
            before, after = (self.scaled.pieces[k].frame.seen_from(self.v[k], frame) for k in (i - 1, i))
            self._claim(f"junction {i}", frame, after - before, module)

    def _claim(self, name: str, frame: Frame, expression: Polynomial, module: Module) -> None:
        self.claims[name] = Claim(frame, [Share(self.program.require(name, expression, module))])

    def _add_start(self, start: Start, frame: Frame) -> Polynomial:
        """The mean of a floor under v(0, x) that depends only on the random states."""
        floor = self.scaled.pieces[0].frame.seen_from(self.v[0], frame)
        random = [i for i in frame.states if frame.chart.lifting.sources[i] in start.uniform]
        if len(random) < len(frame.states):
            module = frame.state_module(self.plan.degree)
            exponents = basis.up_to(frame.size, random, self.plan.degree, module.caps)
            v, floor = floor, self.program.unknown(Polynomial.generic(exponents))
            self._claim(f"start {len(self.floors)}", frame, v - floor, module)
        self.floors.append(floor)
        terms = floor.to_monomials()
        memo: dict[object, arb] = {}
        rows, row_of = np.unique(terms.exponents, axis=0, return_inverse=True)
        means = np.array([float(expectation(frame.chart, start, row, memo)) for row in rows.tolist()])
        return Polynomial(0 * terms.exponents, terms.columns, terms.values * means[row_of.ravel()])
