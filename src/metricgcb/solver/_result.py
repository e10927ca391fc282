"""What a run gives back: its result, its history, and the state that a callback sees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array
from .._printing import PrintsAsTable
from ..storage._format import Stored

_LARGE_ERROR = 1e-3  # of the norm of x, or of a curved space's own scale


@dataclass(frozen=True, eq=False)
class SolveState(Stored, stored_as="SolveState"):
    """One iteration of :func:`solve`, as its callback sees it. Arrays are copies shaped like x0.

    Attributes
    ----------
    nit : int
        The number of this iteration, from 1.
    kind : {"newton", "reduced", "general"}
        A Newton step, an iteration of the published reduced-operator method, or one of a method
        for general equations.
    x : ndarray
        The new point. After a general iteration, the best so far.
    reduced : ndarray
        The reduced operator V(x) + ψ′(x).
    residual : float
        Its dual norm.
    center, next_center : ndarray
        The point at which V was expanded (the paper's vₖ), and the one that comes next.
    M, a : float
        The accepted regularisation M⁺ and the weight aₖ₊₁. NaN where the step has none.
    gap : float
        The certificate of `average`, if V is monotone; infinite if there is none.
    average : ndarray
        The averaged point x̄. After a Newton step, or one that meets ``tol``, it is `x`.
    """

    nit: int
    kind: str
    x: Array
    reduced: Array
    residual: float
    center: Array
    next_center: Array
    M: float
    a: float
    gap: float
    average: Array


@dataclass(frozen=True, eq=False, repr=False)
class SolveHistory(PrintsAsTable, Stored, stored_as="SolveHistory"):
    """One entry for each iteration of :func:`solve`. ``history["M"]`` is ``history.M``.

    Attributes
    ----------
    kind, residual, gap, M, a : ndarray
        As in :class:`SolveState`.
    M0 : float
        The first M of the published method; NaN if it took no step.
    """

    kind: NDArray[np.str_]
    residual: Array
    gap: Array
    M: Array
    a: Array
    M0: float

    def __getitem__(self, name: str) -> Any:
        if name not in self.keys():
            raise KeyError(f"{name!r} is not one of {self.keys()}.")
        return getattr(self, name)

    def __len__(self) -> int:
        return len(self.kind)

    def keys(self) -> tuple[str, ...]:
        """Return the names of the columns, so that ``dict(history)`` works."""
        return "kind", "residual", "gap", "M", "a"

    def __repr__(self) -> str:
        def row(k: int) -> str:
            numbers = (self[name][k] for name in self.keys()[1:])
            cells = "".join(f"{n:11.2e}" if np.isfinite(n) else f"{'-':>11}" for n in numbers)
            return f"{k + 1:5}  {self.kind[k]:8}{cells}"

        count = len(self)
        rows = [row(k) for k in range(count) if count <= 30 or not 10 <= k < count - 10]
        if count > 30:
            rows.insert(10, "  ...")
        header = "  nit  kind    " + "".join(f"{name:>11}" for name in self.keys()[1:])
        return "\n".join([header, *rows])


class _Lazy:
    """A field that may be given as a function, which is called when the field is first read."""

    def __init__(self, optional: bool = False) -> None:
        self._optional = optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: type | None = None) -> Any:
        if result is None:  # `dataclass` asks for the default
            if self._optional:
                return None
            raise AttributeError(self._name)
        fields = vars(result)
        if callable(fields[self._name]):
            fields[self._name] = fields[self._name]()
        return fields[self._name]

    def __set__(self, result: object, value: object) -> None:
        vars(result)[self._name] = value


@dataclass(frozen=True, eq=False, repr=False)
class SolveResult(PrintsAsTable, Stored, stored_as="SolveResult"):
    """The outcome of :func:`solve`.

    Attributes
    ----------
    x : ndarray
        The solution, or else the point with the least residual. It lies in the domain of ψ.
    success : bool
        Whether ``residual <= tol`` or ``gap <= gap_tol`` holds at `x`. With ``rtol``, ``tol`` is
        the larger of the two tolerances.
    status : str
        On success "converged" (the residual) or "certified" (the gap, which assumes that V is
        monotone). Otherwise "max_iter", "max_time", "callback", "interrupted", "diverged",
        "not_monotone", "rounding", "non_finite" or "stalled"; and from :func:`minimization` and
        :func:`minmax` also "stationary", for a point that is no local minimum or saddle.
    message : str
        The same in words, with what to try next.
    residual : float
        The dual norm of V(x) + ψ′(x) for a true subgradient ψ′(x); infinite if none is known.
    gap : float
        For a monotone V, an upper bound on the merit function at `x`. Infinite if the domain is
        unbounded and no ``diameter`` was given, or if V was seen not to be monotone. For a
        ``Polyhedron`` it takes a linear programme, which is solved when `gap` is first read.
    nit, nfev, njev : int
        The numbers of iterations, of calls of V, and of Jacobians.
    history : SolveHistory
        The course of the run.
    witness : tuple of two ndarrays, or None
        Points x and y with <V(x) − V(y), x − y> < 0, if the run came across any. This is
        evidence that V is not monotone, and has nothing to do with the class :class:`Witness`.
    fun : ndarray or None
        V at `x`. At a solution it is 0 only where ψ does not hold `x` back. None if V was never
        finite.
    multipliers : convex.Multipliers, tuple or None
        The dual prices of a ``Polyhedron``, a ``Box`` or a ``Simplex``; for ``Blocks``, a tuple
        with an entry for each block. None for any other term.
    x_error : float or None
        The length of one more Newton step from `x`: an estimate of the distance to a solution,
        in the units of x. It takes one more Jacobian, so it is computed when it is first read,
        printed or stored. None if V was never finite.
    """

    x: Array
    success: bool
    status: str
    message: str
    residual: float
    gap: float
    nit: int
    nfev: int
    njev: int
    history: SolveHistory
    witness: tuple[Array, Array] | None = None
    fun: Array | None = None
    multipliers: Any = None
    x_error: Any = None
    _x_scale: float | None = None  # the length that x_error is judged by; older pickles lack it

    if not TYPE_CHECKING:
        gap, multipliers, x_error = _Lazy(), _Lazy(optional=True), _Lazy(optional=True)

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual, the certificate and M against the iteration, and return the axes."""
        from ..plotting import plot_history

        return plot_history(self, ax)

    def _x_error_in_words(self) -> str:
        scale = np.linalg.norm(self.x) if self._x_scale is None else self._x_scale
        large = self.success and self.x_error > _LARGE_ERROR * scale
        return f"{self.x_error:.3g}" + bool(large) * ", which is not small beside x: lower tol"

    def __repr__(self) -> str:
        import textwrap

        def shown(array: Array) -> str:
            return np.array2string(array, max_line_width=78, precision=6, threshold=12)

        newton, reduced, general = (
            np.count_nonzero(self.history.kind == kind) for kind in ("newton", "reduced", "general")
        )
        kinds = (
            f"{newton} Newton, {reduced} reduced-operator" + bool(general) * f", {general} general"
        )
        gap = "computed when it is read"
        if not callable(vars(self)["gap"]):
            gap = f"{self.gap:.3g}" if self.gap < np.inf else "no certificate"
        rows = {
            "status": self.status,
            "message": "\n".join(textwrap.wrap(self.message, 78)),
            "x": shown(self.x),
            **({} if self.fun is None else {"fun": shown(self.fun)}),
            "residual": f"{self.residual:.3g}",
            **({} if self.x_error is None else {"x_error": self._x_error_in_words()}),
            "gap": gap,
            "nit": f"{self.nit} ({kinds})",
            "nfev": str(self.nfev),
            "njev": str(self.njev),
        }
        indent = "\n" + " " * 10
        return "\n".join(f"{k:>8}  " + text.replace("\n", indent) for k, text in rows.items())
