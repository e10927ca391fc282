"""The gradient through a solution, by the implicit function theorem.

A solution is a fixed point, x = prox(x - t V(x)) for any step t > 0. Let P be the Jacobian of that
proximal map, which is symmetric, and J that of V. If V changes by dV, then x changes by dx with

    (I - P + t P J) dx = -t P dV.

So a loss whose gradient in x is g has the gradient -t v in the value of V, where

    (I - P + t P J') v = P g.

The same holds in any units of x, and they are chosen so that J's columns have a length near 1 and
t = 1. That is one linear system, however the solution was found (Blondel and others, "Efficient and
modular implicit differentiation", 2022).
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgesvx
from scipy.sparse.linalg import aslinearoperator

from .._arrays import Array
from ..linalg._cost import Cost
from ..linalg._krylov import krylov
from ..linalg._solver import LinearSolver
from ..linalg._vectors import Solve, length, probe
from ..operators._oracle import LARGEST_DENSE
from ._face import REGULARISATION, Face
from ._model import SMALL, Linearisation, Model, Request, batch_jacobian, summed_rows

_FINEST = 1e-10  # the share of the right-hand side that Krylov steps may leave in double precision
_ROUNDINGS = 10  # of the model's precision: the same in single, and a reciprocal condition of 0
_SHORT = 100  # times that share: a residual that rounding does not explain
_PROBES, _ALIKE = 4, 10  # products that size the columns of J, and the factor that they may miss by
_QUICK = 60  # products, which are tried before any part of the Jacobian is formed
_FULL_ROW = 100  # entries of P, beyond which a sparse factorisation leaves its low rank to Krylov

_SINGULAR = (
    "The system for the gradient through this solution is singular{}. The solution is not unique, "
    "or does not change smoothly with V. The gradient returned is {}, and is right only if the "
    "loss is the same at all nearby solutions. Adding a small multiple of x to V makes a monotone "
    "problem regular."
)


def value_gradient(
    model: Model, at: Linearisation, x: Array, gradient: Array, request: Request
) -> Array:
    """From the `gradient` of a loss in the solution `x`, its gradient in the value of V there."""
    if not gradient.any() or not np.isfinite(gradient).all():
        return gradient * 0.0
    with np.errstate(all="ignore"):
        system = _System(model, at, x, request)
        scaled = system.units * gradient
        found = system.by_products(scaled) if len(x) > SMALL else None
        return -system.units * (system.by_matrix(scaled) if found is None else found)


class _System:
    """In the variables ``x / units``."""

    def __init__(self, model: Model, at: Linearisation, x: Array, request: Request) -> None:
        self._model, self._at, self._x, self._request = model, at, x, request
        self._rtol = max(_FINEST, _ROUNDINGS * model.eps)
        self._matrix = summed_rows(at, len(x), len(x)) if len(x) <= SMALL else None
        self.units, self._face = np.ones(len(x)), None
        if not request.term.free:
            step = request.term.tie(1 / self._column_sizes())
            self.units, self._face = np.sqrt(step), Face(request.term, x, at.value, step)

    def _column_sizes(self) -> Array:
        """Their median stands in for those that are near it, or 0, or infinite as at a bound."""
        columns = self._matrix
        if columns is None:
            tests = np.random.default_rng(0).normal(size=(_PROBES, len(self._x)))
            columns = np.array([self._at.transposed_times(test) for test in tests])
        sizes = abs(columns).max(axis=0)
        known = (sizes > 0) & (sizes < np.inf)
        typical = np.median(sizes[known]) if known.any() else 1.0
        return np.where(known & (abs(np.log(sizes / typical)) > np.log(_ALIKE)), sizes, typical)

    def _projected(self, vectors: Array) -> Array:
        return vectors if self._face is None else self._face @ vectors

    def _times(self, v: Array) -> Array:
        if self._face is None:
            return self._at.transposed_times(v)
        product = self.units * self._at.transposed_times(self.units * v)
        both = self._face @ np.column_stack([v, np.where(self._face.held, 0, product)])
        return (v - both[:, 0]) + both[:, 1]

    def by_matrix(self, gradient: Array) -> Array:
        """With v = P u and (I - P + J' P) u = g, so that a least-squares v is on the face."""
        size = len(gradient)
        matrix = summed_rows(self._at, size, size) if self._matrix is None else self._matrix
        if (face := self._face) is not None:
            eye, gradient = np.eye(len(gradient)), np.where(face.held, 0, gradient)
            scaled = np.where(face.held | face.held[:, None], 0, matrix) * self.units
            matrix = (eye - face @ eye) + face @ (self.units[:, None] * scaled)
        if not np.isfinite(matrix).all():
            _warn("The Jacobian of V is not finite at the solution, so its gradient is NaN.")
            return gradient * np.nan
        *_, u, rcond, _, _, _ = dgesvx(matrix.T, gradient[:, None])
        least = _ROUNDINGS * self._model.eps
        if not rcond > least:
            _warn(_SINGULAR.format("", "that of least squares"))
            u = np.linalg.lstsq(matrix.T, gradient[:, None], rcond=least * len(u) ** 0.5)[0]
        return self._projected(u[:, 0])

    def by_products(self, gradient: Array) -> Array | None:
        """None if it is better to form the matrix after all."""
        size, rhs = len(gradient), self._projected(gradient)
        helped = self._request.options.keys() & {"jac", "jac_sparsity", "preconditioner"}
        if not helped and (self._request.term.cheap_prox or len(self._request.shape) < 2):
            found, left = krylov(self._times, rhs, self._rtol, give_up=lambda done: done > _QUICK)
            if left <= 2 * self._rtol:
                return found
        inverse, singular = self._approximate_inverse()
        if singular and size <= LARGEST_DENSE:
            return None
        found, left = krylov(
            self._times,
            rhs,
            self._rtol,
            preconditioner=inverse,
            give_up=lambda products: products > size and size <= LARGEST_DENSE,
        )
        if not left <= _SHORT * self._rtol:
            if size <= LARGEST_DENSE:
                return None
            doubt = (
                ", or too ill-conditioned for Krylov steps without jac_sparsity or a preconditioner"
            )
            _warn(_SINGULAR.format(doubt, f"from a residual of {left:.1g} of its side"))
        elif singular:
            _warn(_SINGULAR.format("", "one of many"))
        return found

    def _approximate_inverse(self) -> tuple[Solve | None, bool]:
        """From a matrix that need not be exact; and whether it showed a singularity."""
        request, size = self._request, len(self._x)
        if (given := request.preconditioner(self._model, self._x)) is not None:
            inverse = _transposed(aslinearoperator(given))

            def on_the_face(v: Array) -> Array:
                found = inverse(self._projected(v) / self.units) / self.units
                return v + self._projected(found - v) if self._face else found

            return on_the_face, False
        jacobian = request.given_jacobian(self._model, self._x, self._at)
        if (
            not sparse.issparse(jacobian)
            and (jacobian := batch_jacobian(self._at, request.shape)) is None
        ):
            return None, False
        units = sparse.diags_array(self.units)
        matrix = _sparse_system(units @ jacobian.T @ units, self._face)
        solver, rows = LinearSolver(matrix, Cost(matrix)), np.zeros(matrix.shape[0] - size)

        def solve(v: Array) -> Array:
            return solver(np.concatenate([v, rows]), self._rtol)[:size]

        test = self._projected(probe(size))
        growth = length(solve(test)) * abs(matrix).max() if solver.direct else 0.0
        singular = not growth * _ROUNDINGS * np.finfo(float).eps <= length(test)
        return None if singular else solve, singular


def _sparse_system(transposed: Any, face: Face | None) -> Any:
    """The same system with a multiplier for each tight row, in place of their projection."""
    if face is None:
        return sparse.csr_array(transposed)
    own, eye = face.without_rows, sparse.eye_array(transposed.shape[0])
    jacobian = sparse.diags_array(own.diagonal)
    if own.left is not None and np.bincount(own.left.indices).max(initial=0) <= _FULL_ROW:
        jacobian = jacobian + own.left @ own.right.T  # type: ignore[union-attr]
    matrix = (eye - jacobian) + jacobian @ transposed
    if face.rows is not None:
        corner = -REGULARISATION * sparse.eye_array(face.rows.shape[0])
        matrix = sparse.block_array([[matrix, face.rows.T], [face.rows, corner]])
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


def _transposed(inverse: Any) -> Solve:
    """An operator that has no transpose stands in for it, which is right if it is symmetric."""
    try:
        inverse.rmatvec(np.zeros(inverse.shape[0]))
    except NotImplementedError:
        return lambda v: inverse.matvec(v.copy())
    return lambda v: inverse.rmatvec(v.copy())


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
