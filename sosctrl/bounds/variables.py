"""Choosing a variable for every term that is not polynomial."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from sosctrl import limits
from sosctrl.bounds.tails import Tails, stand_in
from sosctrl.errors import InputError
from sosctrl.model.angles import base_frequencies, is_arc, phase, pure_angles
from sosctrl.model.domains import is_smooth
from sosctrl.model.expansion import as_power_of, by_symbol
from sosctrl.model.graph import Variable
from sosctrl.model.lifting import Lifting, written
from sosctrl.problem.elementary import KINKS, Abs, Max, Sign, is_real_power, kink
from sosctrl.problem.expressions import TIME
from sosctrl.problem.extremes import extent
from sosctrl.problem.functions import frequencies
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import Box
from sosctrl.problem.statement import Statement

_FEW_CORNERS = 2  # each doubles the number of constraints
_DEEPEST_ROOT = 4  # y^q = a is an identity of degree q


@dataclass(frozen=True)
class Style:
    """A smooth term can be lifted to a coordinate of v, which is exact, or replaced by a polynomial envelope,
    which adds no dimension. Which is better depends on the problem, so ``refine`` tries both."""

    enveloped: bool = False
    #: The states whose logarithm is a coordinate.
    logarithms: tuple[str, ...] = ()
    #: The angles that stay coordinates beside their circles, so that whole turns count.
    kept_angles: tuple[str, ...] = ()

    @classmethod
    def usual(cls, hybrid: HybridSystem) -> "Style":
        """With modes it is the only one: a guard or a reset needs each state itself, and few variables beside them."""
        return cls() if hybrid.plain else cls(True, (), tuple(x.name for x in hybrid.overview.states))


class Choice:
    """The variables, in order: the coordinates, the inputs, and then the others.

    Some coordinates may be given, and some states left out. Last come those that only tails need.
    """

    def __init__(
        self,
        statement: Statement,
        reach: Box,
        style: Style,
        given: Sequence[sp.Expr] = (),
        left_out: Collection[sp.Symbol] = (),
        tails: Tails | None = None,
    ) -> None:
        self.statement, self.style, self.tails = statement, style, tails
        self.reach = tails.cored(statement, reach) if tails else reach
        #: The symbols that have no variable of their own.
        self.bare = set(left_out)
        self.coordinates: list[sp.Expr] = []
        self.others: list[sp.Expr] = []
        #: The argument of each variable that is the remainder of an envelope.
        self.enveloped: dict[sp.Expr, sp.Expr] = {}
        self._choose_states_and_circles()
        self.coordinates += [meaning for meaning in dict.fromkeys(given) if meaning not in self.coordinates]
        self.others = [meaning for meaning in self.others if meaning not in given]
        self.enveloped = {term: argument for term, argument in self.enveloped.items() if term not in given}
        for formula in statement.running_formulas:
            self._visit(formula, True)
        for formula in statement.formulas:
            self._visit(formula, False)
        if len(self.coordinates) > limits.VARIABLES or len(self.others) > limits.LIFTED_VARIABLES // 2:
            raise InputError(f"the functions in the problem need more variables than the limit of {limits.VARIABLES}")
        meanings = [*self.coordinates, *statement.inputs, *self.others]
        if tails:
            boxes = tails.boxes(statement, reach)
            stand_ins = [stand_in(term, tails.symbol, statement.symbols, box) for box in boxes for term in meanings]
            meanings = list(dict.fromkeys([*meanings, *(term for term in stand_ins if term is not None)]))
        self.lifting = Lifting(statement, list(map(self._variable, meanings)), len(self.coordinates))

    def _variable(self, meaning: sp.Expr) -> Variable:
        if isinstance(meaning, sp.cos | sp.sin | Sign):
            return Variable(type(meaning).__name__.lower(), written(meaning.args[0], self.statement.vocabulary))
        return Variable("value", written(meaning, self.statement.vocabulary))

    def _choose_states_and_circles(self) -> None:
        statement, style, pure = self.statement, self.style, pure_angles(self.statement)
        circles: list[sp.Expr] = []
        for symbol, side in zip(statement.symbols, self.reach):
            frequencies = list(base_frequencies(statement, symbol))
            if symbol in statement.inputs:
                enveloped = symbol not in pure or len(frequencies) > 1  # the circles of one input would not be tied
            else:
                enveloped = style.enveloped and (
                    symbol == TIME or all(is_arc(side, frequency) for frequency in frequencies)
                )
            if symbol in pure and not enveloped and symbol.name not in style.kept_angles:
                self.bare.add(symbol)
            for frequency in frequencies:
                pair = [wave(phase(symbol, frequency, side), evaluate=False) for wave in (sp.cos, sp.sin)]
                (self.others if enveloped or symbol in statement.inputs else circles).extend(pair)
                self.enveloped |= dict.fromkeys(pair if enveloped else (), symbol)
        for symbol in (TIME, *statement.states):
            if symbol.name in style.logarithms and style.enveloped:
                self._envelop(symbol, sp.log(symbol))
            elif symbol not in self.bare:
                self.coordinates.append(symbol)
        self.coordinates += circles + [sp.log(x) for x in statement.states if x.name in style.logarithms]

    def _envelop(self, term: sp.Expr, argument: sp.Expr) -> None:
        self.others.append(term)
        self.enveloped[term] = argument

    def _visit(self, term: sp.Expr, running: bool) -> None:
        if term.is_Symbol or not term.free_symbols or term in self.coordinates or term in self.others:
            return
        if isinstance(term, sp.cos | sp.sin) and frequencies(term.args[0]):
            return
        if self._is_one_envelope(term):
            self._envelop(term, *term.free_symbols)
        elif (term.is_Mul or term.is_Add) and any(self._is_one_envelope(whole) for whole, _ in by_symbol(term)):
            self._visit_all((whole for whole, _ in by_symbol(term)), running)
        else:
            self._visit_by_kind(term, running)

    def _visit_by_kind(self, term: sp.Expr, running: bool) -> None:
        sole = self._sole_argument(term)
        smooth = running and is_smooth(term, self.statement.symbols, self.reach)
        prefers_envelope = self.style.enveloped and running and sole is not None and self._is_tame(term)
        if (
            term.is_Add
            or term.is_Mul
            or (term.is_Pow and term.exp.is_Integer and (term.exp > 0 or not prefers_envelope))
        ):
            self._visit_all(term.args, running)
        elif isinstance(term, KINKS):
            self._visit_all(term.args, running)
            self.others += [sign for sign in [Sign(kink(term), evaluate=False)] if sign not in self.others]
        elif prefers_envelope:
            self._envelop(term, sole)
        elif self._is_power_of_known(term):
            self._visit_all([term.base] if is_real_power(term) else [], running)
        elif term.is_Pow and term.exp.is_Rational and term.exp.q <= _DEEPEST_ROOT:
            self._visit(term.base, running)
            self.others.append(term.base ** sp.Rational(1, term.exp.q))
        elif smooth and self._is_worth_lifting(term, sole):
            self._lift(term)
        else:
            self._visit_all([] if sole is not None else term.args[:1], running)
            self._envelop(term, term.args[0] if sole is None else sole)

    def _is_one_envelope(self, term: sp.Expr) -> bool:
        """Whether a formula in one symbol is better not multiplied out: it has several functions, or many corners."""
        is_power = term.is_Pow and term.exp.is_Integer and term.exp > 1
        if len(term.free_symbols) != 1 or not (term.is_Add or is_power or (term.is_Mul and not term.args[0].is_number)):
            return False
        (symbol,) = term.free_symbols
        if symbol in self.bare or symbol in self.enveloped:
            return False
        if (corners := sum(bool(part.free_symbols) for part in self._settled(term).atoms(*KINKS))) > 0:
            return corners > _FEW_CORNERS
        circles = any(meaning.has(symbol) and meaning != symbol for meaning in self.coordinates)
        hard = [part for part in ([term.base] * 2 if is_power else term.args) if not part.is_polynomial(symbol)]
        return self.style.enveloped and len(hard) > 1 and not circles and self._is_tame(term)

    def _settled(self, term: sp.Expr) -> sp.Expr:
        """With its branch in place of each abs, max or min that takes the same one all over the box."""

        def branch(corner: sp.Expr) -> sp.Expr:
            lower, upper = extent(kink(corner), self.statement.symbols, self.reach)
            if lower <= 0 <= upper:
                return corner
            if isinstance(corner, Abs):
                return corner.args[0] * (1 if lower > 0 else -1)
            return corner.args[(lower > 0) != isinstance(corner, Max)]

        return term.replace(lambda part: isinstance(part, KINKS), branch) if term.has(*KINKS) else term

    def _is_tame(self, term: sp.Expr) -> bool:
        """Whether an envelope can follow it closely."""
        return is_smooth(self._settled(term), self.statement.symbols, self.reach)

    def _visit_all(self, terms: Iterable[sp.Expr], running: bool) -> None:
        for term in terms:
            self._visit(term, running)

    def _sole_argument(self, term: sp.Expr) -> sp.Expr | None:
        """The one variable that a term is a function of, if it has no kink for an envelope to round off."""
        if len(term.free_symbols) != 1 or term.free_symbols & self.bare or self._settled(term).has(*KINKS):
            return None
        (symbol,) = term.free_symbols
        return self.enveloped.get(symbol, symbol)

    def _is_power_of_known(self, term: sp.Expr) -> bool:
        known = [variable for variable in (*self.coordinates, *self.others) if variable not in self.enveloped]
        options = filter(None, (as_power_of(term, variable) for variable in known))
        return any(is_real_power(term) or powers[0][1] > 0 for powers in options)

    def _is_worth_lifting(self, term: sp.Expr, sole: sp.Expr | None) -> bool:
        """Only its start and its rate tie a lifted term to the states, so the start should be one point."""
        statement = self.statement
        if term.has(*statement.inputs) or not term.has(*statement.states):
            return False
        involved = [i for i, state in enumerate(statement.states) if term.has(state)]
        fixed = all(start.ranges[i][0] == start.ranges[i][1] for start in statement.starts for i in involved)
        affine = frequencies(term.args[0]) is not None
        return not (self.style.enveloped and affine) if fixed else sole is None and not affine

    def _lift(self, term: sp.Expr) -> None:
        pair = isinstance(term, sp.cos | sp.sin)
        self.coordinates += [wave(term.args[0], evaluate=False) for wave in (sp.cos, sp.sin)] if pair else [term]
        if len(self.coordinates) <= limits.VARIABLES:
            self._visit_all((term.diff(symbol) for symbol in sorted(term.free_symbols, key=str)), True)

    def used_by(self, formulas: Iterable[sp.Expr]) -> set[int]:
        """The variables that these formulas are expanded in, and those that their facts bring with them."""
        lifting, found = self.lifting, set()
        pending = list(formulas)
        while pending:
            term = pending.pop()
            if term in lifting.places:
                if (place := lifting.places[term]) not in found:
                    found.add(place)
                    pending += self._companions(term)
            elif isinstance(term, sp.cos | sp.sin) and term.free_symbols:
                circles = (circle for circle in lifting.circles if term.has(circle.symbol))
                pending += [lifting.meanings[i] for circle in circles for i in (circle.cosine, circle.sine)]
            elif isinstance(term, KINKS) and term.free_symbols:
                pending += [Sign(kink(term), evaluate=False), *term.args]
            elif bases := [base for meaning in lifting.meanings for base, _ in as_power_of(term, meaning)]:
                pending += bases
            elif term.is_Pow and term.exp < 0 and 1 / term.base in lifting.places:
                pending.append(1 / term.base)
            elif term.is_Mul or term.is_Add:
                groups = by_symbol(term)
                pending += [
                    part for whole, factors in groups for part in ([whole] if whole in lifting.places else factors)
                ]
            else:
                pending += term.args
        return found

    def _companions(self, meaning: sp.Expr) -> list[sp.Expr]:
        if isinstance(meaning, sp.cos | sp.sin):
            pair = [wave(meaning.args[0], evaluate=False) for wave in (sp.cos, sp.sin)]
            lifted = [wave for wave in pair if wave in self.lifting.places]
            return lifted + [self.enveloped[meaning]] if meaning in self.enveloped else lifted
        if meaning in self.enveloped:
            return [self.enveloped[meaning]]
        return list(meaning.args[:1]) if meaning in self.others else []

    def degree_of(self, term: sp.Expr, orders: dict[sp.Expr, int]) -> int:
        """About that of a formula's numerator in time and the states, for given orders of the envelopes."""
        if not term.free_symbols.difference(self.statement.inputs):
            return 0
        if term in self.enveloped:
            return orders[term] * self.degree_of(self.enveloped[term], orders)
        if term in self.lifting.places:
            return int(not term.has(*self.statement.inputs))
        if isinstance(term, sp.cos | sp.sin):
            circles = {circle.symbol: circle for circle in self.lifting.circles if term.has(circle.symbol)}
            return sum(self.degree_of(self.lifting.meanings[circle.cosine], orders) for circle in circles.values())
        arguments = term.args
        if term.is_Mul or term.is_Add:
            groups = by_symbol(term)
            arguments = [
                part for whole, factors in groups for part in ([whole] if whole in self.enveloped else factors)
            ]
        degrees = [self.degree_of(argument, orders) for argument in arguments]
        if term.is_Pow and term.exp.is_Integer:
            return degrees[0] * abs(int(term.exp))
        return sum(degrees) if term.is_Mul else max(degrees)
