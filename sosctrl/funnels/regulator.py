"""The guarantee of a regulator: a region of attraction, the rest that its runs come to, and a ceiling."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from sosctrl import clock, meter
from sosctrl.certificate.contraction import tail_cost
from sosctrl.certificate.loop_claims import REST, Ball, Funnel, Place
from sosctrl.certificate.loop_parts import LoopTheorem, Rest, Section
from sosctrl.control.system import vectorise
from sosctrl.errors import InputError
from sosctrl.feedback.scheduled import FrameMap, is_inside
from sosctrl.funnels.basin import Basin
from sosctrl.funnels.ceiling import under_a_falling_ceiling
from sosctrl.funnels.charts import functions_in
from sosctrl.funnels.goal import Goal, goal_of
from sosctrl.funnels.prover import Prover
from sosctrl.funnels.request import Request
from sosctrl.funnels.samples import Unproved, corners, rows_of
from sosctrl.model.closed_loop import Vicinity
from sosctrl.model.lifting import written
from sosctrl.problem.elementary import Sign
from sosctrl.problem.numeric import compiled

_SHRINKINGS = (1, 0.985, 0.96, 0.9, 0.75, 0.5, 0.25, 0.05)  # of the largest volume: the sets that are tried in turn
# The least radius of the rest as a share of the region's, and the share of the cost that a ceiling has to spare.
# A wide rest comes last, since the runs are seldom shown to converge within it.
_ALLOWANCES = ((0.02, 0.01), (0.08, 0.1), (0.08, 1.0), (0.3, 1.0))
_SLABS, _CLOSE = (1, 2, 4, 8, 12, 16, 24, 32), 3e-5


def proved(request: Request) -> LoopTheorem:
    """With starts, the first region that holds them; if there is none, the largest, which then has no starts."""
    goal = goal_of(request)
    basin, reason = Basin(request, request.loop(goal.law), goal.point, _most_curved(request)), None
    for section in _candidates(request, basin):
        try:
            return _proved_on(request, basin, goal, section)
        except Unproved as error:
            request.say(f"a region is given up, since {(reason := error)}")
    raise reason or Unproved("no set around the goal was found that the closed loop keeps to")


def _holds(section: Section, points: np.ndarray) -> bool:
    return bool(is_inside(section, FrameMap(section.times, section.frame).z(0.0, points) * 1.02).all())


def _candidates(request: Request, basin: Basin) -> Iterator[Section]:
    found, tried = [], 0
    with clock.optional(meter.left() / 2), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for section in basin.growing():
            found.append(section)
            if (
                request.starts
                and _holds(section, corners(np.array(request.starts).T, 256))
                and (tried := tried + 1) > 2
            ):
                break
    if tried:
        yield from found[-tried:]
    yield from _ever_smaller(basin, found) if found else ()


def _ever_smaller(basin: Basin, found: list[Section]) -> Iterator[Section]:
    """One for each step of the shrinkings. Where the search leapt over a step, the largest is scaled down to it."""
    shares, largest = np.array(list(map(basin.volume, found))) / basin.volume(found[-1]), found[-1]
    for most, least in pairwise([*_SHRINKINGS, 0]):
        if len(within := np.flatnonzero((least < shares) & (shares <= most))):
            yield found[within[-1]]
            continue
        axes = np.array(largest.frame.axes) * most ** (1 / len(basin.goal))
        if basin.is_kept(scaled := replace(largest, frame=replace(largest.frame, axes=rows_of(axes)))):
            yield scaled


def _most_curved(request: Request) -> int:
    statement = request.plant.statement
    terms = functions_in(statement.running_formulas)
    return int(np.argmax([sum(term.free_symbols == {x} for term in terms) for x in statement.states]))


def _knots(request: Request, basin: Basin, section: Section) -> tuple[float, ...]:
    """So many that each function of the first state is close to a polynomial on each slab."""
    x = request.plant.statement.states[basin.first]
    terms = functions_in(request.plant.statement.running_formulas)
    functions = compiled(tuple(term for term in terms if term.free_symbols == {x} and not isinstance(term, Sign)), (x,))
    nodes, reach = np.cos(np.linspace(0, np.pi, 33)), section.frame.axes[basin.first][0]
    for count in _SLABS:
        edges = np.linspace(-1, 1, count + 1)
        points = basin.goal[basin.first] + reach * (edges[:-1] + (1 + nodes[:, None]) / count)
        with np.errstate(all="ignore"):
            tables = np.nan_to_num(functions(points), posinf=0, neginf=0)
        if all(np.abs(chebyshev.chebfit(nodes, table, 9)[7:]).max() <= _CLOSE * np.ptp(table) for table in tables):
            break
    return tuple(edges[1:-1].tolist())


def _proved_on(request: Request, basin: Basin, goal: Goal, section: Section) -> LoopTheorem:
    plant, loop, prover, z = request.plant, basin.loop, request.prover(), basin.filling(section)
    section = replace(section, regimes=loop.regimes(section, z, 0.1), knots=_knots(request, basin, section))
    funnel, knots = Funnel(plant, loop.theorem, section, 0), section.knots
    try:
        if not prover.holds([funnel.frame_claim(), *funnel.regime_claims()]) or not prover.holds(
            funnel.edge_claims(), knots
        ):
            raise Unproved("the flow is not shown to point inward all along its edge")
        if request.period and not all(prover.holds(funnel.rate_claims(j), knots) for j in range(plant.m)):
            raise Unproved("the law is not shown to change slowly enough for its period")
        funnel, breaches = request.with_constraints(prover, funnel, z, layers=False)
    except InputError as error:
        raise Unproved(str(error)) from None
    if any(breaches):
        raise Unproved("it is not shown to keep the constraints")
    request.say(f"a region with a barrier of degree {section.barrier.exponents.sum(axis=1).max()} is kept to")
    funnel, ball = _with_a_ceiling(request, basin, goal, prover, funnel)
    miss = request.misses(prover, ball, [(value, value) for value in goal.states])
    theorem = replace(loop.theorem, sections=(funnel.section,), rest=ball.rest, miss=miss, breaches=tuple(breaches))
    starts = request.starts or tuple((x, x) for x in request.start.tolist())
    covered = _holds(section, corners(np.array(starts).T, 256)) and prover.holds(
        funnel.entry_claims(Place("starts", Vicinity.of_box(plant, starts)))
    )
    theorem = replace(theorem, starts=starts if covered else (), evidence=prover.evidence)
    # A ceiling that ends at the rest leaves out a part of the cost, so it cannot be set against the optimum.
    return request.with_surplus(prover, theorem, funnel) if ball.rest.tail < math.inf else theorem


def _with_a_ceiling(request: Request, basin: Basin, goal: Goal, prover: Prover, funnel: Funnel) -> tuple[Funnel, Ball]:
    section, loop = funnel.section, basin.loop
    t, x = FrameMap(section.times, section.frame).points(z := basin.filling(section))
    h = vectorise(loop.plant.statement, [loop.plant.statement.running_cost])(t, x, loop.inputs(t, x, None)[0])
    usual, pace = float(np.abs(h).mean()) or 1.0, np.median(np.linalg.norm(loop.z_velocities(section, z), axis=1))
    least = int(section.barrier.exponents.sum(axis=1).max())
    most = {1: 10, 2: 6 if section.knots else 14, 3: 8, 4: 6}.get(loop.plant.n, 4)
    degrees = list(dict.fromkeys([min(max(least, 6), most) if loop.plant.n < 4 else most - 2, most]))
    starts = corners(np.array(request.starts).T) if request.starts else request.start[:, None]
    for size, spare in _ALLOWANCES:
        ball, radius = _rest(basin, goal, prover, funnel, size)
        ball = Ball(loop.plant, loop.theorem, section, replace(ball.rest, decay=float(spare * usual * radius**2 / 4)))
        if not prover.holds(funnel.floor_claims(ball), section.knots):
            raise Unproved("the running cost is not shown to be at least zero")
        for degree in degrees:
            if found := under_a_falling_ceiling(
                prover, funnel, ball, starts, degree, usual / pace, (spare, spare * usual)
            ):
                request.say(f"a ceiling of degree {degree} falls all over it")
                return found, ball
    raise Unproved("no ceiling was found that falls all over it")


def _rest(basin: Basin, goal: Goal, prover: Prover, funnel: Funnel, size: float) -> tuple[Ball, float]:
    """The smallest that is kept to, from this size up; and its shortest radius in the region's frame."""
    loop, axes, A = basin.loop, basin.ellipsoid(), basin.jacobian()
    units, section = basin.request.units[:, None], funnel.section
    A = np.linalg.solve(axes / units, A @ (axes / units))
    axes = axes @ np.linalg.eigh(np.nan_to_num(A + A.T))[1]  # along which the checker's discs are tight
    lengths = np.linalg.svd(np.linalg.solve(section.frame.axes, axes))[1]
    while size < 1:
        trial = replace(basin.ball(axes * size / lengths[0], float(REST) ** -0.5), errors=section.errors)
        z = basin.filling(trial)
        if np.max(np.divide(*basin.crossing(trial, z[:, : z.shape[1] // 4]))) < -2e-3:
            rest = Rest(tuple(written(value, ()) for value in goal.states), trial.frame, loop.regimes(trial, z))
            ball = Ball(loop.plant, loop.theorem, section, rest)
            if prover.holds([*ball.regime_claims(), *ball.edge_claims()]):
                tail = tail_cost(ball) * (1 + 1e-9) if loop.is_exact else math.inf
                return Ball(loop.plant, loop.theorem, section, replace(rest, tail=tail)), size * lengths[-1] / lengths[
                    0
                ]
        size *= 1.2
    raise Unproved("the runs are not shown to settle in a smaller set within it")
