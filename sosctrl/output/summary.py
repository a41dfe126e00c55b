"""A solution's figures, for a terminal and for a page."""

import decimal
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import sympy as sp

from sosctrl.certificate.parts import Witness
from sosctrl.certificate.verdict import WHILE, assumptions_of
from sosctrl.control.breaches import CROSSED, TOLERANCE
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.findings import Findings
from sosctrl.findings.quality import LawQuality
from sosctrl.findings.stated import stated_figures
from sosctrl.problem.lowering import Surface
from sosctrl.problem.printing import readable


def lower_text(value: float | None) -> str:
    return _rounded(value, decimal.ROUND_FLOOR)


def upper_text(value: float | None, digits: int = 8) -> str:
    return _rounded(value, decimal.ROUND_CEILING, digits)


def _rounded(value: float | None, direction: str, digits: int = 8) -> str:
    """Rounded away from the optimum so that a printed bound is still one."""
    return "none" if value is None else f"{float(decimal.Context(digits, direction).create_decimal(value)):.8g}"


def gap_text(gap: float | None) -> str:
    """Two digits, rounded up, so that "at most" stays true."""
    if gap is None:
        return "unknown"
    return f"{float(decimal.Context(2, decimal.ROUND_CEILING).create_decimal(100 * gap)):g} %"


def breach_text(violation: float | None, worst: str | None) -> str:
    """What must follow the cost of a run that breaks a constraint: such a run may cost less than the optimum."""
    if worst is None or not (violation is None or violation > TOLERANCE or worst.endswith(CROSSED)):
        return ""
    return f", but breaks {worst}" + (f", by {violation:.2g} of the range" if violation else "")


def _value_condition(s: Findings) -> str:
    assumed = s.certificate and s.certificate.values[0].assumed
    return f" only if {'; '.join(assumptions_of(s.definition.overview, assumed))}" if assumed else ""


def _name_of_v(s: Findings) -> str:
    """In words where the problem has a v of its own, as it often has for a speed."""
    return "the value function" if "v" in map(str, s.definition.overview.symbols) else "v"


def law_text(law: LawQuality, maximises: bool, v: str) -> str:
    """Over the sample of the region."""
    if law.excess is None:
        return "diverges in the region"
    faults = [f"misses by {law.miss:.1g}"] * bool(law.miss) + [
        f"breaks constraints by {law.violation:.1g} of the range"
    ] * ((law.violation or 0) > TOLERANCE)
    excess = (
        f"gains up to {100 * law.excess:.2g} % less than {v}"
        if maximises
        else f"costs up to {100 * law.excess:+.2g} % over {v}"
    )
    return ", ".join([f"{excess} in the region", *faults])


def recommendation(best: LawQuality) -> str:
    return "use this one" if best.keeps_the_constraints else "the best of those judged"


def _cost_to_go(s: Findings) -> str:
    """What v is proved to be below. With integral constraints that is the cost to go of the Lagrangian."""
    witness = s.certificate and s.certificate.values[0].step.witness
    multipliers = witness.multipliers if isinstance(witness, Witness) else ()
    integrands = (condition.expression for condition in s.definition.overview.integral)
    terms = [readable(sp.Float(f"{-m * _sign(s):.9g}") * integrand) for m, integrand in zip(multipliers, integrands)]
    what, less = ("the cost to go", "less") if _sign(s) > 0 else ("the gain to go", "plus")
    if len(s.certificate.values if s.certificate else ()) > 1 and terms:
        return f"{what}, {less} each multiplier times the rest of its constrained integral"
    return what + (f" plus the rest of the integral of {' + '.join(terms)}" if terms else "")


def _feedback_rows(s: Findings) -> list[tuple[str, str]]:
    table, v = [], _name_of_v(s)
    if s.controller_cost is not None:
        miss = f", misses the target by {s.controller_miss:.2g}" if s.controller_miss else ""
        breach = breach_text(s.controller_violation, s.controller_breach)
        table.append(
            ("controller", f"{'costs' if _sign(s) > 0 else 'gains'} {_sign(s) * s.controller_cost:.6g}{breach}{miss}")
        )
    if s.value_margin is not None:
        margin = upper_text(s.value_margin, 2)
        claim = (
            f"{v} {'-' if _sign(s) > 0 else '+'} {margin} is {'below' if _sign(s) > 0 else 'above'} {_cost_to_go(s)}"
        )
        table.append(("value function", f"{claim}  (proved{_value_condition(s)})"))
    for name, law in s.laws.items():
        table.append(
            (
                f"{name} law",
                law_text(law, _sign(s) < 0, v) + (f"  ({recommendation(law)})" if name == s.best_law else ""),
            )
        )
    return table


def _lower_rows(s: Findings) -> list[tuple[str, str]]:
    """Of the proof, which is the upper bound if the user maximises."""
    standing, label = "  (contradicted)" if s.is_contradictory else "  (proved)", "upper" if _sign(s) < 0 else "lower"
    table = [(f"{label} bound", "none" if s.lower_bound is None else _proved_text(s.lower_bound, s) + standing)]
    if s.conditional_bound is not None:
        table.append(
            ("conditional", f"{_proved_text(s.conditional_bound, s)}  (proved only if {_briefly(s.assumptions)})")
        )
    return table


