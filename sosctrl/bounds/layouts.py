"""The layout that v begins with, and the richer ones that it can go on to."""

from collections.abc import Mapping
from dataclasses import replace

from sosctrl.bounds.builder import Builder, work
from sosctrl.bounds.structure import accumulators, followers, groups_within, is_large, with_sources
from sosctrl.relaxation.layout import Layout

_MANY_COUPLED = 5  # states, from which v is tried as a sum over groups
_SAVING = 4  # groups must cut the work at least so many times
_HEAVY = 0.3  # of the largest weight: the states that are raised together
_IDLE = 1e-3  # of the cost: a state with less weight than this cannot account for much


def first_layout(builder: Builder) -> Layout:
    known, circling, lifted = builder.domain.known, set[str](), set(builder.style.logarithms)
    for lifting in builder.liftings:
        circling |= {circle.symbol.name for circle in lifting.circles if circle.cosine < lifting.coordinates}
        lifted |= {x.name for x in lifting.statement.states if x not in lifting.meanings[: lifting.coordinates]}
    if builder.domain.unconfined:
        return Layout()
    linear = followers(known, frozenset(circling)) - lifted
    if not is_large(known):
        linear = frozenset() if known.first.distributed else accumulators(builder.domain.hybrid, linear - circling)
    coupled = max(len({x.name for x in mode.states} - linear) for mode in known.statements)
    if coupled < _MANY_COUPLED or known.first.distributed:
        return Layout(linear, lean=True)
    return _grouped(builder, Layout(linear, lean=True), 1)


def barrier_layout(builder: Builder) -> Layout:
    """To keep a state from a face, v needs more than its mean."""
    known, inner = builder.domain.known.overview, builder.domain.inner.overview
    behind_barrier = {
        x.name for x, wide, narrow in zip(known.states, known.state_box, inner.state_box) if wide != narrow
    }
    return _with_sources(builder, first_layout(builder), behind_barrier, quadratic=False)


def with_wider_groups(builder: Builder, layout: Layout) -> Layout | None:
    return _grouped(builder, layout, layout.reach + 1) if layout.groups else None


def with_higher_degrees(builder: Builder, layout: Layout, weights: Mapping[str, float]) -> Layout | None:
    """A linear state's weight is how much v changes over its motion, as a share of the cost."""
    idle = accumulators(builder.domain.hybrid, layout.linear)
    heavy = {name: weights.get(name, 1.0) for name in layout.linear - idle if weights.get(name, 1.0) > _IDLE}
    if heavy:
        names = {name for name, weight in heavy.items() if weight >= _HEAVY * max(heavy.values())}
        return _with_sources(builder, layout, names, quadratic=True)
    if layout.quadratic:
        return replace(layout, quadratic=frozenset())
    return _with_sources(builder, layout, set(layout.linear - idle), quadratic=False) if layout.linear - idle else None


def _with_sources(builder: Builder, layout: Layout, names: set[str], quadratic: bool) -> Layout:
    """These states are no longer linear, and nor are those that their rates have."""
    names = with_sources(builder.domain.known, names & layout.linear, layout.linear)
    raised = replace(layout, linear=layout.linear - names, quadratic=layout.quadratic | (names if quadratic else set()))
    return _grouped(builder, raised, layout.reach) if layout.groups and names else raised


def _grouped(builder: Builder, layout: Layout, reach: int) -> Layout:
    whole = replace(layout, groups=(), reach=0)
    circling = {circle.symbol.name for lifting in builder.liftings for circle in lifting.circles}
    groups = groups_within(builder.domain.known, layout.linear - circling, reach)
    grouped = replace(layout, groups=groups, reach=reach)
    sparse, dense = (work(builder.plan(4, (), layout=candidate)) for candidate in (grouped, whole))
    return grouped if _SAVING * sparse < dense and groups != layout.groups else whole
