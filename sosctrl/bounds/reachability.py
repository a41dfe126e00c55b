"""Finding an entry and a tube for each node of a hybrid system, such that each jump lands in the next entry."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from sosctrl import clock, meter
from sosctrl.bounds.rounding import padded
from sosctrl.bounds.tubes import STEPS, tube_of
from sosctrl.model.flowpipe import Flowpipe, Landing, Unfolding, flow_from
from sosctrl.model.reach import Tubes
from sosctrl.problem.hybrid import Link, Node
from sosctrl.problem.intervals import Box, Interval, holds, hull, is_point, meet

_PATIENCE = 3  # times that an entry may grow, before each side that still grows is given up


@dataclass(frozen=True)
class Reachability:
    """Only the nodes that can be entered are listed, and the links that can be taken."""

    unfolding: Unfolding
    nodes: dict[Node, Flowpipe]
    landings: dict[Link, list[Landing]]

    def overflows(self) -> Iterator[tuple[str, Box]]:
        """Each mode with a box of arrivals that its limits do not hold."""
        for link, landings in self.landings.items():
            if not holds(self.unfolding.inner[link.target.mode].state_box, after := Landing.around(landings).after):
                yield link.target.mode, after

    def instants(self) -> Iterator[tuple[Link, Link]]:
        """The pairs of links of which the second may follow the first at once."""
        boxes = {link: Landing.around(landings) for link, landings in self.landings.items()}
        for first, second in ((a, b) for a in boxes for b in boxes if a.target == b.source):
            arrival = tuple(map(meet, boxes[first].entry, boxes[second].before))
            if all(lower <= upper for lower, upper in arrival):
                at_once = replace(self.nodes[second.source], boxes=(arrival[1:],), window=arrival[0])
                if any(self.unfolding.landings(second, at_once)):
                    yield first, second


def reachability(unfolding: Unfolding, anywhere: bool) -> Reachability:
    """With ``anywhere``, every node may be entered at any time and state."""
    (nodes, links), found = unfolding.unfolded, Reachability(unfolding, {}, {})
    entries = {node: unfolding.everywhere(node) for node in nodes} if anywhere else {nodes[0]: unfolding.start}
    entries = {node: entry for node, entry in entries.items() if entry[0][0] <= entry[0][1]}
    growths = dict.fromkeys(nodes, 0)
    while stale := [n for n in nodes if n in entries and (n not in found.nodes or found.nodes[n].entry != entries[n])]:
        clock.check()
        meter.charge("mode visit")
        node, entry = stale[0], entries[stale[0]]
        tubes = Tubes() if anywhere else Tubes(tube_of(flow_from(unfolding.inner[node.mode], entry, STEPS))[0])
        found.nodes[node] = flowpipe = unfolding.flowpipe(node, entry, tubes)
        growths[node] += 1
        for link in (link for link in links if link.source == node):
            found.landings.pop(link, None)
            if landings := list(unfolding.landings(link, flowpipe)):
                found.landings[link], widest = landings, unfolding.everywhere(link.target)
                arrival = tuple(map(_within, Landing.around(landings).entry, widest))
                earlier = entries.get(link.target)
                if earlier is None or not holds(earlier, arrival):
                    grown = hull([earlier or arrival, tuple(map(_within, map(_padded, arrival), widest))])
                    tired = earlier and growths[link.target] >= _PATIENCE
                    entries[link.target] = tuple(map(_given_up, earlier, grown, widest)) if earlier and tired else grown
    return Reachability(unfolding, {node: found.nodes[node] for node in nodes if node in found.nodes}, found.landings)


def _padded(side: Interval) -> Interval:
    return side if is_point(side) else padded(side)


def _within(side: Interval, widest: Interval) -> Interval:
    return min(max(side[0], widest[0]), widest[1]), max(min(side[1], widest[1]), widest[0])


def _given_up(earlier: Interval, grown: Interval, widest: Interval) -> Interval:
    return widest[0] if grown[0] < earlier[0] else earlier[0], widest[1] if grown[1] > earlier[1] else earlier[1]
