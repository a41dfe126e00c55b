"""Proved bounds on a formula over a box that may be unbounded, where one pass of intervals is too coarse."""

import heapq
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product

import sympy as sp

from sosctrl.problem.enclosure import Enclosure
from sosctrl.problem.growth import far_out
from sosctrl.problem.intervals import Box, Interval, add, enclose, extension, is_empty, is_finite, meet, span
from sosctrl.problem.needs import needs

_SPLITS, _FAR_SPLITS = 120, 40
_HORNER_TERMS, _MOST_TERMS = 60, 300


def least(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Sequence[Interval]) -> float:
    """No value of the expression on the box is below this. It is minus infinity if nothing better is shown."""
    floor, defined = _by_parts(expression, symbols, box), _within_domains(expression, symbols, box)
    return floor if defined == tuple(box) or is_empty(defined) else max(floor, _by_parts(expression, symbols, defined))


def least_multiplied_out(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Sequence[Interval]) -> float:
    """The same, also after terms have had the chance to cancel."""
    floor, terms = least(expression, symbols, box), multiplied_out(expression)
    forms = (terms, *(_with_factor_out(terms, symbol) for symbol in symbols if terms.has(symbol)))
    for form in dict.fromkeys(form for form in forms if form != expression):
        floor = floor if floor >= 0 else max(floor, least(form, symbols, box))
    return floor


