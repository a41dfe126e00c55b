"""A sparse nonlinear program made of small functions that are each applied many times, and its solution by IPOPT.

Derivatives are taken once for each small function and scattered into place, so that setting up a program
costs next to nothing, whatever its size.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from sosctrl import clock, meter
from sosctrl.concurrency import ForkSafeLock

_LOCK = ForkSafeLock()
_TRIALS_AN_ITERATION = 8
_DERIVATIVES = {"grad_f": "grad_f", "jac_g": "jac_g", "hess_lag": "hess_l"}
_CASADI: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "inputs_check": False,
}
_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a file ipopt.opt in the working folder would be obeyed
    "bound_relax_factor": 0,
    "mu_strategy": "adaptive",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,  # QAMD, which sets aside the dense row of a free final time
    "mumps_pivtolmax": 1e-6,  # on an infeasible program IPOPT would raise this until the factors are dense
}


@contextmanager
def using_casadi() -> Iterator[None]:
    """Around every use: neither its symbolic layer nor IPOPT is thread-safe, or passes Ctrl-C on."""
    with _LOCK, clock.blind():
        yield


class Kernel:
    """A function of a few unknowns and parameters, with its sparse first and second derivatives."""

    def __init__(self, unknowns: Any, parameters: Any, values: Any) -> None:
        weights = casadi.SX.sym("weight", values.numel())
        jacobian = casadi.jacobian(values, unknowns)
        hessian = casadi.triu(casadi.hessian(casadi.dot(weights, values), unknowns)[0])
        self.patterns = [np.array(matrix.sparsity().get_triplet(), dtype=int) for matrix in (jacobian, hessian)]
        outputs = (casadi.densify(values), casadi.vec(jacobian.nz[:]), casadi.vec(hessian.nz[:]))
        self.functions = [
            casadi.Function("kernel", [unknowns, parameters, weights], [o], {"cse": True}) for o in outputs
        ]
        self.instructions = sum(function.n_instructions() for function in self.functions)


@dataclass(frozen=True)
class Block:
    """Row k of each array is for the k-th application: its unknowns, its parameters, and where its values are added.

    Row zero of the program is the cost.
    """

    kernel: Kernel
    unknowns: np.ndarray
    parameters: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Optimum:
    """IPOPT's last point."""

    point: np.ndarray
    rows: np.ndarray  # the cost, then the constraints
    multipliers: dict[str, Any]  # to start the next solve from
    breach: float
    #: Whether IPOPT could not compute a step, so that this point is only where it happened to be.
    broke_down: bool

    @property
    def is_feasible(self) -> bool:
        return self.breach < 1e-6


def solver(program: dict[str, Any], options: dict[str, Any], derivatives: dict[str, Any] | None = None) -> Any:
    """IPOPT, silent."""
    return casadi.nlpsol("local", "ipopt", program, _CASADI | (derivatives or {}) | {"ipopt": _IPOPT | options})


def warm_options(push: float) -> dict[str, Any]:
    """For starting from a point and its multipliers, which are moved this far inside their bounds."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    return {"warm_start_init_point": "yes", **{f"warm_start_{name}": push for name in pushes}}


def derivatives_of(ipopt: Any) -> dict[str, Any]:
    """For another solver of the same program, which then need not work them out."""
    return {name: ipopt.get_function(f"nlp_{own}") for name, own in _DERIVATIVES.items()}


def run(ipopt: Any, **arguments: Any) -> dict[str, Any]:
    found = ipopt(**arguments)
    stats = ipopt.stats()
    if stats["return_status"] == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt  # CasADi caught it
    if stats["return_status"] == "Maximum_WallTime_Exceeded":
        clock.note_cut_short()
    meter.charge("IPOPT call")
    iterations = _iterations(ipopt)
    for kind, count in _of_an_iteration(ipopt.get_function("nlp_jac_g"), ipopt.get_function("nlp_hess_l")).items():
        meter.charge(kind, count * iterations)
    return found


def _iterations(ipopt: Any) -> float:
    """An iteration that shifts its matrix factors it again, and some trial points cost as much as one."""
    stats = ipopt.stats()
    shifted = sum(shift > 0 for shift in stats.get("iterations", {}).get("regularization_size", ()))
    return stats["n_call_nlp_hess_l"] + shifted + stats["n_call_nlp_g"] / _TRIALS_AN_ITERATION


def _of_an_iteration(jacobian: Any, hessian: Any) -> dict[str, float]:
    """What an iteration is charged for, given the functions for the program's derivatives."""
    rows = sum(jacobian.size_out(1))
    return {"IPOPT iteration": 1, "IPOPT row": rows, "IPOPT entry": jacobian.nnz_out(1) + hessian.nnz_out(0)}


