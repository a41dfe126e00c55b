"""One line of ever stronger programs for a network."""

from collections.abc import Iterator
from dataclasses import replace

from sosctrl.control.trajectory import Trajectory
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.modes import NetworkPlan
from sosctrl.search.climb import Climb, Evidence
from sosctrl.search.ladder import Rung
from sosctrl.search.modes import NetworkScope


class NetworkTrack(Climb[NetworkPlan]):
    def __init__(self, scope: NetworkScope, path: Trajectory, rung: Rung | None = None) -> None:
        self.scope = scope
        cuts, degree = scope.first_cuts(path, 4), max(scope.least_degree, 4)
        self._first_cuts = cuts
        starts = [(degree, cuts), (degree, ()), (scope.least_degree, ())]
        super().__init__(
            scope.horizon, [rung] if rung else [Rung("first", *own, layout=scope.first_layout) for own in starts]
        )

    def _snapped(self, cuts: tuple[float, ...]) -> tuple[float, ...]:
        return self.scope.snapped(cuts)

    def _plan_of(self, rung: Rung) -> NetworkPlan:
        return self.scope.plan(rung.degree, rung.cuts, extra=rung.extra, layout=rung.layout)

    def _rungs(self, evidence: Evidence) -> Iterator[Rung]:
        """Once pieces gain little, the degree goes up on the first cuts, which lie at the jumps."""
        rungs = self.ladder.rungs(self.rung, evidence.shares, self.plan.can_gain_in_inputs)
        if self.ladder.is_stuck and len(self.rung.cuts) > len(self._first_cuts):
            rungs = [replace(own, cuts=self._first_cuts) if own.move == "degree" else own for own in rungs]
        yield from rungs
        if self.rung.layout.linear and self.idle:
            yield replace(self.rung, move="states", layout=Layout(lean=True))
