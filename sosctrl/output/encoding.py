"""A whole solution as versioned JSON."""

import json
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from sosctrl.certificate import format as certificates
from sosctrl.certificate import schema
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.findings import Findings
from sosctrl.findings.functions import SolvedParts
from sosctrl.findings.region import Region
from sosctrl.problem.hybrid import Node

FORMAT, VERSION = "sosctrl-solution", 2
FIGURES = (
    *("status", "form", "solver", "degree", "pieces", "seconds", "gap_floor", "dual_value", "primal_value", "error"),
    *("upper_bound", "controller_cost", "controller_miss", "controller_violation", "controller_breach"),
    *("notes", "history", "timings"),
)


# A large proof takes seconds to write out, and goes into three files.
_CERTIFICATE_TEXTS: WeakKeyDictionary[certificates.Certificate, str] = WeakKeyDictionary()


def solution_text(solution: Findings) -> str:
    return json_with(_without_certificate(solution), "certificate", certificate_text(solution) or "null")


def certificate_text(solution: Findings) -> str:
    """Empty if there is none."""
    certificate = solution.certificate
    if certificate and certificate not in _CERTIFICATE_TEXTS:
        _CERTIFICATE_TEXTS[certificate] = json.dumps(certificates.encode(certificate), allow_nan=False)
    return _CERTIFICATE_TEXTS[certificate] if certificate else ""


def json_with(table: dict[str, Any], key: str, text: str) -> str:
    """The JSON of a table that is not empty, with one more value that is JSON already."""
    return f"{json.dumps(table, allow_nan=False)[:-1]}, {json.dumps(key)}: {text}}}"


def encode(solution: Findings) -> dict[str, Any]:
    certificate = solution.certificate and certificates.encode(solution.certificate)
    return _without_certificate(solution) | {"certificate": certificate}


def _without_certificate(solution: Findings) -> dict[str, Any]:
    scalars = {key: getattr(solution, key) for key in FIGURES}
    trajectory = solution.trajectory
    return {
        "format": FORMAT,
        "version": VERSION,
        "problem": solution.definition.document,
        "labels": dict(solution.definition.labels),
        "figures": {key: list(value) if isinstance(value, tuple) else value for key, value in scalars.items()},
        "trajectory": trajectory and _plain(trajectory),
        "relaxation": solution.parts and _encode_parts(solution.parts),
        "regional": _encode_regional(solution),
        "constants": list(solution.constants),
        "nodes": [] if solution.parts else _encode_nodes(solution.nodes),
    }


def _plain(value: Trajectory | Region) -> dict[str, Any]:
    """A run that grew without bound is stored with zeros where it did."""
    return {
        key: np.nan_to_num(entry, posinf=0, neginf=0).clip(-1e299, 1e299).tolist()
        if isinstance(entry, np.ndarray)
        else [list(item) if isinstance(item, tuple) else item for item in entry]
        if isinstance(entry, tuple)
        else entry
        for key, entry in vars(value).items()
    }


def _encode_regional(solution: Findings) -> dict[str, Any] | None:
    if not solution.region:
        return None
    laws = {name: law.to_dict() | {"runs": list(map(_plain, law.runs))} for name, law in solution.laws.items()}
    return {
        "relaxations": list(map(_encode_parts, solution.regional_parts)) or _encode_nodes(solution.sheets[0]),
        "region": _plain(solution.region),
        "laws": laws,
    }


def _encode_nodes(nodes: Mapping[Node, SolvedParts]) -> list[dict[str, Any]]:
    return [node._asdict() | {"relaxation": _encode_parts(parts)} for node, parts in nodes.items()]


def _encode_parts(parts: SolvedParts) -> dict[str, Any]:
    def nested(groups: Any) -> list[list[Any]]:
        return [
            [p and {"exponents": p.exponents.tolist(), "coefficients": p.values.tolist()} for p in group]
            for group in groups
        ]

    return {
        "discount": float(parts.geometry.scaled.statement.discount) * parts.geometry.scaled.regulator,
        "graph": schema.encoded(parts.geometry.scaled.atlas.graph),
        "functions": {name: nested(groups) for name, groups in parts.functions.items()},
        "measures": {name: nested(groups) for name, groups in parts.measures.items()},
        "multipliers": list(parts.multipliers),
        "controller": nested(zip(*parts.controller.sheets.rows[0])),
        "cutoff": parts.controller.cutoff,
        "initial": parts.initial.tolist(),
    }
