"""The state of a primal-dual interior-point method on one constraint ``G p + h ∈ K``.

K is a symmetric cone, W is the Nesterov-Todd scaling of the slack and the dual variable, and the
normal to the constraint is ``-G' dual``. Each subclass supplies the algebra of one cone, as in
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..._arrays import Array, IntArray
from ._prox_jacobian import Groups, ProxJacobian, Spectral, symmetric


class Barrier(ABC):
    """For a constraint, p is x. For a `penalty`, p is the subgradient and x is the normal."""

    degree: int
    penalty = False

    def __init__(self, slack: Array, dual: Array, mu: float) -> None:
        """Move a complementary pair to the nearby point of the central path for `mu`."""
        self.slack, self.dual = self._split(slack - dual, mu)
        self._mismatch = slack - self.slack
        self._slack_change = self._dual_change = self._target = np.zeros_like(slack)

    def gap(self, t: float = 0.0) -> float:
        """The complementarity after a step `t` along the current direction."""
        return float((self.slack + t * self._slack_change) @ (self.dual + t * self._dual_change))

    def displace(self, change: Array) -> None:
        """Move p without the slack, which catches up in later steps."""
        self._mismatch = self._mismatch + self._lift(change)

    def aim(self, mu: float, correction: float) -> Array:
        """The normal that a direction towards `mu` would reach with p held still.

        `correction` weighs Mehrotra's second-order term, which comes from the current direction.
        """
        self._slack_change = correction * self._slack_change
        self._target = self._centred_dual(mu) if mu else np.zeros(len(self.dual))
        return self._lower(self._weigh(self._mismatch) - self._target)

    def direct(self, change: Array) -> float:
        """Set the direction from the change in p, and return the step to the cone's boundary."""
        self._slack_change = self._lift(change) + self._mismatch
        self._dual_change = self._target - self.dual - self._weigh(self._slack_change)
        return 1 / max(self._closing_rate(), 1e-300)

    def advance(self, t: float) -> None:
        self.slack = self.slack + t * self._slack_change
        self.dual = self.dual + t * self._dual_change
        self._mismatch = (1 - t) * self._mismatch

    @abstractmethod
    def rescale(self) -> ProxJacobian:
        """Compute W, and return the inverse of ``I + G' W⁻² G``."""

    @abstractmethod
    def _split(self, z: Array, mu: float) -> tuple[Array, Array]:
        """The two points of the cone whose difference is `z` and whose product is `mu`."""

    @abstractmethod
    def _lift(self, p: Array) -> Array:
        """G p."""

    @abstractmethod
    def _lower(self, y: Array) -> Array:
        """G' y."""

    @abstractmethod
    def _weigh(self, v: Array) -> Array:
        """W⁻² v."""

    @abstractmethod
    def _centred_dual(self, mu: float) -> Array:
        """The dual variable whose product with the slack is `mu` less that of their changes."""

    @abstractmethod
    def _closing_rate(self) -> float:
        """The reciprocal of the step at which the slack or the dual variable leaves the cone."""


class BoundsBarrier(Barrier):
    """``lower <= p <= upper``."""

    def __init__(self, above: Array, below: Array, normal: Array, mu: float) -> None:
        """`above` is ``p - lower`` and `below` is ``upper - p``."""
        slack = np.concatenate([above, below])
        finite = np.flatnonzero(slack < np.inf)
        self._size, self.degree = len(normal), len(finite)
        self._index, self._sign = finite % self._size, np.where(finite < self._size, 1.0, -1.0)
        self._is_orthant = self.degree == self._size and finite[-1] < self._size  # G is I
        super().__init__(slack[finite], np.maximum(-self._lift(normal), 0), mu)

    def rescale(self) -> ProxJacobian:
        self._weights = self.dual / self.slack
        return ProxJacobian(1 / (1 + np.bincount(self._index, self._weights, self._size)))

    def _split(self, z: Array, mu: float) -> tuple[Array, Array]:
        slack = _soft_plus(z, mu)
        return slack, mu / slack

    def _lift(self, p: Array) -> Array:
        return p if self._is_orthant else self._sign * p[self._index]

    def _lower(self, y: Array) -> Array:
        if self._is_orthant:
            return y
        return np.asarray(np.bincount(self._index, self._sign * y, self._size), dtype=np.float64)

    def _weigh(self, v: Array) -> Array:
        return self._weights * v

    def _centred_dual(self, mu: float) -> Array:
        return (mu - self._slack_change * self._dual_change) / self.slack

    def _closing_rate(self) -> float:
        rates = np.minimum(self._slack_change / self.slack, self._dual_change / self.dual)
        return -float(rates.min(initial=0))


