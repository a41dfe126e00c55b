"""Advancing the branches of a track, side by side, and putting their proofs together."""

from copy import copy
from dataclasses import replace

from sosctrl import clock, meter
from sosctrl.attempts.bracket import Bracket
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, shorten
from sosctrl.policy.advance import Task, advance_branch
from sosctrl.policy.constants import BEHIND
from sosctrl.policy.workers import Workers
from sosctrl.search.track import Track

_MOST_LOSSES = 3  # of one branch's move, before it is given up


def advance_branches(root: Track, bracket: Bracket, gap: float, workers: Workers) -> Track:
    """One move of each branch that holds the bound down. Returns the worst as it was before.

    A branch whose bound is within the gap of the best trajectory is pruned. One that is lost keeps the bound it had.
    """
    began, path, shown = meter.spent(), bracket.local.path, bracket.shown
    assert shown is not None
    worst = copy(min(root.leaves(), key=lambda leaf: leaf.bound))
    least = max(gap, BEHIND * bracket.width(worst.bound))
    leaves = [leaf for leaf in root.leaves() if bracket.width(leaf.bound) >= least and not leaf.ended]
    share = workers.memory_share(len(leaves))
    budgets = clock.to_deadline(), meter.left(), share
    tasks = [Task(bracket.problem, copy(leaf), path, gap, shown.gap_floor, *budgets) for leaf in leaves]
    outcomes = workers.map(advance_branch, tasks)
    workers.charge(
        [own[0].spent - leaf.spent for leaf, own in zip(leaves, outcomes) if isinstance(own, tuple)], len(tasks)
    )
    guesses: list[Trajectory] = []
    for leaf, outcome in zip(leaves, outcomes):
        if isinstance(outcome, tuple):
            try:
                _adopt(leaf, outcome[0])
                guesses += outcome[1]
            except InputError as error:
                outcome = error
        if isinstance(outcome, Exception):
            leaf.losses += 1
            if leaf.losses >= _MOST_LOSSES:
                leaf.ended = (
                    f"a branch was lost {leaf.losses} times ({type(outcome).__name__}: {shorten(outcome, 200)})"
                )
    with clock.stage("certify"):
        bound, steps = root.steps()
        scope = root.planner.scope
        if bound > root.bound and (theorem := scope.concluded(steps[len(scope.steps) :], abs(bound))):
            root.bound = theorem.bound
            bracket.offer_theorem(theorem)
    if bracket.width(root.bound) > gap:
        bracket.local.improve([guesses])
    now = min(root.leaves(), key=lambda leaf: leaf.bound)
    root.spent, root.limit = root.spent + meter.spent() - began, now.limit
    root.ended = now.ended or (None if leaves else "no branch can go on")
    return worst


def _adopt(leaf: Track, moved: Track) -> None:
    """No worker is trusted: its theorem is checked here before the branch takes its place."""
    if moved.theorem and (leaf.theorem is None or moved.theorem.bound > leaf.theorem.bound):
        with clock.stage("certify"):
            checked = replace(leaf.planner.scope, steps=()).concluded(moved.theorem.steps)
        if checked is None or checked.bound < moved.theorem.bound:
            raise InputError("its proof does not hold")
    else:
        moved.theorem = leaf.theorem
    moved.bound = max(leaf.bound, moved.theorem.bound if moved.theorem else leaf.bound)
    vars(leaf).clear()
    vars(leaf).update(vars(moved), losses=0)
