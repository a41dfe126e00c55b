"""Where admissible trajectories can be: interval integration from the start and back from the target.

The evidence is a tube: one box for each equal step of time, claimed to hold the state during that
step. A flow follows such a claim and either confirms each step or stops.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp
from flint import arb, arb_mat

from sosctrl.errors import InputError
from sosctrl.model.corridor import held
from sosctrl.model.lifting import divided
from sosctrl.problem import intervals
from sosctrl.problem.enclosure import Enclosure, fixed_precision
from sosctrl.problem.intervals import EVERYTHING, Box, Interval, add, hull, is_empty, meet, multiply
from sosctrl.problem.statement import Statement


@dataclass(frozen=True)
class Tubes:
    """Boxes by step of time since the start, and by step of time left. Either may be absent."""

    forward: tuple[Box, ...] = ()
    backward: tuple[Box, ...] = ()
    #: The states whose rate is a multiple of themselves, and which are also followed by their growth factor.
    proportional: tuple[int, ...] = ()


class Flow:
    """All solutions from a box, forward or backward in time, for as long as they keep the state bounds.

    With ``begins``, they leave the box at any time in that span, and steps count from then.
    """

    def __init__(
        self,
        statement: Statement,
        origin: Box,
        steps: int,
        backward: bool,
        proportional: Sequence[int],
        begins: Interval | None = None,
    ) -> None:
        self.statement, self.steps, self.backward, self.begins = statement, steps, backward, begins
        self.step = intervals.enclose(statement.horizon / steps)
        self.field = [-rate if backward else rate for rate in statement.dynamics]
        self.rates = [intervals.extension(rate, statement.symbols) for rate in self.field]
        self.growth: dict[int, Callable[[Sequence[Interval]], Interval]] = {}
        for i in proportional:
            relative = divided(self.field[i], statement.states[i]) if i < len(self.field) else None
            if relative is None:
                raise InputError(f"the rate of state {i} is not a multiple of it")
            self.growth[i] = intervals.extension(relative, statement.symbols)
        self.state = tuple(map(meet, origin, statement.state_box))
        self.done = 0
        self._linear = self._linear_steps(self.state)
        self._begin_step()

    def _begin_step(self) -> None:
        """Find the times that this step can lie at, and what is known of the state then."""
        since = multiply((self.done, self.done + 1), self.step)
        if self.backward:
            latest = intervals.enclose(self.statement.horizon)
            first, last = add(
                (self.statement.earliest, latest[1]) if self.statement.free_time else latest, (-since[1], -since[0])
            )
            since = (max(first, 0.0), max(last, 0.0))
        elif self.begins:  # no trajectory outlasts the horizon
            first, last = (min(end, intervals.enclose(self.statement.horizon)[1]) for end in add(since, self.begins))
            since = (max(first, 0.0), last)
        self._times, self._bounds = since, held(self.statement, since)

    def _rate(self, index: int, box: Sequence[Interval]) -> Interval:
        return self.rates[index](self._now(box))

    def _grown(self, index: int, box: Box, times: Interval) -> Interval:
        """If x' = g x with g bounded, then x is its start times exp of the integral of g."""
        g = self.growth[index](self._now(box)) if index in self.growth and not is_empty(box) else EVERYTHING
        if not intervals.is_finite(g):
            return EVERYTHING
        return (Enclosure(*self.state[index]) * (Enclosure(*times) * Enclosure(*g)).through("exp")).ends

    def _now(self, box: Sequence[Interval]) -> Box:
        return (self._times, *box, *self.statement.input_box)

    def sweep(self, claim: Box) -> Box:
        """Where the state goes during this step, for as long as it stays in the claimed box."""
        inside = tuple(map(meet, claim, self._bounds))
        if is_empty(inside) or is_empty(self.state):  # no solution is there to move
            return self.state
        during = (0.0, self.step[1])
        return tuple(add(side, multiply(during, self._rate(i, inside))) for i, side in enumerate(self.state))

    def confirms(self, claim: Box, swept: Box) -> bool:
        """No solution can be the first to leave: each face is out of reach, or is beyond a state bound."""
        return all(
            (low < reached[0] or low <= bound[0]) and (reached[1] < high or bound[1] <= high)
            for (low, high), reached, bound in zip(claim, swept, self._bounds)
        ) and all(low <= now[0] and now[1] <= high for (low, high), now in zip(claim, self.state))

    @fixed_precision
    def advance(self, swept: Box) -> Box:
        """Take a confirmed step. Returns a box that holds the state during it."""
        during = tuple(map(meet, map(meet, swept, self._bounds), next(self._linear)))
        during = tuple(meet(side, self._grown(i, during, (0.0, self.step[1]))) for i, side in enumerate(during))
        following = []
        for i, (low, high) in enumerate(self.state):
            if is_empty(during):
                break
            # To overtake a face that moves at speed M, a solution must be faster than M while beyond it.
            drift = multiply((0.0, self.step[1]), self._rate(i, during))
            near_low = (during[i][0], min(add((low, low), drift)[1], during[i][1]))
            near_high = (max(add((high, high), drift)[0], during[i][0]), during[i][1])
            ends = list(during[i])
            for k, (end, near) in enumerate(((low, near_low), (high, near_high))):
                if abs(end) < float("inf") and not is_empty([near]):
                    speed = self._rate(i, (*during[:i], near, *during[i + 1 :]))
                    ends[k] = add((end, end), multiply(self.step, speed))[k]
            following.append(meet(meet((ends[0], ends[1]), during[i]), self._grown(i, during, self.step)))
        # If no solution survives, any box holds them all: stay put, which keeps the box useful as a scale.
        if following and not is_empty(following):
            self.state = tuple(following)
        self.done += 1
        self._begin_step()
        return self.state if is_empty(during) else during

    def _linear_steps(self, origin: Box) -> Iterator[Box]:
        """Variation of constants for y' = A y + r, which does not wrap as boxes do around an oscillation.

        y are the states whose rate is linear in y, up to a term r that is bounded on the state set, and up to
        B u for inputs of bounded energy. By Cauchy and Schwarz those add at most the root of that energy times the
        integral of (exp(A s) B)^2.
        """
        statement = self.statement
        everywhere = (
            (0.0, intervals.enclose(statement.horizon)[1]),
            *statement.state_box,
            *statement.input_box,
        )
        members = [i for i, side in enumerate(origin) if side[1] - side[0] < float("inf")]
        energies = dict(statement.energies)
        while True:
            y = [statement.states[i] for i in members]
            parts = [_linear_part(self.field[i], [*y, *energies]) for i in members]
            rests = [intervals.extension(rest, statement.symbols)(everywhere) for _, rest in parts]
            bounded = [i for i, rest in zip(members, rests) if rest[1] - rest[0] < float("inf")]
            if bounded == members:
                break
            members = bounded
        box = [EVERYTHING] * len(origin)
        while not members:
            yield tuple(box)
        A = arb_mat([[intervals.ball(entry) for entry in row[: len(y)]] for row, _ in parts])
        B = [arb_mat([[intervals.ball(row[j])] for row, _ in parts]) for j in range(len(y), len(y) + len(energies))]
        gains = [[arb(0)] * len(y) for _ in B]
        y0, r = (arb_mat([[_ball(side)] for side in sides]) for sides in ([origin[i] for i in members], rests))
        step, part = _ball(self.step), _ball((0.0, self.step[1]))
        within, gathered = (A * part).exp(), r * 0
        for k in range(self.steps):
            transition = (A * (step * k)).exp() * within  # holds exp(A s) for every s in this step
            reached = transition * y0 + gathered + transition * r * part
            gathered += transition * r * step
            for gain, column, energy in zip(gains, B, energies.values()):
                for row, entry in enumerate((transition * column).entries()):
                    gain[row] += entry.abs_upper() ** 2 * self.step[1]
                    reached[row, 0] += (gain[row] * energy).abs_upper().sqrt() * _ball((-1.0, 1.0))
            for row, i in enumerate(members):
                box[i] = intervals.around(reached[row, 0])
            yield tuple(box)


