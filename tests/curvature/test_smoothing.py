import math
import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import metricgcb as gcb
from metricgcb import IntegralSmoothing
from metricgcb.complexity._profiles import PowerPieces

RADII = np.geomspace(1e-9, 1e3, 7)


def smoothed_power(exponent, q, r):
    return r ** (exponent + q) / math.prod(exponent + i for i in range(1, q + 1))


def through(radii, values, diameter, noise=0.0):
    values = np.array(values, float)
    return PowerPieces.through(np.array(radii, float), values, noise + 0 * values, diameter)


@pytest.mark.parametrize("q", range(5))
@pytest.mark.parametrize("exponent", [0.3, 1.0, 1.37, 2.0])
def test_a_formula_is_exact_on_power_laws(q, exponent):
    sigma = IntegralSmoothing(lambda r: 5 * r**exponent, q)
    exact = 5 * smoothed_power(exponent, q, RADII)
    assert_allclose(sigma(RADII), exact, rtol=1e-12)
    assert_allclose(sigma.lipschitz(RADII), exact / RADII ** (q + 2), rtol=1e-12)
    assert_allclose(sigma.inverse(exact[1]), RADII[1], rtol=1e-12)
    if q:
        assert_allclose(sigma.derivative(RADII), exact * (exponent + q) / RADII, rtol=1e-12)


