"""Where along a trajectory, and in which functions and states, a program's gap sits.

Along a trajectory the gap is the integral of h + L_F v, plus the steps of v. What is lost at a jump is left out, since
finer cells do little for that.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy as sp

from sosctrl.control.routes import stays_of
from sosctrl.control.system import vectorise
from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.findings.modes import is_counted
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.relaxation.build import NodeProgram, Relaxation
from sosctrl.relaxation.frame import FloatChart
from sosctrl.sos.polynomial import Polynomial

_SAMPLES = 16  # in each piece of time, for each of its parts up to four


@dataclass(frozen=True)
class Remainder:
    """Of one term's envelopes: what their error costs, what a unit of it would, and their highest order."""

    loss: float = 0.0
    price: float = 0.0
    order: int = 0

    def times(self, factor: float) -> "Remainder":
        return Remainder(self.loss * factor, self.price * factor, self.order)


@dataclass(frozen=True)
class Losses:
    """In the user's unit of cost."""

    #: For each piece of time.
    by_piece: np.ndarray
    by_term: dict[sp.Expr, Remainder]
    #: By name, how much v changes if a state is off by all its motion.
    by_state: dict[str, float]
    #: Of the terms in constraints that may bind. Here a loss is a share of the constraint's size.
    in_constraints: dict[sp.Expr, Remainder]


def losses_along(hybrid: HybridSystem, relaxation: Relaxation, z: np.ndarray, path: Trajectory) -> Losses:
    plan, z = relaxation.plan, z * relaxation.cost_scale
    losses = Losses(np.zeros(plan.pieces), defaultdict(Remainder), defaultdict(float), defaultdict(Remainder))
    multipliers = [float(multiplier.at(z).values.sum()) for multiplier in relaxation.multipliers]
    for name, stay in stays_of(hybrid, path, is_counted(relaxation.nodes)):
        if (node := relaxation.nodes.get(name)) is None:
            continue
        for cell, place in enumerate(plan.scaled.places[name]):
            first, last = np.clip(node.scaled.atlas.cells[cell].times, *stay.time[[0, -1]])
            if first < last:
                losses.by_piece[place] += _within(node, z, multipliers, stay, cell, (first, last), losses)
            if stay.time[0] < first < last and cell:
                step = _value(node, z, stay, cell, first) - _value(node, z, stay, cell - 1, first)
                losses.by_piece[place - 1 : place + 1] += step / 2
        _add_slopes(node, z, stay, losses)
    losses.by_piece[:] = np.nan_to_num(np.maximum(losses.by_piece, 0))
    return losses


def _visits(node: NodeProgram, stay: Trajectory, cell: int, times: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each part of a cell that the stay is nearest to at some of the times, and its z then."""
    x, u = (resample(stay.time, rows, times) for rows in (stay.states, stay.inputs))
    parts = [k for k, piece in enumerate(node.scaled.pieces) if piece.cell == cell]
    boxes, points = np.array([node.scaled.pieces[k].frame.chart.box[1:] for k in parts]), np.vstack([x, u])
    nearest = np.maximum(np.maximum(boxes[..., :1] - points, points - boxes[..., 1:]), 0).sum(axis=1).argmin(axis=0)
    with np.errstate(all="ignore"):
        lifted = vectorise(node.scaled.statement, node.scaled.atlas.lifting.meanings)(times, x, u).T
    for j in np.unique(nearest):
        yield parts[j], _scaled(node.scaled.pieces[parts[j]].frame, lifted[nearest == j])


def _scaled(frame: FloatChart, lifted: np.ndarray) -> np.ndarray:
    """The remainders of envelopes are taken as zero."""
    moving, z = [*frame.states, *frame.inputs], np.zeros_like(lifted)
    z[:, moving] = (lifted[:, moving] - frame.centres[moving]) / frame.radii[moving]
    return np.nan_to_num(z)


def _within(
    node: NodeProgram,
    z: np.ndarray,
    multipliers: list[float],
    stay: Trajectory,
    cell: int,
    span: tuple[float, float],
    losses: Losses,
) -> float:
    """The integral of the slack over a span of one cell. What its remainders cost is added to the losses."""
    count = _SAMPLES * min(len(node.scaled.atlas.running[cell].parts), 4)
    step, total = (span[1] - span[0]) / count, 0.0
    for k, points in _visits(node, stay, cell, span[0] + step * (np.arange(count) + 0.5)):
        piece, frame = node.scaled.pieces[k], node.scaled.pieces[k].frame
        slack: Polynomial = piece.generator.h(1.0, multipliers) + piece.L(node.running[k].v.at(z))
        denominators = piece.denominator(points) * piece.duration
        weights = step / np.where(denominators > 0, denominators, np.inf)  # a point outside the part says nothing
        total += float(slack(points) @ weights)
        for e in frame.remainders:
            scale, known = frame.chart.scales[e], losses.by_term[term := frame.chart.lifting.meanings[e]]
            assert scale and scale.less
            loss = float(np.abs(slack.derivative(e)(points)) @ weights)
            order = max(known.order, len(scale.less.coefficients) - 1)
            losses.by_term[term] = Remainder(known.loss + loss, known.price + loss / frame.radii[e], order)
        _add_blurs(frame, points, losses)
    return total


def _add_blurs(frame: FloatChart, points: np.ndarray, losses: Losses) -> None:
    """A fact takes each remainder at its worst, so a steep function in a constraint gives that some play."""
    chart = frame.chart
    for fact in (fact for fact in chart.patch.facts if fact.source == "path" and frame.remainders):
        condition = frame.polynomial(
            chart.ratios([chart.lifting.statement.path[fact.index].expression]).numerators[0].middle
        )
        plays = {e: np.abs(condition.derivative(e)(points)) for e in frame.remainders if e in condition.variables}
        binds = np.abs(condition(points)) <= sum(plays.values())
        for e, play in plays.items() if binds.any() else ():
            scale, term = chart.scales[e], chart.lifting.meanings[e]
            assert scale and scale.less
            share = float(play[binds].max() / condition.norm())
            blur = Remainder(share, share / frame.radii[e], len(scale.less.coefficients) - 1)
            losses.in_constraints[term] = max(losses.in_constraints[term], blur, key=lambda found: found.loss)


def _value(node: NodeProgram, z: np.ndarray, stay: Trajectory, cell: int, t: float) -> float:
    ((k, point),) = _visits(node, stay, cell, np.array([t]))
    return float(node.running[k].v.at(z)(point)[0])


def _add_slopes(node: NodeProgram, z: np.ndarray, stay: Trajectory, losses: Losses) -> None:
    lifting, values = node.scaled.atlas.lifting, [running.v.at(z) for running in node.running]
    for state, motion in zip(lifting.statement.states, np.ptp(stay.states, axis=1)):
        if (i := lifting.places.get(state)) is not None and i < lifting.coordinates:
            radii = (piece.frame.radii[i] or np.inf for piece in node.scaled.pieces)
            losses.by_state[state.name] += float(
                max(v.derivative(i).norm() / r for v, r in zip(values, radii)) * motion
            )
