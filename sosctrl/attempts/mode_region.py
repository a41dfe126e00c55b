"""Making each mode's v and controllers good around the best trajectory."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sosctrl import clock
from sosctrl.attempts.judging import SAMPLE, judged
from sosctrl.attempts.region import Request
from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import NetworkWitness, ValueClaim
from sosctrl.control.routes import legs_of, parted, route_of, stretches
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import SolvedParts
from sosctrl.findings.mode_recovery import node_parts
from sosctrl.findings.modes import part_at
from sosctrl.findings.piecewise import ChartMap
from sosctrl.findings.region import Region, sample_of
from sosctrl.problem.network import Network, Node
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.modes import NetworkPlan, NetworkRelaxation
from sosctrl.relaxation.seeds import Seed
from sosctrl.search.climb import Rung
from sosctrl.search.mode_scope import NetworkScope
from sosctrl.search.mode_survey import NetworkSurvey
from sosctrl.search.planner import work
from sosctrl.search.regional import ranges_of
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result, Settings

_START_WEIGHT, _FIRST_WEIGHT = 0.3, 0.4  # of the stated start, and of the region at that time
_POINTS = 300
_HEADROOM = 0.75  # of the cost's size: how far above the optimum's cost to go a floor may rise
_RUNGS = ((8, 8), (6, 8), (6, 4), (4, 8), (4, 4), (2, 2))  # degrees and pieces; the first that is cheap enough is taken
_WORK, _MOST_WORK = 6e9, 1.5e10


class NetworkRegional:
    """The region has the trajectory's samples, and each state of the mode that it is in then."""

    def __init__(self, problem: Problem, network: Network, path: Trajectory, request: Request, counted: bool) -> None:
        self.problem, self.network, self.path, self.counted = problem, network, path, counted
        lower, upper = path.states.copy(), path.states.copy()
        survey = NetworkSurvey(network, path)
        for leg, (first, last) in zip(legs_of(network, route_of(path)), stretches(path)):
            own = network[leg.mode]
            ranges = ranges_of(own, survey.surroundings(leg.mode))
            for x, reach, bounds in zip(own.states, request.share * ranges, own.state_box):
                row = path.state_names.index(x.name)
                sides = path.states[row, first:last] + [[-reach], [reach]]
                if request.box is not None:
                    fixed = np.array(request.box.get(row, bounds))
                    sides[:] = np.where(np.isfinite(fixed), fixed, [sides[0].min(), sides[1].max()])[:, None]
                lower[row, first:last], upper[row, first:last] = np.clip(sides, *bounds)
        self.region = Region(path.time, lower, upper)

    def scope(self) -> NetworkScope | None:
        outline = replace(
            self.path,
            time=np.tile(self.path.time, 2),
            states=np.hstack([self.region.lower, self.region.upper]),
            inputs=np.tile(self.path.inputs, 2),
        )
        return next(NetworkSurvey(self.network, outline, anywhere=True, counted=self.counted).scopes(), None)

    def costs_to_go(self) -> np.ndarray:
        """Along the path, at each of its samples."""
        (route, parts), spent = parted(self.network, self.path), [np.zeros(1)]
        for leg, part in zip(legs_of(self.network, route), parts):
            with np.errstate(all="ignore"):
                rates = leg.system.rates(part.time, part.states, part.inputs)[leg.system.n]
                last = leg.system.terminal_cost(part.time, part.states, part.inputs)[0, -1]
            spent.append(np.r_[np.diff(part.time) * (rates[1:] + rates[:-1]) / 2, last])
        totals = np.cumsum(np.nan_to_num(np.concatenate(spent)))
        return totals[-1] - totals[:-1]

    def seeds(self, plan: NetworkPlan) -> dict[Node, list[Seed]]:
        """A node is seeded as it is entered, and as each cell begins while the path is there."""
        to_go, found = self.costs_to_go(), list[tuple[Node, Seed]]()
        for node, stay in plan.stays.items():
            geometry = ChartMap(self.problem, stay.plan.scaled, mode=node.mode)
            path, region = part_at(self.network, self.path, self.region, node, self.counted, geometry)
            for first, last in _stays(path) if path else ():
                assert region is not None
                for t in [first, *(cut for cut in plan.cuts if first < cut < last)]:
                    x = sample_of(region, geometry.system, t + 1e-9 * (last - t), _POINTS)
                    piece = int(np.searchsorted(geometry.cuts, t, side="right"))
                    points = geometry.scaled_points(t, x, geometry.middle)
                    points = points[(np.abs(points[:, geometry.frames[piece].coordinates]) <= 1 + 1e-9).all(axis=1)]
                    cap = float(np.interp(t, self.path.time, to_go) + _HEADROOM * np.abs(to_go).max())
                    found += [(node, Seed(piece, points, 0.0, cap))] * bool(len(points))
        seeds = dict[Node, list[Seed]]()
        later = (1 - _START_WEIGHT - _FIRST_WEIGHT) / max(len(found) - 1, 1)
        for k, (node, seed) in enumerate(found):
            seeds.setdefault(node, []).append(replace(seed, weight=later if k else _FIRST_WEIGHT))
        return seeds


