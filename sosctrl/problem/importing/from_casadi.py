"""A CasADi function as formulas, by reading its instructions."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import sympy as sp

from sosctrl.errors import InputError, shorten
from sosctrl.problem.importing.tracing import ELEMENTARY, number

_NAMED = {"fabs": "abs", "fmin": "minimum", "fmax": "maximum", "pow": "power", "constpow": "power", "sq": "square"}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "assign": lambda a: a,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "le": lambda a, b: sp.Le(a, b, evaluate=False),
    "eq": lambda a, b: sp.Eq(a, b, evaluate=False),
}
_INSTEAD = "for a limit write fmin, fmax or fabs; for a switch, use modes"


def formulas_of(function: casadi.Function, arguments: Sequence[Sequence[sp.Expr]]) -> list[Any]:
    """The entries of its one output, column by column, for these entries of each input."""
    if function.n_out() != 1:
        raise InputError(f"the CasADi function {function.name()} must have one output, not {function.n_out()}")
    sizes = [function.numel_in(i) for i in range(function.n_in())]
    if sizes != list(map(len, arguments)):
        raise InputError(
            f"the CasADi function {function.name()} takes {sizes} numbers, "
            f"and the problem has {list(map(len, arguments))}"
        )
    try:
        given = [casadi.SX.sym("a", *function.size_in(i)) for i in range(function.n_in())]
        flat = casadi.Function("flat", given, [casadi.densify(function.call(given)[0])])
    except RuntimeError as error:
        raise InputError(
            f"the CasADi function {function.name()} holds something that has no formula, such as an integrator, an "
            f"interpolant or a callback; write that part out, or as a table "
            f"({shorten(str(error).splitlines()[-1], 120)})"
        ) from None
    return _followed(flat, function.name(), arguments)


def _followed(flat: casadi.Function, name: str, arguments: Sequence[Sequence[sp.Expr]]) -> list[Any]:
    words = {getattr(casadi, word): word[3:].lower() for word in dir(casadi) if word.startswith("OP_")}
    work: dict[int, Any] = {}
    results: list[Any] = [sp.S.Zero] * flat.nnz_out(0)
    for k in range(flat.n_instructions()):
        word, sources, places = words[flat.instruction_id(k)], flat.instruction_input(k), flat.instruction_output(k)
        if word == "const":
            work[places[0]] = number(flat.instruction_constant(k))
        elif word == "input":
            work[places[0]] = arguments[sources[0]][sources[1]]
        elif word == "output":
            results[places[1]] = work[sources[0]]
        else:
            work[places[0]] = _applied(word, [work[source] for source in sources], name)
    return results


def _applied(word: str, operands: list[Any], name: str) -> Any:
    operation = _OPERATIONS.get(word) or ELEMENTARY.get(_NAMED.get(word, word))
    if any(operand.is_Relational for operand in operands) or word == "lt":
        raise InputError(f"the CasADi function {name} branches on a comparison, at {shorten(operands[0])}; {_INSTEAD}")
    if operation is None:
        raise InputError(
            f"the CasADi function {name} applies {word} to {shorten(operands[0])}, which is not supported; {_INSTEAD}"
        )
    return operation(*operands)
