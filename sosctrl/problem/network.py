"""A problem with modes: a statement for each, and the transitions and waypoints that lead from one to the next."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError
from sosctrl.problem.intervals import Interval, enclose, span
from sosctrl.problem.statement import Condition, Range, Start, Statement

WHOLE = "main"  # the name of the one mode of a problem that has only waypoints


@dataclass(frozen=True)
class Jump:
    """A transition, or the passing of a waypoint. ``reset`` has the new value of each state of the target."""

    source: str
    target: str
    guard: tuple[Condition, ...]
    reset: tuple[sp.Expr, ...]
    cost: sp.Expr
    times: Range
    #: The waypoint's place in their order; None for a transition.
    waypoint: int | None = None

    @property
    def label(self) -> str:
        return (
            f"the transition from {self.source} to {self.target}"
            if self.waypoint is None
            else f"waypoint {self.waypoint + 1}"
        )

    @cached_property
    def pins(self) -> dict[sp.Symbol, sp.Expr]:
        """The states that the guard sets to one value."""
        found = {}
        for condition in (own for own in self.guard if own.equality and len(own.expression.free_symbols) == 1):
            (x,) = condition.expression.free_symbols
            rest, term = condition.expression.as_independent(x, as_Add=True)
            if term in (x, -x):
                found[x] = -rest if term == x else rest
        return found


class Node(NamedTuple):
    """A mode, after so many waypoints and, if they are counted, so many transitions."""

    mode: str
    passed: int = 0
    count: int = 0


class Link(NamedTuple):
    source: Node
    jump: Jump
    target: Node


@dataclass(frozen=True)
class Network:
    name: str
    modes: tuple[tuple[str, Statement], ...]
    start: str
    ends: frozenset[str]
    jumps: tuple[Jump, ...]
    #: The span of time of each waypoint.
    waypoints: tuple[Range, ...]
    #: The most transitions that a trajectory may take, if that is stated.
    cap: int | None

    def __getitem__(self, mode: str) -> Statement:
        return dict(self.modes)[mode]

    @property
    def first(self) -> Statement:
        return self[self.start]

    def with_modes(self, statements: Mapping[str, Statement]) -> "Network":
        return replace(self, modes=tuple((name, statements[name]) for name, _ in self.modes))

    def may_end(self, node: Node) -> bool:
        return node.mode in self.ends and node.passed == len(self.waypoints)

    def window(self, node: Node) -> Interval:
        """A trajectory can be at the node only between these times."""
        ends = [sp.S.Zero, *(times[0] for times in self.waypoints)], [*(times[1] for times in self.waypoints), sp.oo]
        return enclose(ends[0][node.passed])[0], enclose(ends[1][node.passed])[1]

    def leaving(self, node: Node, counted: bool) -> Iterator[Link]:
        for jump in (own for own in self.jumps if own.source == node.mode):
            if jump.waypoint == node.passed:
                yield Link(node, jump, node._replace(passed=node.passed + 1))
            elif jump.waypoint is None and (self.cap is None or node.count < self.cap):
                yield Link(node, jump, Node(jump.target, node.passed, node.count + counted))

    def unfolded(self, counted: bool) -> tuple[list[Node], list[Link]]:
        """The nodes that lie on a way from the start to an end, the start first; and the links between them."""
        if counted and self.cap is None:
            raise InputError("transitions can be counted only up to a cap")
        nodes, links = [Node(self.start)], list[Link]()
        for node in nodes:
            links += self.leaving(node, counted)
            nodes += [link.target for link in dict.fromkeys(links) if link.source == node and link.target not in nodes]
            nodes[:] = dict.fromkeys(nodes)
            if len(nodes) > limits.NODES:
                raise InputError(f"modes, waypoints and counts make more nodes than the limit of {limits.NODES}")
        useful = {node for node in nodes if self.may_end(node)}
        while more := {link.source for link in links if link.target in useful} - useful:
            useful |= more
        return [node for node in nodes if node in useful], [link for link in links if link.target in useful]


def looping(links: list[Link]) -> list[bool]:
    """For each link, whether a trajectory can take it twice."""

    def reached(node: Node) -> set[Node]:
        found = {node}
        while more := {link.target for link in links if link.source in found} - found:
            found |= more
        return found

    return [link.source in reached(link.target) for link in links]


@dataclass(frozen=True)
class Threshold:
    """The instant of a jump as the ending of a problem of its own, whose states are those before it and after it."""

    statement: Statement
    #: For each state of the target, its symbol here.
    after: Mapping[sp.Symbol, sp.Symbol]


def threshold(jump: Jump, source: Statement, target: Statement) -> Threshold:
    """A state that keeps its value keeps its symbol. Of the target's bounds it has only those that are stated."""
    ranges, after, resets = dict(zip(source.states, source.state_ranges)), {}, []
    pins = {x: value for x, value in jump.pins.items() if x in ranges}
    taken = {symbol.name for symbol in (*source.vocabulary, *target.vocabulary)}
    for x, value, ends in zip(target.states, jump.reset, target.state_ranges):
        after[x] = x if value == x else sp.Symbol(x.name + "'" * (1 + max(map(len, taken)) * (x.name + "'" in taken)))
        if value != x:
            ranges[after[x]] = ends
            resets.append(Condition(after[x] - value, True, f"the reset of {x}"))
            if not (constant := value.xreplace(pins)).free_symbols and constant.is_finite:
                pins[after[x]] = constant
    states, free = tuple(ranges), (-sp.oo, sp.oo)
    kept = {x: ends for x, ends in zip(target.states, target.state_ranges) if after[x] == x}
    path = (*source.state_path, *(replace(c, expression=c.expression.xreplace(after)) for c in target.state_path))
    statement = replace(
        source,
        states=states,
        inputs=(),
        state_ranges=tuple(ranges.values()),
        input_ranges=(),
        choices=(),
        dynamics=(sp.S.Zero,) * len(states),
        running_cost=sp.S.Zero,
        terminal_cost=jump.cost,
        free_time=True,
        starts=(Start(sp.S.One, tuple(ranges.values()), frozenset()),),
        target=tuple((pins[x], pins[x]) if x in pins else kept.get(x, free) for x in states),
        path=path,
        initial=(),
        terminal=(*jump.guard, *resets),
        hidden=0,
    )
    return Threshold(statement, after)


def times_of(jump: Jump) -> Interval:
    return span(*jump.times)
