"""Checking both bounds of a stored solution again."""

from dataclasses import replace

from sosctrl.certificate.verdict import verdict_on
from sosctrl.control.breaches import TOLERANCE
from sosctrl.control.phases import phases_of
from sosctrl.control.trajectory import first_states
from sosctrl.errors import InputError
from sosctrl.findings.findings import Findings

_LEEWAY = 10  # times the tolerance, since another machine integrates a little differently


def checked(solution: Findings) -> Findings:
    if certificate := solution.certificate:
        if not solution.definition.is_stated_by(certificate.problem):
            raise InputError("its certificate is about another problem")
        if not (verdict := verdict_on(certificate)):
            raise InputError(f"its certificate is not valid: {verdict.reason}")
    return _with_trajectory_checked(solution)


def _with_trajectory_checked(solution: Findings) -> Findings:
    """An upper bound stands only while its trajectory is admissible, and costs what it says."""
    path, statement = solution.whole_trajectory, solution.definition.overview
    if path is None or statement.infinite:
        return solution
    checked = phases_of(solution.definition.model).judged(path, _LEEWAY * TOLERANCE)
    scale = max(abs(path.cost or 0), solution.gap_floor)
    if checked.admissible and abs((checked.cost or 0) - (path.cost or 0)) <= _LEEWAY * TOLERANCE * scale:
        return solution
    fault = "does not cost what it said" if checked.admissible else f"breaks {checked.worst}"
    note = f"The stored trajectory {fault} when it is run again, so there is no upper bound."
    return replace(
        solution,
        upper_bound=None,
        trajectory=first_states(replace(path, admissible=False), statement.visible),
        notes=(note, *solution.notes),
    )