def _sign(s: Findings) -> int:
    return s.definition.surface.sign


def _proved_text(bound: float, s: Findings) -> str:
    return lower_text(bound) if _sign(s) > 0 else upper_text(0 - bound)


def _attained_text(cost: float | None, s: Findings) -> str:
    return upper_text(cost) if _sign(s) > 0 or cost is None else lower_text(0 - cost)


def _briefly(assumptions: Sequence[str]) -> str:
    """A corridor has too many boxes to read here."""
    spans = sum(text.startswith(WHILE) for text in assumptions)
    corridor = [f"the state keeps to a narrow corridor of {spans} boxes around the trajectory, which verify lists"]
    return "; ".join([text for text in assumptions if not text.startswith(WHILE)] + corridor * bool(spans))


def rows(solution: Findings) -> list[tuple[str, str]]:
    s = solution
    table = [("status", s.status)]
    if s.status != "infeasible":
        attained = _attained_text(s.upper_bound, s) + "  (attained)" * (s.upper_bound is not None)
        table += (
            [*_lower_rows(s), ("upper bound", attained)]
            if _sign(s) > 0
            else [("lower bound", attained), *_lower_rows(s)]
        )
    if s.gap is not None:
        table.append(("gap", gap_text(s.gap)))
    if s.lower_bound is None and s.conditional_bound is None and s.dual_value is not None:
        table.append(("solver's value", f"{_sign(s) * s.dual_value:.8g}  (not proved)"))
    if s.decisions:
        table.append(("decisions", ", ".join(f"{name} = {value:.6g}" for name, value in s.decisions.items())))
    if s.trajectory and s.trajectory.modes and "modes" in s.definition.document:
        table.append(("modes", ", ".join(f"{visit.mode} until {visit.end:.6g}" for visit in s.trajectory.modes)))
    if s.definition.overview.free_time and s.final_time is not None:
        table.append(("final time", f"{s.final_time:.6g}"))
    table += _feedback_rows(s)
    if not s.pieces:
        return [*table, ("relaxation", f"none was solved; {s.seconds:.1f} s")]
    pieces = f"{s.pieces} piece{'s' * (s.pieces > 1)}"
    return [
        *table,
        ("relaxation", f"{s.form} form, degree {s.degree}, {pieces}; {s.solver} solver; {s.seconds:.1f} s"),
    ]


def _text(table: Sequence[tuple[str, str]], notes: Sequence[str]) -> str:
    lines = [f"  {label:<16}{text}" for label, text in table]
    return "\n".join(lines + [textwrap.fill(f"Note: {note}", 100, subsequent_indent="      ") for note in notes])


def summary_text(solution: Findings) -> str:
    title = "".join(filter(str.isprintable, solution.problem.name))
    return f"{title}\n" * bool(title) + _text(rows(solution), solution.notes)


def progress_line(entry: Mapping[str, Any], surface: Surface) -> str:
    entry, outward = stated_figures(entry, surface), lower_text if surface.sign > 0 else upper_text
    bracket = f"[{lower_text(entry['lower_bound'])}, {upper_text(entry['upper_bound'])}]"
    level = f"degree {entry['degree']:2}, {entry['pieces']:3} piece(s)"
    conditional = f"  conditional {outward(entry['conditional_bound'])}" * (entry["conditional_bound"] is not None)
    limit = f"; limited by {entry['limit']}" * bool(entry["limit"])
    move = f"{entry['seconds']:6.1f} s  {entry['move']:<7}{level}"
    return f"{move}  {bracket:<28} gap {gap_text(entry['gap'])}{conditional}{limit}"


def case_line(case: Any) -> str:
    """One case of a sweep."""
    varied = {"degree": case.degree} if case.degree else {}
    varied |= case.parameters | {f"{name}(0)": value for name, value in case.initial.items()}
    head, s = ", ".join(f"{name} = {value}" for name, value in varied.items()), case.solution
    if s is None:
        return f"{head:<32} error: {case.error}"
    outward = upper_text if s.to_dict()["maximise"] else lower_text
    conditional = f"  conditional {outward(s.conditional_bound)}" * (s.conditional_bound is not None)
    bracket = f"[{lower_text(s.lower_bound)}, {upper_text(s.upper_bound)}]"
    return f"{head:<32} {s.status:<11}{bracket}  gap {gap_text(s.gap)}{conditional}"


def assessment_text(run: Trajectory, solution: Findings, gap: float | None, notes: Sequence[str]) -> str:
    table = [("admissible", "yes" if run.admissible else "no")]
    if run.worst:
        table.append(("worst breach", run.worst + (f", by {run.violation:.2g} of its range" if run.violation else "")))
    table += [
        (
            "cost" if _sign(solution) > 0 else "gain",
            _attained_text(run.cost and _sign(solution) * run.cost, solution)
            + "  (of a run that is not admissible)" * (not run.admissible),
        ),
        *_lower_rows(solution),
    ]
    return _text(table + [("from optimal", f"at most {gap_text(gap)}")] * (gap is not None), notes)


def summary_html(solution: Findings) -> str:
    cell = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(text)}</td></tr>" for label, text in rows(solution)
    )
    return f"<table>{body}</table>" + "".join(f"<p>{escape(note)}</p>" for note in solution.notes)
