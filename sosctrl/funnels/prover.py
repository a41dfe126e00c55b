"""Proving one claim about a closed loop at a time, each by a small program of its own."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from sosctrl import clock
from sosctrl.certificate.claims import least_of
from sosctrl.certificate.loop_claims import Claim
from sosctrl.certificate.parts import Passing, Proof
from sosctrl.funnels.charts import SLIGHT, SmallChart, chart_for, degree_within, graph_of, up_to
from sosctrl.model.chart import Chart
from sosctrl.model.enclosed import Enclosed
from sosctrl.model.graph import part_names
from sosctrl.relaxation import build
from sosctrl.relaxation.cases import Cases, Share
from sosctrl.relaxation.certify import proof_of
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result, Settings

_FINE = 1e-7
_MOST_ROWS, _FEW_ROWS = 2000, 600  # of the first rung, and of the others


def cases_for(frame: SmallChart, polynomial: Polynomial) -> Cases:
    used = polynomial.variables.union(*(g.variables for g in frame.constraints))
    states, inputs = ([i for i in group if i in used] for group in (frame.states, frame.inputs))
    low = up_to(polynomial, [i for i in inputs if i not in frame.signs], 2)
    return Cases(frame, states, inputs, [low], frame.degree, lean=inputs)


def require(program: SOSProgram, cases: Cases, polynomial: Polynomial) -> list[Share]:
    """Of as much of the polynomial as the squares can hold."""
    for group, half in cases.modules[0].limited:
        polynomial = up_to(polynomial, group, 2 * half)
    graded = {i for group, _ in cases.modules[0].limited for i in group}
    polynomial = polynomial.without(list(polynomial.variables - graded - cases.corners[0].keys()))
    return cases.require(program, "claim", polynomial)


def solved(program: SOSProgram, enough: float = math.inf) -> Result | None:
    with clock.stage("solve"):
        return choice.run("structured", ConicForm(program), Settings(tolerance=1e-7, unit=1.0, ceiling=enough))


def even(degree: int) -> int:
    return max(degree + degree % 2, 2)


@dataclass
class Prover:
    """Keeps the evidence for the last claim of each name. That serves as well once a constant is added to it."""

    #: The opponents that are too small to matter to a program.
    still: Sequence[sp.Symbol]
    evidence: dict[str, Passing] = field(default_factory=dict)
    #: By how much the degree of a claim about motion is above that of its set.
    headroom: int = 2

    def shortfall(self, claims: Iterable[Claim], knots: Sequence[float] = (), content: float = 0.0) -> float:
        """What must be added to make them all hold. It stops at what it is content with."""
        worst = max((-self.least(claim, knots, -content) for claim in claims), default=0.0)
        return worst + 1e-9 * abs(worst)

    def holds(self, claims: Iterable[Claim], knots: Sequence[float] = ()) -> bool:
        return all(self.least(claim, knots, give_up=True) >= 0 for claim in claims)

    def least(self, claim: Claim, knots: Sequence[float] = (), enough: float = 0.0, give_up: bool = False) -> float:
        """With nothing as ``enough``, it is the best that the first rung proves."""
        chart, proofs, least = chart_for(claim, knots), {}, math.inf
        for key, part in zip(part_names("", chart.patch), chart.parts):
            value, proofs[key] = self._least_on(claim, part, min(enough, least))
            if (least := min(least, value)) < enough and give_up:
                break
        self.evidence[claim.name] = Passing(graph_of(chart), proofs)
        return least

    def _least_on(self, claim: Claim, part: Chart, enough: float) -> tuple[float, Proof]:
        exact, frame = claim.on(part), SmallChart(part, self.still, 100)
        best = float(least_of(exact, part, Proof(), claim.name)), Proof()
        polynomial = frame.polynomial(exact.middle)
        if best[0] >= enough or not (polynomial.variables or frame.constraints):
            return best
        for rung, degree in enumerate(self._degrees(claim, frame, polynomial)[: 1 if enough == math.inf else None]):
            cases = self._cases(part, degree, polynomial)
            before, best = best[0], max(best, _by_squares(exact, cases, polynomial, enough), key=lambda pair: pair[0])
            if best[0] >= enough or (rung and best[0] - before < 0.3 * (enough - before)):
                break
        return best

    def _degrees(self, claim: Claim, frame: SmallChart, polynomial: Polynomial) -> list[int]:
        """One that holds all but slight terms, one that holds nearly all, and one more; as far as each is in reach.

        A regulator's set is large, and its ceiling steep, so no term is slight.
        """
        of_the_set = max((degree_within(g, frame.states, SLIGHT) for g in frame.constraints), default=0)
        rough, fine = (even(degree_within(polynomial, frame.states, share)) for share in (SLIGHT, _FINE))
        first = max(
            fine if claim.case.vicinity.plant.statement.infinite else rough,
            even(of_the_set) + self.headroom * bool(claim.rates),
        )
        second = max(first + 2, min(fine, first + 4))

        def within(degree: int, rows: int) -> int:
            fits = degree <= 2 or self._cases(frame.chart, degree, polynomial).modules[0].dimension <= rows
            return degree if fits else within(degree - 2, rows)

        first = within(first, _MOST_ROWS)
        return sorted({first, *(max(within(degree, _FEW_ROWS), first) for degree in (second, second + 2))})

    def _cases(self, part: Chart, degree: int, polynomial: Polynomial) -> Cases:
        return cases_for(SmallChart(part, self.still, degree), polynomial)


def _by_squares(exact: Enclosed, cases: Cases, polynomial: Polynomial, enough: float) -> tuple[float, Proof]:
    frame, program, scale = cases.frame, SOSProgram(), polynomial.norm() or 1.0
    floor = program.unknown(Polynomial.generic(np.zeros((1, frame.size), dtype=np.int16)))
    shares = require(program, cases, polynomial * (1 / scale) - floor)
    # On an empty set nothing else would hold the floor down.
    program.require("cap", Polynomial.constant(frame.size, 1.0) - floor, Module(frame.size, (), [], []))
    program.maximise(floor)
    if (result := solved(program, enough / scale + 10 * SLIGHT)) is None:
        return -math.inf, Proof()
    with clock.stage("certify"):
        proof = proof_of(program, result, build.Claim(frame, shares), scale)
        return float(least_of(exact, frame.chart, proof, "")), proof
