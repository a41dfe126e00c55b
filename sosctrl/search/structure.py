"""What a problem's structure says about v: which states may enter it at a low degree, and which are coupled."""

from functools import lru_cache
from itertools import combinations

import sympy as sp

from sosctrl.model.angles import waves
from sosctrl.problem.expressions import TIME
from sosctrl.problem.statement import Statement

_MANY_STATES = 4


@lru_cache(maxsize=64)
def followers(statement: Statement, beside_circles: frozenset[str] = frozenset()) -> frozenset[str]:
    """The states that only integrate the others: no other rate has them, and their own have them linearly.

    The slope of v in such a state is a multiplier for its mean. An angle can be one, if a circle stands for its waves.
    """
    hidden = {wave: sp.Dummy() for wave in waves(statement) if {x.name for x in wave.free_symbols} & beside_circles}
    open_angles = set().union(
        *(wave.free_symbols for wave in hidden if {x.name for x in wave.free_symbols} - beside_circles)
    )
    formulas = [formula.xreplace(hidden) for formula in statement.formulas]
    found = {x for x in statement.states if all(own.is_polynomial(x) for own in formulas if own.has(x))} - open_angles

    def drives(x: sp.Symbol) -> bool:
        rates = [(y, rate) for y, rate in zip(statement.states, formulas) if rate.has(x)]
        circling = any(y.name in beside_circles for y, _ in rates)
        return circling or any(y not in found or rate.diff(x).free_symbols - {TIME} for y, rate in rates)

    while drivers := set(filter(drives, found)):
        found -= drivers
    return frozenset(x.name for x in found)


def is_large(statement: Statement) -> bool:
    """Whether v in all the states would be dear. With a distribution of starts, it is wanted all the same."""
    return len(statement.states) >= _MANY_STATES and not (statement.distributed or statement.infinite)


def accumulators(statement: Statement, names: frozenset[str]) -> frozenset[str]:
    """Those followers that nothing but a linear cost depends on. v is exactly linear in them, away from bounds."""

    def is_idle(x: sp.Symbol, target: tuple[sp.Expr, sp.Expr]) -> bool:
        costs = (statement.running_cost, statement.terminal_cost)
        others = (*statement.dynamics, *(condition.expression for condition in statement.conditions))
        free = target == (-sp.oo, sp.oo) and not any(formula.has(x) for formula in others)
        return free and not any(cost.diff(x).free_symbols for cost in costs)

    return frozenset(
        x.name for x, end in zip(statement.states, statement.target) if x.name in names and is_idle(x, end)
    )


@lru_cache(maxsize=64)
def groups_within(statement: Statement, apart: frozenset[str], reach: int) -> tuple[frozenset[str], ...]:
    """The largest sets of states around one state or one coupling, with none over ``reach`` from another."""
    names = [x.name for x in statement.states if x.name not in apart]
    near = {name: {name} for name in names}
    pairs = [(x, y) for x, rate in zip(statement.states, statement.dynamics) for y in rate.free_symbols]
    terms = [term for cost in (statement.running_cost, statement.terminal_cost) for term in sp.Add.make_args(cost)]
    pairs += [
        pair
        for own in (*terms, *(c.expression for c in statement.conditions))
        for pair in combinations(own.free_symbols, 2)
    ]
    for x, y in (pair for pair in pairs if all(symbol.name in near for symbol in pair)):
        near[x.name].add(y.name)
        near[y.name].add(x.name)
    groups = [{a, b} for a in names for b in sorted(near[a])] if reach % 2 else [{name} for name in names]
    for _ in range(reach // 2):
        groups = [set().union(*(near[name] for name in group)) for group in groups]
    return tuple(dict.fromkeys(frozenset(own) for own in groups if not any(own < other for other in groups)))
