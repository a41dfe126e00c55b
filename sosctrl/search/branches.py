"""Advancing the branches of a hierarchy, side by side, and putting their proofs together."""

from dataclasses import replace

from sosctrl import clock, meter
from sosctrl.attempts.bracket import Bracket
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, shorten
from sosctrl.search.advance import Task, advance_branch
from sosctrl.search.hierarchy import Hierarchy
from sosctrl.search.workers import Workers

_MOST_LOSSES = 3  # of one branch's move, before it is given up


def advance_branches(
    root: Hierarchy, bracket: Bracket, gap: float, workers: Workers
) -> tuple[Hierarchy, list[Trajectory]]:
    """One move of each branch that holds the bound down; and where they say that good trajectories are.

    A branch whose bound is within the gap of the best trajectory is pruned. One that is lost keeps the bound it had.
    """
    began, path, shown = meter.spent(), bracket.local.path, bracket.shown
    assert shown is not None
    least = max(gap, root.settings.pruning * bracket.width(root.lowest_leaf.bound))
    leaves = [leaf for leaf in root.leaves() if bracket.width(leaf.bound) >= least and not leaf.ended]
    budgets = clock.to_deadline(), meter.left(), workers.memory_share(len(leaves))
    outcomes = workers.map(
        advance_branch, [Task(bracket.problem, leaf, path, gap, shown.gap_floor, *budgets) for leaf in leaves]
    )
    done = [(leaf, outcome) for leaf, outcome in zip(leaves, outcomes) if isinstance(outcome, tuple)]
    workers.charge([moved.spent - leaf.spent for leaf, (moved, _) in done], len(leaves))
    following = {leaf: _adopted(leaf, moved) for leaf, (moved, _) in done}
    following |= {leaf: _lost(leaf, error) for leaf, error in zip(leaves, outcomes) if isinstance(error, Exception)}
    root = root.with_leaves(following)
    with clock.stage("certify"):
        bound, steps = root.steps()
        domain = root.builder.domain
        if bound > root.bound and (theorem := domain.concluded(steps[len(domain.steps) :], abs(bound))):
            root = replace(root, bound=theorem.bound)
            bracket.offer_theorem(theorem)
    ended = root.lowest_leaf.ended or (None if leaves else "no branch can go on")
    root = replace(root, spent=root.spent + meter.spent() - began, limit=root.lowest_leaf.limit, ended=ended)
    return root, [guess for _, (_, guesses) in done for guess in guesses]


def _adopted(leaf: Hierarchy, moved: Hierarchy) -> Hierarchy:
    """No worker is trusted: its theorem is checked here before the branch takes its place."""
    theorem = leaf.theorem
    if moved.theorem and (theorem is None or moved.theorem.bound > theorem.bound):
        with clock.stage("certify"):
            try:
                checked = replace(leaf.builder.domain, steps=()).concluded(moved.theorem.steps)
            except InputError as error:
                return _lost(leaf, error)
        if checked is None or checked.bound < moved.theorem.bound:
            return _lost(leaf, InputError("its proof does not hold"))
        theorem = moved.theorem
    return replace(moved, theorem=theorem, bound=max(leaf.bound, theorem.bound if theorem else leaf.bound), losses=0)


def _lost(leaf: Hierarchy, error: Exception) -> Hierarchy:
    losses = leaf.losses + 1
    reason = f"a branch was lost {losses} times ({type(error).__name__}: {shorten(error, 200)})"
    return replace(leaf, losses=losses, ended=reason if losses >= _MOST_LOSSES else leaf.ended)