def minimise(
    blocks: Sequence[Block],
    guess: np.ndarray,
    bounds: np.ndarray,
    row_bounds: np.ndarray,
    options: dict[str, Any],
    earlier: Optimum | None = None,
) -> Optimum | None:
    """A local optimum, or as near as IPOPT came; None if it could not run."""
    clock.check()
    options = options | {"max_wall_time": float(np.clip(clock.left(), 0.01, 1e9))}
    if earlier:
        options |= warm_options(1e-9)
    with using_casadi():
        program, derivatives = _assembled(blocks, len(guess), row_bounds.shape[1] + 1)
        each = _of_an_iteration(derivatives["jac_g"], derivatives["hess_lag"])
        instructions = sum(len(block.rows) * block.kernel.instructions for block in blocks)
        meter.charge("IPOPT setup entry", each["IPOPT entry"])
        affordable = meter.left_in_block() / meter.price_of(each | {"IPOPT instruction": instructions})
        options["max_iter"] = int(np.clip(affordable + 1, 1, options["max_iter"]))
        ipopt = solver(program, options, derivatives)
        limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*bounds, *row_bounds)))
        found = run(ipopt, x0=guess, **limits, **(earlier.multipliers if earlier else {}))
        point, rows = found["x"].full()[:, 0], np.r_[float(found["f"]), found["g"].full()[:, 0]]
        multipliers = {"lam_x0": found["lam_x"].full(), "lam_g0": found["lam_g"].full()}
        meter.charge("IPOPT instruction", instructions * _iterations(ipopt))
        status = ipopt.stats()["return_status"]
        del ipopt, program, derivatives  # freeing them is a use too
    breach = np.maximum(row_bounds[0] - rows[1:], rows[1:] - row_bounds[1]).max(initial=0)
    ran = status not in ("Not_Enough_Degrees_Of_Freedom", "Invalid_Number_Detected")
    last = Optimum(point, rows, multipliers, breach, status == "Error_In_Step_Computation")
    return last if ran and np.isfinite(rows).all() else None


def _assembled(blocks: Sequence[Block], size: int, height: int) -> tuple[dict[str, Any], dict[str, Any]]:
    w, none = casadi.MX.sym("w", size), casadi.MX.sym("p", 0)
    cost_weight, weights = casadi.MX.sym("cost_weight"), casadi.MX.sym("weights", height - 1)

    arguments = [
        (
            casadi.reshape(w[placed.unknowns.ravel().tolist()], *placed.unknowns.T.shape),
            casadi.MX(_columns(placed.parameters)),
        )
        for placed in blocks
    ]

    def applied(order: int, by: Any) -> Any:
        parts = []
        for block, given in zip(blocks, arguments):
            row_weights = casadi.reshape(by[block.rows.ravel().tolist()], *block.rows.T.shape) if order == 2 else 0
            parts.append(casadi.vec(block.kernel.functions[order].map(len(block.rows))(*given, row_weights)))
        return casadi.vertcat(*parts)

    def places(order: int, axis: int, of: str) -> np.ndarray:
        return np.concatenate([getattr(b, of)[:, b.kernel.patterns[order - 1][axis]].ravel() for b in blocks])

    rows = np.concatenate([block.rows.ravel() for block in blocks])
    values = casadi.densify(_scattered(applied(0, None), rows, 0 * rows, (height, 1)))
    slopes = _scattered(applied(1, None), places(1, 0, "rows"), places(1, 1, "unknowns"), (height, size))
    pairs = np.sort([places(2, 0, "unknowns"), places(2, 1, "unknowns")], axis=0)
    curvature = _scattered(applied(2, casadi.vertcat(cost_weight, weights)), pairs[0], pairs[1], (size, size))
    return {"x": w, "f": values[0], "g": values[1:]}, {
        "grad_f": casadi.Function("grad_f", [w, none], [values[0], casadi.densify(slopes[0, :].T)]),
        "jac_g": casadi.Function("jac_g", [w, none], [values[1:], slopes[1:, :]]),
        "hess_lag": casadi.Function("hess_lag", [w, none, cost_weight, weights], [curvature]),
    }


def _columns(rows: np.ndarray) -> Any:
    """CasADi reads a flat list far faster than an array."""
    return casadi.reshape(casadi.DM(rows.ravel().tolist()), *rows.T.shape)


def _scattered(entries: Any, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    """The sparse matrix that is the sum of the entries, each at its row and column."""
    keys, slots = np.unique(columns * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(keys // shape[0], np.arange(shape[1] + 1))
    pattern = casadi.Sparsity(*shape, starts.tolist(), (keys % shape[0]).tolist())
    if not len(keys):
        return casadi.MX(pattern)
    adding = casadi.DM(casadi.Sparsity(len(keys), len(slots), list(range(len(slots) + 1)), slots.tolist()), 1.0)
    return casadi.MX(pattern, casadi.densify(casadi.mtimes(adding, entries)))
