"""A track as JSON, and back. Whatever it has proved is checked again on reading."""

import math
from dataclasses import replace
from typing import Any

from sosctrl import fields, limits
from sosctrl.certificate import schema
from sosctrl.errors import InputError
from sosctrl.model.narrowing import opposite
from sosctrl.relaxation.layout import Layout
from sosctrl.search.climb import STALLED, Rung, usual_gain
from sosctrl.search.planner import Planner
from sosctrl.search.scope import Scope
from sosctrl.search.track import Track
from sosctrl.search.variables import Style

_FIGURES = {
    **dict.fromkeys(("idle", "splits", "assumptions"), fields.whole),
    **dict.fromkeys(("spent", "depth", "repeats"), fields.number),
    "bound": schema.optional(fields.number, -math.inf),
    "limit": fields.text,
}


def encoded(track: Track) -> dict[str, Any]:
    """The theorem of a whole track is in the solution, so only those of branches are kept here."""
    scope = track.planner.scope
    own = {
        "scope": {key: getattr(scope, key) for key in _SCOPE}
        | {"units": {u.name: side for u, side in scope.units.items()}},
        "style": track.planner.style,
        "rung": encoded_rung(track.rung),
        "gains": track.gains,
        "stalled": track.ended == STALLED,
        "proof": track.theorem.steps if track.theorem and track.splits else (),
        "split": track.split,
        "seconds_per_work": track.work_per_effort,  # a unit of work stands for a second
    }
    figures = {key: getattr(track, key) for key in _FIGURES}
    return schema.encoded(own | figures) | {"children": list(map(encoded, track.children))}


def encoded_rung(own: Rung) -> dict[str, Any]:
    layout = own.layout
    names = {"linear": sorted(layout.linear), "quadratic": sorted(layout.quadratic)}
    return schema.encoded(
        vars(own)
        | {"layout": names | {"groups": list(map(sorted, layout.groups)), "reach": layout.reach, "lean": layout.lean}}
    )


def decoded(data: Any, base: Scope) -> Track:
    """``base`` is the scope before any step: the whole problem, or the part of it that a branch has."""
    fields.table(
        data,
        ("scope", "style", "rung", "gains", "stalled", "proof", "split", "children", "seconds_per_work", *_FIGURES),
    )
    own, inputs = _scope(data["scope"]), {u.name: u for u in base.statement.inputs}
    own["units"] = {inputs[name]: side for name, side in own["units"].items()}
    scope = replace(base, **own)
    _check_steps(scope)
    track = Track(Planner(scope, _style(data["style"])), rung(data["rung"]))
    vars(track).update({key: read(data[key]) for key, read in _FIGURES.items()})
    track.work_per_effort = fields.number(data["seconds_per_work"])
    track.gains = {move: usual_gain(fields.number(gain)) for move, gain in fields.table(data["gains"]).items()}
    track.ended = track.ended or (STALLED if data["stalled"] is True else None)
    if proof := schema.steps(data["proof"]):
        track.theorem = replace(scope, steps=()).concluded(proof)
    if data["split"] is not None:
        track.split = schema.trajectory_limits(data["split"])
        sides = (track.split, opposite(scope.known, track.split))
        track.children = [
            decoded(child, scope.branch(side)) for child, side in zip(data["children"], sides, strict=True)
        ]
    return track


def _check_steps(scope: Scope) -> None:
    """So that a damaged step is refused now, and does not spoil every later theorem."""
    if any(step.kind in ("split", "bound") for step in scope.steps):
        raise InputError("a scope has a step that ends it")
    known = replace(scope, steps=()).known
    for step in scope.steps:
        if (after := replace(scope, statement=known, assumed=None, discount=0.0, steps=()).if_proved(step)) is None:
            raise InputError("a step of a scope is not proved")
        known = after.known


_names = schema.many(fields.text, limits.VARIABLES)


def _set(data: Any) -> frozenset[str]:
    return frozenset(_names(data))


_SCOPE = {
    "cutoff": schema.optional(fields.number, math.inf),
    "assumed": schema.optional(schema.trajectory_limits),
    "steps": schema.steps,
    "units": lambda data: {name: fields.interval(side) for name, side in fields.table(data).items()},
    "fence": schema.optional(schema.trajectory_limits),
    "discount": fields.number,
}
_scope: schema.Reader[dict[str, Any]] = schema.record(dict, **_SCOPE)
_style = schema.record(Style, enveloped=bool, logarithms=_names, kept_angles=_names)
_layout = schema.record(
    Layout, linear=_set, quadratic=_set, groups=schema.many(_set, limits.VARIABLES**2), reach=fields.whole, lean=bool
)
rung = schema.record(
    Rung,
    move=fields.text,
    degree=fields.whole,
    cuts=schema.many(fields.number, limits.PIECES),
    extra=fields.whole,
    layout=_layout,
)
