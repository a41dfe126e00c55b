"""The order in which to eliminate groups of unknowns, and which of them to take together."""

import heapq
from collections.abc import Iterable, Sequence

_CALL_FLOPS = 2e6  # two groups are merged if the zeros that this stores cost less than handling them apart
_WIDEST = 256  # and if they are no wider than this together


def supernodes(sizes: Sequence[int], terms: Iterable[Sequence[int]]) -> list[tuple[list[int], set[int]]]:
    """In order of elimination: some groups, and the later ones that their columns of the factor reach.

    Each term lists groups that it couples. The order is that of minimum degree, so a chain costs time linear in its
    length.
    """
    later = _by_minimum_degree(sizes, terms)
    rank = {group: place for place, group in enumerate(later)}
    members = {group: [group] for group in later}

    def width(groups: Iterable[int]) -> int:
        return sum(sizes[group] for group in groups)

    for group, others in later.items():
        if others:
            parent = min(others, key=rank.__getitem__)
            child_width, joined = width(members[group]), width(members[parent])
            if (
                child_width + joined <= _WIDEST
                and child_width * ((joined + width(later[parent])) ** 2 - width(others) ** 2) < _CALL_FLOPS
            ):
                members[parent] = members.pop(group) + members[parent]
    return [(columns, later[group]) for group, columns in members.items()]


def _by_minimum_degree(sizes: Sequence[int], terms: Iterable[Sequence[int]]) -> dict[int, set[int]]:
    neighbours: dict[int, set[int]] = {group: set() for group in range(len(sizes))}
    for term in terms:
        for group in term:
            neighbours[group].update(other for other in term if other != group)

    def degree(group: int) -> int:
        return sum(map(sizes.__getitem__, neighbours[group]))

    degrees = {group: degree(group) for group in neighbours}
    # Among equals, the one that has waited longest goes first. A chain is then eaten from both ends, side by side.
    queue, later = sorted((degree, 0, group) for group, degree in degrees.items()), dict[int, set[int]]()
    while queue:
        listed, _, group = heapq.heappop(queue)
        if degrees.get(group) == listed:
            del degrees[group]
            later[group] = neighbours[group]
            for other in later[group]:
                neighbours[other] = (neighbours[other] | later[group]) - {other, group}
                degrees[other] = degree(other)
                heapq.heappush(queue, (degrees[other], len(later), other))
    return later
