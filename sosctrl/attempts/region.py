"""Making v and the controllers good over a region, once the best trajectory is known."""

import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosctrl import clock
from sosctrl.attempts.judging import SAMPLE, judged
from sosctrl.certificate.format import Certificate
from sosctrl.certificate.parts import ValueClaim, Witness
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, shorten, suggest
from sosctrl.findings.extraction import Starts
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import SolvedParts
from sosctrl.findings.piecewise import ChartMap, Function
from sosctrl.findings.quality import LAWS
from sosctrl.findings.recovery import recover
from sosctrl.problem.intervals import Interval
from sosctrl.problem.printing import name_of
from sosctrl.problem.problem import Problem
from sosctrl.problem.statement import Statement
from sosctrl.relaxation.build import Plan, Relaxation
from sosctrl.search.local import LocalSearch
from sosctrl.search.planner import Planner
from sosctrl.search.regional import Regional, region_around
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


def regional_of(local: LocalSearch, request: Request) -> Regional:
    region = region_around(local.statement, local.path, request.share, request.box)
    return Regional(
        local.statement,
        local.polishers[0].system,
        local.path,
        region,
        local.discount,
        local.rest,
        request.box is not None,
    )


class RegionalProgram:
    """The region's relaxation. It may be added to another's program, with which it then shares only the solve."""

    def __init__(
        self, problem: Problem, regional: Regional, planner: Planner, plan: Plan, program: SOSProgram | None = None
    ) -> None:
        self.problem, self.regional, self.scope = problem, regional, planner.scope
        self.geometry = ChartMap(problem, plan.scaled)
        self.relaxation = Relaxation(
            plan,
            program=program,
            seeds=regional.seeds(self.geometry),
            start_weight=regional.start_weight,
            rest=None if regional.rest is None else self.geometry.point(regional.rest),
        )

    def shortfall(self, result: Result, probes: Sequence[Trajectory] = ()) -> float:
        """How far v is below the probes' costs, at worst."""
        v = Function(
            self.geometry, [own.at(result.z * self.relaxation.cost_scale) for own in self.relaxation.v.values()]
        )
        runs = probes or self.regional.probes or [self.regional.path]
        return max(((run.cost or 0.0) - v(0, run.states[:, 0])) / self.regional.scale for run in runs)

    def sheet(self, form: ConicForm, result: Result, certify: bool = True) -> "Sheet | None":
        with clock.stage("certify"):
            claim = self.scope.value_claim(self.relaxation, result) if certify else None
        if certify and claim is None:
            return None
        points = [self.regional.path, *self.regional.probes]
        weights = np.r_[self.regional.start_weight, np.full(len(points) - 1, 0.1)]
        starts = Starts(np.array([run.states[:, 0] for run in points]).T, weights / weights.sum())
        with clock.stage("controller"):
            witness = claim.step.witness if claim and isinstance(claim.step.witness, Witness) else None
            recovered = recover(self.problem, self.relaxation, form, result, starts, witness)
        return Sheet(replace(recovered.figures["parts"], measures={}), claim)


@dataclass(frozen=True)
class Sheet:
    """One v over a region or a tile, and the claim that proves it."""

    parts: SolvedParts
    claim: ValueClaim | None


@dataclass(frozen=True)
class Feedback:
    """All the sheets of a region. v is the largest of theirs."""

    regional: Regional
    sheets: list[Sheet]

    def added_to(self, solution: Findings) -> Findings:
        """With this v and these controllers, and with each law judged if there is time."""
        claims = tuple(sheet.claim for sheet in self.sheets if sheet.claim)
        certificate = solution.certificate or Certificate(solution.definition.document, None)
        regional = replace(
            solution,
            certificate=replace(certificate, values=claims) if claims else solution.certificate,
            region=self.regional.region,
            regional_parts=tuple(sheet.parts for sheet in self.sheets),
        ).pinned(solution.constants)
        with clock.stage("controller"), suppress(clock.Expired):
            if not solution.definition.statement.distributed:
                regional = regional.with_controller_run(regional.simulate())
            probes = self.regional.probes[:SAMPLE] or [self.regional.path]
            starts = np.array([probe.states[: len(solution.problem.states), 0] for probe in probes]).T
            laws = judged(
                LAWS if solution.problem.inputs else (),
                lambda law, start: regional.simulate(start, law=law),
                starts,
                regional.v(0, starts),
                self.regional.scale,
            )
            return replace(regional, laws=laws)
        return solution
