"""Which matrices are positive definite, and why not, whatever the metric."""

import math

import numpy as np

from ..._arrays import EPS, Array, BoolArray
from .._builtin import BuiltinSpace
from .._numerics import CONSTRAINT_TOLERANCE
from . import _general as general
from . import _small as small

_MOST_ASYMMETRY = 1e-3
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


class PositiveDefinite(BuiltinSpace):
    def __init__(self, n: int, dtype: type = np.float64) -> None:
        self.point_shape, self._entry_type = (n, n), dtype
        self._symmetric = "symmetric" if dtype is np.float64 else "Hermitian"

    def _tangent_fault(self, x: Array, v: Array) -> str | None:
        allowed = CONSTRAINT_TOLERANCE * general.frobenius(v) + 64 * EPS * general.frobenius(x)
        if (general.frobenius(v - general.transposed(v)) <= allowed).all():
            return None
        return f"it must be {self._symmetric}"

    def _contains_kernel(self, x: Array) -> BoolArray:
        if small.pays(x) and small.entries_if_plainly_inside(x) is not None:
            return np.ones(x.shape[:-2], dtype=bool)
        with np.errstate(all="ignore"):
            if (symmetric := if_all_nearly_symmetric(x)) is not None:
                return general.is_definite(symmetric)
            symmetric = general.symmetrized(x)
            inside, skew = (
                np.array(general.is_definite(symmetric)),
                _asymmetry(x).max(axis=(-2, -1)),
            )
            # The computed inverse of an ill-conditioned matrix is asymmetric by eps * cond.
            doubtful = inside & (skew > CONSTRAINT_TOLERANCE)
            explained = general.noise(general.with_unit_diagonal(symmetric[doubtful]))
            inside[doubtful] = skew[doubtful] <= np.minimum(explained, _MOST_ASYMMETRY)
        return inside

    def _fault(self, point: Array) -> str:
        with np.errstate(all="ignore"):
            symmetric = general.symmetrized(point)
            skew = np.nan_to_num(_asymmetry(point))
            if skew.max() > CONSTRAINT_TOLERANCE:
                i, j = np.unravel_index(skew.argmax(), skew.shape)
                return (
                    f"it is not {self._symmetric}: entry [{i}, {j}] is {point[i, j]:.9g}, but "
                    f"entry [{j}, {i}] is {point[j, i]:.9g}"
                )
            least, greatest = np.linalg.eigvalsh(symmetric)[[0, -1]]
        found = f"its eigenvalues run from {least:.3g} to {greatest:.3g}"
        # A singular covariance that was computed in single precision is indefinite by this much.
        if least < -len(point) * _SINGLE_PRECISION * abs(greatest):
            return f"it is not positive definite: {found}"
        return (
            f"it is singular to working precision, so not positive definite: {found}. In a "
            "covariance the usual causes are an average reference, a flat or repeated channel, "
            "and too few samples (fewer than channels). Shrink it by adding a small multiple of "
            "the identity, or drop a channel"
        )

    def _usual_point(self) -> Array:
        return np.eye(self.point_shape[0], dtype=self._entry_type)

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        least = np.linalg.eigvalsh(general.with_unit_diagonal(general.symmetrized(center)))[0]
        limit = math.log(max(least / (4 * general.singular_below(len(center))), 1)) / math.sqrt(2)
        if radius < (limit if len(center) > 1 else 700):
            return None
        return "the ball holds matrices that are singular to working precision; shrink it"


def if_all_nearly_symmetric(x: Array) -> Array | None:
    """The symmetric parts, if a quick test finds all matrices finite and close to them."""
    skew = general.transposed(x) - x
    if not skew.any():
        return x
    size = general.frobenius(skew)[..., None]
    if not (size / CONSTRAINT_TOLERANCE < x.diagonal(0, -2, -1).real).all():
        return None
    skew *= 0.5
    skew += x
    return skew


def _asymmetry(x: Array) -> Array:
    scaled = general.with_unit_diagonal(x)
    return np.abs(scaled - general.transposed(scaled))
