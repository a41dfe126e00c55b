"""Reading a stored solution of any version. This checks that its parts fit one another, and proves nothing."""

from collections.abc import Mapping
from dataclasses import fields as dataclass_fields
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import sympy as sp

from sosctrl import fields, limits
from sosctrl.certificate import format as certificates
from sosctrl.certificate import schema
from sosctrl.certificate.version1 import atlas_of
from sosctrl.control.routes import joined, names_of, nodes_along, parted, route_of
from sosctrl.control.trajectory import Trajectory, first_states, with_constants
from sosctrl.errors import InputError, located
from sosctrl.feedback.laws import MomentLaw
from sosctrl.feedback.moments import SIGMAS
from sosctrl.feedback.piecewise import ChartMap, Sheets
from sosctrl.files import check_format
from sosctrl.findings.findings import STATUSES, Findings
from sosctrl.findings.functions import LARGEST_GAP_FLOOR, SolvedParts
from sosctrl.findings.quality import LawQuality
from sosctrl.findings.recovery import witnesses_in
from sosctrl.findings.region import Region
from sosctrl.model.atlas import Atlas
from sosctrl.model.narrowing import discounted
from sosctrl.output.encoding import FIGURES, FORMAT, VERSION
from sosctrl.problem.document import as_solved_by_version_1
from sosctrl.problem.hybrid import WHOLE, HybridSystem, Node
from sosctrl.problem.problem import Problem, definition_of, problem_from
from sosctrl.relaxation.scaled import ScaledGraph
from sosctrl.sos.polynomial import Polynomial

_MANY = 10_000
_SECTIONS = (
    *("format", "version", "problem", "labels", "figures", "trajectory", "certificate"),
    *("relaxation", "regional", "constants", "nodes"),
)


def _texts(value: Any) -> tuple[str, ...]:
    return fields.each(value, fields.text, _MANY)


def _figures(value: Any) -> dict[str, Any]:
    return {
        key: fields.text(item) if key in ("move", "limit") else item if type(item) is int else _NUMBER(item)
        for key, item in fields.table(value).items()
    }


_NUMBER = schema.optional(fields.number)
_SCALARS: dict[str, Any] = {
    **dict.fromkeys(("status", "form", "solver"), fields.text),
    **dict.fromkeys(("degree", "pieces"), fields.whole),
    **dict.fromkeys(("seconds", "gap_floor"), fields.number),
    **dict.fromkeys(
        ("dual_value", "primal_value", "error", "upper_bound", "controller_cost", "controller_miss"), _NUMBER
    ),
    "controller_violation": _NUMBER,
    "controller_breach": schema.optional(fields.text),
    "notes": _texts,
    "history": lambda value: fields.each(value, _figures, _MANY),
    "timings": _figures,
}


def _decode_regional(data: Any, problem: Problem) -> dict[str, Any]:
    fields.table(data, ("relaxations", "region", "laws"))
    region = schema.record(
        Region,
        time=lambda d: fields.array(d, 1),
        lower=lambda d: fields.array(d, 2),
        upper=lambda d: fields.array(d, 2),
    )(data["region"])
    if not len(region.time) or {region.lower.shape, region.upper.shape} != {
        (definition_of(problem).overview.visible, len(region.time))
    }:
        raise InputError("the region does not fit the problem")
    runs = schema.many(lambda run: _decode_trajectory(run, problem), _MANY)
    law = schema.record(LawQuality, excess=_NUMBER, miss=_NUMBER, violation=_NUMBER, runs=runs)
    laws = {name: law(entry) for name, entry in fields.table(data["laws"]).items()}
    if not definition_of(problem).model.plain:
        return {"sheets": (_decode_nodes(data["relaxations"], problem, False),), "region": region, "laws": laws}
    first, *others = fields.each(data["relaxations"], fields.table, limits.SHEETS) or [{}]
    sheets = [_decode_parts(first, problem, VERSION, measured=False)]
    if any(sheet.get(key) != first[key] for sheet in others for key in ("graph", "discount")):
        raise InputError("all relaxations must have one graph")
    sheets += [_decode_parts(sheet, problem, VERSION, False, sheets[0].geometry) for sheet in others]
    return {"sheets": tuple({Node(WHOLE): parts} for parts in sheets), "region": region, "laws": laws}


def _decode_nodes(data: Any, problem: Problem, measured: bool) -> dict[Node, SolvedParts]:
    read: schema.Reader[dict[str, Any]] = schema.record(
        dict, mode=fields.text, passed=fields.whole, taken=fields.whole, relaxation=fields.table
    )
    found, hybrid = dict[Node, SolvedParts](), definition_of(problem).model
    for entry in fields.each(data, read, limits.NODES):
        node = Node(entry["mode"], entry["passed"], entry["taken"])
        if hybrid.plain or node.mode not in dict(hybrid.modes) or (not found and node != Node(hybrid.start)):
            raise InputError("the nodes do not fit the problem")
        found[node] = _decode_parts(entry["relaxation"], problem, VERSION, measured, mode=node.mode)
    return found


