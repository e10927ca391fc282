"""The public spaces of positive definite matrices."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Array, whole_number
from ...storage._format import Arguments
from .._builtin import BuiltinSpace
from .._delegating import DelegatingSpace
from ._affine import AffineSPD, self_validating_dist
from ._bures import BuresSPD
from ._flat import LogCholeskySPD, LogEuclideanSPD
from ._flattening import SINGULAR_ON_THE_WAY

_METRICS: dict[str, Callable[[int], BuiltinSpace]] = {
    "affine": AffineSPD,
    "log-euclidean": LogEuclideanSPD,
    "log-cholesky": LogCholeskySPD,
    "bures-wasserstein": BuresSPD,
}


class _Matrices(DelegatingSpace):
    _works_in_blocks = True

    def _validated_dist(self, x: Array, y: Array) -> Array:
        distance = self_validating_dist(x, y) if isinstance(self._inner, AffineSPD) else None
        return super()._validated_dist(x, y) if distance is None else distance


class SPD(_Matrices, stored_as="SPD"):
    """Symmetric positive definite matrices.

    Asymmetry at the level of rounding is accepted, and the symmetric part is used.

    Parameters
    ----------
    n : int
        The number of rows.
    metric : {"affine", "log-euclidean", "log-cholesky", "bures-wasserstein"}, default "affine"
        The affine-invariant metric is that of the Hessian of the barrier -log(det(X)). The next two
        are flat: the Frobenius distance between matrix logarithms, and that between Cholesky
        factors with the logarithm taken of their diagonals. Bures–Wasserstein is the Wasserstein
        distance between centred Gaussians, and is not a Busemann space.

    Attributes
    ----------
    metric : str

    Examples
    --------
    >>> import numpy as np
    >>> from metricgcb import SPD
    >>> SPD(2).geodesic(np.eye(2), np.diag([4, 9]), 0.5)
    array([[2., 0.],
           [0., 3.]])
    """

    def __init__(self, n: int, metric: str = "affine") -> None:
        n = whole_number(n, "n")
        if not isinstance(metric, str) or metric not in _METRICS:
            raise ValueError(
                f"metric must be one of {', '.join(map(repr, _METRICS))}, but got {metric!r}."
            )
        self.point_shape, self.metric, self._inner = (n, n), metric, _METRICS[metric](n)

    def _validated_geodesic(self, x: Array, y: Array, t: Array) -> Array:
        points = super()._validated_geodesic(x, y, t)
        if isinstance(self._inner, LogCholeskySPD) and not self._contains_kernel(points).all():
            raise ValueError(f"x and y are too far apart in {self!r}: {SINGULAR_ON_THE_WAY}.")
        return points

    def _shaped(self, x: ArrayLike, name: str) -> Array:
        try:
            return super()._shaped(x, name)
        except ValueError as error:
            if "complex" not in str(error):
                raise
            raise ValueError(f"{error} For Hermitian matrices, use HPD.") from None

    def _arguments(self) -> Arguments:
        return {"n": self.point_shape[0], "metric": self.metric}

    def __repr__(self) -> str:
        metric = "" if self.metric == "affine" else f", metric={self.metric!r}"
        return f"{type(self).__name__}({self.point_shape[0]}{metric})"


class HPD(_Matrices, stored_as="HPD"):
    """Complex Hermitian positive definite matrices, under the affine-invariant metric.

    Cross-spectra and radar covariances are of this kind. Points are complex128 arrays. Real ones
    are accepted, and are as far apart as in :class:`SPD`.

    Parameters
    ----------
    n : int
        The number of rows. The real dimension is n².

    Examples
    --------
    >>> import numpy as np
    >>> from metricgcb import HPD
    >>> round(float(HPD(2).dist(np.eye(2), [[2, 1j], [-1j, 2]])), 6)
    1.098612
    """

    _entry_type = np.complex128

    def __init__(self, n: int) -> None:
        n = whole_number(n, "n")
        self.point_shape, self._inner = (n, n), AffineSPD(n, np.complex128)

    def _arguments(self) -> Arguments:
        return {"n": self.point_shape[0]}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.point_shape[0]})"