class SplitBarrier(BoundsBarrier):
    """``weight * |x|`` within bounds. Where they straddle 0, x = p - n with p, n >= 0.

    The penalty is then linear in p and n. Each step eliminates them, so a caller sees only x.
    """

    def __init__(
        self, x: Array, normal: Array, weight: Array, lower: Array, upper: Array, mu: float
    ) -> None:
        self._kinked = kinked = np.flatnonzero((lower < 0) & (upper > 0) & (weight > 0))
        self._cost = np.concatenate([np.where(upper > 0, weight, -weight), weight[kinked]])
        parts = np.concatenate([x, np.maximum(-x[kinked], 0)])
        low, high = np.concatenate([lower, 0 * kinked]), np.concatenate([upper, -lower[kinked]])
        parts[kinked], low[kinked] = np.maximum(x[kinked], 0), 0
        normals = np.concatenate([normal, -normal[kinked]]) - self._cost
        super().__init__(parts - low, high - parts, normals, mu)

    def rescale(self) -> ProxJacobian:
        super().rescale()
        weights = np.bincount(self._index, self._weights, self._size)
        of_p, of_n = np.split(weights, [self._size - len(self._kinked)])
        self._both = of_p[self._kinked] + of_n
        self._share = of_n / self._both  # of a change in x, which falls to p
        of_p[self._kinked] *= self._share
        return ProxJacobian(1 / (1 + of_p))

    def aim(self, mu: float, correction: float) -> Array:
        normals = self._cost + super().aim(mu, correction)
        normal, of_n = np.split(normals, [self._size - len(self._kinked)])
        self._shrink = (normal[self._kinked] + of_n) / self._both  # of p and n alike
        normal[self._kinked] = self._share * normal[self._kinked] - (1 - self._share) * of_n
        return normal

    def direct(self, change: Array) -> float:
        of_x = change[self._kinked]
        changes = np.concatenate([change, (self._share - 1) * of_x - self._shrink])
        changes[self._kinked] = self._share * of_x - self._shrink
        return super().direct(changes)


class LorentzBarrier(Barrier):
    """Second-order cones. A point is the heads of all the cones, and then their tails.

    With `heads`, those coordinates of p are the heads. Without, the heads are constant: balls.
    """

    def __init__(
        self, groups: Groups, heads: IntArray | None, slack: Array, dual: Array, mu: float
    ) -> None:
        self._groups, self._heads, self.degree = groups, heads, groups.count
        self._all = Groups(np.concatenate([np.arange(groups.count), groups.labels]), groups.count)
        self._identity = 1.0 * (np.arange(len(slack)) < groups.count)
        self._mirror = 2 * self._identity - 1
        super().__init__(slack, dual, mu)

    @classmethod
    def of_balls(
        cls, groups: Groups, radius: Array, p: Array, normal: Array, mu: float
    ) -> LorentzBarrier:
        dual = np.concatenate([groups.polar(normal)[0], -normal])
        return cls(groups, None, np.concatenate([radius, p]), dual, mu)

    @classmethod
    def of_cones(
        cls, groups: Groups, heads: IntArray, p: Array, normal: Array, mu: float
    ) -> LorentzBarrier:
        return cls(groups, heads, _heads_first(p, heads), _heads_first(-normal, heads), mu)

    def _dot(self, a: Array, b: Array) -> Array:
        return self._all.sum(a * b)[self._all.labels]

    def _head(self, v: Array) -> Array:
        return v[self._all.labels]

    def _determinant(self, v: Array) -> Array:
        head, length = v[: self.degree], self._groups.polar(v[self.degree :])[0]
        return ((head + length) * np.maximum(head - length, 1e-16 * head))[self._all.labels]

    def _boost(self, axis: Array, v: Array) -> Array:
        return 2 * axis * self._dot(axis, v) - self._mirror * v

    def rescale(self) -> ProxJacobian:
        sizes = np.sqrt(self._determinant(self.slack)), np.sqrt(self._determinant(self.dual))
        slack, dual = self.slack / sizes[0], self.dual / sizes[1]
        self._gain = sizes[1] / sizes[0]
        self._axis = (self._mirror * slack + dual) / np.sqrt(2 + 2 * self._dot(slack, dual))
        self._half_axis = (self._axis + self._identity) / np.sqrt(2 + 2 * self._head(self._axis))
        self._scaled = self._half_weigh(self.slack)

        groups, gain = self._groups, self._gain[: self.degree]
        length, unit = groups.polar(self._axis[self.degree :])
        across = 1 / (1 + gain)
        if self._heads is None:
            return groups.jacobian(across, (unit, 1 / (1 + gain * (1 + 2 * length**2))))
        head = np.zeros(len(unit))
        head[self._heads] = 1
        stretch = (self._axis[: self.degree] + length) ** 2
        up, down = (head + unit) / 2**0.5, (head - unit) / 2**0.5
        return groups.jacobian(
            across, (up, 1 / (1 + gain * stretch)), (down, 1 / (1 + gain / stretch))
        )

    def _split(self, z: Array, mu: float) -> tuple[Array, Array]:
        length, unit = self._groups.polar(z[self.degree :])
        low, high = (_soft_plus(z[: self.degree] + side, mu) for side in (-length, length))

        def merge(low: Array, high: Array) -> Array:
            return np.concatenate([high + low, unit * (high - low)[self._groups.labels]]) / 2

        return merge(low, high), merge(mu / low, mu / high)

    def _lift(self, p: Array) -> Array:
        if self._heads is None:
            return np.concatenate([np.zeros(self.degree), p])
        return _heads_first(p, self._heads)

    def _lower(self, y: Array) -> Array:
        p = y[self.degree :].copy()
        if self._heads is not None:
            p[self._heads] = y[: self.degree]
        return p

    def _weigh(self, v: Array) -> Array:
        return self._gain * self._boost(self._axis, v)

    def _half_weigh(self, v: Array) -> Array:
        return np.sqrt(self._gain) * self._boost(self._half_axis, v)

    def _scaled_changes(self) -> tuple[Array, Array]:
        dual = self._boost(self._mirror * self._half_axis, self._dual_change) / np.sqrt(self._gain)
        return self._half_weigh(self._slack_change), dual

    def _centred_dual(self, mu: float) -> Array:
        (a, b), point, is_head = self._scaled_changes(), self._scaled, self._identity > 0
        wanted = np.where(is_head, mu - self._dot(a, b), -self._head(a) * b - self._head(b) * a)
        head = self._dot(self._mirror * point, wanted) / self._determinant(point)
        return self._half_weigh(
            np.where(is_head, head, (wanted - head * point) / self._head(point))
        )

    def _closing_rate(self) -> float:
        # The boost that takes the scaled point to the identity turns this into an eigenvalue.
        size = np.sqrt(self._determinant(self._scaled))
        point = self._mirror * self._scaled / size
        axis = (point + self._identity) / np.sqrt(2 + 2 * self._head(point))
        changes = [self._boost(axis, change) / size for change in self._scaled_changes()]
        rates = [self._groups.polar(v[self.degree :])[0] - v[: self.degree] for v in changes]
        return float(np.max(rates))


