"""A controller as C99 source."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise

import numpy as np
import sympy as sp

from sosctrl.control.system import SATURATION_STEPS
from sosctrl.errors import InputError
from sosctrl.feedback.laws import Law, ValueLaw
from sosctrl.feedback.switched import SwitchedLaw
from sosctrl.output.c_names import check_identifier
from sosctrl.problem.elementary import Max, Power, Sign, is_real_power, standard
from sosctrl.problem.statement import Statement

_SOURCE = """\
/* A feedback law from sosctrl. x holds the states ({states}); u receives the inputs ({inputs}). */
#include <math.h>

void {name}(double t, const double *x, double *u)
{{
    /* On each piece of time the law is a Chebyshev series in the scaled variables z. */
    static const double end[] = {ends};
    static const double centre[][{size}] = {centres};
    static const double slope[][{size}] = {slopes};
    static const unsigned char power[][{size}] = {powers};
    static const double coefficient[][{terms}][{rows}] = {coefficients};
    static const double middle[] = {middle};
    static const double half[] = {half};
    static const double lower[] = {lower};
    static const double upper[] = {upper};
    const double lifted[] = {lifted};
    double T[{size}][{orders}], s[{rows}] = {{0}};
    int piece = 0, sound = isfinite(t), i, j, k;

    /* No fault may turn into an actuation: what is not a number in gives none out. */
    for (i = 0; i < {n}; i++)
        sound = sound && isfinite(x[i]);
    while (piece < {last} && t >= end[piece])
        piece++;
    for (i = 0; i < {size}; i++) {{
        T[i][0] = 1;
        T[i][1] = (lifted[i] - centre[piece][i]) * slope[piece][i];
        for (k = 2; k < {orders}; k++)
            T[i][k] = 2 * T[i][1] * T[i][k - 1] - T[i][k - 2];
    }}
    for (k = 0; k < {terms}; k++) {{
        double term = 1;
        for (i = 0; i < {size}; i++)
            term *= T[i][power[k][i]];
        for (j = 0; j < {rows}; j++)
            s[j] += coefficient[piece][k][j] * term;
    }}
    for (j = 0; j < {rows}; j++)
        sound = sound && !isnan(s[j]);
{choice}{laws}    for (j = 0; j < {m}; j++)
        u[j] = fmin(fmax(u[j], lower[j]), upper[j]);
{projection}    for (j = 0; j < {m}; j++)
        u[j] = sound && isfinite(u[j]) ? u[j] : NAN;
}}
"""

_CHOICE = """\
    /* There is a law for each of several value functions, which are the last sums. That of the largest holds. */
    for (i = 0, k = 1; k < {count}; k++)
        i = s[{first} + k] > s[{first} + i] ? k : i;
    for (j = 0; j < {width}; j++)
        s[j] = s[i * {width} + j];
"""

_SWITCH = """
enum {{ {constants} }};

/* The law of each mode. x holds the states ({states}); u receives the inputs ({inputs}), or NaN where there is none. */
void {name}(int mode, double t, const double *x, double *u)
{{
    int j;

    for (j = 0; j < {m}; j++)
        u[j] = NAN;
{cases}}}
"""

_CASE = """\
    if (mode == {constant}) {{
        const double given[] = {given};
        double found[{m}];
        {law}(t, given, found);
        {copies}
    }}
"""

_NEWTON_STEP = """\
        {{
            const double excess = {excess}, gradient[] = {gradient}, unit[] = {unit};
            double norm = 0;
            for (j = 0; j < {m}; j++)
                norm += pow(unit[j] * gradient[j], 2);
            for (j = 0; j < {m} && norm > 0; j++) {{
                const double step = pow(unit[j], 2) * gradient[j] * excess / norm;
                u[j] = fmin(fmax(u[j] - step, lower[j]), upper[j]);
            }}
        }}
