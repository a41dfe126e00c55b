"""A patch once it is confirmed: its variables are in their ranges, and its facts hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import sympy as sp
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from sosctrl.errors import InputError, shorten
from sosctrl.model.domains import is_defined, is_smooth
from sosctrl.model.enclosed import Enclosed, norm, rational
from sosctrl.model.envelopes import as_function_of, is_enveloped
from sosctrl.model.expansion import Expansion, Ratios, Singular
from sosctrl.model.generator import Generator
from sosctrl.model.graph import Fact, Patch, Scale
from sosctrl.model.lifting import Lifting, read
from sosctrl.model.signs import signed_floor
from sosctrl.problem.elementary import Sign, is_real_power
from sosctrl.problem.enclosure import Enclosure
from sosctrl.problem.expressions import TIME
from sosctrl.problem.extremes import extent
from sosctrl.problem.intervals import Box, Interval, enclose, holds, is_covered, is_finite
from sosctrl.problem.statement import Condition, Statement


@dataclass(frozen=True)
class Motion:
    """The generator of a cell in its z, times a denominator that is at least ``floor``."""

    generator: Generator[Enclosed]
    denominator: Enclosed
    floor: fmpq


class Chart:
    """Variable i, less any envelope, is ``centres[i] + radii[i] * z[i]``.

    ``kind`` is ``running`` or that of an edge, and decides which of the problem's constraints hold here. Every
    point of the set satisfies ``inequalities[j] >= 0`` and ``equalities[j] == 0``, with j the number of the fact.
    """

    def __init__(self, lifting: Lifting, patch: Patch, kind: str) -> None:
        if len(patch.scales) != len(lifting.variables) or len(patch.box) != len(lifting.statement.symbols):
            raise InputError("a set needs one scale for each variable, and one interval for time, each state and input")
        self.lifting, self.kind, self.box, self.scales = lifting, kind, patch.box, patch.scales
        self.patch = replace(patch, facts=(), parts=())
        for meaning, scale in zip(lifting.meanings, self.scales):
            if scale:
                self._confirm(meaning, scale)
        ends = [tuple(map(rational, scale.range if scale else (0, 0))) for scale in self.scales]
        self.centres = [(lower + upper) / 2 for lower, upper in ends]
        self.radii = [(upper - lower) / 2 for lower, upper in ends]
        self.unconfined = tuple(i for i, scale in enumerate(self.scales) if scale and not scale.confined)
        self.remainders = tuple(i for i, scale in enumerate(self.scales) if scale and scale.less)
        self.signs = tuple(
            i for i, meaning in enumerate(lifting.meanings) if isinstance(meaning, Sign) and self.radii[i]
        )
        self.ring = fmpq_mpoly_ctx.get(("z", len(ends)), "lex")
        self.one = Enclosed(self.ring.constant(1), self.ring.constant(0), self.unconfined)
        sides = zip(self.scales, self.centres, self.radii, self.ring.gens())
        self.linear = [self.one.exactly(c + r * z) if scale else None for scale, c, r, z in sides]
        envelopes = [scale.less if scale else None for scale in self.scales]
        has_a_value = partial(is_defined, statement=lifting.statement, kind=kind, box=self.box)
        self._expansion = Expansion(lifting, self.linear, envelopes, self.one, self._signed_floor, has_a_value)
        self.inequalities: dict[int, fmpq_mpoly] = {}
        self.equalities: dict[int, Enclosed] = {}
        for fact in patch.facts:
            self.add(fact.source, fact.index, fact.shift)
        self.parts = [self]
        if patch.parts:
            self.divide([Chart(lifting, part, kind) for part in patch.parts])

    def divide(self, parts: Sequence["Chart"]) -> None:
        """From now on, claims are made on each of these."""
        for part in parts:
            if part.box[0] != self.box[0] or not holds(self.box, part.box) or part.patch.parts:
                raise InputError("a part must lie in its set, have the same times, and have no parts of its own")
        if not is_covered(self.box, [part.box for part in parts]):
            raise InputError("the parts do not cover their set")
        self.parts, self.patch = list(parts), replace(self.patch, parts=tuple(part.patch for part in parts))

    def _confirm(self, meaning: sp.Expr, scale: Scale) -> None:
        symbols = self.lifting.statement.symbols
        if not is_finite(scale.range):
            raise Singular(f"the box leaves {shorten(meaning)} unbounded")
        if self.lifting.statement.infinite and meaning.has(TIME) and (meaning, scale) != (TIME, Scale((0, 0))):
            # A set has the time zero there, and stands for all times. Only t itself may be listed, and it is unused.
            raise InputError(
                f"on an infinite horizon nothing may depend on t, and the variable {shorten(meaning)} does"
            )
        argument = read(scale.less.argument, self.lifting.statement.vocabulary) if scale.less else meaning
        for formula in (meaning, argument):
            if not is_defined(formula, self.lifting.statement, self.kind, self.box):
                raise Singular(f"{shorten(formula)} is not shown to be defined all over a set")
        if not scale.confined:
            statement = self.lifting.statement  # without an end, a v that has no bound might not fade with the discount
            may_be_free = meaning in statement.inputs or (meaning in statement.states and not statement.infinite)
            fits = may_be_free and scale.range[0] < scale.range[1] and not scale.less
        elif isinstance(meaning, Sign):
            fits = scale.range in ((-1, 1), values_of(meaning, symbols, self.box)) and not scale.less
        elif scale.less:
            over = scale.less.over
            fits = is_finite(over) and over[0] < over[1] and holds([over], [extent(argument, symbols, self.box)])
            fits = fits and is_enveloped(as_function_of(meaning, argument), over, scale.less.coefficients, scale.range)
        else:
            fits = holds([scale.range], [values_of(meaning, symbols, self.box)])
        if not fits:
            raise InputError(f"{shorten(meaning)} is not shown to keep to its {'envelope' if scale.less else 'range'}")

    def add(self, source: str, index: int, shift: int | None = None) -> None:
        """State one more fact. Without a shift, it gets the one that makes its coefficients sum to about one."""
        condition = self._condition(source, index)
        value = self.ratios([condition.expression]).numerators[0].without(self.remainders)
        if shift is None:
            size = norm(value.middle)
            shift = size.q.bit_length() - size.p.bit_length() if size else 0
        value, number = value.scaled(fmpq(2) ** shift), len(self.patch.facts)
        if condition.equality:
            self.equalities[number] = value
        elif value.error.is_constant():  # an error that grows with an input leaves no polynomial inequality
            self.inequalities[number] = value.middle + value.error
        self.patch = replace(self.patch, facts=(*self.patch.facts, Fact(source, index, shift)))

    def _condition(self, source: str, index: int) -> Condition:
        statement = self.lifting.statement
        stated = {
            "path": [c if self.kind == "running" or c in statement.state_path else None for c in statement.path],
            "initial": statement.initial if self.kind == "start" else (),
            "terminal": statement.terminal if self.kind == "ending" else (),
            "waypoint": waypoint_at(statement, self.box[0]) if self.kind == "junction" else (),
            "fixed": [
                Condition(x - lower, True, source) if lower == upper else None
                for x, (lower, upper) in zip(statement.states, statement.state_ranges)
            ],
        }
        if source in stated:
            condition = stated[source][index] if index < len(stated[source]) else None
        elif source in ("lower", "upper"):
            condition = self._side(source, index) if index < len(self.box) else None
        else:
            condition = self._identity(source, index) if index < len(self.scales) else None
        if condition is None:
            raise InputError(f"a set states the fact '{source[:20]} {index}', which the problem does not have there")
        return condition

    def _side(self, source: str, index: int) -> Condition | None:
        sign, end = (1, self.box[index][0]) if source == "lower" else (-1, self.box[index][1])
        symbol = self.lifting.statement.symbols[index]
        return Condition(sign * (symbol - sp.Rational(end)), False, source) if is_finite((end, end)) else None

    def _identity(self, source: str, index: int) -> Condition | None:
        """What is true of a variable by its definition. Nothing is evaluated, or SymPy would find 0 == 0."""
        lifting, y = self.lifting, self.lifting.meanings[index]
        if source == "circle" and (sine := lifting.sine_beside(index)) is not None:
            squares = (sp.Pow(wave, 2, evaluate=False) for wave in (y, lifting.meanings[sine]))
            return Condition(sp.Add(*squares, -1, evaluate=False), True, source)
        if source == "root" and is_real_power(y) and (1 / y.exp).is_Integer and y.exp > 0:
            return Condition(sp.Add(sp.Pow(y, 1 / y.exp, evaluate=False), -y.base, evaluate=False), True, source)
        if source == "sign" and isinstance(y, Sign):
            return Condition(sp.Mul(y, y.args[0], evaluate=False), False, source)
        for circle in lifting.circles if source == "arc" else ():
            side = self.box[lifting.statement.symbols.index(circle.symbol)]
            if circle.cosine == index and is_finite(side):
                lower, upper = (circle.frequency * sp.Rational(end) for end in side)
                if max(map(abs, enclose(upper - lower))) < 6.28:
                    middle = sp.cos(circle.frequency * circle.symbol - (lower + upper) / 2, evaluate=False)
                    return Condition(middle - sp.cos((upper - lower) / 2), False, source)
        return None

    def _signed_floor(self, value: Enclosed) -> fmpq | None:
        """Subdivision covers the unit box only, so nothing in an unconfined variable may enter.

        Each fact is tested before its error is added, since that is a polynomial in the sizes of those variables.
        """
        if not value.is_bounded:
            return None
        facts = [g for g in self.inequalities.values() if self.one.exactly(g).is_bounded]
        facts += [e.error + sign * e.middle for e in self.equalities.values() if e.is_bounded for sign in (1, -1)]
        return signed_floor(value, facts)

    def ratios(self, expressions: Sequence[sp.Expr]) -> Ratios:
        return self._expansion.ratios(expressions)

    def seen_from(self, other: "Chart", places: Sequence[int] | None = None) -> list[fmpq_mpoly]:
        """This chart's coordinates as polynomials in the other's z. One that is pinned here is taken as zero.

        ``places`` has the number of each coordinate there, if the two have different variables.
        """
        images = [other.ring.constant(0)] * len(self.scales)
        for i, j in enumerate(places or range(self.lifting.coordinates)):
            if (variable := other.linear[j]) is None or j in other.remainders or i in self.remainders:
                raise InputError("every set needs a plain range for each coordinate of v")
            images[i] = (variable.middle - self.centres[i]) / self.radii[i] if self.radii[i] else images[i]
        return images

    def motion(self) -> Motion:
        lifting, statement, count = self.lifting, self.lifting.statement, self.lifting.coordinates
        for i, meaning in enumerate(lifting.meanings[:count]):
            if self.linear[i] is None or i in self.remainders:
                raise InputError("every set needs a plain range for each coordinate of v")
            if not is_smooth(meaning, statement.symbols, self.box):
                raise Singular(f"the coordinate {shorten(meaning)} is not shown to be smooth on a cell")
        integrands = [condition.expression for condition in statement.integral]
        data = self.ratios([*lifting.rates, statement.running_cost, *integrands])
        # Where a radius is zero, z is taken as zero and does not move.
        velocities = [rate.scaled(1 / r if r else r) for rate, r in zip(data.numerators[:count], self.radii)]
        cost, *integrands = data.numerators[count:]
        decay = self.one.constant(statement.discount) * data.denominator
        return Motion(
            Generator(velocities, decay, cost, integrands, partial(reduce, add)), data.denominator, data.floor
        )


def waypoint_at(statement: Statement, times: Interval) -> tuple[Condition, ...]:
    """What holds at the waypoint whose time has just this enclosure."""
    return next(
        (guard for (first, last), guard in statement.waypoints if first == last and enclose(first) == times), ()
    )


def values_of(meaning: sp.Expr, symbols: tuple[sp.Symbol, ...], box: Box) -> Interval:
    """An interval that holds a variable all over a box."""
    if isinstance(meaning, Sign):
        return Enclosure(*extent(meaning.args[0], symbols, box)).sign().ends
    return extent(meaning, symbols, box)
