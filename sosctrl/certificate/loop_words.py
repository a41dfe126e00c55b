"""A guarantee in words."""

import decimal
import math

import sympy as sp

from sosctrl.certificate.loop_parts import LoopTheorem
from sosctrl.problem.plant import Plant
from sosctrl.problem.printing import readable


def at_most(value: float, digits: int = 3) -> str:
    """Rounded up, so that it stays true."""
    return f"{float(decimal.Context(digits, decimal.ROUND_CEILING).create_decimal(value)):g}"


def _exactly(value: sp.Expr) -> str:
    """As a decimal, where a short one is exact."""
    text = f"{float(value):.12g}"
    return text if sp.Rational(text) == value else readable(value)


def misses(plant: Plant, theorem: LoopTheorem) -> dict[str, float]:
    """By state, and by the text of each terminal constraint."""
    names = [*map(str, plant.statement.states), *(condition.text for condition in plant.statement.terminal)]
    converges = theorem.rest and theorem.rest.tail < math.inf
    found = dict.fromkeys(names, 0.0)
    for name, miss in () if converges else zip(names, theorem.miss):
        found[name] = max(found[name], miss)
    return found


def claims_in_words(plant: Plant, theorem: LoopTheorem, maximises: bool) -> list[str]:
    where = "region" if theorem.rest else "funnel"
    lines = [f"The {where} holds these starts: {_box(plant, theorem)}."] if theorem.starts else []
    broken = breaches_in_words(plant, theorem)
    kept = f"may break {'; '.join(broken)}, and keeps any other constraint" if broken else "keeps every constraint"
    lines.append(f"From anywhere in the {where}, the closed loop stays in it and {kept}.")
    lines += _ending(plant, theorem, "gains at least" if maximises else "costs at most")
    if theorem.sheet is not None:
        middle = ", with each disturbance at the middle of its range," * bool(plant.disturbances)
        lines.append(f"From each start, W is worse than the optimum{middle} by at most {at_most(theorem.surplus)}.")
    return lines + _conditions(plant, theorem)


def breaches_in_words(plant: Plant, theorem: LoopTheorem) -> list[str]:
    return [f"{c.text} by up to {at_most(breach)}" for c, breach in zip(plant.constraints, theorem.breaches) if breach]


def _box(plant: Plant, theorem: LoopTheorem) -> str:
    sides = zip(plant.statement.states, theorem.starts)
    return ", ".join(f"{x} = {low!r}" if low == high else f"{low!r} <= {x} <= {high!r}" for x, (low, high) in sides)


def _ending(plant: Plant, theorem: LoopTheorem, costs: str) -> list[str]:
    near = ", ".join(f"{at_most(miss)} in {name}" for name, miss in misses(plant, theorem).items() if miss)
    if theorem.rest:
        goal = ", ".join(f"{x} = {value}" for x, value in zip(plant.statement.states, theorem.rest.goal))
        if theorem.rest.tail < math.inf:
            return [f"It converges to {goal}, and over all time it {costs} W(x)."]
        return [
            f"It comes to stay within {near} of {goal}.",
            f"Until it comes to stay, it {costs} W(x).",
        ]
    statement = plant.statement
    end = repr(theorem.sections[-1].times[1]) if statement.free_time else _exactly(statement.horizon)
    if not near:
        is_aimed = statement.terminal or any(end.is_finite for ends in statement.target for end in ends)
        return [f"It ends at t = {end}{' on the target' * bool(is_aimed)}, and {costs} W(t, x)."]
    return [
        f"It ends at t = {end}, off the target by at most {near}, and {costs} W(t, x).",
        "So W belongs to the problem whose target is wider by that much. The optimum is that of the stated target.",
    ]


def _conditions(plant: Plant, theorem: LoopTheorem) -> list[str]:
    statement = plant.statement
    ranges = zip(plant.disturbances, statement.input_ranges[plant.m :])
    items = [f"any signal {_exactly(lower)} <= {w} <= {_exactly(upper)}" for w, (lower, upper) in ranges]
    items += [f"samples held for up to {theorem.period!r}"] * bool(theorem.period and plant.m)
    noises = zip(statement.states, theorem.noise)
    items += [f"errors of up to {noise!r} in {x} as measured" for x, noise in noises if noise]
    return [f"This holds with {'; '.join(items)}."] if items else []


def law_in_words(plant: Plant, theorem: LoopTheorem) -> list[str]:
    law = theorem.law
    if not plant.m:
        return []
    is_timed = len(law.times) > 1
    lines = ["The law, before it is saturated" + ", and blended linearly between these times" * is_timed + ":"]
    for time, row in zip(law.times, law.formulas):
        lines += [f"  {f'at t = {time!r}: ' * is_timed}{u} = {text}" for u, text in zip(plant.controls, row)]
    return lines
