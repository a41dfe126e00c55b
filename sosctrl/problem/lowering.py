"""Limits on an input's rate and on a mode's duration, as states that the user does not have to write.

An input with a rate becomes a state, and its rate the input. A mode with a duration gets a clock.
"""

from dataclasses import dataclass
from typing import Any

from sosctrl.errors import InputError, located
from sosctrl.problem.document import Document, fixed_keys, is_bounds_table, maximises, rated_inputs, states_of

CLOCK = "time in mode"
_FREE = ["-inf", "inf"]


def rate_name(name: str) -> str:
    return f"rate of {name}"


@dataclass(frozen=True)
class Surface:
    """How results differ from the model, so that they are in the user's names and sign."""

    #: Minus one where the user maximises: the model's cost is then the negative of theirs.
    sign: int
    #: The inputs that the model has as states, and the states and inputs that only it has.
    rated: tuple[str, ...]
    helpers: frozenset[str]
    algebraic: frozenset[str]
    #: The inputs in the user's order.
    inputs: tuple[str, ...]

    @classmethod
    def of(cls, document: Document) -> "Surface":
        modes = document.get("modes", {}).values()
        parts = [{"inputs": document["inputs"]} | mode for mode in modes] or [document]
        rated = tuple(dict.fromkeys(name for part in parts for name in rated_inputs(part)))
        helpers = [*map(rate_name, rated), *(CLOCK for mode in modes if "duration" in mode)]
        algebraic = frozenset(name for part in (document, *modes) for name in part.get("algebraic", ()))
        inputs = tuple(dict.fromkeys(name for part in parts for name in part["inputs"]))
        return cls(-1 if maximises(document) else 1, rated, frozenset(helpers), algebraic, inputs)


def lowered(document: Document) -> Document:
    """Of one mode, or a problem without any. Every state is listed, and algebraic variables are the last inputs."""
    found = document | {key: dict(document[key]) for key in ("dynamics", "initial", "constraints")}
    found["states"], found["inputs"] = dict(states_of(document)), {}
    for name, entry in document["inputs"].items():
        with located(f"[inputs] {name}"):
            table = fixed_keys(entry, ("bounds", "rate")) if is_bounds_table(entry) else {"bounds": entry}
            if "rate" in table:
                _add_state(found, name, table.get("bounds", _FREE), f"`{rate_name(name)}`")
                found["initial"].setdefault(name, found["states"][name])
                name = _unused(document, rate_name(name))
            found["inputs"][name] = table.get("rate", table.get("bounds"))
    found["inputs"] |= document.get("algebraic", {})
    if "duration" in document:
        _add_state(found, _unused(document, CLOCK), ["0", duration_of(document)[1]], "1")
        found["initial"][CLOCK] = "0"
    return found


def duration_of(document: Document) -> list[Any]:
    given = document["duration"]
    if not (isinstance(given, str) or (isinstance(given, list) and len(given) == 2)):
        raise InputError("duration: expected a number, or two bounds [lo, hi]")
    return given if isinstance(given, list) else [given, given]


def _add_state(document: Document, name: str, bounds: Any, rate: str) -> None:
    document["states"][name], document["dynamics"][name] = bounds, rate


def _unused(document: Document, name: str) -> str:
    if any(name in section for section in document.values() if isinstance(section, dict)):
        raise InputError(f"the name '{name}' is needed for this; rename what you have called so")
    return name
