"""A controller as a python-control system."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sosctrl.errors import InputError, SosctrlError
from sosctrl.feedback.laws import Law
from sosctrl.feedback.switched import SwitchedLaw


def control_system(controller: Law, name: str, inputs: Sequence[str] | None) -> Any:
    return static_system(controller, controller.names, controller.geometry.definition.labels, name, inputs)


def switched_system(controller: SwitchedLaw, name: str, inputs: Sequence[str] | None) -> Any:
    def law(t: float, measured: np.ndarray) -> np.ndarray:
        return controller(t, measured[1:], round(measured[0]))

    names = ("mode", *controller.names[0]), controller.names[1]
    return static_system(law, names, controller.laws[0].geometry.definition.labels, name, inputs)


def static_system(
    law: Callable[[float, np.ndarray], np.ndarray],
    signals: tuple[Sequence[str], Sequence[str]],
    labels: Mapping[str, str],
    name: str,
    inputs: Sequence[str] | None,
) -> Any:
    try:
        import control
    except ImportError:
        raise SosctrlError("this needs python-control; install sosctrl with its 'control' extra") from None

    def output(t: float, _states: np.ndarray, measured: np.ndarray, _parameters: Any) -> np.ndarray:
        return law(t, measured)

    # python-control reads a dot in a signal's name as the end of a system's.
    states, outputs = ([labels.get(name, name).replace(".", "_") for name in names] for names in signals)
    if inputs is not None and (isinstance(inputs, str) or len(inputs) != len(states)):
        raise InputError(f"inputs: expected a list of {len(states)} signal names, one for each state")
    if len({*states, *outputs}) < len(states) + len(outputs):
        raise InputError("two names differ only by a dot and an underscore, which python-control cannot tell apart")
    try:
        # With no timebase of its own, it joins a continuous plant or a sampled one.
        return control.nlsys(None, output, inputs=list(inputs or states), outputs=outputs, name=name, dt=None)
    except (TypeError, ValueError) as error:
        raise InputError(f"python-control refuses a name: {error}") from None
