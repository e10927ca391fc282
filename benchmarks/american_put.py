"""An American put by implicit Euler steps: one tridiagonal complementarity problem for each."""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

import metricgcb as gcb

NODES, STEPS = 400, 300
STRIKE, RATE, VOLATILITY, YEARS = 100.0, 0.05, 0.3, 1.0

INDEX = np.arange(NODES)
PAYOFF = np.maximum(STRIKE - 3 * STRIKE * INDEX / NODES, 0)
SPREAD, DRIFT = (VOLATILITY * INDEX) ** 2 * YEARS / STEPS / 2, RATE * INDEX * YEARS / STEPS / 2
BELOW, MIDDLE, ABOVE = DRIFT - SPREAD, 1 + 2 * SPREAD + RATE * YEARS / STEPS, -DRIFT - SPREAD
MATRIX = sparse.diags_array([BELOW[1:], MIDDLE, ABOVE[:-1]], offsets=[-1, 0, 1], format="csr")


def by_policy_iteration():
    price = PAYOFF
    for _ in range(STEPS):
        later, held = price, None
        while True:
            before, held = held, MATRIX @ price - later < price - PAYOFF
            if before is not None and (held == before).all():
                break
            bands = np.zeros((3, NODES))
            bands[0, 1:], bands[2, :-1] = (ABOVE * held)[:-1], (BELOW * held)[1:]
            bands[1] = np.where(held, MIDDLE, 1)
            price = solve_banded((1, 1), bands, np.where(held, later, PAYOFF))
    return price


def by_solve(**options):
    price, psi = PAYOFF, gcb.convex.Box(PAYOFF)
    for _ in range(STEPS):
        result = gcb.solve(lambda u, later: MATRIX @ u - later, price, (price,), psi=psi, **options)
        assert result.success
        price = result.x
    return price
