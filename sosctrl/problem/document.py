"""The sections and keys of a problem file, in one canonical spelling."""

import re
from typing import Any, TypeAlias

from sosctrl import limits
from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.problem.expressions import RESERVED, plain
from sosctrl.problem.printing import to_text, unambiguous

Document: TypeAlias = dict[str, Any]

VERSIONS = ("1", "2", "3")  # a file is written as the earliest that has all its syntax
# None marks a section whose keys are the user's own names.
_SECTIONS: dict[str, tuple[str, ...] | None] = {
    "parameters": None,
    "states": None,
    "inputs": None,
    "dynamics": None,
    "cost": ("running", "terminal", "maximise", "maximize"),
    "time": ("horizon", "free", "discount", "transitions"),
    "initial": None,
    "target": None,
    "constraints": ("path", "initial", "terminal", "integral"),
    "approximation": ("taylor", "about"),
}
_ADDED: dict[str, tuple[type, int]] = {
    "decisions": (dict, limits.VARIABLES),
    "tables": (dict, limits.VARIABLES),
    "waypoints": (list, limits.WAYPOINTS),
    "modes": (dict, limits.MODES),
    "transitions": (list, limits.TRANSITIONS),
    "definitions": (dict, limits.DEFINITIONS),
    "algebraic": (dict, limits.VARIABLES),
    "disturbances": (dict, limits.VARIABLES),
}
_NAMING = ("parameters", "decisions", "tables", "definitions", "algebraic", "disturbances")
_START = re.compile(r"(?<!\w)initial\s*\(\s*(`[^`]+`|\w+)", re.IGNORECASE)
_OF_A_MODE = (
    "states",
    "inputs",
    "dynamics",
    "cost",
    "constraints",
    "initial",
    "target",
    "definitions",
    "algebraic",
    "duration",
)


def canonical(raw: Any) -> Document:
    """Every section of version 1 present, every fixed key in lower case, every number a string."""
    top = fixed_keys(raw, ("version", "name", *_SECTIONS, *_ADDED))
    if to_text(top.get("version", "1")) not in VERSIONS:
        raise InputError(f"version: {shorten(top['version'])} is not known; this release reads version 1 to version 3")
    if not isinstance(top.get("name", ""), str):
        raise InputError("name: expected text in quotes")
    document: Document = {"version": "1", "name": top.get("name", "")}
    document |= {section: _section(section, top.get(section, {})) for section in _SECTIONS}
    _add_later_sections(document, top)
    _spell_the_aim(document["cost"])
    for entry in (*document.get("transitions", ()), *document.get("tables", {}).values()):
        for key in [key for key, value in entry.items() if value is None] if isinstance(entry, dict) else ():
            del entry[key]  # as if it were left out, which a file can say
    for name, table in document.get("modes", {}).items():
        with located(f"[modes.{name}]"):
            document["modes"][name] = {
                key: _section(key, entry) for key, entry in fixed_keys(table, _OF_A_MODE).items()
            }
            if document["modes"][name].get("cost", {}).keys() - {"running", "terminal"}:
                raise InputError("cost: all modes add to one total, so say maximise under [cost] at the top")
    if "modes" in document:
        mode_documents(document)
    elif "transitions" in document or "transitions" in document["time"]:
        raise InputError("transitions: there are no modes to go between; add [modes.NAME] for each")
    else:
        _check_names(document)
    document["version"] = "3" if _needs_version_3(document) else "2" if _needs_version_2(document) else "1"
    # Release 0.1 saved files with their version, and with Python's spelling of numbers.
    return _unambiguous(document, "signed" if to_text(top.get("version")) == "1" else "none")


def _spell_the_aim(cost: dict[str, Any]) -> None:
    """As ``maximise = true``, or not at all."""
    given = [str(cost.pop(key)).strip().lower() for key in ("maximise", "maximize") if key in cost]
    if len(given) > 1 or set(given) - {"true", "false"}:
        raise InputError("[cost] maximise: expected true or false, given once")
    cost |= {"maximise": True} if given == ["true"] else {}


