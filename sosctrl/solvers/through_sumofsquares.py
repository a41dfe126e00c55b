"""The program stated with the SumOfSquares package, and solved through PICOS."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import picos
import sympy as sp
from cvxopt import spmatrix
from scipy import sparse
from SumOfSquares import Basis, SOSConstraint, SOSProblem

from sosctrl.sos import basis
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result


@dataclass(frozen=True)
class Stated:
    """A program in that package's terms."""

    problem: SOSProblem
    unknowns: tuple[sp.Symbol, ...]  # the program's independent ones
    squares: list[list[tuple[SOSConstraint, np.ndarray]]]  # each with the place of our basis rows in its basis
    identities: list[Any]


def state(form: ConicForm, objective_scale: float = 1.0) -> Stated:
    problem, program = SOSProblem(), form.program
    unknowns = sp.symbols(f"_z0:{len(form.c)}")
    z = picos.block([[problem[unknown]] for unknown in unknowns])
    squares: list[list[tuple[SOSConstraint, np.ndarray]]] = []
    identities = []
    for index, constraint in enumerate(program.constraints):
        b, B, maps = form.equations(index)
        module, total = constraint.module, -_constant(B) * z
        squares.append([])
        for k, (block, A) in enumerate(zip(module.blocks, maps)):
            square, places = _square(problem, module.exponents(block.degrees), f"s{index}_{k}")
            entries = np.argsort((places[:, None] * block.side + places[None, :]).ravel())
            total += _constant(A[:, entries]) * square.Q.vec
            squares[-1].append((square, places))
        identities.append(problem.add_constraint(total == picos.Constant(b)))
    objective = (picos.Constant(form.c) | z) + float(program.objective[0])
    problem.set_objective("max", objective * objective_scale)
    # CVXOPT does not end on these programs with the tolerances and the iteration limit that PICOS gives it.
    problem.options.update(solver="cvxopt", max_iterations=60, primals=None, duals=None, cvxopt_kktsolver="ldl")
    for name in ("abs_ipm_opt_tol", "rel_ipm_opt_tol", "rel_prim_fsb_tol", "rel_dual_fsb_tol"):
        problem.options[name] = 1e-7
    return Stated(problem, unknowns, squares, identities)


def _square(problem: SOSProblem, exponents: np.ndarray, name: str) -> tuple[SOSConstraint, np.ndarray]:
    """A sum of squares over the given monomials."""
    used = np.flatnonzero(exponents.any(axis=0)) if exponents.any() else np.array([0])
    rows, variables = exponents[:, used], [sp.Symbol(f"_x{i:02}") for i in used]
    degree, monomials = int(rows.sum(axis=1).max()), Basis([tuple(row) for row in rows.tolist()])
    if degree and len(rows) == math.comb(len(used) + degree, degree):
        terms = {row: sp.Symbol(f"_{name}_{i}") for i, row in enumerate(monomials.sos_sym_entries)}
        square = problem.add_sos_constraint(sp.Poly.from_dict(terms, variables, domain="EX"), variables, name=name)
    else:  # the package would choose all monomials up to a total degree, which leaves no interior here
        gram = picos.SymmetricVariable(name, len(rows))
        square = SOSConstraint(problem.add_constraint(gram >> 0), gram, monomials, variables, 2 * degree)
    return square, basis.locate(np.array(square.basis.monoms), rows)


def _constant(matrix: sparse.csc_array) -> Any:
    entries = matrix.tocoo()
    return picos.Constant(spmatrix(entries.data.tolist(), entries.row.tolist(), entries.col.tolist(), matrix.shape))


def solve(form: ConicForm) -> Result | None:
    stated = state(form)
    try:
        solution = stated.problem.solve()
    except picos.SolutionFailure:
        return None
    free = [stated.problem[unknown].value for unknown in stated.unknowns]
    if solution.problemStatus in ("infeasible", "unbounded") or None in free:
        return None
    grams = [
        [np.atleast_2d(s.Qval)[np.ix_(places, places)] for s, places in of_constraint]
        for of_constraint in stated.squares
    ]
    moments = [-np.ravel(identity.dual) for identity in stated.identities]
    return form.result(np.array(free), grams, moments, False)
