"""Nonlinear optimal control by sums of squares: proved bounds, value functions and controllers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sosctrl.concurrency import IMPORTING
from sosctrl.errors import InputError, SosctrlError, TooLargeError

if TYPE_CHECKING:
    from sosctrl.certificate.format import Certificate
    from sosctrl.certificate.verdict import verify
    from sosctrl.control.trajectory import Trajectory
    from sosctrl.drivers.assess import assess
    from sosctrl.drivers.guarantee import guarantee
    from sosctrl.drivers.plot_bounds import plot_bounds
    from sosctrl.drivers.refine import refine
    from sosctrl.drivers.relax import relax
    from sosctrl.drivers.solve import solve
    from sosctrl.drivers.sweep import sweep
    from sosctrl.problem.loading import example, examples, load
    from sosctrl.problem.problem import Problem
    from sosctrl.solution.guarantee import Guarantee, load_guarantee
    from sosctrl.solution.solution import Solution
    from sosctrl.solution.storage import load_solution

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "Guarantee",
    "InputError",
    "Problem",
    "Solution",
    "SosctrlError",
    "TooLargeError",
    "Trajectory",
    "assess",
    "example",
    "examples",
    "guarantee",
    "load",
    "load_guarantee",
    "load_solution",
    "plot_bounds",
    "refine",
    "relax",
    "solve",
    "sweep",
    "verify",
]

# Names load on first use, so that importing the package, or asking for help, costs next to nothing.
_HOMES = {
    "Certificate": "certificate.format",
    "Guarantee": "solution.guarantee",
    "Problem": "problem.problem",
    "Solution": "solution.solution",
    "Trajectory": "control.trajectory",
    "assess": "drivers.assess",
    "example": "problem.loading",
    "examples": "problem.loading",
    "guarantee": "drivers.guarantee",
    "load": "problem.loading",
    "load_guarantee": "solution.guarantee",
    "load_solution": "solution.storage",
    "plot_bounds": "drivers.plot_bounds",
    "refine": "drivers.refine",
    "relax": "drivers.relax",
    "solve": "drivers.solve",
    "sweep": "drivers.sweep",
    "verify": "certificate.verdict",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sosctrl' has no attribute {name!r}")
    with IMPORTING:
        return getattr(import_module(f"sosctrl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