def _ball(side: Interval) -> arb:
    return arb(side[0]).union(arb(side[1]))


def _linear_part(rate: sp.Expr, y: Sequence[sp.Symbol]) -> tuple[list[sp.Expr], sp.Expr]:
    slopes, rest = dict.fromkeys(y, sp.S.Zero), []
    for term in sp.Add.make_args(rate):
        slope, variable = term.as_independent(*term.free_symbols, as_Add=False)
        if variable in slopes:
            slopes[variable] += slope
        else:
            rest.append(term)
    return list(slopes.values()), sp.Add(*rest)


def forward_flow(statement: Statement, steps: int, proportional: Sequence[int]) -> Flow:
    return Flow(statement, hull([start.box for start in statement.starts]), steps, False, proportional)


def backward_flow(statement: Statement, steps: int, forward: Sequence[Box], proportional: Sequence[int]) -> Flow:
    """From the part of the target that the forward boxes, if any, allow."""
    ending = statement.target_box
    if forward:
        reached = tuple(map(meet, ending, hull(forward) if statement.free_time else forward[-1]))
        ending = ending if is_empty(reached) else reached
    return Flow(statement, ending, steps, True, proportional)


@lru_cache(maxsize=16)
def confirmed(statement: Statement, tubes: Tubes) -> tuple[Box, ...]:
    """For each equal step of time, a box that holds every admissible trajectory."""
    steps = max(len(tubes.forward), len(tubes.backward))
    if steps and (statement.horizon == sp.oo or {len(tubes.forward), len(tubes.backward)} - {0, steps}):
        raise InputError("the tubes need a finite horizon and equal numbers of steps")
    if any(len(box) != len(statement.states) for box in tubes.forward + tubes.backward):
        raise InputError("every box of a tube needs one interval for each state")
    proportional = tubes.proportional
    forward = followed(forward_flow(statement, steps, proportional), tubes.forward) if tubes.forward else []
    backward = (
        followed(backward_flow(statement, steps, forward, proportional), tubes.backward) if tubes.backward else []
    )
    return tuple(combine(statement, forward, backward))


