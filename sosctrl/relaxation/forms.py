"""Two ways to require ``h + L_F v >= 0`` on a piece: the paper's (D_k), and the compact form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sosctrl.concurrency import cached_property
from sosctrl.relaxation.cases import Cases, Share, around_remainders, remainder_modules, without_remainders
from sosctrl.relaxation.cliques import Cliques
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.scaled import ScaledGraph
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram, kernel

# Of the cost's size: the part of the highest power of an input without bounds that the squares may not use, and
# the same of a claim on a tail.
MARGIN = 1e-6


@dataclass
class Running:
    """What a form made of one piece."""

    v: Polynomial
    shares: list[Share]
    measures: dict[str, list[int]] = field(default_factory=dict)  # the constraints whose multipliers they are
    functions: dict[str, list[Polynomial]] = field(default_factory=dict)
    groups: list[list[Share]] = field(default_factory=list)  # in the compact form, the cases of each group of inputs


class Form(ABC):
    """The modules of one piece. They are known, and their size with them, before anything is assembled."""

    counted: tuple[int, ...] | None = None  # the variables that count towards the degree; None for all

    def __init__(self, scaled: ScaledGraph, index: int, degree: int, extra: int, layout: Layout) -> None:
        self.piece, self.ending, self.degree = scaled.pieces[index], scaled.endings[index], degree
        self.frame, self.extra = self.piece.frame, extra
        self.parts: list[Cases] = []
        self.arrangement = layout.on(self.frame)
        self.Q = self.frame.state_module(degree, self.arrangement.states, self.arrangement.mild)

    def steering(self, variable: int) -> Module:
        """The module of the states that an input's law may depend on."""
        return self.Q

    @abstractmethod
    def modules(self) -> list[tuple[Module, int]]:
        """Each constraint's module, and about how many unknowns it holds."""

    @abstractmethod
    def require(self, program: SOSProgram, h: Polynomial, require_ending: Callable[[Polynomial], None]) -> Running:
        """Declare this piece's v, and constrain it by the running cost h and by ``v <= H`` where it may end."""

    def summands(self) -> list[np.ndarray]:
        """The exponents that each summand of v may have, for its value at the end to stay within the degree."""
        top = self.degree - (self.ending.denominator.degree(self.ending.frame.states) if self.ending else 0)
        return self.arrangement.summands(top, self.Q.caps)

    def overflow(self, v: Polynomial) -> Polynomial:
        """The terms of L_F v that are beyond the degree."""
        counted, mild = slice(None) if self.counted is None else self.counted, self.arrangement.mild
        exponents = (image := self.Q.reduce(self.piece.L(v))).exponents
        return image.where((exponents[:, counted].sum(axis=1) > self.degree) | (exponents[:, mild].sum(axis=1) > 2))

    def spans(self) -> list[Polynomial]:
        """For each summand of v, the polynomials with no overflow."""
        spans = (kernel(rows, self.overflow) for rows in self.summands())
        return [span for span in spans if len(span.values)]


