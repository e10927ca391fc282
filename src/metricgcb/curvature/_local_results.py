"""The results of searches around each point of a data set, for one map or for each layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Array, frozen_copy
from .._printing import PrintsAsTable
from ..storage._format import Stored
from ._curve import Witnessed
from .measure._witness import Witness

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_NAMED = 5


@dataclass(frozen=True, eq=False, repr=False)
class LocalCurvature(Witnessed, PrintsAsTable, Stored, stored_as="LocalCurvature"):
    """Lower bounds on the curvature about each point. Made by :func:`local_curvature`.

    Attributes
    ----------
    radius : float
        The radius of the balls. Their geodesics are up to twice as long.
    witnesses : tuple of Witness
        For each point, the geodesic in its ball that attains its value.
    typical : ndarray
        For each point, the median measure, at t = 1/2, of up to 31 random diameters of its ball.
    nfev : int
        The number of points given to the map.
    interrupted : bool
        Whether Ctrl-C ended the search.
    """

    radius: float
    witnesses: tuple[Witness, ...]
    typical: Array
    nfev: int
    interrupted: bool

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the distributions of the worst and the typical values; return `ax`."""
        from ..plotting import plot_local

        return plot_local(self, ax, label)

    def __repr__(self) -> str:
        values, measured = self.values, self.noise < np.inf
        lines = [
            f"Curvature in {len(values):,} balls of radius {self.radius:g}, "
            f"from {self.nfev:,} evaluations" + " (interrupted)" * self.interrupted
        ]
        if measured.any():
            lines.append(f"{'':8}{'least':>11}{'median':>11}{'90%':>11}{'largest':>11}")
            for name, column in ("worst >=", values), ("typical", self.typical):
                quantiles = np.quantile(column[measured], [0, 0.5, 0.9, 1])
                lines.append(f"{name:8}" + "".join(f"{q:11.4g}" for q in quantiles))
        if rows := [i for i in np.argsort(-values)[:_ROWS_NAMED] if values[i] > 0]:
            lines.append("Most curved: rows " + ", ".join(map(str, rows)))
        if not measured.all():
            lines.append(f"Nothing was measured in {np.sum(~measured):,} of them.")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, repr=False)
class LayerProfile(PrintsAsTable, Stored, stored_as="LayerProfile"):
    """The curvature of each layer of a model. Made by :func:`metricgcb.torch.layer_profile`.

    ``profile[name]`` is the :class:`LocalCurvature` of one layer, with its witnesses.

    Attributes
    ----------
    names : tuple of str
        The layers that were measured, as ``model.named_modules()`` calls them.
    kinds : tuple of str
        The name of each one's class.
    layers : tuple of LocalCurvature
        The result for each.
    notes : dict
        For a layer that is more than a map from one tensor to another, what was measured.
    skipped : dict
        For each layer that was not measured, the reason.
    interrupted : bool
        Whether Ctrl-C ended the search.
    """

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    layers: tuple[LocalCurvature, ...]
    notes: dict[str, str]
    skipped: dict[str, str]
    interrupted: bool

    @property
    def values(self) -> Array:
        """Lower bounds on the curvature, with a row for each layer and a column for each input."""
        return frozen_copy(np.array([layer.values for layer in self.layers], ndmin=2)[: len(self)])

    @property
    def typical(self) -> Array:
        """The median measure of random diameters, laid out like `values`."""
        return frozen_copy(np.array([layer.typical for layer in self.layers], ndmin=2)[: len(self)])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each layer's values, and the medians of the typical ones; return `ax`."""
        from ..plotting import plot_profile

        return plot_profile(self, ax)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> LocalCurvature:
        if name not in self.names:
            reason = self.skipped.get(name, f"the layers are {', '.join(map(repr, self.names))}")
            raise KeyError(f"{name!r} was not measured: {reason}")
        return self.layers[self.names.index(name)]

    def __repr__(self) -> str:
        labels = [f"{name} ({kind})" for name, kind in zip(self.names, self.kinds, strict=True)]
        width = max(map(len, ["layer", *labels]))
        lines = [f"{'layer':{width}}{'median >=':>12}{'largest >=':>12}{'typical':>12}"]
        for label, layer in zip(labels, self.layers, strict=True):
            measured, cells = layer.noise < np.inf, ""
            if measured.any():
                values = layer.values[measured]
                row = np.median(values), values.max(), np.median(layer.typical[measured])
                cells = "".join(f"{cell:12.4g}" for cell in row)
            missing = f"  {np.sum(~measured)} of the inputs not measured" * (not measured.all())
            lines.append(f"{label:{width}}{cells}{missing}")
        for note in dict.fromkeys(self.notes.values()):
            lines.append(f"For {', '.join(k for k in self.notes if self.notes[k] == note)}: {note}")
        lines += [f"{name} was skipped: {reason}" for name, reason in self.skipped.items()]
        return "\n".join(lines)
