"""Boxes around a trajectory, which grow where a proof says that they are too small."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from sosctrl.control.trajectory import Trajectory, resample
from sosctrl.model.angles import base_frequencies
from sosctrl.model.domains import is_met
from sosctrl.model.narrowing import Limits, running_box
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import EVERYTHING, Box, Interval
from sosctrl.problem.needs import needs
from sosctrl.problem.statement import Statement

SPANS = 32  # of a corridor
_LEAST_ANGLE = 0.5
_STILL = 0.05  # of the whole motion; less than this in a mode gives no scale
_NEARLY = 1.5  # a known bound within this many margins is used as it is
_CLEARANCE = 1.3  # and a singularity must lie at least this many margins away


@dataclass(frozen=True)
class Surroundings:
    """Columns are time, and the states and inputs of the overview; rows are the lower and the upper side."""

    statement: Statement
    extent: np.ndarray
    lengths: np.ndarray  # the unit of each margin
    margins: np.ndarray  # in those units
    geometric: tuple[str, ...] = ()  # states above zero, whose lower margin is a factor

    @classmethod
    def of(cls, hybrid: HybridSystem, path: Trajectory, margin: float) -> "Surroundings":
        """What has no value anywhere on the path is taken to be near zero."""
        statement, values = hybrid.overview, np.vstack([path.time, path.states, path.inputs])
        values = np.where(np.isinf(values) | np.isnan(values).all(axis=1, keepdims=True), 0, values)
        extent, n = np.array([np.nanmin(values, axis=1), np.nanmax(values, axis=1)]), len(statement.states)
        for start in hybrid.first.starts:
            columns, ends = hybrid.columns_of(hybrid.start)[1 : 1 + len(start.box)], np.array(start.box).T
            ends = np.where(np.isfinite(ends), ends, extent[:, columns])
            extent[:, columns] = np.minimum(extent[0, columns], ends[0]), np.maximum(extent[1, columns], ends[1])
        stated = np.array([(0.0, float(statement.horizon)), *statement.state_box, *statement.input_box]).T
        extent = np.clip(extent, *stated)
        motion, sizes = extent[1] - extent[0], np.abs(extent).max(axis=0)
        fallback = np.minimum((stated[1] - stated[0]) / 4, np.where(sizes > 1e-6, sizes / 2, 1.0))
        lengths = np.where(motion > 1e-6 * fallback, motion, fallback)
        lengths[1 + n :] = np.maximum(lengths, sizes / 2)[1 + n :]  # an input that is nearly steady is not that narrow
        for i, symbol in enumerate(statement.symbols[1:], 1):  # nor is an angle that hardly turns
            waves = (frequency for mode in hybrid.statements for frequency in base_frequencies(mode, symbol))
            slowest = min(map(float, waves), default=math.inf)
            lengths[i] = max(lengths[i], min(_LEAST_ANGLE / slowest, stated[1, i] - stated[0, i]))
        return cls(statement, extent, lengths, np.full(extent.shape, margin))

    def ratios(self, box: Box) -> np.ndarray:
        """How many times as wide as the motion each side of a box of time, states and inputs is."""
        return np.diff(box)[:, 0] / np.where(self.lengths > 0, self.lengths, 1)

    def grown(self, factors: np.ndarray | float) -> "Surroundings":
        return replace(self, margins=self.margins * factors)

    def face(self, side: int, i: int, margin: float) -> float:
        if side == 0 and self.statement.symbols[i].name in self.geometric:
            return float(self.extent[0, i] / (1 + 4 * margin) ** 1.2)
        return float(self.extent[side, i] + (2 * side - 1) * margin * self.lengths[i])

    def in_mode(self, hybrid: HybridSystem, name: str) -> "Surroundings":
        """With the mode's own columns. What moves there has the margins of the motion that its bounds there allow."""
        columns, mode = hybrid.columns_of(name), hybrid[name]
        extent, lengths = self.extent[:, columns], self.lengths[columns]
        if not hybrid.plain:
            everywhere, extent = np.ptp(extent, axis=0), np.clip(extent, *np.array(running_box(mode)).T)
            shares = np.ptp(extent, axis=0) / np.where(everywhere > 0, everywhere, 1)
            lengths[1:] *= np.where(shares > _STILL, shares, 1)[1:]
        return Surroundings(mode, extent, lengths, self.margins[:, columns], self.geometric)

    def limits(self, known: HybridSystem, narrowed: Collection[int]) -> Limits:
        """These columns are held to their margins, and so is any other that would otherwise hold a singularity.

        A limit holds in every mode, so it is the widest that any of them needs.
        """
        sides, is_narrowed = np.full(self.extent.shape, np.nan), np.zeros(self.extent.shape, dtype=bool)
        for name, mode in known.modes:
            columns, bounds = known.columns_of(name), np.array(running_box(mode)).T
            near = self.in_mode(known, name)
            box = np.array(near._box([i for i, column in enumerate(columns) if column in narrowed])).T
            sides[:, columns] = np.fmin(sides[0, columns], box[0]), np.fmax(sides[1, columns], box[1])
            is_narrowed[:, columns] |= [box[0] > bounds[0], box[1] < bounds[1]]
        time, *others = ((low, high) for low, high in np.where(is_narrowed, sides, [[-np.inf], [np.inf]]).T.tolist())
        n = len(known.overview.states)
        return replace(Limits.none(known.overview), states=tuple(others[:n]), inputs=tuple(others[n:]), horizon=time[1])

    def _box(self, narrowed: Sequence[int]) -> list[Interval]:
        known, stated = self.statement, running_box(self.statement)
        box = [(float(lower), float(upper)) for lower, upper in self.extent.T]
        logarithms = [sp.log(x) for x in known.states if x.name in self.geometric]
        strict = {need for formula in (*known.running_formulas, *logarithms) for need in needs(formula) if not need[2]}
        strict |= {need for need in needs(known.terminal_cost) if not need[2]}
        strict = {need for need in strict if is_met(need, known.symbols, tuple(box))}

        def moved(i: int, side: int, end: float) -> list[Interval]:
            return [*box[:i], (box[i][0], end) if side else (end, box[i][1]), *box[i + 1 :]]

        def is_regular(i: int, side: int, end: float) -> bool:
            return all(is_met(need, known.symbols, tuple(moved(i, side, end))) for need in strict)

        for i, side in ((i, side) for i in range(len(box)) for side in (0, 1)):
            margin, bound = self.margins[side, i], stated[i][side]
            near = (self.face(side, i, _NEARLY * margin) - bound) * (2 * side - 1) >= 0
            if i == 0 and not (side and known.free_time) or (near or i not in narrowed) and is_regular(i, side, bound):
                box = moved(i, side, bound)
                continue
            while margin > 1e-6 and not is_regular(i, side, self.face(side, i, _CLEARANCE * margin)):
                margin /= 2
            end = _rounded(self.face(side, i, margin), self.extent[side, i], side)
            box = moved(i, side, min(end, bound) if side else max(end, bound))
        return box

    def corridor(self, path: Trajectory, end: float, columns: Sequence[int]) -> tuple[tuple[Interval, Box], ...]:
        """For equal spans of time, these columns held to their margins around the path as it is then."""
        edges = [_rounded(end * k / SPANS, end * (k - 0.02) / SPANS, 1) for k in range(1, SPANS + 1)]
        spans = []
        for times in zip([0.0, *edges], edges):
            values = extremes_during(path, times)
            extent = self.extent.copy()
            extent[:, 1 : 1 + len(values)] = np.where(np.isnan(values.T), extent[:, 1 : 1 + len(values)], values.T)
            grown = replace(self, extent=extent)
            box = (
                (
                    _rounded(grown.face(0, i, self.margins[0, i]), extent[0, i], 0),
                    _rounded(grown.face(1, i, self.margins[1, i]), extent[1, i], 1),
                )
                if i in columns
                else EVERYTHING
                for i in range(1, 1 + len(values))
            )
            spans.append((times, tuple(box)))
        return tuple(spans)


def extremes_during(path: Trajectory, times: Interval) -> np.ndarray:
    """For each state, its least and greatest value over a span; NaN if it has none then."""
    within = (path.time >= times[0]) & (path.time <= times[1])
    values = np.hstack([resample(path.time, path.states, np.array(times)), path.states[:, within]])
    return np.column_stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])


def _rounded(end: float, inner: float, side: int) -> float:
    """Outward, to as few digits as a reader needs, and never to zero or across it."""
    distance = min(abs(end - inner), abs(end) or math.inf)
    if not distance:
        return end
    digits = 1 - math.floor(math.log10(distance))
    return round((math.ceil if side else math.floor)(end * 10.0**digits) / 10.0**digits, digits)
