"""Splitting one inequality into several in fewer variables, where no term joins them all.

The cliques form a tree. Each takes the terms that fit in it, and passes an unknown polynomial in the variables that
it shares with its parent up to that, so the parts add up to the whole. This is the correlative sparsity of Waki, Kim,
Kojima and Muramatsu.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from sosctrl.relaxation.cases import Cases, Share
from sosctrl.relaxation.layout import Arrangement
from sosctrl.sos.module import Module
from sosctrl.sos.polynomial import Polynomial
from sosctrl.sos.program import SOSProgram


class Cliques:
    """``supports`` are the variables of the terms that may come, and ``inputs`` the groups that must stay whole."""

    def __init__(
        self,
        arrangement: Arrangement,
        supports: Iterable[set[int]],
        inputs: Sequence[Sequence[int]],
        data: Sequence[Polynomial],
        degree: int,
        extra: int = 0,
        lean: Collection[int] = (),
    ) -> None:
        self.frame = frame = arrangement.frame
        self.degree = degree
        states = set(arrangement.states)
        supports = [*supports, *(g.variables for g in frame.constraints)]
        sides = merged([*map(set, inputs), *({i} for i in arrangement.linear)], supports)
        beside = [
            states & set(arrangement.time).union(*(support for support in supports if support & side)) for side in sides
        ]
        if not arrangement.sparse:  # an input sees every state, so that its law can depend on all
            beside = [
                neighbours if side <= set(arrangement.linear) else states for neighbours, side in zip(beside, sides)
            ]
            cliques = [states]
        else:
            cliques = _chordal(
                [*beside, *({*arrangement.time, *support} & states for support in [*supports, *({i} for i in states)])]
            )
        pairs: list[tuple[set[int], set[int]]] = [(neighbours, side) for neighbours, side in zip(beside, sides) if side]
        pairs += [(clique, set()) for clique in cliques if clique not in [taken for taken, _ in pairs]]
        pairs.sort(key=lambda pair: (len(pair[0]), not pair[1].isdisjoint(frame.inputs)))
        data = [*data, *map(frame.z, arrangement.linear)]
        self.parts = [
            Cases(frame, sorted(clique), sorted(side), data, degree, extra, arrangement.mild, lean)
            for clique, side in pairs
        ]
        #: Each part but the last, with its parent and the module of the states that they share.
        self.links = [
            (child, parent, frame.state_module(degree, sorted(pairs[child][0] & pairs[parent][0]), arrangement.mild))
            for child, parent in _tree([clique for clique, _ in pairs])
        ]

    def passed(self, index: int) -> int:
        """How many unknowns a part shares with its neighbours."""
        return sum(module.dimension for child, parent, module in self.links if index in (child, parent))

    @property
    def modules(self) -> list[Module]:
        return [module for part in self.parts for module in part.modules]

    def holding(self, variable: int) -> Cases:
        """The part with this input; for any other variable, the largest."""
        return next((part for part in self.parts if variable in part.inputs), self.parts[-1])

    def require(self, program: SOSProgram, name: str, expression: Polynomial, margin: float = 0.0) -> list[list[Share]]:
        """Returns the cases of each part."""
        homes = self._homes(program, expression)
        by_clique = [[expression.where(homes == k), -part.margin(margin)] for k, part in enumerate(self.parts)]
        for child, parent, module in self.links:
            passed = program.unknown(Polynomial.generic(module.space))
            by_clique[child].append(passed)
            by_clique[parent].append(-passed)
        return [part.require(program, name, Polynomial.sum(terms)) for part, terms in zip(self.parts, by_clique)]

    def _homes(self, program: SOSProgram, expression: Polynomial) -> np.ndarray:
        """For each term a part that it fits in: the one most like all the terms of its group of unknowns."""
        held = np.zeros((self.frame.size, len(self.parts)), dtype=np.float32)
        for k, part in enumerate(self.parts):
            held[[*part.states, *part.inputs], k] = 1
        used = (expression.exponents > 0).astype(np.float32)
        _, groups = np.unique(np.where(expression.columns, program.labels(expression.columns), -1), return_inverse=True)
        together = np.zeros((groups.max(initial=0) + 1, self.frame.size), dtype=np.float32)
        np.maximum.at(together, groups, used)
        together[:, list(self.frame.inputs)] = 0
        with np.errstate(invalid="ignore"):  # OpenBLAS may raise this flag from lanes that it does not use
            likeness = together @ held + np.arange(len(self.parts)) / len(self.parts)
            return (likeness[groups] - 1e3 * (used @ (1 - held))).argmax(axis=1)


def merged(groups: Iterable[set[int]], links: Iterable[set[int]]) -> list[set[int]]:
    """The groups, joined wherever a link meets several."""
    found = list(groups)
    for link in links:
        joined = [group for group in found if group & link]
        if len(joined) > 1:
            found = [group for group in found if not group & link] + [set().union(*joined)]
    return sorted(found, key=sorted)


def _chordal(supports: Iterable[set[int]]) -> list[set[int]]:
    """The largest cliques of a chordal graph in which each support is a clique, by eliminating the least connected."""
    neighbours: dict[int, set[int]] = {}
    for support in supports:
        for i in support:
            neighbours.setdefault(i, set()).update(support)
    cliques: list[set[int]] = []
    while neighbours:
        clique = neighbours.pop(last := min(neighbours, key=lambda i: (len(neighbours[i]), i)))
        for i in clique - {last}:
            neighbours[i] = (neighbours[i] | clique) - {last}
        cliques += [] if any(clique <= other for other in cliques) else [clique]
    return cliques or [set()]


def _tree(sets: Sequence[set[int]]) -> list[tuple[int, int]]:
    """Children and parents in a tree from the last set, in which neighbours share as much as they can."""
    root = len(sets) - 1
    offers, links = {k: (len(sets[k] & sets[root]), root) for k in range(root)}, []
    while offers:
        child = max(offers, key=lambda k: offers[k][0])
        links.append((child, offers.pop(child)[1]))
        offers = {
            k: max(offer, (len(sets[k] & sets[child]), child), key=lambda entry: entry[0])
            for k, offer in offers.items()
        }
    return links
