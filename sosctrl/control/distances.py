"""How far points are from the set where a condition holds.

Only signs and directions of the formula are used, never its size, so x >= 1 and x^9 >= 1 give the same answers.
Points are columns of time, states and inputs, and ``units`` is the length that counts as one in each row.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from sosctrl.control.system import term_size
from sosctrl.problem.elementary import KINKS, kink
from sosctrl.problem.numeric import compiled
from sosctrl.problem.statement import Condition, Statement

FAR = 1.0  # the distance given to a point from which no way to the set is found
_RANKING = 4.0 ** np.arange(-22, 4)
_HALVINGS, _DESCENTS = 44, 12
_ROUNDING = 1e-15


class ConstraintSet:
    """The points that keep one constraint."""

    def __init__(self, condition: Condition, symbols: tuple[sp.Symbol, ...]) -> None:
        self.equality, self._symbols, g = condition.equality, symbols, condition.expression
        self._value, self._size = self._function([g]), self._function([term_size(g)])
        self._moved = np.array([[float(g.has(symbol))] for symbol in symbols])
        self._gradient = self._function([g.diff(symbol) for symbol in symbols])
        # A narrow bump is flat to rounding on both sides, but the argument that makes it turns or vanishes there.
        inner = [kink(term) for term in g.atoms(*KINKS)] + [term.args[0] for term in g.atoms(sp.Function, sp.Pow)]
        inner = sorted({term for term in inner if term.free_symbols}, key=str)
        self._inner = [self._function([term]) for term in inner]
        self._slopes = [self._function([term.diff(symbol) for symbol in symbols]) for term in (g, *inner)]

    def _function(self, expressions: Sequence[sp.Expr]) -> Callable[[np.ndarray], np.ndarray]:
        formulas = compiled(tuple(expressions), self._symbols)
        return lambda points: np.array([value + np.zeros(points.shape[1]) for value in formulas(*points)])

    def distance(self, points: np.ndarray, units: np.ndarray) -> np.ndarray:
        """By steepest descent with exact line searches. A point of the set is reached, so this is never too small."""
        values = self._value(points)[0]
        sides = np.where(values > 0, -1.0, 1.0) if self.equality else np.ones(len(values))
        distances = np.where(np.isnan(values), np.nan, np.where(sides * values < 0, FAR, 0.0))
        pending = np.flatnonzero(distances > 0)
        at = points[:, pending]
        for _ in range(_DESCENTS):
            if not len(pending):
                break
            at, arrived = self._descend(at, sides[pending], units[:, None])
            lengths = np.linalg.norm((at - points[:, pending]) / units[:, None], axis=0)
            distances[pending[arrived]] = lengths[arrived]
            pending, at = pending[~arrived], at[:, ~arrived]
        return distances

    def _descend(self, points: np.ndarray, sides: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along the gradient, to where the condition first holds or stops improving; and whether it holds."""
        gradient = sides * self._gradient(points) * units
        step = units * _direction(np.where(gradient.any(axis=0), gradient, self._moved))  # where it is flat, any way

        def is_short(length: np.ndarray) -> np.ndarray:
            there = points + length * step
            return (sides * self._value(there)[0] < 0) & (sides * (self._gradient(there) * step).sum(axis=0) >= 0)

        near, far = np.zeros(len(sides)), np.full(len(sides), np.nan)
        for length in _RANKING:
            going = np.isnan(far)
            if not going.any():
                break
            short = is_short(np.full(len(sides), length))
            near[going & short], far[going & ~short] = length, length
        width = np.nan_to_num(far, nan=_RANKING[-1]) - near
        end = points + (near + width * bisect(lambda share: is_short(near + share * width), len(near))) * step
        # A set such as (x - 1)^2 <= 0 has no inside: there the formula only touches zero.
        before, after = (sides * self._value(at)[0] for at in (points, end))
        return end, after >= np.minimum(1e-20 * before, -_ROUNDING * self._size(end)[0])

    def with_turning_points(self, points: np.ndarray) -> np.ndarray:
        """The samples of a run, and between them each point at which the formula could hide a breach."""
        first, chord = points[:, :-1], np.diff(points, axis=1)
        tests = [lambda at, _, term=term: term(at)[0] for term in self._inner]
        tests += [lambda at, along, slope=slope: (slope(at) * along).sum(axis=0) for slope in self._slopes]
        places = [np.arange(points.shape[1], dtype=float)]
        for test in tests:
            signs = np.sign(test(first, chord))
            turns = np.flatnonzero((signs * np.sign(test(points[:, 1:], chord)) < 0) & (chord[0] > 0))
            if len(turns):
                places.append(turns + _turn(test, first[:, turns], chord[:, turns], signs[turns]))
        order = np.sort(np.concatenate(places))
        return np.array([np.interp(order, places[0], row) for row in points])

    def is_crossed(self, points: np.ndarray, units: np.ndarray) -> bool:
        """Whether a run enters the forbidden set and comes out on its other side, however thin it is."""
        outside = self._value(points)[0] < -_ROUNDING * self._size(points)[0]
        changes = np.flatnonzero(np.diff(outside.astype(int)))[int(outside[0]) :]
        entries, exits = changes[: len(changes) // 2 * 2 : 2], changes[1::2]
        if self.equality or not len(exits):
            return False
        normals = []
        for allowed, forbidden in ((entries, entries + 1), (exits + 1, exits)):
            start, chord = points[:, forbidden], points[:, allowed] - points[:, forbidden]
            edge = start + _turn(lambda at, _: self._value(at)[0], start, chord, -np.ones(len(exits))) * chord
            normals.append(_direction(self._gradient(edge) * units[:, None]))
        return bool(np.any((normals[0] * normals[1]).sum(axis=0) < -0.5))


def _direction(gradient: np.ndarray) -> np.ndarray:
    """Of length one, without squaring numbers that may be tiny; zero where there is none."""
    gradient = np.nan_to_num(gradient, posinf=1e300, neginf=-1e300)
    gradient = gradient / np.where(gradient.any(axis=0), np.abs(gradient).max(axis=0), 1)
    return gradient / np.maximum(np.linalg.norm(gradient, axis=0), 1)


def _turn(test: Callable[..., np.ndarray], first: np.ndarray, chord: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The share of each chord at which the test loses the sign that it starts with."""
    return bisect(lambda share: test(first + share * chord, chord) * signs > 0, len(signs))


def bisect(holds: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """For so many tests at once, the share from 0 to 1 just beyond which each stops holding."""
    near, far = np.zeros(count), np.ones(count)
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        short = holds(middle)
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return far


@lru_cache(maxsize=256)
def set_of(statement: Statement, condition: Condition) -> ConstraintSet:
    return ConstraintSet(condition, statement.symbols)
