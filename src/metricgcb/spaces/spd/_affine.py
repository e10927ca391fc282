"""Positive definite matrices, real or complex, under the affine-invariant metric.

With X = LL' and W = inv(L) Y inv(L)', the distance is |log W| and the geodesic is L Wᵗ L'. The
coordinates of a tangent vector V are inv(L) V inv(L)'. See Pennec, Fillard and Ayache, "A
Riemannian framework for tensor computing" (2006).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._arrays import Array
from .._chart import FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from . import _general as general
from . import _pencil as pencil
from . import _small as small
from ._cone import PositiveDefinite, if_all_nearly_symmetric

_SHORT = 1e-5  # below this length, three terms of the exponential's series are exact to rounding


class AffineSPD(PositiveDefinite):
    def _chart_kernel(self, center: Array) -> FormulaChart:
        factor = general.cholesky(general.symmetrized(center))
        kind = general.HermitianLayout if np.iscomplexobj(factor) else general.SymmetricLayout
        layout = kind(len(factor))

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            points, pull_back = pencil.exp(factor, layout.matrices(v))
            return points, lambda cotangent: layout.coordinates(pull_back(cotangent))

        return FormulaChart(layout.dim, formula)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        pair = _small_pair(small.entries, x, y)
        return small.dist(*pair) if pair else pencil.dist(x, y)

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        pair = _small_pair(small.entries, x, y, t.ndim)
        points = small.geodesic(*pair, t) if pair else pencil.geodesic(x, y, t).points
        if pair and len(pair[0]) == 3 and (graded := pencil.graded(x, y)).any():
            rows = np.broadcast_to(graded, points.shape[:-2])  # the closed form loses digits there
            start, end = (np.broadcast_to(p, points.shape)[rows] for p in (x, y))
            points[rows] = pencil.geodesic(start, end, np.broadcast_to(t, rows.shape)[rows]).points
        return self._pin_ends(points, x, y, t)

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        return pencil.linearised_dist(x, y)

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        found = pencil.geodesic(x, y, t)
        self._pin_ends(found.points, x, y, t)
        return found

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        factor = general.cholesky(general.symmetrized(x))
        whitened = general.congruent(general.inverse_of_lower(factor), general.symmetrized(v))
        return general.where_finite(whitened, lambda w: pencil.exp(factor, w)[0])

    def _log_kernel(self, x: Array, y: Array) -> Array:
        return pencil.log(x, y)

    def _tangent_frame(self, x: Array) -> Frame:
        factor = general.cholesky(general.symmetrized(x))
        whitener = general.inverse_of_lower(factor)
        return Frame(partial(_in_basis, whitener), partial(_in_basis, factor))

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        return _in_basis(general.symmetrized(x), euclidean)

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        found = pencil.pencil(x, y)
        end = found.basis() * np.exp(found.logs / 2)[..., None, :]
        return _in_basis(end, _in_basis(general.transposed(found.dual_bases()[0]), v))

    def _stepper(self, x: Array) -> Callable[[Array], tuple[Array, PullBack]]:
        """The factor L of X moves in parallel to L exp(W / 2), so one `eigh` does all."""
        factor = general.cholesky(general.symmetrized(x))
        whitener, identity = general.inverse_of_lower(factor), np.eye(len(x))

        def step(w: Array) -> tuple[Array, PullBack]:
            if np.vdot(w, w).real < _SHORT**2:
                half, even = w / 2, identity + w @ w / 8
                return general.gram(factor @ (even + half)), partial(
                    _in_basis, (even - half) @ whitener
                )
            logs, vectors = np.linalg.eigh(w)
            half = np.exp(logs / 2)
            back = vectors / half @ general.transposed(vectors) @ whitener
            return general.gram(factor @ vectors * half), partial(_in_basis, back)

        return step

    def _noise_kernel(self, x: Array) -> Array:
        # A change of units is an isometry, and each entry is rounded relative to its own size.
        return general.noise(general.with_unit_diagonal(x))


def _in_basis(basis: Array, v: Array) -> Array:
    return general.symmetrized(general.congruent(basis, v))


def _small_pair(
    read: Callable[[Array, int], Array | None], x: Array, y: Array, batch_ndim: int = 0
) -> tuple[Array, Array] | None:
    """Both batches, ready for the closed forms, where those apply."""
    if not (small.pays(x) or small.pays(y)):
        return None
    batch_ndim = max(x.ndim - 2, y.ndim - 2, batch_ndim)
    start, end = read(x, batch_ndim), read(y, batch_ndim)
    return None if start is None or end is None else (start, end)


def self_validating_dist(x: Array, y: Array) -> Array | None:
    """The distance, if the work of computing it shows every point to be valid; otherwise None."""
    if pair := _small_pair(small.entries_if_plainly_inside, x, y):
        return small.dist(*pair)
    if small.pays(x) or x.shape != y.shape:
        return None
    with np.errstate(all="ignore"):
        start, end = if_all_nearly_symmetric(x), if_all_nearly_symmetric(y)
        if start is None or end is None:
            return None
        try:
            whitener = general.whitener_of(start)
            distance = pencil.whitened_dist(whitener, start, end)
        except np.linalg.LinAlgError:
            return None
        # A matrix near a well-conditioned one is positive definite beyond doubt.
        doubtful = ~(general.condition(start, whitener) * np.exp(np.sqrt(2) * distance) < 1e12)
        if doubtful.any() and not general.is_definite(np.array([start, end])[:, doubtful]).all():
            return None
        return distance
