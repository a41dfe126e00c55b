"""Certificates of format version 1, which left the variables and the constraints for the checker to derive.

This writes out what that version meant. It proves nothing: the result goes through the checker like any other.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import sympy as sp

from sosctrl.certificate.parts import Proof, Series, Step, Theorem, Witness
from sosctrl.errors import InputError
from sosctrl.model.angles import base_frequencies, phase, pure_angles
from sosctrl.model.atlas import Atlas, Cell
from sosctrl.model.chart import Chart, values_of
from sosctrl.model.cover import passages
from sosctrl.model.graph import Patch, Scale, Variable
from sosctrl.model.lifting import Lifting, written
from sosctrl.model.narrowing import Floors, Limits
from sosctrl.model.reach import Tubes
from sosctrl.problem.intervals import EVERYTHING, Box, enclose, hull, is_empty, is_point
from sosctrl.problem.statement import Statement


def atlas_of(statement: Statement, cells: Sequence[Cell], kept_angles: Collection[str]) -> Atlas:
    """The variables were time, the states that are not just angles, the cos and sin of each angle, and the inputs."""
    if not cells or any(len(cell.box) != len(statement.states) for cell in cells):
        raise InputError("there must be a cell, and every box needs one interval for each state")
    symbols, reach = statement.symbols, hull([(cell.times, *cell.box) for cell in cells])
    kept = [x for x in symbols[: len(reach)] if x not in pure_angles(statement) or x.name in kept_angles]
    variables = [Variable("value", written(x, symbols)) for x in kept]
    for symbol, side in zip(symbols, reach):
        for frequency in base_frequencies(statement, symbol):
            variables += [Variable(name, written(phase(symbol, frequency, side), symbols)) for name in ("cos", "sin")]
    inputs = [Variable("value", written(u, symbols)) for u in statement.inputs]
    lifting = Lifting(statement, variables + inputs, len(variables))
    edges = list(passages(statement, statement, [statement.state_box], cells, endings=True))
    if any(is_empty(box) for _, box in edges):
        raise InputError("the box of cell 0 does not hold the start")
    return Atlas(
        lifting,
        [_chart(lifting, (cell.times, *cell.box), reach, "running") for cell in cells],
        [(way, _chart(lifting, box, reach, way.kind)) for way, box in edges],
    )


def _chart(lifting: Lifting, states: Box, reach: Box, kind: str) -> Chart:
    statement, box = lifting.statement, (*states, *lifting.statement.input_box)
    wide = (*(given if is_point(given) else whole for given, whole in zip(states, reach)), *statement.input_box)
    scales = tuple(
        Scale(values_of(meaning, statement.symbols, box if meaning.is_Symbol else wide))
        if i < lifting.coordinates or kind == "running"
        else None
        for i, meaning in enumerate(lifting.meanings)
    )
    facts: list[tuple[str, int, sp.Expr]] = [("circle", circle.cosine, sp.S.One) for circle in lifting.circles]
    for circle in lifting.circles:
        index = statement.symbols.index(circle.symbol)
        lower, upper = box[index]
        narrower = index < len(reach) and box[index] != reach[index] and not is_point(box[index])
        if narrower and upper - lower < math.inf:
            width = circle.frequency * sp.Rational(upper) - circle.frequency * sp.Rational(lower)
            facts += [("arc", circle.cosine, sp.S.One)] * (enclose(width)[1] < 6.28)
    path = statement.path if kind == "running" else statement.state_path
    facts += [("path", i, c.expression) for i, c in enumerate(statement.path) if c in path and not c.implicit]
    held = zip(statement.states, statement.state_ranges)
    facts += [("fixed", i, x) for i, (x, ends) in enumerate(held) if ends[0] == ends[1] and x in lifting.places]
    for source, conditions, where in (
        ("initial", statement.initial, "start"),
        ("terminal", statement.terminal, "ending"),
    ):
        facts += [(source, i, c.expression) for i, c in enumerate(conditions) if kind == where and not c.implicit]
    chart = Chart(lifting, Patch(box, scales), kind)
    for source, index, _ in sorted(facts, key=lambda fact: _divides(fact[2])):
        chart.add(source, index)
    return chart


def _divides(expression: sp.Expr) -> bool:
    return any(power.exp.is_negative and power.base.free_symbols for power in expression.atoms(sp.Pow))


def theorem_of(
    statement: Statement,
    *,
    bound: float | None,
    cells: Sequence[Cell],
    kept_angles: Collection[str],
    tubes: Tubes,
    v: tuple[Series, ...],
    floors: tuple[Series, ...],
    multipliers: tuple[float, ...],
    proofs: dict[str, Proof],
) -> Theorem:
    atlas = atlas_of(statement, cells, kept_angles)
    charts = {f"running {i}": chart for i, chart in enumerate(atlas.running)}
    charts |= {name: chart for name, (_, chart) in zip(atlas.graph.edge_names, atlas.edges)}
    renumbered = {name: _renumbered(proof, charts[name]) if name in charts else proof for name, proof in proofs.items()}
    witness = Witness(atlas.graph, bound is not None, v, floors, multipliers, renumbered)
    nothing = Floors(-math.inf, -math.inf, (EVERYTHING,) * len(statement.integral))
    step = Step("bound", Limits.none(statement), nothing, tubes, witness)
    return Theorem(math.inf if bound is None else bound, (step,))


def _renumbered(proof: Proof, chart: Chart) -> Proof:
    """Inequalities and equalities were counted apart."""

    def number(facts: Collection[int], place: int) -> int:
        return list(facts)[place] if place < len(facts) else len(chart.patch.facts)

    def weight(name: str) -> str:
        return f"g{number(chart.inequalities, int(name[1:]))}" if re.fullmatch("g[0-9]{1,5}", name) else name

    return Proof(
        tuple(replace(square, weights=tuple(map(weight, square.weights))) for square in proof.squares),
        tuple((number(chart.equalities, place), series) for place, series in proof.multiples),
    )
