"""Running each feedback law from a sample of starts, within a fixed amount of work."""

from collections.abc import Callable, Iterable

import numpy as np

from sosctrl import clock
from sosctrl.control.trajectory import Trajectory
from sosctrl.findings.quality import LawQuality

SAMPLE = 4  # starts from which each law is judged
_WORK = 12  # a law whose runs are not done by then is left out
_ONE_RUN = 0.45  # of that work: after so long a run, the others would not be done either


def judged(
    laws: Iterable[str],
    run: Callable[[str, np.ndarray], Trajectory],
    starts: np.ndarray,
    values: np.ndarray,
    size: float,
) -> dict[str, LawQuality]:
    """The starts are columns, and ``values`` has v at each. ``size`` is that of the cost."""
    found = dict[str, LawQuality]()
    with clock.optional(_WORK):
        for law in laws:
            runs = list[Trajectory]()
            for count, start in enumerate(starts.T, 1):
                with clock.optional(_WORK * (_ONE_RUN if starts.shape[1] > 2 else 1)):
                    runs.append(run(law, start))
                if len(runs) < count:
                    return found
            found[law] = LawQuality.of(runs, values, 0.05 * size + 1e-300)
    return found