class PaperForm(Form):
    """(D_k) as the paper has it, on v, w, p and q."""

    @cached_property
    def Q_u(self) -> Module:
        return self.frame.module(((self.frame.states + self.frame.inputs, self.degree // 2),))

    def modules(self) -> list[tuple[Module, int]]:
        m, each = len(self.frame.inputs), self.Q.dimension
        return [(self.Q_u, 2 * each), *((self.Q, count * each) for count in (2 + m, *(2, 2, 1) * m))]

    def require(self, program: SOSProgram, h: Polynomial, require_ending: Callable[[Polynomial], None]) -> Running:
        """The six lines of (D_k), each named for its multiplier."""
        L_F, inputs, (span,) = self.piece.L, self.frame.inputs, self.spans()
        Q, Q_u = self.Q, self.Q_u

        # The unknowns are w and v + w, so that each constraint holds only one of the two.
        w = program.unknown(span)
        v = program.unknown(span) - w
        q = program.unknown(Polynomial.generic(Q.space))
        p = [program.unknown(Polynomial.generic(Q.space)) for _ in inputs]
        L_F_w = L_F(w)
        L_f_w = L_F_w.without(inputs)
        L_g_w = [L_F_w.derivative(u) for u in inputs]

        mu = program.require("mu", L_F(v + w) + q + h, Q_u)
        require_ending(v)  # mu_T: H - v on the target, an edge like the others
        gamma = program.require("gamma", -Polynomial.sum([L_f_w, *p, q]), Q)
        sigma_plus = [program.require("sigma_plus", p_j - L_g_w_j, Q) for p_j, L_g_w_j in zip(p, L_g_w)]
        sigma_minus = [program.require("sigma_minus", p_j + L_g_w_j, Q) for p_j, L_g_w_j in zip(p, L_g_w)]
        sigma_hat = [program.require("sigma_hat", p_j, Q) for p_j in p]

        # h + L_F v = [mu] + [gamma] + sum of (1 + u)/2 [sigma_plus] + (1 - u)/2 [sigma_minus]
        shares = [Share(mu), Share(gamma)]
        shares += [Share(c, ((u, 1),)) for c, u in zip(sigma_plus, inputs)]
        shares += [Share(c, ((u, -1),)) for c, u in zip(sigma_minus, inputs)]
        sigmas = {"sigma_plus": sigma_plus, "sigma_minus": sigma_minus, "sigma_hat": sigma_hat}
        return Running(v, shares, {"mu": [mu], "gamma": [gamma], **sigmas}, {"w": [w], "p": p, "q": [q]})


class CompactForm(Form):
    """Full degree in (t, x), and in the inputs no more than the data have; w, p and q are zero.

    Inputs that do not interact get their constraints apart, and so do the groups of a layout.
    """

    def __init__(self, scaled: ScaledGraph, index: int, degree: int, extra: int, layout: Layout) -> None:
        super().__init__(scaled, index, degree, extra, layout)
        piece, arrangement = self.piece, self.arrangement
        self.counted, self._margin = arrangement.states, MARGIN / len(scaled.atlas.cells)
        used = set().union(*(p.variables for p in piece.data + self.frame.constraints))
        groups = [[i for i in group if i in self.frame.inputs] for group in scaled.input_groups]
        supports = arrangement.moved_by([velocity.supports for velocity in piece.generator.velocities])
        supports += [support | piece.generator.decay.variables for support in arrangement.supports]
        supports += [support for p in (piece.generator.cost, *piece.generator.integrands) for support in p.supports]
        self._around = around_remainders(arrangement, supports)
        self.cliques = Cliques(
            arrangement,
            [*supports, *(support.intersection(arrangement.states) for support in self._around.values())],
            [group for group in groups if used.intersection(group)],
            piece.data,
            degree,
            extra,
            [u for u in self.frame.inputs if arrangement.lean and self._stays_within_the_degree(u)],
        )
        self.parts = self.cliques.parts

    def _stays_within_the_degree(self, u: int) -> bool:
        """Whether every term with this input does, whatever v is, when the input counts too."""
        piece = self.piece
        rates, costs = (
            max((p.where(p.exponents[:, u] > 0).degree() for p in polynomials), default=0)
            for polynomials in (
                [*piece.generator.velocities, piece.denominator],
                [piece.generator.cost, *piece.generator.integrands],
            )
        )
        if any(u in piece.generator.velocities[i].variables for i in self.arrangement.linear):
            return False  # the slope of v in that state has the full degree in time
        return rates <= 1 and costs <= self.degree and not (piece.denominator.degree() or self.frame.remainders)

    def steering(self, variable: int) -> Module:
        return self.cliques.holding(variable).state_module

    def modules(self) -> list[tuple[Module, int]]:
        on_edges = [
            (module, part.state_module.dimension + self.cliques.passed(k))
            for k, part in enumerate(self.parts)
            for module in part.modules
        ]
        return on_edges + [
            (m, m.dimension) for m in remainder_modules(self.arrangement, self._around, self.piece.data, self.degree)
        ]

    def require(self, program: SOSProgram, h: Polynomial, require_ending: Callable[[Polynomial], None]) -> Running:
        running = self.require_of(program, h, Polynomial.sum(map(program.unknown, self.spans())))
        require_ending(running.v)
        return running

    def require_of(self, program: SOSProgram, h: Polynomial, v: Polynomial) -> Running:
        """For a v that is declared already."""
        slack, shares = without_remainders(program, self.arrangement, h + self.piece.L(v), self.degree)
        if self.piece.is_strict:
            slack -= Polynomial.constant(self.frame.size, self._margin)
        groups = self.cliques.require(program, "mu", slack, self._margin)
        return Running(v, [*shares, *(share for group in groups for share in group)], groups=groups)


def common_summands(parts: Sequence[Form]) -> list[np.ndarray]:
    """The exponents that have no overflow on any part of a cell. Each has every lower one too."""
    summands = []
    for rows in parts[0].summands():
        beyond = rows[np.unique(np.concatenate([form.overflow(Polynomial.generic(rows)).columns for form in parts]))]
        above = np.zeros(len(rows), dtype=bool)
        for row in beyond:
            above |= (rows >= row).all(axis=1)
        summands += [] if above.all() else [rows[~above]]
    return summands


FORMS: dict[str, type[PaperForm | CompactForm]] = {"paper": PaperForm, "compact": CompactForm}
