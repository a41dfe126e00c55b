"""From a solved program to a certificate. Its bound is whatever the checker can prove from it."""

import math
from dataclasses import replace

import numpy as np

from sosctrl.certificate.check import proved_bound
from sosctrl.certificate.format import Certificate, Proof, Series, Square
from sosctrl.model.reach import Tubes
from sosctrl.problem.document import Document
from sosctrl.relaxation.build import Claim, Relaxation
from sosctrl.relaxation.forms import Share
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.result import Result


def certify(relaxation: Relaxation, result: Result, document: Document, tubes: Tubes) -> Certificate | None:
    """None if nothing is proved."""
    z = result.z * relaxation.cost_scale
    multipliers = [float(m.at(z).values.sum()) for m in relaxation.multipliers]
    conditions = relaxation.scaled.statement.integral
    draft = Certificate(
        problem=document,
        bound=0.0 if relaxation.costs else None,
        cells=relaxation.scaled.atlas.cells,
        kept_angles=relaxation.scaled.atlas.keep,
        tubes=tubes,
        v=tuple(_series(v.at(z)) for v in relaxation.v),
        floors=tuple(_series(floor.at(z)) for floor in relaxation.floors),
        multipliers=tuple(m if c.equality else max(m, 0.0) for m, c in zip(multipliers, conditions)),
        proofs={name: _proof(relaxation, result, claim) for name, claim in relaxation.claims.items()},
    )
    bound, _ = proved_bound(draft)
    if not relaxation.costs:
        return draft if bound > 0 else None
    # Ball arithmetic may round differently on another machine, which must still confirm the claim.
    bound -= 1e-13 * max(abs(bound), 1e-3 * relaxation.cost_scale)
    return replace(draft, bound=bound) if abs(bound) < 1e299 else None


def _proof(relaxation: Relaxation, result: Result, claim: Claim) -> Proof:
    scale = relaxation.cost_scale / claim.scale
    squares, multiples = [], []
    for share in claim.shares:
        module = relaxation.program.constraints[share.constraint].module
        side = (f"1{'+' if share.side[1] > 0 else '-'}z{share.side[0]}",) if share.side else ()
        for block, factor in zip(module.blocks, result.factors[share.constraint]):
            weights = (*side, *block.weight.label)
            squares.append(
                Square(weights, module.exponents(block.degrees), factor * math.sqrt(scale / (1 + len(side))))
            )
        multiples += [(j, _series(m * scale)) for j, m in _multiples(relaxation, result, claim, share)]
    return Proof(tuple(squares), tuple(multiples))


def _multiples(relaxation: Relaxation, result: Result, claim: Claim, share: Share) -> list[tuple[int, Polynomial]]:
    """The program holds modulo the equalities. Divide again to see by which multiples of them."""
    constraint = relaxation.program.constraints[share.constraint]
    module = constraint.module
    multiples = [(j, multiplier.at(result.z)) for j, multiplier in constraint.multipliers]
    if module.rules:
        terms = zip(module.blocks, result.factors[share.constraint])
        total = Polynomial.sum(b.weight.polynomial * _square(module.exponents(b.degrees), L) for b, L in terms)
        multiples += module.divide(-total)[1].items()
    if share.side:
        half = (Polynomial.constant(module.size, 1.0) + claim.frame.z(share.side[0]) * share.side[1]) * 0.5
        multiples = [(j, half * multiplier) for j, multiplier in multiples]
    return multiples


def _square(exponents: np.ndarray, factor: np.ndarray) -> Polynomial:
    L = Polynomial.generic(exponents).to_monomials().matrix(exponents, len(exponents)) @ factor
    return Polynomial.sum([Polynomial.known(basis.tensor([exponents, exponents]), (L @ L.T).ravel())]).from_monomials()


def _series(polynomial: Polynomial) -> Series:
    """The format lists, with each row of exponents, every row below it."""
    exponents = np.concatenate([np.zeros((1, polynomial.size), dtype=np.int16), polynomial.exponents])
    for variable in polynomial.variables:
        lengths = exponents[:, variable] + 1
        exponents = np.repeat(exponents, lengths, axis=0)
        exponents[:, variable] = basis.counting(lengths)
        exponents = exponents[np.unique(basis.keys(exponents), return_index=True)[1]]
    exponents = np.unique(exponents, axis=0)
    return Series(exponents, polynomial.coefficients(exponents))
