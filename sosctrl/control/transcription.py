"""What the local solver is given for one phase, and how its solution becomes a control."""

from dataclasses import replace

import numpy as np

from sosctrl.control.breaches import Run
from sosctrl.control.integrate import local_steps
from sosctrl.control.system import System, completing
from sosctrl.control.trajectory import Trajectory


class Transcription:
    """Here the ``model`` is the system itself. Subclasses give the local solver other inputs than the system has."""

    def __init__(self, system: System) -> None:
        self.system = self.model = system
        inputs = set(system.statement.controls)
        #: Whether inputs are constant on each interval, since a straight line between two would leave their set.
        self.held = any(c.equality and c.expression.free_symbols <= inputs for c in system.statement.input_path)
        self.held = self.held or system.statement.stepwise

    def modelled(self, guess: Trajectory) -> Trajectory:
        """A guess in the terms of the model. A direction that is free to turn is rid of its jumps by whole turns."""
        inputs, periods = guess.inputs.copy(), self.system.input_periods
        for j in np.flatnonzero(np.isfinite(periods) & np.isinf(self.system.input_bounds).all(axis=0)):
            inputs[j] = np.unwrap(np.nan_to_num(inputs[j]), period=periods[j])
        return replace(guess, inputs=inputs)

    def modelled_inputs(self, run: Run) -> np.ndarray:
        return run.inputs

    def realised(self, solved: Trajectory) -> Trajectory:
        """A solution of the model as a control of the system."""
        return solved

    def steps(self, *intervals: np.ndarray) -> np.ndarray | None:
        """Of the realised control, over each interval of the model's mesh."""
        return local_steps(completing(self.model), *intervals)

    def mixes(self, solved: Trajectory) -> bool:
        """Whether the realised control switches quickly between inputs."""
        return False
