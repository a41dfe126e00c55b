"""Running each feedback law from a sample of starts, within a fixed amount of work."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from sosctrl import clock, meter
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.quality import LawQuality
from sosctrl.forks import side_by_side

SAMPLE = 4  # starts from which each law is judged
_WORK = 12  # a law whose runs are not done by then is left out
_ONE_RUN = 0.45  # of that work: after so long a run, the others would not be done either


class _Step(NamedTuple):
    do: Callable[[], Sequence[Trajectory] | None]
    share: float  # of the work, at most


def judged(
    laws: Sequence[str],
    run: Callable[[str, np.ndarray], Sequence[Trajectory]],
    starts: np.ndarray,
    values: np.ndarray,
    size: float,
    batched: Collection[str] = (),
    prepare: Callable[[str], None] = lambda _: None,
) -> dict[str, LawQuality]:
    """The starts are columns, and ``values`` has v at each. ``size`` is that of the cost.

    A law that is ``batched`` runs from all starts at once, at little more than the cost of one. While other processes
    run one law, this one is to ``prepare`` the next, so that those which run that find it ready.
    """
    found, last = dict[str, LawQuality](), meter.spent() + _WORK

    def within_its_work(step: _Step) -> Sequence[Trajectory] | None:
        with clock.optional(step.share * _WORK):
            return step.do()
        return None

    with clock.optional():
        for law, following in zip_longest(laws, laws[1:]):
            batches, runs = [starts] if law in batched else np.hsplit(starts, starts.shape[1]), list[Trajectory]()
            ahead = [_Step(partial(prepare, following), _ONE_RUN)] if following else []
            steps = [_Step(partial(run, law, batch), _ONE_RUN if len(batches) > 2 else 1) for batch in batches]
            outcomes, began = side_by_side(within_its_work, [*ahead, *steps], uneven=True), meter.spent()
            if ahead:
                next(outcomes)
            for_the_following = meter.spent() - began
            for done in outcomes:
                if not done or meter.spent() - for_the_following > last:
                    return found
                runs += done
            found[law] = LawQuality.of(runs, values, 0.05 * size + 1e-300)
    return found
