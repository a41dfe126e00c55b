"""Each part of a certificate as JSON, and back. Reading checks types and sizes, and nothing else."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields as dataclass_fields
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

from sosctrl import fields, limits
from sosctrl.certificate.loop_parts import LoopTheorem, Rest, Section
from sosctrl.certificate.parts import (
    STEPS,
    HybridWitness,
    Passing,
    Proof,
    Series,
    Square,
    Stay,
    Step,
    Theorem,
    ValueClaim,
    Witness,
)
from sosctrl.errors import InputError, located, shorten
from sosctrl.model.atlas import Cell
from sosctrl.model.closed_loop import Frame, Schedule
from sosctrl.model.graph import EDGES, FACTS, FUNCTIONS, Envelope, Fact, Graph, Knots, Passage, Patch, Scale, Variable
from sosctrl.model.invariants import Invariant
from sosctrl.model.narrowing import Floors, Limits
from sosctrl.model.reach import Tubes

Value = TypeVar("Value")
Reader = Callable[[Any], Value]


def encoded(value: Any) -> Any:
    """A part is an object with its fields as keys. An infinite number is null, and its place gives its sign."""
    if isinstance(value, Proof):
        multiples = [{"equality": index, "by": encoded(series)} for index, series in value.multiples]
        return {"squares": encoded(value.squares), "multiples": multiples}
    if is_dataclass(value):
        return {field.name: encoded(getattr(value, field.name)) for field in dataclass_fields(value)}
    if isinstance(value, dict):
        return {key: encoded(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encoded(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return None if isinstance(value, float) and math.isinf(value) else value


def record(
    make: Callable[..., Value], later: Mapping[str, Any] | None = None, /, **readers: Reader[Any]
) -> Reader[Value]:
    """``later`` has the keys that earlier versions lack, with what stands for each there."""

    def read(data: Any) -> Value:
        data = fields.table({**(later or {}), **fields.table(data)}, readers)
        parts = {}
        for key, reader in readers.items():
            with located(key):
                parts[key] = reader(data[key])
        return make(**parts)

    return read


def many(read: Reader[Value], limit: int) -> Reader[tuple[Value, ...]]:
    return lambda data: fields.each(data, read, limit)


def optional(read: Reader[Any], default: Any = None) -> Reader[Any]:
    return lambda data: default if data is None else read(data)


def _one_of(known: tuple[Any, ...]) -> Reader[Any]:
    def read(data: Any) -> Any:
        if type(data) is not type(known[0]) or data not in known:
            raise InputError(f"expected one of {', '.join(map(str, known))}, not {shorten(data)}")
        return data

    return read


def _shift(data: Any) -> int:
    if type(data) is not int or abs(data) > 100_000:
        raise InputError("expected a whole number within the limit of 100000")
    return data


def _series(exponents: np.ndarray, coefficients: np.ndarray) -> Series:
    if len(exponents) != len(coefficients):
        raise InputError("a polynomial needs one coefficient for each row of exponents")
    return Series(exponents, coefficients)


def _square(weights: tuple[str, ...], basis: np.ndarray, factor: np.ndarray) -> Square:
    if not factor.shape[1] <= len(factor) == len(basis) <= limits.GRAM_SIDE:
        raise InputError(f"a factor needs one row for each basis polynomial, up to a limit of {limits.GRAM_SIDE}")
    return Square(weights, basis, factor)


def _pair(first: Reader[Any], second: Reader[Any], what: str) -> Reader[tuple[Any, Any]]:
    def read(data: Any) -> tuple[Any, Any]:
        if not isinstance(data, list) or len(data) != 2:
            raise InputError(f"expected {what}")
        return first(data[0]), second(data[1])

    return read


_flag = _one_of((True, False))
_most = 100 * limits.CONSTRAINTS
box = many(fields.interval, limits.VARIABLES + 1)
cell = record(Cell, times=fields.interval, box=box)
series = record(_series, exponents=fields.exponents, coefficients=lambda data: fields.array(data, 1))
numbers = many(fields.number, 10 * limits.CONSTRAINTS)
tube = many(box, limits.TUBE_STEPS)
_proof = record(
    Proof,
    squares=many(
        record(_square, weights=many(fields.text, 16), basis=fields.exponents, factor=lambda d: fields.array(d, 2)),
        _most,
    ),
    multiples=many(record(lambda equality, by: (equality, by), equality=fields.whole, by=series), _most),
)


def proofs(data: Any) -> dict[str, Proof]:
    return {name: _proof(proof) for name, proof in fields.table(data).items()}


_envelope = record(
    Envelope, argument=fields.text, over=fields.interval, coefficients=many(fields.number, limits.EXPONENT)
)
_scale = record(Scale, range=fields.interval, confined=_flag, less=optional(_envelope))
_set: dict[str, Reader[Any]] = {
    "box": box,
    "scales": many(optional(_scale), limits.LIFTED_VARIABLES),
    "facts": many(record(Fact, source=_one_of(FACTS), index=fields.whole, shift=_shift), 10 * limits.CONSTRAINTS),
}
_part = record(Patch, {"parts": []}, **_set, parts=many(fields.table, 0))
_patch = record(Patch, {"parts": []}, **_set, parts=many(_part, limits.PARTS))
_passage = record(Passage, kind=_one_of(EDGES), source=fields.whole, target=optional(fields.whole))
graph = record(
    Graph,
    {"knots": None},
    knots=optional(record(Knots, variable=fields.whole, values=many(fields.number, limits.PARTS))),
    variables=many(record(Variable, function=_one_of(FUNCTIONS), of=fields.text), limits.LIFTED_VARIABLES),
    coordinates=fields.whole,
    cells=many(_patch, limits.PIECES),
    edges=many(_pair(_passage, _patch, "a passage and its set"), limits.EDGES),
)
_witness = record(
    Witness,
    graph=graph,
    costs=_flag,
    v=many(series, limits.EDGES),
    starts=many(series, limits.INITIAL_POINTS),
    multipliers=numbers,
    proofs=proofs,
)
_ceiling, _floor = optional(fields.number, math.inf), optional(fields.number, -math.inf)
trajectory_limits = record(
    Limits,
    {"earliest": 0, "corridor": [], "transitions": None, "energies": [], "mode": None},
    states=box,
    inputs=box,
    target=box,
    horizon=_ceiling,
    earliest=fields.number,
    corridor=many(_pair(fields.interval, box, "a span of time and its box"), limits.TUBE_STEPS),
    transitions=optional(fields.whole, math.inf),
    energies=many(_pair(fields.whole, fields.number, "an input and its energy"), limits.VARIABLES),
    mode=optional(fields.text),
)
_tubes = record(Tubes, forward=tube, backward=tube, proportional=many(fields.whole, limits.VARIABLES))
_passing = record(Passing, graph=graph, proofs=proofs)
_hybrid_witness = record(
    HybridWitness,
    implied=many(many(trajectory_limits, limits.STEPS), limits.MODES),
    counted=_flag,
    cuts=many(fields.number, limits.PIECES),
    costs=_flag,
    toll=fields.number,
    stays=many(optional(record(Stay, entry=box, tubes=_tubes, witness=_witness)), limits.NODES),
    passings=many(optional(_passing), limits.EDGES),
)
_step = record(
    Step,
    {"invariant": None},
    invariant=optional(record(Invariant, of=fields.text, **dict.fromkeys(("growth", "supply", "price"), fields.text))),
    kind=_one_of(tuple(STEPS)),
    limits=trajectory_limits,
    floors=record(Floors, running=_floor, terminal=_floor, integrands=many(fields.interval, 10 * limits.CONSTRAINTS)),
    tubes=_tubes,
    witness=optional(lambda data: (_hybrid_witness if "stays" in fields.table(data) else _witness)(data)),
)
_granted = {"assumed": optional(trajectory_limits), "discount": fields.number}
steps = many(_step, limits.STEPS)
theorem = record(
    Theorem,
    {"potential": None},
    bound=_ceiling,
    steps=steps,
    cutoff=_ceiling,
    potential=optional(fields.text),
    **_granted,
)
value_claim = record(ValueClaim, margin=fields.number, step=_step, **_granted)

_rows = many(numbers, limits.VARIABLES)
_frame = record(Frame, centre=_rows, axes=_rows)
_regimes = many(_pair(fields.whole, fields.whole, "the first and the last regime"), limits.VARIABLES)
_texts = many(fields.text, limits.VARIABLES)
_section = record(
    Section,
    times=fields.interval,
    frame=_frame,
    barrier=series,
    errors=numbers,
    rates=numbers,
    regimes=_regimes,
    depths=numbers,
    knots=many(fields.number, limits.PARTS),
    ceiling=many(series, limits.PARTS + 1),
)
loop_theorem = record(
    LoopTheorem,
    law=record(Schedule, times=numbers, formulas=many(_texts, limits.PIECES)),
    period=fields.number,
    noise=numbers,
    rounding=numbers,
    starts=box,
    sections=many(_section, limits.PIECES),
    rest=optional(record(Rest, goal=_texts, frame=_frame, regimes=_regimes, decay=fields.number, tail=_ceiling)),
    miss=numbers,
    breaches=numbers,
    sheet=optional(fields.whole),
    surplus=_ceiling,
    evidence=lambda data: {name: _passing(entry) for name, entry in fields.table(data).items()},
)