"""


def c_source(controller: Law, name: str) -> str:
    geometry = controller.geometry
    statement, size, m = geometry.system.statement, geometry.frames[0].size, controller.count
    check_identifier(name)
    if not m:
        raise InputError("the problem has no inputs, so there is no controller to export")
    sheets = controller.sheets
    laws = "".join(f"    u[{j}] = middle[{j}] + {law};\n" for j, law in zip(range(m), _laws(controller)))
    lifted = [sp.S.Zero if meaning.has(*statement.inputs) else meaning for meaning in geometry.meanings]
    merged = geometry.table([p for table in sheets.tables for p in table.polynomials()])
    coefficients = merged.coefficients.reshape(len(geometry.frames), -1, len(merged.exponents)).transpose(0, 2, 1)
    states, inputs = (
        re.sub(r"[^\w, ]", "_", ", ".join(map(str, group))) for group in (statement.states, statement.controls)
    )
    units = np.where([j in geometry.system.choices for j in range(m)], 0.0, geometry.system.input_half[:m])
    return _SOURCE.format(
        name=name,
        states=states,
        inputs=inputs,
        m=m,
        n=geometry.system.n,
        middle=c_array(geometry.middle),
        half=c_array(geometry.half),
        size=size,
        last=len(geometry.cuts),
        orders=max(int(merged.exponents.max()), 1) + 1,
        terms=coefficients.shape[1],
        rows=coefficients.shape[2],
        ends=c_array(np.array([*geometry.cuts, 0.0])),
        centres=c_array(np.array([frame.centres[:size] for frame in geometry.frames])),
        slopes=c_array(np.array(geometry.slopes)[:, :size]),
        powers=c_array(merged.exponents[:, :size]),
        coefficients=c_array(coefficients),
        lower=c_array(geometry.system.input_bounds[0]),
        upper=c_array(geometry.system.input_bounds[1]),
        lifted=_braced(c_formula(statement, meaning) for meaning in lifted),
        laws=laws,
        choice=_CHOICE.format(first=coefficients.shape[2] - len(sheets.v), count=len(sheets.v), width=sheets.width)
        * bool(sheets.v),
        projection="".join([*_nearest(geometry.system.choices), *_projection(statement, units)]),
    )


def switched_c_source(controller: SwitchedLaw, name: str) -> str:
    check_identifier(name)
    parts, cases, constants = [], [], []
    for k, (label, law) in enumerate(zip(controller.labels, controller.laws)):
        constant = f"{name}_{re.sub(r'[^A-Za-z0-9]', '_', label)}".upper()
        constants.append(f"{constant}_{k}" if constant in constants else constant)
        states, inputs = controller.rows(law)
        if inputs:
            parts.append(c_source(law, f"{name}_{k}").replace("\nvoid ", "\nstatic void ", 1))
            given = _braced(f"x[{row}]" for row in states)
            copies = " ".join(f"u[{row}] = found[{j}];" for j, row in enumerate(inputs))
            cases.append(
                _CASE.format(constant=constants[-1], given=given, m=len(inputs), law=f"{name}_{k}", copies=copies)
            )
    if not parts:
        raise InputError("the problem has no inputs, so there is no controller to export")
    states_text, inputs_text = (re.sub(r"[^\w, ]", "_", ", ".join(names)) for names in controller.names)
    return "\n".join(parts) + _SWITCH.format(
        name=name,
        states=states_text,
        inputs=inputs_text,
        constants=", ".join(constants),
        m=len(controller.names[1]),
        cases="".join(cases),
    )


def _laws(controller: Law) -> Iterator[str]:
    """Each input less its middle, from the sums s."""
    geometry, m = controller.geometry, controller.geometry.system.m
    if isinstance(controller, ValueLaw):
        controller.require_closed_form()
        for j, free in enumerate(controller.free):
            b, c = f"s[{j}]", f"s[{j + m}]"
            inside = f"{c} > 0" if free else f"4 * {c} > fabs({b})"
            yield f"half[{j}] * ({inside} ? -{b} / (4 * {c}) : {b} == 0 && {c} == 0 ? 0 : -copysign(1, {b}))"
        return
    sums = [sp.Symbol(f"s[{row}]") for row in range(len(geometry.steered))]
    for j in range(m):
        yield f"half[{j}] * " + (f"({sp.ccode(geometry.turn(j, sums))})" if j in geometry.dials else f"s[{j}]")


def _nearest(choices: Mapping[int, np.ndarray]) -> Iterator[str]:
    for j, values in choices.items():
        lower = "".join(f"u[{j}] <= {(a + b) / 2!r} ? {a!r} : " for a, b in pairwise(values.tolist()))
        yield f"    u[{j}] = {lower}{values.tolist()[-1]!r}; /* the nearest of its values */\n"


def _projection(statement: Statement, units: np.ndarray) -> Iterator[str]:
    if conditions := statement.control_path:
        yield f"    for (k = 0; k < {SATURATION_STEPS}; k++) {{ /* Newton steps into the input set */\n"
        for condition in conditions:
            value = c_formula(statement, condition.expression)
            gradient = _braced(c_formula(statement, condition.expression.diff(u)) for u in statement.controls)
            excess = value if condition.equality else f"fmin({value}, 0)"
            yield _NEWTON_STEP.format(excess=excess, gradient=gradient, unit=c_array(units), m=len(statement.controls))
        yield "    }\n"


def c_formula(statement: Statement, expression: sp.Expr) -> str:
    slots = {
        s: sp.Symbol(f"{a}[{i}]")
        for a, group in (("x", statement.states), ("u", statement.inputs))
        for i, s in enumerate(group)
    }
    clipped = expression.replace(
        is_real_power, lambda term: Power(Max(term.base, 0), term.exp) if term.free_symbols else term
    )
    code = sp.ccode(standard(clipped).xreplace(slots).evalf(17), math_macros={})
    return f"(double)({code})" if expression.has(Sign) else code  # C++ does not narrow an int within braces


def _braced(items: Iterable[str], separator: str = ", ") -> str:
    return "{" + separator.join(items) + "}"


def c_array(values: np.ndarray) -> str:
    if values.ndim > 1:
        return _braced(map(c_array, values), ",\n        ")
    return _braced(repr(value).replace("inf", "INFINITY") for value in values.tolist())
