"""Symmetric positive definite matrices."""

import numpy as np

from .._arrays import EPS, Array, BoolArray, whole_number
from ._builtin import BuiltinSpace
from ._chart import Chart


def _sym(x: Array) -> Array:
    return x / 2 + x.swapaxes(-1, -2) / 2


class SPD(BuiltinSpace):
    """Symmetric positive definite matrices under the affine-invariant metric."""

    def __init__(self, n: int, metric: str = "affine") -> None:
        n = whole_number(n, "n")
        self.point_shape = (n, n)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.point_shape[0]})"

    def chart(self, center: Array) -> Chart:
        return _ExpChart(np.linalg.cholesky(_sym(center)))

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        x, y = _sym(x), _sym(y)
        w = np.linalg.inv(np.linalg.cholesky(x))
        mu = np.linalg.eigvalsh(w @ (y - x) @ w.swapaxes(-1, -2))
        logs = np.log1p(np.maximum(mu, -0.99))
        far = np.abs(logs).max(axis=-1) > 2
        if far.any():
            logs[far] = 2 * np.log(
                np.linalg.svd((w @ np.linalg.cholesky(y))[far], compute_uv=False)
            )
        return np.sqrt((logs**2).sum(axis=-1))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        lx, ly = np.linalg.cholesky(_sym(x)), np.linalg.cholesky(_sym(y))
        u, s, _ = np.linalg.svd(np.linalg.inv(lx) @ ly)
        root = (lx @ u) * (s ** t[..., None])[..., None, :]
        return self._pin_ends(root @ root.swapaxes(-1, -2), x, y, t)

    def _contains_kernel(self, x: Array) -> BoolArray:
        finite = np.isfinite(x).all(axis=(-1, -2))
        x = np.where(finite[..., None, None], x, 0)
        values = np.linalg.eigvalsh(_sym(x))
        skew = np.abs(x - x.swapaxes(-1, -2)).max(axis=(-1, -2))
        return np.asarray(
            (values[..., 0] > 4 * EPS * values[..., -1]) & (skew <= 1e-6 * values[..., -1])
        )

    def _fault(self, point: Array) -> str:
        return "it is not symmetric and positive definite"

    def _noise_kernel(self, x: Array) -> Array:
        values = np.linalg.eigvalsh(x)
        return 4 * EPS * (values[..., -1] / values[..., 0] + x.shape[-1])


class _ExpChart(Chart):
    def __init__(self, factor: Array) -> None:
        self._factor = factor
        self.dim = len(factor) * (len(factor) + 1) // 2

    def point(self, v: Array) -> Array:
        n = len(self._factor)
        i, j = np.tril_indices(n)
        tangent = np.zeros((len(v), n, n))
        tangent[:, i, j] = v * np.where(i == j, 1, np.sqrt(0.5))
        values, vectors = np.linalg.eigh(tangent)
        root = self._factor @ vectors * np.exp(values / 2)[:, None, :]
        return root @ root.swapaxes(-1, -2)
