"""The unknown v of one cell: a polynomial, or one for each slab between knots that is continuous by construction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sosctrl.model.atlas import Atlas, slab_holding
from sosctrl.problem.intervals import EVERYTHING, Interval
from sosctrl.relaxation.frame import FloatChart
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram


@dataclass(frozen=True)
class CellUnknown:
    """Each polynomial is in the frame's z, but for the knotted coordinate, whose z runs over its own slab."""

    frame: FloatChart
    polynomials: Sequence[Polynomial]
    knotted: int = 0
    slabs: Sequence[Interval] = (EVERYTHING,)

    @classmethod
    def over_parts(cls, program: SOSProgram, atlas: Atlas, cell: int, summands: Sequence[np.ndarray]) -> "CellUnknown":
        """From the exponents of each summand of v."""
        frame, slabs = FloatChart(atlas.running[cell]), atlas.slabs(cell)
        if atlas.knots is None or len(slabs) == 1:
            return cls(frame, [Polynomial.sum(program.unknown(Polynomial.generic(rows)) for rows in summands)])
        return cls(
            frame, _splines(program, frame, atlas.knots.variable, len(slabs), summands), atlas.knots.variable, slabs
        )

    def on(self, other: FloatChart, places: Sequence[int] | None = None) -> Polynomial:
        """In the z of a set within one slab. ``places`` has the number of each coordinate there, if that differs."""
        polynomial = self.polynomials[0]
        if len(self.slabs) == 1:
            return self.frame.seen_from(polynomial, other, places)
        scale = other.chart.scales[places[self.knotted] if places else self.knotted]
        assert scale is not None
        k = slab_holding(self.slabs, scale.range)
        return self.frame.seen_from(self.polynomials[k], other, places, {self.knotted: self.slabs[k]})


def _splines(
    program: SOSProgram, frame: FloatChart, i: int, count: int, summands: Sequence[np.ndarray]
) -> list[Polynomial]:
    """Hat functions of the knotted coordinate times polynomials in the others, and a bubble in each slab.

    A term that may not be multiplied by that coordinate is common to all slabs.
    """
    unit, one = np.eye(1, frame.size, i, dtype=np.int16), Polynomial.constant(frame.size, 0.5)
    falling, rising = one - frame.z(i) * 0.5, one + frame.z(i) * 0.5
    nodal = np.concatenate([rows[rows[:, i] == 1] - unit for rows in summands])
    terms: list[list[Polynomial]] = [[] for _ in range(count)]
    for rows in summands:
        common, linear, higher = (rows[mask] for mask in (rows[:, i] == 0, rows[:, i] == 1, rows[:, i] > 1))
        common = common[~np.isin(basis.keys(common), basis.keys(nodal))]
        shared = [program.unknown(Polynomial.generic(common))] if len(common) else []
        at_knots = [program.unknown(Polynomial.generic(linear - unit)) for _ in range(count + 1) if len(linear)]
        at_the_ends = higher.copy()
        at_the_ends[:, i] %= 2
        for k, slab in enumerate(terms):
            slab += shared + [knot * hat for knot, hat in zip(at_knots[k:], (falling, rising))]
            if len(higher):
                slab.append(program.unknown(Polynomial.generic(higher) - Polynomial.generic(at_the_ends)))
    return list(map(Polynomial.sum, terms))
