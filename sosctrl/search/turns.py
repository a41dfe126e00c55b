"""A circle forgets whole turns. Where the relaxation makes use of that, the angle must be kept beside it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sosctrl.control.trajectory import Trajectory
from sosctrl.model.angles import pure_angles
from sosctrl.search.planner import Planner


def counting_turns(planner: Planner, mean: Callable[[], Trajectory]) -> Planner | None:
    """A planner that keeps each angle whose bounds or target the mean gets round; None if there is none."""
    statement, lifting, wound = planner.scope.known, planner.whole.atlas.lifting, []
    for i, state in enumerate(statement.states):
        if state in pure_angles(statement) and state not in lifting.places:
            (lower, upper), angle = statement.state_box[i], mean().states[i]
            turn = min(2 * math.pi / float(circle.frequency) for circle in lifting.circles if circle.symbol == state)
            strays = max(lower - angle.min(), angle.max() - upper) > turn / 50
            misses = abs(angle[-1] - np.clip(angle[-1], *statement.target_box[i])) > turn / 2
            if (strays or misses) and i not in planner.scope.flowpipe.unbounded([state.name]):
                wound.append(state.name)
    style = replace(planner.style, kept_angles=(*planner.style.kept_angles, *wound))
    return replace(planner, style=style) if wound else None
