"""What all pictures share, and the picture of a trajectory. Matplotlib loads on first use; nothing calls ``show()``."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_NAMED = 0.04  # of the time: a shorter stay in a mode has no room for its name
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi rho sigma tau phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Sigma Phi Psi Omega"
)


def label(name: object) -> str:
    """``x1`` and ``theta`` in mathematical type; any other name as plain text."""
    stem = str(name).rstrip("0123456789")
    index, stem = str(name)[len(stem) :], stem.removesuffix("_") if stem != str(name) else stem
    if stem in _GREEK.split() or (len(stem) == 1 and stem.isascii() and stem.isalpha()):
        return "$" + "\\" * (len(stem) > 1) + stem + f"_{{{index}}}" * bool(index) + "$"
    return plain(name)


def plain(name: object) -> str:
    return str(name).replace("$", r"\$")


def new_axes(rows: int = 1, **options: Any) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(rows, sharex=True, layout="constrained", **options)[1]


def plot_curves(
    time: np.ndarray,
    groups: Sequence[tuple[str, Sequence[str], np.ndarray]],
    visits: Sequence[tuple[str, float, float]],
    ax: Any,
    **style: Any,
) -> Any:
    """Each group has a title, names and rows, and gets a panel if there are enough."""
    axes = np.atleast_1d(new_axes(len(groups)) if ax is None else ax).ravel()
    for i, (kind, names, values) in enumerate(groups):
        panel = axes[min(i, len(axes) - 1)]
        for name, row in zip(names, values):
            text = f"{label(name)}, {style['label']}" if "label" in style else label(name)
            panel.plot(time, row, **style | {"label": text})
        for _, start, _ in visits[1:]:
            panel.axvline(start, color="0.6", linewidth=0.8, zorder=0)
        panel.set_ylabel(kind if len(axes) >= len(groups) else "states and inputs")
        panel.grid(alpha=0.25)
        lower, upper = panel.get_ylim()
        if upper - lower < 1e-6 * abs(upper):  # a constant, but for rounding
            panel.set_ylim(upper - 0.05 * abs(upper), upper + 0.05 * abs(upper), auto=True)
        curves = [line for line in panel.lines if line.get_zorder()]
        texts = [line.get_label() for line in curves]
        panel.legend(curves, texts, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    if len(visits) > 1:
        named = {(start + end) / 2: plain(mode) for mode, start, end in visits if end - start > _NAMED * time[-1]}
        top = axes[0].secondary_xaxis("top")
        top.set_xticks(list(named), list(named.values()), fontsize="small")
        top.tick_params(length=0)
    axes[-1].set_xlabel("$t$")
    return axes if ax is None else ax
