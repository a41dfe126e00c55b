"""What a problem's structure says about v: which states may enter it at a low degree, and which are coupled."""

from collections.abc import Iterator, Set
from functools import lru_cache
from itertools import combinations

import sympy as sp

from sosctrl.model.angles import waves
from sosctrl.problem.expressions import TIME
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.statement import Statement

_MANY_STATES = 4


@lru_cache(maxsize=64)
def followers(hybrid: HybridSystem, beside_circles: frozenset[str] = frozenset()) -> frozenset[str]:
    """The states that only integrate the others: no other rate and no jump has them, and their own have them linearly.

    The slope of v in such a state is a multiplier for its mean. An angle can be one, if a circle stands for its waves.
    """
    leaders = {x.name for term in _terms_of_jumps(hybrid) for x in term}
    for mode in hybrid.statements:
        leaders |= {x.name for x in mode.states} - _followers_in(mode, beside_circles)
    names = {x.name for x in hybrid.overview.states}
    return frozenset(names - (with_sources(hybrid, leaders & names, names) if hybrid.jumps else leaders))


def with_sources(hybrid: HybridSystem, names: Set[str], among: Set[str]) -> set[str]:
    """These states, and those of the others that their rates have, at any remove."""
    rates = [pair for mode in hybrid.statements for pair in zip(mode.states, mode.dynamics)]
    found = set(names)
    while more := {y.name for x, rate in rates if x.name in found for y in rate.free_symbols} & among - found:
        found |= more
    return found


def _terms_of_jumps(hybrid: HybridSystem) -> Iterator[set[sp.Symbol]]:
    """The symbols of each guard, cost and reset."""
    for jump in hybrid.jumps:
        yield from (formula.free_symbols for formula in (jump.cost, *(c.expression for c in jump.guard)))
        yield from ({x, *value.free_symbols} for x, value in zip(hybrid[jump.target].states, jump.reset) if x != value)


def _followers_in(statement: Statement, beside_circles: frozenset[str]) -> frozenset[str]:
    hidden = {wave: sp.Dummy() for wave in waves(statement) if {x.name for x in wave.free_symbols} & beside_circles}
    open_angles = set().union(
        *(wave.free_symbols for wave in hidden if {x.name for x in wave.free_symbols} - beside_circles)
    )
    formulas = [formula.xreplace(hidden) for formula in statement.formulas]
    found = {
        x for x in statement.states if all(formula.is_polynomial(x) for formula in formulas if formula.has(x))
    } - open_angles

    def drives(x: sp.Symbol) -> bool:
        rates = [(y, rate) for y, rate in zip(statement.states, formulas) if rate.has(x)]
        circling = any(y.name in beside_circles for y, _ in rates)
        return circling or any(y not in found or rate.diff(x).free_symbols - {TIME} for y, rate in rates)

    while drivers := set(filter(drives, found)):
        found -= drivers
    return frozenset(x.name for x in found)


def is_large(hybrid: HybridSystem) -> bool:
    """Whether v in all the states would be dear. With a distribution of starts, it is wanted all the same."""
    most = max(len(mode.states) for mode in hybrid.statements)
    return most >= _MANY_STATES and not (hybrid.first.distributed or hybrid.first.infinite)


def accumulators(hybrid: HybridSystem, names: frozenset[str]) -> frozenset[str]:
    """Those followers that nothing but a linear cost depends on. v is exactly linear in them, away from bounds."""
    used = set()
    for mode in hybrid.statements:
        others = (*mode.dynamics, *(condition.expression for condition in mode.conditions))
        for x, target in zip(mode.states, mode.target):
            slopes = (cost.diff(x) for cost in (mode.running_cost, mode.terminal_cost) if x.name in names)
            if target != (-sp.oo, sp.oo) or any(f.has(x) for f in others) or any(s.free_symbols for s in slopes):
                used.add(x.name)
    return names - used


@lru_cache(maxsize=64)
def groups_within(hybrid: HybridSystem, apart: frozenset[str], reach: int) -> tuple[frozenset[str], ...]:
    """The largest sets of states around one state or one coupling, with none over ``reach`` from another."""
    names = [x.name for x in hybrid.overview.states if x.name not in apart]
    near = {name: {name} for name in names}
    pairs, terms = [], list(_terms_of_jumps(hybrid))
    for mode in hybrid.statements:
        pairs += [(x, y) for x, rate in zip(mode.states, mode.dynamics) for y in rate.free_symbols]
        costs = (term for cost in (mode.running_cost, mode.terminal_cost) for term in sp.Add.make_args(cost))
        terms += [formula.free_symbols for formula in (*costs, *(c.expression for c in mode.conditions))]
    pairs += [pair for symbols in terms for pair in combinations(symbols, 2)]
    for x, y in (pair for pair in pairs if all(symbol.name in near for symbol in pair)):
        near[x.name].add(y.name)
        near[y.name].add(x.name)
    groups = [{a, b} for a in names for b in sorted(near[a])] if reach % 2 else [{name} for name in names]
    for _ in range(reach // 2):
        groups = [set().union(*(near[name] for name in group)) for group in groups]
    return tuple(dict.fromkeys(frozenset(group) for group in groups if not any(group < other for other in groups)))


def accumulated_cost(hybrid: HybridSystem) -> sp.Expr:
    """The part of the terminal cost that some states only add up on the way, from their fixed starts."""
    statement, total = hybrid.first, sp.S.Zero
    others = (*statement.running_formulas, *(condition.expression for condition in statement.conditions))
    for i, x in enumerate(statement.states if hybrid.plain and not statement.infinite else ()):
        weight, firsts = statement.terminal_cost.diff(x), {end for start in statement.starts for end in start.ranges[i]}
        if weight.is_Rational and len(firsts) == 1 and not any(formula.has(x) for formula in others):
            total += weight * (x - firsts.pop())
    is_replaced = statement.discount == 0 and not (statement.terminal_cost - total).has(*total.free_symbols)
    return total if is_replaced else sp.S.Zero
