"""What a problem's structure says about v: which states may enter it at a low degree, and which are coupled."""

from functools import lru_cache
from itertools import combinations

import sympy as sp

from sosctrl.model.angles import pure_angles
from sosctrl.model.lifting import Lifting
from sosctrl.problem.expressions import TIME
from sosctrl.problem.statement import Statement


def followers(lifting: Lifting) -> frozenset[str]:
    """The states that only integrate the others: no other rate has them, and their own have them linearly.

    A constant of v's slope in such a state is a multiplier for its mean. An angle beside its circle is one too.
    """
    statement, angles = lifting.statement, pure_angles(lifting.statement)
    circles = {i for circle in lifting.circles for i in (circle.cosine, circle.sine) if i < lifting.coordinates}
    inside = [m for i, m in enumerate(lifting.meanings) if not (m.is_Symbol or i in circles)]
    plain = set(lifting.meanings[: lifting.coordinates]).intersection(statement.states)
    found = {x for x in plain if not any(term.has(x) for term in inside)}
    found -= {circle.symbol for circle in lifting.circles} - angles
    found -= {x for x in found - angles if not all(formula.is_polynomial(x) for formula in statement.formulas)}

    def drives(x: sp.Symbol) -> bool:
        rates = [(y, rate) for y, rate in zip(statement.states, statement.dynamics) if rate.has(x)]
        return any(y not in found - angles or rate.diff(x).free_symbols - {TIME} for y, rate in rates)

    while drivers := {x for x in found - angles if drives(x)}:
        found -= drivers
    return frozenset(x.name for x in found)


def accumulators(statement: Statement, names: frozenset[str]) -> frozenset[str]:
    """Those followers that nothing but a linear cost depends on. v is exactly linear in them, away from bounds."""

    def is_idle(x: sp.Symbol, target: tuple[sp.Expr, sp.Expr]) -> bool:
        costs = (statement.running_cost, statement.terminal_cost)
        others = (*statement.dynamics, *(condition.expression for condition in statement.conditions))
        free = target == (-sp.oo, sp.oo) and not any(formula.has(x) for formula in others)
        return free and not any(cost.diff(x).free_symbols for cost in costs)

    return frozenset(x.name for x, end in zip(statement.states, statement.target) if x.name in names and is_idle(x, end))


@lru_cache(maxsize=64)
def groups_within(statement: Statement, apart: frozenset[str], reach: int) -> tuple[frozenset[str], ...]:
    """The largest sets of states around one state or one coupling, in which none is more than ``reach`` from another."""
    names = [x.name for x in statement.states if x.name not in apart]
    near = {name: {name} for name in names}
    pairs = [(x, y) for x, rate in zip(statement.states, statement.dynamics) for y in rate.free_symbols]
    terms = [term for cost in (statement.running_cost, statement.terminal_cost) for term in sp.Add.make_args(cost)]
    pairs += [pair for own in (*terms, *(c.expression for c in statement.conditions)) for pair in combinations(own.free_symbols, 2)]
    for x, y in (pair for pair in pairs if all(symbol.name in near for symbol in pair)):
        near[x.name].add(y.name)
        near[y.name].add(x.name)
    groups = [{a, b} for a in names for b in sorted(near[a])] if reach % 2 else [{name} for name in names]
    for _ in range(reach // 2):
        groups = [set().union(*(near[name] for name in group)) for group in groups]
    return tuple(dict.fromkeys(frozenset(own) for own in groups if not any(own < other for other in groups)))