def _soft_plus(z: Array, mu: float) -> Array:
    """The positive root x of ``x * (x - z) = mu``."""
    return np.maximum(z, 0) + 2 * mu / (np.sqrt(z * z + 4 * mu) + np.abs(z))


def _heads_first(p: Array, heads: IntArray) -> Array:
    point = np.concatenate([p[heads], p])
    point[len(heads) + heads] = 0
    return point


class MatrixBarrier(Barrier):
    """A stack of semidefinite cones. p must be symmetric, and stays so."""

    def __init__(self, order: int, p: Array, normal: Array, mu: float) -> None:
        self._shape, self.degree = (-1, order, order), len(p) // order
        super().__init__(self._lift(p), self._lift(-normal), mu)

    def _congruent(self, factor: Array, v: Array) -> Array:
        return symmetric(factor @ v.reshape(self._shape) @ factor.swapaxes(1, 2))

    def _root(self, v: Array) -> Array:
        values, vectors = np.linalg.eigh(v.reshape(self._shape))
        return vectors * np.sqrt(np.maximum(values, 1e-17 * values[:, -1:]))[:, None]

    def rescale(self) -> ProxJacobian:
        slack, dual = self._root(self.slack), self._root(self.dual)
        left, self._values, right = np.linalg.svd(dual.swapaxes(1, 2) @ slack)
        shrink = self._values[:, :, None] ** -0.5
        self._for_slack = shrink * (dual @ left).swapaxes(1, 2)
        self._for_dual = shrink * (right @ slack.swapaxes(1, 2))
        vectors, roots, _ = np.linalg.svd(self._for_slack.swapaxes(1, 2))
        weights = (roots[:, :, None] * roots[:, None]) ** 2
        return Spectral(vectors, 1 / (1 + weights), weights / (1 + weights)).jacobian()

    def _split(self, z: Array, mu: float) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(z.reshape(self._shape))
        values, inverse = _soft_plus(values, mu)[:, None], vectors.swapaxes(1, 2)
        return self._lift(vectors * values @ inverse), self._lift(vectors * (mu / values) @ inverse)

    def _lift(self, p: Array) -> Array:
        return symmetric(p.reshape(self._shape)).ravel()

    def _lower(self, y: Array) -> Array:
        return y

    def _weigh(self, v: Array) -> Array:
        scaled = self._congruent(self._for_slack, v)
        return self._congruent(self._for_slack.swapaxes(1, 2), scaled).ravel()

    def _scaled_changes(self) -> tuple[Array, Array]:
        slack = self._congruent(self._for_slack, self._slack_change)
        return slack, self._congruent(self._for_dual, self._dual_change)

    def _centred_dual(self, mu: float) -> Array:
        a, b = self._scaled_changes()
        wanted = mu * np.eye(self._shape[1]) - symmetric(a @ b)
        scaled = 2 * wanted / (self._values[:, :, None] + self._values[:, None])
        return self._congruent(self._for_slack.swapaxes(1, 2), scaled).ravel()

    def _closing_rate(self) -> float:
        sizes = np.sqrt(self._values[:, :, None] * self._values[:, None])
        return -float(np.linalg.eigvalsh(np.array(self._scaled_changes()) / sizes).min())
