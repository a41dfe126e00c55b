"""From the text values of a document to an exact statement."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.problem.consistency import check_consistency
from sosctrl.problem.definitions import Definitions
from sosctrl.problem.document import Document, fixed_keys, maximises, rated_inputs, started_states
from sosctrl.problem.expressions import (
    NUMBER,
    TIME,
    Formula,
    Names,
    Relation,
    check_size,
    parse_formula,
    parse_relations,
    plain,
    start_name,
)
from sosctrl.problem.functions import exact_form, taylor
from sosctrl.problem.intervals import Interval, enclose, extension, span
from sosctrl.problem.lowering import CLOCK, duration_of, lowered
from sosctrl.problem.printing import readable
from sosctrl.problem.statement import Condition, Range, Start, Statement
from sosctrl.problem.tables import is_lookup, lookup_of, table_of

Waypoint = tuple[Range, tuple[Condition, ...]]
_UNBOUNDED = (-sp.oo, sp.oo)
_INFINITIES = {
    sign + word: -sp.oo if sign == "-" else sp.oo for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}


def interpret(document: Document) -> Statement:
    statement = None if "modes" in document else Reader(document).checked()
    if statement is None or any(first != last for (first, last), _ in statement.waypoints):
        raise InputError("the problem has modes, or waypoints at free times")
    return statement


def copied_states(document: Document, reader: "Reader") -> dict[str, Range]:
    """Where each state starts that the document has in initial(...)."""
    names = [] if "initial" in reader.names else [x.name for x in reader.states if x.name in started_states(document)]
    starts = {name: reader.document["initial"][name] for name in names if name in reader.document["initial"]}
    for name in (name for name, value in starts.items() if isinstance(value, dict)):
        raise InputError(f"initial({name}) is not supported together with an initial distribution; drop one")
    with located("[initial]"):
        return {name: reader.range(value, point=True) for name, value in starts.items()}


class Reader:
    """Decisions, and the starts that initial(...) names and the optimiser chooses, become states that stay put."""

    def __init__(self, document: Document, copies: Mapping[str, Range] | None = None, starts_here: bool = True) -> None:
        self.has_rates = bool(rated_inputs(document))
        self.document, self.starts_here = (document := lowered(document)), starts_here
        self.states = tuple(map(sp.Symbol, document["states"]))
        self.inputs = tuple(map(sp.Symbol, document["inputs"]))
        decisions = tuple(map(sp.Symbol, document.get("decisions", ())))
        #: Minus one if the user maximises. Every cost is multiplied by it.
        self.sign = -1 if maximises(document) else 1
        self.definitions = Definitions(document.get("definitions", {}), lambda text: self.parsed(text, self.names))
        self.names: dict[str, Any] = {symbol.name: symbol for symbol in self.states + self.inputs + decisions}
        self.names |= self.definitions.names
        self.domains: dict[str, dict[sp.Expr, str]] = {"path": {}, "initial": {}, "terminal": {}, "instant": {}}
        self.read_constants()
        self.order, self.about = self.approximation(document["approximation"])
        self.soonest, self.horizon, self.free, self.discount = self.time(document["time"])
        self.tables: list[sp.Expr] = []
        self.read_tables()
        self.constants = dict(zip(decisions, self.ranges("decisions", decisions)))
        self.starts_of: dict[str, sp.Expr] = {}
        self.copies = copied_states(document, self) if copies is None else copies
        for name, (lower, upper) in self.copies.items():
            self.starts_of[start_name(name)] = copy = lower if lower == upper else sp.Symbol(start_name(name))
            self.constants |= {} if lower == upper else {copy: (lower, upper)}
        if not self.starts_of.keys().isdisjoint(self.names):
            raise InputError("a name is spelled like the start of a state; rename it")
        self.hidden, self.visible, self.states = len(self.constants), self.states, (*self.states, *self.constants)

    def read_constants(self) -> None:
        """A disturbance stands for the middle of its range."""
        for name, value in self.document["parameters"].items():
            with located(f"[parameters] {name}"):
                self.names[name] = self.number(value)
                if sum(1 for _ in sp.preorder_traversal(self.names[name])) > 200:
                    raise InputError("written out, this parameter is too long a formula; give it as a number")
        for name, value in self.document.get("disturbances", {}).items():
            with located(f"[disturbances] {name}"):
                lower, upper = self.range(value, point=False)
                if not (lower.is_finite and upper.is_finite):
                    raise InputError("a disturbance needs finite bounds")
                self.names[name] = (lower + upper) / 2

    def read_tables(self) -> None:
        for name, table in self.document.get("tables", {}).items():
            with located(f"[tables.{name}]"):
                if is_lookup(table):
                    self.names[name] = lookup_of(table, self.number)
                else:
                    self.tables.append(table_of(name, table, self.number, self.horizon))
                    self.names[name] = self.tables[-1]

    def lasted(self) -> tuple[Condition, ...]:
        """What must hold as a stay in this mode ends."""
        if "duration" not in self.document:
            return ()
        with located("duration"):
            least, _ = self.range(duration_of(self.document), point=False)
            if least < 0:
                raise InputError("must be zero or more")
        return (
            (Condition(sp.Symbol(CLOCK) - least, False, f"a duration of at least {readable(least)}"),) if least else ()
        )

    def checked(self) -> Statement:
        statement = self.statement()
        check_consistency(statement, self.starts_here)
        return statement

    def statement(self) -> Statement:
        document = self.document
        choices = tuple(self.choices())
        constants = tuple(self.constants.values())
        state_ranges = self.ranges("states", self.visible) + constants
        finite = {u: (values[0], values[-1]) for u, values in choices}
        input_ranges = tuple(finite.get(u) or self.ranges("inputs", (u,))[0] for u in self.inputs)
        dynamics = tuple(self.formula("dynamics", state.name, "path") for state in self.states)
        running = self.sign * self.formula("cost", "running", "path")
        terminal = self.sign * self.formula("cost", "terminal", "terminal")
        starts = tuple(replace(start, ranges=start.ranges + constants) for start in self.starts(document["initial"]))
        stated = {key: self.conditions(key) for key in ("path", "initial", "terminal", "integral")}
        self.box = box = [span(*ends) for ends in ((sp.S.Zero, self.horizon), *state_ranges, *input_ranges)]
        among = (
            Condition(
                sp.Mul(*(u - value for value in values)),
                True,
                f"{u} in {{{', '.join(map(readable, values))}}}",
                choice=True,
            )
            for u, values in choices
        )
        copying = (
            Condition(copy - sp.Symbol(name), True, f"{copy} == {name}")
            for name in self.copies
            if self.starts_here and (copy := self.starts_of[start_name(name)]).is_Symbol
        )
        waypoints, at_the_end = self.waypoints_and_ending()
        last_passing = self.horizon if at_the_end else waypoints[-1][0][0] if waypoints else sp.S.Zero
        if self.soonest:
            at_the_end += (Condition(TIME - self.soonest, False, f"a final time of at least {readable(self.soonest)}"),)
        return Statement(
            name=document["name"],
            states=self.states,
            inputs=self.inputs,
            state_ranges=state_ranges,
            input_ranges=input_ranges,
            dynamics=dynamics,
            running_cost=running,
            terminal_cost=terminal,
            horizon=self.horizon,
            free_time=self.free,
            discount=self.discount,
            starts=starts,
            target=self.ranges("target", self.visible) + (_UNBOUNDED,) * self.hidden,
            path=(*stated["path"], *self.implicit("path", box), *among),
            initial=(*stated["initial"], *self.implicit("initial", box), *copying),
            terminal=stated["terminal"] + self.implicit("terminal", box) + at_the_end + self.lasted(),
            integral=stated["integral"],
            taylor=self.order,
            hidden=self.hidden,
            tables=tuple(self.tables),
            choices=choices,
            waypoints=waypoints,
            earliest=max(enclose(last_passing)[0], enclose(self.soonest)[0]) if self.free else 0.0,
            stepwise=self.has_rates,
            algebraic=len(document.get("algebraic", ())),
        )

    def choices(self) -> Iterator[tuple[sp.Symbol, tuple[sp.Expr, ...]]]:
        count = 1
        for u, given in zip(self.inputs, self.document["inputs"].values()):
            if isinstance(given, dict):
                with located(f"[inputs] {u}"):
                    listed = fixed_keys(given, ("values",)).get("values")
                    if not isinstance(listed, list) or not listed:
                        raise InputError("expected a list of values, as in { values = [0, 1] }")
                    if (count := count * len(listed)) > limits.INPUT_VALUES:
                        raise InputError(
                            f"the inputs' values make more combinations than the limit of {limits.INPUT_VALUES}"
                        )
                    values = sorted(set(map(self.number, listed)), key=enclose)
                    if any(enclose(a)[1] >= enclose(b)[0] for a, b in zip(values, values[1:])):
                        raise InputError("two values are too close to tell apart; give one")
                yield u, tuple(values)

    def waypoint_times(self, document: Document) -> list[Range]:
        found: list[Range] = []
        for number, table in enumerate(document.get("waypoints", ()), 1):
            with located(f"[[waypoints]] {number}: time"):
                first, last = self.range(table["time"], point=True)
                if first < 0 or first > self.horizon or (first == last and not 0 < first < self.horizon):
                    raise InputError(
                        f"must lie inside the horizon, between 0 and {readable(self.horizon)}; "
                        "what holds at an end belongs under [constraints], as initial or terminal"
                    )
                before = max((entry[0] for entry in found), default=-sp.oo)
                if last < before or (first == last and (first, last) in found):
                    raise InputError(
                        f"{readable(last)} is not after {readable(before)}, the time of an earlier waypoint; "
                        "list them in the order in which they are passed, and join those at one time"
                    )
            found.append((first, sp.Min(last, self.horizon)))
        return found

    def waypoints_and_ending(self) -> tuple[tuple[Waypoint, ...], tuple[Condition, ...]]:
        """A waypoint whose span leaves only the horizon is a terminal constraint, and lets no trajectory end sooner."""
        waypoints = tuple(self.waypoints())
        last = [guard for (first, _), guard in waypoints if first == self.horizon]
        if not last or any(first != latest for (first, latest), _ in waypoints):
            return waypoints, ()
        ending = [condition for guard in last for condition in guard]
        if self.free:
            ending.append(Condition(TIME - self.horizon, False, "the time of the last waypoint"))
        return waypoints[: -len(last)], tuple(ending)

    def waypoints(self) -> Iterator[Waypoint]:
        for number, times in enumerate(self.waypoint_times(self.document)):
            with located(f"[[waypoints]] {number + 1}: constraints"):
                yield times, self.instant_conditions(self.document["waypoints"][number]["constraints"])

    def at_instant(self, value: Any) -> sp.Expr:
        """A formula of a jump. What it needs of its functions' domains joins the next conditions."""
        formula = self.parsed(value, self.names)
        return self.modelled(formula.value, "instant", [formula])

    def instant_conditions(self, texts: Any) -> tuple[Condition, ...]:
        try:
            return self.relations(texts, "instant") + self.implicit("instant", self.box)
        finally:
            self.domains["instant"] = {}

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

    def parsed(self, value: Any, names: Names) -> Formula:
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
            with located(f"[{'algebraic' if symbol.name in self.document.get('algebraic', ()) else section}] {symbol}"):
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
            formula = self.parsed(self.document[section].get(key, "0"), self.names_at(when))
            return self.modelled(formula.value, when, [formula])

    def names_at(self, when: str) -> Names:
        return self.names | self.starts_of if when == "terminal" else self.names

    def conditions(self, key: str) -> tuple[Condition, ...]:
        with located(f"[constraints] {key}"):
            return self.relations(self.document["constraints"].get(key, []), key)

    def relations(self, texts: Any, key: str) -> tuple[Condition, ...]:
        texts, names = texts if isinstance(texts, list) else [texts], self.names_at(key)
        if len(texts) > limits.CONSTRAINTS:
            raise InputError(f"there are more relations than the limit of {limits.CONSTRAINTS}")
        if not all(isinstance(text, str) for text in texts):
            raise InputError('expected a list of relations, such as ["x + y <= 1"]')
        return tuple(self.condition(relation, text, key) for text in texts for relation in parse_relations(text, names))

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

    def time(self, table: Mapping[str, Any]) -> tuple[sp.Expr, sp.Expr, bool, sp.Expr]:
        """The least and the greatest final time, whether it is free, and the discount."""
        with located("[time] horizon"):
            if "horizon" not in table:
                raise InputError("missing; give the final time, or its upper limit if the time is free")
            is_range = isinstance(given := table["horizon"], list)
            soonest, horizon = (
                self.range(given, point=False) if is_range else (sp.S.Zero, self.number(given, infinite=True))
            )
            if not enclose(horizon)[0] > 0 or enclose(soonest)[0] < 0:
                raise InputError(f"must be greater than zero, not {min(soonest, horizon)}")
        with located("[time] free"):
            free = str(table.get("free", is_range)).strip().lower()
            if free not in ("true", "false"):
                raise InputError(f"expected true or false, not {shorten(table['free'])}")
            if is_range and free == "false":
                raise InputError("a range for the horizon means that the final time is free; drop one")
        with located("[time] discount"):
            discount = self.number(table.get("discount", "0"))
            if enclose(discount)[0] < 0:
                raise InputError(f"must be zero or more, not {discount}")
        return (
            (sp.S.Zero, horizon, False, discount)
            if soonest == horizon
            else (soonest, horizon, free == "true", discount)
        )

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
        for state in self.visible:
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
