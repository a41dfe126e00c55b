"""The entries of a problem with modes that no mode uses, or that one of them drops.

A mode's section replaces the default at the top of the file, by the rules of docs/modes.rst. An entry that can have no
use at all is a mistake, and is refused. One that those rules drop may be meant, so it gets a note.
"""

from collections.abc import Iterator

from sosctrl.errors import InputError, shorten, suggest
from sosctrl.problem.document import Document, mode_documents, rated_inputs


def refuse_mistakes(document: Document) -> None:
    """Only for a problem that a user states. One in a stored result must open as it did, and gets notes instead."""
    for mistake in _mistakes(document) if "modes" in document else ():
        raise InputError(mistake)


def notes_on_unused(document: Document) -> tuple[str, ...]:
    if "modes" not in document:
        return tuple(_disturbances(document))
    ignored = (f"This entry was ignored. {mistake}." for mistake in _mistakes(document))
    return (
        *ignored,
        *_lost_states(document),
        *_lost_relations(document),
        *_lost_defaults(document),
        *_ends(document),
        *_disturbances(document),
    )


def every_mode_has_its_cost(document: Document, key: str) -> bool:
    """Whether every mode that could use the default running or terminal cost has its own."""
    if "modes" not in document:
        return False
    _, _, ends = mode_documents(document)
    users = ends if key == "terminal" else document["modes"]
    return all(key in document["modes"][name].get("cost", ()) for name in users)


def _mistakes(document: Document) -> Iterator[str]:
    modes, start, _ = mode_documents(document)
    states = dict.fromkeys(name for mode in modes.values() for name in (*mode["states"], *rated_inputs(mode)))
    declared = document["states"].keys() & document["dynamics"].keys()  # a whole state, even if every mode drops it
    for section in ("states", "dynamics", "initial", "target"):
        for name in (name for name in document[section] if name not in states and name not in declared):
            yield f"[{section}] {shorten(name)}: no mode has this state; {suggest(name, states)}"
    for name, stated in document["modes"].items():
        if name != start and stated.get("constraints", {}).get("initial"):
            yield (
                f"[modes.{name}] constraints: initial holds only at the start, which is in {start}; "
                f"make it a guard of the transitions into {name}"
            )


def _disturbances(document: Document) -> Iterator[str]:
    if names := ", ".join(document.get("disturbances", ())):
        yield f"These figures are for each disturbance ({names}) at the middle of its range."


def _lost_states(document: Document) -> Iterator[str]:
    for name, mode in mode_documents(document)[0].items():
        if lost := [state for state in document["dynamics"] if state not in mode["states"]]:
            yield (
                f"The mode {name} lists states of its own, so it lacks {', '.join(lost)}, and no bound on that holds "
                "there. To keep a state, name it under the mode's states too."
            )


def _lost_relations(document: Document) -> Iterator[str]:
    modes, start, ends = mode_documents(document)
    for kind, users in (("path", modes), ("integral", modes), ("initial", [start]), ("terminal", ends)):
        for name in (name for name in modes if name in users):
            kept = _listed(modes[name]["constraints"].get(kind, []))
            if lost := [text for text in _listed(document["constraints"].get(kind, [])) if text not in kept]:
                yield (
                    f"The mode {name} has {kind} constraints of its own, which replace those at the top, so "
                    f"{shorten(' and '.join(map(str, lost)), 200)} does not hold there. To keep one, repeat it."
                )


def _lost_defaults(document: Document) -> Iterator[str]:
    modes, start, ends = mode_documents(document)
    for section in ("states", "inputs", "dynamics", "cost"):
        yield from _never_used(document, section, list(modes.values()))
    yield from _never_used(document, "initial", [modes[start]])
    yield from _never_used(document, "target", [modes[name] for name in ends])


def _never_used(document: Document, section: str, users: list[Document]) -> Iterator[str]:
    unused = [
        key
        for key, value in document[section].items()
        if all(mode[section].get(key) != value for mode in users)
        and (section, value) not in (("cost", "0"), ("states", ["-inf", "inf"]))
    ]
    if unused:
        yield f"Every mode replaces or lacks {shorten(', '.join(unused), 200)} under [{section}], so that is not used."


def _ends(document: Document) -> Iterator[str]:
    modes, _, ends = mode_documents(document)
    passed = [name for name in modes if name not in ends]
    if passed and not (document["target"] or any("target" in document["modes"][name] for name in ends)):
        yield (
            f"The trajectory may end only in {' or '.join(name for name in modes if name in ends)}, since a mode's own "
            f"terminal constraint makes it an end. To let it end in {passed[0]}, give that target = {{}}."
        )
    for name in passed:
        if document["modes"][name].get("cost", {}).get("terminal", "0") != "0":
            yield f"The terminal cost of {name} is not used, since the trajectory cannot end there."


def _listed(relations: object) -> list[object]:
    return relations if isinstance(relations, list) else [relations]
