"""Running each feedback law from a sample of starts, within a fixed amount of work."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial

import numpy as np

from sosctrl import clock, meter
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.quality import LawQuality
from sosctrl.forks import side_by_side

SAMPLE = 4  # starts from which each law is judged
_WORK = 12  # a law whose runs are not done by then is left out
_ONE_RUN = 0.45  # of that work: after so long a run, the others would not be done either


def judged(
    laws: Iterable[str],
    run: Callable[[str, np.ndarray], Sequence[Trajectory]],
    starts: np.ndarray,
    values: np.ndarray,
    size: float,
    batched: Collection[str] = (),
) -> dict[str, LawQuality]:
    """The starts are columns, and ``values`` has v at each. ``size`` is that of the cost.

    A law that is ``batched`` runs from all starts at once, at little more than the cost of one.
    """
    found, last = dict[str, LawQuality](), meter.spent() + _WORK

    def within_its_work(law: str, share: float, batch: np.ndarray) -> Sequence[Trajectory]:
        with clock.optional(share * _WORK):
            return run(law, batch)
        return ()

    with clock.optional():
        for law in laws:
            batches, runs = [starts] if law in batched else np.hsplit(starts, starts.shape[1]), list[Trajectory]()
            for done in side_by_side(partial(within_its_work, law, _ONE_RUN if len(batches) > 2 else 1), batches):
                if not done or meter.spent() > last:
                    return found
                runs += done
            found[law] = LawQuality.of(runs, values, 0.05 * size + 1e-300)
    return found
