"""Searches for two points at which V is not monotone, before a claim that assumes it is.

Each says whether such a pair is known. A pair counts only once V itself has confirmed it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from ..._arrays import Array
from ..._deadline import check_time
from ...linalg._lu import cholesky
from ...linalg._vectors import length
from ...operators._noise import scattered
from ._problem import Point, Problem

FLAT = 1e-7  # of the Jacobian's size: differences err by more than a slope this small
_DIRECTIONS = 24  # of the most negative slopes, that are bent into a domain and mixed again
_COSTLY_DIRECTIONS = 3  # if each projection takes a programme
_KRYLOV, _KRYLOV_NUMBERS = 40, 10_000_000  # products with a Jacobian that is not dense, and memory
_LARGEST_DECOMPOSED = 1000  # unknowns; beyond, eigenvectors would cost several Newton steps
_LENGTHS = 1e-1, 1e-3, 1e-5  # of x's size, for the pair: V may turn upwards again soon
_RAYS, _SHARES = 12, (1, 0.7, 0.4, 0.15)  # of a spot check, and its points on each
_ON_A_SEGMENT = 0, 0.02, 0.07, 0.17, 0.3, 0.46, 0.63, 0.79, 0.92, 1  # uneven, to miss no period
_CANDIDATES = 3  # pairs of points at hand, the most suspicious first


def among_points(problem: Problem) -> bool:
    """Compare every two of the points that the problem has kept."""
    seen = list(problem.seen)
    if problem.non_monotone_pair is not None or len(seen) < 2:
        return problem.non_monotone_pair is not None
    points, values = map(np.array, zip(*seen, strict=True))
    gain = min(problem.first_gain, problem.gain)
    sizes = np.linalg.norm(values, axis=1) + gain * np.linalg.norm(points, axis=1)
    worst = []
    for i in range(1, len(seen)):
        moves = points[:i] - points[i]
        products = np.einsum("ij,ij->i", values[:i] - values[i], moves)
        shares = np.nan_to_num(products / np.linalg.norm(moves, axis=1) / (sizes[:i] + sizes[i]))
        worst.append((shares.min(), i, int(shares.argmin())))
    suspects = sorted(worst)[:_CANDIDATES]
    return any(problem.compare(*seen[i], *seen[j], afresh=True) for _, i, j in suspects)


def in_jacobian(problem: Problem) -> bool:
    """Look beside the latest Jacobian's point, where in the domain that Jacobian falls fastest."""
    if problem.non_monotone_pair is not None or problem.latest_jacobian is None:
        return problem.non_monotone_pair is not None
    x, jacobian = problem.latest_jacobian
    directions = _falling_directions(jacobian, problem.gain)
    if directions is None:
        return False
    reach = _LENGTHS[0] * (float(np.abs(x).max()) or 1.0)
    if problem.free:
        ahead, behind = reach * directions[0], np.zeros(len(x))
    else:
        directions = directions[: None if problem.term.cheap_prox else _COSTLY_DIRECTIONS]
        both = np.vstack([directions, -directions])
        moves = np.array([problem.term.project(x + reach * d) - x for d in both])
        moves = moves[np.isfinite(moves).all(axis=1)]
        weights = _steepest_mixture(moves, jacobian, reach)
        if weights is None:
            return False
        # Both are convex combinations of the moves, and so stay in the domain.
        ahead, behind = np.maximum(weights, 0) @ moves, np.maximum(-weights, 0) @ moves
    for share in _LENGTHS:
        for move in behind, ahead:  # each value is compared with the one before
            problem.value(problem.term.snap(x + share / _LENGTHS[0] * move))
        if problem.non_monotone_pair is not None:
            return True
    return False


def at_hand(problem: Problem) -> bool:
    return among_points(problem) or in_jacobian(problem) or _by_coordinates(problem)


def _by_coordinates(problem: Problem) -> bool:
    """On a box, repeat a move in only those coordinates whose entries of V fell along it.

    Rows that rise can hide those that fall, and where V has levelled off no Jacobian shows them.
    """
    if problem.term.domain.bounds is None:
        return False
    (first, of_first), *others = problem.seen
    falls = [np.minimum((value - of_first) * np.sign(x - first), 0) for x, value in others]
    for k in np.argsort([fall.sum() for fall in falls])[:_CANDIDATES]:
        if falls[k].any():
            problem.value(np.where(falls[k] < 0, others[k][0], first))
    return problem.non_monotone_pair is not None