def decode(data: Any, symbols: Mapping[str, sp.Symbol] | None = None) -> Findings:
    version = check_format(data, FORMAT, VERSION)
    data = {"constants": [], "nodes": []} | data | ({"labels": {}, "regional": None} if version == 1 else {})
    fields.table(data, _SECTIONS)
    document = as_solved_by_version_1(data["problem"]) if version == 1 else data["problem"]
    with located("labels"):
        labels = {name: fields.text(label) for name, label in fields.table(data["labels"]).items()}
    problem = problem_from(document, None, symbols, labels)
    with located("figures"):
        added = dict.fromkeys(("controller_violation", "controller_breach") if version == 1 else ())
        figures = fields.table(added | fields.table(data["figures"]), FIGURES)
        found = {key: read(figures[key]) for key, read in _SCALARS.items()}
        if found["degree"] > limits.DEGREE or not 0 < found["gap_floor"] <= LARGEST_GAP_FLOOR:
            raise InputError("the degree or the gap's floor is out of range")
    readers = {
        "trajectory": lambda value: _decode_trajectory(value, problem),
        "certificate": certificates.decode,
        "relaxation": lambda value: _decode_parts(value, problem, version),
    }
    for key, read in readers.items():
        with located(key):
            found[key] = schema.optional(read)(data[key])
    with located("regional"):
        found |= {} if data["regional"] is None else _decode_regional(data["regional"], problem)
    with located("nodes"):
        found["nodes"] = _decode_nodes(data["nodes"], problem, True)
    if parts := found.pop("relaxation"):
        found["nodes"] = {Node(WHOLE): parts}
    if found.get("sheets") and not definition_of(problem).model.plain:
        found["region"] = _around(found["region"], found["trajectory"])
    constants = schema.numbers(data["constants"])
    if len(constants) != definition_of(problem).overview.hidden * bool(found["trajectory"] or found["nodes"]):
        raise InputError("constants: there must be one for each decision and each start that the optimiser chooses")
    solution = Findings(problem=problem, **found).pinned(constants)
    _check_claims(solution)
    if version == 1 and solution.parts and solution.controller_cost is not None:
        run = solution.simulate()
        solution = replace(solution, controller_violation=run.violation, controller_breach=run.worst)
    return solution


def _around(region: Region, path: Trajectory | None) -> Region:
    """With modes, the region has the trajectory's samples, and lacks a state wherever that does."""
    if path is None or region.lower.shape != path.states.shape:
        raise InputError("regional: the region does not fit the trajectory")
    return Region(region.time, region.lower + 0 * path.states, region.upper + 0 * path.states)


def _check_claims(solution: Findings) -> None:
    """No figure may claim more than the parts that would back it."""
    if solution.status not in STATUSES:
        raise InputError(f"figures: the status must be one of {', '.join(STATUSES)}")
    if (solution.status == "infeasible") != bool(solution.certificate and solution.certificate.claim == "infeasible"):
        raise InputError("figures: the status is 'infeasible' exactly where the certificate proves that")
    claims = solution.certificate.values if solution.certificate else ()
    witnesses = [witness for claim in claims for witness in witnesses_in(claim.step.witness)]
    sheets = [parts for sheet in solution.sheets for parts in sheet.values()]
    for witness, parts in zip_longest(witnesses, sheets) if claims else ():
        proved = witness and [(v.exponents.tolist(), v.coefficients.tolist()) for v in witness.v]
        shown = parts and [(v.exponents.tolist(), v.values.tolist()) for v in parts.functions["v"][0]]
        if not (witness and parts) or shown != proved or parts.geometry.scaled.atlas.graph != witness.graph:
            raise InputError("regional: v is not the one that the certificate is about")
    path, upper = solution.trajectory, solution.upper_bound
    backed = path is not None and path.admissible and (solution.definition.overview.distributed or path.cost == upper)
    if upper is not None and not backed:
        raise InputError("figures: the upper bound is not the cost of an admissible trajectory")


