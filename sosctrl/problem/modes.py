"""From a document to a hybrid system. Each mode is read as a problem of its own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sympy as sp

from sosctrl import limits
from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.problem.consistency import refuse_beside
from sosctrl.problem.document import Document, fixed_keys, maximises, mode_documents
from sosctrl.problem.enclosure import fixed_precision
from sosctrl.problem.expressions import plain
from sosctrl.problem.hybrid import WHOLE, HybridSystem, Jump, Node
from sosctrl.problem.lowering import CLOCK
from sosctrl.problem.reading import Reader, copied_states
from sosctrl.problem.statement import Statement


@fixed_precision
def read(document: Document) -> HybridSystem:
    """Waypoints at fixed times need no modes. Those at free times do: a law must know which it has passed."""
    if "modes" in document:
        return replace(_with_modes(document), maximises=maximises(document))
    statement = (reader := Reader(document)).checked()
    _check_definitions([reader])
    is_timed = all(first == last for (first, last), _ in statement.waypoints)
    return replace(HybridSystem.of(statement) if is_timed else in_stages(statement), maximises=maximises(document))


def _check_definitions(readers: Sequence[Reader]) -> None:
    """Also one that nothing uses must make sense, in some mode that has it."""
    for name in dict.fromkeys(name for reader in readers for name in reader.definitions.names):
        *others, last = (reader for reader in readers if name in reader.definitions.names)
        for reader in others:
            with suppress(InputError):
                reader.definitions.formula(name)
                break
        else:
            last.definitions.formula(name)


def in_stages(statement: Statement) -> HybridSystem:
    """A problem of one mode, which it leaves and enters again at each waypoint."""
    jumps = (
        Jump(WHOLE, WHOLE, guard, statement.states, sp.S.Zero, times, number)
        for number, (times, guard) in enumerate(statement.waypoints)
    )
    modes = ((WHOLE, replace(statement, waypoints=(), earliest=0.0)),)
    times = tuple(times for times, _ in statement.waypoints)
    return HybridSystem(statement.name, modes, WHOLE, frozenset([WHOLE]), tuple(jumps), times, None)


def _with_modes(document: Document) -> HybridSystem:
    documents, start, ends = mode_documents(document)
    with located(f"[modes.{start}]"):
        copies = copied_states(document, Reader(documents[start]))
    readers, statements = {}, {}
    for name, mode_document in documents.items():
        with located(f"[modes.{name}]"):
            readers[name] = Reader(mode_document, copies, starts_here=name == start)
            statements[name] = replace(readers[name].checked(), earliest=0.0)
        refuse_beside(statements[name], "[modes]")
    _check_integrals(statements)
    _check_definitions(list(readers.values()))
    jumps = []
    for number, table in enumerate(document.get("transitions", ()), 1):
        with located(f"[[transitions]] {number}"):
            jumps.append(_transition(table, readers))
    passes = list(_waypoints(document, readers))
    times = tuple({jump.waypoint: jump.times for jump in passes}.values())
    hybrid = HybridSystem(
        document["name"],
        tuple(statements.items()),
        start,
        ends,
        (*jumps, *passes),
        times,
        _cap(document, readers[start]),
    )
    _check_reach(hybrid)
    return hybrid


def _check_integrals(statements: Mapping[str, Statement]) -> None:
    """An integral runs over the whole trajectory. Each mode gives its own integrand, and all must give one level."""
    levels = {name: [(c.level, c.equality) for c in mode.integral] for name, mode in statements.items()}
    first, *others = levels
    for name in others:
        if levels[name] != levels[first]:
            raise InputError(
                f"[constraints] integral: {first} and {name} differ in their levels. Each runs over all modes, "
                "so list the same ones in each, in the same order and with the same relation and right side"
            )


def _transition(table: Any, readers: Mapping[str, Reader]) -> Jump:
    table = fixed_keys(table, ("from", "to", "guard", "reset", "cost"))
    for key in ("from", "to"):
        if not isinstance(table.get(key), str):
            raise InputError(f"{key}: expected the name of a mode; choose from: {', '.join(readers)}")
        if plain(table[key]) not in readers:
            raise InputError(f"{key}: unknown mode '{shorten(table[key])}'; {suggest(table[key], readers)}")
    names = plain(table["from"]), plain(table["to"])
    source, target = (readers[name] for name in names)
    given, states = table.get("reset", {}), [x.name for x in target.states]
    if not isinstance(given, dict):
        raise InputError(f'reset: expected a table such as {{ {states[0]} = "0" }}')
    for name in given.keys() - set(states[: len(states) - target.hidden]):
        raise InputError(f"reset: '{shorten(name)}' is not a state of {names[1]}; {suggest(name, states)}")
    reset, given = [], given | ({CLOCK: "0"} if "duration" in target.document else {})
    for x in target.states:
        with located(f"reset: {x}"):
            if x.name not in given and x not in source.states:
                raise InputError(f"{names[0]} has no such state, so it would be left without a value; give it one")
            reset.append(source.at_instant(given[x.name]) if x.name in given else x)
    with located("cost"):
        cost = source.sign * source.at_instant(table.get("cost", "0"))
    with located("guard"):
        guard = source.instant_conditions(table.get("guard", [])) + source.lasted()
    return Jump(*names, guard, tuple(reset), cost, (sp.S.Zero, sp.oo))


def _waypoints(document: Document, readers: Mapping[str, Reader]) -> Iterator[Jump]:
    """A waypoint can be passed in each mode that has the states that it names."""
    first = next(iter(readers.values()))
    for number, (table, times) in enumerate(zip(document.get("waypoints", ()), first.waypoint_times(document))):
        found = []
        with located(f"[[waypoints]] {number + 1}: constraints"):
            for name, reader in readers.items():
                with suppress(InputError):
                    guard = reader.instant_conditions(table["constraints"])
                    found.append(Jump(name, name, guard, reader.states, sp.S.Zero, times, number))
            if not found:
                first.instant_conditions(table["constraints"])
        yield from found


def _cap(document: Document, reader: Reader) -> int | None:
    with located("[time] transitions"):
        cap = reader.number(document["time"]["transitions"]) if "transitions" in document["time"] else None
        if cap is not None and not (cap.is_Integer and 0 <= cap <= limits.TRANSITIONS_TAKEN):
            raise InputError(f"expected a whole number from 0 to the limit of {limits.TRANSITIONS_TAKEN}, not {cap}")
    return None if cap is None else int(cap)


def _check_reach(hybrid: HybridSystem) -> None:
    reached = {hybrid.start}
    while more := {jump.target for jump in hybrid.jumps if jump.source in reached} - reached:
        reached |= more
    for name in (name for name, _ in hybrid.modes if name not in reached):
        raise InputError(f"[modes.{name}]: cannot be reached from {hybrid.start}; add a transition to it, or drop it")
    # By breadth first, each mode and waypoint is reached with the fewest transitions.
    fewest = {Node(hybrid.start): 0}
    while steps := [
        (fewest[node] + (link.jump.waypoint is None), link.target)
        for node in fewest
        for link in replace(hybrid, cap=None).leaving(node, False)
        if link.target not in fewest
    ]:
        fewest[min(steps)[1]] = min(steps)[0]
    needed = min((count for node, count in fewest.items() if hybrid.may_end(node)), default=None)
    if needed is None:
        raise InputError("[[waypoints]]: no sequence of modes passes them all in order and reaches a target")
    if hybrid.cap is not None and hybrid.cap < needed:
        raise InputError(f"[time] transitions: {hybrid.cap} is too few to reach a target; allow at least {needed}")
