"""Positive definite matrices under the affine-invariant metric."""

import math
from collections.abc import Callable

import numpy as np

from ..._arrays import Array, BoolArray
from .._builtin import BuiltinSpace
from .._chart import Chart
from .._numerics import CONSTRAINT_TOLERANCE, length
from . import _general as general
from . import _small as small

_MOST_ASYMMETRY = 1e-3


class AffineSPD(BuiltinSpace):
    def __init__(self, n: int) -> None:
        self.point_shape = (n, n)

    def _chart_kernel(self, center: Array) -> Chart:
        return _ExpChart(general.cholesky(general.symmetrized(center)))

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        pair = _small_pair(small.entries, x, y)
        return small.dist(*pair) if pair else general.dist(x, y)

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        pair = _small_pair(small.entries, x, y, t.ndim)
        points = small.geodesic(*pair, t) if pair else general.geodesic(x, y, t)
        return self._pin_ends(points, x, y, t)

    def _noise_kernel(self, x: Array) -> Array:
        entries = small.entries(x) if small.pays(x) else None
        return general.noise(x) if entries is None else small.noise(entries)

    def _contains_kernel(self, x: Array) -> BoolArray:
        if small.pays(x) and small.entries_if_plainly_inside(x) is not None:
            return np.ones(x.shape[:-2], dtype=bool)
        with np.errstate(all="ignore"):
            if (symmetric := _if_all_nearly_symmetric(x)) is not None:
                return general.is_definite(symmetric)
            symmetric = general.symmetrized(x)
            inside, skew = (
                np.array(general.is_definite(symmetric)),
                _asymmetry(x).max(axis=(-2, -1)),
            )
            # The computed inverse of an ill-conditioned matrix is asymmetric by eps * cond.
            doubtful = inside & (skew > CONSTRAINT_TOLERANCE)
            explained = general.noise(_with_unit_diagonal(symmetric[doubtful]))
            inside[doubtful] = skew[doubtful] <= np.minimum(explained, _MOST_ASYMMETRY)
        return inside

    def _fault(self, point: Array) -> str:
        with np.errstate(all="ignore"):
            symmetric = general.symmetrized(point)
            skew = np.nan_to_num(_asymmetry(point))
            if skew.max() > CONSTRAINT_TOLERANCE:
                i, j = np.unravel_index(skew.argmax(), skew.shape)
                return (
                    f"it is not symmetric: entry [{i}, {j}] is {point[i, j]:.9g}, but entry "
                    f"[{j}, {i}] is {point[j, i]:.9g}"
                )
            least, greatest = np.linalg.eigvalsh(symmetric)[[0, -1]]
        found = f"its eigenvalues run from {least:.3g} to {greatest:.3g}"
        if least < -general.singular_below(len(point)) * abs(greatest):
            return f"it is not positive definite: {found}"
        return (
            f"it is singular to working precision, so not positive definite: {found}; "
            "add a small multiple of the identity"
        )

    def _usual_point(self) -> Array:
        return np.eye(self.point_shape[0])

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        least = np.linalg.eigvalsh(_with_unit_diagonal(general.symmetrized(center)))[0]
        room = math.log(max(least / (4 * general.singular_below(len(center))), 1)) / math.sqrt(2)
        if radius < (room if len(center) > 1 else 700):
            return None
        return "the ball holds matrices that are singular to working precision; shrink it"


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
        start, end = _if_all_nearly_symmetric(x), _if_all_nearly_symmetric(y)
        if start is None or end is None:
            return None
        try:
            whitener = general.whitener_of(start)
            distance = general.whitened_dist(whitener, start, end)
        except np.linalg.LinAlgError:
            return None
        # A matrix near a well-conditioned one is positive definite beyond doubt.
        doubtful = ~(general.condition(start, whitener) * np.exp(np.sqrt(2) * distance) < 1e12)
        if doubtful.any() and not general.is_definite(np.array([start, end])[:, doubtful]).all():
            return None
        return distance


def _if_all_nearly_symmetric(x: Array) -> Array | None:
    """The symmetric parts, if a quick test finds all matrices finite and close to them."""
    skew = general.transposed(x) - x
    if not skew.any():
        return x
    size = length(skew.reshape(*x.shape[:-2], -1))[..., None]
    if not (size / CONSTRAINT_TOLERANCE < x.diagonal(0, -2, -1)).all():
        return None
    skew *= 0.5
    skew += x
    return skew


def _with_unit_diagonal(x: Array) -> Array:
    unit = 1 / np.sqrt(np.abs(x.diagonal(0, -2, -1)))
    return x * unit[..., :, None] * unit[..., None, :]


def _asymmetry(x: Array) -> Array:
    scaled = _with_unit_diagonal(x)
    return np.abs(scaled - general.transposed(scaled))


class _ExpChart(Chart):
    def __init__(self, factor: Array) -> None:
        self._factor, self._layout = factor, general.SymmetricLayout(len(factor))
        self.dim = self._layout.dim

    def point(self, v: Array) -> Array:
        tangent = self._layout.matrices(v)
        if small.pays(tangent) and length(v).max(initial=0) < 3:
            return small.exp(self._factor, tangent)
        return general.exp(self._factor, tangent)