def maximises(document: Document) -> bool:
    return "maximise" in document["cost"]


def _needs_version_3(document: Document) -> bool:
    parts = [document, *document.get("modes", {}).values()]
    keys = {key for part in parts for key in part} | {
        key.lower() for t in document.get("tables", {}).values() if isinstance(t, dict) for key in t
    }
    some_states = "modes" not in document and 0 < len(document["states"]) < len(document["dynamics"])
    rated = any(is_bounds_table(entry) for part in parts for entry in part.get("inputs", {}).values())
    ranged = isinstance(document["time"].get("horizon"), list)
    new_words = keys & {"definitions", "algebraic", "disturbances", "duration", "points"}
    return bool(new_words) or some_states or rated or ranged or maximises(document)


def _section(section: str, given: Any) -> Any:
    if section == "duration":
        return to_text(given)
    with located(f"[{section}]"):
        if not isinstance(table := to_text(given), dict):
            raise InputError(f"expected a table of keys and values, not {shorten(table)}")
        return table if (keys := _SECTIONS.get(section)) is None else fixed_keys(table, keys)


def _needs_version_2(document: Document) -> bool:
    finite = any(isinstance(entry, dict) for entry in document["inputs"].values())
    return (
        finite
        or bool(document.keys() & _ADDED.keys())
        or bool(started_states(document) and "initial" not in _names(document))
    )


def started_states(document: Document) -> set[str]:
    """Whatever stands in initial(...) in a terminal cost or constraint, in any mode."""
    parts = [document, *document.get("modes", {}).values()]
    values = [part.get(section, {}).get("terminal", "") for part in parts for section in ("cost", "constraints")]
    texts = [text for value in values for text in (value if isinstance(value, list) else [value])]
    return {name.strip().strip("`") for text in texts for name in _START.findall(plain(str(text)))}


def mode_documents(document: Document) -> tuple[dict[str, Document], str, frozenset[str]]:
    """Each mode as a problem of its own; the mode to start in; and those to end in."""
    modes = document["modes"]
    starts = [name for name, sections in modes.items() if "initial" in sections] or list(modes) * bool(
        document["initial"]
    )
    if len(starts) != 1:
        found = f"{' and '.join(starts)} all have one" if starts else "none has one"
        raise InputError(f"[modes]: exactly one mode needs its own initial, to start in, and {found}")
    shared = {key: value for key, value in document.items() if key not in ("modes", "transitions", "waypoints")}
    shared["time"] = {key: value for key, value in document["time"].items() if key != "transitions"}
    merged = {name: _merged(shared, sections) for name, sections in modes.items()}
    aimed = [
        name
        for name, sections in modes.items()
        if "target" in sections or sections.get("constraints", {}).get("terminal")
    ]
    if document["target"]:
        aimed += [
            name
            for name, sections in merged.items()
            if document["target"].keys() <= {*sections["states"], *rated_inputs(sections)}
        ]
        if not aimed:
            raise InputError(f"[target]: no mode has all of the states {', '.join(document['target'])}")
    for name, mode in merged.items():
        if name != starts[0]:
            mode["initial"], mode["constraints"]["initial"] = mode["states"], []
        if aimed and name not in aimed:
            mode["target"], mode["constraints"]["terminal"], mode["cost"]["terminal"] = {}, [], "0"
        with located(f"[modes.{name}]"):
            _check_names(mode)
    return merged, starts[0], frozenset(aimed or modes)


def _merged(shared: Document, mode: Document) -> Document:
    """A mode that only changes some bounds, or only some rates, keeps the other states."""
    defaults = [*shared["states"], *shared["dynamics"]]
    names = [*mode.get("states", ()), *mode.get("dynamics", ())]
    if not ("states" in mode and "dynamics" in mode) and set(names) <= set(defaults):
        names = defaults + names
    bounds, rates = (shared[key] | mode.get(key, {}) for key in ("states", "dynamics"))
    found = (
        shared | mode | {key: shared.get(key, {}) | mode.get(key, {}) for key in ("cost", "constraints", "definitions")}
    )
    found["states"] = {name: bounds.get(name, ["-inf", "inf"]) for name in names}
    found["dynamics"] = {name: rates[name] for name in found["states"] if name in rates}
    return found


