"""Truncated quadratic modules: the polynomials that are visibly nonnegative on a set."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np

from sosctrl.concurrency import cached_property
from sosctrl.sos import basis
from sosctrl.sos.points import Rule, unisolvent
from sosctrl.sos.polynomial import Polynomial

# Groups of variables, each with the degree of a Gram basis in it. Bases are tensor products over groups.
Grading: TypeAlias = tuple[tuple[tuple[int, ...], int], ...]


@dataclass(frozen=True)
class Weight:
    """A polynomial that is nonnegative on the set. The label is the caller's."""

    label: tuple[str, ...]
    polynomial: Polynomial


@dataclass(frozen=True)
class Block:
    """One term ``weight * T' X T`` with X positive semidefinite; ``degrees`` is the basis's by group.

    One more degree follows those of the groups: that in the module's mild variables.
    """

    weight: Weight
    degrees: tuple[int, ...]
    side: int


@cache
def _count(caps: tuple[int, ...], degree: int, mild: int, mild_degree: int) -> int:
    by_degree = np.array([math.comb(mild + n - 1, n) for n in range(mild_degree + 1)] if mild else [1], dtype=float)
    for cap in caps:
        by_degree = np.convolve(by_degree, np.ones(cap))[: degree + 1]
    return int(by_degree[: degree + 1].sum())


class Module:
    """Sums of weighted squares of bounded degree, modulo some equalities.

    An equality is divided out where it can be: the space then has fewer dimensions, and the moment
    matrices keep an interior. The rest are ``loose``, and need a multiplier among the unknowns.
    The ``mild`` variables, of the first group and in no equality, have at most the second degree together.
    Sizes are counted without building anything, so that a program can be refused before it takes memory.
    """

    def __init__(
        self,
        size: int,
        grading: Grading,
        weights: Sequence[Weight],
        equalities: Sequence[tuple[int, Polynomial]],
        mild: Sequence[int] = (),
    ) -> None:
        self.size, self.grading = size, tuple(group for group in grading if group[0]) or (((), 0),)
        self.mild = tuple(i for i in mild if i in self.grading[0][0]) if self.grading[0][1] > 1 else ()
        #: Each set of variables whose degree is limited, with that of the Gram basis.
        self.limited = (*self.grading, (self.mild, 1))
        self.rules: list[Rule] = []
        self.loose: list[tuple[int, Polynomial]] = []
        for label, equality in equalities:
            rule = self._rule(label, equality)
            if rule:
                self.rules.append(rule)
            else:
                self.loose.append((label, equality))
        self.blocks = []
        for weight in (Weight((), Polynomial.constant(size, 1.0)), *weights):
            degrees = tuple(k - (weight.polynomial.degree(group) + 1) // 2 for group, k in self.limited)
            if min(degrees) >= 0:
                self.blocks.append(Block(weight, degrees, self._count(degrees)))
        self.degrees = tuple(2 * k for _, k in self.limited)
        self.dimension = self._count(self.degrees)

    def _rule(self, label: int, equality: Polynomial) -> Rule | None:
        """Leading terms that are powers of different variables make the rules a Groebner basis."""
        group = next((g for g, _ in self.grading if equality.variables <= set(g)), None)
        power = equality.degree()
        top = equality.where(equality.exponents.sum(axis=1) == power)
        taken = {*self.mild, *(rule.variable for rule in self.rules)}
        if group is None or not power or not taken.isdisjoint(top.variables) or equality.degree(self.mild):
            return None
        pure = np.abs(top.values) * (top.exponents.max(axis=1) == power)
        if pure.max() < 1e-2 * np.abs(equality.values).max():
            return None
        variable = int(top.exponents[pure > pure.max() * (1 - 1e-9)].argmax(axis=1).max())
        rule = Rule(variable, power, equality.exponents.tobytes() + equality.values.tobytes(), label, equality)
        rules: tuple[Rule, ...] = (rule,)
        while others := [
            other
            for other in self._rules_in(group)
            if other not in rules and any(other.polynomial.variables & r.polynomial.variables for r in rules)
        ]:
            rules = (*others, *rules)
        involved = tuple(sorted(set().union(*(r.polynomial.variables for r in rules))))
        return None if unisolvent(self.size, involved, max(power + 1, 4), rules) is None else rule

    def _rules_in(self, group: Sequence[int]) -> tuple[Rule, ...]:
        return tuple(rule for rule in self.rules if rule.variable in group)

    @property
    def caps(self) -> dict[int, int]:
        return {rule.variable: rule.power for rule in self.rules}

    def _count(self, degrees: Sequence[int]) -> int:
        return math.prod(self._count_in(group, k, degrees[-1]) for (group, _), k in zip(self.grading, degrees))

    def _count_in(self, variables: Sequence[int], degree: int, mild_degree: int) -> int:
        """The number of basis polynomials in some variables, up to a degree."""
        caps = self.caps
        others = tuple(caps.get(variable, degree + 1) for variable in variables if variable not in self.mild)
        return _count(others, degree, len(variables) - len(others), mild_degree)

    def exponents(self, degrees: Sequence[int], reduced: bool = True) -> np.ndarray:
        caps, low = self.caps if reduced else None, (self.mild, degrees[-1])
        return basis.tensor([basis.up_to(self.size, g, k, caps, low) for (g, _), k in zip(self.grading, degrees)])

    @cached_property
    def space(self) -> np.ndarray:
        """The exponents of the polynomials that the module lies in."""
        return self.exponents(self.degrees)

    @cached_property
    def signature(self) -> Hashable:
        """Equal for modules with the same space and the same Gram bases."""
        return self.size, self.limited, tuple(self.rules), tuple(block.degrees for block in self.blocks)

    def points(self) -> np.ndarray:
        """Points at which agreeing is the same as being equal in the space."""
        factors = []
        for group, k in self.grading:
            points = unisolvent(self.size, group, 2 * k, self._rules_in(group), (self.mild, 2))
            if points is None:
                raise np.linalg.LinAlgError("an equality constraint leaves too few points to sample")
            factors.append(points)
        return basis.tensor(factors)

    def divide(self, polynomial: Polynomial) -> tuple[Polynomial, dict[int, Polynomial]]:
        """The normal form, and by which polynomial each rule's equality was taken away."""
        quotients: dict[int, Polynomial] = {}
        while rule := next((r for r in self.rules if (polynomial.exponents[:, r.variable] >= r.power).any()), None):
            high = polynomial.exponents[:, rule.variable] >= rule.power
            part, divisor = polynomial.where(high), rule.polynomial
            leads = divisor.exponents[:, rule.variable] == rule.power
            lowered = part.exponents.copy()
            lowered[:, rule.variable] -= rule.power
            doubled = np.where(lowered[:, rule.variable] > 0, 2.0, 1.0)  # T_a T_b starts with T_{a+b} / 2
            quotient = Polynomial(lowered, part.columns, part.values * doubled / divisor.values[leads][0])
            polynomial = polynomial - quotient * divisor
            quotients[rule.label] = quotients[rule.label] + quotient if rule.label in quotients else quotient
        return polynomial, quotients

    def reduce(self, polynomial: Polynomial) -> Polynomial:
        return self.divide(polynomial)[0]
