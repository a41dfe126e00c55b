"""A problem once it is parsed and checked: exact, and in plain SymPy symbols."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.problem.expressions import TIME
from sosctrl.problem.intervals import Box, Interval, span

Range: TypeAlias = tuple[sp.Expr, sp.Expr]


@dataclass(frozen=True)
class Condition:
    """``expression >= 0``, or ``== 0``. For an integral constraint, ``integral of expression >= level``."""

    expression: sp.Expr
    equality: bool
    text: str
    level: sp.Expr = sp.S.Zero
    #: Whether the user did not write it, and it only says where a function is defined.
    implicit: bool = False
    #: Whether it only says that an input has one of its values.
    choice: bool = False


@dataclass(frozen=True)
class Start:
    """One weighted part of the initial condition.

    A state in ``uniform`` is drawn from its range. Any other is the optimiser's to choose in its range.
    """

    weight: sp.Expr
    ranges: tuple[Range, ...]
    uniform: frozenset[sp.Symbol]

    @property
    def box(self) -> Box:
        return tuple(span(*ends) for ends in self.ranges)


@dataclass(frozen=True)
class Statement:
    """A problem without modes, or one mode of a problem."""

    name: str
    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    state_ranges: tuple[Range, ...]
    input_ranges: tuple[Range, ...]
    dynamics: tuple[sp.Expr, ...]
    running_cost: sp.Expr
    terminal_cost: sp.Expr
    horizon: sp.Expr
    free_time: bool
    discount: sp.Expr
    starts: tuple[Start, ...]
    target: tuple[Range, ...]
    path: tuple[Condition, ...]
    initial: tuple[Condition, ...]
    terminal: tuple[Condition, ...]
    integral: tuple[Condition, ...]
    taylor: int | None
    #: So many states, the last, are constants that the user does not see as states: decisions, and copies of a start.
    hidden: int = 0
    #: Each table, as a term in time.
    tables: tuple[sp.Expr, ...] = ()
    #: Each input from a finite set, with its values.
    choices: tuple[tuple[sp.Symbol, tuple[sp.Expr, ...]], ...] = ()
    #: The span of time of each waypoint, and what holds at some time in it.
    waypoints: tuple[tuple[Range, tuple[Condition, ...]], ...] = ()
    #: What a proof has shown or assumed since: boxes that hold the state over spans of time, and no end before a time.
    corridor: tuple[tuple[Interval, Box], ...] = ()
    earliest: float = 0.0
    #: And for some inputs, the most that the integral of the square can be.
    energies: tuple[tuple[sp.Symbol, float], ...] = ()
    #: So many inputs, the last, are algebraic variables: path equalities determine them, and no law sets them.
    algebraic: int = 0
    #: Whether a trajectory's inputs must be constant between its times, so that what they integrate to is linear.
    stepwise: bool = False

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The order of arguments everywhere: time, states, inputs."""
        return (TIME, *self.states, *self.inputs)

    @property
    def vocabulary(self) -> tuple[sp.Expr, ...]:
        """All that a formula can name."""
        return (*self.symbols, *self.tables)

    @property
    def visible(self) -> int:
        return len(self.states) - self.hidden

    @property
    def controls(self) -> tuple[sp.Symbol, ...]:
        """The inputs that a law sets."""
        return self.inputs[: len(self.inputs) - self.algebraic]

    def pinned(self, constants: Sequence[float]) -> "Statement":
        """With these values in place of the hidden states."""
        values = dict(zip(self.states[self.visible :], map(sp.Rational, constants), strict=True))
        n = self.visible

        def put(conditions: Sequence[Condition]) -> tuple[Condition, ...]:
            return tuple(replace(c, expression=c.expression.xreplace(values)) for c in conditions)

        return replace(
            self,
            **{name: getattr(self, name)[:n] for name in ("states", "state_ranges", "target")},
            dynamics=tuple(rate.xreplace(values) for rate in self.dynamics[:n]),
            running_cost=self.running_cost.xreplace(values),
            terminal_cost=self.terminal_cost.xreplace(values),
            starts=tuple(replace(start, ranges=start.ranges[:n]) for start in self.starts),
            path=put(self.path),
            initial=put(self.initial),
            terminal=put(self.terminal),
            integral=put(self.integral),
            waypoints=tuple((times, put(guard)) for times, guard in self.waypoints),
            hidden=0,
        )

    @property
    def infinite(self) -> bool:
        """Whether trajectories never end. A free final time ends, even where it has no cap."""
        return self.horizon == sp.oo and not self.free_time

    @property
    def regulator(self) -> bool:
        """Whether the cost runs, undiscounted, until the state settles."""
        return self.infinite and self.discount == 0

    @property
    def distributed(self) -> bool:
        return len(self.starts) > 1 or bool(self.starts[0].uniform)

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return (
            *self.path,
            *self.initial,
            *self.terminal,
            *self.integral,
            *(c for _, guard in self.waypoints for c in guard),
        )

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        conditions = (condition.expression for condition in self.conditions)
        return (*self.dynamics, self.running_cost, self.terminal_cost, *conditions)

    @property
    def running_formulas(self) -> tuple[sp.Expr, ...]:
        """Those that are evaluated all along a trajectory."""
        return (*self.dynamics, self.running_cost, *(c.expression for c in (*self.path, *self.integral)))

    @cached_property
    def state_path(self) -> tuple[Condition, ...]:
        """The path constraints that involve no input."""
        return tuple(c for c in self.path if c.expression.free_symbols.isdisjoint(self.inputs))

    @cached_property
    def input_path(self) -> tuple[Condition, ...]:
        return tuple(c for c in self.path if c not in self.state_path and not c.choice)

    @cached_property
    def control_path(self) -> tuple[Condition, ...]:
        """Those that a law can keep by itself: they hold no algebraic variable."""
        return tuple(
            c for c in self.input_path if not c.expression.free_symbols & set(self.inputs) - set(self.controls)
        )

    @cached_property
    def state_box(self) -> Box:
        return tuple(span(*ends) for ends in self.state_ranges)

    @cached_property
    def input_box(self) -> Box:
        return tuple(span(*ends) for ends in self.input_ranges)

    @cached_property
    def target_box(self) -> Box:
        return tuple(span(*ends) for ends in self.target)
