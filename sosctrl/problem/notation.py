"""A problem in mathematical notation, as MathML that a browser shows without any script."""

import re
from html import escape
from typing import Any

import sympy as sp

from sosctrl.problem.describing import rows
from sosctrl.problem.elementary import standard
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.signals import Signal


def problem_html(model: HybridSystem) -> str:
    left = 'style="text-align:left;vertical-align:top"'
    lines = []
    for head, items in rows(model):
        formulas = (f"<math>{''.join(map(_part, item))}</math>" for item in items)
        separator = "<br>" if head in ("dynamics", "throughout", "integrals") else ",&emsp;"
        lines.append(f"<tr><th {left}>{head}</th><td {left}>{separator.join(formulas)}</td></tr>")
    caption = f'<caption style="text-align:left">{escape(model.name)}</caption>' if model.name else ""
    return f'<table class="problem">{caption}{"".join(lines)}</table>'


def _part(part: Any) -> str:
    if isinstance(part, str):
        return f"<mtext>{escape(part).replace(' ', '&nbsp;')}</mtext>"
    part = part.xreplace({term: sp.Symbol(term.name) for term in part.atoms(Signal)})
    # SymPy writes names into its markup unescaped, so any unusual name goes in afterwards.
    unusual = sorted((s for s in part.free_symbols if not re.fullmatch(r"[A-Za-z]+[0-9]*", s.name)), key=str)
    stand_ins = {symbol: sp.Symbol(f"\u00a7{i}\u00a7") for i, symbol in enumerate(unusual)}
    decimals = {n: sp.Float(n, 15) for n in part.atoms(sp.Rational) if n.q > 4 and 10**12 % n.q == 0}
    markup = sp.mathml(standard(part).xreplace(stand_ins | decimals), printer="presentation")
    return re.sub("&#167;([0-9]+)&#167;", lambda match: escape(unusual[int(match[1])].name), markup)
