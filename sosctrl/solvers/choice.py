"""The back ends by name: what each would cost, and running one."""

import numpy as np

from sosctrl import machine
from sosctrl.concurrency import IMPORTING
from sosctrl.errors import InputError, TooLargeError, shorten, suggest
from sosctrl.solvers import isolated
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result, Settings
from sosctrl.sos.size import Size

OWN = ("auto", "structured", "clarabel", "sumofsquares")
_BASE_BYTES = 170e6  # the interpreter and the libraries
_LLVM_BYTES = 70e6  # which only the structured solver loads


def solver_name(name: object) -> str:
    folded = str(name).lower()
    if folded in OWN:
        return folded
    try:
        from sosctrl.solvers.through_cvxpy import sdp_solvers
    except Exception as error:
        raise InputError(
            f"solver: '{shorten(name)}' needs cvxpy, which cannot be loaded: {shorten(error, 200)}"
        ) from None
    if folded not in sdp_solvers():
        known = dict.fromkeys([*OWN, *sdp_solvers()])
        raise InputError(f"solver: '{shorten(name)}' is not an installed SDP solver; {suggest(folded, known)}")
    return folded


def flops(size: Size) -> float:
    """Floating-point operations of one iteration of the structured solver."""
    total = size.chain * size.link**3 / 3
    for shape in size.shapes:
        U, n = shape.rows, shape.columns
        total += U**2 * sum(shape.sides) + U**3 / 3 + U**2 * n + U * n**2
        total += sum(12 * U * side**2 + 40 * side**3 for side in shape.sides)
    return total


def memory(size: Size, solver: str) -> float:
    """Peak bytes. The factors are fitted to benchmarks/scaling.py and benchmarks/peers.py."""
    triangles = [side * (side + 1) / 2 for side in size.sides]
    if solver == "structured":
        words = _LLVM_BYTES / 8 + 1.5 * size.chain * size.link**2
        words += sum(shape.words for shape in size.shapes)
    elif solver == "scs":  # first order: sparse data and a few vectors
        words = 500 * sum(triangles) + 4 * size.rows**2
    elif solver == "clarabel":  # a dense scaling matrix for each block, and its factor
        words = 12 * sum(triangle**2 for triangle in triangles)
    else:  # general interior-point codes may form a dense system over all Gram entries
        words = 5 * (sum(triangles) + size.rows) ** 2
    return _BASE_BYTES + 8 * words


def available_memory() -> float:
    """What a solve may take, with the part that this process holds already."""
    return machine.free_memory() + _BASE_BYTES


def require_room(size: Size, solver: str) -> None:
    needed, free = memory(size, solver), available_memory()
    if needed > free:
        other = "the structured solver, " if memory(size, "structured") <= free else ""
        raise TooLargeError(
            f"the program ({size}) needs about {needed / 1e9:.3g} GB with the {solver} solver, and "
            f"{free / 1e9:.3g} GB is free; try {other}a lower degree with more pieces, or the compact form"
        )


def run(solver: str, form: ConicForm, settings: Settings) -> Result | None:
    """None where the back end gave no finite point."""
    result: Result | None
    if solver == "structured":
        with IMPORTING:
            from sosctrl.solvers.structured import loop

        try:
            result = loop.solve(form.program, settings)
        except np.linalg.LinAlgError:
            return None
    else:
        result = isolated.solve(solver, form.program, settings)
    if result is None:
        return None
    arrays = [result.z, *result.moments, *(factor for of_constraint in result.factors for factor in of_constraint)]
    return result if all(np.all(np.abs(array) < 1e100) for array in arrays) else None
