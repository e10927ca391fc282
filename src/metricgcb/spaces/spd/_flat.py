"""The flat metrics on positive definite matrices: log-Euclidean and log-Cholesky.

Each is the Frobenius distance |φ(Y) − φ(X)|, for a map φ onto a vector space. The first takes the
matrix logarithm: Arsigny, Fillard, Pennec and Ayache, "Geometric means in a novel vector space
structure on symmetric positive-definite matrices" (2007). The second takes the Cholesky factor, and
the logarithm of its diagonal: Lin, "Riemannian geometry of symmetric positive definite matrices via
Cholesky decomposition" (2019).
"""

import numpy as np

from ..._arrays import EPS, Array, per_point
from .._chart import FormulaChart
from .._interface import Frame, GeodesicDerivatives, Gradients, PullBack
from .._numerics import TINY, unit_vectors
from . import _general as general
from ._cone import PositiveDefinite
from ._flattening import SINGULAR_ON_THE_WAY, CholeskyFactors, Eigenvectors, Located
from ._general import frobenius, symmetrized

_CLOSE = 0.1  # nearer than this, a difference of flat coordinates has lost a digit
_STEPS_TO_THE_WORST = 12
_MIXED = 8


class FlatSPD(PositiveDefinite):
    _located: type[Located]
    _layout: type[general.TriangularLayout]

    def _chart_kernel(self, center: Array) -> FormulaChart:
        middle, layout = self._flat_coordinates(center), self._layout(len(center))

        def formula(v: Array, reach: float) -> tuple[Array, PullBack]:
            points, to_flat = self._linearised_from_flat(middle + layout.matrices(v))
            return points, lambda cotangent: layout.coordinates(to_flat(cotangent))

        return FormulaChart(layout.dim, formula)

    def _flat_step(self, x: Array, y: Array) -> tuple[Located, Located, Array]:
        start, end = self._located.of_points(x), self._located.of_points(y)
        return start, end, _accurate(end.flat() - start.flat(), start, end, x, y)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return frobenius(self._flat_step(x, y)[2])

    def _linearised_dist(self, x: Array, y: Array) -> tuple[Array, Gradients]:
        start, end, step = self._flat_step(x, y)

        def gradients() -> tuple[Array, Array]:
            heading = unit_vectors(self._rows(step)).reshape(step.shape)
            return -start.pull_to_points(heading), end.pull_to_points(heading)

        return frobenius(step), gradients

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        return self._geodesic_derivatives(x, y, t).points

    def _geodesic_derivatives(self, x: Array, y: Array, t: Array) -> GeodesicDerivatives:
        start, end, share = self._located.of_points(x), self._located.of_points(y), per_point(t, 2)
        first, last = start.flat(), end.flat()
        here = self._located.of_flat((1 - share) * first + share * last)

        def to_ends(cotangent: Array) -> tuple[Array, Array]:
            flat = here.pull_to_flat(cotangent)
            return start.pull_to_points((1 - share) * flat), end.pull_to_points(share * flat)

        points = self._pin_ends(here.points(), x, y, t)
        return GeodesicDerivatives(
            points, lambda: here.lift(_accurate(last - first, start, end, x, y)), to_ends
        )

    def _exp_kernel(self, x: Array, v: Array) -> Array:
        start = self._located.of_points(x)
        flat = start.flat() + start.flatten(symmetrized(v))
        return general.where_finite(flat, self._from_flat_coordinates)

    def _log_kernel(self, x: Array, y: Array) -> Array:
        start, _, step = self._flat_step(x, y)
        return symmetrized(start.lift(step))

    def _tangent_frame(self, x: Array) -> Frame:
        here = self._located.of_points(x)
        return Frame(lambda v: here.flatten(symmetrized(v)), lambda w: symmetrized(here.lift(w)))

    def _gradient_of(self, x: Array, euclidean: Array) -> Array:
        here = self._located.of_points(x)
        return symmetrized(here.lift(here.pull_to_flat(symmetrized(euclidean))))

    def _transported(self, x: Array, y: Array, v: Array, roughly: bool = False) -> Array:
        return self._tangent_frame(y).vector(self._tangent_frame(x).coordinates(v))

    def _frechet_mean(self, points: Array, weights: Array) -> Array:
        return self._from_flat_coordinates(np.tensordot(weights, self._flat_coordinates(points), 1))

    def _flat_coordinates(self, x: Array) -> Array:
        return self._located.of_points(x).flat()

    def _linearised_from_flat(self, coordinates: Array) -> tuple[Array, PullBack]:
        here = self._located.of_flat(coordinates)
        return here.points(), here.pull_to_flat


def _accurate(step: Array, start: Located, end: Located, x: Array, y: Array) -> Array:
    """The difference of the flat coordinates of `x` and `y`, formed again where it is short."""
    if not (close := frobenius(step) < _CLOSE).any():
        return step
    with np.errstate(all="ignore"):
        short = start.short_step(end, symmetrized(y) - symmetrized(x))
    return np.where(per_point(close, 2), short, step)


class LogEuclideanSPD(FlatSPD):
    _located, _layout = Eigenvectors, general.SymmetricLayout

    def _noise_kernel(self, x: Array) -> Array:
        scale = np.abs(np.log(x.diagonal(0, -2, -1))).max(axis=-1)
        return 2 * general.noise(x) + 8 * EPS * x.shape[-1] * scale


class LogCholeskySPD(FlatSPD):
    _located, _layout = CholeskyFactors, general.TriangularLayout

    def _noise_kernel(self, x: Array) -> Array:
        return CholeskyFactors.of_points(x).noise()

    def _hull_fault(self, points: Array) -> str | None:
        # The worst mix is of the factors with the least diagonals and those with the most below.
        flat = self._flat_coordinates(points)
        least = np.unique(flat.diagonal(0, -2, -1).argmin(axis=0))[:_MIXED]
        most = flat[frobenius(np.tril(flat, -1)).argmax()]
        for share in np.linspace(0.1, 0.9, 5):
            mixed = self._from_flat_coordinates((1 - share) * flat[least] + share * most)
            if not self._contains_kernel(mixed).all():
                return SINGULAR_ON_THE_WAY
        return None

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        # No bound is near the truth, so ascend to the boundary's most nearly singular matrices.
        middle, n = self._flat_coordinates(center), len(center)
        heading = np.tril([-np.ones((n, n)), np.random.default_rng(0).normal(size=(n, n))])
        with np.errstate(all="ignore"):
            for _ in range(_STEPS_TO_THE_WORST):
                heading /= per_point(np.maximum(frobenius(heading), TINY), 2)
                rim = CholeskyFactors.of_flat(middle + radius * heading)
                margin = 1 - 3 * general.singular_below(n) * np.eye(n)
                if not general.is_definite(rim.points() * margin).all():
                    return (
                        "the ball holds matrices that are singular to working precision; shrink "
                        "it, or scale the data up, as this metric depends on their unit"
                    )
                heading = rim.towards_singular()
        return None
