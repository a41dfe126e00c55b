"""A solution's figures, for a terminal and for a page."""

import decimal
import textwrap
from html import escape

from sosctrl.solution.solution import Solution


def rounded(value: float, direction: str) -> str:
    """Eight digits, rounded away from the optimum so that a printed bound is still one."""
    return f"{float(decimal.Context(8, direction).create_decimal(value)):.8g}"


def rows(solution: Solution) -> list[tuple[str, str]]:
    s = solution
    pieces = f"{s.pieces} piece{'s' * (s.pieces > 1)}"
    table = [("status", s.status)]
    if s.status != "infeasible":
        lower, upper = s.lower_bound, s.upper_bound
        table += [
            ("lower bound", "none" if lower is None else f"{rounded(lower, decimal.ROUND_FLOOR)}  (proved)"),
            ("upper bound", "none" if upper is None else f"{rounded(upper, decimal.ROUND_CEILING)}  (an admissible trajectory)"),
        ]
    if s.gap is not None:
        table.append(("gap", f"{100 * s.gap:.2g} %" if abs(s.gap) < 0.1 else f"{100 * s.gap:.0f} %"))
    if s.lower_bound is None and s.dual_value is not None:
        table.append(("solver's value", f"{s.dual_value:.8g}  (not proved)"))
    if s.problem._statement.free_time and s.final_time is not None:
        table.append(("final time", f"{s.final_time:.6g}"))
    if s.controller_cost is not None:
        miss = f", misses the target by {s.controller_miss:.2g}" if s.controller_miss else ""
        table.append(("controller", f"costs {s.controller_cost:.6g}{miss}"))
    return [*table, ("relaxation", f"{s.form} form, degree {s.degree}, {pieces}; {s.solver} solver; {s.seconds:.1f} s")]


def summary_text(solution: Solution) -> str:
    lines = [solution.problem.name] if solution.problem.name else []
    lines += [f"  {label:<16}{text}" for label, text in rows(solution)]
    return "\n".join(lines + [textwrap.fill(f"Note: {note}", 100, subsequent_indent="      ") for note in solution.notes])


def summary_html(solution: Solution) -> str:
    cell = 'style="text-align:left"'
    body = "".join(f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(text)}</td></tr>" for label, text in rows(solution))
    return f"<table>{body}</table>" + "".join(f"<p>{escape(note)}</p>" for note in solution.notes)
