"""Making v and the controllers good over a region, once the best trajectory is known."""

import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sosctrl import clock
from sosctrl.attempts.judging import SAMPLE, judged
from sosctrl.attempts.regional import Regional
from sosctrl.bounds.builder import Builder
from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import ValueClaim
from sosctrl.control.routes import stays_of
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, shorten, suggest
from sosctrl.feedback.extraction import Starts
from sosctrl.feedback.piecewise import ChartMap, Function
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import Nodes
from sosctrl.findings.quality import LAWS
from sosctrl.findings.recovery import as_proved, fitted_parts, recover
from sosctrl.forks import both
from sosctrl.problem.intervals import Interval
from sosctrl.problem.printing import name_of
from sosctrl.problem.problem import Problem
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.build import Relaxation
from sosctrl.relaxation.plan import Plan
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result

DEFAULT_SHARE = 0.15


@dataclass(frozen=True)
class Request:
    """A share of each state's range around the optimum; or a box, with these sides and else the stated ones."""

    share: float
    box: Mapping[int, Interval] | None = None


def request_of(statement: Statement, region: Any) -> Request | None:
    if isinstance(region, str) and region.strip().lower() == "box":
        return Request(DEFAULT_SHARE, {})
    if isinstance(region, Mapping):
        return Request(DEFAULT_SHARE, dict(_side(statement, name_of(name), side) for name, side in region.items()))
    if region is not None and (
        isinstance(region, bool) or not isinstance(region, numbers.Real) or not 0 <= float(region) <= 1
    ):
        raise InputError(f"region: expected a share from 0 to 1, 'box', or bounds by state, not {shorten(region)}")
    # A distribution of starts is a region already.
    return Request(float(region)) if region and not statement.distributed else None


def _side(statement: Statement, name: str, side: Any) -> tuple[int, Interval]:
    names = [state.name for state in statement.states]
    if name not in names:
        raise InputError(f"region: '{shorten(name)}' is not a state; {suggest(name, names)}")
    try:
        lower, upper = map(float, side)
    except (TypeError, ValueError):
        raise InputError(f"region: expected two numbers [lo, hi] for {name}, not {shorten(side)}") from None
    bounds = statement.state_box[names.index(name)]
    if not (math.isfinite(upper - lower) and max(lower, bounds[0]) <= min(upper, bounds[1])):
        raise InputError(f"region: the bounds of {name} must be finite, in order, and meet those under [states]")
    return names.index(name), (lower, upper)


class RegionalProgram:
    """The region's relaxation. It may be added to another's program, with which it then shares only the solve."""

    def __init__(
        self, problem: Problem, regional: Regional, builder: Builder, plan: Plan, program: SOSProgram | None = None
    ) -> None:
        self.problem, self.regional, self.domain = problem, regional, builder.domain
        geometries = {node: ChartMap(problem, graph, mode=node.mode) for node, graph in plan.scaled.nodes.items()}
        self.geometry = next(iter(geometries.values()))
        self.relaxation = Relaxation.of(
            plan,
            program=program,
            seeds=regional.seeds(geometries, plan.scaled.cuts),
            start_weight=regional.weights[0],
            rest=None if regional.rest is None else self.geometry.point(regional.rest),
        )

    def shortfall(self, result: Result, probes: Sequence[Trajectory] = ()) -> float:
        """How far v is below the probes' costs, at worst."""
        v = Function(self.geometry, [v.at(result.z * self.relaxation.cost_scale) for v in self.relaxation.first.v])
        runs = probes or self.regional.probes or [self.regional.path]
        starts = (stays_of(self.regional.hybrid, run)[0][1].states[:, 0] for run in runs)
        return max(((run.cost or 0.0) - v(0, x)) / self.regional.scale for run, x in zip(runs, starts))

    def sheet(self, form: ConicForm, result: Result, certify: bool = True) -> "Sheet | None":
        def claimed() -> ValueClaim | None:
            with clock.stage("certify"):
                return self.domain.value_claim(self.relaxation, result) if certify else None

        laws, claim = both(partial(self._laws, form, result), claimed)
        nodes, runs = laws
        if certify and claim is None:
            return None
        return Sheet(as_proved(nodes, claim.step.witness if claim else None), claim, runs)

    def _laws(self, form: ConicForm, result: Result) -> tuple[Nodes, Sequence[Trajectory]]:
        solved, path = (self.problem, self.relaxation, form, result), self.regional.path
        with clock.stage("controller"):
            if not self.regional.hybrid.plain:
                return fitted_parts(*solved, path), []
            points = [path, *self.regional.probes]
            weights = np.r_[self.regional.weights[0], np.full(len(points) - 1, 0.1)]
            starts = Starts(np.array([run.states[:, 0] for run in points]).T, weights / weights.sum())
            recovered = recover(*solved, starts)
            return recovered.nodes, recovered.runs


@dataclass(frozen=True)
class Sheet:
    """One v over a region or a tile, and the claim that proves it."""

    nodes: Nodes
    claim: ValueClaim | None
    #: Of its moment controller: from the stated start, and then from each probe.
    runs: Sequence[Trajectory]


@dataclass(frozen=True)
class Feedback:
    """All the sheets of a region. v is the largest of theirs."""

    regional: Regional
    sheets: list[Sheet]

    def added_to(self, solution: Findings, judges: bool = True) -> Findings:
        """With this v and these controllers, and with each law judged if there is time."""
        claims = tuple(sheet.claim for sheet in self.sheets if sheet.claim)
        certificate = solution.certificate or Certificate(solution.definition.document, None)
        regional = replace(
            solution,
            certificate=replace(certificate, values=claims) if claims else solution.certificate,
            region=self.regional.region,
            sheets=tuple(sheet.nodes for sheet in self.sheets),
        ).pinned(solution.constants)
        with clock.stage("controller"), suppress(clock.Expired):
            known = self.sheets[0].runs if len(self.sheets) == 1 and not solution.constants else ()
            regional = regional.with_controller_run(*known[:1])
            probes = [probe.states[:, 0] for probe in self.regional.probes[:SAMPLE]]
            starts = np.array(probes).T if probes else self.regional.starts(SAMPLE)
            starts = starts[: solution.definition.model.first.visible]

            def run(law: str, batch: np.ndarray) -> Sequence[Trajectory]:
                is_known = law == "moments" and len(known) > 1
                return known[1 : 1 + SAMPLE] if is_known else regional.closed_loops(law, batch)

            laws = judged(
                LAWS if judges and solution.problem.inputs and starts.size else (),
                run,
                starts,
                regional.drawn.v(0, starts),
                self.regional.scale,
                regional.batched_laws,
                regional.prepare,
            )
            return replace(regional, laws=laws)
        return solution
