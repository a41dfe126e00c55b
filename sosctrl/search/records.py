"""A hierarchy as JSON, and back. Whatever it has proved is checked again on reading."""

import math
from dataclasses import replace
from typing import Any

from sosctrl import fields, limits
from sosctrl.bounds.builder import Builder
from sosctrl.bounds.domain import Domain
from sosctrl.bounds.partition import Partition
from sosctrl.bounds.tails import Tails
from sosctrl.bounds.variables import Style
from sosctrl.certificate import schema
from sosctrl.errors import InputError
from sosctrl.model.narrowing import opposite
from sosctrl.relaxation.layout import Layout
from sosctrl.search.hierarchy import STALLED, Hierarchy, Level, usual_gain
from sosctrl.search.settings import SearchSettings

_FIGURES: dict[str, schema.Reader[Any]] = {
    **dict.fromkeys(("idle", "splits", "assumptions"), fields.whole),
    "spent": fields.number,
    "bound": schema.optional(fields.number, -math.inf),
    "limit": fields.text,
}
_PARTS = ("scope", "style", "rung", "gains", "stalled", "proof", "split", "children", "seconds_per_work")
_UNUSED = ("depth", "repeats")  # earlier releases wrote these


def encoded(hierarchy: Hierarchy) -> dict[str, Any]:
    """The theorem of a whole hierarchy is in the solution, so only those of branches are kept here."""
    domain = hierarchy.builder.domain
    parts = {
        "scope": {key: getattr(domain, key) for key in _DOMAIN if key != "fence"}
        | {"fence": domain.barrier, "units": {u.name: side for u, side in domain.units.items()}},
        "style": hierarchy.builder.style,
        "rung": _encoded_level(hierarchy.level),
        "gains": hierarchy.gains,
        "stalled": hierarchy.ended == STALLED,
        "proof": hierarchy.theorem.steps if hierarchy.theorem and hierarchy.splits else (),
        "split": hierarchy.split,
        "seconds_per_work": hierarchy.work_per_effort,  # a unit of work stands for a second
    }
    figures = {key: getattr(hierarchy, key) for key in _FIGURES}
    return schema.encoded(parts | figures) | {"children": list(map(encoded, hierarchy.children))}


def _encoded_level(level: Level) -> dict[str, Any]:
    layout = level.layout
    names = {"linear": sorted(layout.linear), "quadratic": sorted(layout.quadratic)}
    return schema.encoded(
        vars(level)
        | {"layout": names | {"groups": list(map(sorted, layout.groups)), "reach": layout.reach, "lean": layout.lean}}
    )


def decoded(data: Any, base: Domain, settings: SearchSettings) -> Hierarchy:
    """``base`` is the domain before any step: the whole problem, or the part of it that a branch has."""
    data = {key: value for key, value in fields.table(data).items() if key not in _UNUSED}
    fields.table(data, (*_PARTS, *_FIGURES))
    stored, symbols = _domain(data["scope"]), {u.name: u for u in base.statement.symbols}
    stored["units"] = {symbols[name]: side for name, side in stored["units"].items()}
    stored["barrier"] = stored.pop("fence")
    domain = replace(base, **stored)
    _check_steps(domain)
    hierarchy = Hierarchy.of(Builder(domain, _style(data["style"])), settings, _level(data["rung"]))
    hierarchy = replace(
        hierarchy,
        **{key: read(data[key]) for key, read in _FIGURES.items()},
        work_per_effort=fields.number(data["seconds_per_work"]),
        gains={move: usual_gain(fields.number(gain)) for move, gain in fields.table(data["gains"]).items()},
        ended=hierarchy.ended or (STALLED if data["stalled"] is True else None),
    )
    if proof := schema.steps(data["proof"]):
        hierarchy = replace(hierarchy, theorem=replace(domain, steps=()).concluded(proof))
    if data["split"] is None:
        return hierarchy
    split = schema.trajectory_limits(data["split"])
    sides = zip(data["children"], (split, opposite(domain.statement, split)), strict=True)
    return replace(
        hierarchy, split=split, children=tuple(decoded(child, domain.branch(side), settings) for child, side in sides)
    )


def resized(hierarchy: Hierarchy, state: dict[str, Any]) -> Hierarchy:
    """From what version 1 kept of a search with modes: a level whose cuts are shares of the horizon."""
    if fields.table(state, ("rung", "counted"))["rung"] is None:
        return hierarchy
    domain, shares = hierarchy.builder.domain, _level(state["rung"])
    domain = replace(domain, counted=state["counted"] is True and domain.known.cap is not None)
    level = replace(shares, cuts=tuple(cut * domain.horizon for cut in shares.cuts))
    return replace(
        Hierarchy.of(replace(hierarchy.builder, domain=domain), hierarchy.settings, level),
        assumptions=hierarchy.assumptions,
    )


def _check_steps(domain: Domain) -> None:
    """So that a damaged step is refused now, and does not spoil every later theorem."""
    if any(step.kind in ("split", "bound") for step in domain.steps):
        raise InputError("a scope has a step that ends it")
    known = replace(domain, steps=()).known
    for step in domain.steps:
        if (
            after := replace(domain, hybrid=known, assumed=None, discount=0.0, potential=None, steps=()).if_proved(step)
        ) is None:
            raise InputError("a step of a scope is not proved")
        known = after.known


_names = schema.many(fields.text, limits.VARIABLES)


def _set(data: Any) -> frozenset[str]:
    return frozenset(_names(data))


def _cuts(data: Any) -> tuple[str, tuple[float, ...]]:
    name, values = data
    return fields.text(name), fields.each(values, fields.number, limits.PARTS)


_DOMAIN = {
    "cutoff": schema.optional(fields.number, math.inf),
    "assumed": schema.optional(schema.trajectory_limits),
    "steps": schema.steps,
    "units": lambda data: {name: fields.interval(side) for name, side in fields.table(data).items()},
    "tails": schema.optional(schema.record(Tails, input=fields.text, cuts=schema.many(fields.number, limits.PARTS))),
    "potential": schema.optional(fields.text),
    "fence": schema.optional(schema.trajectory_limits),
    "discount": fields.number,
    "counted": bool,
}
_domain: schema.Reader[dict[str, Any]] = schema.record(
    dict, {"counted": False, "tails": None, "potential": None}, **_DOMAIN
)
_style = schema.record(Style, enveloped=bool, logarithms=_names, kept_angles=_names)
_layout = schema.record(
    Layout, linear=_set, quadratic=_set, groups=schema.many(_set, limits.VARIABLES**2), reach=fields.whole, lean=bool
)
_level = schema.record(
    Level,
    {"partition": {"cuts": []}},
    partition=schema.record(Partition, cuts=schema.many(_cuts, limits.VARIABLES)),
    move=fields.text,
    degree=fields.whole,
    cuts=schema.many(fields.number, limits.PIECES),
    extra=fields.whole,
    layout=_layout,
)
