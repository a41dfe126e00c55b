"""How well the counted work follows the processor's time, and the prices that would fit it best.

    OMP_NUM_THREADS=1 python benchmarks/work.py [--time-limit 30] [FILE ...]

Run it after a change to what a counted step costs, and copy the prices into ``sosctrl/meter.py``.
"""

import argparse
import time
from collections import Counter
from pathlib import Path

import measure
import numpy as np
from scipy.optimize import nnls

import sosctrl
from sosctrl import meter

_WINDOW = 0.7  # seconds in one row of the fit
_PULL = 0.4  # towards the present price, which holds those that the runs say little about


def windows(path: Path, time_limit: float) -> list[list[float]]:
    """For each stretch of a run of ``refine``: its counts, and then its seconds."""
    rows, counts, add = [], Counter(), meter.Meter.add
    since = time.process_time()

    def close() -> None:
        nonlocal since
        rows.append([*(counts[kind] for kind in meter.PRICES), time.process_time() - since])
        counts.clear()
        since = time.process_time()

    def counting(self: meter.Meter, kind: str, count: float) -> None:
        add(self, kind, count)
        counts[kind] += count
        if kind in ("solver iteration", "constraint", "formula point") and time.process_time() > since + _WINDOW:
            close()

    meter.Meter.add = counting
    try:
        sosctrl.refine(sosctrl.load(path), time_limit=time_limit)
        close()
    finally:
        meter.Meter.add = add
    return rows


def fitted(rows: np.ndarray) -> np.ndarray:
    """Prices that are not negative, by least squares. A long window counts less than its square."""
    present, weights = np.array(list(meter.PRICES.values())), 1 / np.sqrt(np.maximum(rows[:, -1:], _WINDOW))
    shares = np.vstack([weights * rows[:, :-1] * present, _PULL * np.eye(len(present))])
    return present * nnls(shares, np.r_[(weights * rows[:, -1:]).ravel(), np.full(len(present), _PULL)])[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--time-limit", type=float, default=30)
    arguments = parser.parse_args()
    sosctrl.refine(sosctrl.example("lqr"))  # loading and compiling are no part of the work
    measure.row("problem", "seconds", "work")
    present, rows = np.array(list(meter.PRICES.values())), []
    for path in arguments.files or sorted(Path(__file__).with_name("public").glob("*.toml")):
        rows += (own := windows(path, arguments.time_limit))
        *counts, seconds = np.sum(own, axis=0)
        measure.row(path.stem, f"{seconds:.1f}", f"{present @ counts:.1f}")
    for kind, price in zip(meter.PRICES, fitted(np.array(rows))):
        print(f'"{kind}": {price:.2g},')


if __name__ == "__main__":
    main()
