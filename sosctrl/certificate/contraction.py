"""That a regulator converges once it is in its rest. Squares cannot show it: their residual would be paid for ever."""

import math

import sympy as sp

from sosctrl.certificate.loop_claims import Ball
from sosctrl.model.closed_loop import FREE
from sosctrl.model.domains import is_smooth
from sosctrl.problem.enclosure import Enclosure, fixed_precision
from sosctrl.problem.intervals import enclose, extension

_NEAR_THE_MIDDLE = 1 / 256  # |y|^2 at the goal, so that no point of the ball is further than one from there


@fixed_precision
def tail_cost(ball: Ball) -> float:
    """The most that a run under the exact law costs from within the ball; infinite if it is not shown to converge.

    With d the distance in y from the goal, the mean value theorem gives ``d' <= -c d`` and ``h <= k d^2 / 2``.
    """
    statement, case, y = ball.plant.statement, ball.free, ball.near.y
    closed = dict(zip(ball.plant.controls, ball.law))
    h, *rates = (formula.xreplace(closed) for formula in (statement.running_cost, *statement.dynamics))
    goal = dict(zip(statement.states, ball.goal))
    vanishing = (h, *map(h.diff, statement.states), *rates)
    saturates = any(regimes != (FREE, FREE) for regimes in ball.regimes)
    if saturates or any(sp.expand(formula.xreplace(goal)) != 0 for formula in vanishing):
        return math.inf
    offset = ball.near.inverse * (sp.Matrix(ball.goal) - ball.near.centre)
    cost = case.seen(statement.running_cost)
    smooth = all(is_smooth(formula, case.symbols, case.box) for formula in (cost, *case.velocities))
    if not (smooth and enclose(offset.dot(offset))[1] <= _NEAR_THE_MIDDLE):
        return math.inf

    def greatest_eigenvalue(matrix: sp.Matrix) -> float:
        """Of the symmetric part, anywhere in the box, by Gershgorin's discs."""
        entries = ((matrix + matrix.T) / 2).tolist()
        rows = [[Enclosure(*extension(entry, case.symbols)(case.box)) for entry in row] for row in entries]
        return max(sum(map(abs, row[:i] + row[i + 1 :]), row[i]).upper for i, row in enumerate(rows))

    c = -greatest_eigenvalue(sp.Matrix(case.velocities).jacobian(y))
    k = max(greatest_eigenvalue(sp.hessian(cost, y)), 0.0)
    return (Enclosure(0, k) * (Enclosure(c, c) * Enclosure(4, 4)).reciprocal()).upper if c > 0 else math.inf
