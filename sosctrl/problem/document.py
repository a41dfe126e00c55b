"""The sections and keys of a problem file, in one canonical spelling."""

from typing import Any, TypeAlias

from sosctrl import limits
from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.problem.expressions import RESERVED
from sosctrl.problem.printing import to_text, unambiguous

Document: TypeAlias = dict[str, Any]

VERSION = "1"
# None marks a section whose keys are the user's own names.
_SECTIONS: dict[str, tuple[str, ...] | None] = {
    "parameters": None,
    "states": None,
    "inputs": None,
    "dynamics": None,
    "cost": ("running", "terminal"),
    "time": ("horizon", "free", "discount"),
    "initial": None,
    "target": None,
    "constraints": ("path", "initial", "terminal", "integral"),
    "approximation": ("taylor", "about"),
}


def canonical(raw: Any) -> Document:
    """Every section present, every fixed key in lower case, every number a string."""
    top = fixed_keys(raw, ("version", "name", *_SECTIONS))
    if to_text(top.get("version", VERSION)) != VERSION:
        raise InputError(f"version: {shorten(top['version'])} is not known; this release reads version {VERSION}")
    if not isinstance(top.get("name", ""), str):
        raise InputError("name: expected text in quotes")
    document: Document = {"version": VERSION, "name": top.get("name", "")}
    for section, keys in _SECTIONS.items():
        with located(f"[{section}]"):
            table = to_text(top.get(section, {}))
            if not isinstance(table, dict):
                raise InputError(f"expected a table of keys and values, not {shorten(table)}")
            document[section] = table if keys is None else fixed_keys(table, keys)
    _check_names(document)
    # Release 0.1 saved files with their version, and with Python's spelling of numbers.
    return _unambiguous(document, "signed" if "version" in top else "none")


def as_solved_by_version_1(raw: Any) -> Document:
    """The problem that a result of release 0.1 is about. That release took 2e1 for a number, whatever the names."""
    return _unambiguous(canonical(raw), "all")


def _unambiguous(document: Document, numbers: str) -> Document:
    names = [*document["dynamics"], *document["inputs"], *document["parameters"]]
    return document | {section: unambiguous(document[section], names, numbers) for section in _SECTIONS}


def fixed_keys(table: Any, known: tuple[str, ...]) -> dict[str, Any]:
    """A table whose keys must be among the known ones, in any letter case."""
    if not isinstance(table, dict):
        raise InputError(f"expected a table with keys among: {', '.join(known)}")
    folded: dict[str, Any] = {}
    for key, value in table.items():
        word = key.strip().lower()
        if word not in known:
            home = [section for section, keys in _SECTIONS.items() if keys and word in keys]
            fix = f"it belongs under [{home[0]}]" if home else suggest(word, known)
            raise InputError(f"unknown key '{shorten(key)}'; {fix}")
        if word in folded:
            raise InputError(f"the key '{word}' is given twice; keep one")
        folded[word] = value
    return {key: value for key, value in folded.items() if value is not None}


def _check_names(document: Document) -> None:
    states = document["states"] or document["dynamics"]
    if not states:
        raise InputError('[dynamics]: there is no state; give each state\'s derivative, as in x = "u"')
    if len(states) + len(document["inputs"]) > limits.VARIABLES:
        raise InputError(f"there are more states and inputs than the limit of {limits.VARIABLES}")
    seen: dict[str, str] = {}
    for section, names in (
        ("states", states),
        ("inputs", document["inputs"]),
        ("parameters", document["parameters"]),
    ):
        for name in names:
            if name in RESERVED or not name or not name.isprintable() or set(name) & set("`^\ufffd"):
                raise InputError(f"[{section}] {shorten(name)!r}: this name is reserved or unreadable; rename it")
            if name in seen:
                raise InputError(f"[{section}] {name}: already declared under [{seen[name]}]; rename one")
            seen[name] = section
    for section in ("dynamics", "initial", "target"):
        for name in document[section]:
            if name not in states:
                raise InputError(f"[{section}] {shorten(name)}: not declared under [states]; {suggest(name, states)}")
    for name in states:
        if name not in document["dynamics"]:
            raise InputError(f'[dynamics] {name}: this state has no dynamics; add {name} = "..." ("0" if constant)')
        if name not in document["initial"]:
            raise InputError(
                f"[initial] {name}: this state has no start; give a number, or [lo, hi] to leave it to the optimiser"
            )
