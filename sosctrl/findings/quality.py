"""How good each feedback law is, from a seeded sample of the region."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sosctrl.control.trajectory import Trajectory

LAWS = ("moments", "value", "predictive")
_KEPT = 1e-3  # a run whose breaches are below this share of the range counts as keeping the constraints
_AS_GOOD = 2e-3  # a law this close to the best is preferred if it is simpler


@dataclass(frozen=True)
class LawQuality:
    """The worst over a sample of starts. None means that a run grew without bound."""

    #: By what share the closed-loop cost exceeds v. Since v is a lower bound, the law is at most that far from optimal.
    excess: float | None
    #: The distance from the last state to the target.
    miss: float | None
    #: The breach of any constraint, as a distance relative to the ranges that the run covers.
    violation: float | None
    #: The runs themselves.
    runs: tuple[Trajectory, ...]

    @classmethod
    def of(cls, runs: Sequence[Trajectory], values: np.ndarray, floor: float) -> "LawQuality":
        if any(run.cost is None for run in runs):
            return cls(None, None, None, tuple(runs))
        costs = np.array([run.cost for run in runs])
        excess = (costs - values) / np.maximum(np.abs(values), floor)
        return cls(
            float(excess.max()),
            max(run.miss or 0.0 for run in runs),
            max(run.violation or 0.0 for run in runs),
            tuple(runs),
        )

    @property
    def keeps_the_constraints(self) -> bool:
        return self.violation is not None and self.violation <= _KEPT

    def to_dict(self) -> dict[str, float | None]:
        """The figures that ``--json`` prints."""
        return {"excess": self.excess, "miss": self.miss, "violation": self.violation}


def best_law(laws: Mapping[str, LawQuality]) -> str | None:
    """Keeping the constraints comes first, then the cost, and then simplicity."""
    scores = {
        name: (max(law.violation, _KEPT), law.excess)
        for name, law in laws.items()
        if law.violation is not None and law.excess is not None
    }
    if not scores:
        return None
    violation, excess = min(scores.values())
    return next(name for name, score in scores.items() if score[0] == violation and score[1] <= excess + _AS_GOOD)
