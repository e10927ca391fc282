import numpy as np
import pytest

import metricgcb as gcb
from metricgcb import IntegralSmoothing

C = {1: 0.4854917717, 2: 0.5408435889, 3: 0.5640108966}


def power(p):
    """σ̂(r) = r^(p+1), that of V(x) = x^(p+1)."""
    return IntegralSmoothing.from_holder(np.prod(range(1, p + 2)), order=p)


@pytest.mark.parametrize("p", C)
@pytest.mark.parametrize("M0", [None, 1e-3, 1e3])
def test_the_bounds_equal_their_forms_in_the_largest_constant(p, M0):
    M, delta, epsilon, R, D = max(2, M0 or 0), 1e-5, 1e-4, 3.0, 7.0
    residual = (R / C[p]) ** 2 * (2 * M / delta) ** (2 / (p + 1))
    gap = (D / C[p] * (2 * M * D / epsilon) ** (1 / (p + 1))) ** (2 * (p + 1) / (p + 2))
    assert gcb.iterations_for_residual(power(p), delta, distance=R, M0=M0) == pytest.approx(
        residual
    )
    assert gcb.iterations_for_gap(power(p), epsilon, diameter=D, M0=M0) == pytest.approx(gap)


@pytest.mark.parametrize("p", C)
@pytest.mark.parametrize("nu", [0, 0.3, 1])
def test_the_holder_forms_have_the_stated_exponents(p, nu):
    def logs(H, accuracy, length):
        sigma = IntegralSmoothing.from_holder(H, nu, order=p)
        residual = gcb.iterations_for_residual(sigma, accuracy, distance=length)
        return np.log10([residual, gcb.iterations_for_gap(sigma, accuracy, diameter=length)])

    rates = np.array([2 / (p + nu), 2 * (p + 1) / ((p + 2) * (p + nu))])
    base = logs(1, 1e-3, 1)
    assert logs(10, 1e-3, 1) - base == pytest.approx(rates)
    assert logs(1, 1e-4, 1) - base == pytest.approx(rates)
    assert logs(1, 1e-3, 10) - base == pytest.approx([2, (p + 1 + nu) * rates[1]])


@pytest.mark.parametrize("p", C)
def test_the_corrected_first_constant_makes_its_term_one(p):
    epsilon, D, affine = 1e-3, 5.0, IntegralSmoothing.from_holder(0, order=p)
    M0 = 2 * epsilon / 5 * C[p] ** (p + 1) / D ** (p + 2)
    count = gcb.iterations_for_gap(affine, epsilon, diameter=D, M0=M0)
    assert count == pytest.approx(0.8 ** (2 / (p + 2)))


@pytest.mark.parametrize("p", C)
def test_the_monotone_constant_meets_its_condition_with_equality(p):
    sigma, tol = IntegralSmoothing.from_holder([1, 2], [0.2, 0.9], order=p), 1e-3
    M = gcb.monotone_regularization(sigma, tol)
    assert sigma((2 * tol / (5 * M)) ** (1 / (p + 1))) == pytest.approx(2 * tol / (5 * (p + 1)))
    assert gcb.monotone_regularization(power(p), tol) == pytest.approx(p + 1)


def test_a_forecast_counts_the_iteration_that_stops_the_run():
    """For an affine V both steps are as long as the region: K is 3.39, and 2.26 for the gap."""
    known, region = [IntegralSmoothing.from_holder(0, order=1)], gcb.Euclidean(1).box(0, 1)
    options = {"orders": [1], "known": known, "gap_tol": 1e-3, "max_evals": 300, "rng": 0}
    forecast = gcb.forecast_iterations(lambda x: x, region, **options)
    assert (forecast.iterations[0], forecast.gap_iterations[0]) == (4, 3)


def test_no_curvature_and_a_jump_give_zero_and_infinity():
    affine, jump = (IntegralSmoothing(lambda r, c=c: c, 0) for c in (0, 1))
    assert gcb.iterations_for_residual(affine, 1e-8, distance=1) == 0
    assert gcb.monotone_regularization(affine, 1e-8) == 0
    assert gcb.iterations_for_residual(jump, 1e-8, distance=1) == np.inf
    assert gcb.iterations_for_gap(jump, 1e-8, diameter=1) == np.inf


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gcb.iterations_for_residual(np.square, 1, distance=1), TypeError, "Wrap a curve"),
        (lambda: gcb.iterations_for_residual(power(1), 0, distance=1), ValueError, "tol"),
        (lambda: gcb.iterations_for_residual(power(1), 1, distance=-1), ValueError, "distance"),
        (lambda: gcb.iterations_for_gap(power(1), 1, diameter=np.inf), ValueError, "diameter"),
        (lambda: gcb.iterations_for_gap(power(1), 1, diameter=1, M0=0), ValueError, "M0"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