def around(problem: Problem, x: Array, radius: float | None) -> bool:
    """A spot check on rays from `x`, across the bounded domain or out to `radius`.

    A certificate speaks of all those points, and a run that stays in one valley has met few.
    """
    term, rng = problem.term, np.random.default_rng(0)
    for _ in range(_RAYS if term.cheap_prox else _COSTLY_DIRECTIONS):
        ray = rng.normal(size=len(x))
        ray /= length(ray)
        reach = (radius or 0.0) / problem.metric.norm(ray)
        reach = reach or term.support(ray) + term.support(-ray)
        move = term.project(x + reach * ray) - x
        for share in _SHARES:
            problem.value(term.snap(x + share * move))
    return among_points(problem)


def between(problem: Problem, x: Array, y: Array) -> bool:
    """Look along the segment: a long step may have crossed a hill unseen."""
    for share in _ON_A_SEGMENT if problem.non_monotone_pair is None and x is not y else ():
        problem.value(problem.term.snap(x + share * (y - x)))
    return problem.non_monotone_pair is not None


def away_from(problem: Problem, start: Point, far: Point, scale: float) -> bool:
    """For iterates that run off to `far`: look where they never went.

    A V that has levelled off seems monotone on the way out, whatever it does behind the start,
    towards the origin, or on the stretches that long steps have skipped.
    """
    course = (far.x - start.x) / (np.abs(far.x - start.x).max() or 1.0)
    targets = [start.x * share for share in (0.5, 0.25, 0.1, 0.01, 0, -1)]
    targets += [start.x + way * scale * 4.0**k * course for k in range(-3, 8) for way in (-1, 1)]
    for target in targets:
        problem.point_at(problem.term.project(target))
    return among_points(problem) or _by_coordinates(problem)


def _falling_directions(jacobian: Any, gain: float) -> Array | None:
    """Unit rows, of which the first has the most negative slope; None if no slope is negative."""
    size = jacobian.shape[0]
    if isinstance(jacobian, np.ndarray):
        symmetric = jacobian + jacobian.T
        symmetric.flat[:: size + 1] += FLAT * gain
        if not gain or cholesky(symmetric.copy()) is not None:
            return None
        if size <= _LARGEST_DECOMPOSED:
            last = min(size, _DIRECTIONS) - 1
            return eigh(symmetric, subset_by_index=(0, last), check_finite=False)[1].T
    start = 4 * scattered(size) - 3
    if isinstance(jacobian, np.ndarray) or sparse.issparse(jacobian):
        start[jacobian.diagonal().argmin()] += size**0.5  # a negative diagonal entry settles it
        basis, slopes = _arnoldi(lambda v: (jacobian @ v + v @ jacobian) / 2, start)
    else:
        basis, slopes = _arnoldi(lambda v: jacobian @ v, start)
    if not np.isfinite(slopes).all():
        return None
    values, vectors = np.linalg.eigh(slopes + slopes.T)
    return vectors.T[:_DIRECTIONS] @ basis if values[0] < -FLAT * gain else None


def _arnoldi(times: Callable[[Array], Array], vector: Array) -> tuple[Array, Array]:
    """Orthonormal rows Q that span a Krylov space, and Q A Qᵀ."""
    count = min(len(vector), _KRYLOV, max(_KRYLOV_NUMBERS // len(vector), 4))
    basis, slopes = np.zeros((count, len(vector))), np.zeros((count, count))
    for k in range(count):
        check_time()
        basis[k] = vector / length(vector)
        vector = product = times(basis[k])
        for _ in range(2):  # once more, to keep the rows orthogonal in spite of rounding
            along = basis[: k + 1] @ vector
            slopes[: k + 1, k] += along
            vector = vector - along @ basis[: k + 1]
        if k + 1 == count or not length(vector) > 1e-10 * length(product):
            break
        slopes[k + 1, k] = length(vector)
    return basis[: k + 1], slopes[: k + 1, : k + 1]


def _steepest_mixture(moves: Array, jacobian: Any, reach: float) -> Array | None:
    """Weights, whose sizes add up to 1, of the mixture of `moves` with the most negative slope."""
    mixing, sizes, basis = np.linalg.svd(moves, full_matrices=False)
    kept = sizes > 1e-3 * reach
    slopes = np.array([basis[kept] @ (jacobian @ row) for row in basis[kept]])
    if not kept.any() or not np.isfinite(slopes).all():
        return None
    values, vectors = np.linalg.eigh(slopes + slopes.T)
    weights = mixing[:, kept] @ (vectors[:, 0] / sizes[kept])
    return weights / np.abs(weights).sum() if values[0] < 0 else None
