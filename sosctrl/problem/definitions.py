"""The section ``[definitions]``: named formulas, in any order that has no circle."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from typing import Any

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, located
from sosctrl.problem.expressions import Defined, Formula

_DEEPEST = 25  # definitions within definitions


class Definitions:
    """Each is parsed on first use, with whatever names are known then."""

    def __init__(self, texts: Mapping[str, Any], parsed: Callable[[Any], Formula]) -> None:
        self._texts, self._parsed = texts, parsed
        self._found: dict[str, Formula] = {}
        self._open: list[str] = []

    @property
    def names(self) -> dict[str, Defined]:
        return {name: Defined(partial(self.formula, name)) for name in self._texts}

    def formula(self, name: str) -> Formula:
        if name in self._open:
            circle = " uses ".join([*self._open[self._open.index(name) :], name])
            raise InputError(
                f"the definitions go in a circle: {circle}; an equation for a variable goes under [algebraic]"
            )
        if len(self._open) > _DEEPEST:
            raise InputError(f"definitions are nested over the limit of {_DEEPEST} levels")
        if name not in self._found:
            self._open.append(name)
            try:
                with located(f"[definitions] {name}"):
                    self._found[name] = _short(self._parsed(self._texts[name]))
            finally:
                self._open.pop()
        return self._found[name]


def _short(formula: Formula) -> Formula:
    if any(True for _ in islice(sp.preorder_traversal(formula.value), limits.EXPRESSION_TOKENS, None)):
        raise InputError(f"written out, it is over the limit of {limits.EXPRESSION_TOKENS} tokens")
    return formula
