"""The predictive law: at each sample, the first input of the best plan over a short time, with v as the cost to go."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from sosctrl.concurrency import cached_property
from sosctrl.control.breaches import Run
from sosctrl.control.predictive import INTERVALS, Lookahead, Outlook
from sosctrl.control.simulate import Steering, default_steps, held_step
from sosctrl.control.symbolic import chebyshev_terms
from sosctrl.control.system import completing
from sosctrl.feedback.piecewise import ChartMap
from sosctrl.problem.expressions import TIME
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial

_SAMPLES, _SAMPLES_WITHOUT_END = 72, 150  # over a whole run
_KEPT = 1e-5  # a plan keeps the constraints if its breach is below this
_RETRY = 6  # samples
_ON_THE_PLAN = 1e-7  # of each state's motion
_ENDING = 1.5  # and may last this many lookaheads, since v is least exact where it is steep, next to the target
_NEAR_THE_END = 0.5  # with a free time, plans that finish are tried from this share of the usual duration on


class PredictiveController:
    """A sampled law ``u = controller(t, x)``. Call it every :attr:`period` seconds, and hold its result in between.

    Each call solves a small problem over :attr:`lookahead` seconds, starting from the last call's plan if that fits.
    Once the end is in sight, the problem's own target and terminal cost take the place of v.
    """

    def __init__(
        self,
        geometry: ChartMap,
        v: Sequence[Sequence[Polynomial]],
        multipliers: Sequence[float],
        pilot: Steering,
        usual: Run,
        duration: float,
    ) -> None:
        self._geometry = geometry
        self._system = usual.system
        self._multipliers = multipliers
        self._pilot = pilot
        self._usual = usual
        self._table = geometry.table([p for sheet in v for p in sheet])
        statement = self._system.statement
        self._duration = duration if statement.free_time and duration > 0 else self._system.span
        #: The time between samples.
        self.period = self._duration / (_SAMPLES_WITHOUT_END if statement.infinite else _SAMPLES)
        #: How far it looks ahead.
        self.lookahead = INTERVALS * self.period
        self._substeps = max(2, default_steps(self._system, usual.states[:, 0]) // 400)
        self._last: Outlook | None = None
        #: With a free time, the last plan that tried to finish.
        self._ending: Outlook | None = None
        self._waypoints = [float(time) for (time, _), _ in statement.waypoints]
        self._owed = np.zeros(self._system.m)

    @cached_property
    def _problem(self) -> Lookahead:
        geometry, system, usual, exponents = self._geometry, self._system, self._usual, self._table.exponents
        count, statement = geometry.lifting.coordinates, system.statement

        def cost_to_go(at_end: Callable[[Sequence[sp.Expr]], Any], numbers: Any) -> Any:
            z = (at_end(geometry.meanings[:count]) - numbers[:count]) * numbers[count : 2 * count]
            terms = chebyshev_terms(z, exponents)
            return casadi.dot(numbers[2 * count :], terms) * at_end([sp.exp(-statement.discount * TIME)])

        running = system.rate_formulas[system.n] - sum(
            m * c.expression for m, c in zip(self._multipliers, statement.integral)
        )
        scales = usual.scales[:, 0] * 0.5, np.minimum(geometry.half, usual.input_scales + 0.1 * geometry.half)
        boxes = (
            np.column_stack([rows.mean(axis=1) - half, rows.mean(axis=1) + half])
            for rows, half in zip((usual.states, usual.inputs), scales)
        )
        size = float(np.nan_to_num(np.ptp(usual.costs()), posinf=0)) or 1.0
        return Lookahead(
            system,
            running,
            cost_to_go,
            2 * count + len(exponents),
            (next(boxes), next(boxes)),
            (size, self.period),
            self._substeps,
        )

    def __call__(self, t: float, x: ArrayLike) -> np.ndarray:
        """The inputs for one time and one state; NaN if those are not finite."""
        return self._with_algebraic(t, x)[: len(self._system.statement.controls)]

    def _with_algebraic(self, t: float, x: ArrayLike) -> np.ndarray:
        time, states, _, shape = self._geometry.points(t, x)
        plans = (
            self._plan(float(s), state) if np.isfinite([s, *state]).all() else None for s, state in zip(time, states.T)
        )
        inputs = [np.full(self._system.m, np.nan) if plan is None else plan.inputs[:, 0] for plan in plans]
        return np.array(inputs).T.reshape(self._system.m, *shape)

    def _plan(self, t: float, x: np.ndarray) -> Outlook:
        statement, left = self._system.statement, self._system.horizon - t
        t = 0.0 if statement.infinite else t
        guess = self._continued(t, x)
        self._ending = self._ending if guess and self._ending and np.isfinite(self._ending.cost) else None
        plan = guess if guess and self._still_holds(guess, x) else self._solve(guess or self._piloted(t, x), x)
        # Another guess may keep the constraints. Once that has failed, it is tried only now and then.
        if guess and not plan.breach < _KEPT and (guess.breach < _KEPT or not round(t / self.period) % _RETRY):
            plan = min(plan, self._solve(self._piloted(t, x), x), key=lambda candidate: candidate.cost)
        if (
            statement.free_time
            and not plan.final
            and t >= statement.earliest
            and t + self.lookahead > _NEAR_THE_END * self._duration
        ):
            longest = min(_ENDING * self.lookahead, left) / INTERVALS
            # The first interval keeps its length: that input is the one that is held.
            first = (
                replace(self._ending, time=t) if guess and self._ending else replace(plan, final=True, multipliers=None)
            )
            self._ending = ending = self._solve(first, x, np.r_[0, np.ones(INTERVALS - 1)], longest)
            if ending.breach < _KEPT and self._is_time_to_end(ending, plan):
                in_sight = ending.lengths.sum() < self.lookahead - self.period
                going_on, plan = plan, self._on_the_grid(ending)
                plan = (
                    self._solve(plan, x) if in_sight else replace(plan, final=False, multipliers=going_on.multipliers)
                )
        self._last = plan if np.isfinite(plan.cost) else None
        return self._rounded(self._last or self._piloted(t, x), x, fresh=guess is None)

    def _still_holds(self, plan: Outlook, x: np.ndarray) -> bool:
        """What is left of a plan that reaches the end is the best plan, as long as the state keeps to it."""
        is_on_it = np.all(np.abs(plan.states[:, 0] - x) <= _ON_THE_PLAN * self._usual.scales[:, 0])
        return bool(plan.final and self._last and self._last.final and plan.breach < _KEPT and is_on_it)

    def _rounded(self, plan: Outlook, x: np.ndarray, fresh: bool) -> Outlook:
        """A plan may mix the values of an input. The nearest one is held, and what it was out by is made up later."""
        if not self._system.choices:
            return plan
        wanted, inputs = plan.inputs[:, 0] + self._owed * (not fresh), plan.inputs.copy()
        inputs[:, 0] = self._system.saturate(plan.time, x, wanted)
        self._owed = np.where([j in self._system.choices for j in range(self._system.m)], wanted - inputs[:, 0], 0)
        return replace(plan, inputs=inputs)

    def _is_time_to_end(self, ending: Outlook, going_on: Outlook) -> bool:
        """v is a lower bound, so going on looks a little cheaper than it is."""
        return ending.cost <= going_on.cost + 0.05 * max(abs(ending.cost), float(np.ptp(self._usual.costs())))

    def _continued(self, t: float, x: np.ndarray) -> Outlook | None:
        """The last plan from now on, if it was made for about this time and state."""
        last = self._last
        if last is None:
            return None
        count = 1 if self._system.statement.infinite else round((t - last.time) / self.period)
        if not 0 <= count < INTERVALS or np.any(np.abs(last.states[:, count] - x) > 0.2 * self._usual.scales[:, 0]):
            return None
        later = replace(last.after(count), time=t)
        if self._system.statement.free_time and later.final:
            return later if later.lengths.any() else None
        return self._fitted(later)

    def _fitted(self, plan: Outlook) -> Outlook:
        """With intervals of one period, as far as the horizon and the next waypoint allow."""
        stop = min(
            (time for time in self._waypoints if time > plan.time + 1e-6 * self.period), default=self._system.horizon
        )
        left = stop - plan.time
        lengths = np.clip(left - self.period * np.arange(INTERVALS), 0, self.period)
        return replace(
            plan,
            lengths=lengths * (lengths > 1e-9 * self.period),
            final=stop == self._system.horizon and left <= self.lookahead * (1 + 1e-9),
        )

    def _on_the_grid(self, plan: Outlook) -> Outlook:
        """The same plan in intervals of one period, so that holding each input for that long follows it."""
        nodes = np.r_[0, np.cumsum(plan.lengths)]
        lengths = np.clip(nodes[-1] - self.period * np.arange(INTERVALS), 0, self.period)
        at = np.r_[0, np.cumsum(lengths)]
        inputs = plan.inputs[:, np.clip(np.searchsorted(nodes, at[:-1] + lengths / 2) - 1, 0, INTERVALS - 1)]
        return replace(
            plan,
            lengths=lengths,
            states=np.array([np.interp(at, nodes, row) for row in plan.states]),
            inputs=inputs,
            multipliers=None,
        )

    def _piloted(self, t: float, x: np.ndarray) -> Outlook:
        """The moment controller's run, which knows which way is best globally."""
        plan = self._fitted(Outlook(t, np.zeros(0), np.zeros(0), np.zeros(0), False))
        states, inputs, reach = [x], [], 2 * self._usual.scales[:, 0]
        for start, length in zip(t + np.cumsum(plan.lengths) - plan.lengths, plan.lengths):
            inputs.append(np.nan_to_num(self._pilot(start, states[-1][:, None])[:, 0]))
            following = held_step(self._system, start, length, states[-1], inputs[-1], 1)[: self._system.n, -1]
            states.append(np.clip(np.nan_to_num(following), x - reach, x + reach))
        return replace(plan, states=np.array(states).T, inputs=np.array(inputs).T.reshape(self._system.m, INTERVALS))

    def _solve(self, guess: Outlook, x: np.ndarray, shares: np.ndarray | None = None, longest: float = 0) -> Outlook:
        geometry, count = self._geometry, self._geometry.lifting.coordinates
        piece = bisect_left(geometry.cuts, guess.time + guess.lengths.sum())
        end = geometry.scaled_points(
            guess.time + guess.lengths.sum() * (1 - 1e-12), guess.states[:, -1:], geometry.middle
        )
        sheets = self._table.coefficients[piece :: len(geometry.frames)]  # the largest where the guess ends is taken
        numbers = np.r_[
            geometry.frames[piece].centres[:count],
            geometry.slopes[piece][:count],
            sheets[np.argmax(sheets @ basis.evaluate(self._table.exponents, end)[:, 0])],
        ]
        box = np.array(geometry.scaled.atlas.cells[piece].box[: self._system.n])
        if shares is not None or not (guess.final and self._system.statement.free_time):
            return self._problem.solve(
                guess, x, numbers, box, np.zeros(INTERVALS) if shares is None else shares, longest
            )
        # With a free time the last interval has any length. One is added where that is not enough, and otherwise one
        # is dropped: an interval that idles at the target is a local minimum.
        best = None
        last = max(int(np.count_nonzero(guess.lengths)) - 1, 0)
        left = self._system.horizon - guess.time
        for _ in range(INTERVALS):
            longest = max(min(self.period, left - last * self.period), 0)
            guess = replace(guess, lengths=np.clip((last + 0.5 - np.arange(INTERVALS)) * self.period, 0, self.period))
            plan = self._problem.solve(guess, x, numbers, box, np.eye(INTERVALS)[last], longest)
            if best and plan.cost >= best.cost - 1e-9 * abs(best.cost):
                break
            best, guess = plan, plan if np.isfinite(plan.cost) else guess
            last += 1 if plan.lengths[last] > 0.999 * self.period else -1
            if not 0 <= last < INTERVALS:
                break
        assert best is not None
        return best

    def __repr__(self) -> str:
        return f"<Controller that looks {self.lookahead:.3g} ahead, every {self.period:.3g}>"