def _stays(path: Trajectory) -> Iterator[tuple[float, float]]:
    return ((float(path.time[first]), float(path.time[last - 1])) for first, last in stretches(path))


class NetworkRegionalProgram:
    """The region's relaxation. It may be added to another's program, with which it then shares only the solve."""

    def __init__(
        self, regional: NetworkRegional, scope: NetworkScope, plan: NetworkPlan, program: SOSProgram | None = None
    ) -> None:
        self.regional, self.scope = regional, scope
        self.relaxation = NetworkRelaxation(
            plan, program=program, seeds=regional.seeds(plan), start_weight=_START_WEIGHT
        )

    def feedback(self, form: ConicForm, result: Result, certify: bool = True) -> "NetworkFeedback | None":
        with clock.stage("certify"):
            claim = self.scope.value_claim(self.relaxation, result) if certify else None
        if certify and claim is None:
            return None
        own, witness = self.regional, claim.step.witness if claim else None
        assert witness is None or isinstance(witness, NetworkWitness)
        with clock.stage("controller"):
            nodes = node_parts(own.problem, own.network, self.relaxation, form, result, own.path, witness)
        return NetworkFeedback(own, {node: replace(parts, measures={}) for node, parts in nodes.items()}, claim)


@dataclass(frozen=True)
class NetworkFeedback:
    """Each node's functions over the region, and the claim that proves their v."""

    regional: NetworkRegional
    nodes: Mapping[Node, SolvedParts]
    claim: ValueClaim | None

    def added_to(self, solution: Findings) -> Findings:
        """With this v and these controllers, and with each law judged if there is time."""
        own = self.regional
        certificate = solution.certificate or Certificate(solution.definition.document, None)
        regional = replace(
            solution,
            certificate=replace(certificate, values=(self.claim,)) if self.claim else solution.certificate,
            region=own.region,
            regional_nodes=self.nodes,
        ).pinned(solution.constants)
        laws, first = {}, regional.mode()
        with clock.stage("controller"), clock.optional():
            assert first.region is not None
            starts = sample_of(first.region, first.solved.geometry.system, 0.0, SAMPLE, seed=1)
            if solution.problem.inputs and starts.size:
                size = np.abs(own.costs_to_go()).max()
                laws = judged(("moments", "value"), regional.run_through_modes, starts, first.v(0, starts), size)
        return replace(regional, laws=laws)


def best_feedback(
    regional: NetworkRegional, rung: Rung, bracket_work: float, progress: Callable[[str], None] | None
) -> NetworkFeedback | None:
    """One program, about as large as the bracket's at most."""
    with clock.optional():
        if scope := regional.scope():
            most = min(max(_WORK, bracket_work), _MOST_WORK)
            plans = (
                scope.plan(degree, scope.first_cuts(regional.path, pieces), layout=rung.layout)
                for degree, pieces in _RUNGS
            )
            if plan := next((plan for plan in plans if work(plan) <= most), None):
                program = NetworkRegionalProgram(regional, scope, plan)
                with clock.stage("solve"):
                    result = choice.run(
                        "structured", form := ConicForm(program.relaxation.program), Settings(tolerance=3e-5)
                    )
                if progress:
                    rung_text = f"degree {plan.degree:2}, {len(plan.cuts) + 1:3} piece(s)"
                    progress(f"{clock.elapsed():6.1f} s  {rung_text}  v on the region")
                return program.feedback(form, result) if result and not result.cut_short else None
    return None
