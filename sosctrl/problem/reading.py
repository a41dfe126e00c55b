"""From the text values of a document to an exact statement."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.problem.consistency import check_consistency
from sosctrl.problem.document import Document, fixed_keys
from sosctrl.problem.expressions import (
    NUMBER,
    TIME,
    Formula,
    Relation,
    check_size,
    parse_formula,
    parse_relations,
    plain,
)
from sosctrl.problem.functions import exact_form, taylor
from sosctrl.problem.intervals import Interval, enclose, extension, span
from sosctrl.problem.printing import readable
from sosctrl.problem.statement import Condition, Range, Start, Statement

_UNBOUNDED = (-sp.oo, sp.oo)
_INFINITIES = {
    sign + word: -sp.oo if sign == "-" else sp.oo for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}


def interpret(document: Document) -> Statement:
    statement = _Reader(document).statement()
    check_consistency(statement)
    return statement


class _Reader:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.states = tuple(map(sp.Symbol, document["states"] or document["dynamics"]))
        self.inputs = tuple(map(sp.Symbol, document["inputs"]))
        self.names: dict[str, sp.Expr] = {symbol.name: symbol for symbol in self.states + self.inputs}
        self.domains: dict[str, dict[sp.Expr, str]] = {"path": {}, "initial": {}, "terminal": {}}
        for name, value in document["parameters"].items():
            with located(f"[parameters] {name}"):
                self.names[name] = self.number(value)
                if sum(1 for _ in sp.preorder_traversal(self.names[name])) > 200:
                    raise InputError("written out, this parameter is too long a formula; give it as a number")
        self.order, self.about = self.approximation(document["approximation"])

    def statement(self) -> Statement:
        document = self.document
        horizon, free, discount = self.time(document["time"])
        state_ranges, input_ranges = self.ranges("states", self.states), self.ranges("inputs", self.inputs)
        dynamics = tuple(self.formula("dynamics", state.name, "path") for state in self.states)
        running, terminal = self.formula("cost", "running", "path"), self.formula("cost", "terminal", "terminal")
        starts, target = self.starts(document["initial"]), self.ranges("target", self.states)
        stated = {key: self.conditions(key) for key in ("path", "initial", "terminal", "integral")}
        box = [span(*ends) for ends in ((sp.S.Zero, horizon), *state_ranges, *input_ranges)]
        return Statement(
            name=document["name"],
            states=self.states,
            inputs=self.inputs,
            state_ranges=state_ranges,
            input_ranges=input_ranges,
            dynamics=dynamics,
            running_cost=running,
            terminal_cost=terminal,
            horizon=horizon,
            free_time=free,
            discount=discount,
            starts=starts,
            target=target,
            path=stated["path"] + self.implicit("path", box),
            initial=stated["initial"] + self.implicit("initial", box),
            terminal=stated["terminal"] + self.implicit("terminal", box),
            integral=stated["integral"],
            taylor=self.order,
        )

    def implicit(self, when: str, box: Sequence[Interval]) -> tuple[Condition, ...]:
        """The domains of functions, as constraints, where the bounds do not already imply them."""
        symbols, conditions = (TIME, *self.states, *self.inputs), []
        for written, function in self.domains[when].items():
            if self.order is None or written.free_symbols.isdisjoint(self.states):  # or a polynomial stands in
                expression = exact_form(written)
                if extension(expression, symbols)(box)[0] < 0:
                    text = f"the domain of {function} ({shorten(readable(written))} >= 0)"
                    conditions.append(Condition(expression, False, text, implicit=True))
        if len(conditions) > limits.CONSTRAINTS:
            raise InputError(f"more functions have a domain to keep than the limit of {limits.CONSTRAINTS}")
        return tuple(conditions)

    def parsed(self, value: Any, names: Mapping[str, sp.Expr]) -> Formula:
        if not isinstance(value, str):
            raise InputError(f"expected one number or formula, not {shorten(value)}")
        return parse_formula(value, names)

    def number(self, value: Any, infinite: bool = False) -> sp.Expr:
        if infinite and isinstance(value, str) and plain(value).lower() in _INFINITIES:
            return _INFINITIES[plain(value).lower()]
        literal = isinstance(value, str) and re.fullmatch(rf"[-+]?{NUMBER}", plain(value))
        number = self.parsed(value, {} if literal else self.names).value
        if number.free_symbols:
            raise InputError(f"'{shorten(value)}' must be a constant; put relations under [constraints]")
        return exact_form(number)

    def range(self, value: Any, point: bool) -> Range:
        if point and isinstance(value, str):
            return (self.number(value),) * 2
        if not isinstance(value, list) or len(value) != 2:
            hint = " (decimals take a point, not a comma)" if isinstance(value, list) and len(value) > 2 else ""
            raise InputError(f"expected {'a number or ' * point}two bounds [lo, hi], not {shorten(value)}{hint}")
        lower, upper = (self.number(end, infinite=True) for end in value)
        if lower == sp.oo or upper == -sp.oo or (lower != upper and enclose(upper - lower)[1] < 0):
            raise InputError(f"the bounds [{lower}, {upper}] are reversed; put the lower one first")
        return lower, upper

    def ranges(self, section: str, symbols: tuple[sp.Symbol, ...]) -> tuple[Range, ...]:
        ranges = []
        for symbol in symbols:
            with located(f"[{section}] {symbol}"):
                value = self.document[section].get(symbol.name)
                ranges.append(_UNBOUNDED if value is None else self.range(value, point=section == "target"))
        return tuple(ranges)

    def modelled(self, expression: sp.Expr, when: str, sources: Sequence[Formula]) -> sp.Expr:
        """``when`` says where the expression is evaluated: along the ``path``, or at the first or the last state."""
        domain = dict(pair for source in sources for pair in source.domain)
        used = set().union(*(part.free_symbols for part in (expression, *domain))).intersection(self.inputs)
        if used and when != "path":
            raise InputError(f"the input {min(used, key=str)} has no value at one instant; use states and t only")
        self.domains[when] |= domain
        if self.order is not None:
            expression = taylor(expression, self.about, self.order)
        return exact_form(expression)

    def formula(self, section: str, key: str, when: str) -> sp.Expr:
        with located(f"[{section}] {key}"):
            formula = self.parsed(self.document[section].get(key, "0"), self.names)
            return self.modelled(formula.value, when, [formula])

    def conditions(self, key: str) -> tuple[Condition, ...]:
        with located(f"[constraints] {key}"):
            texts = self.document["constraints"].get(key, [])
            texts = texts if isinstance(texts, list) else [texts]
            if len(texts) > limits.CONSTRAINTS:
                raise InputError(f"there are more relations than the limit of {limits.CONSTRAINTS}")
            if not all(isinstance(text, str) for text in texts):
                raise InputError('expected a list of relations, such as ["x + y <= 1"]')
            return tuple(
                self.condition(relation, text, key) for text in texts for relation in parse_relations(text, self.names)
            )

    def condition(self, relation: Relation, text: str, key: str) -> Condition:
        sign = -1 if relation.sign == "<=" else 1
        left, right, level = sign * relation.left.value, sign * relation.right.value, sp.S.Zero
        # The side that is written as a constant is the level, whatever the values of the parameters.
        if key == "integral" and not relation.right.varies:
            right, level = sp.S.Zero, right
        elif key == "integral" and not relation.left.varies:
            left, level = sp.S.Zero, -left
        check_size(left - right)
        when = "path" if key == "integral" else key
        expression = self.modelled(left - right, when, [relation.left, relation.right])
        return Condition(expression, relation.sign == "==", text, exact_form(level))

    def time(self, table: Mapping[str, Any]) -> tuple[sp.Expr, bool, sp.Expr]:
        with located("[time] horizon"):
            if "horizon" not in table:
                raise InputError("missing; give the final time, or its upper limit if the time is free")
            horizon = self.number(table["horizon"], infinite=True)
            if not enclose(horizon)[0] > 0:
                raise InputError(f"must be greater than zero, not {horizon}")
        with located("[time] free"):
            free = str(table.get("free", False)).strip().lower()
            if free not in ("true", "false"):
                raise InputError(f"expected true or false, not {shorten(table['free'])}")
        with located("[time] discount"):
            discount = self.number(table.get("discount", "0"))
            if enclose(discount)[0] < 0:
                raise InputError(f"must be zero or more, not {discount}")
        return horizon, free == "true", discount

    def approximation(self, table: Mapping[str, Any]) -> tuple[int | None, dict[sp.Symbol, sp.Expr]]:
        with located("[approximation] about"):
            names = [state.name for state in self.states]
            given = table.get("about", {})
            if isinstance(given, list) and len(given) == len(names):
                given = dict(zip(names, given))
            if not isinstance(given, dict):
                raise InputError(f"expected a point such as {{ {names[0]} = 1 }}, or one number for each state")
            if given and "taylor" not in table:
                raise InputError("has no effect without taylor; give the order too")
            for name in given.keys() - set(names):
                raise InputError(f"'{shorten(name)}' is not a state; {suggest(name, names)}")
            about = {state: self.number(given.get(state.name, "0")) for state in self.states}
        with located("[approximation] taylor"):
            order = self.number(table["taylor"]) if "taylor" in table else None
            if order is not None and not (order.is_Integer and 1 <= order <= limits.TAYLOR_ORDER):
                raise InputError(f"the order must be a whole number from 1 to {limits.TAYLOR_ORDER}, not {order}")
        return (None if order is None else int(order)), about

    def starts(self, table: Mapping[str, Any]) -> tuple[Start, ...]:
        columns: list[list[Range]] = []
        uniform, weights = set(), None
        for state in self.states:
            with located(f"[initial] {state}"):
                value = table[state.name]
                if not isinstance(value, dict):
                    columns.append([self.range(value, point=True)])
                    continue
                value = fixed_keys(value, ("uniform", "points", "weights"))
                if value.keys() == {"uniform"}:
                    lower, upper = self.range(value["uniform"], point=False)
                    if lower.is_infinite or upper.is_infinite:
                        raise InputError("a uniform distribution needs finite bounds")
                    columns.append([(lower, upper)])
                    uniform |= {state} if lower != upper else set()
                elif "points" in value and "uniform" not in value:
                    columns.append([(point, point) for point in self.numbers(value["points"])])
                    if "weights" in value:
                        if weights not in (None, self.numbers(value["weights"])):
                            raise InputError("the weights differ from another state's; give them once")
                        weights = self.numbers(value["weights"])
                else:
                    raise InputError("expected { uniform = [lo, hi] } or { points = [...], weights = [...] }")
        count = max(map(len, columns))
        weights = weights or [sp.S.One] * count
        if len(weights) != count or any(len(column) not in (1, count) for column in columns):
            raise InputError("[initial]: the lists of points and of weights must all have the same length")
        if not all(enclose(weight)[0] > 0 for weight in weights):
            raise InputError("[initial]: every weight must be greater than zero")
        total = sp.Add(*weights)
        return tuple(
            Start(weight / total, tuple(column[i % len(column)] for column in columns), frozenset(uniform))
            for i, weight in enumerate(weights)
        )

    def numbers(self, values: Any) -> list[sp.Expr]:
        if not isinstance(values, list) or not 1 <= len(values) <= limits.INITIAL_POINTS:
            raise InputError(f"expected a list of 1 to {limits.INITIAL_POINTS} numbers")
        return [self.number(value) for value in values]
