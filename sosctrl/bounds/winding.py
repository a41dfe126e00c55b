"""A circle forgets whole turns. Where the relaxation makes use of that, the angle must be kept beside it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sosctrl.bounds.builder import Builder
from sosctrl.control.trajectory import Trajectory
from sosctrl.model.angles import pure_angles
from sosctrl.problem.intervals import is_finite


def with_winding_number(builder: Builder, mean: Callable[[], Trajectory]) -> Builder | None:
    """A builder that keeps each angle whose bounds or target the mean gets round; None if there is none."""
    statement, lifting, wound = builder.domain.known.first, builder.liftings[0], []
    for i, state in enumerate(statement.states):
        if state in pure_angles(statement) and state not in lifting.places:
            (lower, upper), angle = statement.state_box[i], mean().states[i]
            turn = min(2 * math.pi / float(circle.frequency) for circle in lifting.circles if circle.symbol == state)
            strays = max(lower - angle.min(), angle.max() - upper) > turn / 50
            misses = abs(angle[-1] - np.clip(angle[-1], *statement.target_box[i])) > turn / 2
            if (strays or misses) and is_finite(builder.domain.reach[i]):
                wound.append(state.name)
    style = replace(builder.style, kept_angles=(*builder.style.kept_angles, *wound))
    return replace(builder, style=style) if wound else None
