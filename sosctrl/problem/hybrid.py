"""A hybrid system: a statement for each mode, and the transitions and waypoints that lead from one to the next."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy as sp

from sosctrl import limits
from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError
from sosctrl.problem.intervals import EVERYTHING, Interval, enclose, meet
from sosctrl.problem.statement import Condition, Range, Start, Statement

WHOLE = "main"  # the name of the one mode of a problem that names none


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

    def _simple(self) -> Iterator[tuple[sp.Symbol, sp.Expr, int]]:
        """Each relation of the guard between a symbol and a number: 0 for ``==``, 1 for ``>=`` and -1 for ``<=``."""
        for condition in (condition for condition in self.guard if len(condition.expression.free_symbols) == 1):
            (x,) = condition.expression.free_symbols
            rest, term = condition.expression.as_independent(x, as_Add=True)
            if term in (x, -x):
                yield x, -rest if term == x else rest, 0 if condition.equality else 1 if term == x else -1

    @cached_property
    def pins(self) -> dict[sp.Symbol, sp.Expr]:
        """The states that the guard sets to one value."""
        return {x: value for x, value, sense in self._simple() if not sense}

    @cached_property
    def sides(self) -> dict[sp.Symbol, Interval]:
        """The bounds that the guard puts on time and on single states."""
        found: dict[sp.Symbol, Interval] = {}
        for x, value, sense in self._simple():
            lower, upper = enclose(value)
            side = (EVERYTHING[0] if sense < 0 else lower, EVERYTHING[1] if sense > 0 else upper)
            found[x] = meet(found.get(x, EVERYTHING), side)
        return found


class Node(NamedTuple):
    """A mode, after so many waypoints and, if they are counted, so many transitions."""

    mode: str
    passed: int = 0
    taken: int = 0

    @property
    def label(self) -> str:
        after = [f"waypoint {self.passed}"] * bool(self.passed) + [f"transition {self.taken}"] * bool(self.taken)
        return self.mode + f" after {' and '.join(after)}" * bool(after)


class Link(NamedTuple):
    """A jump from one node to another."""

    source: Node
    jump: Jump
    target: Node


@dataclass(frozen=True)
class HybridSystem:
    """Any problem, once it is parsed and checked. Its modes share the horizon, the discount and integrals' levels."""

    name: str
    modes: tuple[tuple[str, Statement], ...]
    start: str
    ends: frozenset[str]
    jumps: tuple[Jump, ...]
    #: The span of time of each waypoint.
    waypoints: tuple[Range, ...]
    #: The most transitions that a trajectory may take, if that is stated.
    cap: int | None
    #: Whether it was stated with no modes and no waypoints at free times, so that users see one v and one law.
    plain: bool = False
    #: Whether the user maximises, so that all costs here are the negatives of theirs.
    maximises: bool = False

    @classmethod
    def of(cls, statement: Statement) -> "HybridSystem":
        return cls(statement.name, ((WHOLE, statement),), WHOLE, frozenset([WHOLE]), (), (), None, plain=True)

    @property
    def statements(self) -> list[Statement]:
        return [statement for _, statement in self.modes]

    def __getitem__(self, mode: str) -> Statement:
        return dict(self.modes)[mode]

    @property
    def first(self) -> Statement:
        return self[self.start]

    @cached_property
    def overview(self) -> Statement:
        """Every state and input by name, the hidden ones last, with bounds that hold in each mode that has it.

        Unless the problem is plain, it has no formulas: it only gives limits, tables and assumptions their names.
        """
        first, statements = self.first, self.statements
        if self.plain:
            return first
        visible = _widest(
            [
                pair
                for statement in statements
                for pair in zip(statement.states[: statement.visible], statement.state_ranges)
            ]
        )
        states = visible | dict(zip(first.states[first.visible :], first.state_ranges[first.visible :]))
        inputs = _widest([pair for statement in statements for pair in zip(statement.inputs, statement.input_ranges)])
        controls = {u for mode in statements for u in mode.controls}
        inputs = dict(sorted(inputs.items(), key=lambda pair: pair[0] not in controls))
        free = ((-sp.oo, sp.oo),) * len(states)
        return replace(
            first,
            states=tuple(states),
            inputs=tuple(inputs),
            state_ranges=tuple(states.values()),
            input_ranges=tuple(inputs.values()),
            dynamics=(sp.S.Zero,) * len(states),
            running_cost=sp.S.Zero,
            terminal_cost=sp.S.Zero,
            starts=(Start(sp.S.One, free, frozenset()),),
            target=free,
            path=(),
            initial=(),
            terminal=(),
            integral=tuple(replace(c, expression=sp.S.Zero) for c in first.integral),
            choices=(),
            corridor=(),
            energies=(),
            algebraic=len(inputs) - len(controls),
        )

    def columns_of(self, mode: str) -> list[int]:
        """The place in the overview of time, and of each state and input of a mode."""
        whole, statement = self.overview, self[mode]
        states = (1 + whole.states.index(x) for x in statement.states)
        return [0, *states, *(1 + len(whole.states) + whole.inputs.index(u) for u in statement.inputs)]

    def with_modes(self, statements: Mapping[str, Statement]) -> "HybridSystem":
        return replace(self, modes=tuple((name, statements[name]) for name, _ in self.modes))

    def may_end(self, node: Node) -> bool:
        return node.mode in self.ends and node.passed == len(self.waypoints)

    def window(self, node: Node) -> Interval:
        """A trajectory can be at the node only between these times."""
        ends = [sp.S.Zero, *(times[0] for times in self.waypoints)], [*(times[1] for times in self.waypoints), sp.oo]
        return enclose(ends[0][node.passed])[0], enclose(ends[1][node.passed])[1]

    def leaving(self, node: Node, counted: bool) -> Iterator[Link]:
        for jump in (jump for jump in self.jumps if jump.source == node.mode):
            if jump.waypoint == node.passed:
                yield Link(node, jump, node._replace(passed=node.passed + 1))
            elif jump.waypoint is None and (self.cap is None or node.taken < self.cap):
                yield Link(node, jump, Node(jump.target, node.passed, node.taken + counted))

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


def _widest(pairs: Sequence[tuple[sp.Symbol, Range]]) -> dict[sp.Symbol, Range]:
    found: dict[sp.Symbol, Range] = {}
    for symbol, ends in pairs:
        lowers, uppers = zip(found.get(symbol, ends), ends)
        found[symbol] = min(lowers, key=enclose), max(uppers, key=enclose)
    return found


def looping(links: Sequence[Link]) -> list[bool]:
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
    """A state that keeps its value keeps its symbol, and one that is reset gets a second."""
    ranges, after, resets = dict(zip(source.states, source.state_ranges)), {}, []
    taken = {symbol.name for symbol in (*source.vocabulary, *target.vocabulary)}
    for x, value, ends in zip(target.states, jump.reset, target.state_ranges):
        after[x] = x if value == x else sp.Symbol(x.name + "'" * (1 + max(map(len, taken)) * (x.name + "'" in taken)))
        if value != x:
            ranges[after[x]] = ends
            resets.append(Condition(after[x] - value, True, f"the reset of {x}"))
    states, free = tuple(ranges), (-sp.oo, sp.oo)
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
        target=(free,) * len(states),
        path=path,
        initial=(),
        terminal=(*jump.guard, *resets),
        integral=(),
        hidden=0,
        algebraic=0,
    )
    return Threshold(statement, after)
