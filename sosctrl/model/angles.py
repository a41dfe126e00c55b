"""The angles of a problem: what stands inside sin and cos, and at which frequencies."""

import math
from collections.abc import Iterator
from functools import lru_cache, reduce

import sympy as sp

from sosctrl.problem.expressions import TIME
from sosctrl.problem.functions import frequencies
from sosctrl.problem.intervals import Interval, enclose
from sosctrl.problem.statement import Statement

_MOST_TURNS = 8  # a wave is built from one of a lower frequency, if that takes no more than this many factors


@lru_cache(maxsize=64)
def waves(statement: Statement) -> tuple[sp.Expr, ...]:
    """Every sin and cos of an affine expression."""
    found = set().union(*(formula.atoms(sp.sin, sp.cos) for formula in statement.formulas))
    return tuple(sorted((wave for wave in found if wave.free_symbols and frequencies(wave.args[0])), key=str))


@lru_cache(maxsize=64)
def pure_angles(statement: Statement) -> frozenset[sp.Symbol]:
    """The states and inputs that appear in such waves, and nowhere else."""
    hidden = {wave: sp.Dummy() for wave in waves(statement)}
    inside = set().union(*(wave.free_symbols for wave in hidden))
    outside = set().union(*(formula.xreplace(hidden).free_symbols for formula in statement.formulas))
    return frozenset(inside - outside - {TIME})


def base_frequencies(statement: Statement, symbol: sp.Symbol) -> Iterator[sp.Expr]:
    """The fewest frequencies of which each one that the symbol has is a whole multiple."""
    families: dict[sp.Expr, list[sp.Rational]] = {}
    for wave in waves(statement):
        slopes, _ = frequencies(wave.args[0]) or ({}, 0)
        if symbol in slopes:
            ratio, unit = slopes[symbol].as_coeff_Mul()
            families.setdefault(unit, []).append(abs(ratio))
    for unit, ratios in families.items():
        common = reduce(sp.gcd, ratios)
        for base in [common] if max(ratios) / common <= _MOST_TURNS else sorted(set(ratios)):
            yield base * unit if enclose(unit)[0] > 0 else -base * unit


def is_arc(side: Interval, frequency: sp.Expr) -> bool:
    """Whether a range of an angle is less than a whole turn."""
    return (side[1] - side[0]) * enclose(frequency)[1] < 2 * math.pi


def phase(symbol: sp.Symbol, frequency: sp.Expr, side: Interval) -> sp.Expr:
    """The angle of a circle. On an arc it is zero in the middle, so that a bound on its cos is exactly that arc."""
    return frequency * (symbol - (sp.Rational((side[0] + side[1]) / 2) if is_arc(side, frequency) else 0))
