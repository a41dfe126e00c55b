"""Lifting: each angle becomes a point (c, s) on a circle, which makes its sin and cos polynomial."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import reduce

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError
from sosctrl.problem.expressions import TIME
from sosctrl.problem.functions import frequencies
from sosctrl.problem.intervals import Box, Interval, enclose, extension
from sosctrl.problem.statement import Statement


@dataclass(frozen=True)
class Circle:
    """c and s are the cos and sin of ``frequency * (symbol - origin)``.

    The origin is the middle of the angle's range, so that a bound on c is exactly that arc.
    """

    symbol: sp.Symbol
    frequency: sp.Expr
    origin: sp.Rational

    @property
    def phase(self) -> sp.Expr:
        return self.frequency * (self.symbol - self.origin)


@dataclass(frozen=True)
class Lifting:
    """The polynomial variables, in order: time, the kept states, c and s of each circle, the inputs."""

    statement: Statement
    kept: tuple[sp.Symbol, ...]
    circles: tuple[Circle, ...]
    reach: Box  # of time and of every state, over the whole horizon

    @property
    def meanings(self) -> tuple[sp.Expr, ...]:
        waves = (wave(c.phase, evaluate=False) for c in self.circles for wave in (sp.cos, sp.sin))
        return (TIME, *self.kept, *waves, *self.statement.inputs)

    @property
    def sources(self) -> tuple[sp.Symbol, ...]:
        """The user's symbol that each variable is a function of."""
        angles = (circle.symbol for circle in self.circles for _ in "cs")
        return (TIME, *self.kept, *angles, *self.statement.inputs)

    @property
    def first_input(self) -> int:
        return 1 + len(self.kept) + 2 * len(self.circles)

    def cosine_index(self, circle: Circle) -> int:
        return 1 + len(self.kept) + 2 * self.circles.index(circle)

    def ranges(self, box: Box) -> list[Interval]:
        """The range of every variable, from those of time, the states and the inputs.

        A circle keeps its widest range unless its angle is pinned: a short arc off the origin
        would be nearly a straight line, and c and s nearly dependent.
        """
        symbols = self.statement.symbols
        wide = [given if is_point(given) else whole for given, whole in zip(box, self.reach)]
        return [
            box[symbols.index(meaning)] if meaning.is_Symbol else extension(meaning, symbols)(wide)
            for meaning in self.meanings
        ]


def is_point(side: Interval) -> bool:
    """Whether an interval is one number, up to its enclosure in doubles."""
    return side[1] - side[0] <= 2.0**-47 * min(abs(side[0]), abs(side[1])) < math.inf


def lift(statement: Statement, reach: Box, keep: Collection[str]) -> Lifting:
    """``keep`` names the angles that stay variables beside their circle, so that whole turns count."""
    circles = []
    for symbol, (lower, upper) in zip(statement.symbols, reach):
        for frequency in _base_frequencies(statement, symbol):
            arc = (upper - lower) * enclose(frequency)[1] < 2 * math.pi
            circles.append(Circle(symbol, frequency, sp.Rational((lower + upper) / 2) if arc else sp.S.Zero))
    dropped = pure_angles(statement)
    kept = tuple(state for state in statement.states if state not in dropped or state.name in keep)
    if len(kept) + 2 * len(circles) > limits.VARIABLES:
        raise InputError(f"lifting sin and cos needs more variables than the limit of {limits.VARIABLES}")
    return Lifting(statement, kept, tuple(circles), reach)


def pure_angles(statement: Statement) -> set[sp.Symbol]:
    """The states that appear inside sin and cos, and nowhere else."""
    waves = {wave: sp.Dummy() for wave in _waves(statement)}
    inside = set().union(*(wave.free_symbols for wave in waves))
    outside = set().union(*(formula.xreplace(waves).free_symbols for formula in statement.formulas))
    return inside - outside - {TIME}


def _waves(statement: Statement) -> list[sp.Expr]:
    found = set().union(*(formula.atoms(sp.sin, sp.cos) for formula in statement.formulas))
    return sorted((wave for wave in found if wave.free_symbols), key=str)


def _base_frequencies(statement: Statement, symbol: sp.Symbol) -> Iterator[sp.Expr]:
    """The fewest frequencies of which each one that the symbol has is a whole multiple."""
    families: dict[sp.Expr, list[sp.Rational]] = {}
    for wave in _waves(statement):
        slopes, _ = frequencies(wave.args[0]) or ({}, 0)
        if symbol in slopes:
            ratio, unit = slopes[symbol].as_coeff_Mul()
            families.setdefault(unit, []).append(abs(ratio))
    for unit, ratios in families.items():
        common = reduce(sp.gcd, ratios)
        for base in [common] if max(ratios) / common <= 8 else sorted(set(ratios)):
            yield base * unit if enclose(unit)[0] > 0 else -base * unit
