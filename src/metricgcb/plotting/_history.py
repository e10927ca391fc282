"""The course of a solver's run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..solver import SolveResult
from ._axes import given_or_new


def plot_history(result: SolveResult, ax: Axes | None) -> Axes:
    ax, history = given_or_new(ax), result.history
    iteration = np.arange(1, len(history) + 1)
    series = (
        (history.residual, "residual", ".-"),
        (history.gap, "certificate", "s--"),
        (history.M, "M", "^:"),
    )
    for values, name, style in series:
        shown = np.isfinite(values) & (values > 0)
        if shown.any():
            ax.plot(iteration[shown], values[shown], style, markersize=4, label=name)
    for kind, marker, name in ("newton", "o", "Newton step"), ("general", "D", "general method"):
        if (marked := (history.kind == kind) & (history.residual > 0)).any():
            rings = iteration[marked], history.residual[marked]
            ax.plot(*rings, marker, color="0.3", fillstyle="none", label=name)
    if ax.get_legend_handles_labels()[0]:
        ax.set_yscale("log")
        ax.legend()
    # A residual of exactly 0 has no place on a log axis, so the title states the last one.
    ax.set(xlabel="iteration", title=f"{result.status}: residual {result.residual:.2g}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