def _decode_trajectory(data: Any, problem: Problem) -> Trajectory:
    data = {"modes": [], "jumps": []} | fields.table(data)
    fields.table(data, [field.name for field in dataclass_fields(Trajectory)])
    time, states, inputs = (fields.array(data[key], rank) for key, rank in (("time", 1), ("states", 2), ("inputs", 2)))
    inputs = inputs if len(inputs) else np.zeros((0, len(time)))
    names = _texts(data["state_names"]), _texts(data["input_names"])
    counts = definition_of(problem).overview.visible, len(definition_of(problem).overview.inputs)
    if (
        not len(time)
        or time[0] != 0
        or np.any(np.diff(time) < 0)
        or [states.shape, inputs.shape] != [(n, len(time)) for n in counts]
        or tuple(map(len, names)) != counts
    ):
        raise InputError("the arrays do not fit the problem")
    cost, miss, violation = (_NUMBER(data[key]) for key in ("cost", "miss", "violation"))
    worst = schema.optional(fields.text)(data["worst"])
    path = Trajectory(
        time,
        states,
        inputs,
        *names,
        cost,
        miss,
        violation,
        worst,
        None if data["admissible"] is None else data["admissible"] is True,
    )
    model = definition_of(problem).model
    return path if model.plain else _with_modes(path, data["jumps"], model)


def _with_modes(path: Trajectory, data: Any, hybrid: HybridSystem) -> Trajectory:
    """The modes, and what is NaN in each, follow from the jumps."""
    jumps = fields.each(data, lambda pair: fields.each(pair, fields.whole, 2), _MANY)
    edges = [0, *(pair[0] for pair in jumps if len(pair) == 2), len(path.time)]
    if len(edges) != len(jumps) + 2 or any(a >= b for a, b in zip(edges, edges[1:])):
        raise InputError("jumps: expected pairs of a sample and a number, in order")
    names, count = names_of(hybrid), len(path.states)
    whole = replace(
        with_constants(path, names[0][count:], [0.0] * hybrid.first.hidden), jumps=tuple((a, b) for a, b in jumps)
    )
    if (whole.state_names, whole.input_names) != names:
        raise InputError("the names do not fit the problem")
    nodes_along(hybrid, route_of(whole))
    whole_path = first_states(joined(hybrid, *parted(hybrid, whole)), count)
    return replace(
        path, states=whole_path.states, inputs=whole_path.inputs, modes=whole_path.modes, jumps=whole_path.jumps
    )


def _decode_parts(
    data: Any,
    problem: Problem,
    version: int,
    measured: bool = True,
    known: ChartMap | None = None,
    mode: str | None = None,
) -> SolvedParts:
    shape = ("cells", "kept_angles") if version == 1 else ("graph", "discount")
    fields.table(data, (*shape, "functions", "measures", "multipliers", "controller", "cutoff", "initial"))
    statement = definition_of(problem).model[mode] if mode else definition_of(problem).statement
    initial, multipliers = fields.array(data["initial"], 1), fields.array(data["multipliers"], 1)
    if len(initial) != statement.visible or len(multipliers) != len(statement.integral):
        raise InputError("the initial state or the multipliers do not fit the problem")
    if known:
        atlas = known.scaled.atlas
    elif version == 1:
        atlas = atlas_of(statement, fields.each(data["cells"], schema.cell, limits.PIECES), _texts(data["kept_angles"]))
    else:
        atlas = Atlas.of(
            discounted(HybridSystem.of(statement), fields.number(data["discount"])).first, schema.graph(data["graph"])
        )
    cells = atlas.cells
    listed = all(u in atlas.lifting.places for u in statement.inputs)
    if atlas.statement.regulator or not (
        cells and (atlas.edges or mode) and listed and np.isfinite([cell.times for cell in cells]).all()
    ):
        raise InputError("there must be a cell and an edge, a variable for each input, and finite times")
    geometry = known or ChartMap(problem, ScaledGraph(atlas, statement.regulator), mode=mode)
    size, m = geometry.frames[0].size, len(statement.inputs)

    def polynomial(value: Any) -> Polynomial:
        series = schema.series(value)
        if len(series.exponents) and series.exponents.shape[1] != size:
            raise InputError("a polynomial has the wrong number of variables")
        return Polynomial.known(series.exponents.reshape(-1, size), series.coefficients)

    def nested(value: Any, count: int, read: Any = polynomial) -> list[Any]:
        groups = fields.each(value, lambda group: list(fields.each(group, read, limits.PIECES)), limits.VARIABLES)
        if len(groups) != count or any(len(group) != len(cells) for group in groups):
            raise InputError("there must be one polynomial for each piece and each input")
        return list(groups)

    functions = fields.table(data["functions"], ("v", "w", "p", "q"))
    measures = fields.table(data["measures"], ("mu", "mu_T", "gamma", *SIGMAS) * measured)
    laws = nested(data["controller"], len(geometry.steered))
    rows = [[law[i] for law in laws] for i in range(len(cells))]
    return SolvedParts(
        geometry,
        {name: nested(value, m if name == "p" else 1) for name, value in functions.items()},
        tuple(multipliers.tolist()),
        {
            name: nested(
                value, m if name in SIGMAS else 1, schema.optional(polynomial) if name == "mu_T" else polynomial
            )
            for name, value in measures.items()
        },
        MomentLaw(Sheets(geometry, [rows]), fields.number(data["cutoff"])),
        initial,
    )
