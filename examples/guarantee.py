"""From the code of an operator to a guaranteed count of iterations, and a run that keeps it.

Two firms choose outputs between 0 and 2. Each has a convex cost, and the price falls with their
total. At the equilibrium no firm gains by changing its own output: a variational inequality.
"""

import numpy as np

import metricgcb as gcb
from metricgcb import convex

PRICE_EFFECT = np.array([[2.0, 1.0], [1.0, 2.0]])


def V(x):
    """Marginal cost less marginal revenue. It is monotone: both parts are convex gradients."""
    return np.exp(x * [0.5, 0.8]) + PRICE_EFFECT @ x - 5


def jac(x):
    return np.diag([0.5, 0.8] * np.exp(x * [0.5, 0.8])) + PRICE_EFFECT


region, tol = gcb.Euclidean(2).box(0, 2), 1e-6

# The method of order p is governed by the curvature of derivative p - 1. Order 1 needs V alone.
known = []
for order in (1, 2):
    bound = gcb.CurvatureBound.of_derivative(V, region, order=order - 1, jac=jac)
    enclosure = bound.enclose([0.01], rtol=0.05, rng=0)
    print(enclosure, end="\n\n")
    known.append(gcb.IntegralSmoothing(enclosure))

forecast = gcb.forecast_iterations(V, region, jac=jac, tol=tol, known=known, max_evals=1000, rng=0)
print(forecast, end="\n\n")
assert forecast.kinds == ("guarantee", "guarantee")


def second(x, h):
    return np.diag([0.25, 0.64] * np.exp(x * [0.5, 0.8]) * h)


for order, guaranteed, M0 in zip(forecast.orders, forecast.iterations, forecast.M, strict=True):
    options = {"jac": jac, "derivatives": [second], "order": order, "M0": M0, "tol": tol}
    result = gcb.solve(V, [0.0, 0.0], psi=convex.Box(0, 2), newton_steps=False, **options)
    print(f"Order {order}: {result.nit} iterations, of at most {guaranteed:,.0f}, to {result.x}")
    assert result.success
    assert result.nit <= guaranteed
