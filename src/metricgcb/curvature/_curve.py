"""The result of a curvature search."""

from __future__ import annotations

import copy
import pickle
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, BoolArray, frozen_copy, real_array
from .._printing import PrintsAsTable
from ..storage._format import Arguments, Stored, recipe
from .measure._witness import Witness

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._bound import CurvatureBound

_PICKLING_A_BOUND = ContextVar("pickling_a_bound", default=False)


class HolderFit(NamedTuple):
    """The power law ``coefficient * r**exponent`` that best fits a curve on log axes.

    It describes the measured values. It is not a bound.

    Attributes
    ----------
    coefficient : float
        The fitted value at r = 1.
    exponent : float
        The slope on log axes: 2 for a smooth map, 1 for a kink.
    """

    coefficient: float
    exponent: float

    @property
    def nu(self) -> float:
        """The Hölder degree of the map's derivative that this slope suggests."""
        return self.exponent - 1

    def __reduce__(self) -> tuple[Any, ...]:
        return recipe("HolderFit", self._asdict())


class Witnessed:
    """A result that holds one witness for each of its values."""

    witnesses: tuple[Witness, ...]

    @property
    def values(self) -> Array:
        """The lower bound of each witness; 0 where rounding explains all that was seen."""
        return frozen_copy([witness.value for witness in self.witnesses])

    @property
    def noise(self) -> Array:
        """How much of each value rounding could explain; infinite where nothing was measured."""
        return frozen_copy([witness.noise for witness in self.witnesses])


@dataclass(frozen=True, eq=False, repr=False)
class CurvatureCurve(Witnessed, PrintsAsTable, Stored, stored_as="CurvatureCurve"):
    """Lower bounds on κ(r), each attained by a witness. Made by :meth:`CurvatureBound.estimate`.

    Attributes
    ----------
    radii : ndarray
        The radii, in the order given.
    witnesses : tuple of Witness
        For each radius, a geodesic no longer than it.
    converged : ndarray of bool
        Whether independent runs agreed on each value to 0.1%: two or more, and two in three of
        all (or six). Where they did not, the budget ran
        out or the search was interrupted first. Agreement is evidence, not proof.
    nfev : int
        The number of points given to the map.
    interrupted : bool
        Whether Ctrl-C or an exception ended the search.
    diameter : float
        The diameter of the domain, past which κ is constant.
    derivative : int
        The order of the derivative that was measured; 0 for the map itself.
    bound : CurvatureBound or None
        What made the curve. None after unpickling, if the map could not be pickled.
    """

    radii: Array
    witnesses: tuple[Witness, ...]
    converged: BoolArray
    nfev: int
    interrupted: bool
    diameter: float
    derivative: int = 0
    bound: CurvatureBound | None = field(default=None)

    def __call__(self, r: ArrayLike) -> Array:
        """Interpolate the curve: straight on log axes between the radii.

        Below the smallest radius it falls as r². The growth law makes that a lower bound, but only
        if the codomain is a Busemann space, which a sphere, for one, is not.
        Past the largest it stays constant. Only the values at `radii` are witnessed.
        """
        r = real_array(r, "r")
        if not np.all(r >= 0):
            raise ValueError("r must be a distance, at least 0 and not NaN.")
        radii, values = self._distinct()
        right = np.minimum(np.searchsorted(radii, r), len(radii) - 1)
        left = np.maximum(right - 1, 0)
        within = np.clip(r, radii[0], radii[-1])
        span = np.log(radii[right] / radii[left])
        share = np.log(within / radii[left]) / np.where(span > 0, span, 1)
        between = values[left] ** (1 - share) * values[right] ** share
        return (between * (np.minimum(r, radii[0]) / radii[0]) ** 2)[()]

    def holder_fit(self) -> HolderFit:
        """Fit a power law, by least squares on log axes, to the values well above their noise.

        Long geodesics feel the domain's boundary rather than the map's smoothness, so radii above
        an eighth of the diameter are left out if two others remain.

        Raises
        ------
        ValueError
            If fewer than two radii have such a value.
        """
        clear = self.values > 10 * self.noise
        short = clear & (self.radii <= self.diameter / 8)
        if len(np.unique(self.radii[short])) >= 2:
            clear = short
        radii = np.minimum(self.radii, self.diameter)[clear]
        if len(np.unique(radii)) < 2:
            raise ValueError(
                "A fit needs values above the noise at two or more radii up to the diameter. "
                "Estimate at more radii, unless the map keeps geodesics and has no slope to fit."
            )
        exponent, intercept = np.polyfit(np.log(radii), np.log(self.values[clear]), 1)
        return HolderFit(float(np.exp(intercept)), float(exponent))

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the curve on log axes, with its noise level and its fitted slope; return `ax`."""
        from ..plotting import plot_curve

        return plot_curve(self, ax, label)

    def _distinct(self) -> tuple[Array, Array]:
        """Ascending radii, no larger than the diameter, and their values."""
        radii, first = np.unique(np.minimum(self.radii, self.diameter), return_index=True)
        return radii, self.values[first]

    def __repr__(self) -> str:
        unfinished = "interrupted" if self.interrupted else "budget ran out"
        subject = f" of derivative {self.derivative}" if self.derivative else ""
        lines = [
            f"Lower bounds on kappa(r){subject}, from {self.nfev:,} evaluations",
            f"{'r':>10}  {'kappa >=':>12}  {'noise':>7}  search",
        ]
        for r, witness, agreed in zip(self.radii, self.witnesses, self.converged, strict=True):
            status = "runs agreed" if agreed else unfinished
            status += ": nothing was measured" * (witness.noise == np.inf)
            lines.append(f"{r:10.4g}  {witness.value:12.6g}  {witness.noise:7.0e}  {status}")
        return "\n".join(lines)

    # The map is pickled apart, so that a lambda, or a function that is gone by the time of
    # loading, costs the reader only `bound`.

    def _arguments(self) -> Arguments:
        return super()._arguments() | {"bound": _pickled(self.bound)}

    def _build(self, arguments: Arguments) -> None:
        try:
            bound = pickle.loads(arguments["bound"])
        except Exception:
            bound = None
        super()._build(arguments | {"bound": bound})

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The copy shares the map, which may not be one that can be copied."""
        memo[id(self)] = twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self) | {"bound": None}, memo), bound=self.bound)
        return twin


def _pickled(bound: CurvatureBound | None) -> bytes:
    """The pickle of `bound`; that of None if it has none, whatever the reason."""
    if _PICKLING_A_BOUND.get():  # the map holds a curve, perhaps this very one
        return pickle.dumps(None)
    token = _PICKLING_A_BOUND.set(True)
    try:
        return pickle.dumps(bound)
    except Exception:
        return pickle.dumps(None)
    finally:
        _PICKLING_A_BOUND.reset(token)