def followed(flow: Flow, tube: Sequence[Box]) -> list[Box]:
    boxes = []
    for claim in tube:
        swept = flow.sweep(claim)
        if not flow.confirms(claim, swept):
            direction = "backward" if flow.backward else "forward"
            raise InputError(f"step {flow.done} of the {direction} tube does not hold every trajectory")
        boxes.append(flow.advance(swept))
    return boxes


def combine(statement: Statement, forward: Sequence[Box], backward: Sequence[Box]) -> list[Box]:
    left = list(backward)
    if statement.free_time and left:  # the end may come sooner than the horizon, by up to so many steps
        sooner = math.ceil(len(left) * (1 - statement.earliest / float(statement.horizon))) + 1
        left = [hull(backward[max(k - max(sooner, 0), 0) : k + 1]) for k in range(len(left))]
    if not (forward and left):
        return list(forward or left[::-1] or [statement.state_box])
    return [tuple(map(meet, a, b)) for a, b in zip(forward, left[::-1])]


@lru_cache(maxsize=16)
def _spans(horizon: sp.Expr, steps: int) -> list[Interval]:
    step = intervals.enclose(horizon / steps)
    return [multiply((k, k + 1), step) for k in range(steps)]


def during(statement: Statement, boxes: Sequence[Box], times: Interval) -> Box | None:
    """A box that holds every admissible trajectory over a span of time; None if there is none then."""
    if not statement.infinite:
        spans = _spans(statement.horizon, len(boxes))
        boxes = [box for box, span in zip(boxes, spans) if max(span[0], times[0]) <= min(span[1], times[1])]
    bounds = held(statement, times)
    occupied = [inside for box in boxes if not is_empty(inside := tuple(map(meet, box, bounds)))]
    return hull(occupied) if occupied else None


def earliest_end(statement: Statement, boxes: Sequence[Box]) -> float:
    """No trajectory ends sooner, since the boxes before then miss the target."""
    spans = _spans(statement.horizon, len(boxes)) if statement.horizon.is_finite else []
    meeting = (span[0] for span, box in zip(spans, boxes) if not is_empty(tuple(map(meet, box, statement.target_box))))
    return next(meeting, 0.0)
