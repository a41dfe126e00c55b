"""Which polynomials v may be: a degree for each state, and the groups of states that its terms keep within."""

from dataclasses import dataclass

import numpy as np

from sosctrl.relaxation.frame import FloatChart
from sosctrl.sos import basis


@dataclass(frozen=True)
class Layout:
    """By the states' names. The default is one polynomial of full degree in everything. No proof rests on this."""

    #: These enter v linearly, with a coefficient in time alone, so only their means are followed.
    linear: frozenset[str] = frozenset()
    #: These enter v to at most the second degree together, as do any that are unconfined.
    quadratic: frozenset[str] = frozenset()
    #: v is a sum of one polynomial in time and each group. Without any, all states are one group.
    groups: tuple[frozenset[str], ...] = ()
    #: How many couplings apart two states of a group may be.
    reach: int = 0
    #: Whether an input that enters quadratically counts towards the degree of the squares. That spares a third of
    #: the work, and proves nearly as much.
    lean: bool = False

    def on(self, frame: FloatChart) -> "Arrangement":
        meanings = frame.chart.lifting.meanings
        names = {state.name for state in frame.chart.lifting.statement.states}
        named_in = {i: {symbol.name for symbol in meanings[i].free_symbols} & names for i in frame.coordinates}
        plain = {meanings[i].name: i for i in frame.coordinates if meanings[i].is_Symbol}
        linear, mild = (
            tuple(sorted(plain[name] for name in kind & plain.keys())) for kind in (self.linear, self.quadratic)
        )
        mild = tuple(sorted({*mild, *set(frame.chart.unconfined).intersection(frame.coordinates)}))
        others = [i for i in frame.coordinates if i not in linear]
        # At a jump, a state that is reset has a second symbol, with a prime. It belongs where the first does.
        named = ({name for name in names if {name, name.rstrip("'")} & group} for group in self.groups or (names,))
        groups = (tuple(i for i in others if not named_in[i] or named_in[i] & group) for group in named)
        time = tuple(i for i in others if not named_in[i])
        return Arrangement(frame, time, linear, mild, tuple(dict.fromkeys(groups)), bool(self.groups), self.lean)

    def __str__(self) -> str:
        kinds = (("linear", self.linear), ("quadratic", self.quadratic))
        parts = [f"{len(names)} {kind}" for kind, names in kinds if names]
        parts += [f"groups of {max(map(len, self.groups))}"] if self.groups else []
        return ", ".join(parts)


@dataclass(frozen=True)
class Arrangement:
    """A layout in the variables of one frame."""

    frame: FloatChart
    time: tuple[int, ...]
    linear: tuple[int, ...]
    mild: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]
    sparse: bool
    lean: bool

    @property
    def states(self) -> tuple[int, ...]:
        """Those that the degree counts."""
        return tuple(i for i in self.frame.states if i not in self.linear)

    @property
    def supports(self) -> list[set[int]]:
        """The variables of each summand of v."""
        return [*map(set, self.groups), *({*self.time, i} for i in self.linear)]

    def summands(self, degree: int, caps: dict[int, int]) -> list[np.ndarray]:
        """The exponents of each, with no row twice."""
        size, seen, found = self.frame.size, np.zeros(0, dtype=np.int64), []
        for group in self.groups:
            rows = basis.up_to(size, group, degree, caps, (self.mild, 2))
            found.append(rows[~np.isin(basis.keys(rows), seen)])
            seen = np.r_[seen, basis.keys(found[-1])]
        in_time, unit = basis.up_to(size, self.time, degree, caps), np.eye(size, dtype=np.int16)
        return [rows for rows in found if len(rows)] + [in_time + unit[i] for i in self.linear]

    def moved_by(self, velocities: list[list[set[int]]]) -> list[set[int]]:
        """The variables of the terms of L_F v, given those of the terms of each coordinate's velocity."""
        found = []
        for support in self.supports:
            for i in support:
                rest = support - {i} if i in self.linear else support
                found += [rest | term for term in velocities[i]]
        return found
