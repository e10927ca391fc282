"""From an operator and a region to a count of iterations for each order."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import EPS, Array, IntArray, Seed, generator, positive_number, whole_number
from .._printing import PrintsAsTable
from ..curvature._bound import CurvatureBound
from ..curvature._curve import CurvatureCurve
from ..operators._oracle import DerivativeOracle, derivative_oracle
from ..spaces import Euclidean, Region
from ..spaces.regions._region import require_region
from ..storage._format import Stored
from ._bounds import gap_count, regularization, residual_count, step_radius
from ._smoothing import IntegralSmoothing

_RADII = np.geomspace(1e-4, 1, 9)  # as fractions of the diameter
_MONOTONICITY_SAMPLES = 64


@dataclass(frozen=True, eq=False, repr=False)
class IterationForecast(PrintsAsTable, Stored, stored_as="IterationForecast"):
    """What :func:`forecast_iterations` found, with one entry for each order.

    Attributes
    ----------
    orders : ndarray of int
        The orders of the method.
    kinds : tuple of str
        ``"guarantee"`` where an upper bound on κ was given and V was not seen to break
        monotonicity, and ``"forecast"`` everywhere else.
    iterations : ndarray
        The iteration by which the residual is at most `tol`, in the worst case.
    gap_iterations : ndarray or None
        The same for a merit function of at most `gap_tol`, in a run with
        ``tol = gap_tol / diameter``. None if no `gap_tol` was given.
    M : ndarray
        The largest first constant, ``solve(M0=)``, for which `iterations` and `gap_iterations` both
        hold. A larger one costs at most one more iteration for each doubling.
    smoothings : tuple of IntegralSmoothing
        The σ̂ behind each count.
    curves : tuple of CurvatureCurve or None
        The estimated curvature of D^(p-1) V, or None where the derivatives were not available.
    not_monotone : tuple of two ndarray, or None
        Two points with ⟨V(x) − V(y), x − y⟩ < 0, if any were found. The theorem then does not
        apply.
    tol, gap_tol : float
        The accuracies asked for.
    """

    orders: IntArray
    kinds: tuple[str, ...]
    iterations: Array
    gap_iterations: Array | None
    M: Array
    smoothings: tuple[IntegralSmoothing, ...]
    curves: tuple[CurvatureCurve | None, ...]
    not_monotone: tuple[Array, Array] | None
    tol: float
    gap_tol: float | None

    def __repr__(self) -> str:
        columns = {
            "order": [str(p) for p in self.orders],
            f"residual ≤ {self.tol:g}": [_count(k) for k in self.iterations],
        }
        if self.gap_iterations is not None:
            columns[f"gap ≤ {self.gap_tol:g}"] = [_count(k) for k in self.gap_iterations]
        columns |= {"for M₀ up to": [f"{M:.3g}" for M in self.M], "kind": list(self.kinds)}
        cells = [[title, *entries] for title, entries in columns.items()]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        table = ["  ".join(row) for row in zip(*padded, strict=True)]
        heading = "Worst-case iterations of the published method"
        return "\n".join([heading, *table, *textwrap.wrap(" ".join(self._caveats()), 80)])

    def _caveats(self) -> list[str]:
        caveats = []
        if self.not_monotone is not None:
            caveats.append("V is not monotone here (see not_monotone), so no count need hold.")
        if not all(sigma.upper_bound for sigma in self.smoothings):
            caveats.append("A forecast rests on an estimate of κ, which may be too low.")
        if "guarantee" in self.kinds:
            caveats.append(
                "A guarantee holds if the bound on κ does, V is monotone, and the region holds "
                "a solution and every step."
            )
        return caveats


def forecast_iterations(
    V: Callable[..., Any],
    region: Region,
    *,
    orders: Sequence[int] | None = None,
    tol: float = 1e-8,
    gap_tol: float | None = None,
    distance: float | None = None,
    jac: Callable[..., Any] | None = None,
    derivatives: Sequence[Callable[..., Any]] = (),
    autodiff: str | None = None,
    known: Sequence[IntegralSmoothing] = (),
    max_evals: int | None = None,
    rng: Seed = None,
) -> IterationForecast:
    """Estimate the curvature of V on a region, and from it the worst case of each order.

    The counts are those of Doikov and Nesterov's theorem for ``solve(..., newton_steps=False)``.
    They hold for the hardest operator with this curvature, and real runs are usually far shorter.

    Parameters
    ----------
    V : callable
        The operator, as for :func:`solve`.
    region : Region
        A region of a :class:`Euclidean` space that holds the start, a solution and every step;
        the domain of ψ if that is bounded. The space's B sets the norms.
    orders : sequence of int, optional
        The orders p to report. Each needs the derivatives of V up to p − 1, or an entry in
        `known`. By default, every order that has them; 1, 2 and 3 with `autodiff`.
    tol, gap_tol : float, optional
        The residual, and the accuracy certificate, to reach.
    distance : float, optional
        An upper bound on the distance from the start to a solution; by default the diameter.
    jac, derivatives, autodiff : optional
        The derivatives of V, as for :func:`solve`.
    known : sequence of IntegralSmoothing, optional
        Smoothings to use in place of an estimate, each for its own order. One that is an upper
        bound, such as that of an enclosure on `region`, makes its count a guarantee.
    max_evals : int, optional
        The budget of the curvature search, for each order.
    rng : int or numpy.random.Generator, optional
        The seed of the search.

    Returns
    -------
    IterationForecast

    Raises
    ------
    ValueError
        If the search finds more curvature than a `known` upper bound allows.

    Examples
    --------
    >>> import numpy as np
    >>> import metricgcb as gcb
    >>> cube = gcb.Euclidean(2).box(-1, 1)
    >>> bound = gcb.IntegralSmoothing.from_holder(6.0, order=2)
    >>> forecast = gcb.forecast_iterations(
    ...     lambda x: x**3, cube, jac=lambda x: np.diag(3 * x**2), known=[bound], tol=1e-3, rng=0
    ... )
    >>> forecast.kinds
    ('forecast', 'guarantee')
    >>> int(forecast.iterations[1])
    6892
    """
    require_region(region, "region")
    if not isinstance(region.space, Euclidean):
        raise ValueError(
            f"region lies in {region.space!r}, but the method needs a Euclidean norm. Take a "
            "region of Euclidean(shape, B)."
        )
    tol = positive_number(tol, "tol")
    gap_tol = None if gap_tol is None else positive_number(gap_tol, "gap_tol")
    diameter = positive_number(region.diameter, "the diameter of region")
    distance = diameter if distance is None else positive_number(distance, "distance")
    options: dict[str, Any] = {"jac": jac, "derivatives": derivatives, "autodiff": autodiff}
    oracle = derivative_oracle(V, region.space.point_shape, 0, **options)
    given = _by_order(known)
    available = 1 if jac is None else 2 + len(derivatives)
    if orders is None:
        orders = sorted({*range(1, max(available, 3 if autodiff else 1) + 1), *given})
    if np.ndim(orders) != 1 or not len(orders):
        raise ValueError(f"orders must be a list such as [1, 2], but got {orders!r}.")
    orders = [whole_number(p, "each of orders") for p in orders]

    # Every search is set up before any runs, so that a missing derivative is reported at once.
    searches = {
        p: CurvatureBound.of_derivative(V, region, order=p - 1, **options)
        for p in orders
        if p not in given or p <= available or autodiff
    }
    rng = generator(rng)
    curves = {
        p: search.estimate(diameter * _RADII, max_evals=max_evals, rng=rng)
        for p, search in searches.items()
    }
    for p in given.keys() & curves.keys():
        _refuse_if_refuted(given[p], curves[p])
    smoothings = [given[p] if p in given else IntegralSmoothing(curves[p]) for p in orders]
    pair = _pair_against_monotonicity(oracle, region.sample(_MONOTONICITY_SAMPLES, rng))

    def radius(sigma: IntegralSmoothing, residual: float) -> float:
        return min(step_radius(sigma, residual), diameter)

    radii = [(sigma.order, radius(sigma, tol)) for sigma in smoothings]
    gap_iterations, M = None, np.array([regularization(p, r, tol) for p, r in radii])
    if gap_tol is not None:
        gap_radii = [(sigma.order, radius(sigma, gap_tol / diameter)) for sigma in smoothings]
        gap_iterations = np.floor([gap_count(p, r, diameter) for p, r in gap_radii]) + 1
        M = np.minimum(M, [regularization(p, r, gap_tol / diameter) for p, r in gap_radii])
    return IterationForecast(
        orders=np.array(orders, dtype=np.intp),
        kinds=tuple("guarantee" if s.upper_bound and not pair else "forecast" for s in smoothings),
        iterations=np.floor([residual_count(p, r, distance) for p, r in radii]) + 1,
        gap_iterations=gap_iterations,
        M=M,
        smoothings=tuple(smoothings),
        curves=tuple(curves.get(p) for p in orders),
        not_monotone=pair,
        tol=tol,
        gap_tol=gap_tol,
    )


def _by_order(known: Sequence[IntegralSmoothing]) -> dict[int, IntegralSmoothing]:
    if not isinstance(known, Sequence) or not all(isinstance(s, IntegralSmoothing) for s in known):
        raise TypeError(
            "known must be a list of IntegralSmoothing, such as "
            "[IntegralSmoothing(enclosure)] or [IntegralSmoothing.from_holder(H, order=1)]."
        )
    given = {sigma.order: sigma for sigma in known}
    if len(given) < len(known):
        raise ValueError("known holds two smoothings for one order. Keep the smaller of the two.")
    return given


def _refuse_if_refuted(sigma: IntegralSmoothing, curve: CurvatureCurve) -> None:
    allowed = sigma._integral(0, curve.radii)
    refuted = curve.values > allowed * (1 + 1e-6) + curve.noise
    if sigma.upper_bound and refuted.any():
        i = int(np.argmax(refuted))
        raise ValueError(
            f"The smoothing in known for order {sigma.order} is no upper bound. At radius "
            f"{curve.radii[i]:.3g} it allows derivative {sigma.q} of V a curvature of "
            f"{allowed[i]:.6g}, but the search found {curve.values[i]:.6g}. Correct the constant, "
            "or leave it out to get a forecast."
        )


def _pair_against_monotonicity(oracle: DerivativeOracle, x: Array) -> tuple[Array, Array] | None:
    """Two of the points `x` that show, beyond rounding, that V is not monotone."""
    points = x.reshape(len(x), -1)
    values = np.array([oracle.value(np.asarray(point)).ravel() for point in x])
    rounding = (
        1e3 * EPS * np.linalg.norm(values, axis=1).max() * np.linalg.norm(points, axis=1).max()
    )
    for i in range(1, len(x)):
        products = ((values[:i] - values[i]) * (points[:i] - points[i])).sum(axis=1)
        if products.min() < -rounding:
            return x[int(products.argmin())], x[i]
    return None


def _count(iterations: float) -> str:
    return f"{iterations:,.0f}" if iterations < 1e6 else f"{iterations:.2g}"
