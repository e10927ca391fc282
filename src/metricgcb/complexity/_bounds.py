"""Doikov and Nesterov's complexity theorem, as functions of the integral smoothing."""

from __future__ import annotations

import numpy as np

from .._arrays import positive_number
from .._theory import progress_constant
from ._smoothing import IntegralSmoothing


def iterations_for_residual(
    sigma: IntegralSmoothing, tol: float, *, distance: float, M0: float | None = None
) -> float:
    """Return the most iterations that the published method can make with a residual above `tol`.

    With p = ``sigma.order``, δ = `tol` and R = `distance`, this is
    K = (4/5)^(2/(p+1)) (R / (c_p s))², where s is the smaller of σ̂⁻¹(δ/5) and
    (2δ / 5M₀)^(1/(p+1)). The method stops by iteration ⌊K⌋ + 1.

    Parameters
    ----------
    sigma : IntegralSmoothing
        σ̂_(p-1), valid wherever the method steps. The result is a guarantee, for a monotone V,
        if ``sigma.upper_bound`` is true, and otherwise a forecast. With
        :meth:`IntegralSmoothing.from_holder` it grows as R² (H/δ)^(2/(p+ν)).
    tol : float
        The residual to reach.
    distance : float
        An upper bound on the distance from the start to a solution.
    M0 : float, optional
        The first regularisation constant. By default it is taken as small enough not to matter.

    Returns
    -------
    float
        K, which is infinite if σ̂ exceeds δ/5 at every radius.

    Examples
    --------
    >>> from metricgcb import IntegralSmoothing, iterations_for_residual
    >>> for order in (1, 2, 3):
    ...     sigma = IntegralSmoothing.from_holder(1.0, order=order)
    ...     print(order, round(iterations_for_residual(sigma, 1e-4, distance=1.0)))
    1 84853
    2 1211
    3 128
    """
    tol, distance = positive_number(tol, "tol"), positive_number(distance, "distance")
    radius = step_radius(sigma, tol, M0)
    return residual_count(sigma.order, radius, distance)


def iterations_for_gap(
    sigma: IntegralSmoothing, gap_tol: float, *, diameter: float, M0: float | None = None
) -> float:
    """Return the most iterations that the published method can make with a gap above `gap_tol`.

    With ε = `gap_tol` and D = `diameter`, the method is run with ``tol`` = δ = ε/D, and
    K = (4/5)^(2/(p+2)) (D / (c_p s))^(2(p+1)/(p+2)), for s as in
    :func:`iterations_for_residual`. By iteration ⌊K⌋ + 1 one of its two stopping rules holds, and
    either puts the merit function below ε.

    Parameters
    ----------
    sigma : IntegralSmoothing
        σ̂_(p-1) on the domain of ψ. The result is a guarantee, for a monotone V, if
        ``sigma.upper_bound`` is true, and otherwise a forecast. With
        :meth:`IntegralSmoothing.from_holder` it grows as (H D^(p+1+ν) / ε)^(2(p+1)/((p+2)(p+ν))).
    gap_tol : float
        The accuracy certificate to reach.
    diameter : float
        An upper bound on the diameter of the domain of ψ.
    M0 : float, optional
        The first regularisation constant. By default it is taken as small enough not to matter.

    Returns
    -------
    float
        K, which is infinite if σ̂ exceeds δ/5 at every radius.

    Examples
    --------
    >>> from metricgcb import IntegralSmoothing, iterations_for_gap
    >>> sigma = IntegralSmoothing.from_holder(1.0, order=1)
    >>> round(iterations_for_gap(sigma, 1e-4, diameter=1.0))
    1931
    """
    gap_tol, diameter = positive_number(gap_tol, "gap_tol"), positive_number(diameter, "diameter")
    radius = step_radius(sigma, gap_tol / diameter, M0)
    return gap_count(sigma.order, radius, diameter)


def monotone_regularization(sigma: IntegralSmoothing, tol: float) -> float:
    """Return the constant M from which on the subproblem is monotone and its step is accepted.

    It is the least M with σ̂((2δ / 5M)^(1/(p+1))) ≤ 2δ / (5(p + 1)), for p = ``sigma.order`` and
    δ = `tol`. V must be monotone, and `sigma` an upper bound. The solver does not need this
    number, because it finds an M by doubling; this is where the doubling ends at the latest.

    Parameters
    ----------
    sigma : IntegralSmoothing
        σ̂_(p-1) on the domain of ψ.
    tol : float
        The residual that the method is to reach.

    Returns
    -------
    float
        M, which is 0 if any positive M will do.

    Examples
    --------
    >>> from metricgcb import IntegralSmoothing, monotone_regularization
    >>> sigma = IntegralSmoothing.from_holder(6.0, order=2)  # V(x) = x³
    >>> round(monotone_regularization(sigma, 1e-8), 9)
    3.0
    """
    tol, p = positive_number(tol, "tol"), _order(sigma)
    return regularization(p, float(sigma.inverse(2 * tol / (5 * (p + 1)))), tol)


def step_radius(sigma: IntegralSmoothing, tol: float, M0: float | None = None) -> float:
    """The length s that governs both bounds: every accepted step is about this long, or longer."""
    p, radius = _order(sigma), float(sigma.inverse(tol / 5))
    if M0 is None:
        return radius
    return min(radius, (2 * tol / (5 * positive_number(M0, "M0"))) ** (1 / (p + 1)))


def regularization(p: int, radius: float, tol: float) -> float:
    """The M that belongs to a step radius. For `step_radius` it bounds every M_k."""
    return 2 * tol / 5 * _power_of_ratio(1.0, radius, p + 1)


def residual_count(p: int, radius: float, distance: float) -> float:
    return 0.8 ** (2 / (p + 1)) * _power_of_ratio(distance / progress_constant(p), radius, 2)


def gap_count(p: int, radius: float, diameter: float) -> float:
    exponent = 2 * (p + 1) / (p + 2)
    return 0.8 ** (2 / (p + 2)) * _power_of_ratio(diameter / progress_constant(p), radius, exponent)


def _power_of_ratio(length: float, radius: float, exponent: float) -> float:
    """Infinite for a radius of 0, where Python's own floats would raise."""
    with np.errstate(divide="ignore", over="ignore"):
        return float((length / np.float64(radius)) ** exponent)


def _order(sigma: IntegralSmoothing) -> int:
    if not isinstance(sigma, IntegralSmoothing):
        raise TypeError(
            f"sigma must be an IntegralSmoothing, but got {type(sigma).__name__}. Wrap a curve or "
            "a formula as IntegralSmoothing(kappa, q), or use IntegralSmoothing.from_holder."
        )
    return sigma.order
