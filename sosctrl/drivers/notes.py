"""What a user should be told about a solution."""

import time
from collections.abc import Iterator

import numpy as np

from sosctrl.drivers.setting import Setting
from sosctrl.solution.solution import Solution

_STATUS_NOTES = {
    "infeasible": "No admissible trajectory exists; the certificate proves it.",
    "inaccurate": "The solver stopped short of full accuracy. Any lower bound shown is still proved.",
    "failed": "The solver stalled. Any lower bound shown is still proved; tighter state bounds often help.",
    "limit": "The time limit cut the solver short. Any lower bound shown is still proved.",
}


def notes_for(solution: Solution, setting: Setting, certified: bool, polished: bool) -> tuple[str, ...]:
    return tuple(_notes(solution, setting, certified, polished))


def _notes(solution: Solution, setting: Setting, certified: bool, polished: bool) -> Iterator[str]:
    statement = setting.statement
    if solution.approximate:
        yield f"Every figure is about an approximate model: the Taylor expansion of order {statement.taylor}."
    if solution.status in _STATUS_NOTES:
        yield _STATUS_NOTES[solution.status]
    if setting.unproved:
        yield (
            f"No box could be proved to hold the state {', '.join(setting.unproved)}, so there is no lower bound, "
            "and the other figures rest on a guessed box. Give it bounds under [states]."
        )
    elif not certified and solution.certificate is None:
        yield "Certification was turned off, so there is no lower bound."
    if solution._parts is None:
        return
    if polished and not setting.has_upper_bounds:
        yield (
            "There is no upper bound, since no finite set of trajectories covers an infinite horizon or this "
            "initial distribution; the controller's cost is an estimate of one."
        )
    elif polished and solution.upper_bound is None and time.monotonic() > setting.deadline:
        yield "The time ran out before an admissible trajectory was found."
    elif polished and solution.upper_bound is None:
        yield "No admissible trajectory was found. There may be none; a higher degree could find one, or prove that."
    if solution.status in ("optimal", "inaccurate") and solution.mixed:
        yield (
            f"The moments are spread in {', '.join(solution._mean.mixed)}: they mix several optima, or the relaxation "
            "is not yet tight. Their mean and the moment controller may be inadmissible; the trajectory, if there "
            "is one, is a single admissible one."
        )
    if (
        solution.upper_bound is not None
        and statement.inputs
        and not _controller_is_near(solution, solution.upper_bound)
    ):
        yield (
            "The moment controller does not follow the best trajectory closely. Try the value controller, a higher "
            "degree, or an initial distribution, which makes both laws good over a region."
        )
    if solution.trajectory and not setting.unproved and abs(solution.gap or 0) > 1e-3:
        widths = np.diff(setting.whole.atlas.cells[0].box)[:, 0]
        for state, width, values in zip(statement.states, widths, solution.trajectory.states):
            if np.isfinite(width) and 0 < 30 * np.ptp(values) < width:
                ratio = width / np.ptp(values)
                yield f"The box of {state} is {ratio:.0f} times as wide as its motion; tighter bounds would help."


def _controller_is_near(solution: Solution, best: float) -> bool:
    """A cost well below the best is no better than one well above: it comes from breaking a constraint."""
    scale = max(abs(best), 100 * solution._gap_floor)
    return solution.controller_cost is not None and abs(solution.controller_cost - best) <= 0.1 * scale
