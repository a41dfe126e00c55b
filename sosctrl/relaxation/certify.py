"""From a solved program to the witness of a certificate. Its bound is whatever the checker can prove from it."""

import math

import numpy as np

from sosctrl.certificate.parts import Passing, Proof, Series, Square, Witness
from sosctrl.problem.hybrid import Link, Node
from sosctrl.relaxation.build import Claim, Relaxation
from sosctrl.relaxation.cases import Share
from sosctrl.sos import basis
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram
from sosctrl.sos.result import Result


def witnesses_of(relaxation: Relaxation, result: Result, kept: float = 1.0) -> dict[Node, Witness]:
    """With ``kept`` below one, v and the squares are scaled by it, which leaves a share of the cost unused."""
    unit, program = relaxation.cost_scale * kept, relaxation.program
    z = result.z * unit
    ranges = zip(relaxation.multipliers, relaxation.multiplier_ranges)
    multipliers = tuple(float(np.clip(relaxation.number_at(m, result.z) * kept, *ends)) for m, ends in ranges)
    return {
        name: Witness(
            graph=node.scaled.atlas.graph,
            costs=relaxation.costs,
            v=tuple(series_of(v.at(z)) for v in node.v),
            starts=tuple(series_of(floor.at(z)) for floor in node.starts),
            multipliers=multipliers,
            proofs={key: proof_of(program, result, claim, unit) for key, claim in node.claims.items()},
        )
        for name, node in relaxation.nodes.items()
    }


def passings_of(relaxation: Relaxation, result: Result, kept: float = 1.0) -> dict[Link, Passing]:
    unit, program = relaxation.cost_scale * kept, relaxation.program
    return {
        link: Passing(
            relaxation.plan.scaled.links[link].graph.atlas.graph,
            {key: proof_of(program, result, claim, unit) for key, claim in claims.items()},
        )
        for link, claims in relaxation.links.items()
    }


def proof_of(program: SOSProgram, result: Result, claim: Claim, unit: float) -> Proof:
    scale = unit / claim.scale
    squares, multiples = [], []
    for share in claim.shares:
        module = program.constraints[share.constraint].module
        sides = tuple(f"1{'+' if sign > 0 else '-'}z{i}" for i, sign in share.sides)
        for block, factor in zip(module.blocks, result.factors[share.constraint]):
            weights = (*sides, *block.weight.label)
            squares.append(
                Square(weights, module.exponents(block.degrees), factor * math.sqrt(scale / 2 ** len(sides)))
            )
        multiples += [(j, series_of(m * scale)) for j, m in _multiples(program, result, claim, share)]
    return Proof(tuple(squares), tuple(multiples))


def _multiples(program: SOSProgram, result: Result, claim: Claim, share: Share) -> list[tuple[int, Polynomial]]:
    """The program holds modulo the equalities. Divide again to see by which multiples of them."""
    constraint = program.constraints[share.constraint]
    module = constraint.module
    multiples = [(j, multiplier.at(result.z)) for j, multiplier in constraint.multipliers]
    if module.rules:
        terms = zip(module.blocks, result.factors[share.constraint])
        total = Polynomial.sum(b.weight.polynomial * _square(module.exponents(b.degrees), L) for b, L in terms)
        multiples += module.divide(-total)[1].items()
    for i, sign in share.sides:
        half = (Polynomial.constant(module.size, 1.0) + claim.frame.z(i) * sign) * 0.5
        multiples = [(j, half * multiplier) for j, multiplier in multiples]
    return multiples


def _square(exponents: np.ndarray, factor: np.ndarray) -> Polynomial:
    L = Polynomial.generic(exponents).to_monomials().matrix(exponents, len(exponents)) @ factor
    return Polynomial.sum([Polynomial.known(basis.tensor([exponents, exponents]), (L @ L.T).ravel())]).from_monomials()


def series_of(polynomial: Polynomial) -> Series:
    """The format lists, with each row of exponents, every row below it."""
    exponents = np.concatenate([np.zeros((1, polynomial.size), dtype=np.int16), polynomial.exponents])
    for variable in polynomial.variables:
        lengths = exponents[:, variable] + 1
        exponents = np.repeat(exponents, lengths, axis=0)
        exponents[:, variable] = basis.counting(lengths)
        exponents = exponents[np.unique(basis.keys(exponents), return_index=True)[1]]
    exponents = exponents[basis.distinct(exponents)[0]]
    return Series(exponents, polynomial.coefficients(exponents))
