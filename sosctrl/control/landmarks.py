"""The times at which an integrator must stop, so that it cannot step over what the formulas contain.

An adaptive method sees only the points that it tries, and a narrow pulse may lie between them. But a formula can be
narrow only through a function, a kink or a denominator, and the argument of that is far tamer than its value. So the
arguments are watched: the integrator stops wherever one turns, or crosses a level at which its function changes shape.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from sosctrl.control.distances import bisect
from sosctrl.control.system import Function, System, term_size, vectorise
from sosctrl.problem.elementary import KINKS, is_real_power, kink, name_of_function
from sosctrl.problem.expressions import TIME
from sosctrl.problem.signals import Signal

_EXPONENTIALS = ("exp", "sinh", "cosh", "tanh")
# An exponential may matter at any size that a constant can have. Over one such step it is still seen from afar.
_EXPONENTIAL_LEVELS = tuple(float(level) for level in range(-256, 257, 16))
_STEADY = 1e-9  # an argument that varies by less than this share of its terms only shows rounding
_AT_THE_END = 1e-9  # of a stretch: a landmark this near to an end is that end


@dataclass(frozen=True)
class _Watch:
    """One argument. ``function`` gives its value, the size of its terms, and its slope in each symbol."""

    function: Function
    levels: np.ndarray


@lru_cache(maxsize=64)
def _watches(system: System) -> list[_Watch]:
    levels: dict[sp.Expr, set[float]] = {}
    for term in set().union(*(formula.atoms(sp.Function, sp.Pow) for formula in system.statement.running_formulas)):
        name = name_of_function(term)
        is_monomial = term.is_Pow and not is_real_power(term) and term.exp > 0
        if not term.free_symbols or is_monomial or isinstance(term, Signal) or name in ("sin", "cos"):
            continue  # none of these is narrow by itself, and the corners of a table are known beforehand
        argument = kink(term) if isinstance(term, KINKS) else term.args[0]
        levels.setdefault(argument, set()).update(_EXPONENTIAL_LEVELS if name in _EXPONENTIALS else [0.0])
    statement = system.statement
    return [
        _Watch(vectorise(statement, [a, term_size(a), *map(a.diff, statement.symbols)]), np.array(sorted(levels[a])))
        for a in sorted(levels, key=str)
        if a.free_symbols
    ]


def table_corners(system: System, initial: np.ndarray) -> np.ndarray:
    """In the time of a run from this state. In a stay in a mode, a table's argument is the state that is the clock."""
    statement, times = system.statement, [np.zeros(0)]
    for table in set().union(*(formula.atoms(Signal) for formula in statement.running_formulas)):
        began = 0.0 if table.args[0] == TIME else initial[statement.states.index(table.args[0])]
        times.append(table.rows[0] - began)
    return np.unique(np.concatenate(times))


def may_be_narrow(system: System) -> bool:
    """Whether the formulas have a table, or anything that has landmarks."""
    return bool(system.statement.tables or _watches(system))


def landmarks(system: System, points: np.ndarray) -> np.ndarray:
    """The places, counted in samples, at which to stop along a sampled run.

    ``points`` has a column of time, states and inputs for each sample, and the run is taken as straight between them.
    """
    places = np.unique(np.concatenate([np.zeros(0), *(_of(watch, system.n, points) for watch in _watches(system))]))
    last = points.shape[1] - 1
    return places[(places > _AT_THE_END * last) & (places < (1 - _AT_THE_END) * last)]


def _of(watch: _Watch, state_count: int, points: np.ndarray) -> np.ndarray:
    def at(there: np.ndarray) -> np.ndarray:
        return watch.function(there[0], there[1 : 1 + state_count], there[1 + state_count :])

    found = at(points)
    values, sizes, gradients = found[0], found[1], found[2:]
    if np.ptp(values) <= _STEADY * sizes.max():
        return np.zeros(0)
    starts, chords = points[:, :-1], np.diff(points, axis=1)

    def crossings(chord: np.ndarray, level: np.ndarray) -> np.ndarray:
        below, start, along = values[chord] < level, starts[:, chord], chords[:, chord]
        return chord + bisect(lambda share: (at(start + share * along)[0] < level) == below, len(chord))

    def turns(chord: np.ndarray) -> np.ndarray:
        start, along, sign = starts[:, chord], chords[:, chord], np.sign(leaving[chord])
        return chord + bisect(lambda share: (at(start + share * along)[2:] * along).sum(axis=0) * sign > 0, len(chord))

    sides = np.sign(values - watch.levels[:, None])
    level, crossed = np.nonzero(sides[:, :-1] * sides[:, 1:] < 0)
    leaving, arriving = (gradients[:, :-1] * chords).sum(axis=0), (gradients[:, 1:] * chords).sum(axis=0)
    turned = np.flatnonzero(leaving * arriving < 0)
    # What happens just at a sample shows in no chord, and the integrator need not have tried that point.
    on_a_level = np.flatnonzero(((sides[:, 1:] == 0) != (sides[:, :-1] == 0)).any(axis=0))
    on_a_level += (sides[:, on_a_level] != 0).all(axis=0)
    bent = 1 + np.flatnonzero((arriving[:-1] * leaving[1:] <= 0) & (leaving[:-1] * arriving[1:] < 0))
    places = [on_a_level, bent]
    if len(crossed):
        places.append(crossings(crossed, watch.levels[level]))
    if len(turned):
        places.append(turns(turned))
    return np.concatenate(places)
