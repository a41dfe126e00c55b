"""A problem as the plant of a closed loop: its disturbances are free, and play against the law."""

from dataclasses import dataclass

import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError, located
from sosctrl.problem.document import Document
from sosctrl.problem.enclosure import fixed_precision
from sosctrl.problem.modes import read
from sosctrl.problem.printing import readable
from sosctrl.problem.reading import Reader
from sosctrl.problem.statement import Condition, Statement


@dataclass(frozen=True)
class Plant:
    """The inputs of its statement are the ``m`` that a law sets, and then the disturbances."""

    statement: Statement
    m: int

    @property
    def n(self) -> int:
        return len(self.statement.states)

    @property
    def controls(self) -> tuple[sp.Symbol, ...]:
        return self.statement.inputs[: self.m]

    @property
    def disturbances(self) -> tuple[sp.Symbol, ...]:
        return self.statement.inputs[self.m :]

    @cached_property
    def constraints(self) -> tuple[Condition, ...]:
        """All that must hold along a run: the bounds of the states, and the path constraints."""
        bounds = []
        for x, (lower, upper) in zip(self.statement.states, self.statement.state_ranges):
            bounds += [Condition(x - lower, False, f"{x} >= {readable(lower)}")] if lower.is_finite else []
            bounds += [Condition(upper - x, False, f"{x} <= {readable(upper)}")] if upper.is_finite else []
        return (*bounds, *self.statement.path)


@fixed_precision
def plant_of(document: Document) -> Plant:
    _refuse_what_has_no_argument(document)
    disturbances = document.get("disturbances", {})
    freed: Document = document | {"inputs": document["inputs"] | disturbances, "disturbances": {}}
    with located("with the disturbances as unknown signals" if disturbances else None):
        statement = Reader(freed).statement()
    return Plant(statement, len(statement.inputs) - len(disturbances))


def _refuse_what_has_no_argument(document: Document) -> None:
    statement = (model := read(document)).first
    for is_there, what, remedy in (
        (not model.plain or statement.waypoints, "modes or waypoints", "state each stretch as a problem of its own"),
        (statement.hidden, "decisions or initial(...)", "give their values under [parameters]"),
        (statement.algebraic, "algebraic variables", "solve for them under [definitions]"),
        (statement.choices, "an input from a finite set", "give it a range"),
        (statement.integral, "integral constraints", "make the integral a state with bounds"),
        (statement.distributed, "an initial distribution", "give one start, and the others as starts"),
        (statement.infinite and not statement.regulator, "a discount on an infinite horizon", "leave it out"),
    ):
        if is_there:
            raise InputError(f"there is no guarantee for a problem with {what}; {remedy}")
