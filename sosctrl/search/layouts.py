"""The layout that v begins with, and the richer ones that it can go on to."""

from collections.abc import Mapping
from dataclasses import replace

from sosctrl.relaxation.layout import Layout
from sosctrl.search.planner import Planner, work
from sosctrl.search.structure import accumulators, followers, groups_within, is_large

_MANY_COUPLED = 5  # states, from which v is tried as a sum over groups
_SAVING = 4  # groups must cut the work at least so many times
_HEAVY = 0.3  # of the largest weight: the states that are raised together
_IDLE = 1e-3  # of the cost: a state with less weight than this cannot account for much


def first_layout(planner: Planner) -> Layout:
    statement, lifting = planner.scope.known, planner.whole.atlas.lifting
    circling = frozenset(circle.symbol.name for circle in lifting.circles if circle.cosine < lifting.coordinates)
    plain = {x.name for x in lifting.meanings[: lifting.coordinates] if x.is_Symbol} - set(planner.style.logarithms)
    linear = followers(statement, circling) & plain
    if not is_large(statement):
        linear = frozenset() if statement.distributed else accumulators(planner.scope.statement, linear - circling)
    if len(statement.states) - len(linear) < _MANY_COUPLED or statement.distributed:
        return Layout(linear, lean=True)
    return _grouped(planner, Layout(linear, lean=True), 1)


def fence_layout(planner: Planner) -> Layout:
    """To keep a state from a face, v needs more than its mean."""
    layout, scope = first_layout(planner), planner.scope
    sides = zip(scope.known.states, scope.known.state_box, scope.inner.state_box)
    return _with_sources(planner, layout, {x.name for x, wide, narrow in sides if wide != narrow}, quadratic=False)


def with_wider_groups(planner: Planner, layout: Layout) -> Layout | None:
    return _grouped(planner, layout, layout.reach + 1) if layout.groups else None


def with_higher_degrees(planner: Planner, layout: Layout, weights: Mapping[str, float]) -> Layout | None:
    """A linear state's weight is how much v changes over its motion, as a share of the cost."""
    idle = accumulators(planner.scope.statement, layout.linear)
    heavy = {name: weights.get(name, 1.0) for name in layout.linear - idle if weights.get(name, 1.0) > _IDLE}
    if heavy:
        names = {name for name, weight in heavy.items() if weight >= _HEAVY * max(heavy.values())}
        return _with_sources(planner, layout, names, quadratic=True)
    if layout.quadratic:
        return replace(layout, quadratic=frozenset())
    return _with_sources(planner, layout, set(layout.linear - idle), quadratic=False) if layout.linear - idle else None


def _with_sources(planner: Planner, layout: Layout, names: set[str], quadratic: bool) -> Layout:
    """These states are no longer linear, and nor are those that their rates have."""
    statement = planner.scope.known
    rates = {x.name: {y.name for y in rate.free_symbols} for x, rate in zip(statement.states, statement.dynamics)}
    names = names & layout.linear
    while more := set().union(*map(rates.__getitem__, names)) & layout.linear - names:
        names |= more
    raised = replace(layout, linear=layout.linear - names, quadratic=layout.quadratic | (names if quadratic else set()))
    return _grouped(planner, raised, layout.reach) if layout.groups and names else raised


def _grouped(planner: Planner, layout: Layout, reach: int) -> Layout:
    whole = replace(layout, groups=(), reach=0)
    circling = {circle.symbol.name for circle in planner.whole.atlas.lifting.circles}
    groups = groups_within(planner.scope.known, layout.linear - circling, reach)
    grouped = replace(layout, groups=groups, reach=reach)
    sparse, dense = (work(planner.plan(4, (), layout=own)) for own in (grouped, whole))
    return grouped if _SAVING * sparse < dense and groups != layout.groups else whole
