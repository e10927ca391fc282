"""The public entry point: its arguments, checked, and its progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import positive_number, whole_number
from .._deadline import pass_on, time_limit
from .._pacing import progress_bar
from ..convex import Term
from ..convex.terms._blocks import kernel_of
from ..operators.autodiff._interface import UserFunction
from ..spaces import GeodesicSpace, Region
from ._arguments import at_least_zero, checked_start, metric_of, oracle_of, preconditioner_of
from ._descent import WithGoal
from ._record import Observer, Record
from ._result import SolveResult, SolveState
from ._run import Run
from ._safeguard import Settings
from ._tracing import refuse_tracers
from .manifolds._arguments import balls_of, manifold_of, on_real_pairs, refuse_euclidean_options
from .manifolds._field import Field, flat
from .manifolds._run import ManifoldRun
from .problem._problem import Problem
from .subproblem._workspace import Workspace

Callback = Callable[[SolveState], object]


def solve(
    V: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    jac_sparsity: Any = None,
    preconditioner: Any = None,
    psi: Term | Region | None = None,
    space: GeodesicSpace | None = None,
    order: int = 1,
    derivatives: Sequence[Callable[..., Any]] = (),
    autodiff: str | None = None,
    tol: float = 1e-8,
    rtol: float = 0.0,
    gap_tol: float | None = None,
    diameter: float | None = None,
    M0: float | None = None,
    newton_steps: bool = True,
    max_iter: int = 1000,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> SolveResult:
    """Find x with 0 ∈ V(x) + ∂ψ(x): an equation, a complementarity problem, an equilibrium.

    It takes Newton steps. They are safeguarded by the method of Doikov and Nesterov, *Universal
    Reduced-Operator Method and High-Order Global Curvature Bounds*, which runs only where they
    fail. Its guarantees need a monotone V, such as the gradient of a convex function. Once V is
    seen not to be monotone, a fallback tries other starts, also with MINPACK's hybrid method. The
    residual is truthful for any V.

    Parameters
    ----------
    V : callable
        ``V(x)`` returns an array shaped like `x0`. It is called only in the domain of `psi`.
    x0 : array_like
        The start, of any shape. It is projected into the domain.
    args : tuple
        Further arguments for `V`, `jac` and `derivatives`. Anything but a tuple is one argument.
    jac : callable or bool, optional
        ``jac(x)`` returns the Jacobian on flattened points, as an array, a SciPy sparse matrix or
        a ``LinearOperator``. True means that V returns the pair of its value and its Jacobian.
        Without it, finite differences are used.
    jac_sparsity : array_like or sparse matrix, optional
        Nonzero wherever the Jacobian may be. Columns that share no row are then found together,
        by `autodiff` or by differences on a box, and the Jacobian is sparse. Unused with `jac`.
    preconditioner : LinearOperator or callable, optional
        An operator near the inverse of the Jacobian, or a function of x and `args` that returns
        one. Krylov steps use it for an equation or a box, and then come before any factorisation.
    psi : convex.Term or Region, optional
        The constraint or penalty ψ. On a curved space, it may be a geodesic ball; on a
        product, a tuple with a ball or None for each factor.
    space : GeodesicSpace, optional
        A :class:`Euclidean` space carries the matrix B of the norm in which steps and residuals
        are measured. In any other Riemannian space, `x0` is a point and ``V(x)`` a tangent vector
        that points uphill. Regularised Newton steps then follow geodesics, with no certificate.
    order : int
        The order p of the Taylor model, which uses derivatives of V up to the p-th. (In
        :meth:`CurvatureBound.of_derivative`, `order` is q = p − 1.)
    derivatives : sequence of callables
        For p ≥ 2, ``derivatives[k - 2](x, h)`` returns the matrix DᵏV(x)[h]ᵏ⁻¹.
    autodiff : {None, "jax", "torch"}
        The library that V is written with. It supplies every derivative that is not given.
    tol : float
        Stop when the dual norm of V(x) + ψ′(x) is at most this (the paper's δ).
    rtol : float
        Raises `tol` to this share of the residual at the start. Pass ``tol=0`` to use it alone.
        Neither bounds the error in x, which ``result.x_error`` estimates.
    gap_tol : float, optional
        Also stop when the accuracy certificate is at most this (the paper's ε). It needs a
        bounded domain, or `diameter`, and it assumes that V is monotone.
    diameter : float, optional
        Despite its name, a radius: a bound on the distance from `x0` to a solution (the paper's
        D). On an unbounded domain the certificate refers to the points this close to `x0`. A
        run that shows it to be too small says so, and goes on without a certificate.
    M0 : float, optional
        The first regularisation constant of the published method. By default it is small enough
        not to enter the bound on the iterations.
    newton_steps : bool
        False runs only the published method: the algorithm as the paper states it.
    max_iter : int
        The most iterations, of all kinds together.
    max_time : float, optional
        The most seconds. It is checked between calls of V and during linear algebra, and also
        ends a ``solve`` that V itself calls.
    callback : callable, optional
        Gets a :class:`SolveState` after each iteration. It stops the run by returning True or
        raising ``StopIteration``.
    progress : bool
        Show a progress bar with the residual.

    Returns
    -------
    SolveResult
        If the run fails or is interrupted, it holds the best point so far and the reason.

    Examples
    --------
    A complementarity problem: x ≥ 0, V(x) ≥ 0 and x·V(x) = 0.

    >>> import numpy as np
    >>> import metricgcb as gcb
    >>> M, q = np.array([[2.0, 1], [-1, 2]]), np.array([-4.0, 3])
    >>> result = gcb.solve(lambda x: M @ x + q, [0, 0], jac=lambda x: M, psi=gcb.convex.Box(0))
    >>> result.success, result.x.round(6)
    (True, array([2., 0.]))
    """
    V, goal = V if isinstance(V, WithGoal) else (V, None)
    manifold = manifold_of(space, psi)
    try:
        start = checked_start(x0) if manifold is None else manifold._validate_one(x0, "x0")
    except (TypeError, ValueError):
        refuse_tracers(lambda: x0)
        raise
    order, shape = whole_number(order, "order"), start.shape
    if manifold is not None:
        refuse_euclidean_options(
            manifold,
            order=order,
            derivatives=derivatives,
            gap_tol=gap_tol,
            diameter=diameter,
            M0=M0,
            newton_steps=newton_steps,
            jac_sparsity=jac_sparsity,
            preconditioner=preconditioner,
        )
        if np.iscomplexobj(start) and callable(V):
            V, shape = on_real_pairs(V, jac, autodiff), (*shape, 2)
    oracle = oracle_of(
        V, shape, order if order > 1 else 0, args, jac, derivatives, autodiff, jac_sparsity
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one state, but got {callback!r}.")
    settings = Settings(
        order=order,
        tol=at_least_zero(tol, "tol"),
        rtol=at_least_zero(rtol, "rtol"),
        gap_tol=None if gap_tol is None else positive_number(gap_tol, "gap_tol"),
        diameter=None if diameter is None else positive_number(diameter, "diameter"),
        M0=None if M0 is None else positive_number(M0, "M0"),
        newton_steps=bool(newton_steps),
        max_iter=whole_number(max_iter, "max_iter", minimum=0),
    )
    seconds = math.inf if max_time in (None, math.inf) else at_least_zero(max_time, "max_time")
    if manifold is None:
        assert not isinstance(psi, Region)
        term = kernel_of(psi, shape)
        inverse, metric = preconditioner_of(preconditioner, shape, args), metric_of(space, shape)
    else:
        balls = balls_of(psi, manifold)

    def run(observe: Observer | None) -> SolveResult:
        record = Record(start.shape, observe)
        if manifold is not None:
            field = Field(oracle, manifold, balls)
            return ManifoldRun(field, start, settings, goal and goal.kind, record).finish()
        assert not isinstance(psi, Region)
        workspace = Workspace(Problem(oracle, term, metric, inverse))
        return Run(workspace, start.flatten(), settings, psi, goal, record).finish()

    def first_value() -> Any:
        return oracle.V((flat(start) if manifold else term.project(start.flatten())).reshape(shape))

    observer = _observer(callback, progress) if progress or callback is not None else nullcontext()
    # Overflow at a trial point is expected, and is dealt with where it shows.
    with np.errstate(all="ignore"), observer as observe:
        try:
            with time_limit(seconds):
                result = _judged(partial(run, observe), oracle.automatic)
        except (TypeError, ValueError):
            refuse_tracers(first_value)
            raise
    if result.status in ("max_time", "interrupted"):
        pass_on(result.status == "interrupted")
    return result


def _judged(run: Callable[[], SolveResult], model: UserFunction | None) -> SolveResult:
    """If the user's own call of V disagrees with its stand-in at the answer, solve that instead."""
    result = run()
    if model is None or result.fun is None or result.status in ("max_time", "interrupted"):
        return result
    if model.confirm(flat(result.x)[None], flat(result.fun)[None]):
        return result
    again = run()
    vars(again).update(nfev=again.nfev + result.nfev, njev=again.njev + result.njev)
    return again


@contextmanager
def _observer(callback: Callback | None, progress: bool) -> Iterator[Observer]:
    """One function that moves the bar, calls the callback, and says whether to stop."""
    first, shown = 0.0, 0

    def observe(state: SolveState, tol: float) -> bool:
        nonlocal first, shown
        if progress:
            # The bar is the share of the decades from the first residual to `tol`.
            first = first or state.residual
            share = np.log(np.divide(first, state.residual)) / np.log(first / max(tol, 1e-300))
            done = 100 if state.residual <= tol else int(100 * np.clip(np.nan_to_num(share), 0, 1))
            advance(max(done - shown, 0), f"iteration {state.nit}, residual {state.residual:.2e}")
            shown = max(shown, done)
        try:
            answer = None if callback is None else callback(state)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    with progress_bar(bool(progress), 100, "solve") as advance:
        yield observe
