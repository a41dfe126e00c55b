"""A statement written out for a reader: rows of words and formulas, for any printer."""

from typing import Any

import sympy as sp

from sosctrl.problem.printing import readable
from sosctrl.problem.statement import Condition, Range, Statement


def rows(statement: Statement) -> list[tuple[str, list[list[Any]]]]:
    """Headed rows. Each item is a list of words (strings) and SymPy expressions."""
    s = statement
    cost: list[Any] = ["∫ (", s.running_cost, ") dt"] if s.running_cost != 0 else []
    if s.terminal_cost != 0 or not cost:
        cost += [" + (" if cost else "(", s.terminal_cost, ") at T"]
    time = [["T ≤ ", s.horizon, ", free"] if s.free_time else ["T = ", "∞" if s.infinite else s.horizon]]
    time = [["T free"]] if s.free_time and s.horizon == sp.oo else time
    table = [
        ("minimise", [cost, *([["discounted at the rate ", s.discount]] if s.discount != 0 else [])]),
        ("time", time),
        ("dynamics", [[x, "′ = ", rate] for x, rate in zip(s.states, s.dynamics)]),
        ("bounds", _ranges(s.states + s.inputs, s.state_ranges + s.input_ranges)),
        ("throughout", [_relation(condition) for condition in s.path]),
        ("integrals", [["∫ (", c.expression, ") dt", _sign(c), c.level] for c in s.integral]),
    ]
    for start in s.starts:
        items = _ranges(s.states, start.ranges) + [_relation(condition) for condition in s.initial]
        items += [[x, " uniformly distributed"] for x in s.states if x in start.uniform]
        table.append(("start", items + ([["with weight ", start.weight]] if len(s.starts) > 1 else [])))
    table.append(("at T", _ranges(s.states, s.target) + [_relation(condition) for condition in s.terminal]))
    return [(head, items) for head, items in table if items]


def describe(statement: Statement) -> str:
    """Plain ASCII but for the user's own names, so that any terminal can print it."""
    spelled = str.maketrans({"∫": "integral", "≤": "<=", "≥": ">=", "′": "'", "∞": "inf"})
    lines = []
    for head, items in rows(statement):
        texts = ("".join(p.translate(spelled) if isinstance(p, str) else readable(p) for p in item) for item in items)
        lines.append(f"  {head:<11}{';  '.join(texts)}")
    return "\n".join(lines)


def _sign(condition: Condition) -> str:
    return " = " if condition.equality else " ≥ "


def _relation(condition: Condition) -> list[Any]:
    return [condition.expression, _sign(condition), sp.S.Zero]


def _ranges(symbols: tuple[sp.Symbol, ...], bounds: tuple[Range, ...]) -> list[list[Any]]:
    items = []
    for symbol, (lower, upper) in zip(symbols, bounds):
        if lower == upper:
            items.append([symbol, " = ", lower])
        elif lower != -sp.oo or upper != sp.oo:
            items.append([lower, " ≤ "] * (lower != -sp.oo) + [symbol] + [" ≤ ", upper] * (upper != sp.oo))
    return items
