"""The arguments of a problem from functions: traced to formulas, and then checked against the functions themselves."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.errors import InputError, located, shorten
from sosctrl.problem.expressions import TIME
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.importing.linear import Implicit
from sosctrl.problem.importing.tracing import Tracer
from sosctrl.problem.printing import name_of
from sosctrl.problem.statespace import label_name, signal_labels

_POINTS, _AGREEMENT = 24, 1e-8
_OF_THE_PATH = ("running_cost", "path_constraints", "integral_constraints")
_OF_AN_INSTANT = ("terminal_cost", "terminal_constraints", "initial_constraints")
_FREE = (-np.inf, np.inf)


def problem_parts(
    f: Any, parts: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, str], Callable[[HybridSystem], None]]:
    """Also python-control's labels, and the check to make once the problem is read."""
    if "dynamics" in parts or "modes" in parts:
        raise InputError("dynamics and modes: the one function gives the dynamics; leave these out")
    is_system = hasattr(f, "state_labels")
    if not (is_system or _is_function(f)):
        raise InputError(
            f"expected a function, a CasADi Function or a python-control StateSpace or nlsys, not {shorten(f)}"
        )
    states, inputs = (_named(kind, parts, f) for kind in ("states", "inputs"))
    model = _Model(list(map(sp.Symbol, states)), list(map(sp.Symbol, inputs)))
    with located("dynamics"):
        rates = model.traced("dynamics", _right_side(f) if is_system else f, True)
        if len(rates) != len(states):
            raise InputError(f"the function returns {len(rates)} rates for {len(states)} states")
    found = parts | {"states": states, "inputs": inputs, "dynamics": dict(zip(states, rates))}
    for key in (key for key in (*_OF_THE_PATH, *_OF_AN_INSTANT) if key in parts):
        with located(key):
            found[key] = model.part(key, parts[key])
    labels = signal_labels(f) if is_system and list(states) == list(map(label_name, f.state_labels)) else {}
    return model.implicit.added_to(found), labels, model.check


def _is_function(thing: Any) -> bool:
    return callable(thing) and not isinstance(thing, sp.Basic)


def _is_casadi(thing: Any) -> bool:
    return type(thing).__module__.startswith("casadi")


def _named(kind: str, parts: dict[str, Any], f: Any) -> dict[str, Any]:
    """Each name with its bounds. A python-control system has names of its own, and CasADi at least their number."""
    given, letter = parts.get(kind), "x" if kind == "states" else "u"
    labels = list(map(label_name, getattr(f, f"{kind[:-1]}_labels", ())))
    if isinstance(given, Mapping):
        bounds = {label_name(name_of(name)): side for name, side in given.items()}
        return dict.fromkeys(labels, _FREE) | bounds if bounds.keys() <= set(labels) else bounds
    if given is not None and all(isinstance(entry, str | sp.Basic) for entry in given):
        return dict.fromkeys(map(name_of, given), _FREE)
    if _is_casadi(f):
        labels = [f"{letter}{i}" for i in range(f.numel_in(f.n_in() - (2 if kind == "states" else 1)))]
    labels = labels or [f"{letter}{i}" for i in range(0 if given is None else len(given))]
    if (not labels and kind == "states") or (given is not None and len(given) != len(labels)):
        raise InputError(f"{kind}: give their names in order, as a list or as a dictionary with their bounds")
    return dict(zip(labels, [_FREE] * len(labels) if given is None else given))


def _right_side(system: Any) -> Callable[..., Any]:
    if not system.isctime():
        raise InputError("the system is in discrete time; sosctrl needs a continuous-time one")
    if hasattr(system, "A"):
        A, B = np.asarray(system.A), np.asarray(system.B)
        return lambda t, x, u: A @ x + B @ u
    if hasattr(system, "syslist") or system.updfcn is None:
        raise InputError("the system has no update function of its own; write the interconnection as one function")
    update, parameters = system.updfcn, dict(system.params)
    return lambda t, x, u: update(t, x, u, parameters)


