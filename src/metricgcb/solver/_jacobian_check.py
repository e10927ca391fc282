"""A test of a user's Jacobian against differences of V."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._arrays import EPS, Array
from ..convex import Term
from ..convex._term import finite_array
from ..convex.kernel._kernel import Kernel
from ..convex.terms._blocks import kernel_of
from ..storage._format import Stored
from ._arguments import oracle_of

_EVERY_COLUMN_UP_TO = 200
_TOLERANCE = 1e-4


@dataclass(frozen=True, repr=False)
class JacobianReport(Stored, stored_as="JacobianReport"):
    """The outcome of :func:`check_jacobian`.

    Attributes
    ----------
    passed : bool
        Whether no disagreement was found.
    error : float
        The largest relative disagreement beyond what the differences themselves can explain.
    row, column : int or None
        Where it is, in flattened indices. The column is None if the direction was not an axis.
    message : str
        The same in words.
    """

    passed: bool
    error: float
    row: int
    column: int | None
    message: str

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.message


def check_jacobian(
    V: Callable[..., Any],
    jac: Callable[..., Any] | bool,
    x: ArrayLike,
    *,
    args: Any = (),
    psi: Term | None = None,
) -> JacobianReport:
    """Compare ``jac(x)`` with finite differences of `V`.

    Every column is tested if x has at most 200 entries, and otherwise ten random directions.

    Parameters
    ----------
    V, jac, args, psi
        As for :func:`solve`. V is called only in the domain of `psi`.
    x : array_like
        The point to test at; it is projected into the domain. One without zeros or repeated
        entries hides the fewest mistakes.

    Returns
    -------
    JacobianReport

    Examples
    --------
    >>> import numpy as np
    >>> import metricgcb as gcb
    >>> gcb.check_jacobian(lambda x: x**3, lambda x: np.diag([3, 2] * x**2), [1, 2])
    jac disagrees with V: entry (1, 1) is 8, but differences give 12.
    """
    point = finite_array(x, "x")
    oracle = oracle_of(V, point.shape, 1, args, jac, (), None, None)
    term = kernel_of(psi, point.shape)
    center = term.project(point.flatten())

    def value(at: Array) -> Array:
        return oracle.value(term.snap(at).reshape(point.shape)).ravel()

    with np.errstate(all="ignore"):
        here, matrix = value(center), oracle.jacobian(center.reshape(point.shape))
        probes = [_probe(value, center, here, move) for move in _moves(term, center)]
        if not probes:
            raise ValueError("The domain of psi is a single point, so V cannot be differenced.")
        moves, found, uncertainty = (np.array(part).T for part in zip(*probes, strict=True))
        if not np.isfinite(found).all():
            raise ValueError("V is not finite at or beside x. Choose another x, or pass psi.")
        given = np.column_stack([matrix @ move for move in moves.T])
        errors = _errors(given, found, uncertainty)
        row, k = (int(i) for i in np.unravel_index(errors.argmax(), errors.shape))
        axes = np.flatnonzero(moves[:, k])
        column = int(axes[0]) if len(axes) == 1 else None
        if errors[row, k] <= _TOLERANCE:
            text = f"jac agrees with differences of V in {len(probes)} directions."
            return JacobianReport(True, float(errors[row, k]), row, column, text)

        where, size = f"row {row} along a test direction", np.linalg.norm(moves[:, k])
        if column is not None:
            where, size = f"entry ({row}, {column})", moves[column, k]
        text = (
            f"jac disagrees with V: {where} is {given[row, k] / size:.6g}, "
            f"but differences give {found[row, k] / size:.6g}."
        )
        guesses = {"Its sign is reversed.": -given}
        if not isinstance(matrix, LinearOperator):
            guesses["It is transposed: row i must be the gradient of V[i]."] = matrix.T @ moves
        fits = [
            hint
            for hint, m in guesses.items()
            if _errors(m, found, uncertainty).max() <= _TOLERANCE
        ]
    return JacobianReport(False, float(errors[row, k]), row, column, " ".join([text, *fits[:1]]))


def _moves(term: Kernel, x: Array) -> Iterator[Array]:
    """Short moves that stay in the domain."""
    sizes = 1e-4 * np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)
    many = len(x) > _EVERY_COLUMN_UP_TO
    for direction in np.random.default_rng(0).normal(size=(10, len(x))) if many else np.eye(len(x)):
        ahead, behind = (term.project(x + sign * sizes * direction) - x for sign in (1, -1))
        move = ahead if np.linalg.norm(ahead) >= 0.9 * np.linalg.norm(behind) else behind
        if np.linalg.norm(move) > 1e-6 * np.linalg.norm(sizes * direction):
            yield move


def _probe(
    value: Callable[[Array], Array], x: Array, here: Array, move: Array
) -> tuple[Array, Array, Array]:
    """The move, the derivative along it by a one-sided formula of order 2, and its uncertainty."""
    quarter, half, whole = (value(x + t * move) - here for t in (0.25, 0.5, 1))
    coarse, fine = 4 * half - whole, 8 * quarter - 2 * half
    return move, fine, 4 * np.abs(fine - coarse) + 100 * EPS * np.abs(here)


def _errors(given: Array, found: Array, uncertainty: Array) -> Array:
    # Rounding in a row of V is set by its largest terms, whichever column they are in.
    size = np.maximum(np.abs(given), np.abs(found)) + 1e-4 * np.abs(found).max(1, keepdims=True)
    return np.nan_to_num(
        np.maximum(np.abs(given - found) - uncertainty, 0) / (size + 1e-300), nan=np.inf
    )