def as_solved_by_version_1(raw: Any) -> Document:
    """The problem that a result of release 0.1 is about. That release took 2e1 for a number, whatever the names."""
    return _unambiguous(canonical(raw), "all")


def _unambiguous(document: Document, numbers: str) -> Document:
    names, sections = _names(document), document.keys() - {"version", "name"}
    return document | {section: unambiguous(document[section], names, numbers) for section in sections}


def _names(document: Document) -> list[str]:
    parts = [document, *document.get("modes", {}).values()]
    kinds = ("dynamics", "inputs", *_NAMING)
    return [name for part in parts for kind in kinds for name in part.get(kind, ())]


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


def _add_later_sections(document: Document, top: dict[str, Any]) -> None:
    """Those of later versions, which a document has only if they hold something."""
    for section, (kind, most) in _ADDED.items():
        head = f"[[{section}]]" if kind is list else f"[{section}]"
        with located(head):
            given = to_text(top.get(section, kind()))
            if not (isinstance(given, list | dict) and isinstance(given, kind)) or len(given) > most:
                raise InputError(f"expected entries under the heading {head}, up to the limit of {most}")
        document |= {section: given} if given else {}
    for number, table in enumerate(document.get("waypoints", ())):
        with located(f"[[waypoints]] {number + 1}"):
            document["waypoints"][number] = table = fixed_keys(table, ("time", "constraints"))
            if len(table) < 2:
                raise InputError('expected a time, and constraints such as ["x == 1"]')


def states_of(document: Document) -> dict[str, Any]:
    """Each state with its bounds or None. [states] gives their order if it lists all, and else the dynamics do."""
    bounds = document["states"]
    return bounds if bounds.keys() >= document["dynamics"].keys() else dict.fromkeys(document["dynamics"]) | bounds


def is_bounds_table(entry: Any) -> bool:
    return isinstance(entry, dict) and not {key.strip().lower() for key in entry}.isdisjoint({"bounds", "rate"})


def rated_inputs(document: Document) -> list[str]:
    """Those with a limit on their rate."""
    entries = document["inputs"].items()
    return [
        name for name, entry in entries if is_bounds_table(entry) and fixed_keys(entry, ("bounds", "rate")).get("rate")
    ]


def _check_names(document: Document) -> None:
    states = states_of(document)
    if not states:
        raise InputError('[dynamics]: there is no state; give each state\'s derivative, as in x = "u"')
    if (
        len(states) + len(document["inputs"]) + sum(len(document.get(key, ())) for key in ("decisions", "algebraic"))
        > limits.VARIABLES
    ):
        raise InputError(f"there are more states and inputs than the limit of {limits.VARIABLES}")
    seen: dict[str, str] = {}
    for section, names in (
        ("states", states),
        ("inputs", document["inputs"]),
        *((section, document.get(section, ())) for section in _NAMING),
    ):
        for name in names:
            if name in RESERVED or not name or not name.isprintable() or set(name) & set("`^\ufffd"):
                raise InputError(f"[{section}] {shorten(name)!r}: this name is reserved or unreadable; rename it")
            if name in seen:
                raise InputError(f"[{section}] {name}: already declared under [{seen[name]}]; rename one")
            seen[name] = section
    _check_states(document, states)


def _check_states(document: Document, states: dict[str, Any]) -> None:
    for section in ("dynamics", "initial", "target"):
        for name in document[section]:
            if name not in states and (section == "dynamics" or name not in rated_inputs(document)):
                raise InputError(f"[{section}] {shorten(name)}: not declared under [states]; {suggest(name, states)}")
    for name in states:
        if name not in document["dynamics"]:
            raise InputError(f'[dynamics] {name}: this state has no dynamics; add {name} = "..." ("0" if constant)')
        if name not in document["initial"]:
            raise InputError(
                f"[initial] {name}: this state has no start; give a number, or [lo, hi] to leave it to the optimiser"
            )
