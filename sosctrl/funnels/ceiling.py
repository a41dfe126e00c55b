"""The ceiling W on a closed loop's cost: one program for all sections, whose proofs are then found claim by claim."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sosctrl.certificate.loop_claims import Ball, Claim, Funnel
from sosctrl.certificate.loop_parts import Section
from sosctrl.certificate.parts import Series
from sosctrl.feedback.scheduled import FrameMap, is_inside, slab_of
from sosctrl.funnels.charts import SLIGHT, SmallChart, chart_for, degree_within, up_to
from sosctrl.funnels.prover import Prover, cases_for, even, require, solved
from sosctrl.model.generator import Generator
from sosctrl.relaxation.certify import series_of
from sosctrl.relaxation.values import CellUnknown
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram

_LATER = 0.2  # in the objective, the weight of all later sections beside that of the starts
_FINE = 2e-5  # as ``SLIGHT``, for the dynamics of a regulator, which multiply a steep W
_POINTS = 4000
_SECOND = 3e-3  # the solver weighs its residual against the objective, and a regulator's claims must hold outright


@dataclass
class CeilingProgram:
    """``scale`` is the size of W."""

    prover: Prover
    degree: int
    scale: float
    program: SOSProgram = field(default_factory=SOSProgram)

    def unknown(self, funnel: Funnel) -> CellUnknown:
        size, first = 1 + funnel.plant.n, int(funnel.plant.statement.infinite)
        rows = basis.up_to(size, range(first, size), self.degree)
        return CellUnknown.over_parts(self.program, funnel.atlas, 0, [rows])

    def require(
        self, claim: Claim, knots: Sequence[float], terms: "Terms", weight: float = 1.0, more: float = 1
    ) -> None:
        """Of a claim that was made with a ceiling of zero, and the terms that W adds to it."""
        for part in chart_for(claim, knots).parts:
            frame = SmallChart(part, self.prover.still, 100)
            total = (frame.polynomial(claim.on(part).middle) * (more / self.scale) + terms(frame)) * weight
            of_the_set = max((degree_within(g, frame.states, SLIGHT) for g in frame.constraints), default=0)
            moves = bool(claim.rates)
            degree = max(even(self.degree) + 2 * moves, even(of_the_set) + self.prover.headroom * moves)
            if claim.case.vicinity.plant.statement.infinite:
                degree = max(degree, even(total.degree(frame.states)))
            require(self.program, cases_for(SmallChart(part, self.prover.still, degree), total), total)

    def lower(self, W: CellUnknown, knots: Sequence[float], z: np.ndarray, weight: float) -> None:
        """Add its mean over these points to what is minimised."""
        slabs, z = slab_of(knots, z)
        for k in np.unique(slabs):
            polynomial = W.polynomials[k]
            sums = basis.evaluate(polynomial.exponents, z[:, slabs == k].T).sum(axis=1)
            values = polynomial.values * sums * -weight / len(slabs)
            self.program.maximise(Polynomial(polynomial.exponents, polynomial.columns, values))

    def solution(self, unknowns: Sequence[CellUnknown]) -> list[tuple[Series, ...]] | None:
        if (result := solved(self.program)) is None:
            return None
        return [tuple(series_of(piece.at(result.z * self.scale)) for piece in W.polynomials) for W in unknowns]


Terms = Callable[[SmallChart], Polynomial]


def _value(W: CellUnknown, frame: SmallChart) -> Polynomial:
    return W.on(frame, range(W.frame.size))


def _fall(W: CellUnknown, frame: SmallChart) -> Polynomial:
    """-L W."""
    value, exact = _value(W, frame), frame.chart.motion().generator
    velocities = [frame.polynomial(velocity.middle) for velocity in exact.velocities]
    velocities = [up_to(v, frame.states, degree_within(v, frame.states, _FINE)) for v in velocities]
    zero = Polynomial.constant(frame.size, 0.0)
    slopes = {i: value.derivative(i) for i in frame.coordinates}
    return -Generator(velocities, zero, zero, (), Polynomial.sum).L(value, slopes)


def _drop(before: Section, after: Section, W: CellUnknown, later: CellUnknown, frame: SmallChart) -> Polynomial:
    """From one section's W to the next one's, whose y is linear in this one's. A fit at enough points is exact."""
    (polynomial,), size = later.polynomials, W.frame.size
    rows = basis.up_to(size, range(1, size), polynomial.degree())
    z = np.cos(np.pi * np.random.default_rng(0).random((size, 4 * len(rows))))
    z[0] = 1
    there = FrameMap(after.times, after.frame).z(*FrameMap(before.times, before.frame).points(z))
    values = basis.evaluate(polynomial.exponents, there.T) * polynomial.values[:, None]
    table = np.linalg.lstsq(basis.evaluate(rows, z.T).T, values.T, rcond=None)[0]
    row, term = np.nonzero(np.abs(table) > 1e-12)
    moved = CellUnknown(W.frame, [Polynomial(rows[row], polynomial.columns[term], table[row, term])])
    return _value(W, frame) - _value(moved, frame)


