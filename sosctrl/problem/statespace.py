"""The arguments of a problem on a python-control state-space system."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.errors import InputError
from sosctrl.problem.printing import to_text, unambiguous


def label_name(label: str) -> str:
    return re.sub(r"\[(\d+)\]", r"\1", label)


def _renamed(value: Any, names: dict[str, str]) -> Any:
    """With each label, as a key or in a formula, replaced by the name of its symbol."""
    if isinstance(value, Mapping):
        return {_renamed(key, names): _renamed(item, names) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_renamed(item, names) for item in value]
    return (
        re.sub(r"[\w.]*\w\[\d+\]", lambda label: _label_in(label[0], names), value) if isinstance(value, str) else value
    )


def _label_in(text: str, names: dict[str, str]) -> str:
    label = text.lstrip("0123456789.")  # after a coefficient
    return text.removesuffix(label) + names.get(label, label)


def signal_labels(system: Any) -> dict[str, str]:
    """By symbol, the label that connects to the system. An output that is named like a symbol is that state."""
    labels = (*system.state_labels, *system.input_labels)
    return {
        label_name(label): label
        for label in labels
        if label_name(label) != label and label_name(label) not in system.output_labels
    }


def linear_problem(system: Any, bounds: Any, Q: Any, R: Any, options: dict[str, Any]) -> dict[str, Any]:
    if not all(hasattr(system, name) for name in ("A", "B", "state_labels", "isctime")):
        raise InputError("expected a python-control StateSpace; convert with control.ss(system)")
    if not system.isctime():
        raise InputError("the system is in discrete time; sosctrl needs a continuous-time one")
    x, u = (
        sp.Matrix([sp.Symbol(label_name(label)) for label in labels])
        for labels in (system.state_labels, system.input_labels)
    )
    renamed = {
        label: label_name(label) for label in (*system.state_labels, *system.input_labels) if label_name(label) != label
    }
    bounds = _renamed(bounds, renamed)
    options = {key: value if key == "name" else _renamed(value, renamed) for key, value in options.items()}
    if not isinstance(bounds, dict):
        if np.shape(bounds) not in ((2,), (len(u), 2)):
            raise InputError(f"inputs: expected one pair of bounds for each of the {len(u)} inputs")
        bounds = dict(zip(u, np.broadcast_to(np.array(bounds, dtype=object), (len(u), 2))))
    costs = [options.get("running_cost", 0)]
    for name, weight, vector in (("Q", Q, x), ("R", R, u)):
        if weight is not None:
            if np.atleast_2d(weight).shape != (len(vector),) * 2:
                raise InputError(f"{name}: expected a {len(vector)} by {len(vector)} matrix")
            costs.append((vector.T * sp.Matrix(np.atleast_2d(weight)) * vector)[0])
    return options | {
        "dynamics": dict(zip(x, sp.Matrix(system.A) * x + sp.Matrix(system.B) * u)),
        "inputs": bounds,
        "running_cost": " + ".join(
            f"({unambiguous(to_text(cost), [*map(str, x), *map(str, u)], 'none')})" for cost in costs
        ),
    }
