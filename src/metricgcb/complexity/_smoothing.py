"""The integral smoothing of a curvature bound, which bounds the error of a Taylor polynomial."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, positive_number, real_array, whole_number
from ..curvature._curve import CurvatureCurve
from ..curvature._enclosure import CurvatureEnclosure
from ..storage._format import Arguments, Stored
from ._profiles import Formula, PowerPieces

# The inverse looks no further than this, nor below its reciprocal.
_FARTHEST = 2.0**200


class IntegralSmoothing(Stored, stored_as="IntegralSmoothing"):
    """The function σ̂_q: the curvature bound κ of D^q V, integrated q times from 0.

    The Taylor polynomial of V of order p = q + 1 errs by at most σ̂_q(r) at distance r, and the
    complexity of the method of order p is a function of σ̂_q alone. σ̂_0 is κ itself.

    Parameters
    ----------
    kappa : CurvatureCurve, CurvatureEnclosure or callable
        The curvature of D^q V: an estimated curve; an enclosure, which makes this an upper bound
        at every radius; or a non-decreasing function of one radius.
    q : int, optional
        Which derivative `kappa` belongs to. Only a function needs it.
    diameter : float, optional
        For a function, the diameter of the domain, past which κ is constant.
    upper_bound : bool, default False
        Your statement that the function is at least the true κ. Only then is an iteration count
        called a guarantee. An estimated curve is a lower bound, and cannot be declared so.

    Attributes
    ----------
    q : int
        The derivative whose curvature is smoothed.
    order : int
        The order of the method that it describes, ``q + 1``.
    upper_bound : bool
        Whether it rests on an upper bound of κ.

    Notes
    -----
    A curve is joined by straight lines on log axes, which are integrated in closed form, so a
    power law is reproduced exactly. Values below 100 times their noise level are left out, unless
    there are no others. Below the smallest radius the first line continues to 0. Past the largest
    the last line continues to the region's diameter, and from there κ is constant. The slope of
    both continuations is at most 2, as the growth law demands, and is 2 for a single value.
    A function is integrated by adaptive quadrature, to about twelve digits. Of an enclosure,
    :meth:`CurvatureEnclosure.upper_at` is integrated in closed form, and rounded up.

    Examples
    --------
    The Jacobian of V(x) = x³ has κ(r) = 3r², so a quadratic model of V errs by r³.

    >>> from metricgcb import IntegralSmoothing
    >>> sigma = IntegralSmoothing(lambda r: 3 * r**2, q=1)
    >>> print(f"{sigma(2.0):g} {sigma.derivative(2.0):g} {sigma.inverse(8.0):g}")
    8 12 2
    """

    def __init__(
        self,
        kappa: CurvatureCurve | CurvatureEnclosure | Callable[[float], float],
        q: int | None = None,
        *,
        diameter: float | None = None,
        upper_bound: bool = False,
    ) -> None:
        self._kappa: PowerPieces | Formula
        if isinstance(kappa, CurvatureCurve):
            _refuse_claims_about(kappa, q, diameter, upper_bound)
            q = kappa.derivative
            self._kappa = PowerPieces.through(
                kappa.radii, kappa.values, kappa.noise, kappa.diameter
            )
        elif isinstance(kappa, CurvatureEnclosure):
            _refuse_claims_about(kappa.curve, q, diameter, False)
            q, upper_bound = kappa.derivative, True
            self._kappa = PowerPieces.above(kappa)
        elif not callable(kappa):
            raise TypeError(
                "kappa must be a CurvatureCurve, an enclosure or a function of the radius, but got "
                f"{type(kappa).__name__}. For a Hölder constant use IntegralSmoothing.from_holder."
            )
        else:
            self._kappa = Formula(kappa, _extent(diameter))
        self.q = whole_number(q, "q, the derivative of V whose curvature kappa is,", minimum=0)
        self.upper_bound = bool(upper_bound)

    @classmethod
    def from_holder(
        cls,
        constant: ArrayLike,
        exponent: ArrayLike = 1.0,
        *,
        order: int,
        diameter: float | None = None,
    ) -> IntegralSmoothing:
        """Return the upper bound on σ̂_(p-1) that Hölder continuity of D^p V gives.

        If ‖D^p V(x) − D^p V(y)‖ ≤ H‖x − y‖^ν, the bound is
        2^(1−ν) H r^(p+ν) / ((1 + ν) ⋯ (p + ν)).

        Parameters
        ----------
        constant, exponent : float or sequence of float
            H ≥ 0 and ν in [0, 1]. Sequences describe a sum of operators, each with its own pair.
        order : int
            The derivative p ≥ 1 that is Hölder continuous, which is the order of the method.
        diameter : float, optional
            The diameter of the domain, past which κ is constant.

        Examples
        --------
        >>> from metricgcb import IntegralSmoothing
        >>> print(IntegralSmoothing.from_holder(6.0, order=1)(2.0))
        12.0
        """
        H, nu = real_array(constant, "constant"), real_array(exponent, "exponent")
        if not np.all((H >= 0) & (np.inf > H)):
            raise ValueError(f"constant must be finite and at least 0, but got {constant!r}.")
        if not np.all((nu >= 0) & (nu <= 1)):
            raise ValueError(f"exponent must lie between 0 and 1, but got {exponent!r}.")
        if not H.size or not nu.size or (H.size != nu.size and 1 not in (H.size, nu.size)):
            raise ValueError(
                f"constant has {H.size} entries and exponent has {nu.size}. Give one pair for "
                "each operator in the sum."
            )
        H, nu = np.broadcast_arrays(H.ravel(), nu.ravel())
        sigma = cls.__new__(cls)
        sigma.q, sigma.upper_bound = whole_number(order, "order") - 1, True
        sigma._kappa = PowerPieces.of_powers(
            2 ** (1 - nu) * H / (1 + nu), 1 + nu, _extent(diameter)
        )
        return sigma

    @property
    def order(self) -> int:
        """The order p = q + 1 of the method that this smoothing describes."""
        return self.q + 1

    def __call__(self, r: ArrayLike) -> Array:
        """Return σ̂_q(r), for one radius or an array of them."""
        return self._integral(self.q, _nonnegative(r, "r"))[()]

    def derivative(self, r: ArrayLike) -> Array:
        """Return σ̂_q′(r), which bounds the error in the Taylor polynomial's Jacobian; q ≥ 1."""
        if self.q == 0:
            raise ValueError(
                "The derivative of the smoothing needs q of at least 1. For q = 0 the smoothing "
                "is the curvature bound itself, which need not be differentiable."
            )
        return self._integral(self.q - 1, _nonnegative(r, "r"))[()]

    def lipschitz(self, r: ArrayLike) -> Array:
        """Return L_q(r) = σ̂_q(r) / r^(q+2), for r > 0: the constant that holds from r upwards.

        It does not increase with r. If D^(q+1) V has Lipschitz constant H, it is at most
        H / (q + 2)!; otherwise it may grow without bound as r shrinks.
        """
        radii = _nonnegative(r, "r")
        if not radii.all():
            raise ValueError("r must be above 0, since L_q(r) divides by a power of r.")
        return (self._integral(self.q, radii) / radii ** (self.q + 2))[()]

    def inverse(self, error: ArrayLike) -> Array:
        """Return the largest radius r with σ̂_q(r) ≤ `error`, or infinity if every radius has it."""
        target = _nonnegative(error, "error")
        low, high = np.zeros(target.shape), np.full(target.shape, np.inf)
        r, searching = np.ones(target.shape), np.ones(target.shape, dtype=bool)
        # Steps outwards from 1 bracket it. Then bisection, because σ̂_0 may have flat stretches,
        # where the right end is wanted.
        while searching.any():
            with np.errstate(over="ignore", invalid="ignore"):
                fits = self._integral(self.q, np.where(searching, r, 0)) <= target
            low, high = np.where(searching & fits, r, low), np.where(searching & ~fits, r, high)
            r = np.select([high == np.inf, low == 0], [16 * low, high / 16], (low + high) / 2)
            searching = (low < r) & (r < high) & (r >= 1 / _FARTHEST) & (r <= _FARTHEST)
        return np.where(high == np.inf, np.inf, low)[()]

    def __repr__(self) -> str:
        basis = "an upper bound" if self.upper_bound else "not known to be an upper bound"
        return (
            f"<IntegralSmoothing with q = {self.q}, for the method of order {self.order}: {basis}>"
        )

    def _arguments(self) -> Arguments:
        arguments: Arguments = {"q": self.q, "upper_bound": self.upper_bound}
        if isinstance(self._kappa, Formula):
            return arguments | {"kappa": self._kappa.kappa, "diameter": self._kappa.diameter}
        return arguments | {"pieces": np.array(dataclasses.astuple(self._kappa))}

    def _build(self, arguments: Arguments) -> None:
        self.q, self.upper_bound = arguments["q"], arguments["upper_bound"]
        if "pieces" in arguments:
            self._kappa = PowerPieces(*arguments["pieces"])
        else:
            self._kappa = Formula(arguments["kappa"], arguments["diameter"])

    def _integral(self, times: int, radii: Array) -> Array:
        result = np.zeros(radii.shape)
        result[radii > 0] = self._kappa.integral(times, radii[radii > 0])
        return result


def _nonnegative(value: ArrayLike, name: str) -> Array:
    array = real_array(value, name)
    if not np.all((array >= 0) & (array < np.inf)):
        raise ValueError(f"{name} must be finite and at least 0, but got {value!r}.")
    return array


def _extent(diameter: float | None) -> float:
    return math.inf if diameter is None else positive_number(diameter, "diameter")


def _refuse_claims_about(
    curve: CurvatureCurve, q: int | None, diameter: float | None, upper_bound: bool
) -> None:
    if upper_bound:
        raise ValueError(
            "upper_bound=True is false for an estimated curve, which bounds κ from below. "
            "Pass an enclosure or a formula, or use IntegralSmoothing.from_holder."
        )
    if q is not None and q != curve.derivative:
        raise ValueError(
            f"q is {q}, but the curve measures derivative {curve.derivative} of its map. "
            f"Estimate it with CurvatureBound.of_derivative(V, region, order={q})."
        )
    if diameter is not None:
        raise ValueError("diameter is for a formula: a curve knows its region's. Leave it out.")