@dataclass
class _Model:
    """The functions that were traced, each with its arguments and its formulas."""

    states: list[sp.Symbol]
    inputs: list[sp.Symbol]
    implicit: Implicit = field(default_factory=Implicit)
    traces: list[tuple[str, Any, list[Any], list[Any]]] = field(default_factory=list)

    def traced(self, key: str, function: Any, has_inputs: bool) -> list[Any]:
        arguments: list[Any] = [TIME, self.states, self.inputs] if has_inputs else [TIME, self.states]
        count = function.n_in() if _is_casadi(function) else _arity(function, len(arguments))
        if count not in (len(arguments) - 1, len(arguments)):
            expected = "(t, x, u) or (x, u)" if has_inputs else "(t, x) or (x)"
            raise InputError(f"expected a function of {expected}, not of {count} arguments")
        # With no inputs, two arguments are those of solve_ivp.
        arguments = arguments[:2] if count == 2 and not (self.inputs or _is_casadi(function)) else arguments[-count:]
        if _is_casadi(function):
            from sosctrl.problem.importing.from_casadi import formulas_of

            formulas = formulas_of(
                function, [symbols if isinstance(symbols, list) else [symbols] for symbols in arguments]
            )
        else:
            formulas = Tracer(self.implicit).formulas(function, arguments)
        self.traces.append((key, function, arguments, formulas))
        return formulas

    def part(self, key: str, given: Any) -> Any:
        if key.endswith("cost"):
            formulas = self.traced(key, given, key in _OF_THE_PATH) if _is_function(given) else [given]
            if len(formulas) != 1:
                raise InputError(f"the function must return one number, not {len(formulas)}")
            return formulas[0]
        relations = []
        for entry in given if isinstance(given, list | tuple) else [given]:
            if _is_function(entry):
                formulas = self.traced(key, entry, key in _OF_THE_PATH)
                relations += [g if g.is_Relational else sp.Ge(g, 0, evaluate=False) for g in formulas]
            else:
                relations.append(entry)
        return relations

    def check(self, hybrid: HybridSystem) -> None:
        """At seeded points within the bounds, some near the start and some far from it."""
        random, first = np.random.default_rng(0), hybrid.first
        sides = dict(zip(first.symbols, ((0.0, float(first.horizon)), *first.state_box, *first.input_box)))
        starts = {x: np.clip(0, *side) for x, side in zip(first.states, first.starts[0].box)}
        symbols, points = [TIME, *self.states, *self.inputs], []
        for reach in np.geomspace(0.05, 20, _POINTS):
            centres = np.array([np.clip(starts.get(symbol, 0.0), *sides[symbol]) for symbol in symbols])
            lower, upper = np.array([sides[symbol] for symbol in symbols]).T
            radii = reach * np.maximum(np.abs(centres), 1)
            points.append(random.uniform(np.maximum(lower, centres - radii), np.minimum(upper, centres + radii)))
        for key, function, arguments, formulas in self.traces:
            with located(key), np.errstate(all="ignore"):
                self._compare(function, arguments, formulas, symbols, points)

    def _compare(
        self,
        function: Any,
        arguments: list[Any],
        formulas: list[Any],
        symbols: list[sp.Symbol],
        points: Sequence[np.ndarray],
    ) -> None:
        unknowns, compared = self.implicit.variables, 0
        values_of = sp.lambdify([*symbols, *unknowns], formulas, "numpy")
        system_of = sp.lambdify([*symbols, *unknowns], self.implicit.equations, "numpy")
        for point in points:
            at = dict(zip(symbols, point))
            try:
                given = function(
                    *(
                        np.array([at[s] for s in argument]) if isinstance(argument, list) else at[argument]
                        for argument in arguments
                    )
                )
                solved = _solved(system_of, point, len(unknowns))
            except (ValueError, ArithmeticError):  # outside its domain
                continue
            true = np.concatenate(
                [
                    np.ravel(np.array(part, dtype=float), "F" if _is_casadi(function) else "C")
                    for part in (given if isinstance(given, list | tuple) else [given])
                ]
            )
            if np.isfinite(true).all():
                traced, compared = np.array(values_of(*point, *solved), dtype=float), compared + 1
                if not np.all(np.abs(traced - true) <= _AGREEMENT * (np.abs(true) + 1e-3 * np.abs(true).max() + 1e-6)):
                    raise InputError(
                        f"at {shorten(', '.join(f'{s} = {x:.6g}' for s, x in at.items()), 200)} the function gives "
                        f"{shorten(true)}, and its formulas {shorten(traced)}; it must depend on its arguments alone"
                    )
        if not compared:
            raise InputError(
                "the function had no finite value at any point tried, so its formulas could not be checked"
            )


def _solved(equations: Callable[..., Any], point: np.ndarray, count: int) -> np.ndarray:
    """Each system is linear in its own unknowns, and may hold those of earlier ones."""
    values = np.zeros(count)
    for _ in range(count):
        rest = np.array(equations(*point, *values), dtype=float)
        slopes = (
            np.array([equations(*point, *(values + unit)) for unit in np.eye(count)], dtype=float).T - rest[:, None]
        )
        values = values - np.linalg.solve(slopes, rest)
    return values


def _arity(function: Callable[..., Any], most: int) -> int:
    """How many arguments it needs."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return most
    if any(parameter.kind == parameter.VAR_POSITIONAL for parameter in parameters):
        return most
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
