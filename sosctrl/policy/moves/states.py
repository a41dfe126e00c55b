"""A higher degree in the states that enter v linearly or quadratically."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from sosctrl.policy.constants import STUCK
from sosctrl.policy.move import Evidence, Move
from sosctrl.relaxation.layout import Layout
from sosctrl.search.climb import LEAST_DEGREE, Climb, Rung
from sosctrl.search.layouts import with_higher_degrees
from sosctrl.search.mode_track import NetworkTrack
from sosctrl.search.track import Track


class States(Move):
    """The states on which v depends most go first."""

    name, prior = "states", 0.2

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        rung = track.rung
        if isinstance(track, Track) and (layout := with_higher_degrees(track.planner, rung.layout, evidence.weights)):
            yield replace(rung, move=self.name, layout=layout)
        elif isinstance(track, NetworkTrack) and rung.layout.linear and track.idle:
            yield replace(rung, move=self.name, layout=Layout(lean=True))

    def cause(self, track: Climb[Any], rung: Rung, evidence: Evidence) -> str:
        now, then = track.rung.layout, rung.layout
        return f"the degree in {', '.join(sorted(now.linear - then.linear or now.quadratic))}"


class Trade(States):
    """The same, paid for by two degrees of the whole."""

    name, prior = "trade", 0.55

    def rungs(self, track: Climb[Any], evidence: Evidence) -> Iterator[Rung]:
        least = max(LEAST_DEGREE, track.planner.whole.least_degree("compact")) if isinstance(track, Track) else math.inf
        if track.rung.degree > least and track.gains["pieces"] > STUCK:
            yield from (replace(rung, degree=rung.degree - 2) for rung in super().rungs(track, evidence))

    def revise(self, rung: Rung, gains: dict[str, float], priors: Mapping[str, float]) -> None:
        gains["degree"] = priors["degree"]  # what was given up is worth taking back
