"""Positive definite matrices under the Bures–Wasserstein metric.

Among the roots X = AA' and Y = BB', take the nearest pair, for which A'B is a positive diagonal S.
The distance is |B - A|, and the geodesic has the root (1 - t) A + t B. See Bhatia, Jain and Lim,
"On the Bures–Wasserstein distance between positive definite matrices" (2019).
"""

import numpy as np

from ..._arrays import EPS, Array, per_point
from .._chart import FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._numerics import TINY
from . import _general as general
from ._cone import PositiveDefinite
from ._general import congruent, frobenius, gram, symmetrized, transposed

_CLOSE = 0.01  # at this share of its size, the difference of two roots has lost two digits
# Numerically, balls stay convex up to 0.96 of the distance to the singular matrices.
_CONVEX_SHARE = 0.9


class BuresSPD(PositiveDefinite):
    def _chart_kernel(self, center: Array) -> FormulaChart:
        """Geodesics from C are (I + S) C (I + S) for symmetric S, at the speed sqrt(tr(SCS))."""
        values, vectors = general.spectrum(symmetrized(center))
        roots, layout = np.sqrt(values), general.SymmetricLayout(len(center))
        weight = roots / np.sqrt(np.add.outer(values, values) / 2)

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            root = vectors @ (np.diag(roots) + layout.matrices(v) * weight)

            def pull_back(cotangent: Array) -> Array:
                at_root = (cotangent + transposed(cotangent)) @ root
                return layout.coordinates(vectors.T @ at_root * weight)

            return gram(root), pull_back

        return FormulaChart(layout.dim, formula)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return self._linearised_dist(x, y)[0]

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        a, b, overlap = _nearest_roots(x, y)
        step = _step(x, y, a, b)
        distance = frobenius(step)

        def gradients() -> tuple[Array, Array]:
            heading = step / per_point(2 * np.maximum(distance, TINY), 2)
            return -heading @ transposed(b / overlap), heading @ transposed(a / overlap)

        return distance, gradients

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        return self._geodesic_derivatives(x, y, t).points

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        (a, b, overlap), share = _nearest_roots(x, y), per_point(t, 2)
        root = (1 - share) * a + share * b

        def to_ends(cotangent: Array) -> tuple[Array, Array]:
            # The point is (1 - t)² X + t² Y + t (1 - t) (N + N'), where N = BA' is the root of YX.
            c, dual = symmetrized(cotangent), a / overlap
            mixed = 2 * share * (1 - share) * (transposed(b) @ c @ dual)
            mixed /= overlap + transposed(overlap)
            return (
                (1 - share) ** 2 * c + symmetrized(congruent(b, mixed)),
                share**2 * c + symmetrized(dual @ (mixed * overlap) @ transposed(a)),
            )

        points = self._pin_ends(gram(root), x, y, t)
        return GeodesicDerivatives(points, lambda: _velocity(root, _step(x, y, a, b)), to_ends)

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        values, vectors = general.spectrum(symmetrized(x))
        stretch = np.eye(x.shape[-1]) + _stretch(values, vectors, symmetrized(v))
        points = gram(vectors @ stretch * np.sqrt(values)[..., None, :])
        # Otherwise the geodesic has met a singular matrix, where it ends.
        return np.where(per_point(general.is_definite(stretch), 2), points, np.nan)

    def _log_kernel(self, x: Array, y: Array) -> Array:
        a, b, _ = _nearest_roots(x, y)
        return _velocity(a, _step(x, y, a, b))

    def _tangent_frame(self, x: Array) -> Frame:
        values, vectors = general.spectrum(symmetrized(x))
        unit = np.sqrt(2 * (values[..., :, None] + values[..., None, :]))
        return Frame(
            lambda v: symmetrized(congruent(transposed(vectors), v)) / unit,
            lambda w: symmetrized(congruent(vectors, w * unit)),
        )

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        return 4 * symmetrized(symmetrized(euclidean) @ symmetrized(x))

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        if not roughly:
            unit = per_point(frobenius(x), 2)  # the ladder's steps suit matrices of size 1
            return super()._transported(x / unit, y / unit, v)
        # Move the root's velocity unchanged from A to B. That is parallel to first order.
        (a, b, _), (values, vectors) = _nearest_roots(x, y), general.spectrum(symmetrized(x))
        return _velocity(b, congruent(vectors, _stretch(values, vectors, symmetrized(v))) @ a)

    def _length_scale(self, point: Array) -> float:
        """The distance to the singular matrices."""
        return float(np.sqrt(general.spectrum(symmetrized(point))[0][0]))

    def _noise_kernel(self, x: Array) -> Array:
        x = symmetrized(x)
        root_size = np.sqrt(frobenius(x))
        inverse_size = frobenius(general.whitener_of(x))
        return 2 * EPS * root_size * (root_size * inverse_size + x.shape[-1] ** 1.5)

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        limit = _CONVEX_SHARE * self._length_scale(center)
        if radius <= limit:
            return None
        return (
            "a Bures–Wasserstein ball is not convex where it nears the singular matrices; choose "
            f"a radius of at most {limit:.3g}, which is {_CONVEX_SHARE} sqrt(least eigenvalue of "
            "the center)"
        )


def _nearest_roots(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """A, B, and the diagonal of S as a row."""
    first, second = general.cholesky(symmetrized(x)), general.cholesky(symmetrized(y))
    left, overlap, right = np.linalg.svd(transposed(first) @ second)
    return first @ left, second @ transposed(right), np.maximum(overlap, TINY)[..., None, :]


def _step(x: Array, y: Array, a: Array, b: Array) -> Array:
    """B - A. For close pairs it comes from Y - X, which is the velocity half way."""
    step = b - a
    if (close := frobenius(step) < _CLOSE * frobenius(a)).any():
        middle, change = a[close] / 2 + b[close] / 2, (symmetrized(y) - symmetrized(x))[close]
        vectors, roots, right = np.linalg.svd(middle)
        stretch = _stretch(np.maximum(roots**2, TINY), vectors, change)
        step[close] = vectors @ (stretch * roots[:, None]) @ right
    return step


def _stretch(values: Array, vectors: Array, velocity: Array) -> Array:
    """In the eigenbasis of X, the S for which the root (I + tS) A leaves X with this velocity."""
    turned = congruent(transposed(vectors), velocity)
    return turned / (values[..., :, None] + values[..., None, :])


def _velocity(root: Array, step: Array) -> Array:
    half = step @ transposed(root)
    return half + transposed(half)
