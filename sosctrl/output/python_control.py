"""A controller as a python-control system."""

from typing import Any

import numpy as np

from sosctrl.errors import SosctrlError
from sosctrl.solution.controllers import Controller


def control_system(controller: Controller, name: str) -> Any:
    try:
        import control
    except ImportError:
        raise SosctrlError("this needs python-control; install sosctrl with its 'control' extra") from None
    statement = controller._geometry.scaled.statement

    def output(t: float, _states: np.ndarray, measured: np.ndarray, _parameters: Any) -> np.ndarray:
        return controller(t, measured)

    states, inputs = ([symbol.name for symbol in group] for group in (statement.states, statement.inputs))
    return control.nlsys(None, output, inputs=states, outputs=inputs, name=name, dt=0)