def points_inside(section: Section, scaled_time: float) -> np.ndarray:
    random, n = np.random.default_rng(0), len(section.frame.axes)
    y = random.normal(size=(n, _POINTS))
    y *= random.random(_POINTS) ** (1 / min(n, 2)) / np.linalg.norm(y, axis=0)
    z = np.vstack([np.full(_POINTS, scaled_time), y])
    return z[:, is_inside(section, z)]


def _without_ceiling(funnel: Funnel) -> Funnel:
    zero = Series(np.zeros((1, 1 + funnel.plant.n), dtype=np.int16), np.zeros(1))
    return funnel.with_section(replace(funnel.section, ceiling=(zero,) * (1 + len(funnel.section.knots))))


def raised(funnel: Funnel, constant: float, slope: float = 0.0) -> Funnel:
    """With ``constant + slope * scaled time`` added to its ceiling, and a little more for rounding."""
    size, ceiling = 1 + funnel.plant.n, []
    for series in funnel.section.ceiling:
        pad = 1e-12 * (np.abs(series.coefficients).sum() + abs(constant) + abs(slope))
        values = np.array([constant + 4 * pad, slope - pad * (not funnel.plant.statement.infinite)])
        line = Polynomial.known(np.eye(2, size, -1, dtype=np.int16), values)
        ceiling.append(series_of(Polynomial.known(series.exponents, series.coefficients) + line))
    return funnel.with_section(replace(funnel.section, ceiling=tuple(ceiling)))


def under_a_ceiling(
    prover: Prover, funnels: Sequence[Funnel], starts: np.ndarray, degree: int, scale: float, tolerance: float
) -> list[Funnel] | None:
    """On a finite horizon. Whatever a claim falls short by is added to W, from the end backward."""
    funnels, ceiling = list(map(_without_ceiling, funnels)), CeilingProgram(prover, degree, scale)
    unknowns = list(map(ceiling.unknown, funnels))
    for k, (funnel, W) in enumerate(zip(funnels, unknowns)):
        section = funnel.section
        for claim in funnel.cost_claims():
            ceiling.require(claim, (), partial(_fall, W), np.ptp(section.times))
        if k + 1 < len(funnels):
            drop = partial(_drop, section, funnels[k + 1].section, W, unknowns[k + 1])
            ceiling.require(funnel.junction_claim(funnels[k + 1]), (), drop)
        else:
            ceiling.require(funnel.ending_claim(), (), partial(_value, W))
        ceiling.lower(W, (), points_inside(section, -1.0), _LATER / len(funnels))
    ceiling.lower(unknowns[0], (), FrameMap(funnels[0].section.times, funnels[0].section.frame).z(0.0, starts), 1.0)
    if (found := ceiling.solution(unknowns)) is None:
        return None
    share = tolerance / (2 * len(funnels))
    for k in reversed(range(len(funnels))):
        funnel = funnels[k].with_section(replace(funnels[k].section, ceiling=found[k]))
        length = np.ptp(funnel.section.times)
        loss = prover.shortfall(funnel.cost_claims(), content=share / length) * length
        last = funnel.junction_claim(funnels[k + 1]) if k + 1 < len(funnels) else funnel.ending_claim()
        funnels[k] = raised(funnel, prover.shortfall([last], content=-np.inf) + loss / 2, -loss / 2)
    return funnels


def under_a_falling_ceiling(
    prover: Prover,
    funnel: Funnel,
    ball: Ball,
    starts: np.ndarray,
    degree: int,
    scale: float,
    spare: tuple[float, float],
) -> Funnel | None:
    """For a regulator. The program pays ``spare``, a share of the cost and a multiple of |y|^2, beyond the claims."""
    funnel, ceiling, knots = _without_ceiling(funnel), CeilingProgram(prover, degree, scale), funnel.section.knots
    W = ceiling.unknown(funnel)

    def fall(frame: SmallChart) -> Polynomial:
        return _fall(W, frame) - frame.polynomial(funnel.function(funnel.square).on(frame.chart)) * (spare[1] / scale)

    for claim in funnel.cost_claims(ball):
        ceiling.require(claim, knots, fall, more=1 + spare[0])
    ceiling.require(funnel.rest_claim(ball), knots, partial(_value, W))
    z = FrameMap(funnel.section.times, funnel.section.frame).z(0.0, starts)
    for points, weight in ((points_inside(funnel.section, 0.0), _LATER), (z[:, is_inside(funnel.section, z)], 1.0)):
        ceiling.lower(W, knots, points, weight * _SECOND)
    if (found := ceiling.solution([W])) is None:
        return None
    funnel = funnel.with_section(replace(funnel.section, ceiling=found[0]))
    if not prover.holds(funnel.cost_claims(ball), knots):
        return None
    return raised(funnel, prover.shortfall([funnel.rest_claim(ball)], knots))
