"""A problem once it is parsed and checked: exact, and in plain SymPy symbols."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import sympy as sp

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
    #: What a proof has shown or assumed since: boxes that hold the state over spans of time, and no end before a time.
    corridor: tuple[tuple[Interval, Box], ...] = ()
    earliest: float = 0.0

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The order of arguments everywhere: time, states, inputs."""
        return (TIME, *self.states, *self.inputs)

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
        return (*self.path, *self.initial, *self.terminal, *self.integral)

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
        return tuple(c for c in self.path if c not in self.state_path)

    @cached_property
    def state_box(self) -> Box:
        return tuple(span(*ends) for ends in self.state_ranges)

    @cached_property
    def input_box(self) -> Box:
        return tuple(span(*ends) for ends in self.input_ranges)

    @cached_property
    def target_box(self) -> Box:
        return tuple(span(*ends) for ends in self.target)
