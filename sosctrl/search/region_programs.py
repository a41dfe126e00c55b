"""Which programs ``refine`` solves for a region."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sosctrl import clock, machine, meter
from sosctrl.attempts.region import Feedback, RegionalProgram, Request, Sheet
from sosctrl.attempts.regional import Regional
from sosctrl.bounds.barriers import leaks_of
from sosctrl.bounds.builder import Builder, work
from sosctrl.bounds.variables import Style
from sosctrl.concurrency import cached_property
from sosctrl.control.local import LocalSearch
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.layout import Layout
from sosctrl.relaxation.plan import Plan
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.solvers import choice
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import ROUGH, Result, Settings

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
_TOLERANCE = 3e-5  # a rougher solve of the last program shows in the laws, even where v is far from tight


@dataclass(frozen=True)
class _Solved:
    """A region's program with its solution, before anything is proved from it."""

    program: RegionalProgram
    builder: Builder
    form: ConicForm
    result: Result
    #: Whether it was left unfinished, since a better program was to follow.
    is_rough: bool

    @property
    def plan(self) -> Plan:
        return self.program.relaxation.plan

    @property
    def value(self) -> float:
        return self.program.relaxation.value(self.result.z)

    def sheets(self) -> list[Sheet]:
        with suppress(clock.Expired):
            return list(filter(None, [self.program.sheet(self.form, self.result)]))
        return []


@dataclass(frozen=True, eq=False)
class _Rung:
    """One of ever larger programs for a region, and what is needed to choose the next."""

    regional: Regional
    builder: Builder
    #: The bracket's, from which a grown box is built.
    style: Style
    layout: Layout
    most_work: float
    #: Its own degree and pieces, and those that may follow.
    levels: Sequence[tuple[int, int]]
    growths: int = 0
    #: How far v was from the local optima at the last level.
    earlier: float = math.inf

    @cached_property
    def plan(self) -> Plan | None:
        """None if there is no such level, or it is too large."""
        for degree, pieces in self.levels[:1]:
            plan = self.builder.plan(degree, self.builder.even_cuts(pieces, self.regional.path), layout=self.layout)
            if work(plan) <= self.most_work and choice.memory(plan.size, "structured") < machine.usable_memory():
                return plan
        return None

    @property
    def higher(self) -> "_Rung":
        return replace(self, levels=self.levels[1:])

    def following(self, program: RegionalProgram, result: Result, doubt: float = 0.0) -> "_Rung | None":
        """A box that mass leaks from grows, and otherwise the level rises while that helps.

        Of a rough result, ``doubt`` is the share by which its figures must be clear of each threshold.
        """
        if not self.regional.boxed and meter.spent() > _PATIENCE:
            return None
        shortfall, leaks = program.shortfall(result), leaks_of(self.regional.hybrid, program.relaxation, result)
        if leaks.max() > _LEAK + doubt and self.growths < _MOST_GROWTHS:
            regional = self.regional.grown(np.where(leaks > _LEAK, _GROWTH ** (1 + (shortfall > _FAR)), 1.0))
            builder = regional.builder(self.style)
            rung = builder and replace(self, regional=regional, builder=builder, growths=self.growths + 1)
        elif _TIGHT + doubt < shortfall < _SLOW * self.earlier and not _LEAK - doubt < leaks.max() <= _LEAK + doubt:
            rung = replace(self.higher, earlier=shortfall)
        else:
            return None
        return rung if rung and rung.plan else None


def best_feedback(
    problem: Problem, local: LocalSearch, request: Request, hierarchy: Hierarchy, progress: Callable[[str], None] | None
) -> Feedback | None:
    """For a tube, ever larger programs until v meets the local optima. For a box, one program and one for each tile."""
    if not (local.hybrid.plain or local.trajectory):  # with modes, it is laid along an admissible route
        return None
    regional, best = Regional.of(local, request.share, request.box, hierarchy.builder.domain.counted), None
    with clock.optional():
        rung, solved = _first_rung(regional, hierarchy), None
        while rung and rung.plan:
            solved, rung = _solve(problem, rung.regional, rung.builder, rung.plan, solved, rung.following)
            if solved:
                best = max(best or solved, solved, key=lambda tried: tried.value)
                _report(progress, solved, "the region")
        if best and best.is_rough:
            best = _solve(problem, best.program.regional, best.builder, best.plan, best)[0] or best
    sheets, tiles = best.sheets() if best else [], regional.tiles()
    with clock.optional():
        for number, tile in enumerate(tiles if sheets else (), 1):
            assert best is not None
            needed = tile.probes and best.program.shortfall(best.result, tile.probes) > _TIGHT_ON_A_TILE
            if needed and (tile_feedback := _solve(problem, tile, best.builder, best.plan, best)[0]):
                sheets += tile_feedback.sheets()
                _report(progress, tile_feedback, f"tile {number} of {len(tiles)}")
    return Feedback(regional, sheets) if sheets else None


def _first_rung(regional: Regional, hierarchy: Hierarchy) -> _Rung | None:
    bracket, style = hierarchy.solved or hierarchy.first, hierarchy.builder.style
    if (builder := regional.builder(style)) is None:
        return None
    boxed, infinite = len(regional.tiles()) + 1 if regional.boxed else 0, regional.statement.infinite
    box_work = _BOX_WORK * (_WITHOUT_END if infinite else 1)
    most = box_work / boxed if boxed else min(max(_TUBE_WORK, _BESIDE * bracket.work), _MOST_TUBE_WORK)
    levels = _LEVELS_WITHOUT_END if infinite else _BOX_LEVELS if boxed else _LEVELS
    # With modes no local optima say when a program is large enough, so the search begins higher.
    layout, least = (
        (Layout(lean=True), _FIRST_DEGREE) if regional.hybrid.plain else (bracket.level.layout, _FIRST_DEGREE + 2)
    )
    wanted = (math.inf, 0) if boxed else (max(bracket.level.degree, least), 1 if infinite else 8)
    rung = _Rung(regional, builder, style, layout, most, levels)
    while rung.levels[0] < wanted and (higher := rung.higher).plan:
        rung = higher
    return rung


def _solve(
    problem: Problem,
    regional: Regional,
    builder: Builder,
    plan: Plan,
    similar: _Solved | None,
    following: Callable[..., _Rung | None] = lambda *_: None,
) -> tuple[_Solved | None, _Rung | None]:
    """With the program that follows it. If a rough solution already shows which that is, it is left at that.

    It begins where a ``similar`` one stood after its first steps, if only its box or its seeds are others.
    """
    program, early = RegionalProgram(problem, regional, builder, plan), list[_Rung]()

    def is_enough(rough: Result) -> bool:
        early.extend(filter(None, [following(program, rough, ROUGH)]))
        return bool(early)

    form = ConicForm(program.relaxation.program)
    with clock.stage("solve"):
        start = similar.result.warm_start if similar else None
        settings = Settings(tolerance=_TOLERANCE, project=plan.scaled.first.regulator, is_enough=is_enough, start=start)
        result = choice.run("structured", form, settings)
    if result is None or result.cut_short:
        return None, None
    return _Solved(program, builder, form, result, bool(early)), early[0] if early else following(program, result)


def _report(progress: Callable[[str], None] | None, solved: _Solved, where: str) -> None:
    if progress:
        plan = solved.plan
        shortfall = max(solved.program.shortfall(solved.result), 0)
        level = f"{clock.elapsed():6.1f} s  degree {plan.degree:2}, {plan.pieces:3} piece(s)"
        progress(f"{level}  value function on {where}: up to {100 * shortfall:.1f} % below local optima")
