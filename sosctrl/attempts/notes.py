"""What a user should be told about a solution."""

import re
from collections.abc import Iterator

from sosctrl import clock
from sosctrl.attempts.attempt import Options
from sosctrl.control.local import LocalSearch
from sosctrl.findings.findings import Findings
from sosctrl.findings.quality import LAWS
from sosctrl.native.compiled import why_not_compiled

NO_REGION = "No program for the region fitted, so v and the controllers are good along one trajectory only."
CUT_SHORT = "The clock stopped this run, so another one may get further or less far."
UNDERCUT = "The trajectory costs a little less than the lower bound, since it may break constraints within a tolerance."
_STATUS_NOTES = {
    "infeasible": "No admissible trajectory exists; the certificate proves it.",
    "inaccurate": "The solver stopped short of full accuracy. Any lower bound shown is still proved.",
    "failed": "The solver stalled. Any lower bound shown is still proved.",
    "limit": "The time limit cut the solver short. Any lower bound shown is still proved.",
}


def notes_for(solution: Findings, local: LocalSearch, options: Options, refined: bool = False) -> tuple[str, ...]:
    notes = [*solution.notes, *solution.definition.notes, *_on_the_proof(solution, local, options, refined)]
    if solution.status != "infeasible":
        notes += [*_on_missing_bounds(solution, local, options), *_on_the_laws(solution, local)]
    return tuple(notes)


def _on_the_proof(solution: Findings, local: LocalSearch, options: Options, refined: bool) -> Iterator[str]:
    statement = local.statement
    if solution.solver == "structured" and solution.pieces and (cause := why_not_compiled()):
        yield f"No machine code could be generated ({cause}), so the solver ran from Python, more slowly."
    if solution.approximate:
        yield f"Every figure is about an approximate model: the Taylor expansion of order {statement.taylor}."
    if (
        solution.status in _STATUS_NOTES
        and not (refined and solution.status in ("limit", "inaccurate"))
        and not solution.notes
    ):
        yield _STATUS_NOTES[solution.status]
    if solution.conditional_bound is not None:
        yield (
            "The conditional bound is proved only for trajectories that meet its assumptions, so a better one could "
            "lie outside them. If they are true of your system, state them, and it becomes a lower bound."
        )
    if solution.certificate and any(claim.assumed for claim in solution.certificate.values):
        yield "The margin of v is conditional: it holds for trajectories in a box, which the certificate states."
    if not options.certify and solution.certificate is None:
        yield "Certification was turned off, so there is no lower bound."


def _on_missing_bounds(solution: Findings, local: LocalSearch, options: Options) -> Iterator[str]:
    polished = options.polish
    if polished and not local.has_upper_bounds:
        yield (
            "There is no upper bound, since no finite set of trajectories covers an infinite horizon or this "
            "initial distribution; the controller's cost is an estimate of one."
        )
    elif polished and solution.upper_bound is None and clock.is_late():
        yield "The time ran out before an admissible trajectory was found."
    elif polished and solution.upper_bound is None:
        yield "No admissible trajectory was found. There may be none; a higher degree could find one, or prove that."
    if options.certify and solution.lower_bound is None:
        yield (
            "Nothing shows that the cost is bounded below, and it may be unbounded. If ever lower costs are not "
            "meant, a bound on a state or an input, or a target, is missing."
        )


def _on_the_laws(solution: Findings, local: LocalSearch) -> Iterator[str]:
    statement = local.statement
    if solution.region and statement.inputs and (unjudged := [law for law in LAWS if law not in solution.laws]):
        yield (
            f"Not judged, for want of time: the {' and the '.join(unjudged)} law. "
            f'solution.simulate(law="{unjudged[-1]}") still runs it, and it may do better than those listed.'
        )
    if local.chatters:
        yield (
            "The best trajectory chatters: it switches quickly between inputs to act as a mixture of them. "
            "Faster switching would cost a little less, and the least cost may not be attained."
        )
    if not solution.is_solved:
        return
    if solution.has_mean and solution.mixed:
        yield (
            f"The moments are spread in {', '.join(solution.mean.mixed)}: they mix several optima, or the relaxation "
            "is not yet tight. Their mean and the moment controller may be inadmissible; the trajectory, if there "
            "is one, is a single admissible one."
        )
    if (
        solution.upper_bound is not None
        and statement.inputs
        and solution.parts
        and not solution.laws
        and not _controller_is_near(solution, solution.upper_bound)
    ):
        yield (
            "The moment controller does not follow the best trajectory closely. Try the predictive controller, "
            "and a region, which makes v and every law good around it."
        )


def _controller_is_near(solution: Findings, best: float) -> bool:
    """A cost well below the best is no better than one well above: it comes from breaking a constraint."""
    scale = max(abs(best), 100 * solution.gap_floor)
    return solution.controller_cost is not None and abs(solution.controller_cost - best) <= 0.1 * scale


_FOR_GAINS = {
    "lower bound": "upper bound",
    "upper bound": "lower bound",
    "a lower bound": "an upper bound",
    "an upper bound": "a lower bound",
    "costs a little less": "gains a little more",
    "cost a little less": "gain a little more",
    "the least cost": "the greatest gain",
    "cost is bounded below": "gain is bounded above",
    "ever lower costs": "ever higher gains",
    "controller's cost": "controller's gain",
    "a cheaper trajectory": "a better trajectory",
}


def about_gains(note: str) -> str:
    """A note as it reads for a user who maximises."""
    return re.sub("|".join(sorted(_FOR_GAINS, key=len, reverse=True)), lambda words: _FOR_GAINS[words[0]], note)
