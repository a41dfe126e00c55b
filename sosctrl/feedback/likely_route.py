"""The route through the modes that the measures on the links describe."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sosctrl.control.routes import Route, is_complete
from sosctrl.feedback.moments import measure_of
from sosctrl.problem.hybrid import HybridSystem, Link, Node
from sosctrl.relaxation.build import Relaxation
from sosctrl.sos.result import Result

_LONGEST = 200


@dataclass(frozen=True)
class Use:
    """The mass that takes a link in one cell, with its mean time and its mean state just before."""

    mass: float
    time: float
    state: np.ndarray


def uses_of(hybrid: HybridSystem, relaxation: Relaxation, result: Result) -> dict[Link, list[Use]]:
    def of(link: Link) -> Iterator[Use]:
        source, lifting = hybrid[link.source.mode], relaxation.plan.scaled.links[link].graph.atlas.lifting
        for claim in relaxation.links[link].values():
            frame, mass = claim.frame, max(claim.mass(result.moments), 1e-12)
            measure = measure_of(relaxation.program, result, claim.groups, lifting.coordinates)
            means = frame.centres + frame.radii * np.clip(
                measure.coefficients(np.eye(frame.size, dtype=np.int16)) / mass, -1, 1
            )
            values = means[[lifting.places[symbol] for symbol in source.symbols[: 1 + len(source.states)]]]
            yield Use(mass, float(values[0]), values[1:])

    return {link: list(of(link)) for link in relaxation.links}


def likeliest_route(hybrid: HybridSystem, uses: dict[Link, list[Use]]) -> tuple[Route, list[Use]] | None:
    """Each link is taken when the mass that has taken it passes a half; failing that, the one with most mass left."""
    node, route, taken, spent = Node(hybrid.start), Route(), list[Use](), dict.fromkeys(uses, 0.0)
    for _ in range(_LONGEST):
        left = {
            link: sum(use.mass for use in link_uses) - spent[link]
            for link, link_uses in uses.items()
            if link.source == node
        }
        if not left or (hybrid.may_end(node) and sum(max(mass, 0) for mass in left.values()) < 0.5):
            break

        def next_use(link: Link, left: dict[Link, float] = left) -> Use:
            passed = np.cumsum([use.mass for use in uses[link]]) >= spent[link] + min(left[link], 1) / 2
            return uses[link][int(passed.argmax()) if passed.any() else -1]

        likely = [link for link, mass in left.items() if mass >= 0.5]
        link = min(likely, key=lambda link: next_use(link).time) if likely else max(left, key=left.__getitem__)
        taken.append(next_use(link))
        spent[link] += 1
        node = link.target
        route = (*route, hybrid.jumps.index(link.jump))
    while route and not is_complete(hybrid, route):
        route = route[:-1]
    return (route, taken[: len(route)]) if is_complete(hybrid, route) else None
