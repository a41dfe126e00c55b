"""The back ends by name: what each would cost, and running one."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from sosctrl.errors import InputError, TooLargeError, shorten, suggest
from sosctrl.sos.conic import ConicForm
from sosctrl.sos.result import Result, Settings
from sosctrl.sos.size import Size

OWN = ("auto", "structured", "clarabel", "sumofsquares")
_BASE_BYTES = 170e6  # the interpreter and the libraries


def solver_name(name: object) -> str:
    folded = str(name).lower()
    if folded in OWN:
        return folded
    from sosctrl.solvers.through_cvxpy import sdp_solvers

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
        words = 1.5 * size.chain * size.link**2
        for shape in size.shapes:
            words += shape.rows * (0.75 * shape.rows + 2 * shape.columns + 3 * sum(shape.sides))
            words += 25 * sum(side**2 for side in shape.sides)
    elif solver == "scs":  # first order: sparse data and a few vectors
        words = 500 * sum(triangles) + 4 * size.rows**2
    elif solver == "clarabel":  # a dense scaling matrix for each block, and its factor
        words = 12 * sum(triangle**2 for triangle in triangles)
    else:  # general interior-point codes may form a dense system over all Gram entries
        words = 5 * (sum(triangles) + size.rows) ** 2
    return _BASE_BYTES + 8 * words


def available_memory() -> float:
    """What is free, within any limit of a container or of the process."""
    caps = [float(psutil.virtual_memory().available) + _BASE_BYTES]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            caps.append(float(Path("/sys/fs/cgroup", name).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        caps.append(math.inf if limit == psutil.RLIM_INFINITY else limit)
    return min(caps)


def require_room(size: Size, solver: str) -> None:
    needed, free = memory(size, solver), available_memory()
    if needed > free:
        other = "the structured solver, " if memory(size, "structured") <= free else ""
        raise TooLargeError(
            f"the program ({size}) needs about {needed / 1e9:.3g} GB with the {solver} solver, and "
            f"{free / 1e9:.3g} GB is free; try {other}a lower degree with more pieces, or the compact form"
        )


def run(solver: str, form: ConicForm, settings: Settings) -> Result | None:
    """None where the back end gave no point at all."""
    if solver == "structured":
        from sosctrl.solvers.structured import loop

        return loop.solve(form.program, settings)
    if solver == "sumofsquares":
        from sosctrl.solvers import through_sumofsquares

        return through_sumofsquares.solve(form, settings)
    from sosctrl.solvers import through_cvxpy

    return through_cvxpy.solve(form, settings, solver)
