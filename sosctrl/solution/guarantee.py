"""What a law is proved to do, as users hold it."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from sosctrl.certificate.format import Certificate, decode
from sosctrl.certificate.loop_words import at_most, breaches_in_words, claims_in_words, misses
from sosctrl.certificate.verdict import verdict_on
from sosctrl.concurrency import cached_property
from sosctrl.errors import InputError, SosctrlError, located, shorten
from sosctrl.feedback.piecewise import points_of
from sosctrl.feedback.scheduled import ProvedLoop
from sosctrl.files import PathLike, read_json
from sosctrl.hints import Name, Values
from sosctrl.output import scheduled_exports
from sosctrl.output.python_control import static_system
from sosctrl.problem.definition import Definition
from sosctrl.problem.plant import plant_of
from sosctrl.problem.problem import Problem, definition_of, problem_from
from sosctrl.solution.page import Page

if TYPE_CHECKING:
    import casadi
    from control import NonlinearIOSystem
    from matplotlib.axes import Axes


class _Part:
    """A function of time and the states. ``x`` has the states along its first axis; the rest broadcast with ``t``."""

    def __init__(self, loop: ProvedLoop, definition: Definition) -> None:
        self._loop, self._definition = loop, definition

    def _points(self, t: ArrayLike, x: ArrayLike) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        time, states, _, shape = points_of(self._loop.names, t, x)
        return time, states, shape


class ProvedLaw(_Part):
    """The law that was proved, ``u = law(t, x)``, with its saturation. What is not finite gives NaN."""

    def __call__(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        """The inputs along the first axis."""
        time, states, shape = self._points(t, x)
        return self._loop.law.at(time, states).reshape(self._loop.plant.m, *shape)

    def as_expr(self, saturate: bool = True) -> sp.Matrix:
        """The law as a SymPy column, one row for each input."""
        return self._definition.own(scheduled_exports.expressions(self._loop.law, saturate))

    def to_c(self, name: str = "controller") -> str:
        """C source for ``void name(double t, const double *x, double *u)``, which needs only ``math.h``."""
        return scheduled_exports.c_source(self._loop.law, name)

    def to_casadi(self, name: str = "controller") -> "casadi.Function":
        """A CasADi ``Function`` of (t, x)."""
        return scheduled_exports.law_in_casadi(self._loop.law, name)

    def to_control(self, name: str = "controller", *, inputs: Sequence[str] | None = None) -> "NonlinearIOSystem":
        """A static python-control system from the states to the inputs. ``inputs`` names the states' signals."""
        return static_system(self, self._loop.names, self._definition.labels, name, inputs)


