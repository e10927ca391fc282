"""Projection on a polyhedron, exact to rounding so that its multipliers give a true subgradient.

PIQP's interior-point method finds the active set, and Newton's method on the dual lands on it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._arrays import EPS, Array, BoolArray
from ..kernel._kernel import Pair, Rows
from ..terms._box import BoxKernel

_LARGEST_DENSE = 100_000  # entries; below this, dense algebra beats the overhead of sparse
_DAMPING = 1e-12  # of the dual Newton system, which redundant rows make singular


class Projector:
    def __init__(self, rows: Rows, box: BoxKernel) -> None:
        self._rows, self._box = rows, box
        self._dense = len(rows.bound) * box.size <= _LARGEST_DENSE
        self._matrix = rows.matrix.toarray() if self._dense else rows.matrix
        self._transpose, self._magnitudes = self._matrix.T, abs(self._matrix)
        self._squares = self._matrix * self._matrix

    def __call__(self, z: Array, step: Array, guess: Array | None) -> Pair:
        """The projection in the norm with weights ``1 / step``. `guess` is of the multipliers."""
        none = np.zeros(len(self._rows.bound))
        pair, exact = self._polish(z, step, none if guess is None else guess, 4)
        if exact or not np.isfinite(z).all():
            return pair
        shrink = 1.0
        for _ in range(8):
            x, multipliers = self._interior_point(z, step)
            pair, exact = self._polish(z, step, multipliers, 12)
            if exact:
                return Pair(pair.x, pair.subgradient * shrink, pair.multipliers * shrink)
            # Every point between z and its projection has that same projection, and a nearer
            # one shows the active set more sharply.
            z, shrink = x + (z - x) / 1e3, shrink * 1e3
        # Zero is a subgradient anywhere inside. A point outside must not pass for an answer.
        x = self._box.snap(x)
        return Pair(x if self.holds(x, 1e4) else x * np.nan, np.zeros(len(x)), none)

    def holds(self, x: Array, margin: float = 1.0) -> bool:
        """Whether `x` meets the rows, up to `margin` times rounding."""
        excess = self._matrix @ x - self._rows.bound
        miss = np.where(self._rows.equal, np.abs(excess), excess)
        return bool((miss <= margin * self._rounding(x)).all())

    def _rounding(self, x: Array) -> Array:
        return 16 * EPS * (self._magnitudes @ np.abs(x) + np.abs(x).max())

    def _polish(self, z: Array, step: Array, guess: Array, rounds: int) -> tuple[Pair, bool]:
        bound, equal = self._rows.bound, self._rows.equal
        multipliers = np.where(equal, guess, np.maximum(guess, 0))
        unclipped = z - step * (self._transpose @ multipliers)
        stiffness = self._squares @ step
        # At the apex of a cone, x itself is all rounding and gives no scale.
        floor = min(1e-8 * EPS * np.abs(z).max(), EPS * np.abs(bound).max() or np.inf)
        for remaining in range(rounds, -1, -1):
            x = self._box.snap(unclipped)
            excess = self._matrix @ x - bound
            miss = np.where(equal | (multipliers != 0), np.abs(excess), excess)
            signs_hold = (equal | (multipliers >= 0)).all()
            exact = bool(signs_hold and (miss <= self._rounding(x) + floor).all())
            if exact or not remaining:
                break
            active = equal | (multipliers * stiffness + excess > 0)
            change = np.where(active, 0, -multipliers)
            give = step * (x == unclipped)
            excess -= self._matrix @ (give * (self._transpose @ change))
            change[active] = self._dual_step(active, give, stiffness[active], excess[active])
            multipliers = multipliers + change
            # Updated rather than recomputed, so that a far z does not cost x its digits.
            unclipped = unclipped - step * (self._transpose @ change)
        return Pair(x, self._transpose @ multipliers + (unclipped - x) / step, multipliers), exact

    def _dual_step(self, active: BoolArray, give: Array, stiffness: Array, excess: Array) -> Array:
        from scipy.sparse.linalg import splu

        rows, damping = self._matrix[np.flatnonzero(active)], _DAMPING * stiffness
        if not active.any() or not np.isfinite(excess).all():
            return np.zeros_like(excess)
        if self._dense:
            return np.linalg.solve((rows * give) @ rows.T + np.diag(damping), excess)
        system = rows @ sparse.diags_array(give) @ rows.T + sparse.diags_array(damping)
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return splu(sparse.csc_matrix(system), "MMD_AT_PLUS_A", **options).solve(excess)

    def _interior_point(self, z: Array, step: Array) -> tuple[Array, Array]:
        import piqp

        # In u = (x - z) / (root * reach), the rows have length 1 and the worst violation is 1.
        matrix, bound, equal = self._rows
        root, length = np.sqrt(step), np.sqrt(self._squares @ step)
        scaled = sparse.diags_array(1 / length) @ matrix @ sparse.diags_array(root)
        room = (bound - self._matrix @ z) / length
        low, high = (self._box.lower - z) / root, (self._box.upper - z) / root
        reach = max(np.where(equal, abs(room), -room).max(), low.max(), -high.min())
        multipliers = np.zeros(len(bound))
        if reach <= 0:
            return z, multipliers
        far = 1e7 * reach  # constraints beyond this only spoil the starting point
        eq, ub = np.flatnonzero(equal), np.flatnonzero(~equal & (room < far))
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 1e-12
        settings.eps_rel = settings.eps_duality_gap_rel = 1e-13
        settings.max_iter = 80
        solver.setup(
            P=sparse.csc_matrix(sparse.eye_array(len(z))),
            c=np.zeros(len(z)),
            A=sparse.csc_matrix(scaled[eq]),
            b=room[eq] / reach,
            G=sparse.csc_matrix(scaled[ub]),
            h_u=room[ub] / reach,
            x_l=np.where(low > -far, low / reach, -np.inf),
            x_u=np.where(high < far, high / reach, np.inf),
        )
        solver.solve()
        result = solver.result
        multipliers[eq] = result.y
        multipliers[ub] = np.where(result.z_u > result.s_u, result.z_u, 0)
        return z + root * reach * result.x, multipliers * reach / length