def _with_factor_out(terms: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The terms that are a multiple of a symbol, as one product."""
    multiples = [term for term in sp.Add.make_args(terms) if symbol in sp.Mul.make_args(term)]
    return terms - sp.Add(*multiples) + symbol * sp.Add(*(term / symbol for term in multiples))


@lru_cache(maxsize=1024)
def multiplied_out(expression: sp.Expr) -> sp.Expr:
    """As a sum of products, unless that would be long. Denominators and the arguments of functions stay as they are."""
    if expression.is_Add:
        return sp.Add(*map(multiplied_out, expression.args))
    is_power = expression.is_Pow and expression.exp.is_Integer and 1 < expression.exp <= _HORNER_TERMS
    if not (expression.is_Mul or is_power):
        return expression
    factors = [expression.base] * int(expression.exp) if is_power else expression.args
    sums = [sp.Add.make_args(multiplied_out(factor)) for factor in factors]
    return (
        sp.Add(*(sp.Mul(*choice) for choice in product(*sums)))
        if math.prod(map(len, sums)) <= _MOST_TERMS
        else expression
    )


def _within_domains(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Sequence[Interval]) -> Box:
    """The part of the box in which each function of one symbol to the first degree, as sqrt(2 x - 1), is defined."""
    sides = list(box)
    for symbol, domain in _domains_of_symbols(expression):
        sides[symbols.index(symbol)] = meet(sides[symbols.index(symbol)], domain)
    return tuple(sides)


@lru_cache(maxsize=1024)
def _domains_of_symbols(expression: sp.Expr) -> tuple[tuple[sp.Symbol, Interval], ...]:
    found = []
    for argument, ends, _ in needs(expression):
        offset, term = argument.as_coeff_Add(rational=True)
        slope, symbol = term.as_coeff_Mul(rational=True)
        if ends and symbol.is_Symbol:
            edges = [(sp.Rational(end) - offset) / slope if math.isfinite(end) else end * slope for end in ends]
            found.append((symbol, span(*edges[:: 1 if slope > 0 else -1])))
    return tuple(found)


def _by_parts(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Sequence[Interval]) -> float:
    total = Fraction(0)  # summed exactly, so that the floor of 0.1 + 0.1*cos(x) is zero
    for factor, part in _independent_parts(expression):
        own = _symbols_of(part, symbols)  # so that boxes which differ elsewhere share the answer
        floor = _least(part, tuple(symbols[i] for i in own), tuple(box[i] for i in own))
        if not math.isfinite(floor):
            return -math.inf
        total += Fraction(factor.p, factor.q) * Fraction(floor)
    return enclose(sp.Rational(total))[0] if abs(total) < 1e300 else 1e300 if total > 0 else -math.inf


@lru_cache(maxsize=4096)
def _symbols_of(expression: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> tuple[int, ...]:
    return tuple(i for i, symbol in enumerate(symbols) if symbol in expression.free_symbols)


def extent(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Sequence[Interval]) -> Interval:
    """An interval that holds every value of the expression on the box."""
    lower, upper = extension(expression, symbols)(box)
    if _is_single_use(expression):
        return lower, upper
    return Enclosure(lower, upper).within(least(expression, symbols, box), -least(-expression, symbols, box)).ends


@lru_cache(maxsize=1024)
def _is_single_use(expression: sp.Expr) -> bool:
    """Intervals are exact where no symbol appears twice."""
    return sum(node.is_Symbol for node in sp.preorder_traversal(expression)) == len(expression.free_symbols)


@lru_cache(maxsize=1024)
def _independent_parts(expression: sp.Expr) -> tuple[tuple[sp.Rational, sp.Expr], ...]:
    """Sums of terms, no two of which share a symbol, each as a positive rational factor and the rest."""
    parts: list[sp.Expr] = []
    for term in sp.Add.make_args(expression):
        linked = [part for part in parts if part.free_symbols & term.free_symbols]
        parts = [part for part in parts if part not in linked] + [sp.Add(term, *linked)]
    factors = (part.as_coeff_Mul(rational=True) for part in parts)
    return tuple((abs(factor), rest * sp.sign(factor)) for factor, rest in factors)


@lru_cache(maxsize=4096)
def _least(expression: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Box) -> float:
    if _is_single_use(expression):
        return extension(expression, symbols)(box)[0]
    forms = [extension(form, symbols) for form in _forms(expression)]
    floor = _by_subdivision(lambda part: max(form(part)[0] for form in forms), box, _SPLITS)
    if sum(not is_finite(side) for side in box) == 1 and not expression.is_polynomial():
        far = _by_subdivision(
            lambda part: max(forms[0](part)[0], far_out(expression, symbols, part)[0]), box, _FAR_SPLITS
        )
        floor = max(floor, far)
    terms = sp.Add.make_args(expression)
    quadratic = sp.Add(*(term for term in terms if term.is_polynomial() and _degree(term) <= 2))
    if (vertex := _vertex(quadratic)) is not None:
        rest = extension(expression - quadratic, symbols)(box)
        floor = max(floor, add(enclose(vertex), rest)[0])
    return floor


def _degree(polynomial: sp.Expr) -> int:
    symbols = polynomial.free_symbols
    return int(sp.Poly(polynomial, *symbols).total_degree()) if symbols else 0


@lru_cache(maxsize=1024)
def _forms(expression: sp.Expr) -> tuple[sp.Expr, ...]:
    """Horner's form bounds a polynomial far from the origin, where the terms as written give inf - inf."""
    if expression.is_polynomial() and len(sp.Add.make_args(expanded := sp.expand(expression))) <= _HORNER_TERMS:
        return expression, sp.horner(expanded, *sorted(expression.free_symbols, key=str))
    return (expression,)


def _by_subdivision(floor: Callable[[Box], float], box: Box, splits: int) -> float:
    """Keep halving the part with the lowest floor. The parts always cover the box."""
    parts = [(floor(box), 0, box)]
    for _ in range(splits):
        value, depth, part = heapq.heappop(parts)
        axis = depth % len(box)
        lower, upper = part[axis]
        for side in ((lower, middle := _middle(part[axis])), (middle, upper)):
            half = (*part[:axis], side, *part[axis + 1 :])
            heapq.heappush(parts, (max(floor(half), value), depth + 1, half))
    return parts[0][0]


def _middle(side: Interval) -> float:
    lower, upper = side
    if lower < 0 < upper:
        return 0.0
    if is_finite(side):
        return min(max(lower / 2 + upper / 2, lower), upper)
    return min(4 * lower + 1, max(lower, 1e300)) if lower >= 0 else max(4 * upper - 1, min(upper, -1e300))


@lru_cache(maxsize=1024)
def _vertex(quadratic: sp.Expr) -> sp.Expr | None:
    """The least value over all real numbers, by completing squares exactly; None if there is none."""
    rest = sp.expand(quadratic)
    for symbol in sorted(rest.free_symbols, key=str):
        a, b, c = (rest.coeff(symbol, power) for power in (2, 1, 0))
        if a != 0 or b != 0:
            if not enclose(a)[0] > 0:
                return None
            rest = sp.expand(c - b**2 / (4 * a))
    return None if rest.free_symbols else rest
