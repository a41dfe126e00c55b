"""Running each feedback law from a sample of starts, within a fixed amount of work."""

from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from itertools import islice

import numpy as np

from sosctrl import clock, meter
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.quality import LawQuality
from sosctrl.forks import side_by_side

SAMPLE = 4  # starts from which each law is judged
_WORK = 12  # a law whose runs are not done by then is left out
_ONE_RUN = 0.45  # of that work: after so long a run, the others would not be done either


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

    A law that is ``batched`` runs from all starts at once, at little more than the cost of one. Several processes share
    the runs, so this one is to ``prepare`` each law first.
    """
    batches = {law: [starts] if law in batched else np.hsplit(starts, starts.shape[1]) for law in laws}
    found, steps = dict[str, LawQuality](), [(law, batch) for law in laws for batch in batches[law]]

    def within_its_work(step: tuple[str, np.ndarray]) -> Sequence[Trajectory]:
        with clock.optional(_WORK * (_ONE_RUN if len(batches[step[0]]) > 2 else 1)):
            return run(*step)
        return ()

    with clock.optional(_ONE_RUN * _WORK):
        for law in laws:
            prepare(law)
    last = meter.spent() + _WORK
    with clock.optional(), closing(side_by_side(within_its_work, steps, uneven=True)) as outcomes:
        for law in laws:
            runs = list[Trajectory]()
            for done in islice(outcomes, len(batches[law])):
                if not done or meter.spent() > last:
                    return found
                runs += done
            found[law] = LawQuality.of(runs, values, 0.05 * size + 1e-300)
    return found
