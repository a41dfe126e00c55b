"""The public face of a problem."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.logic.boolalg import BooleanAtom

from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.files import PathLike, write_text
from sosctrl.hints import ByState, Entries, Formula, Name, Relation
from sosctrl.problem.definition import Definition
from sosctrl.problem.document import Document, as_solved_by_version_1, canonical, states_of
from sosctrl.problem.expressions import TIME
from sosctrl.problem.modes import read
from sosctrl.problem.notation import problem_html
from sosctrl.problem.printing import dynamic_terms, name_of, to_text, to_toml
from sosctrl.problem.statespace import linear_problem, signal_labels
from sosctrl.problem.table_files import with_files_read
from sosctrl.problem.unused import every_mode_has_its_cost, refuse_mistakes

if TYPE_CHECKING:
    from control import StateSpace


class Problem:
    """An optimal control problem, in your own units and symbols.

    Formulas are SymPy expressions, or strings as in a problem file. A symbol named ``t`` is time, and
    ``q(t)`` from ``dynamicsymbols`` is the name ``q``, with ``q_dot`` for its derivative.
    A float means the decimal that it prints as.

    :param dynamics: each state's derivative. The order of the keys is the order of the states.
    :param initial: for each state a number, a pair ``(lo, hi)`` left to the optimiser,
        ``{"uniform": (lo, hi)}``, or ``{"points": [...], "weights": [...]}``.
    :param horizon: the final time, or its upper limit with ``free_time``; ``inf`` without that or a
        ``discount`` makes a regulator. A pair ``(lo, hi)`` is a free final time between the two.
    :param inputs: each input's bounds ``(lo, hi)``, which may be infinite; or ``{"values": [0, 1]}``; or
        ``{"bounds": (lo, hi), "rate": (lo, hi)}``, after which ``initial`` and ``target`` may name it.
    :param states: bounds ``(lo, hi)`` for the states that have any.
    :param target: a number or a pair for the states that are not free at the end.
    :param path_constraints: relations in time, states and inputs that hold throughout.
    :param initial_constraints: relations that the chosen initial state must satisfy.
    :param terminal_constraints: relations that the final state must satisfy.
    :param integral_constraints: ``u**2 <= 10`` bounds the integral of ``u**2`` by 10.
    :param parameters: values of the other symbols in the formulas.
    :param taylor: replace terms that are not polynomial in the states by Taylor polynomials of this order.
    :param about: the point of that expansion; zero by default.
    :param decisions: bounds ``(lo, hi)`` for each constant that the optimiser chooses.
    :param tables: for each signal of time ``{"time": [...], "values": [...]}``, or ``{"file": "r.csv"}``.
        One with ``points`` in place of ``time`` is called as ``f(x)`` or ``f(x, y)``.
    :param waypoints: in order, each ``{"time": 2, "constraints": [...]}``; the time may be a span ``(lo, hi)``.
    :param modes: by name, the sections of a problem file that differ from those above: ``states``, ``inputs``,
        ``dynamics``, ``cost``, ``constraints``, ``initial``, ``target``, ``definitions``, ``algebraic`` and
        ``duration``.
    :param transitions: each a dictionary with ``from``, ``to``, and any of ``guard``, ``reset`` and ``cost``.
    :param max_transitions: the most that a trajectory may take.
    :param definitions: named formulas, for use anywhere.
    :param algebraic: bounds for each variable that path equalities determine.
    :param disturbances: bounds for each unknown signal or constant. Its middle is taken.
    :param maximise: whether the costs are gains. ``maximize`` is the same.
    """

    def __init__(
        self,
        *,
        dynamics: Entries | None = None,
        initial: ByState | None = None,
        horizon: Formula | Sequence[Formula],
        inputs: Entries | None = None,
        states: ByState | None = None,
        target: ByState | None = None,
        running_cost: Formula = 0,
        terminal_cost: Formula = 0,
        free_time: bool = False,
        discount: Formula = 0,
        path_constraints: Sequence[Relation] = (),
        initial_constraints: Sequence[Relation] = (),
        terminal_constraints: Sequence[Relation] = (),
        integral_constraints: Sequence[Relation] = (),
        parameters: Entries | None = None,
        taylor: int | None = None,
        about: ByState | None = None,
        name: str = "",
        decisions: Entries | None = None,
        tables: Mapping[Name, Mapping[str, object]] | None = None,
        waypoints: Sequence[Mapping[str, object]] = (),
        modes: Mapping[str, Mapping[str, object]] | None = None,
        transitions: Sequence[Mapping[str, object]] = (),
        max_transitions: int | None = None,
        definitions: Entries | None = None,
        algebraic: Entries | None = None,
        disturbances: Entries | None = None,
        maximise: bool = False,
        maximize: bool = False,
    ) -> None:
        added = {
            "definitions": definitions,
            "algebraic": algebraic,
            "disturbances": disturbances,
            "decisions": decisions,
            "tables": tables,
            "waypoints": waypoints,
            "modes": modes,
            "transitions": transitions,
        }
        dynamics = {} if dynamics is None and modes else dynamics
        if not isinstance(dynamics, Mapping):
            raise InputError("dynamics: expected a dictionary from each state to its derivative")
        names = [name_of(state) for state in dynamics]
        constraints = {
            "path": path_constraints,
            "initial": initial_constraints,
            "terminal": terminal_constraints,
            "integral": integral_constraints,
        }
        symbols = _symbols_by_name([dynamics, inputs, running_cost, terminal_cost, constraints, added])
        bounds = _by_state("states", states, names)
        for unknown in set() if modes else bounds.keys() - set(names):
            raise InputError(f"[states] {unknown}: this state has no dynamics; {suggest(unknown, names)}")
        used = [*names, *map(name_of, inputs if isinstance(inputs, Mapping) else ())]
        decidable = _may_drop_truths(
            used, [dynamics, inputs, running_cost, terminal_cost, constraints, states, initial]
        )
        raw = {
            "name": name,
            "parameters": parameters or {},
            "states": {state: ["-inf", "inf"] for state in names} | bounds,
            "inputs": inputs or {},
            "dynamics": dynamics,
            "cost": {"running": running_cost, "terminal": terminal_cost, "maximise": maximise or maximize},
            "time": {
                "horizon": horizon,
                "free": free_time or isinstance(to_text(horizon), list),
                "discount": discount,
                "transitions": max_transitions,
            },
            "initial": _by_state("initial", initial, names),
            "target": _by_state("target", target, names),
            "constraints": {key: _relations(key, given, decidable) for key, given in constraints.items()},
            "approximation": {"taylor": taylor, "about": about},
        }
        self._definition = _defined(with_files_read(raw | to_text(added), Path()), None, symbols, {})
        refuse_mistakes(self._definition.document)

    def __getstate__(self) -> dict[str, Any]:
        """Only the text, so that a pickle does not depend on how it is read."""
        return {f"_{key}": value for key, value in vars(self._definition).items() if key not in ("model", "surface")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        document = as_solved_by_version_1(state["_document"]) if "_statement" in state else state["_document"]
        self._definition = _defined(document, state["_source"], state["_symbols"], state.get("_labels", {}))

    @classmethod
    def from_statespace(
        cls,
        system: "StateSpace",
        *,
        inputs: ByState,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        **options: Any,
    ) -> "Problem":
        """A problem on a continuous-time python-control ``StateSpace``, named by its labels.

        ``inputs`` lists one pair of bounds for each input. ``Q`` and ``R`` add ``x'Qx + u'Ru`` to the
        running cost. Every other argument is that of :class:`Problem`, with vectors allowed for
        ``initial``, ``target`` and ``states``.
        """
        problem = cls(**linear_problem(system, inputs, Q, R, options))
        problem._definition = dataclasses.replace(problem._definition, labels=signal_labels(system))
        return problem

    @classmethod
    def from_function(cls, f: Any, **parts: Any) -> "Problem":
        """A problem on a model that you have already. It is traced to formulas, which are checked against it.

        :param f: a NumPy function ``f(t, x, u)``, a CasADi ``Function`` of (x, u) or (t, x, u), or a python-control
            system.
        :param parts: those of :class:`Problem`. ``states`` and ``inputs`` give the names and the order, as lists or
            with their bounds. A running cost or a path or integral constraint may be a function like ``f``, and a
            terminal cost or constraint one of (x) or (t, x). A constraint returns relations, or values that must be
            at least zero.
        """
        from sosctrl.problem.importing.functions import problem_parts  # with CasADi, only if that is needed

        arguments, labels, check = problem_parts(f, parts)
        problem = cls(**arguments)
        check(problem._definition.model)
        problem._definition = dataclasses.replace(problem._definition, labels=labels)
        return problem

    @classmethod
    def from_mechanics(cls, method: Any, **parts: Any) -> "Problem":
        """A problem on the equations of a SymPy ``KanesMethod`` or ``LagrangesMethod``.

        The states are its coordinates and then its speeds. ``parts`` are those of :class:`Problem`: name the loads
        that you choose under ``inputs``, and give the constants under ``parameters``.
        """
        from sosctrl.problem.importing.mechanics import problem_parts

        return cls(**problem_parts(method, parts))

    @property
    def name(self) -> str:
        """The title, or an empty string."""
        return self._definition.model.name

    @property
    def time(self) -> sp.Symbol:
        """The symbol for time."""
        return self._definition.own(TIME)

    @property
    def states(self) -> tuple[sp.Symbol, ...]:
        """The state symbols, in the order of every state array. With modes, those of all of them."""
        whole, surface = self._definition.overview, self._definition.surface
        stated = (x for x in whole.states[: whole.visible] if x.name not in (*surface.rated, *surface.helpers))
        return tuple(map(self._definition.own, stated))

    @property
    def inputs(self) -> tuple[sp.Symbol, ...]:
        """The input symbols, in the order of every input array."""
        return tuple(self._definition.own(sp.Symbol(name)) for name in self._definition.surface.inputs)

    @property
    def horizon(self) -> float:
        """The final time, or its upper limit."""
        return float(self._definition.overview.horizon)

    def replace(
        self,
        *,
        parameters: Entries | None = None,
        initial: ByState | None = None,
        horizon: Formula | None = None,
        states: ByState | None = None,
        inputs: Entries | None = None,
        target: ByState | None = None,
        running_cost: Formula | None = None,
        terminal_cost: Formula | None = None,
    ) -> "Problem":
        """A copy with other parameters, starts, bounds, targets, costs or horizon. What is not named stays."""
        document: Document = copy.deepcopy(self._definition.document)
        del document["version"]  # what comes in now is read by today's rules
        names = list(map(name_of, self.states))
        homes = [*document.get("modes", {}).values(), document]
        if states and len(homes) == 1:
            document["states"] = {name: bounds or ["-inf", "inf"] for name, bounds in states_of(document).items()}
        changes = {"parameters": to_text(parameters or {}), "inputs": to_text(inputs or {})}
        for section, given in (changes | {"states": _by_state("states", states, names)}).items():
            _overwrite(homes, section, given)
        for section, changed in (("initial", initial), ("target", target)):
            for home in [mode for mode in homes[:-1] if section in mode] or [document]:
                home[section] |= _by_state(section, changed, list(home.get(section, ())) if len(homes) > 1 else names)
        for kind, cost in (("running", running_cost), ("terminal", terminal_cost)):
            if cost is not None and every_mode_has_its_cost(self._definition.document, kind):
                raise InputError(
                    f"{kind}_cost: every mode has its own, so a new default would change nothing; "
                    "write the modes' costs with a parameter, and replace that"
                )
            if cost is not None:
                document["cost"][kind] = cost
        if horizon is not None:
            document["time"]["horizon"] = horizon
        earlier = self._definition
        return problem_from(document, earlier.source, earlier.symbols, earlier.labels)

    def save(self, path: PathLike) -> None:
        """Write the problem as a TOML file that :func:`sosctrl.load` reads."""
        write_text(path, to_toml(self._definition.document))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._definition.model == other._definition.model

    def __hash__(self) -> int:
        return hash(self._definition.model)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: states {self.states}, inputs {self.inputs}, horizon {self.horizon:g}>"

    def _repr_html_(self) -> str:
        return problem_html(self._definition.model)


def _defined(raw: Any, source: str | None, symbols: Mapping[str, sp.Symbol], labels: Mapping[str, str]) -> Definition:
    with located(source):
        return Definition(document := canonical(raw), read(document), dict(symbols), source, dict(labels))


def problem_from(
    raw: Any,
    source: str | None = None,
    symbols: Mapping[str, sp.Symbol] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Problem:
    """From the sections of a problem file."""
    problem = Problem.__new__(Problem)
    problem._definition = _defined(raw, source, symbols or {}, labels or {})
    return problem


def definition_of(problem: Problem) -> Definition:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a sosctrl.Problem, not {shorten(problem)}; see sosctrl.load and sosctrl.example")
    return problem._definition


def _overwrite(homes: Sequence[Document], section: str, given: Any) -> None:
    """In the document and in each of its modes, wherever the name is declared."""
    if not isinstance(given, dict):
        raise InputError(f"{section}: expected a dictionary by name")
    for name, value in given.items():
        holders = [home[section] for home in homes if name in home.get(section, ())]
        if not holders:
            known = dict.fromkeys(name for home in homes for name in home.get(section, ()))
            raise InputError(f"unknown {section[:-1]} '{name}'; {suggest(name, known)}")
        for holder in holders:
            holder[name] = value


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
        yield from dynamic_terms(value)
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