class Covers(_Part):
    """Whether the claims hold from a time and a state: the funnel, or the region of attraction."""

    def __call__(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        time, states, shape = self._points(t, x)
        return np.isfinite(self._loop.ceiling(time, states)).reshape(shape)[()]

    def to_casadi(self, name: str = "covers") -> "casadi.Function":
        """A CasADi ``Function`` of (t, x), which is one or zero."""
        return scheduled_exports.ceiling_in_casadi(self._loop, name, lambda W: math.inf > W)


class Ceiling(_Part):
    """W: the most that the closed loop costs from a time and a state. It is infinite where nothing is claimed.

    If you maximise, it is the least that it gains.
    """

    def __call__(self, t: ArrayLike, x: ArrayLike) -> np.ndarray:
        time, states, shape = self._points(t, x)
        return self._definition.surface.sign * self._loop.ceiling(time, states).reshape(shape)[()]

    def to_casadi(self, name: str = "cost") -> "casadi.Function":
        """A CasADi ``Function`` of (t, x)."""
        return scheduled_exports.ceiling_in_casadi(self._loop, name, lambda W: self._definition.surface.sign * W)


class Guarantee:
    """What :func:`sosctrl.guarantee` proved. If it failed, its parts are those of the smaller claim that holds."""

    def __init__(self, problem: Problem, certificate: Certificate | None, reason: str | None) -> None:
        #: The plant.
        self.problem = problem
        #: What :func:`sosctrl.verify` checks; None if nothing is proved.
        self.certificate = certificate
        #: Why it failed.
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return Guarantee, (self.problem, self.certificate, self.reason)

    @cached_property
    def _loop(self) -> ProvedLoop:
        if not (self.certificate and self.certificate.guarantee):
            raise SosctrlError(f"nothing is proved, since {self.reason}")
        return ProvedLoop(plant_of(self.certificate.problem), self.certificate.guarantee)

    @property
    def status(self) -> str:
        """``"proved"``, or ``"failed"``."""
        return "failed" if self.reason else "proved"

    @property
    def law(self) -> ProvedLaw:
        """The very law that was proved."""
        return ProvedLaw(self._loop, definition_of(self.problem))

    @property
    def covers(self) -> Covers:
        """``covers(t, x)``: whether the claims hold from there."""
        return Covers(self._loop_or_nothing, definition_of(self.problem))

    @property
    def cost(self) -> Ceiling:
        """``cost(t, x)``: the ceiling W on the closed loop's cost from there."""
        return Ceiling(self._loop_or_nothing, definition_of(self.problem))

    @property
    def _loop_or_nothing(self) -> ProvedLoop:
        return self._loop if self.certificate else ProvedLoop.of_nothing(plant_of(definition_of(self.problem).document))

    @property
    def starts(self) -> dict[str, tuple[float, float]]:
        """By state, the box that is proved to be covered at the time zero; empty if there is none."""
        return dict(zip(self._loop.names[0], self._loop.theorem.starts)) if self.certificate else {}

    @property
    def miss(self) -> dict[str, float]:
        """By state, how near the target a run ends; by its text, how far each terminal constraint may fail."""
        return misses(self._loop.plant, self._loop.theorem) if self.certificate else {}

    @property
    def final_time(self) -> float | None:
        """When the runs end; None for a regulator."""
        return self._loop.theorem.sections[-1].times[1] or None if self.certificate else None

    @cached_property
    def excess(self) -> float | None:
        """The most that W is worse than the optimum over the starts, as a share of the optimum at the stated start.

        It is None where no v is proved on the starts without assumptions, or where the optimum may be zero.
        """
        if not (self.certificate and self.certificate.theorem and self._loop.theorem.sheet is not None):
            return None
        start = np.clip(
            np.mean(self._loop.theorem.starts, axis=1), *np.array(self._loop.plant.statement.starts[0].box).T
        )
        lower, upper = self.certificate.theorem.bound, float(self._loop.ceiling(np.zeros(1), start[:, None])[0])
        size = lower if lower > 0 else -upper
        return max(self._loop.theorem.surplus, 0.0) / size * (1 + 1e-12) if 0 < size < math.inf else None

    def plot(self, x: Name | None = None, y: Name | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the funnel or the region over two of time and the states, with runs from its edge."""
        from sosctrl.output.funnel_plots import plot_funnel

        return plot_funnel(self._loop, definition_of(self.problem).surface.sign, x, y, ax)

    def explore(self, x: Name | None = None, y: Name | None = None, *, at: Values | None = None) -> Page:
        """One HTML page on which to move through the funnel, W and the law, as :meth:`Solution.explore` gives."""
        from sosctrl.output.explorer.page import explorer_html, whole_page

        explorer = explorer_html(None, self._loop, definition_of(self.problem).surface.sign, x, y, at)
        return Page(whole_page(self.problem.name, explorer))

    def to_dict(self) -> dict[str, Any]:
        """The figures that ``--json`` prints."""
        figures = {key: getattr(self, key) for key in ("status", "reason", "excess", "miss", "final_time")}
        return figures | {"starts": {name: list(side) for name, side in self.starts.items()}, "claims": self._claims}

    @property
    def _claims(self) -> list[str]:
        maximises = definition_of(self.problem).model.maximises
        return claims_in_words(self._loop.plant, self._loop.theorem, maximises) if self.certificate else []

    def save(self, path: PathLike) -> None:
        """Write the certificate, which holds everything. :func:`sosctrl.load_guarantee` reads it."""
        if self.certificate is None:
            raise SosctrlError(f"nothing is proved, since {self.reason}")
        self.certificate.save(path)

    def write(self, folder: PathLike) -> None:
        """Write the files of ``--out``: the figures, the certificate, the law in C, and a report."""
        from sosctrl.output.folder import write_guarantee

        loop = self._loop if self.certificate else None
        for note in write_guarantee(
            definition_of(self.problem), self.certificate, loop, self.to_dict(), str(self), folder
        ):
            warn(note, stacklevel=2)

    def __str__(self) -> str:
        head = f"Failed, since {self.reason}." if self.reason else "Proved."
        lines = [head + " This smaller claim is proved:" * bool(self.reason and self.certificate), *self._claims]
        if self.starts:
            middle = np.mean(list(self.starts.values()), axis=1)
            lines.append(f"In the middle of the starts, W is about {self.cost(0, middle):.6g}.")
        if self.excess is not None:
            lines.append(f"The excess over the optimum is at most {at_most(100 * self.excess, 2)} %.")
        return "\n".join(textwrap.fill(line, 110, subsequent_indent="  ") for line in lines)

    def __repr__(self) -> str:
        return f"<Guarantee {self.status}: excess {self.excess}, miss {self.miss}>"


def loop_of(guarantee: Guarantee) -> ProvedLoop:
    if not isinstance(guarantee, Guarantee):
        raise InputError(f"guarantee: expected what sosctrl.guarantee returns, not {shorten(guarantee)}")
    return guarantee._loop


def load_guarantee(path: PathLike) -> Guarantee:
    """Read a guarantee's certificate, and check it. Its status is that of its own claims, for its own starts."""
    with located(str(path)):
        certificate = decode(read_json(path))
        if certificate.guarantee is None:
            raise InputError("this certificate holds no guarantee")
        if not (verdict := verdict_on(certificate)):
            raise InputError(f"the certificate is not valid: {verdict.reason}")
    broken = "; ".join(breaches_in_words(plant_of(certificate.problem), certificate.guarantee))
    return Guarantee(
        problem_from(certificate.problem), certificate, broken and f"the closed loop may break {broken}" or None
    )
