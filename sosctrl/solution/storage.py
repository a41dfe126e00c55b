"""A whole solution as versioned JSON."""

import json
from collections.abc import Mapping
from dataclasses import fields as dataclass_fields
from typing import Any

import numpy as np
import sympy as sp

from sosctrl import fields, limits
from sosctrl.certificate import format as certificates
from sosctrl.certificate.verdict import verify
from sosctrl.control.trajectory import Trajectory
from sosctrl.errors import InputError, located
from sosctrl.files import PathLike, check_format, read_json, write_text
from sosctrl.model.atlas import Atlas
from sosctrl.problem.problem import Problem
from sosctrl.relaxation.scaled import Scaled
from sosctrl.solution.controllers import MomentController
from sosctrl.solution.moments import SIGMAS
from sosctrl.solution.piecewise import Geometry
from sosctrl.solution.solution import Parts, Solution
from sosctrl.sos.polynomial import Polynomial

FORMAT, VERSION = "sosctrl-solution", 1
_MANY = 10_000


def _optional(read: Any) -> Any:
    return lambda value: None if value is None else read(value)


def _texts(value: Any) -> tuple[str, ...]:
    return fields.each(value, fields.text, _MANY)


def _figures(value: Any) -> dict[str, Any]:
    return {key: item if type(item) is int else _NUMBER(item) for key, item in fields.table(value).items()}


_NUMBER = _optional(fields.number)
_SCALARS: dict[str, Any] = {
    **dict.fromkeys(("status", "form", "solver"), fields.text),
    **dict.fromkeys(("degree", "pieces"), fields.whole),
    **dict.fromkeys(("seconds", "_gap_floor"), fields.number),
    **dict.fromkeys(
        ("dual_value", "primal_value", "error", "upper_bound", "controller_cost", "controller_miss"), _NUMBER
    ),
    "notes": _texts,
    "history": lambda value: fields.each(value, _figures, _MANY),
    "timings": _figures,
}


def save_solution(solution: Solution, path: PathLike) -> None:
    write_text(path, json.dumps(encode(solution), allow_nan=False))


def load_solution(path: PathLike) -> Solution:
    """Read a solution that :meth:`Solution.save` or ``--out`` wrote. Its certificate is checked again."""
    with located(str(path)):
        solution = decode(read_json(path))
        if certificate := solution.certificate:
            if certificate.problem != solution.problem._document:
                raise InputError("its certificate is about another problem")
            if not (verdict := verify(certificate)):
                raise InputError(f"its certificate is not valid: {verdict.reason}")
    return solution


def encode(solution: Solution) -> dict[str, Any]:
    scalars = {key.lstrip("_"): getattr(solution, key) for key in _SCALARS}
    trajectory = solution.trajectory
    return {
        "format": FORMAT,
        "version": VERSION,
        "problem": solution.problem._document,
        "figures": {key: list(value) if isinstance(value, tuple) else value for key, value in scalars.items()},
        "trajectory": trajectory and {key: np.asarray(value).tolist() for key, value in vars(trajectory).items()},
        "certificate": solution.certificate and certificates.encode(solution.certificate),
        "relaxation": solution._parts and _encode_parts(solution._parts),
    }


def _encode_parts(parts: Parts) -> dict[str, Any]:
    def nested(groups: Any) -> list[list[Any]]:
        return [
            [p and {"exponents": p.exponents.tolist(), "coefficients": p.values.tolist()} for p in own]
            for own in groups
        ]

    atlas = parts.geometry.scaled.atlas
    return {
        "cells": [certificates.encode_cell(cell) for cell in atlas.cells],
        "kept_angles": list(atlas.keep),
        "functions": {name: nested(groups) for name, groups in parts.functions.items()},
        "measures": {name: nested(groups) for name, groups in parts.measures.items()},
        "multipliers": list(parts.multipliers),
        "controller": nested(zip(*(table.polynomials() for table in parts.controller._tables))),
        "cutoff": parts.controller.cutoff,
        "initial": parts.initial.tolist(),
    }


