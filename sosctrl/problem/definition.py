"""What the rest of the package knows of a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError
from sosctrl.problem.document import Document
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.lowering import Surface
from sosctrl.problem.modes import read
from sosctrl.problem.statement import Statement
from sosctrl.problem.unused import notes_on_unused


@dataclass(frozen=True, eq=False)
class Definition:
    """The text of a problem, what it was read as, and how the user named things."""

    document: Document
    model: HybridSystem
    #: The user's own symbols, with their assumptions, by name.
    symbols: Mapping[str, sp.Symbol]
    #: The file that it came from.
    source: str | None
    #: python-control's label for a symbol, where that is not its name.
    labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def statement(self) -> Statement:
        """Of a problem without modes. Whatever has not dealt with modes stops here, and never solves one alone."""
        if not self.model.plain:
            raise InputError("this is not supported for a problem with modes, or with waypoints at free times")
        return self.model.first

    @property
    def overview(self) -> Statement:
        return self.model.overview

    @cached_property
    def surface(self) -> Surface:
        return Surface.of(self.document)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the text might not expect of the problem."""
        return notes_on_unused(self.document)

    def is_stated_by(self, document: Document) -> bool:
        """Equal dictionaries may list their names in different orders, which makes different arrays."""
        return document == self.document and read(document) == self.model

    def own(self, expression: sp.Expr) -> sp.Expr:
        """An expression in the symbols that the user gave."""
        return expression.xreplace({sp.Symbol(name): symbol for name, symbol in self.symbols.items()})
