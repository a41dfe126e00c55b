"""A relaxation in the forms that suit general solvers best, and those solvers."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sosctrl.sos.conic import ConicForm


@dataclass
class Program:
    """Maximise ``offset + c'z + <C, X>`` subject to ``A X - B z = b``, with X a list of semidefinite blocks."""

    A: sparse.csr_array
    B: sparse.csr_array
    b: np.ndarray
    c: np.ndarray
    C: np.ndarray
    offset: float
    sides: list[int]


def best_form(form: ConicForm, eliminate: bool) -> Program:
    """Monomial coefficients, no dependent unknown, and B in sparse echelon form; or with no free unknown at all."""
    bs, Bs, As = zip(*(form.equations(i) for i in range(len(form.program.constraints))))
    A = sparse.csr_array(sparse.block_diag([sparse.hstack(own) for own in As]))
    b = np.concatenate(bs)
    sides = [block.side for constraint in form.program.constraints for block in constraint.module.blocks]
    echelon, pivots = _echelon(np.column_stack([sparse.vstack(Bs).T.toarray(), form.c]), np.diff(A.indptr))
    B, c = sparse.csr_array(echelon[:, :-1].T), echelon[:, -1]
    if not eliminate:
        return Program(A, B, b, c, np.zeros(A.shape[1]), 0.0, sides)
    rest = np.setdiff1d(np.arange(len(b)), pivots)  # the pivot rows read z = A X - b
    reduced = A[rest] - B[rest] @ A[pivots]
    return Program(reduced, B[rest][:, :0], b[rest] - B[rest] @ b[pivots], c[:0], c @ A[pivots], -c @ b[pivots], sides)


def _echelon(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Gauss-Jordan with threshold pivoting, preferring the pivots that fill in least."""
    pivots = []
    for i, equation in enumerate(rows):
        sizes = np.abs(equation[:-1])
        allowed = np.flatnonzero(sizes >= 0.1 * sizes.max())
        pivots.append(allowed[np.argmin(weights[allowed] * np.count_nonzero(rows[:, allowed], axis=0))])
        equation /= equation[pivots[-1]]
        others = np.setdiff1d(np.flatnonzero(rows[:, pivots[-1]]), [i])
        change = np.outer(rows[others, pivots[-1]], equation)
        updated = rows[others] - change
        rows[others] = np.where(np.abs(updated) > 1e-10 * np.abs(change), updated, 0)
    return rows, pivots


def sdpa(p: Program, tolerance: float) -> tuple[float, float, float]:
    """The seconds inside the solver, and the values of the SOS side and of the moment side."""
    import sdpap

    A = sparse.csc_matrix(sparse.hstack([-p.B, p.A]))
    options = {
        "print": "no",
        "epsilonStar": tolerance,
        "epsilonDash": tolerance,
        "numThreads": 2,
        "maxIteration": 100,
    }
    cones = sdpap.SymCone(f=len(p.c), s=tuple(p.sides)), sdpap.SymCone(f=len(p.b))
    _, _, info, seconds, _ = sdpap.solve(
        A, sparse.csc_matrix(p.b[:, None]), sparse.csc_matrix(-np.r_[p.c, p.C][:, None]), *cones, options
    )
    return seconds["sdpa"], p.offset - info["primalObj"], p.offset - info["dualObj"]


def qics(p: Program, tolerance: float) -> tuple[float, float, float]:
    import qics

    cones = [qics.cones.PosSemidefinite(side) for side in p.sides]
    free = {"A": sparse.csr_matrix(p.B.T), "b": -p.c[:, None]} if len(p.c) else {}
    model = qics.Model(c=p.b[:, None], G=sparse.csr_matrix(-p.A.T), h=-p.C[:, None], cones=cones, **free)
    began = time.perf_counter()
    info = qics.Solver(model, verbose=0, tol_gap=tolerance, tol_feas=tolerance).solve()
    return time.perf_counter() - began, p.offset + info["d_obj"], p.offset + info["p_obj"]


def clarabel(p: Program, tolerance: float) -> tuple[float, float, float]:
    import clarabel

    starts = np.cumsum([0, *(side**2 for side in p.sides)])
    pairs = [(start, side, *np.tril_indices(side)) for start, side in zip(starts, p.sides)]
    entries = np.concatenate([start + i * side + j for start, side, i, j in pairs])
    scales = np.concatenate([np.where(i == j, 1, np.sqrt(2)) for _, _, i, j in pairs])
    G = sparse.csc_matrix(sparse.vstack([p.B.T, -(p.A[:, entries] * scales).T]))
    cones = [clarabel.ZeroConeT(len(p.c)), *map(clarabel.PSDTriangleConeT, p.sides)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = tolerance
    no_quadratic = sparse.csc_matrix((len(p.b), len(p.b)))
    began = time.perf_counter()
    result = clarabel.DefaultSolver(no_quadratic, p.b, G, np.r_[-p.c, -p.C[entries] * scales], cones, settings).solve()
    return time.perf_counter() - began, p.offset + result.obj_val_dual, p.offset + result.obj_val
