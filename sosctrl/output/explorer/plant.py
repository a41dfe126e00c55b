"""What a scene says of the problem itself: its dynamics, sets and trajectories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from sosctrl.control.system import System
from sosctrl.control.trajectory import Trajectory
from sosctrl.output.explorer.packing import Symbols
from sosctrl.problem.lowering import CLOCK, rate_name
from sosctrl.problem.statement import Condition

_MOST_SAMPLES = 600  # of a curve


def plant_scene(system: System, controls: int, steps: int) -> dict[str, Any]:
    """``controls`` is the number of inputs that a law sets, and ``steps`` that of a whole run."""
    statement, symbols = system.statement, Symbols(system.statement)
    walls = [c for c in statement.state_path if not c.equality]
    return {
        "states": list(map(shown_name, system.names[0])),
        "inputs": list(map(shown_name, system.names[1][:controls])),
        "choices": [system.choices.get(j, np.zeros(0)).tolist() for j in range(controls)],
        "inputBounds": system.input_bounds.T.tolist(),
        "bounds": system.state_bounds.T.tolist(),
        "walls": conditions_scene(symbols, walls),
        "rates": symbols.of_all(system.rate_formulas[: system.n + 1]),
        "target": system.target.T.tolist(),
        "terminal": conditions_scene(symbols, statement.terminal),
        "terminalCost": symbols.of_states([system.terminal_formula]),
        "waypoints": [float(first) for (first, _), _ in statement.waypoints],
        "steady": statement.infinite,
        "freeTime": statement.free_time,
        "earliest": statement.earliest,
        "discount": float(statement.discount),
        "span": system.span,
        "steps": steps,
        "jumps": [],
        "mayEnd": True,
    }


def shown_name(name: str) -> str:
    """v takes the time spent in a mode as a state, and a law gives the rate of an input whose rate is limited."""
    if name.startswith(prefix := rate_name("")):
        return f"d{name.removeprefix(prefix)}/dt"
    return "time since entry" if name == CLOCK else name


def conditions_scene(symbols: Symbols, conditions: Sequence[Condition]) -> dict[str, Any]:
    """The tape gives the value of each, and then its derivatives in time and in each state."""
    formulas, moving = [c.expression for c in conditions], symbols.statement.symbols[: 1 + symbols.x.numel()]
    slopes = [sp.diff(formula, symbol) for formula in formulas for symbol in moving]
    return {"tape": symbols.of_states([*formulas, *slopes]), "equal": [c.equality for c in conditions]}


def stays_scene(path: Trajectory) -> list[list[list[float]]]:
    """Between each two jumps, the rows of time and the states."""
    return list(map(thinned, np.split(np.vstack([path.time, path.states]), [first for first, _ in path.jumps], axis=1)))


def thinned(rows: np.ndarray) -> list[list[float]]:
    count = rows.shape[1]
    return rows[:, np.linspace(0, count - 1, min(count, _MOST_SAMPLES)).round().astype(int)].tolist()


def padded(sides: np.ndarray, share: float) -> np.ndarray:
    """Rows ``[lo, hi]``, wider by that share on each side. One without a width gets some."""
    widths = np.ptp(sides, axis=1, keepdims=True)
    sizes = np.abs(sides).max(axis=1, keepdims=True)
    return sides + [-1, 1] * np.where(widths > 1e-9 * sizes, share * widths, np.where(sizes > 0, sizes / 10, 1))