def prepared(law: PredictiveController) -> Lookahead:
    """Its small problem, which is otherwise built at its first call."""
    return law._problem


def _ends_now(plan: Outlook, period: float) -> bool:
    return bool(plan.final and plan.lengths[1:].sum() < 1e-6 * period)


def held_inputs(law: PredictiveController) -> Callable[[float, np.ndarray], np.ndarray]:
    """For an integrator: the law is asked as a period begins, or when first needed, and its answer is held.

    The integrator looks beyond the end of the last plan for the nearest approach, and gets no new plan for that.
    """
    answers: dict[int, tuple[float, np.ndarray, np.ndarray]] = {}
    law._last = None

    def inputs(t: float, x: np.ndarray) -> np.ndarray:
        count = math.floor(t / law.period + 1e-11)
        if count not in answers and count - 1 in answers and law._last and _ends_now(law._last, law.period):
            answers[count] = answers[count - 1]
        # It is asked again if a jump came before that time.
        if count not in answers or (answers[count][0] == t and not np.array_equal(answers[count][1], x)):
            answers[count] = t, x, law._with_algebraic(t, x[: law._system.n])
        system, u = law._system, answers[count][2]
        return system.completed(t, x[: system.n], u) if system.statement.algebraic else u

    return inputs


def predictive_loop(law: PredictiveController, x: np.ndarray, t: float = 0.0, until: float = np.inf) -> Run:
    """The closed loop from a state, until the plan ends."""
    system, law._last = completing(law._system) if law._system.statement.algebraic else law._system, None
    values = np.r_[x, np.zeros(len(system.rate_formulas) - system.n)]
    until = min(until, system.span)
    parts = []
    while t < until - 1e-9 * law.period and np.isfinite(values).all():
        plan = law._plan(t, values[: system.n])
        length = min(plan.lengths[0], until - t)
        steps = held_step(system, t, length, values[: system.n], plan.inputs[:, 0], 2 * law._substeps)
        steps[system.n :] += values[system.n :, None]
        times = np.linspace(t, t + length, steps.shape[1])
        parts.append((times, steps, np.repeat(plan.inputs[:, :1], len(times), axis=1)))
        t, values = times[-1], steps[:, -1]
        if _ends_now(plan, law.period):
            break
    time, values, inputs = (np.concatenate(part, axis=-1) for part in zip(*parts))
    inputs = system.completed(time, values[: system.n], inputs) if system.statement.algebraic else inputs
    return Run(system, time, values, inputs)