def decode(data: Any, symbols: Mapping[str, sp.Symbol] | None = None) -> Solution:
    check_format(data, FORMAT, VERSION)
    fields.table(data, ("format", "version", "problem", "figures", "trajectory", "certificate", "relaxation"))
    problem = Problem._from_document(data["problem"], None, symbols)
    with located("figures"):
        figures = fields.table(data["figures"], [key.lstrip("_") for key in _SCALARS])
        found = {key: read(figures[key.lstrip("_")]) for key, read in _SCALARS.items()}
        if found["degree"] > limits.DEGREE or found["_gap_floor"] <= 0:
            raise InputError("the degree or the gap's floor is out of range")
    readers = {
        "trajectory": lambda value: _decode_trajectory(value, problem),
        "certificate": certificates.decode,
        "relaxation": lambda value: _decode_parts(value, problem),
    }
    for key, read in readers.items():
        with located(key):
            found["_parts" if key == "relaxation" else key] = _optional(read)(data[key])
    return Solution(problem=problem, **found)


def _decode_trajectory(data: Any, problem: Problem) -> Trajectory:
    fields.table(data, [field.name for field in dataclass_fields(Trajectory)])
    time, states, inputs = (fields.array(data[key], rank) for key, rank in (("time", 1), ("states", 2), ("inputs", 2)))
    inputs = inputs if len(inputs) else np.zeros((0, len(time)))
    names = _texts(data["state_names"]), _texts(data["input_names"])
    counts = len(problem.states), len(problem.inputs)
    if (
        not len(time)
        or [states.shape, inputs.shape] != [(n, len(time)) for n in counts]
        or tuple(map(len, names)) != counts
    ):
        raise InputError("the arrays do not fit the problem")
    cost, miss, violation = (_NUMBER(data[key]) for key in ("cost", "miss", "violation"))
    worst = _optional(fields.text)(data["worst"])
    return Trajectory(time, states, inputs, *names, cost, miss, violation, worst, data["admissible"] is True)


def _decode_parts(data: Any, problem: Problem) -> Parts:
    fields.table(
        data,
        ("cells", "kept_angles", "functions", "measures", "multipliers", "controller", "cutoff", "initial"),
    )
    statement = problem._statement
    cells = fields.each(data["cells"], certificates.decode_cell, limits.PIECES)
    initial, multipliers = fields.array(data["initial"], 1), fields.array(data["multipliers"], 1)
    lengths = {len(initial), *(len(cell.box) for cell in cells)}
    if not cells or lengths != {len(statement.states)} or len(multipliers) != len(statement.integral):
        raise InputError("the cells, the initial state or the multipliers do not fit the problem")
    if not np.isfinite([cell.times for cell in cells]).all():
        raise InputError("the times of a cell must be finite")
    geometry = Geometry(problem, Scaled(Atlas(statement, cells, _texts(data["kept_angles"]))))
    size, m = geometry.frames[0].size, len(statement.inputs)

    def polynomial(value: Any) -> Polynomial:
        series = certificates.decode_series(value)
        if len(series.exponents) and series.exponents.shape[1] != size:
            raise InputError("a polynomial has the wrong number of variables")
        return Polynomial.known(series.exponents.reshape(-1, size), series.coefficients)

    def nested(value: Any, count: int, read: Any = polynomial) -> list[Any]:
        groups = fields.each(value, lambda own: list(fields.each(own, read, limits.PIECES)), limits.VARIABLES)
        if len(groups) != count or any(len(own) != len(cells) for own in groups):
            raise InputError("there must be one polynomial for each piece and each input")
        return list(groups)

    functions = fields.table(data["functions"], ("v", "w", "p", "q"))
    measures = fields.table(data["measures"], ("mu", "mu_T", "gamma", *SIGMAS))
    laws = nested(data["controller"], m)
    tables = [geometry.table([law[i] for law in laws]) for i in range(len(cells))]
    return Parts(
        geometry,
        {name: nested(value, m if name == "p" else 1) for name, value in functions.items()},
        tuple(multipliers.tolist()),
        {
            name: nested(value, m if name in SIGMAS else 1, _optional(polynomial) if name == "mu_T" else polynomial)
            for name, value in measures.items()
        },
        MomentController(geometry, tables, fields.number(data["cutoff"])),
        initial,
    )
