"""The certificate as a value and as a JSON file. docs/certificates.rst describes both."""

import json
import math
from dataclasses import dataclass
from typing import Any

from sosctrl import fields, limits
from sosctrl.certificate import schema, version1
from sosctrl.certificate.loop_parts import LoopTheorem
from sosctrl.certificate.parts import Proof as Proof  # pickles of release 0.1 look for these three here
from sosctrl.certificate.parts import Series as Series
from sosctrl.certificate.parts import Square as Square
from sosctrl.certificate.parts import Step, Theorem, ValueClaim, Witness
from sosctrl.errors import InputError
from sosctrl.files import PathLike, check_format, write_text
from sosctrl.model.angles import pure_angles
from sosctrl.model.atlas import Cell
from sosctrl.model.graph import Graph
from sosctrl.model.reach import Tubes
from sosctrl.problem.document import Document, as_solved_by_version_1, canonical, maximises
from sosctrl.problem.modes import read
from sosctrl.problem.reading import interpret

FORMAT, VERSION = "sosctrl-certificate", 3


class Unfit(InputError):
    """A certificate of version 1 is well formed, but does not fit its problem."""


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A self-contained proof of a lower bound, or of infeasibility. :func:`sosctrl.verify` checks it.

    It may also prove a bound under assumptions, or only that; that some v are below the cost to go; and what a law
    does in closed loop.
    """

    problem: Document
    theorem: Theorem | None
    conditional: Theorem | None = None
    values: tuple[ValueClaim, ...] = ()
    guarantee: LoopTheorem | None = None

    @property
    def claim(self) -> str:
        """``"lower_bound"``, or ``"upper_bound"`` on a gain, or ``"infeasible"``.

        Without a theorem it is only a ``"conditional_bound"``, or a ``"guarantee"``.
        """
        if self.theorem is None:
            return "guarantee" if self.guarantee else "conditional_bound"
        return (
            "infeasible"
            if self.theorem.bound == math.inf
            else "upper_bound"
            if maximises(self.problem)
            else "lower_bound"
        )

    @property
    def bound(self) -> float | None:
        """The bound that it claims, in the user's sign."""
        return self.stated(self.theorem.bound) if self.theorem and self.theorem.bound < math.inf else None

    def stated(self, cost: float) -> float:
        """A theorem is always about a cost. If the user maximises, that is the negative of their gain."""
        return 0 - cost if maximises(self.problem) else cost

    # Release 0.1 had one graph, whose parts were these attributes. They are now those of the last step.
    @property
    def _last(self) -> Step | None:
        theorem = self.theorem or self.conditional
        return theorem.steps[-1] if theorem else None

    @property
    def _witness(self) -> Witness:
        witness = self._last and self._last.witness
        return witness if isinstance(witness, Witness) else Witness(Graph((), 0, (), ()), True, (), (), (), {})

    v = property(lambda self: self._witness.v)
    floors = property(lambda self: self._witness.starts)
    multipliers = property(lambda self: self._witness.multipliers)
    proofs = property(lambda self: self._witness.proofs)
    tubes = property(lambda self: self._last.tubes if self._last else Tubes())

    @property
    def cells(self) -> tuple[Cell, ...]:
        count = len(read(self.problem).overview.states)
        return tuple(Cell(cell.box[0], cell.box[1 : 1 + count]) for cell in self._witness.graph.cells)

    @property
    def kept_angles(self) -> tuple[str, ...]:
        listed = {variable.of.strip("`") for variable in self._witness.graph.variables if variable.function == "value"}
        statement = read(self.problem).overview
        return tuple(x.name for x in statement.states if x in pure_angles(statement) and x.name in listed)

    def save(self, path: PathLike) -> None:
        """Write the certificate as JSON."""
        write_text(path, json.dumps(encode(self), allow_nan=False))

    def __reduce__(self) -> tuple[Any, ...]:
        return decode, (encode(self),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of releases 0.1 and 0.2 hold the attributes."""
        self.__dict__.update(vars(_from_version_1(**state)) if "cells" in state else state)

    def __repr__(self) -> str:
        if self.guarantee:
            return "<Certificate of a guarantee>"
        if self.theorem is None and self.conditional:
            return f"<Certificate of the conditional bound {self.stated(self.conditional.bound)!r}>"
        return f"<Certificate of {'infeasibility' if self.bound is None else f'the bound {self.bound!r}'}>"


def encode(certificate: Certificate) -> dict[str, Any]:
    theorem = schema.encoded(certificate.theorem)
    if theorem:
        del theorem["bound"]
    return {
        "format": FORMAT,
        "version": VERSION,
        "claim": certificate.claim,
        "bound": certificate.bound,
        "problem": certificate.problem,
        "theorem": theorem,
        "conditional": schema.encoded(certificate.conditional),
        "values": schema.encoded(certificate.values),
    } | ({"guarantee": schema.encoded(certificate.guarantee)} if certificate.guarantee else {})


def decode(data: Any) -> Certificate:
    version = check_format(data, FORMAT, VERSION)
    data = {key: value for key, value in data.items() if key not in ("format", "version")}
    claim, bound = data.pop("claim", None), data.get("bound")
    if version == 1:
        certificate = _READ_VERSION_1(data)
    else:
        data.setdefault("guarantee", None)
        fields.table(data, ("bound", "problem", "theorem", "conditional", "values", "guarantee"))
        if data["theorem"] is not None:  # the bound stands at the top of the file, where a reader looks first
            is_gain = claim == "upper_bound" and isinstance(bound, int | float)
            data["theorem"] = {"bound": 0 - bound if is_gain else bound} | fields.table(
                {"potential": None} | fields.table(data["theorem"]),
                ("steps", "cutoff", "assumed", "discount", "potential"),
            )
        del data["bound"]
        certificate = _READ(data)
    if (claim, bound) != (certificate.claim, certificate.bound):
        raise InputError(
            "claim: must be 'lower_bound', or for a gain 'upper_bound', with a bound; "
            "or 'infeasible', 'conditional_bound' or 'guarantee' with null"
        )
    return certificate


def _from_version_1(problem: Document, **parts: Any) -> Certificate:
    problem = as_solved_by_version_1(problem)
    try:
        return Certificate(problem, version1.theorem_of(interpret(problem), **parts))
    except InputError as error:
        raise Unfit(str(error)) from None


_READ = schema.record(
    Certificate,
    problem=canonical,
    theorem=schema.optional(schema.theorem),
    conditional=schema.optional(schema.theorem),
    values=schema.many(schema.value_claim, limits.SHEETS),
    guarantee=schema.optional(schema.loop_theorem),
)
_READ_VERSION_1 = schema.record(
    _from_version_1,
    problem=canonical,
    bound=schema.optional(fields.number),
    cells=schema.many(schema.cell, limits.PIECES),
    kept_angles=schema.many(fields.text, limits.VARIABLES),
    tubes=schema.record(Tubes, forward=schema.tube, backward=schema.tube),
    v=schema.many(schema.series, limits.PIECES),
    floors=schema.many(schema.series, limits.INITIAL_POINTS),
    multipliers=schema.numbers,
    proofs=schema.proofs,
)
