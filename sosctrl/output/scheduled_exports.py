"""The law of a guarantee in C, CasADi and SymPy, and its ceiling in CasADi."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import casadi
import numpy as np
import sympy as sp

from sosctrl.certificate.loop_parts import Section
from sosctrl.certificate.parts import Series
from sosctrl.control.nlp import using_casadi
from sosctrl.control.symbolic import chebyshev_terms, symbolic
from sosctrl.errors import InputError
from sosctrl.feedback.piecewise import checked_name
from sosctrl.feedback.scheduled import ProvedLoop, ScheduledLaw
from sosctrl.output.c_code import c_array, c_formula
from sosctrl.output.c_names import check_identifier
from sosctrl.problem.elementary import standard
from sosctrl.problem.expressions import TIME

_SOURCE = """\
/* A proved feedback law from sosctrl. x holds the states ({states}); u receives the inputs ({inputs}). */
#include <math.h>

static void {name}_row(int k, double t, const double *x, double *u)
{{
    (void)t, (void)x;
    switch (k) {{
{rows}    }}
}}

void {name}(double t, const double *x, double *u)
{{
    /* The law has a row of formulas at each of these times, and blends two neighbours linearly. */
    static const double times[] = {times};
    static const double lower[] = {lower};
    static const double upper[] = {upper};
    double before[{m}] = {{0}}, after[{m}] = {{0}}, share;
    int k = 0, sound = isfinite(t), j;

    /* No fault may turn into an actuation: what is not a number in gives none out. */
    for (j = 0; j < {n}; j++)
        sound = sound && isfinite(x[j]);
    while (k < {last} && t >= times[k + 1])
        k++;
    share = {share};
    {name}_row(k, t, x, before);
    {name}_row(k + {step}, t, x, after);
    for (j = 0; j < {m}; j++) {{
        u[j] = (1 - share) * before[j] + share * after[j];
        sound = sound && isfinite(u[j]);
    }}
    for (j = 0; j < {m}; j++)
        u[j] = sound ? fmin(fmax(u[j], lower[j]), upper[j]) : NAN;
}}
"""


def _require_inputs(law: ScheduledLaw) -> None:
    if not law.plant.m:
        raise InputError("the problem has no inputs, so there is no controller to export")


def c_source(law: ScheduledLaw, name: str) -> str:
    check_identifier(name)
    _require_inputs(law)
    statement, step = law.plant.statement, int(len(law.rows) > 1)
    rows = (" ".join(f"u[{j}] = {c_formula(statement, p)};" for j, p in enumerate(row)) for row in law.rows)
    states, inputs = (
        re.sub(r"[^\w, ]", "_", ", ".join(map(str, names))) for names in (statement.states, law.plant.controls)
    )
    return _SOURCE.format(
        name=name,
        states=states,
        inputs=inputs,
        n=law.plant.n,
        m=law.plant.m,
        rows="".join(f"    case {k}: {row} break;\n" for k, row in enumerate(rows)),
        times=c_array(np.array([*law.schedule.times, *[0.0] * (1 - step)])),
        lower=c_array(law.bounds[0]),
        upper=c_array(law.bounds[1]),
        last=len(law.rows) - 1 - step,
        share="fmin(fmax((t - times[k]) / (times[k + 1] - times[k]), 0), 1)" if step else "0",
        step=step,
    )


def expressions(law: ScheduledLaw, saturate: bool) -> sp.Matrix:
    times, column = law.schedule.times, []
    for j, (lower, upper) in enumerate(law.plant.statement.input_ranges[: law.plant.m]):
        rows = [standard(row[j]) for row in law.rows]
        shares = ((TIME - first) / (last - first) for first, last in pairwise(times))
        blends = [(1 - share) * before + share * after for share, (before, after) in zip(shares, pairwise(rows))]
        formula = sp.Piecewise(*zip([rows[0], *blends], (time > TIME for time in times)), (rows[-1], True))
        formula = sp.Min(upper, formula, evaluate=False) if saturate and upper.is_finite else formula
        column.append(sp.Max(lower, formula, evaluate=False) if saturate and lower.is_finite else formula)
    return sp.Matrix(law.plant.m, 1, column)


def _symbols(law: ScheduledLaw) -> tuple[Any, Any, Callable[[sp.Expr], Any]]:
    t, x = casadi.SX.sym("t"), casadi.SX.sym("x", law.plant.n)
    known = dict(zip(law.plant.statement.symbols, [t, *casadi.vertsplit(x)]))
    return t, x, lambda formula: symbolic(formula, known, None)


def law_in_casadi(law: ScheduledLaw, name: str) -> casadi.Function:
    _require_inputs(law)
    with using_casadi():
        t, x, value = _symbols(law)
        rows = [casadi.vertcat(*map(value, row)) for row in law.rows]
        u = rows[0]
        for (first, last), (before, after) in zip(pairwise(law.schedule.times), pairwise(rows)):
            share = casadi.fmin((t - first) / (last - first), 1)
            u = casadi.if_else(t >= first, (1 - share) * before + share * after, u)
        sound = casadi.fabs(t) + casadi.sum1(casadi.fabs(x)) + casadi.sum1(casadi.fabs(u)) < np.inf
        u = casadi.if_else(sound, casadi.fmin(casadi.fmax(u, law.bounds[0]), law.bounds[1]), np.nan)
        return casadi.Function(checked_name(name), [t, x], [u], ["t", "x"], ["u"])


def ceiling_in_casadi(loop: ProvedLoop, name: str, of: Callable[[Any], Any]) -> casadi.Function:
    """A function of the ceiling, which is infinite outside the funnel."""
    with using_casadi():
        (t, x, value), W, steady = _symbols(loop.law), casadi.SX(np.inf), loop.plant.statement.infinite
        for section in loop.theorem.sections:
            during = steady or (t >= section.times[0]) * (t <= section.times[1])
            W = casadi.if_else(during, _ceiling_on(section, t, x), W)
        for formula in loop.uncrossed:
            W = casadi.if_else(value(formula) >= 0, W, np.inf)
        W *= casadi.exp(float(loop.plant.statement.discount) * t)
        return casadi.Function(checked_name(name), [t, x], [of(W)], ["t", "x"], [name])


def scaled_in(section: Section, t: Any, x: Any) -> tuple[Any, Any]:
    """The scaled time and y, in CasADi."""
    first, last = section.times
    time = (2 * t - first - last) / (last - first) if first < last else casadi.SX(0)
    centre = casadi.vertcat(*(sum(c * time**k for k, c in enumerate(row)) for row in section.frame.centre))
    return time, np.linalg.inv(section.frame.axes) @ (x - centre)


def _ceiling_on(section: Section, t: Any, x: Any) -> Any:
    (time, y), W = scaled_in(section, t, x), casadi.SX(np.inf)

    def value_of(series: Series, first_y: Any) -> Any:
        return casadi.dot(
            casadi.DM(series.coefficients),
            chebyshev_terms(casadi.vertcat(time, first_y, *casadi.vertsplit(y)[1:]), series.exponents),
        )

    for series, (lower, upper) in zip(section.ceiling, pairwise([-1, *section.knots, 1])):
        W = casadi.if_else(y[0] >= lower, value_of(series, (2 * y[0] - lower - upper) / (upper - lower)), W)
    return casadi.if_else((casadi.sumsqr(y) <= 1) * (value_of(section.barrier, y[0]) <= 1), W, np.inf)
