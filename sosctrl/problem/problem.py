"""The public face of a problem."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.files import PathLike, write_text
from sosctrl.problem.document import Document, canonical
from sosctrl.problem.expressions import TIME
from sosctrl.problem.printing import name_of, to_text, to_toml
from sosctrl.problem.reading import interpret
from sosctrl.problem.statespace import linear_problem, signal_labels


class Problem:
    """An optimal control problem, in your own units and symbols.

    Formulas are SymPy expressions, or strings as in a problem file. A symbol named ``t`` is time.
    A float means the decimal that it prints as.

    :param dynamics: each state's derivative. The order of the keys is the order of the states.
    :param initial: for each state a number, a pair ``(lo, hi)`` left to the optimiser,
        ``{"uniform": (lo, hi)}``, or ``{"points": [...], "weights": [...]}``.
    :param horizon: the final time, or its upper limit with ``free_time``; ``inf`` without that or a
        ``discount`` makes a regulator.
    :param inputs: each input's bounds ``(lo, hi)``, which may be infinite.
    :param states: bounds ``(lo, hi)`` for the states that have any.
    :param target: a number or a pair for the states that are not free at the end.
    :param path_constraints: relations in time, states and inputs that hold throughout.
    :param initial_constraints: relations that the chosen initial state must satisfy.
    :param terminal_constraints: relations that the final state must satisfy.
    :param integral_constraints: ``u**2 <= 10`` bounds the integral of ``u**2`` by 10.
    :param parameters: values of the other symbols in the formulas.
    :param taylor: replace terms that are not polynomial in the states by Taylor polynomials of this order.
    :param about: the point of that expansion; zero by default.
    """

    _labels: Mapping[str, str] = {}  # python-control's label for a symbol, where that is not its name

    def __init__(
        self,
        *,
        dynamics: Mapping[Any, Any],
        initial: Any,
        horizon: Any,
        inputs: Mapping[Any, Any] | None = None,
        states: Mapping[Any, Any] | None = None,
        target: Any = None,
        running_cost: Any = 0,
        terminal_cost: Any = 0,
        free_time: bool = False,
        discount: Any = 0,
        path_constraints: Sequence[Any] = (),
        initial_constraints: Sequence[Any] = (),
        terminal_constraints: Sequence[Any] = (),
        integral_constraints: Sequence[Any] = (),
        parameters: Mapping[Any, Any] | None = None,
        taylor: int | None = None,
        about: Any = None,
        name: str = "",
    ) -> None:
        if not isinstance(dynamics, Mapping):
            raise InputError("dynamics: expected a dictionary from each state to its derivative")
        names = [name_of(state) for state in dynamics]
        constraints = {
            "path": path_constraints,
            "initial": initial_constraints,
            "terminal": terminal_constraints,
            "integral": integral_constraints,
        }
        symbols = _symbols_by_name([dynamics, inputs, running_cost, terminal_cost, constraints])
        bounds = _by_state("states", states, names)
        for unknown in bounds.keys() - set(names):
            raise InputError(f"[states] {unknown}: this state has no dynamics; {suggest(unknown, names)}")
        used = [*names, *map(name_of, inputs if isinstance(inputs, Mapping) else ())]
        decidable = _may_drop_truths(
            used, [dynamics, inputs, running_cost, terminal_cost, constraints, states, initial]
        )
        raw = {
            "name": name,
            "parameters": parameters or {},
            "states": {state: bounds.get(state, ["-inf", "inf"]) for state in names},
            "inputs": inputs or {},
            "dynamics": dynamics,
            "cost": {"running": running_cost, "terminal": terminal_cost},
            "time": {"horizon": horizon, "free": free_time, "discount": discount},
            "initial": _by_state("initial", initial, names),
            "target": _by_state("target", target, names),
            "constraints": {key: _relations(key, given, decidable) for key, given in constraints.items()},
            "approximation": {"taylor": taylor, "about": about},
        }
        self._adopt(raw, symbols, None)

    def _adopt(self, raw: Any, symbols: Mapping[str, sp.Symbol], source: str | None) -> None:
        with located(source):
            self._document = canonical(raw)
            self._statement = interpret(self._document)
        self._symbols, self._source = dict(symbols), source

    @classmethod
    def _from_document(
        cls, raw: Any, source: str | None = None, symbols: Mapping[str, sp.Symbol] | None = None
    ) -> "Problem":
        problem = cls.__new__(cls)
        problem._adopt(raw, symbols or {}, source)
        return problem

    @classmethod
    def from_statespace(cls, system: Any, *, inputs: Any, Q: Any = None, R: Any = None, **options: Any) -> "Problem":
        """A problem on a continuous-time python-control ``StateSpace``, named by its labels.

        ``inputs`` lists one pair of bounds for each input. ``Q`` and ``R`` add ``x'Qx + u'Ru`` to the
        running cost. Every other argument is that of :class:`Problem`, with vectors allowed for
        ``initial``, ``target`` and ``states``.
        """
        problem = cls(**linear_problem(system, inputs, Q, R, options))
        problem._labels = signal_labels(system)
        return problem

    @property
    def name(self) -> str:
        """The title, or an empty string."""
        return self._statement.name

    @property
    def time(self) -> sp.Symbol:
        """The symbol for time."""
        return self._own(TIME)

    @property
    def states(self) -> tuple[sp.Symbol, ...]:
        """The state symbols, in the order of every state array."""
        return tuple(map(self._own, self._statement.states))

    @property
    def inputs(self) -> tuple[sp.Symbol, ...]:
        """The input symbols, in the order of every input array."""
        return tuple(map(self._own, self._statement.inputs))

    @property
    def horizon(self) -> float:
        """The final time, or its upper limit."""
        return float(self._statement.horizon)

    def _own(self, expression: sp.Expr) -> sp.Expr:
        """An expression in the symbols that the user gave, assumptions and all."""
        return expression.xreplace({sp.Symbol(name): symbol for name, symbol in self._symbols.items()})

    def replace(
        self,
        *,
        parameters: Mapping[Any, Any] | None = None,
        initial: Any = None,
        horizon: Any = None,
        states: Mapping[Any, Any] | None = None,
        inputs: Mapping[Any, Any] | None = None,
        target: Any = None,
        running_cost: Any = None,
        terminal_cost: Any = None,
    ) -> "Problem":
        """A copy with other parameters, starts, bounds, targets, costs or horizon. What is not named stays."""
        document: Document = copy.deepcopy(self._document)
        del document["version"]  # what comes in now is read by today's rules
        names = [state.name for state in self._statement.states]
        document["states"] = document["states"] or {name: ["-inf", "inf"] for name in names if states}
        changes = {"parameters": to_text(parameters or {}), "inputs": to_text(inputs or {})}
        for section, given in (changes | {"states": _by_state("states", states, names)}).items():
            if not isinstance(given, dict):
                raise InputError(f"{section}: expected a dictionary by name")
            for name, value in given.items():
                if name not in document[section]:
                    raise InputError(f"unknown {section[:-1]} '{name}'; {suggest(name, document[section])}")
                document[section][name] = value
        document["initial"] |= _by_state("initial", initial, names)
        document["target"] |= _by_state("target", target, names)
        document["cost"] |= {k: v for k, v in (("running", running_cost), ("terminal", terminal_cost)) if v is not None}
        if horizon is not None:
            document["time"]["horizon"] = horizon
        problem = self._from_document(document, self._source, self._symbols)
        problem._labels = self._labels
        return problem

    def save(self, path: PathLike) -> None:
        """Write the problem as a TOML file that :func:`sosctrl.load` reads."""
        write_text(path, to_toml(self._document))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._statement == other._statement

    def __hash__(self) -> int:
        return hash(self._statement)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: states {self.states}, inputs {self.inputs}, horizon {self.horizon:g}>"

    def _repr_html_(self) -> str:
        from sosctrl.output.notation import problem_html

        return problem_html(self._statement)


def _by_state(section: str, given: Any, names: list[str]) -> dict[str, Any]:
    with located(f"[{section}]"):
        if isinstance(given, np.ndarray) and given.shape == (len(names), 1):
            given = given[:, 0]
        values = to_text({} if given is None else given)
        if isinstance(values, list) and len(values) == len(names):
            return dict(zip(names, values))
        if not isinstance(values, dict):
            raise InputError(f"expected a dictionary by state, or {len(names)} values in the order of the states")
        return values


def _walk(value: Any) -> Iterator[sp.Symbol]:
    if isinstance(value, sp.Basic | sp.MatrixBase):
        yield from value.free_symbols
    elif isinstance(value, Mapping | list | tuple):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _walk(item)


def _symbols_by_name(values: Any) -> dict[str, sp.Symbol]:
    symbols: dict[str, sp.Symbol] = {}
    for symbol in _walk(values):
        if symbols.setdefault(name_of(symbol), symbol) != symbol:
            raise InputError(f"two different symbols are named {symbol}; create it once and use that throughout")
        if name_of(symbol) in ("pi", "π"):
            raise InputError("a symbol is named pi; rename it, or use sympy.pi for the constant")
    return symbols


def _may_drop_truths(names: list[str], values: Any) -> bool:
    """Whether a relation that SymPy found true holds for all real numbers.

    That is known only if the symbol of every state and input is at hand, and none assumes more than being real.
    """
    symbols, real = set(_walk(values)), sp.Symbol("x", real=True).assumptions0.items()
    return set(names) <= set(map(name_of, symbols)) and all(s.assumptions0.items() <= real for s in symbols)


def _relations(key: str, given: Any, may_drop_truths: bool) -> list[Any]:
    """SymPy decides some relations on sight. Only one that holds for all real numbers may be dropped."""
    with located(f"[constraints] {key}"):
        given = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
        for relation in given:
            harmless = relation is sp.true and may_drop_truths and key != "integral"
            if isinstance(relation, bool | np.bool_ | BooleanAtom) and not harmless:
                raise InputError(
                    f"a relation reached sosctrl as {shorten(relation)}, because Python or SymPy decided it "
                    'first; write equalities as sympy.Eq(a, b), or pass a string such as "x >= 0"'
                )
        return [relation for relation in given if relation is not sp.true]
