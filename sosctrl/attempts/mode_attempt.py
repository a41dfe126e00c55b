"""One program for a network, from plan to solution."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sosctrl import clock
from sosctrl.attempts.attempt import BaseAttempt, Options
from sosctrl.attempts.mode_region import NetworkFeedback, NetworkRegionalProgram
from sosctrl.certificate.parts import Theorem
from sosctrl.control.itineraries import lines
from sosctrl.control.routes import is_complete, parted, route_of
from sosctrl.control.system import system_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.findings import Findings
from sosctrl.findings.mode_recovery import Use, likeliest_route, node_parts, uses_of
from sosctrl.findings.modes import closed_loop, samples_at
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.modes import NetworkPlan, NetworkRelaxation
from sosctrl.search.fences import network_leaks
from sosctrl.search.mode_scope import NetworkScope
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result


class NetworkAttempt(BaseAttempt[NetworkRelaxation]):
    """``path`` is the best trajectory so far, and ``beside`` adds a region's relaxation to the program."""

    def __init__(
        self,
        problem: Problem,
        scope: NetworkScope,
        plan: NetworkPlan,
        options: Options,
        path: Trajectory,
        beside: Callable[[SOSProgram], NetworkRegionalProgram] | None = None,
    ) -> None:
        super().__init__(problem, scope, plan.first, plan.size, len(plan.cuts) + 1, plan.cost_scale, options)
        self.network, self.scope, self.plan, self.path, self.beside = scope.network, scope, plan, path, beside
        self.feedback: NetworkFeedback | None = None
        #: What the toll on the transitions that the cap allows took off the bound.
        self.tolls = 0.0
        self._route: tuple[tuple[int, ...], list[Use]] | None = None

    def _relaxation(self, costs: bool = True, goal: float | None = None) -> NetworkRelaxation:
        return NetworkRelaxation(self.plan, costs, goal)

    def _theorem(self, relaxation: NetworkRelaxation, result: Result) -> Theorem | None:
        return self.scope.theorem(relaxation, result)

    def _run(self) -> None:
        # Where the tubes reach no end, nothing else would hold the bound down.
        ends = any(edge.way.target is None for stay in self.plan.stays.values() for edge in stay.plan.scaled.edges)
        highest = min(self.plan.ceiling, abs(self.scope.cutoff))
        relaxation = self._relaxation(goal=None if ends else 4 * (highest + self.plan.cost_scale))
        form = ConicForm(relaxation.program)
        regional = self.beside and self.beside(form.program)
        ceiling = 2 * highest / relaxation.cost_scale + 1
        ceiling += 2 * regional.relaxation.plan.ceiling / regional.relaxation.cost_scale if regional else 0
        if not (solved := self._solved(relaxation, form, ceiling)):
            return
        result, status = solved
        self.leaks = network_leaks(self.network, relaxation, result)
        self.tolls = relaxation.toll(result) * (self.plan.cap or 0)
        with clock.stage("controller"):
            self._route = likeliest_route(self.network, uses_of(self.network, relaxation, result))
            nodes = node_parts(self.problem, self.network, relaxation, form, result, self.path)
        self._update(status=status, nodes=nodes)
        self.feedback = regional.feedback(form, result, self.options.certify) if regional else None

    def suggestions(self) -> list[Iterator[Trajectory]]:
        """Along the route that the measures describe: a run under the value law, and lines through their means."""

        def own() -> Iterator[Trajectory]:
            if self._route is None:
                return
            (route, uses), first = self._route, next(iter(self.solution.nodes.values())).initial
            times = np.maximum.accumulate([0, *(use.time for use in uses)])[1:].tolist()
            schedule = list(zip(route, times))
            run = closed_loop(self.network, self.solution.modes, "value", first, schedule, self.path, 200)
            if run.cost is not None and is_complete(self.network, route_of(run)):
                yield run
            end = self.scope.horizon
            yield lines(self.network, route, [*times, end], [use.state for use in uses])

        return [own()]

    def gap_shares(self, path: Trajectory | None) -> np.ndarray:
        """Along a trajectory, the cost so far plus v rises by the gap in all. This is each cell's part."""
        cuts, modes = self.plan.cuts, replace(self.solution, trajectory=None).modes
        if path is None or not modes:
            return np.zeros(len(cuts) + 1)
        totals, counted = np.full(len(path.time), np.nan), self.scope.counted
        for node, mode in modes.items():
            for samples in samples_at(self.network, path, node, counted):
                rows = [path.state_names.index(x.name) for x in self.network[node.mode].states]
                totals[samples] = mode.v(path.time[samples], path.states[rows][:, samples])
        rises, first = np.diff(totals, append=totals[-1]), 0
        route, parts = parted(self.network, path)
        for name, part in zip([self.network.start, *(self.network.jumps[k].target for k in route)], parts):
            system, time = system_of(self.network[name]), part.states[-1]
            with np.errstate(all="ignore"):
                rates = system.rates(time, part.states[:-1], part.inputs)[system.n]
            rises[first : first + len(time) - 1] += np.diff(time) * (rates[1:] + rates[:-1]) / 2
            first += len(time)
            rises[first - 1] = 0  # more pieces do little for a jump
        cells = np.searchsorted(cuts, path.time)
        return np.maximum(np.bincount(cells, np.nan_to_num(rises), len(cuts) + 1), 0)


def with_closed_loop(solution: Findings) -> Findings:
    """With the figures of the moment controller, which are worth their time only for the program that is shown."""
    with clock.stage("controller"), suppress(clock.Expired):
        if solution.nodes:
            return solution.with_controller_run(solution.run_through_modes("moments"))
    return solution
