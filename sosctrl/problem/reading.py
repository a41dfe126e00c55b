"""From the text values of a document to an exact statement."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.problem.consistency import check_consistency
from sosctrl.problem.document import Document, fixed_keys
from sosctrl.problem.expressions import Relation, check_size, parse, parse_relations, plain
from sosctrl.problem.functions import exact_form, taylor
from sosctrl.problem.intervals import enclose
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
        for name, value in document["parameters"].items():
            with located(f"[parameters] {name}"):
                self.names[name] = self.number(value)
                if sum(1 for _ in sp.preorder_traversal(self.names[name])) > 200:
                    raise InputError("written out, this parameter is too long a formula; give it as a number")
        self.order, self.about = self.approximation(document["approximation"])

    def statement(self) -> Statement:
        document = self.document
        horizon, free, discount = self.time(document["time"])
        return Statement(
            name=document["name"],
            states=self.states,
            inputs=self.inputs,
            state_ranges=self.ranges("states", self.states),
            input_ranges=self.ranges("inputs", self.inputs),
            dynamics=tuple(self.formula("dynamics", state.name, inputs=True) for state in self.states),
            running_cost=self.formula("cost", "running", inputs=True),
            terminal_cost=self.formula("cost", "terminal", inputs=False),
            horizon=horizon,
            free_time=free,
            discount=discount,
            starts=self.starts(document["initial"]),
            target=self.ranges("target", self.states),
            path=self.conditions("path", inputs=True),
            initial=self.conditions("initial", inputs=False),
            terminal=self.conditions("terminal", inputs=False),
            integral=self.conditions("integral", inputs=True),
            taylor=self.order,
        )

    def expression(self, value: Any) -> sp.Expr:
        if not isinstance(value, str):
            raise InputError(f"expected one number or formula, not {shorten(value)}")
        return parse(value, self.names)

    def number(self, value: Any, infinite: bool = False) -> sp.Expr:
        if infinite and isinstance(value, str) and plain(value).lower() in _INFINITIES:
            return _INFINITIES[plain(value).lower()]
        number = self.expression(value)
        if number.free_symbols:
            raise InputError(f"'{shorten(value)}' must be a constant; put relations under [constraints]")
        return exact_form(number, ())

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
                if section == "inputs" and any(end.is_infinite for end in ranges[-1]):
                    raise InputError("an input needs finite bounds; give wide ones if it has none")
        return tuple(ranges)

    def modelled(self, expression: sp.Expr, inputs: bool) -> sp.Expr:
        if not inputs and (used := expression.free_symbols.intersection(self.inputs)):
            raise InputError(f"the input {min(used, key=str)} has no value at one instant; use states and t only")
        if self.order is not None:
            expression = taylor(expression, self.about, self.order)
        return exact_form(expression, self.inputs)

    def formula(self, section: str, key: str, inputs: bool) -> sp.Expr:
        with located(f"[{section}] {key}"):
            return self.modelled(self.expression(self.document[section].get(key, "0")), inputs)

    def conditions(self, key: str, inputs: bool) -> tuple[Condition, ...]:
        with located(f"[constraints] {key}"):
            texts = self.document["constraints"].get(key, [])
            texts = texts if isinstance(texts, list) else [texts]
            if len(texts) > limits.CONSTRAINTS:
                raise InputError(f"there are more relations than the limit of {limits.CONSTRAINTS}")
            if not all(isinstance(text, str) for text in texts):
                raise InputError('expected a list of relations, such as ["x + y <= 1"]')
            return tuple(
                self.condition(relation, text, inputs, integral=key == "integral")
                for text in texts
                for relation in parse_relations(text, self.names)
            )

    def condition(self, relation: Relation, text: str, inputs: bool, integral: bool) -> Condition:
        sign = -1 if relation.sign == "<=" else 1
        left, right, level = sign * relation.left, sign * relation.right, sp.S.Zero
        if integral and not right.free_symbols:  # the constant side is the level, the other the integrand
            right, level = sp.S.Zero, right
        elif integral and not left.free_symbols:
            left, level = sp.S.Zero, -left
        check_size(left - right)
        return Condition(self.modelled(left - right, inputs), relation.sign == "==", text, level)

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
