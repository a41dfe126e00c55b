"""A statement written out for a reader: rows of words and formulas, for any printer."""

from typing import Any

import sympy as sp

from sosctrl.problem.expressions import TIME
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.lowering import CLOCK, rate_name
from sosctrl.problem.printing import readable
from sosctrl.problem.statement import Condition, Range, Statement

Rows = list[tuple[str, list[list[Any]]]]
_SHOWN = 12  # rows of a table


def rows(model: HybridSystem) -> Rows:
    """Headed rows. Each item is a list of words (strings) and SymPy expressions."""
    known, renamed = _helpers(model)
    table: Rows = []
    for head, items in _lowered_rows(model):
        kept = [[p if isinstance(p, str) else p.xreplace(renamed) for p in item] for item in items if item not in known]
        table += [(head, kept)] * bool(kept)
    return table


def _helpers(model: HybridSystem) -> tuple[list[list[Any]], dict[sp.Symbol, sp.Symbol]]:
    """The items that only say what a rate or a duration is, and the names for those. Each is checked to be one."""
    statements, clock = [statement for _, statement in model.modes], sp.Symbol(CLOCK)
    taken = {symbol.name for statement in statements for symbol in statement.symbols}
    rates = {(x, rate) for statement in statements for x, rate in zip(statement.states, statement.dynamics)}
    known: list[list[Any]] = []
    renamed = {}
    for x, rate in rates:
        is_its_own = all(other == rate for y, other in rates if y == x) and f"{x}'" not in taken
        if is_its_own and rate == sp.Symbol(rate_name(x.name)):
            known.append([x, "′ = ", rate])
            renamed[rate] = sp.Symbol(f"{x}'")
    starts = [dict(zip(model[jump.target].states, jump.reset)).get(clock, 0) for jump in model.jumps]
    starts += [
        side for start in model.first.starts for side in dict(zip(model.first.states, start.ranges)).get(clock, ())
    ]
    if {rate for x, rate in rates if x == clock} == {1} and not any(starts) and "duration" not in taken:
        known += [[clock, "′ = ", 1], [clock, " becomes ", 0]]
        renamed[clock] = sp.Symbol("duration")
    return known, renamed


def _lowered_rows(model: HybridSystem) -> Rows:
    if model.plain:
        return _rows(model.first, model.maximises) + _shared(model.first)
    table: Rows = []
    for name, statement in model.modes:
        hidden = {"time", *["start"] * (name != model.start), *["at T"] * (name not in model.ends)}
        table.append(("mode", [[sp.Symbol(name)], *[["it may end here"]] * (name in model.ends)]))
        table += [(head, items) for head, items in _rows(statement, model.maximises) if head not in hidden]
    for jump in model.jumps:
        changes = [[x, " becomes ", value] for x, value in zip(model[jump.target].states, jump.reset) if x != value]
        items = [
            *map(_relation, jump.guard),
            *changes,
            *[["for the gain ", -jump.cost] if model.maximises else ["at the cost ", jump.cost]] * (jump.cost != 0),
        ]
        if jump.waypoint is None:
            table.append(("transition", [[sp.Symbol(jump.source), " to ", sp.Symbol(jump.target)], *items]))
        else:
            table.append((jump.label, [["in ", sp.Symbol(jump.source)], *_ranges((TIME,), (jump.times,)), *items]))
    time = dict(_rows(model.first, False))["time"] + [[f"at most {model.cap} transitions"]] * (model.cap is not None)
    return [*table, ("time", time), *_shared(model.first)]


def _shared(statement: Statement) -> Rows:
    table: Rows = []
    for term in statement.tables:
        pairs = [f"({float(time):.15g}, {float(value):.15g})" for time, value in zip(term.times, term.values)]
        shown = (
            pairs
            if len(pairs) <= _SHOWN
            else [*pairs[: _SHOWN - 1], f"... {len(pairs) - _SHOWN} more rows ...", pairs[-1]]
        )
        table.append(("table", [[term, " is linear through ", " ".join(shown)]]))
    decisions = [[x] for x in statement.states[statement.visible :]]
    return table + [("constant", decisions)] * bool(decisions)


def _rows(statement: Statement, maximises: bool) -> Rows:
    s, sign = statement, -1 if maximises else 1
    cost: list[Any] = ["∫ (", sign * s.running_cost, ") dt"] if s.running_cost != 0 else []
    if s.terminal_cost != 0 or not cost:
        cost += [" + (" if cost else "(", sign * s.terminal_cost, ") at T"]
    time = [["T ≤ ", s.horizon, ", free"] if s.free_time else ["T = ", "∞" if s.infinite else s.horizon]]
    time = [["T free"]] if s.free_time and s.horizon == sp.oo else time
    table = [
        (
            "maximise" if maximises else "minimise",
            [cost, *([["discounted at the rate ", s.discount]] if s.discount != 0 else [])],
        ),
        ("time", time),
        ("dynamics", [[x, "′ = ", rate] for x, rate in zip(s.states[: s.visible], s.dynamics)]),
        ("bounds", _ranges(s.states + s.inputs, s.state_ranges + s.input_ranges)),
        ("throughout", [_relation(condition) for condition in s.path]),
        ("integrals", [["∫ (", c.expression, ") dt", _sign(c), c.level] for c in s.integral]),
    ]
    for start in s.starts:
        items = _ranges(s.states, start.ranges) + [_relation(condition) for condition in s.initial]
        items += [[x, " uniformly distributed"] for x in s.states if x in start.uniform]
        table.append(("start", items + ([["with weight ", start.weight]] if len(s.starts) > 1 else [])))
    for number, (times, guard) in enumerate(s.waypoints, 1):
        table.append((f"waypoint {number}", [*_ranges((TIME,), (times,)), *map(_relation, guard)]))
    table.append(("at T", _ranges(s.states, s.target) + [_relation(condition) for condition in s.terminal]))
    return [(head, items) for head, items in table if items]


def describe(model: HybridSystem) -> str:
    """Plain ASCII but for the user's own names, so that any terminal can print it."""
    spelled = str.maketrans({"∫": "integral", "≤": "<=", "≥": ">=", "′": "'", "∞": "inf"})
    lines = []
    for head, items in rows(model):
        texts = ("".join(p.translate(spelled) if isinstance(p, str) else readable(p) for p in item) for item in items)
        lines.append(f"  {head:<10} {';  '.join(texts)}")
    return "\n".join(lines)


def _sign(condition: Condition) -> str:
    return " = " if condition.equality else " ≥ "


def _relation(condition: Condition) -> list[Any]:
    if condition.choice:
        return [condition.text]
    return [condition.expression, _sign(condition), sp.S.Zero]


def _ranges(symbols: tuple[sp.Symbol, ...], bounds: tuple[Range, ...]) -> list[list[Any]]:
    items = []
    for symbol, (lower, upper) in zip(symbols, bounds):
        if lower == upper:
            items.append([symbol, " = ", lower])
        elif lower != -sp.oo or upper != sp.oo:
            items.append([lower, " ≤ "] * (lower != -sp.oo) + [symbol] + [" ≤ ", upper] * (upper != sp.oo))
    return items
