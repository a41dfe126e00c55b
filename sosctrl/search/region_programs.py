"""Which programs ``refine`` solves for a region."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sosctrl import clock, machine, meter
from sosctrl.attempts.region import Feedback, RegionalProgram, Request, Sheet
from sosctrl.attempts.regional import Regional
from sosctrl.bounds.barriers import leaks_of
from sosctrl.bounds.builder import Builder, work
from sosctrl.control.local import LocalSearch
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.plan import Plan
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result, Settings

# Degrees and pieces, from small to large. The search begins at the first that is as good as the bracket needed.
_LEVELS = ((2, 2), (4, 2), (4, 4), (4, 8), (6, 4), (6, 8), (8, 8), (10, 8), (12, 8), (12, 16), (14, 16))
_BOX_LEVELS = ((2, 2), (4, 2), (4, 4), (6, 4), (8, 4), (8, 8), (10, 8), (12, 8))
_LEVELS_WITHOUT_END = tuple((degree, 1) for degree in (2, 4, 6, 8, 12, 16, 18, 20, 24))
_FIRST_DEGREE = 6
# A program for a tube may have this work, or this many times the bracket's up to the third figure.
_TUBE_WORK, _BESIDE, _MOST_TUBE_WORK = 6e9, 1.6, 1.5e10
_PATIENCE = 60  # the work of the whole job, after which a tube gets no further program
_BOX_WORK = 6e10  # of all the programs for a box together
_WITHOUT_END = 4  # times as much where there is no end, since no pieces help there and the degree must do it all
_TIGHT, _SLOW = 8e-3, 0.75  # the search ends once v is this close to local optima, or gains less than this factor
_TIGHT_ON_A_TILE = 1e-3  # and a tile where the whole box's v is this close needs none of its own
_LEAK, _GROWTH, _MOST_GROWTHS = 2e-2, 2.0, 3  # a face with exits grows while this much mass leaves by it
_FAR = 0.25  # and twice over while v is this far from local optima


@dataclass(frozen=True)
class _Solved:
    """A region's program with its solution, before anything is proved from it."""

    program: RegionalProgram
    builder: Builder
    form: ConicForm
    result: Result

    @property
    def value(self) -> float:
        return self.program.relaxation.value(self.result.z)

    def sheets(self) -> list[Sheet]:
        with suppress(clock.Expired):
            return list(filter(None, [self.program.sheet(self.form, self.result)]))
        return []


def best_feedback(
    problem: Problem, local: LocalSearch, request: Request, hierarchy: Hierarchy, progress: Callable[[str], None] | None
) -> Feedback | None:
    """For a tube, ever larger programs until v meets the local optima. For a box, one program and one for each tile."""
    if not (local.hybrid.plain or local.trajectory):  # with modes, it is laid along an admissible route
        return None
    regional, best = Regional.of(local, request.share, request.box, hierarchy.builder.domain.counted), None
    with clock.optional():
        for solved in _ever_larger(problem, regional, hierarchy):
            best = max(best or solved, solved, key=lambda tried: tried.value)
            _report(progress, solved, "the region")
    sheets, tiles = best.sheets() if best else [], regional.tiles()
    with clock.optional():
        for number, tile in enumerate(tiles if sheets else (), 1):
            assert best is not None
            needed = tile.probes and best.program.shortfall(best.result, tile.probes) > _TIGHT_ON_A_TILE
            if needed and (tile_feedback := _solve(problem, tile, best.builder, best.program.relaxation.plan)):
                sheets += tile_feedback.sheets()
                _report(progress, tile_feedback, f"tile {number} of {len(tiles)}")
    return Feedback(regional, sheets) if sheets else None


def _ever_larger(problem: Problem, regional: Regional, hierarchy: Hierarchy) -> Iterator[_Solved]:
    bracket = hierarchy.solved or hierarchy.first
    boxed = len(regional.tiles()) + 1 if regional.boxed else 0
    box_work = _BOX_WORK * (_WITHOUT_END if regional.statement.infinite else 1)
    most = box_work / boxed if boxed else min(max(_TUBE_WORK, _BESIDE * bracket.work), _MOST_TUBE_WORK)
    levels = list(_LEVELS_WITHOUT_END if regional.statement.infinite else _BOX_LEVELS if boxed else _LEVELS)
    builder, growths, earlier = regional.builder(hierarchy.builder.style), 0, math.inf
    if builder is None:
        return

    # With modes no local optima say when a program is large enough, so the search begins higher.
    layout, least = (
        (Layout(lean=True), _FIRST_DEGREE) if regional.hybrid.plain else (bracket.level.layout, _FIRST_DEGREE + 2)
    )

    def plan_at(place: int) -> Plan | None:
        assert builder is not None
        plan = (
            builder.plan(levels[place][0], builder.even_cuts(levels[place][1], regional.path), layout=layout)
            if place < len(levels)
            else None
        )
        fits = plan and work(plan) <= most and choice.memory(plan.size, "structured") < machine.usable_memory()
        return plan if fits else None

    wanted = (math.inf, 0) if boxed else (max(bracket.level.degree, least), 1 if regional.statement.infinite else 8)
    place = next((k for k, level in enumerate(levels) if level >= wanted or not plan_at(k + 1)), 0)
    while builder and (plan := plan_at(place)) and (solved := _solve(problem, regional, builder, plan)):
        yield solved
        if not boxed and meter.spent() > _PATIENCE:
            return
        shortfall = solved.program.shortfall(solved.result)
        leaks = leaks_of(regional.hybrid, solved.program.relaxation, solved.result)
        if leaks.max() > _LEAK and growths < _MOST_GROWTHS:
            regional = regional.grown(np.where(leaks > _LEAK, _GROWTH ** (1 + (shortfall > _FAR)), 1.0))
            builder, growths = regional.builder(hierarchy.builder.style), growths + 1
        elif _TIGHT < shortfall < _SLOW * earlier:
            place, earlier = place + 1, shortfall
        else:
            return


def _solve(problem: Problem, regional: Regional, builder: Builder, plan: Plan) -> _Solved | None:
    program = RegionalProgram(problem, regional, builder, plan)
    form = ConicForm(program.relaxation.program)
    with clock.stage("solve"):
        result = choice.run("structured", form, Settings(tolerance=3e-5, project=plan.scaled.first.regulator))
    return _Solved(program, builder, form, result) if result and not result.cut_short else None


def _report(progress: Callable[[str], None] | None, solved: _Solved, where: str) -> None:
    if progress:
        plan = solved.program.relaxation.plan
        shortfall = max(solved.program.shortfall(solved.result), 0)
        level = f"{clock.elapsed():6.1f} s  degree {plan.degree:2}, {plan.pieces:3} piece(s)"
        progress(f"{level}  v on {where}: up to {100 * shortfall:.1f} % below local optima")
