"""Two ways to require ``h + L_F v >= 0`` and ``v <= H`` on a piece: the paper's (D_k), and the compact form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

from sosctrl.relaxation.scaled import Scaled
from sosctrl.sos import basis
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import Program, kernel


@dataclass(frozen=True)
class Share:
    """A constraint's part in a claim: the claim is the sum of its shares' expressions.

    With ``side = (i, sign)`` the expression is first multiplied by ``(1 + sign * z[i]) / 2``.
    """

    constraint: int
    side: tuple[int, int] | None = None


@dataclass
class Running:
    """What a form made of one piece."""

    v: Polynomial
    shares: list[Share]
    ending: int | None  # the constraint on the target
    measures: dict[str, list[int]] = field(default_factory=dict)  # the constraints whose multipliers they are
    functions: dict[str, list[Polynomial]] = field(default_factory=dict)


class Form(ABC):
    """The modules of one piece. They are known, and their size with them, before anything is assembled."""

    counted: tuple[int, ...] | None = None  # the variables that count towards the degree; None for all

    def __init__(self, scaled: Scaled, index: int, degree: int) -> None:
        self.piece, self.ending, self.degree = scaled.pieces[index], scaled.endings[index], degree
        self.frame = self.piece.frame
        self.Q = self.frame.state_module(degree)
        self.Q_T = self.ending.frame.state_module(degree) if self.ending else None  # None: nothing ends here

    @abstractmethod
    def modules(self) -> list[tuple[Module, int]]:
        """Each constraint's module, and how many polynomials of ``Q``'s space are unknown in it."""

    @abstractmethod
    def require(self, program: Program, h: Polynomial, H: Polynomial) -> Running:
        """Declare this piece's v, and constrain it by the running cost h and the terminal cost H."""

    def at_end(self, v: Polynomial) -> Polynomial:
        """v on the target, over the denominator of H."""
        assert self.ending is not None
        return self.ending.denominator * self.frame.seen_from(v, self.ending.frame)

    def span(self) -> Polynomial:
        """The polynomials whose L_F, and whose value at the end, stay within the relaxation's degree."""
        top = self.degree - (self.ending.denominator.degree() if self.ending else 0)

        def overflow(v: Polynomial) -> Polynomial:
            image = self.Q.reduce(self.piece.L(v))
            return image.where(image.exponents[:, self.counted or slice(None)].sum(axis=1) > self.degree)

        return kernel(basis.up_to(self.frame.size, self.frame.states, top, self.Q.caps), overflow)


class PaperForm(Form):
    @cached_property
    def Q_u(self) -> Module:
        return self.frame.module(((self.frame.states + self.frame.inputs, self.degree // 2),))

    def modules(self) -> list[tuple[Module, int]]:
        m = len(self.frame.inputs)
        return [(self.Q_u, 2), (self.Q, 2 + m), *[(self.Q, 2), (self.Q, 2), (self.Q, 1)] * m]

    def require(self, program: Program, h: Polynomial, H: Polynomial) -> Running:
        """The six lines of (D_k), each named for its multiplier."""
        L_F, inputs, span = self.piece.L, self.frame.inputs, self.span()
        Q, Q_u, Q_T = self.Q, self.Q_u, self.Q_T

        # The unknowns are w and v + w, so that each constraint holds only one of the two.
        w = program.unknown(span)
        v = program.unknown(span) - w
        q = program.unknown(Polynomial.generic(Q.space))
        p = [program.unknown(Polynomial.generic(Q.space)) for _ in inputs]
        L_F_w = L_F(w)
        L_f_w = L_F_w.without(inputs)
        L_g_w = [L_F_w.derivative(u) for u in inputs]

        mu = program.require("mu", L_F(v + w) + q + h, Q_u)
        mu_T = program.require("mu_T", H - self.at_end(v), Q_T) if Q_T else None
        gamma = program.require("gamma", -Polynomial.sum([L_f_w, *p, q]), Q)
        sigma_plus = [program.require("sigma_plus", p_j - L_g_w_j, Q) for p_j, L_g_w_j in zip(p, L_g_w)]
        sigma_minus = [program.require("sigma_minus", p_j + L_g_w_j, Q) for p_j, L_g_w_j in zip(p, L_g_w)]
        sigma_hat = [program.require("sigma_hat", p_j, Q) for p_j in p]

        # h + L_F v = [mu] + [gamma] + sum of (1 + u)/2 [sigma_plus] + (1 - u)/2 [sigma_minus]
        shares = [Share(mu), Share(gamma)]
        shares += [Share(c, (u, 1)) for c, u in zip(sigma_plus, inputs)]
        shares += [Share(c, (u, -1)) for c, u in zip(sigma_minus, inputs)]
        sigmas = {"sigma_plus": sigma_plus, "sigma_minus": sigma_minus, "sigma_hat": sigma_hat}
        return Running(v, shares, mu_T, {"mu": [mu], "gamma": [gamma], **sigmas}, {"w": [w], "p": p, "q": [q]})


class CompactForm(Form):
    """Full degree in (t, x), and in the inputs no more than the data have; w, p and q are zero.

    Inputs that do not interact get a constraint each, and share the part without inputs through unknown
    polynomials. An input that enters linearly needs checking only at its two ends.
    """

    def __init__(self, scaled: Scaled, index: int, degree: int) -> None:
        super().__init__(scaled, index, degree)
        self.counted = self.frame.states
        self.parts: list[tuple[tuple[int, ...], Module | None]] = []
        for inputs in scaled.input_groups:
            order = scaled.input_degree(inputs)
            if order > 1 or scaled.constrained(inputs):
                grading = (self.frame.states, degree // 2), (inputs, (order + 1) // 2)
                self.parts.append((inputs, self.frame.module(grading)))
            elif order == 1:
                self.parts.append((inputs, None))

    def modules(self) -> list[tuple[Module, int]]:
        count = len(self.parts)
        modules = [[module] if module else [self.Q] * 2 for _, module in self.parts] or [[self.Q]]
        return [(module, count if k == count - 1 else 2) for k, own in enumerate(modules) for module in own]

    def require(self, program: Program, h: Polynomial, H: Polynomial) -> Running:
        v = program.unknown(self.span())
        slack, shares = h + self.piece.L(v), []
        rest = slack.without(self.frame.inputs)
        for inputs, module in self.parts:
            taken = rest if inputs == self.parts[-1][0] else program.unknown(Polynomial.generic(self.Q.space))
            own, rest = taken + slack - slack.without(inputs), rest - taken
            if module:
                shares.append(Share(program.require("mu", own, module)))
            else:
                for end in (1, -1):
                    shares.append(
                        Share(program.require("mu", own.substitute(inputs[0], end), self.Q), (inputs[0], end))
                    )
        shares = shares or [Share(program.require("mu", slack, self.Q))]
        return Running(v, shares, program.require("mu_T", H - self.at_end(v), self.Q_T) if self.Q_T else None)


FORMS: dict[str, type[PaperForm | CompactForm]] = {"paper": PaperForm, "compact": CompactForm}
