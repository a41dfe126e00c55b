"""One line of ever stronger programs for a network."""

from sosctrl.control.trajectory import Trajectory
from sosctrl.relaxation.modes import NetworkPlan
from sosctrl.search.climb import LEAST_DEGREE, Climb, Rung
from sosctrl.search.mode_scope import NetworkScope


class NetworkTrack(Climb[NetworkPlan]):
    """Its first cuts lie at the best trajectory's jumps."""

    def __init__(self, scope: NetworkScope, path: Trajectory, rung: Rung | None = None) -> None:
        self.scope = scope
        cuts, degree = scope.first_cuts(path, 4), max(scope.least_degree, LEAST_DEGREE)
        self.first_cuts = cuts
        starts = [(degree, cuts), (degree, ()), (scope.least_degree, ())]
        super().__init__(
            scope.horizon, [rung] if rung else [Rung("first", *own, layout=scope.first_layout) for own in starts]
        )

    def _snapped(self, cuts: tuple[float, ...]) -> tuple[float, ...]:
        return self.scope.snapped(cuts)

    def plan_of(self, rung: Rung) -> NetworkPlan:
        return self.scope.plan(rung.degree, rung.cuts, extra=rung.extra, layout=rung.layout)
