import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb

C = np.array([1.0, 0.5, 2.0, 1.5, 0.2])
BOX = gcb.Euclidean(5).box(-1, 1)
RADII = np.array([0.1, 1.0])


def power(m):
    """V = C x^m componentwise, with its derivatives."""
    return {
        "V": lambda x: C * x**m,
        "jac": lambda x: np.diag(m * C * x ** (m - 1)),
        "derivatives": [
            lambda x, h: np.diag(m * (m - 1) * C * x ** (m - 2) * h),
            lambda x, h: np.diag(m * (m - 1) * (m - 2) * C * x ** (m - 3) * h * h),
        ],
    }


@pytest.mark.parametrize(
    ("m", "order", "kappa"),
    [
        (2, 0, 2 * RADII**2),
        (3, 1, 6 * RADII**2),
        (3, 2, 0 * RADII),
        (4, 1, 8 * (3 * RADII**2 - RADII**3)),
        (4, 2, 24 * RADII**2),
        (5, 3, 120 * RADII**2),
    ],
)
def test_componentwise_powers(m, order, kappa):
    bound = gcb.CurvatureBound.of_derivative(domain=BOX, order=order, **power(m))
    curve = bound.estimate(RADII, max_evals=20_000, rng=0)
    assert curve.derivative == order
    assert np.all(curve.values >= 0.999 * kappa)
    assert np.all(curve.values <= kappa * (1 + 1e-10))


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_the_directions_replay_the_value_in_the_norm_of_b(order):
    root = np.eye(5) + np.random.default_rng(0).normal(size=(5, 5)) / 4
    B, operator = root @ root.T, power(5)
    region = gcb.Euclidean(5, B=B).ball(np.zeros(5), 1)
    bound = gcb.CurvatureBound.of_derivative(domain=region, order=order, **operator)
    found = bound.estimate([0.5], max_evals=3000, rng=0).witnesses[0]
    along = bound.pointwise(found.x, found.y)
    assert along.value >= found.value * (1 - 1e-4) > 0

    for w in (found, along):

        def applied(x, directions=w.directions):
            factor = np.prod(np.arange(5, 5 - order, -1))
            return factor * C * x ** (5 - order) * np.prod(directions, axis=0)

        assert [h @ B @ h for h in w.directions] == pytest.approx([1] * order)
        gap = w.t * applied(w.y) + (1 - w.t) * applied(w.x) - applied(w.x + w.t * (w.y - w.x))
        dual_norm = np.sqrt(gap @ np.linalg.solve(B, gap))
        assert dual_norm / (w.t * (1 - w.t)) == pytest.approx(w.value, rel=1e-5)


def test_b_scales_the_norms():
    # With B = 4 I lengths double, and each of the form's two arguments halves.
    region = gcb.Euclidean(5, B=4 * np.eye(5)).box(-1, 1)
    bound = gcb.CurvatureBound.of_derivative(domain=region, order=1, **power(3))
    assert bound.estimate([1], max_evals=5000, rng=0).values == pytest.approx([6 / 16], rel=1e-3)


@pytest.mark.parametrize("kind", [sparse.csr_array, aslinearoperator])
def test_sparse_and_operator_jacobians(kind):
    cubic = power(3)
    bound = gcb.CurvatureBound.of_derivative(
        cubic["V"], BOX, order=1, jac=lambda x: kind(cubic["jac"](x))
    )
    assert bound.pointwise(np.zeros(5), np.eye(5)[2]).value == pytest.approx(6)


def test_jax_supplies_the_derivatives():
    bound = gcb.CurvatureBound.of_derivative(lambda x: C * x**4, BOX, order=2, autodiff="jax")
    assert bound.estimate([1], max_evals=6000, rng=0).values == pytest.approx([24], rel=0.01)


def test_refusals():
    with pytest.raises(ValueError, match="5,000 dimensions"):
        gcb.CurvatureBound.of_derivative(
            np.sin, gcb.Euclidean(5000).box(0, 1), order=1, jac=np.diag
        )
    with pytest.raises(ValueError, match="jac"):
        gcb.CurvatureBound.of_derivative(np.sin, BOX, order=1)
    with pytest.raises(ValueError, match="Euclidean"):
        gcb.CurvatureBound.of_derivative(np.sin, gcb.Normed(2, ord=1).box(0, 1), order=0)
    with pytest.raises(ValueError, match="order"):
        gcb.CurvatureBound.of_derivative(np.sin, BOX, order=-1)