@pytest.mark.parametrize("q", range(5))
@pytest.mark.parametrize("exponent", [1.0, 1.37, 2.0])
def test_measured_values_are_exact_on_power_laws_inside_and_outside_their_range(q, exponent):
    knots = np.array([0.5, 1e-3, 1e-2, 0.5, 2.0])
    pieces = through(knots, knots**exponent, diameter=1e4)
    assert_allclose(pieces.integral(q, RADII), smoothed_power(exponent, q, RADII), rtol=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_the_holder_form_has_its_closed_inverse(order):
    sigma = IntegralSmoothing.from_holder(7.0, 0.4, order=order)
    coefficient = 2**0.6 * 7 / math.prod(i + 0.4 for i in range(1, order + 1))
    errors = np.array([[1e-30, 1e-8], [1.0, 1e12]])
    assert_allclose(sigma.inverse(errors), (errors / coefficient) ** (1 / (order + 0.4)), 1e-14)
    assert (sigma.q, sigma.order, sigma.upper_bound) == (order - 1, order, True)


@pytest.mark.parametrize("q", [1, 2, 4])
@pytest.mark.parametrize("r", [0.05, 0.1000001, 1.5, 3.0, 50.0])
def test_a_bent_curve_agrees_with_high_precision_quadrature(q, r):
    def kappa(t):
        return 10 * t**2 if t < 0.1 else t if t < 1 else min(t, 4) ** 0.5

    cuts = [0, *(cut for cut in (0.1, 1, 4) if cut < r), r]
    exact = float(mpmath.quad(lambda t: (r - t) ** (q - 1) * kappa(t), cuts)) / math.factorial(
        q - 1
    )
    knots = [0.01, 0.1, 1, 2]
    pieces = through(knots, [kappa(t) for t in knots], diameter=4)
    assert_allclose(pieces.integral(q, np.array(r)), exact, rtol=1e-13)
    assert_allclose(IntegralSmoothing(kappa, q)(r), exact, rtol=1e-10)


def test_continuations_are_no_steeper_than_the_growth_law_allows():
    pieces = through([1, 2], [1, 1e6], diameter=8)
    assert_allclose(pieces.integral(0, np.array([0.1, 4, 8, 100])), [0.01, 4e6, 16e6, 16e6])
    assert_allclose(through([2], [4], diameter=3).integral(0, np.array([1, 5.0])), [1, 9])


def test_values_near_rounding_do_not_set_the_slope():
    pieces = through([1e-4, 1e-3, 1e-2, 1], [0, 3e-5, 1e-3, 1], diameter=1, noise=1e-6)
    assert_allclose(pieces.integral(0, np.array([1e-6, 1e-3])), [1e-9, 1e-3**1.5])


def test_radii_past_the_diameter_count_as_the_diameter():
    pieces = through([0.5, 5, 50], [0.25, 1, 1], diameter=1)
    assert_allclose(pieces.integral(0, np.array([0.1, 0.7, 3])), [0.01, 0.49, 1])


@pytest.mark.parametrize("q", [0, 1])
def test_an_estimated_curve_gives_the_taylor_error_of_a_power(q):
    bound = gcb.CurvatureBound.of_derivative(
        lambda x: x ** (q + 2),
        gcb.Euclidean(1).box(-1, 1),
        order=q,
        jac=lambda x: np.diag(3 * x**2),
    )
    sigma = IntegralSmoothing(bound.estimate([1.0, 0.01, 0.1], rng=0))
    r = np.array([1e-4, 0.05, 2.0])
    assert_allclose(sigma(r), r ** (q + 2), rtol=5e-3)
    assert (sigma.q, sigma.upper_bound) == (q, False)
    assert pickle.loads(pickle.dumps(sigma))(0.3) == sigma(0.3)


def test_an_affine_map_has_no_error_at_any_radius():
    line = gcb.RealLine()
    curve = gcb.CurvatureBound(lambda x: 3 * x + 1, line.box(0, 1), line).estimate([0.5], rng=0)
    sigma = IntegralSmoothing(curve)
    assert (sigma(10.0), sigma.inverse(0.0), sigma.inverse(1e-8)) == (0, np.inf, np.inf)
    for claim in ({"upper_bound": True}, {"q": 1}, {"diameter": 1.0}):
        with pytest.raises(ValueError, match=next(iter(claim))):
            IntegralSmoothing(curve, **claim)


def test_the_inverse_is_the_largest_radius_within_the_error():
    sigma = IntegralSmoothing(lambda r: 1 + min(r, 1) + max(r - 3, 0), 0, diameter=5)
    assert_allclose(sigma.inverse([0.5, 1.5, 2, 3, 4, 9]), [0, 0.5, 3, 4, np.inf, np.inf])
    assert sigma(0) == 0


def test_scalars_give_scalars():
    sigma = IntegralSmoothing.from_holder(1, order=2)
    for method in (sigma, sigma.derivative, sigma.inverse, sigma.lipschitz):
        assert isinstance(method(2), float)
    assert "order 2: an upper bound" in repr(sigma)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: IntegralSmoothing(np.square), ValueError, "q, the derivative"),
        (lambda: IntegralSmoothing(3.0, 1), TypeError, "from_holder"),
        (lambda: IntegralSmoothing(np.square, 1, diameter=0), ValueError, "diameter"),
        (lambda: IntegralSmoothing(np.square, 1)(-1), ValueError, "r must be finite"),
        (lambda: IntegralSmoothing(np.square, 1).inverse(np.nan), ValueError, "error must"),
        (lambda: IntegralSmoothing(np.square, 1).lipschitz(0), ValueError, "above 0"),
        (lambda: IntegralSmoothing(np.square, 0).derivative(1), ValueError, "at least 1"),
        (lambda: IntegralSmoothing(np.negative, 0)(2), ValueError, r"kappa\(2\) is -2"),
        (lambda: IntegralSmoothing(lambda r: np.nan, 1)(2), ValueError, "is nan"),
        (lambda: IntegralSmoothing(lambda r: [r, r], 1)(2), ValueError, "one finite number"),
        (lambda: IntegralSmoothing.from_holder(-1, order=1), ValueError, "constant"),
        (lambda: IntegralSmoothing.from_holder(1, 1.5, order=1), ValueError, "exponent"),
        (lambda: IntegralSmoothing.from_holder([1, 2], [1, 1, 1], order=1), ValueError, "pair"),
        (lambda: IntegralSmoothing.from_holder(1, order=0), ValueError, "order"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def enclosure_with(radii, upper, linear, quadratic, diameter, q):
    witnesses = (gcb.Witness(0.0, 1.0, 0.5, 0.0, 0.0),) * len(radii)
    curve = gcb.CurvatureCurve(np.array(radii), witnesses, None, 0, False, diameter, q)
    return gcb.CurvatureEnclosure(curve, np.array(upper), linear, quadratic, diameter, 0.01, 0, "")


@pytest.mark.parametrize("laws", [(3.0, 40.0), (3.0, np.inf), (np.inf, 40.0), (np.inf, np.inf)])
def test_an_enclosure_is_integrated_from_above_at_every_radius(laws):
    bounds = [1.0, 0.1, 0.2, 9.0], [1.5, 0.25, 0.3, 7.0], *laws, 4.0
    enclosure, r = enclosure_with(*bounds, q=0), np.linspace(0, 6, 60001)
    kappa = enclosure.upper_at(r)
    sigma, integrated = (IntegralSmoothing(enclosure_with(*bounds, q=q)) for q in (0, 1))
    assert sigma.upper_bound
    assert np.all(sigma(r[::7]) >= kappa[::7])
    assert_allclose(sigma(r[::7]), kappa[::7], rtol=1e-9)
    left, right = (1e-4 * np.cumsum(ends)[999::1000] for ends in (kappa[:-1], kappa[1:]))
    assert np.all(
        (left <= integrated(r[1000::1000])) & (integrated(r[1000::1000]) <= right * 1.0001)
    )
    assert pickle.loads(pickle.dumps(integrated))(0.3) == integrated(0.3)
    with pytest.raises(ValueError, match="q is 2"):
        IntegralSmoothing(enclosure, 2)
