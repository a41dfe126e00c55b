"""The certificate as a value and as a JSON file. docs/certificates.rst describes both."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sosctrl import fields, limits
from sosctrl.errors import InputError, located
from sosctrl.files import PathLike, check_format, write_text
from sosctrl.model.atlas import Cell
from sosctrl.model.reach import Tubes
from sosctrl.problem.document import Document, canonical

FORMAT, VERSION = "sosctrl-certificate", 1


@dataclass(frozen=True, eq=False)
class Series:
    """A sum of products of Chebyshev polynomials. Each coefficient is exactly the double that it is."""

    exponents: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Square:
    """The product of the named nonnegative weights, times ``|factor' basis|^2``."""

    weights: tuple[str, ...]
    basis: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True, eq=False)
class Proof:
    """Why a polynomial is nonnegative on a set, up to a residual: squares, and multiples of equalities."""

    squares: tuple[Square, ...] = ()
    multiples: tuple[tuple[int, Series], ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A self-contained proof of a lower bound, or of infeasibility. :func:`sosctrl.verify` checks it."""

    problem: Document
    bound: float | None  # None claims that there is no admissible trajectory
    cells: tuple[Cell, ...]
    kept_angles: tuple[str, ...]
    tubes: Tubes
    v: tuple[Series, ...]
    floors: tuple[Series, ...]
    multipliers: tuple[float, ...]
    proofs: dict[str, Proof]

    def save(self, path: PathLike) -> None:
        """Write the certificate as JSON."""
        write_text(path, json.dumps(encode(self), allow_nan=False))

    def __repr__(self) -> str:
        return f"<Certificate of {'infeasibility' if self.bound is None else f'the bound {self.bound!r}'}>"


def encode(certificate: Certificate) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "claim": "infeasible" if certificate.bound is None else "lower_bound",
        "bound": certificate.bound,
        "problem": certificate.problem,
        "cells": [encode_cell(cell) for cell in certificate.cells],
        "kept_angles": list(certificate.kept_angles),
        "tubes": {key: [_encode_box(box) for box in tube] for key, tube in vars(certificate.tubes).items()},
        "v": [encode_series(v) for v in certificate.v],
        "floors": [encode_series(floor) for floor in certificate.floors],
        "multipliers": list(certificate.multipliers),
        "proofs": {
            name: {
                "squares": [
                    {"weights": list(s.weights), "basis": s.basis.tolist(), "factor": s.factor.tolist()}
                    for s in proof.squares
                ],
                "multiples": [{"equality": j, "by": encode_series(series)} for j, series in proof.multiples],
            }
            for name, proof in certificate.proofs.items()
        },
    }


def encode_series(series: Any) -> dict[str, Any]:
    return {"exponents": series.exponents.tolist(), "coefficients": series.coefficients.tolist()}


def encode_cell(cell: Cell) -> dict[str, Any]:
    return {"times": list(cell.times), "box": _encode_box(cell.box)}


def _encode_box(box: Any) -> list[list[float | None]]:
    return [[end if math.isfinite(end) else None for end in side] for side in box]


def decode(data: Any) -> Certificate:
    check_format(data, FORMAT, VERSION)
    keys = (
        "claim",
        "bound",
        "problem",
        "cells",
        "kept_angles",
        "tubes",
        "v",
        "floors",
        "multipliers",
        "proofs",
    )
    fields.table(data, ("format", "version", *keys))
    if data["claim"] != ("infeasible" if data["bound"] is None else "lower_bound"):
        raise InputError("claim: must be 'lower_bound' with a bound, or 'infeasible' with a null one")
    readers: dict[str, Any] = {
        "problem": canonical,
        "bound": lambda value: None if value is None else fields.number(value),
        "cells": lambda value: fields.each(value, decode_cell, limits.PIECES),
        "kept_angles": lambda value: fields.each(value, fields.text, limits.VARIABLES),
        "tubes": _decode_tubes,
        "v": lambda value: fields.each(value, decode_series, limits.PIECES),
        "floors": lambda value: fields.each(value, decode_series, limits.INITIAL_POINTS),
        "multipliers": lambda value: fields.each(value, fields.number, 10 * limits.CONSTRAINTS),
        "proofs": lambda value: {name: _decode_proof(proof) for name, proof in fields.table(value).items()},
    }
    parts = {}
    for key, read in readers.items():
        with located(key):
            parts[key] = read(data[key])
    return Certificate(**parts)


def decode_series(data: Any) -> Series:
    fields.table(data, ("exponents", "coefficients"))
    series = Series(fields.exponents(data["exponents"]), fields.array(data["coefficients"], 1))
    if len(series.exponents) != len(series.coefficients):
        raise InputError("a polynomial needs one coefficient for each row of exponents")
    return series


def decode_cell(data: Any) -> Cell:
    fields.table(data, ("times", "box"))
    return Cell(fields.interval(data["times"]), _decode_box(data["box"]))


def _decode_box(data: Any) -> Any:
    return fields.each(data, fields.interval, limits.VARIABLES)


def _decode_tubes(data: Any) -> Tubes:
    fields.table(data, ("forward", "backward"))
    return Tubes(**{key: fields.each(tube, _decode_box, limits.TUBE_STEPS) for key, tube in data.items()})


def _decode_proof(data: Any) -> Proof:
    fields.table(data, ("squares", "multiples"))
    most = 100 * limits.CONSTRAINTS
    return Proof(
        fields.each(data["squares"], _decode_square, most),
        fields.each(data["multiples"], _decode_multiple, most),
    )


def _decode_multiple(data: Any) -> tuple[int, Series]:
    fields.table(data, ("equality", "by"))
    return fields.whole(data["equality"]), decode_series(data["by"])


def _decode_square(data: Any) -> Square:
    fields.table(data, ("weights", "basis", "factor"))
    basis, factor = fields.exponents(data["basis"]), fields.array(data["factor"], 2)
    if not factor.shape[1] <= len(factor) == len(basis) <= limits.GRAM_SIDE:
        raise InputError(f"a factor needs one row for each basis polynomial, up to a limit of {limits.GRAM_SIDE}")
    return Square(fields.each(data["weights"], fields.text, 4), basis, factor)
