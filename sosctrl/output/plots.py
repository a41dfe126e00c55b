"""The plot of the bounds against degree."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sosctrl.drawing import new_axes


def plot_history(entries: Sequence[Mapping[str, Any]], maximises: bool, ax: Any) -> Any:
    ax = ax or new_axes()
    lower, upper = (np.array([entry[key] for entry in entries], dtype=float) for key in ("lower_bound", "upper_bound"))
    places = np.arange(len(entries))
    ax.fill_between(places, lower, upper, color="0.9", label="the optimum lies here")
    ax.plot(places, upper, "v-", color="tab:orange", label=f"upper bound ({'proved' if maximises else 'attained'})")
    ax.plot(places, lower, "^-", color="tab:blue", label=f"lower bound ({'attained' if maximises else 'proved'})")
    conditional = np.array([entry.get("conditional_bound") for entry in entries], dtype=float)
    if np.isfinite(conditional).any():
        ax.plot(places, conditional, "^--", color="tab:green", markerfacecolor="none", label="bound under assumptions")
    pieces = any(entry["pieces"] > 1 for entry in entries)
    ax.set_xticks(places, [f"{entry['degree']}" + f" × {entry['pieces']}" * pieces for entry in entries])
    ax.set(xlabel="degree" + " × pieces" * pieces, ylabel="gain" if maximises else "cost")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False, loc="lower right")
    return ax
