"""Charts and convex regions with no theory to go by: a region is refused on evidence."""

import itertools

import numpy as np

from ..._arrays import EPS, Array, per_point
from ..._deadline import check_time
from ._quiet import GeomstatsError, quiet
from ._wrapped import Wrapped

_DIRECTIONS, _TRIANGLES, _STEPS = 32, 12, 16
_NO_PART = 1e-3  # a projection that leaves less of a vector has left only its own error
_NO_LENGTH = 1e-9  # beside the greatest, a squared length that only rounding keeps from 0


def orthonormal_basis(space: Wrapped, center: Array) -> Array | None:
    """The dimension is counted, since geomstats' is infinite or that of a total space for some."""
    if not hasattr(space._metric, "inner_product"):
        return None
    shape, size = space.point_shape, center.size
    with quiet():
        bases = np.repeat(space._exact(center[None]), size, axis=0)
        spanning = space._tangent(bases, np.eye(size).reshape(-1, *shape)).reshape(size, size)
        _, weights, rows = np.linalg.svd(spanning)
        # The singular values of a projection, however oblique, are 0 or at least 1.
        basis = rows[weights > max(_NO_PART, size * EPS * weights[0])].reshape(-1, *shape)
        bases, gram = bases[: len(basis)], np.empty((len(basis),) * 2)
        for row, vector in zip(gram, basis, strict=True):
            check_time()
            others = np.broadcast_to(vector, basis.shape)
            row[:] = space._attempt(space._metric.inner_product, (), basis, others, bases)
    if not gram.size or not np.isfinite(gram).all():
        return None
    if hasattr(space._metric, "_total_space"):  # a quotient: along its fibres there is no length
        squares, vectors = np.linalg.eigh(gram)
        kept = squares > _NO_LENGTH * squares[-1]
        mixture = (vectors[:, kept] / np.sqrt(squares[kept])).T
    else:
        try:
            mixture = np.linalg.inv(np.linalg.cholesky(gram))
        except np.linalg.LinAlgError:
            return None
    return np.tensordot(mixture, basis, 1)


def ball_fault(space: Wrapped, center: Array, radius: float) -> str | None:
    if (basis := orthonormal_basis(space, center)) is None:
        return None
    rng, count = np.random.default_rng(0), space._affordable(12, _DIRECTIONS)
    # The first trouble tends to lie along one coordinate, which random directions seldom come near.
    axes = np.zeros((min(count, center.size), center.size))
    axes[np.arange(len(axes)), rng.permutation(center.size)[: len(axes)]] = 1
    mixed = np.tensordot(rng.normal(size=(count, len(basis))), basis, 1)
    v = _of_length(space, center, np.concatenate([mixed, axes.reshape(-1, *center.shape)]), radius)
    try:
        rim, opposite = (space._exp_kernel(center, side * v) for side in (1.001, -1.001))
        slack = 8 * space._noise_kernel(rim).max()
        if (space._dist_kernel(rim, opposite) < 2.001 * radius - slack).any():
            return (
                "a geodesic through the center is not the shortest path across the ball, so "
                "geodesics are not unique; choose a smaller radius"
            )
        beside = _of_length(space, center, v + 0.3 * np.roll(v, 1, axis=0), 1.001 * radius)
        middle = space._geodesic_kernel(rim, space._exp_kernel(center, beside), np.array(0.5))
        if (space._dist_kernel(center, middle) > 1.001 * radius + slack).any():
            return "a geodesic leaves the ball, so it is not convex; choose a smaller radius"
    except GeomstatsError as error:
        return f"geomstats fails on the ball's boundary ({error.reason}); choose a smaller radius"
    if radius >= (limit := space._injectivity_radii(center[None])[0]):
        return f"geomstats' geodesics are the shortest only up to {limit:.4g}; stay below that"
    return None


def _of_length(space: Wrapped, center: Array, vectors: Array, radius: float) -> Array:
    """The tangent parts of `vectors` at that length, but for those with next to none."""
    with quiet():
        bases = np.repeat(space._exact(center[None]), len(vectors), axis=0)
        tangents = space._tangent(bases, vectors)
        lengths = space._norms(bases, tangents)
    kept = (space._largest(tangents) > _NO_PART * space._largest(vectors)) & (lengths > 0)
    if hasattr(space._metric, "_total_space"):
        rates = lengths / np.where(kept, space._largest(tangents), np.inf)
        kept &= rates**2 > _NO_LENGTH * np.nanmax(rates) ** 2
    return tangents[kept] * per_point(radius / lengths[kept], center.ndim)


def hull_fault(space: Wrapped, points: Array) -> str | None:
    """Where geodesics branch, a midpoint jumps as an end point moves, or as the ends swap."""
    count = space._affordable(5 * _STEPS, _TRIANGLES)
    unique = np.isinf(space._injectivity_radii(points[:1])[0])
    steps = 2 if unique else space._affordable(5 * count, _STEPS)
    rng = np.random.default_rng(0)
    if len(points) <= 4:
        pairs = itertools.combinations(range(len(points)), 2)
        every = [(i, *pair) for pair in pairs for i in range(len(points)) if i not in pair]
        triangles = np.array(every or [(0, 0, 1)])[:count]
    else:
        triangles = np.array([rng.choice(len(points), 3, replace=False) for _ in range(count)])
    apex, start, end = points[triangles.T]
    try:
        path = space._geodesic_kernel(start, end, np.linspace(0, 1, steps + 1)[:, None])
        middles = space._geodesic_kernel(apex, path, np.array(0.5))
        if unique:
            return None
        moved, jumped = (space._dist_kernel(p[:-1], p[1:]) for p in (path, middles))
        back = space._geodesic_kernel(end, start, np.array(1 - (steps // 2) / steps))
        jumped[0] = np.maximum(jumped[0], space._dist_kernel(back, path[steps // 2]))
    except GeomstatsError as error:
        return (
            f"geomstats fails between them ({error.reason}), as it may where geodesics are not "
            "unique; keep only points that lie closer together"
        )
    if (jumped <= 4 * moved + 16 * space._noise_kernel(apex)).all():
        return None
    return "the geodesics between them are not unique; keep only points that lie closer together"
