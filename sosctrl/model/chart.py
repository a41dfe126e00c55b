"""Scaling: a box of times, states and inputs mapped onto the unit box, and formulas as polynomials there."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, or_

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.model.enclosed import Enclosed, norm, rational
from sosctrl.model.lifting import Lifting, is_point
from sosctrl.model.signs import signed_floor
from sosctrl.problem.functions import frequencies
from sosctrl.problem.intervals import Box, enclose
from sosctrl.problem.statement import Condition


@dataclass(frozen=True)
class Ratios:
    """Formulas over one denominator, which is at least ``floor > 0`` on the set."""

    numerators: list[Enclosed]
    denominator: Enclosed
    floor: fmpq


class Chart:
    """Variable i of the lifting is ``centres[i] + radii[i] * z[i]``, with z in the unit box.

    Every point of the set (the box, cut by the conditions) satisfies ``inequalities[j] >= 0`` and
    ``equalities[j] == 0``.
    """

    def __init__(self, lifting: Lifting, box: Box, conditions: Sequence[Condition]) -> None:
        self.lifting, self.box = lifting, box
        ranges = lifting.ranges(box)
        for meaning, side in zip(lifting.meanings, ranges):
            if not all(map(math.isfinite, side)):
                raise InputError(f"the box leaves {meaning} unbounded")
        self.centres = [(rational(lower) + rational(upper)) / 2 for lower, upper in ranges]
        self.radii = [(rational(upper) - rational(lower)) / 2 for lower, upper in ranges]
        self.ring = fmpq_mpoly_ctx.get(("z", len(ranges)), "lex")
        self.variables = [Enclosed(c + r * z) for c, r, z in zip(self.centres, self.radii, self.ring.gens())]
        self.one = Enclosed(self.ring.constant(1))
        self.inequalities: list[fmpq_mpoly] = []
        self.equalities: list[Enclosed] = []
        self._factors: dict[str, tuple[Enclosed, fmpq]] = {}
        for circle in lifting.circles:
            c, s = self.variables[lifting.cosine_index(circle) :][:2]
            self.equalities.append((c * c + s * s - self.one).normalised())
        # Conditions without a denominator come first: they may be why a denominator keeps its sign.
        for condition in sorted([*self._arcs(), *conditions], key=lambda c: _divides(c.expression)):
            value = self.ratios([condition.expression]).numerators[0].normalised()
            if condition.equality:
                self.equalities.append(value)
            else:
                self.inequalities.append(value.middle + value.error)

    def _arcs(self) -> list[Condition]:
        """An angle that is held to less than its whole range lies on an arc."""
        arcs = []
        for circle in self.lifting.circles:
            index = self.lifting.statement.symbols.index(circle.symbol)
            side = self.box[index]
            if side != self.lifting.reach[index] and not is_point(side) and side[1] - side[0] < math.inf:
                lower, upper = (circle.frequency * sp.Rational(end) for end in side)
                if enclose(upper - lower)[1] < 6.28:
                    middle = sp.cos(circle.frequency * circle.symbol - (lower + upper) / 2, evaluate=False)
                    arcs.append(Condition(middle - sp.cos((upper - lower) / 2), False, "arc"))
        return arcs

    def seen_from(self, other: "Chart") -> list[fmpq_mpoly]:
        """This chart's z as polynomials in the other's. A variable pinned here is taken as zero."""
        return [
            (variable.middle - centre) / radius if radius else self.ring.constant(0)
            for variable, centre, radius in zip(other.variables, self.centres, self.radii)
        ]

    def ratios(self, expressions: Sequence[sp.Expr]) -> Ratios:
        numerators, powers = self._common([self._expand(expression) for expression in expressions])
        floor = math.prod((self._factors[key][1] ** n for key, n in powers.items()), start=fmpq(1))
        return Ratios(numerators, self._product(powers), floor)

    def _product(self, powers: Counter[str]) -> Enclosed:
        return reduce(_times, (self._factors[key][0] ** n for key, n in powers.items()), self.one)

    def _common(self, parts: list[tuple[Enclosed, Counter[str]]]) -> tuple[list[Enclosed], Counter[str]]:
        common = reduce(or_, (powers for _, powers in parts), Counter[str]())
        return [_times(numerator, self._product(common - powers)) for numerator, powers in parts], common

    def _expand(self, expression: sp.Expr) -> tuple[Enclosed, Counter[str]]:
        """A numerator, and the powers of the positive factors that divide it."""
        if not expression.free_symbols:
            return Enclosed.constant(self.ring, expression), Counter()
        if expression in self.lifting.meanings and expression.is_Symbol:
            return self.variables[self.lifting.meanings.index(expression)], Counter()
        if isinstance(expression, sp.cos | sp.sin):
            return self._wave(expression.args[0])[isinstance(expression, sp.sin)], Counter()
        if expression.is_Add:
            numerators, powers = self._common([self._expand(term) for term in expression.args])
            return reduce(add, numerators), powers
        if expression.is_Mul:
            factors, divisors = zip(*map(self._expand, expression.args))
            return reduce(_times, factors), reduce(add, divisors)
        if expression.is_Pow and expression.exp.is_Integer:
            base, powers = self._expand(expression.base) if expression.exp > 0 else self._invert(expression.base)
            count = abs(int(expression.exp))
            return reduce(_times, [base] * count), Counter({key: n * count for key, n in powers.items()})
        raise InputError(f"{shorten(expression)} is not a polynomial in the lifted variables")

    def _invert(self, expression: sp.Expr) -> tuple[Enclosed, Counter[str]]:
        content, primitive = expression.as_content_primitive()
        value, powers = self._expand(primitive)
        on_set = self.inequalities + [e.error + sign * e.middle for e in self.equalities for sign in (1, -1)]
        floor = signed_floor(value, on_set)
        if floor is None:
            raise InputError(
                f"cannot prove that the denominator {shorten(expression)} keeps its sign; "
                "narrow the bounds under [states] so that it stays away from zero"
            )
        scale = (1 if floor > 0 else -1) / norm(value.middle)
        factor = value.scaled(scale)
        key = sp.srepr(primitive) if factor.error else str(factor.middle)  # equal keys must mean equal functions
        self._factors.setdefault(key, (factor, floor * scale))
        return self._product(powers).scaled(scale / fmpq(content.p, content.q)), Counter([key])

    def _wave(self, argument: sp.Expr) -> tuple[Enclosed, Enclosed]:
        """The cos and sin of an affine argument, by the addition formulas."""
        affine = frequencies(argument)
        if affine is None:
            raise InputError(f"the argument {shorten(argument)} of sin or cos is not linear")
        slopes, offset = affine
        c, s = self.one, self.one - self.one
        for symbol, slope in slopes.items():
            options = [(slope / k.frequency, k) for k in self.lifting.circles if k.symbol == symbol]
            options = [(turns, k) for turns, k in options if turns.is_Integer and abs(turns) <= limits.EXPONENT]
            if not options:
                raise InputError(f"the problem has no sin or cos of {shorten(slope * symbol)}")
            turns, circle = min(options, key=lambda option: abs(option[0]))
            offset += slope * circle.origin
            cosine, sine = self.variables[self.lifting.cosine_index(circle) :][:2]
            sine = sine.scaled(fmpq(1 if turns > 0 else -1))
            for _ in range(abs(int(turns))):
                c, s = _times(c, cosine) - _times(s, sine), _times(s, cosine) + _times(c, sine)
        cosine, sine = (Enclosed.constant(self.ring, wave(offset)) for wave in (sp.cos, sp.sin))
        return c * cosine - s * sine, s * cosine + c * sine


def _divides(expression: sp.Expr) -> bool:
    return any(power.exp.is_negative and power.base.free_symbols for power in expression.atoms(sp.Pow))


def _times(a: Enclosed, b: Enclosed) -> Enclosed:
    small = len(a.middle) * len(b.middle) <= 100 * limits.EXPANDED_TERMS
    if small and a.middle.total_degree() + b.middle.total_degree() <= 2 * limits.EXPONENT:
        product = a * b
        if len(product.middle) <= limits.EXPANDED_TERMS:
            return product
    raise InputError(f"multiplied out, a formula is over the limit of {limits.EXPANDED_TERMS} terms or in degree")
