"""The integral smoothing σ̂_q: its inequalities, and the Taylor errors that it bounds."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from power_operators import PowerOperator, fractions, power_operators, powers_of_ten, seeds

import metricgcb as gcb

SLACK = 1 + 1e-9
radii = powers_of_ten(-3, 2)


@st.composite
def smoothings(draw, min_q=1):
    """σ̂_q for functions with the two properties of every κ: κ rises, and κ(r)/r² falls."""
    q, bend = draw(st.integers(min_q, 4)), draw(powers_of_ten(-2, 1))
    low, high = sorted(draw(st.floats(0, 1)) for _ in range(2))
    diameter = draw(st.none() | powers_of_ten(-1, 1))
    if draw(st.booleans()):
        return gcb.IntegralSmoothing.from_holder(
            [1, bend], [low, high], order=q + 1, diameter=diameter
        )
    formulas = [
        lambda r: min((r / bend) ** (1 + high), (r / bend) ** low),
        lambda r: math.log1p((r / bend) ** 2),
        lambda r: 8 * math.sin(min(r / bend, 2 * math.pi) / 4) ** 2,
    ]
    return gcb.IntegralSmoothing(draw(st.sampled_from(formulas)), q, diameter=diameter)


def taylor_errors(V, x, y):
    """The norms of V(y) − T(y) and of DV(y) − DT(y), for the Taylor polynomial T at x."""
    h = y - x
    matrices = [V.jac(x), *(derivative(x, h) for derivative in V.derivatives)]
    value = V(x) + sum(D @ h / math.factorial(k) for k, D in enumerate(matrices, 1))
    slope = sum(D / math.factorial(k) for k, D in enumerate(matrices))
    return V.dual_norm(V(y) - value), np.linalg.norm(V.whitened(V.jac(y) - slope), 2)


def pairs_near_the_kink(V, seed, r):
    rng = np.random.default_rng(seed)
    return [r * rng.normal(size=(2, V.n)) * rng.random((2, V.n)) ** 3 for _ in range(5)]


@given(power_operators(orders=(1, 2, 3, 4)), seeds, powers_of_ten(-1, 1))
def test_the_smoothing_bounds_the_taylor_error_of_v(V, seed, scale):
    for x, y in pairs_near_the_kink(V, seed, scale):
        rounding = 1e-13 * (V.dual_norm(V(x)) + V.dual_norm(V(y)))
        assert taylor_errors(V, x, y)[0] <= V.sigma(V.norm(y - x)) * SLACK + rounding


@given(power_operators(orders=(2, 3, 4)), seeds, powers_of_ten(-1, 1))
def test_its_derivative_bounds_the_taylor_error_of_the_jacobian(V, seed, scale):
    for x, y in pairs_near_the_kink(V, seed, scale):
        rounding = 1e-13 * np.abs(V.jac(x)).max()
        assert taylor_errors(V, x, y)[1] <= V.sigma.derivative(V.norm(y - x)) * SLACK + rounding


@given(st.sampled_from([3, 5]), fractions, radii)
def test_both_taylor_bounds_are_attained(order, nu, r):
    V = PowerOperator(order, [nu], [1.0], np.zeros((1, 1)), np.eye(1), np.zeros(1))
    errors = taylor_errors(V, np.zeros(1), np.array([r]))
    assert errors == pytest.approx((V.sigma(r), V.sigma.derivative(r)), rel=1e-9, abs=0)


@given(smoothings(), radii, fractions)
def test_the_smoothing_and_its_derivative_obey_growth_laws(sigma, r, beta):
    assert sigma(beta * r) * SLACK >= beta ** (sigma.q + 2) * sigma(r)
    assert sigma.derivative(beta * r) * SLACK >= beta ** (sigma.q + 1) * sigma.derivative(r)


@given(smoothings(), radii, radii, fractions)
def test_the_smoothing_is_convex_and_rises(sigma, r, s, t):
    assert sigma(t * r + (1 - t) * s) <= (t * sigma(r) + (1 - t) * sigma(s)) * SLACK
    assert sigma(r) + sigma.derivative(r) * (s - r) <= sigma(s) * SLACK + 1e-9 * sigma(r)
    assert sigma(min(r, s)) <= sigma(max(r, s)) * SLACK


@given(smoothings(), radii)
def test_the_smoothing_is_compatible_with_its_derivative(sigma, r):
    assert sigma(r) / SLACK <= r * sigma.derivative(r) <= (sigma.q + 2) * sigma(r) * SLACK


@given(smoothings(min_q=0), radii, fractions)
def test_the_effective_lipschitz_constants_fall_with_the_radius(sigma, r, beta):
    assert sigma.lipschitz(r) <= sigma.lipschitz(beta * r) * SLACK
    if sigma.q:
        both = np.array([r, beta * r])
        at_r, below = sigma.derivative(both) / both ** (sigma.q + 1)
        assert at_r <= below * SLACK


@given(smoothings(), radii, radii)
def test_the_derivative_lies_below_a_constant_plus_a_power(sigma, r, s):
    assert sigma.derivative(r) <= sigma.derivative(s) * (1 + (r / s) ** (sigma.q + 1)) * SLACK


def test_a_function_that_no_map_has_for_its_curvature_breaks_these_inequalities():
    sigma = gcb.IntegralSmoothing(lambda r: r**3, q=1)
    assert sigma(0.5) < 0.5**3 * sigma(1.0) / 1.9
    assert sigma.derivative(1.0) > 3 * sigma(1.0) * 1.3
    assert sigma.lipschitz(1.0) > sigma.lipschitz(0.5) * 1.9
    assert sigma.derivative(2.0) > sigma.derivative(1.0) * (1 + 2**2) * 1.5


@given(power_operators(orders=(1, 2, 3, 4)), radii)
def test_holder_continuity_bounds_the_smoothing(V, r):
    bound = gcb.IntegralSmoothing.from_holder(V.holder_constants, V.exponents, order=V.order)
    formula = sum(
        2 ** (1 - nu) * H * r ** (V.order + nu) / math.prod(i + nu for i in range(1, V.order + 1))
        for H, nu in zip(V.holder_constants, V.exponents, strict=True)
    )
    assert bound(r) == pytest.approx(formula, rel=1e-12, abs=0)
    assert V.sigma(r) / SLACK <= bound(r) <= 2 ** (1 - min(V.exponents)) * V.sigma(r) * SLACK
