"""The guarantee on a finite horizon: a law, its funnel and a ceiling."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sosctrl import clock, meter
from sosctrl.certificate.loop_claims import Funnel
from sosctrl.certificate.loop_parts import LoopTheorem, Section
from sosctrl.control.system import bounds, vectorise
from sosctrl.feedback.scheduled import FrameMap, ceiling_at
from sosctrl.funnels.ceiling import under_a_ceiling
from sosctrl.funnels.ellipsoids import MOST_CHANGE, MOST_SECTIONS, Ellipsoid, filling, sections_from
from sosctrl.funnels.prover import Prover
from sosctrl.funnels.request import Request
from sosctrl.funnels.samples import Loop, Unproved, corners
from sosctrl.funnels.tuning import Demands, Tuner
from sosctrl.model.closed_loop import Schedule
from sosctrl.problem.intervals import enclose

AIMED_MISS = 0.009  # of each state's range
_AIMED_EXCESS = 2e-3
_PLANS, _STRETCH = 7, 1.12
_DEGREES = (2, 4, 6, 8)


@dataclass(frozen=True)
class Sketch:
    """A law with a funnel that is not proved yet, and what sampled points of it break."""

    loop: Loop
    end: float
    breaches: np.ndarray
    miss: float
    #: By state, the miss of a target that is wide enough to hold the funnel's end.
    needless_misses: np.ndarray

    @property
    def faults(self) -> tuple[bool, float, bool]:
        return bool(self.breaches.any()), max(self.miss, AIMED_MISS), bool(self.needless_misses.any())


def sketched(request: Request) -> Sketch:
    """Our own law is planned again, with more room, more time or a dearer miss, until its funnel will do."""
    statement, path = request.plant.statement, request.path
    horizon = enclose(statement.horizon)[not statement.free_time]
    if request.law or not request.plant.m:
        if statement.free_time and not (path and path.final_time):
            raise Unproved("the final time is free, and no trajectory was found to take it from")
        law = request.law or Schedule((0.0,), ((),))
        if not (path and statement.free_time):
            return _sketch(request, request.loop(law), horizon)
        return _sketch(request, request.loop(law), _nearest_approach(request, request.loop(law), path.final_time))
    if path is None or not path.final_time:
        raise Unproved("no trajectory was found to build a law around; give your own law")
    scale, noise = cost_scale(request), np.array(request.noise)
    sides = np.array(request.starts).T
    tuner = Tuner(
        request.plant, path, sides, request.units, request.shape, scale, request.period, noise, _stiffness(request)
    )
    guesses = [tuner.from_riccati(), *([tuner.from_a_controller(request.controller)] if request.controller else [])]
    demands = Demands(1.0, 300.0, np.zeros(len(request.plant.constraints)), np.full(request.plant.n, 0.01))
    sketches, failure = [], None
    for _ in range(_PLANS):
        end = min(path.final_time * demands.stretch, horizon) if statement.free_time else horizon
        guesses = [tuner.tuned(guesses, demands), *guesses[-2:]]
        try:
            sketch = _sketch(request, request.loop(tuner.schedule(guesses[0], demands.stretch, end)), end)
        except Unproved as error:
            sketch, failure = None, error
        sketches += [sketch] if sketch else []
        if sketch and sketch.faults == (False, AIMED_MISS, False):
            break
        demands = _more_demanding(demands, sketch, horizon / path.final_time if statement.free_time else 1.0)
    if failure and not sketches:
        raise failure
    return min(sketches, key=lambda sketch: sketch.faults)


def _stiffness(request: Request) -> float:
    """A faster loop needs more sections. This is the most whose funnel is proved in a part of the work that is left."""
    plant = request.plant
    opponents = len(plant.disturbances) + plant.m * bool(request.period or any(request.noise))
    claims = 3 * 2**opponents * (1 + plant.m * bool(request.period))
    section = claims * (0.02 + 1.2e-6 * math.comb(plant.n + 7, 6) ** 2)  # fitted, for programs of degree six
    return MOST_CHANGE * float(np.clip(0.2 * meter.left() / section, 20, MOST_SECTIONS))


def _more_demanding(demands: Demands, sketch: Sketch | None, longest: float) -> Demands:
    margins = demands.margins + (1.3 * sketch.breaches if sketch else 0)
    depths = demands.depths + (1.5 * sketch.needless_misses if sketch else 0)
    if sketch and sketch.miss <= AIMED_MISS:
        return replace(demands, margins=margins, depths=depths)
    return Demands(min(demands.stretch * _STRETCH, longest), 2.5 * demands.miss_price, margins, depths)


def _nearest_approach(request: Request, loop: Loop, best: float) -> float:
    """When the run from the middle of the starts first comes near the target, or else nearest to it."""
    statement, (lower, upper) = request.plant.statement, bounds(request.plant.statement.target)[:, None, :]
    times = np.linspace(0, min(enclose(statement.horizon)[0], 10 * best), 1001)
    with np.errstate(all="ignore"):
        x = loop.flow(times, np.mean(request.starts, axis=1)[:, None])[:, :, 0]
    distances = np.nan_to_num(np.abs(x - np.clip(x, lower, upper)) / request.units, nan=np.inf).max(axis=1)
    early = times < max(best, statement.earliest)
    return float(times[np.argmin(np.where(early, np.inf, np.maximum(distances, AIMED_MISS / 4)))] or times[-1])


def cost_scale(request: Request) -> float:
    path, statement = request.path, request.plant.statement
    if path is None:
        return 1.0
    u = np.vstack([path.inputs, np.outer(bounds(statement.input_ranges[request.plant.m :]).mean(axis=0), path.time**0)])
    running = np.abs(vectorise(statement, [statement.running_cost])(path.time, path.states, u)).mean() * path.final_time
    return float(max(abs(path.cost or 0.0), running)) or 1.0


def _sections(request: Request, loop: Loop, end: float, prover: Prover | None) -> list[Section]:
    return list(sections_from(loop, Ellipsoid.around(np.array(request.starts).T), end, prover))


def _sketch(request: Request, loop: Loop, end: float) -> Sketch:
    sections, (lower, upper) = _sections(request, loop, end, None), bounds(request.plant.statement.target)[:, :, None]
    worst = np.min([loop.worst_values(request.constraints, section, filling(section)) for section in sections], axis=0)
    x = FrameMap(sections[-1].times, sections[-1].frame).points(filling(sections[-1], [1.0]))[1]
    misses = np.abs(x - np.clip(x, lower, upper)).max(axis=1) / request.units
    miss, fits = float(misses.max()), np.ptp(x, axis=1) < (upper - lower)[:, 0]
    broken = [condition.text for condition, value in zip(request.plant.constraints, worst) if value < 0]
    request.say(
        f"a funnel of {len(sections)} sections to t = {end:.4g}"
        + f", which misses by {miss:.2g} of a range" * bool(miss)
        + f", and may break {'; '.join(broken)}" * bool(broken)
    )
    return Sketch(loop, end, np.maximum(-worst, 0), miss, misses * fits)


def proved(request: Request, sketch: Sketch) -> LoopTheorem:
    plant, loop, prover = request.plant, sketch.loop, request.prover()
    funnels, breaches = [], []
    for number, section in enumerate(_sections(request, loop, sketch.end, prover)):
        funnel, found = request.with_constraints(prover, Funnel(plant, loop.theorem, section, number), filling(section))
        funnels.append(funnel)
        breaches.append(found)
    for before, after in pairwise([request.place, *funnels]):
        assert isinstance(after, Funnel)
        if not prover.holds(after.entry_claims(before)):
            raise Unproved(f"the funnel is not shown to go on at t = {after.section.times[0]:.3g}")
    worst = tuple(np.max(breaches, axis=0).tolist())
    for k, funnel in enumerate(funnels):  # a layer was sought only at a breach of zero
        depths = tuple(0.0 if breach else depth for depth, breach in zip(funnel.section.depths, worst))
        if depths != funnel.section.depths:
            funnels[k] = funnel.with_section(replace(funnel.section, depths=depths))
            lacking = (prover.shortfall(funnels[k].constraint_claims(j, 0.0)) for j in range(len(worst)))
            worst = tuple(breach and max(breach, more) for breach, more in zip(worst, lacking))
    request.say("the funnel is proved")
    theorem = replace(loop.theorem, breaches=worst, miss=request.misses(prover, funnels[-1], plant.statement.target))
    return _with_the_lowest_ceiling(request, prover, funnels, theorem)


def _with_the_lowest_ceiling(
    request: Request, prover: Prover, funnels: list[Funnel], theorem: LoopTheorem
) -> LoopTheorem:
    """The degree rises while that gains enough, and there is work to spare."""
    sides, scale, first = np.array(request.starts).T, cost_scale(request), funnels[0].section
    starts = np.hstack([corners(sides), np.random.default_rng(0).uniform(sides[0], sides[1], (50, request.plant.n)).T])
    best, lowest, work = None, math.inf, 0.0
    for degree in _DEGREES[request.plant.n < 3 :]:
        began, trial = meter.spent(), replace(prover, evidence=dict(prover.evidence), headroom=min(degree - 2, 2))
        if best and (best.surplus < _AIMED_EXCESS * scale or request.plant.n**2 * work > meter.left() or work > 60):
            break
        found = None
        with clock.optional():
            if capped := under_a_ceiling(trial, funnels, starts, degree, scale, 0.2 * _AIMED_EXCESS * scale):
                found = replace(theorem, sections=tuple(funnel.section for funnel in capped), evidence=trial.evidence)
                found = request.with_surplus(trial, found, capped[0])
        if found is None:
            break
        mean = float(ceiling_at(found.sections[0], FrameMap(first.times, first.frame).z(0.0, starts)).mean())
        request.say(f"a ceiling of degree {degree}, whose mean on the starts is {mean:.6g}")
        gain, work = lowest - mean, meter.spent() - began
        best, lowest = (found, mean) if gain > 0 else (best, lowest)
        if gain < _AIMED_EXCESS * scale / 2:
            break
    if best is None:
        raise Unproved("the funnel is proved, but no ceiling on the cost was found")
    return best
