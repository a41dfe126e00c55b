"""What the functions and the denominators of a formula need of their arguments, for it to have a value."""

import math
from collections.abc import Iterator
from functools import lru_cache

import sympy as sp

from sosctrl.problem.elementary import SMOOTH, is_real_power, name_of_function
from sosctrl.problem.intervals import ball

# An argument, the ends of the interval that it must be in (None: it must not be zero), and whether they count.
Need = tuple[sp.Expr, tuple[float, float] | None, bool]


@lru_cache(maxsize=1024)
def needs(expression: sp.Expr) -> frozenset[Need]:
    """What each function and each denominator in the expression needs of its argument."""
    return frozenset(_needs(expression))


def _needs(expression: sp.Expr) -> Iterator[Need]:
    for term in sp.preorder_traversal(expression):
        if not term.free_symbols:
            continue
        if is_real_power(term):
            yield term.base, (0.0, math.inf), bool(ball(term.exp) > 0)
        elif term.is_Pow and term.exp < 0:
            yield term.base, None, False
        elif (entry := SMOOTH.get(name_of_function(term))) and any(map(math.isfinite, entry.domain)):
            yield term.args[0], entry.domain, name_of_function(term) not in ("log", "atanh")
